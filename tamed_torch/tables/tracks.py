"""Which of a table's rows make up each run, and in what order."""

import functools
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas

from tamed_torch.tables.clock import Clock
from tamed_torch.tables.table import Table

TRACK_NAME = re.compile(
    r"(?i)((particle|track|traj|trajectory|run|replicate|replica|rep|path|subject|trial|series|individual|animal|"
    r"spot|object|cell)([ _.-]?(id|no|nr|number|index|n°))?|id|label)"
)


@dataclass(frozen=True)
class Runs:
    codes: np.ndarray | None = None  # Each row's run, numbered as they first appear.

    @classmethod
    def by(cls, table: Table, names: list[str]) -> "Runs":
        codes = None
        for name in names:
            labels = table.numbers(name) if table.kind(name) == "number" else table.text(name)
            own = pandas.factorize(labels, use_na_sentinel=False)[0]
            codes = own if codes is None else pandas.factorize(codes * (own.max() + 1) + own)[0]
        return cls(None if codes is None else codes.astype(np.int32))

    @functools.cached_property
    def order(self) -> np.ndarray | None:
        if self.codes is None or (np.diff(self.codes) >= 0).all():
            return None
        return self.codes.astype(np.min_scalar_type(self.codes.max())).argsort(kind="stable")

    def grouping(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        if self.codes is None:
            return None, None
        return np.arange(len(self.codes)) if self.order is None else self.order, self.goes_on()

    def goes_on(self, left_out: np.ndarray | None = None) -> np.ndarray:
        """For the rows in `order` after the first, whether each is in the run of the one before."""
        assert self.codes is not None
        ends = np.bincount(self.codes[~left_out] if left_out is not None and left_out.any() else self.codes).cumsum()
        same = np.ones(ends[-1] + 1, bool)
        same[ends] = False
        return same[1:-1]

    def positions(self, count: int) -> np.ndarray:
        rows = np.arange(count, dtype=np.float64)
        if self.codes is not None:
            lengths = np.bincount(self.codes)
            rows -= (lengths.cumsum() - lengths).repeat(lengths)
        return rows


def track_columns(table: Table, free: list[str], track: str | int | None) -> list[str]:
    if track is not None:
        return [] if track == "none" else [table.find(track)]
    return [name for name in free if TRACK_NAME.fullmatch(name) and len(table.names) > 1 and _has_labels(table, name)]


def _has_labels(table: Table, name: str) -> bool:
    """Whole numbers or words, each on several rows."""
    kind = table.kind(name)
    labels = table.numbers(name) if kind == "number" else table.text(name)
    if kind == "number" and (labels[:1000] % 1 > 0).any():
        return False
    parts = (labels[:100_000], labels)  # The first is quicker.
    return kind in ("number", "text") and any(len(pandas.unique(part)) <= len(part) / 2 for part in parts)


def runs_that_times_show(table: Table, free: list[str], clock: Clock) -> tuple[list[str], Runs]:
    """Where times repeat: a column within whose labels they do not, or else each return to the start."""
    steps = np.diff(clock.times)
    if not ((steps <= 0).any() and (steps >= 0).any()):
        return [], Runs()
    known = ~np.isnan(clock.times)
    times = pandas.factorize(clock.times[known])[0].astype(np.int64)
    if times.max() + 1 > 0.9 * len(times):
        return [], Runs()

    def has_unique_times(runs: Runs) -> bool:
        assert runs.codes is not None
        return len(pandas.unique(runs.codes[known] * (times.max() + 1) + times)) == len(times)

    labels = [name for name in free if len(free) > 1 and _has_labels(table, name)]
    options = {name: runs for name in labels if has_unique_times(runs := Runs.by(table, [name]))}
    if len(options) > 1:
        raise ValueError(
            f"{table.path}: the times repeat, and {' or '.join(map(repr, options))} could tell the runs apart; settle "
            "it with track (--track NAME)"
        )
    if options:
        return list(options), next(iter(options.values()))
    restarts = np.r_[False, steps <= 0]
    are_runs = (clock.times[restarts] == clock.times[0]).all() and (steps[restarts[1:]] < 0).all()
    return [], Runs(restarts.cumsum() if are_runs else None)


def in_time(
    table: Table, values: np.ndarray, clock: Clock, runs: Runs, backwards: bool | None
) -> tuple[np.ndarray | None, Clock]:
    """The rows by run and then by time, or None if they are so already; and their times."""
    times, name, rows = clock.times, clock.columns[0], runs.order
    if (is_timeless := np.isnan(times)).any():
        if (is_lost := is_timeless & ~np.isnan(values).all(1)).any():
            raise table.complain(name, int(is_lost.argmax()), "is no time; every row needs one")
        rows = np.flatnonzero(~is_timeless) if rows is None else rows[~is_timeless[rows]]

    def taken(array: np.ndarray) -> np.ndarray:
        return array if rows is None else array[rows]

    same_run = np.True_ if runs.codes is None else runs.goes_on(is_timeless)
    steps = np.diff(ordered := taken(times))
    falls = ((steps < 0) & same_run).sum() > ((steps > 0) & same_run).sum()
    is_disordered = ((steps >= 0) if falls else (steps <= 0)) & same_run
    if falls and not is_disordered.any() and not clock.is_dated and backwards is None:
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
        raise table.complain(name, row, f"repeats a time or is out of order; {remedy}")
    if runs.codes is None and falls != bool(backwards):
        rows, ordered = taken(np.arange(len(times)))[::-1], ordered[::-1]
    return rows, replace(clock, times=ordered)
