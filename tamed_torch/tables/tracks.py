"""This module finds which rows of a table make up each run, and puts the rows in order of time.

A track column is one whose labels tell the runs apart.
"""

import functools
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas

from tamed_torch.support.errors import warn
from tamed_torch.tables import cells
from tamed_torch.tables.clock import TimeAxis
from tamed_torch.tables.table import Table

TRACK_NAME = re.compile(
    r"(?i)((particle|track|traj|trajectory|run|replicate|replica|rep|path|subject|trial|series|individual|animal|"
    r"spot|object|cell)([ _.-]?(id|no|nr|number|index|n°))?|id|label)"
)
_CLOSER = 0.9  # A judgement. Independent runs differ from each other at least as much as one run does over time.


@dataclass(frozen=True)
class RunGroups:
    """A grouping assigns each row of a table to a run.

    Attributes:
        codes: The run of each row, with runs numbered as they first appear. It is None if there is a single run.
    """

    codes: np.ndarray | None = None

    @classmethod
    def by(cls, table: Table, names: list[str]) -> "RunGroups":
        """Return the grouping that has one run for each combination of labels in the columns `names`."""
        codes = None
        for name in names:
            labels = table.numbers(name) if table.kind(name) == "number" else table.text(name)
            own = pandas.factorize(labels, use_na_sentinel=False)[0]
            codes = own if codes is None else pandas.factorize(codes * (own.max() + 1) + own)[0]
        return cls(None if codes is None else codes.astype(np.int32))

    @functools.cached_property
    def order(self) -> np.ndarray | None:
        """Return the stable permutation that sorts the rows by run, or None if they are sorted already."""
        if self.codes is None or (np.diff(self.codes) >= 0).all():
            return None
        return self.codes.astype(np.min_scalar_type(self.codes.max())).argsort(kind="stable")

    def grouping(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the permutation that sorts the rows by run, and `same_run()`. Both are None for a single run."""
        if self.codes is None:
            return None, None
        return np.arange(len(self.codes)) if self.order is None else self.order, self.same_run()

    def same_run(self, left_out: np.ndarray | None = None) -> np.ndarray:
        """Return whether each row, after the first, is in the same run as the row before.

        The rows are taken in `order`, without those at which the mask `left_out` is true.
        """
        assert self.codes is not None
        ends = np.bincount(self.codes[~left_out] if left_out is not None and left_out.any() else self.codes).cumsum()
        same = np.ones(ends[-1] + 1, bool)
        same[ends] = False
        return same[1:-1]

    def positions(self, count: int) -> np.ndarray:
        """Return the position of each of the `count` rows within its run, with the rows taken in `order`."""
        rows = np.arange(count, dtype=np.float64)
        if self.codes is not None:
            lengths = np.bincount(self.codes)
            rows -= (lengths.cumsum() - lengths).repeat(lengths)
        return rows


def track_columns(table: Table, free: list[str], track: str | int | None) -> list[str]:
    """Return the user's track column, or else the `free` columns that are named like one and hold labels."""
    if track is not None:
        return [] if track == "none" else [table.find(track)]
    return [name for name in free if TRACK_NAME.fullmatch(name) and len(table.names) > 1 and _has_labels(table, name)]


def _has_labels(table: Table, name: str) -> bool:
    """Return whether a column holds whole numbers or words that appear on two rows or more, on average."""
    kind = table.kind(name)
    labels = table.numbers(name) if kind == "number" else table.text(name)
    if kind == "number" and (labels[:1000] % 1 > 0).any():
        return False
    parts = (labels[:100_000], labels)  # The first rows usually settle the question, and are quicker.
    return kind in ("number", "text") and any(len(pandas.unique(part)) <= len(part) / 2 for part in parts)


def similar_labels(table: Table, names: list[str]) -> list[str]:
    """Warn of each track column whose labels differ only in how they are typed, and return a note on each.

    Such labels are not merged, since `a` and `A` may well be two runs.
    """
    notes = []
    for name in names:
        spellings: dict[str, list[str]] = {}
        for label in pandas.unique(table.text(name)) if table.kind(name) == "text" else ():
            spellings.setdefault(cells.folded(label), []).append(label)
        if alike := next((labels for labels in spellings.values() if len(labels) > 1), None):
            # Escapes show a difference in Unicode form, which the printed labels would hide.
            notes.append(
                f"some labels of {name!r} differ only in their capitals or in how they are typed, such as "
                f"{alike[0]!a} and {alike[1]!a}, and are kept apart"
            )
            warn(f"{table.path}: {notes[-1]}. If they name one run, spell them alike in the file", UserWarning)
    return notes


def runs_from_times(table: Table, free: list[str], axis: TimeAxis) -> tuple[list[str], RunGroups]:
    """Return the track columns and the runs of a table in which no column is named like a track.

    If the times repeat, the track is the column within whose labels they do not. If there is no such column, a run
    begins wherever the time returns to its first value. Otherwise the table has a single run.

    Raises:
        ValueError: Several columns could be the track.
    """
    steps = np.diff(axis.times)
    if not ((steps <= 0).any() and (steps >= 0).any()):
        return [], RunGroups()
    known = ~np.isnan(axis.times)
    times = pandas.factorize(axis.times[known])[0].astype(np.int64)
    # By judgement, a few repeats in mostly distinct times are mistakes, which `sort_by_time` reports.
    if times.max() + 1 > 0.9 * len(times):
        return [], RunGroups()

    def has_unique_times(runs: RunGroups) -> bool:
        assert runs.codes is not None
        return len(pandas.unique(runs.codes[known] * (times.max() + 1) + times)) == len(times)

    labels = [name for name in free if len(free) > 1 and _has_labels(table, name)]
    options = {name: runs for name in labels if has_unique_times(runs := RunGroups.by(table, [name]))}
    if len(options) > 1:
        raise ValueError(
            f"{table.path}: the times repeat, and {' or '.join(map(repr, options))} could tell the runs apart; settle "
            "it with track (--track NAME)"
        )
    if options:
        return list(options), next(iter(options.values()))
    restarts = np.r_[False, steps <= 0]
    are_runs = (axis.times[restarts] == axis.times[0]).all() and (steps[restarts[1:]] < 0).all()
    return [], RunGroups(restarts.cumsum() if are_runs else None)


def warn_if_a_finer_time(table: Table, label: str, values: np.ndarray, axis: TimeAxis, runs: RunGroups) -> None:
    """Warn if a number that was guessed to label runs looks like a part of the time, as a week beside a year does.

    Neighbouring rows of one time then differ less than successive rows of one run do.
    """
    if table.kind(label) != "number" or runs.order is None:
        return
    across = np.abs(np.diff(values, axis=0))[np.diff(axis.times) == 0]
    along = np.abs(np.diff(values[runs.order], axis=0))[runs.same_run()]
    if (
        len(across)
        and len(along)
        and (pandas.DataFrame(across).mean() < _CLOSER * pandas.DataFrame(along).mean()).any()
    ):
        warn(
            f"{table.path}: the times repeat, so each value of {label!r} is read as a run. But the data change less "
            f"from one {label!r} to the next than within a run. If it is a part of the time, write the whole time in "
            f"one column; if it does label runs, say so with track (--track {label})",
            UserWarning,
        )


def sort_by_time(
    table: Table, values: np.ndarray, axis: TimeAxis, runs: RunGroups, backwards: bool | None
) -> tuple[np.ndarray | None, TimeAxis]:
    """Return the rows sorted by run and then by time, and their time axis. The rows are None if nothing moves.

    A row with neither a time nor values is dropped. Several runs may have their rows in any order, but a single run
    must be in order or in reverse. If `backwards` is true, the times are negated.

    Raises:
        ValueError: A row has values but no time, a time repeats or is out of order, or numeric times decrease and
            `backwards` is None.
    """
    times, name, rows = axis.times, axis.columns[0], runs.order
    if (is_timeless := np.isnan(times)).any():
        if (is_lost := is_timeless & ~np.isnan(values).all(1)).any():
            raise table.cell_error(name, int(is_lost.argmax()), "is no time; every row needs one")
        rows = np.flatnonzero(~is_timeless) if rows is None else rows[~is_timeless[rows]]

    def taken(array: np.ndarray) -> np.ndarray:
        return array if rows is None else array[rows]

    same_run = np.True_ if runs.codes is None else runs.same_run(is_timeless)
    steps = np.diff(ordered := taken(times))
    falls = ((steps < 0) & same_run).sum() > ((steps > 0) & same_run).sum()
    is_disordered = ((steps >= 0) if falls else (steps <= 0)) & same_run
    if falls and not is_disordered.any() and not axis.is_dated and backwards is None:
        raise ValueError(
            f"{table.path}: {name!r} decreases. If it is an age, say so with backwards (--backwards true); if the "
            "newest row just comes first, with --backwards false"
        )
    times, ordered = (-times, -ordered) if backwards else (times, ordered)
    if runs.codes is not None and (is_disordered.any() or falls != bool(backwards)):
        # A tracking program may write its rows in any order.
        rows = taken(np.arange(len(times)))[np.lexsort((taken(times), taken(runs.codes)))]
        is_disordered = (np.diff(ordered := taken(times)) == 0) & same_run
    if is_disordered.any():
        row = int(taken(np.arange(len(times)))[is_disordered.argmax() + 1])
        remedy = "sort the rows, name the column that tells runs apart with --track, or choose another --time, or none"
        if abs(times[row]) >= 2**53:
            remedy = "with so many digits, near times are rounded to one number, so subtract the first time from all"
        raise table.cell_error(name, row, f"repeats a time or is out of order; {remedy}")
    if runs.codes is None and falls != bool(backwards):
        rows, ordered = taken(np.arange(len(times)))[::-1], ordered[::-1]
    return rows, replace(axis, times=ordered)
