"""A table as a time series."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.support import checks
from tamed_torch.support.files import PathLike
from tamed_torch.tables import clock as clocks
from tamed_torch.tables import dates, layouts, sentinels
from tamed_torch.tables.body import RaggedError
from tamed_torch.tables.clock import Clock
from tamed_torch.tables.table import Format, Table
from tamed_torch.tables.tracks import TRACK_NAME, Runs, in_time, runs_that_times_show, track_columns

_FEWEST_TO_TELL = 10


@dataclass(frozen=True, eq=False)
class Series:
    """`values` (time, d) with NaN for gaps, and increasing `times` (dates in days from the first), both float64.

    Several runs lie end to end, each with its own times; `runs` has them apart. `str` tells what was understood.
    """

    values: Tensor
    times: Tensor
    names: list[str]
    time_name: str | None = None  # None if the file has no times, which then count its rows.
    _lengths: list[int] | None = field(default=None, repr=False)
    _account: str = field(default="", repr=False)

    @functools.cached_property
    def runs(self) -> list["Series"]:
        if self._lengths is None:
            return [self]
        parts = zip(self.values.split(self._lengths), self.times.split(self._lengths), strict=True)
        return [Series(values, times, self.names, self.time_name) for values, times in parts]

    def __str__(self) -> str:
        return self._account or repr(self)


def read_series(
    path: PathLike,
    columns: Sequence[str | int] | str | None = None,
    *,
    time: str | int | None = None,
    backwards: bool | None = None,
    track: str | int | None = None,
    missing: Sequence[float | str] | float | str | None = None,
    layout: str | None = None,
    **form: Any,
) -> Series:
    """Read a CSV, text, xlsx or npy table of up to 1 GB. It never drops or retypes data in silence.

    Args:
        columns: Names or positions; by default, every column but the time and the track.
        time: The column of times, or "none". By default, the column of dates, or the one named like a time.
        backwards: True if larger numbers are earlier, as ages are: `times` is then their negative.
        track: The column that tells the runs apart, or "none". By default, one named like `particle` or `track`.
        missing: What marks a gap, beside an empty cell and NA. By default, a number such as −99.99 or −999 that
            lies far outside the others, with a warning.
        layout: "columns" for a variable in each; "rows" for a run in each; "months" for a year in each row.
        **form: `delimiter`, `decimal`, `day_first`, `encoding`, `sheet` or `skip_lines`, where detection fails.
    """
    marks = None if missing is None else [str(mark) for mark in np.ravel(np.array(missing, object))]
    layout = layout and checks.choice("layout", layout, layouts.LAYOUTS)
    may_detect = layout is None and columns is None and time is None and track is None
    try:
        table = Table(path, Format(**form, missing=marks), ragged=layout == "rows")
    except RaggedError as error:
        hint = "; if each row is a run, say so with layout (--layout rows)" * (may_detect and error.width > 10)
        raise ValueError(f"{error}{hint}") from None
    layout = layouts.detect(table) if may_detect else layout
    if layout == "months":
        values, seconds, unused = layouts.by_month(table)
        notes = [f"left out: {', '.join(unused)}"] if unused else []
        return _described(table, values[:, None], Clock(["year", "month"], seconds, True), ["value"], None, notes)
    if layout == "rows":
        return _from_rows(table)
    asked = [columns] if isinstance(columns, str | int) else columns
    return _from_columns(table, asked and [table.find(name) for name in asked], time, backwards, track)


def _from_rows(table: Table) -> Series:
    values, times = layouts.by_row(table)
    is_known = ~np.isnan(values)
    lengths = (values.shape[1] - is_known[:, ::-1].argmax(1)) * is_known.any(1)
    inside = np.arange(values.shape[1]) < lengths[:, None]
    steps = np.arange(values.shape[1], dtype=float) if times is None else times
    clock = Clock([] if times is None else ["the header"], np.broadcast_to(steps, values.shape)[inside], False)
    return _described(table, values[inside][:, None], clock, ["value"], (lengths[lengths > 0], "one in each row"), [])


def _from_columns(
    table: Table, names: Any, time: str | int | None, backwards: bool | None, track: str | int | None
) -> Series:
    free = [name for name in table.names if name not in (names or ())]
    index = [name for name in free[:1] if table.is_an_index(name) and _counts_rows(table, name)]
    free = [name for name in free if name not in index]
    time = None if time is None else "" if time == "none" else table.find(time)
    tracks = track_columns(table, [name for name in free if name != time], track)
    runs = Runs.by(table, tracks)
    free = [name for name in free if name not in tracks]
    clock = clocks.named(table, time) if time else None
    if time is None:
        clock = clocks.detected(table, free, *runs.grouping())
    free = [name for name in free if not clock or name not in clock.columns]
    if clock and not tracks and track != "none":
        tracks, runs = runs_that_times_show(table, free, clock)
        free = [name for name in free if name not in tracks]
    notes = [f"left out: {name}, the table's index" for name in index]
    if not names:
        twins = [name for name in free if clock and len(free) > 1 and _tells_the_time(table, name, clock)]
        names = [name for name in free if name not in twins]
        notes += [f"left out: {name}, a time too" for name in twins]
    values = _values(table, names, clock)
    rows = runs.order
    if clock:
        rows, clock = in_time(table, values, clock, runs, backwards)
    else:
        clock = Clock([], runs.positions(len(values)), False)
    found = None
    if runs.codes is not None:
        lengths = np.bincount(runs.codes[rows] if rows is not None and len(rows) < len(values) else runs.codes)
        found = lengths[lengths > 0], f"by {' and '.join(tracks)}" if tracks else "where the time starts again"
    return _described(table, values if rows is None else values.take(rows, 0), clock, names, found, notes)


def _counts_rows(table: Table, name: str) -> bool:
    """An index that has lost rows, or that starts again for each run, still mostly goes up by one."""
    steps = np.diff(table.numbers(name)) if table.kind(name) == "number" else np.zeros(1)
    has_tracks = any(map(TRACK_NAME.fullmatch, table.names))
    return bool(len(steps) and ((steps == 1).all() or (has_tracks and (steps == 1).mean() > 0.5)))


def _tells_the_time(table: Table, name: str, clock: Clock) -> bool:
    """As a frame's number beside its time does, or a decimal year beside a date."""
    if table.kind(name) != "number" or len(table.lines) < _FEWEST_TO_TELL:
        return False
    stride = 1 + len(table.lines) // 1000
    pair = np.stack([table.numbers(name)[::stride], clock.times[::stride]])
    pair = pair[:, ~np.isnan(pair).any(0)]
    return pair.shape[1] > 2 and bool(np.ptp(pair, axis=1).all()) and abs(np.corrcoef(pair)[0, 1]) > 1 - 1e-7


def _values(table: Table, names: list[str], clock: Clock | None) -> np.ndarray:
    if not names:
        raise ValueError(
            f"{table.path} has no column of values beside the time {clock and clock.name!r}; "
            "choose them with columns or time"
        )
    columns = []
    for name in names:
        if table.kind(name) in ("text", "date"):
            raise table.complain(
                name, 0, f"begins a column of no plain numbers; choose from {table.names} with columns (--columns), or "
                "if it labels the runs, name it as the track (--track)"
            )  # fmt: skip
        columns.append(column := sentinels.as_gaps(table, repr(name), table.numbers(name)))
        if np.isnan(column).all():
            raise ValueError(f"{table.path}: column {name!r} is all gaps; leave it out with columns (--columns)")
    return np.stack(columns, 1) if len(columns) > 1 else columns[0][:, None]


def _described(
    table: Table,
    values: np.ndarray,
    clock: Clock,
    names: list[str],
    runs: tuple[np.ndarray, str] | None,
    notes: list[str],
) -> Series:
    times = (clock.times - clock.times.min()) / dates.DAY if clock.is_dated else clock.times
    time = clock.name + _interval(times, clock.is_dated) if clock.columns else "none, so one step a row"
    gaps = np.count_nonzero(functools.reduce(np.logical_or, np.isnan(values).T))
    marks = ", ".join(repr(mark) if mark else "an empty cell" for mark in sorted(table.gap_marks))
    lines = [
        f"time: {time}",
        f"variables: {', '.join(names[:20])}{', …' * (len(names) > 20)}",
        f"runs: {len(runs[0]):,}, {runs[1]}, of {runs[0].min():,} to {runs[0].max():,} rows" if runs else "runs: 1",
        f"gaps: {gaps:,} of {len(values):,} rows" + f", marked by {marks}" * bool(gaps and marks),
    ]
    notes = notes + [f"left out: {len(table.commented_out):,} rows that are commented out"] * bool(table.commented_out)
    table_of_values, clock_times = (torch.from_numpy(np.require(each, None, ["C", "W"])) for each in (values, times))
    lengths = runs[0].tolist() if runs and len(runs[0]) > 1 else None
    account = "\n  ".join([f"{table.path}", *lines, *notes])
    return Series(table_of_values, clock_times, names, clock.name or None, lengths, account)


def _interval(times: np.ndarray, in_days: bool) -> str:
    steps = np.diff(times[:100_000])
    if not len(steps := steps[steps > 0]):
        return ""
    typical = float(np.median(steps))
    unit = f" days, which is {typical * dates.DAY:.6g} s" if in_days and typical < 1 else " days" * in_days
    spread = "" if np.ptp(steps) < 1e-3 * steps.min() else f" (from {steps.min():.6g} to {steps.max():.6g})"
    return f", every {typical:.6g}{unit}{spread}"
