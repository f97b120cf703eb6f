"""This module reads a table as a time series."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.support import checks
from tamed_torch.support.files import PathLike
from tamed_torch.tables import dates, layouts, sentinels
from tamed_torch.tables.body import RaggedError
from tamed_torch.tables.clock import TimeAxis, detect_time, kind_of_dates, named_time
from tamed_torch.tables.table import Format, Table
from tamed_torch.tables.tracks import (
    TRACK_NAME,
    RunGroups,
    runs_from_times,
    similar_labels,
    sort_by_time,
    track_columns,
    warn_if_a_finer_time,
)

_FEWEST_TO_CORRELATE = 10  # A judgement: in fewer rows, a real variable may be linear in the time by chance.


@dataclass(frozen=True, eq=False)
class Series:
    """A series holds the observations that `read_series` found in a table, ready to be passed to `fit`.

    A table may hold several runs, such as the tracks of several particles. The runs then lie end to end in `values` and
    `times`, and `runs` gives them separately. Printing a series from `read_series` shows how the file was understood:
    the time and its interval, the variables, the runs, the gaps, and anything that was left out.

    Args:
        values: The observations, of shape `(time, d)`.
        times: The time of each observation, of shape `(time,)`.
        names: The name of each of the `d` variables.
        time_name: The name of the time, or None if `times` only counts the rows.

    Attributes:
        values: The observations in float64, of shape `(time, d)`, with NaN for a gap (a missing value).
        times: The times in float64, which increase within each run. Dates and durations become days since the earliest.
        names: The name of each variable.
        time_name: The time's column, or its columns joined by " + ". It is None if the file has no times, and `times`
            then counts the rows of each run from 0.

    Example:
        >>> from pathlib import Path
        >>> import tamed_torch as tt
        >>> _ = Path("tracks.csv").write_text("frame,x,particle\\n0,1.5,a\\n0,7.0,b\\n1,1.9,a\\n1,6.8,b\\n")
        >>> series = tt.read_series("tracks.csv")
        >>> series.names, series.time_name, tuple(series.values.shape)
        (['x'], 'frame', (4, 1))
        >>> [run.values[:, 0].tolist() for run in series.runs]
        [[1.5, 1.9], [7.0, 6.8]]
    """

    values: Tensor
    times: Tensor
    names: list[str]
    time_name: str | None = None
    _lengths: list[int] | None = field(default=None, repr=False)
    _account: str = field(default="", repr=False)
    _clock: tuple[str, float] | None = field(default=None, repr=False)  # The kind of dates, and time 0 in seconds.

    @functools.cached_property
    def runs(self) -> list["Series"]:
        """Return each run as a series of its own.

        Returns:
            The runs, in the order in which the file first mentions them. A series with one run gives a list of itself.
        """
        if self._lengths is None:
            return [self]
        parts = zip(self.values.split(self._lengths), self.times.split(self._lengths), strict=True)
        return [Series(values, times, self.names, self.time_name, _clock=self._clock) for values, times in parts]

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
    """Read a time series from a table, and detect how the table is written.

    The file may be text, such as CSV, which may be compressed with gzip, bzip2 or xz. It may also be an npy array or an
    xlsx workbook. Text and npy are limited to 1 GB, and a workbook to 100 MB unpacked. No data are dropped in silence:
    an unreadable cell is an error that names its line, and an ambiguity is an error that names the option that settles
    it. Print the result to see what was understood.

    Args:
        path: The file to read.
        columns: The variables, by name or by position from 0. The default is every column except the time, the track,
            an index, and any column that only repeats the time in other units.
        time: The column of times, or "none" to count the rows. The default is a column of dates, a column with a name
            such as `time`, `age` or `frame`, or an evenly spaced first column.
        backwards: Whether larger numbers are earlier, as ages are. If true, `times` holds their negatives. Pass False
            if the times decrease only because the newest row comes first.
        track: The column that tells the runs apart, or "none" for a single run. The default is a column with a name
            such as `particle` or `track`. Without one, runs are also recognised by times that repeat.
        missing: The numbers or words that mark a gap, besides an empty cell and spellings such as `NA`. By default, a
            number such as −99.99 or −999 is a gap if it lies far outside the other values. Pass `[]` to keep such
            numbers.
        layout: "columns" for a variable in each column, "rows" for a run in each row, or "months" for a year in each
            row and a month in each column. A climate index in NOAA's form has the layout "months". The layout is
            detected unless `columns`, `time` or `track` is given. Those three options and `backwards` apply only to
            "columns".
        **form: Options that override the detection of the file's format. `delimiter` is one character, "tab", "space"
            or "none". `decimal` is "." or ",". `day_first` says whether 01/02/2024 is in February. `encoding` is a
            codec's name, `sheet` is a workbook's sheet, and `skip_lines` is the number of lines to ignore at the top.

    Returns:
        The series, sorted by run and then by time.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is damaged, too large or ambiguous; a cell cannot be read; a column does not exist; the
            times repeat or are out of order; or an option has an invalid value.
        TypeError: An option is unknown, or `skip_lines` is not an integer.

    Warns:
        UserWarning: A number was taken for a gap, or lies so far from the others that it may mark one; two
            labels of runs differ only in case or Unicode form; or the years of a monthly table are in doubt.

    Example:
        >>> from pathlib import Path
        >>> import tamed_torch as tt
        >>> _ = Path("gauge.csv").write_text("date;level\\n30.01.2024;1,5\\n31.01.2024;NA\\n02.02.2024;2,25\\n")
        >>> series = tt.read_series("gauge.csv")
        >>> series.times.tolist()
        [0.0, 1.0, 3.0]
        >>> series.values[:, 0].tolist()
        [1.5, nan, 2.25]
    """
    markers = None if missing is None else [str(mark) for mark in np.ravel(np.array(missing, object))]
    layout = layout and checks.choice("layout", layout, layouts.LAYOUTS)
    may_detect = layout is None and columns is None and time is None and track is None
    try:
        table = Table(path, Format(**form, missing=markers), ragged=layout == "rows")
    except RaggedError as error:
        hint = "; if each row is a run, say so with layout (--layout rows)" * (may_detect and error.width > 10)
        raise ValueError(f"{error}{hint}") from None
    layout = layouts.detect(table) if may_detect else layout
    if layout == "months":
        values, seconds, unused = layouts.by_month(table)
        notes = [f"left out: {', '.join(unused)}"] if unused else []
        return _build_series(table, values[:, None], TimeAxis(["year", "month"], seconds, True), ["value"], None, notes)
    if layout == "rows":
        return _from_rows(table)
    asked = [columns] if isinstance(columns, str | int) else columns
    return _from_columns(table, asked and [table.find(name) for name in asked], time, backwards, track)


def _from_rows(table: Table) -> Series:
    """Return the series of a table with a run in each row. Gaps at the end of a row are padding, and are dropped."""
    values, times = layouts.by_row(table)
    is_known = ~np.isnan(values)
    lengths = (values.shape[1] - is_known[:, ::-1].argmax(1)) * is_known.any(1)
    inside = np.arange(values.shape[1]) < lengths[:, None]
    steps = np.arange(values.shape[1], dtype=float) if times is None else times
    axis = TimeAxis([] if times is None else ["the header"], np.broadcast_to(steps, values.shape)[inside], False)
    return _build_series(table, values[inside][:, None], axis, ["value"], (lengths[lengths > 0], "one in each row"), [])


def _from_columns(
    table: Table, names: Any, time: str | int | None, backwards: bool | None, track: str | int | None
) -> Series:
    """Return the series of a table with a variable in each column.

    Roles are given out in turn: the index, the tracks, the time, and then the variables, unless `names` lists them.
    `free` holds the columns that have no role yet.
    """
    free = [name for name in table.names if name not in (names or ())]
    index = [name for name in free[:1] if table.is_an_index(name) and _counts_rows(table, name)]
    free = [name for name in free if name not in index]
    time = None if time is None else "" if time == "none" else table.find(time)
    tracks = track_columns(table, [name for name in free if name != time], track)
    runs = RunGroups.by(table, tracks)
    free = [name for name in free if name not in tracks]
    axis = named_time(table, time) if time else None
    if time is None:
        axis = detect_time(table, free, *runs.grouping())
    free = [name for name in free if not axis or name not in axis.columns]
    is_guessed = not tracks and track != "none"
    if axis and is_guessed:
        tracks, runs = runs_from_times(table, free, axis)
        free = [name for name in free if name not in tracks]
    # Sorting scrambles an index. It may have been the time, but if it has no role by now, it is no variable.
    index += [name for name in free[:1] if len(free) > 1 and table.is_an_index(name) and _labels_rows(table, name)]
    free = [name for name in free if name not in index]
    notes = [f"left out: {name}, the table's index" for name in index] + similar_labels(table, tracks)
    if not names:
        duplicates = [name for name in free if axis and len(free) > 1 and _duplicates_time(table, name, axis)]
        names = [name for name in free if name not in duplicates]
        notes += [f"left out: {name}, a time too" for name in duplicates]
    values = _values(table, names, axis)
    if axis and is_guessed and tracks:
        warn_if_a_finer_time(table, tracks[0], values, axis, runs)
    rows = runs.order
    if axis:
        rows, axis = sort_by_time(table, values, axis, runs, backwards)
    else:
        axis = TimeAxis([], runs.positions(len(values)), False)
    found = None
    if runs.codes is not None:
        lengths = np.bincount(runs.codes[rows] if rows is not None and len(rows) < len(values) else runs.codes)
        found = lengths[lengths > 0], f"by {' and '.join(tracks)}" if tracks else "where the time starts again"
    return _build_series(table, values if rows is None else values.take(rows, 0), axis, names, found, notes)


def _counts_rows(table: Table, name: str) -> bool:
    """Return whether a column goes up by one in each row, as an index does.

    In a table of tracks most steps are enough, since an index may have lost rows or start again with each run.
    """
    steps = np.diff(table.numbers(name)) if table.kind(name) == "number" else np.zeros(1)
    has_tracks = any(map(TRACK_NAME.fullmatch, table.names))
    return bool(len(steps) and ((steps == 1).all() or (has_tracks and (steps == 1).mean() > 0.5)))


def _labels_rows(table: Table, name: str) -> bool:
    """Return whether a column holds whole numbers. If it is named `index`, as a measurement may be, all differ."""
    if table.kind(name) != "number" or ((values := table.numbers(name)) % 1 != 0).any():
        return False
    return name.lower() != "index" or len(np.unique(values)) == len(values)


def _duplicates_time(table: Table, name: str, axis: TimeAxis) -> bool:
    """Return whether a column only repeats the time, as a frame's number or a decimal year beside a date does.

    The test is a correlation within 10⁻⁷ of ±1, on about 1,000 rows. That margin is a judgement: it allows for rounding
    and for months of unequal length, but keeps a variable that has a trend and visible noise.
    """
    is_elapsed = table.holds_durations(name)
    if not (is_elapsed or table.kind(name) == "number") or len(table.lines) < _FEWEST_TO_CORRELATE:
        return False
    column = table.seconds(name) if is_elapsed else table.numbers(name)
    stride = 1 + len(table.lines) // 1000
    pair = np.stack([column[::stride], axis.times[::stride]])
    pair = pair[:, ~np.isnan(pair).any(0)]
    return pair.shape[1] > 2 and bool(np.ptp(pair, axis=1).all()) and abs(np.corrcoef(pair)[0, 1]) > 1 - 1e-7


def _values(table: Table, names: list[str], axis: TimeAxis | None) -> np.ndarray:
    """Return the named columns as an array of shape (rows, d). Refuse a column of text, of dates or of only gaps."""
    if not names:
        raise ValueError(
            f"{table.path} has no column of values beside the time {axis and axis.name!r}; "
            "choose them with columns or time"
        )
    columns = []
    for name in names:
        if table.kind(name) in ("text", "date"):
            raise table.cell_error(
                name, 0, f"begins a column of no plain numbers; choose from {table.names} with columns (--columns), or "
                "if it labels the runs, name it as the track (--track)"
            )  # fmt: skip
        columns.append(column := sentinels.as_gaps(table, repr(name), table.numbers(name)))
        if np.isnan(column).all():
            raise ValueError(f"{table.path}: column {name!r} is all gaps; leave it out with columns (--columns)")
    return np.stack(columns, 1) if len(columns) > 1 else columns[0][:, None]


def _build_series(
    table: Table, values: np.ndarray, axis: TimeAxis, names: list[str], runs: tuple[np.ndarray, str] | None,
    notes: list[str],
) -> Series:  # fmt: skip
    """Return the series, with dates as days since the earliest, and with the summary that `str` shows.

    `runs` holds the runs' lengths and a phrase that says how they were told apart, or is None for a single run.
    """
    times = (axis.times - axis.times.min()) / dates.DAY if axis.is_dated else axis.times
    time = axis.name + _interval(times, axis.is_dated) if axis.columns else "none, so one step a row"
    gaps = np.count_nonzero(functools.reduce(np.logical_or, np.isnan(values).T))
    markers = ", ".join(repr(mark) if mark else "an empty cell" for mark in sorted(table.gap_markers))
    lines = [
        f"time: {time}",
        f"variables: {', '.join(names[:20])}{', …' * (len(names) > 20)}",
        f"runs: {len(runs[0]):,}, {runs[1]}, of {runs[0].min():,} to {runs[0].max():,} rows" if runs else "runs: 1",
        f"gaps: {gaps:,} of {len(values):,} rows" + f", marked by {markers}" * bool(gaps and markers),
    ]
    notes = notes + [f"left out: {len(table.commented_out):,} rows that are commented out"] * bool(table.commented_out)
    value_tensor, time_tensor = (torch.from_numpy(np.require(each, None, ["C", "W"])) for each in (values, times))
    lengths = runs[0].tolist() if runs and len(runs[0]) > 1 else None
    account = "\n  ".join([f"{table.path}", *lines, *table.notes, *notes])
    clock = (kind_of_dates(table, axis), float(axis.times.min())) if axis.is_dated else None
    return Series(value_tensor, time_tensor, names, axis.name or None, lengths, account, clock)


def _interval(times: np.ndarray, in_days: bool) -> str:
    """Return a phrase for the summary that gives the median interval, and the range if the intervals vary."""
    steps = np.diff(times[:100_000])
    if not len(steps := steps[steps > 0]):
        return ""
    typical = float(np.median(steps))
    unit = f" days, which is {typical * dates.DAY:.6g} s" if in_days and typical < 1 else " days" * in_days
    spread = "" if np.ptp(steps) < 1e-3 * steps.min() else f" (from {steps.min():.6g} to {steps.max():.6g})"
    return f", every {typical:.6g}{unit}{spread}"
