"""This module finds the columns that hold a table's time, and combines them into one time for each row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tamed_torch.tables import cells, dates
from tamed_torch.tables.table import Table

TIME_NAME = re.compile(r"(?i)(t|time|timestamp|date|datetime|age|year|years|day|days|step|seconds)([\W_].*)?")
# A column with one of these names is the time only if it is ordered, since T is as often a temperature.
_MAYBE_TIME = re.compile(
    r"(T|(?i:elapsed|frames?|sec|secs|ms|minutes|hours|months?|yr|period|quarter|position_t))([\W_].*)?"
)
# A column is mostly ordered if this share of its first steps go one way. Both numbers are judgements: the share allows
# for times that start again with each run, and the count bounds the cost on a large file.
_MOSTLY, _ROWS_EXAMINED = 0.8, 200_000
_COUNTER = re.compile(r"(?i)frames?|step")
_FIELDS = [
    re.compile(f"(?i){names}")
    for names in ("year|yr|yyyy", "month|mon|mo|mm", "day|dy|dd|da", "hour|hr|hh", "minute|min", "second|sec")
]
_QUARTER, _DAY_OF_YEAR = re.compile(r"(?i)quarter|qtr"), re.compile(r"(?i)doy|day.?of.?year")
_ZONE = re.compile(r":\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")
DATES, ZONED_DATES, DURATIONS = "dates without a time zone", "dates with a time zone", "durations"


@dataclass(frozen=True)
class TimeAxis:
    """A time axis gives the time of each row of a table.

    Attributes:
        columns: The columns that the time comes from. The list is empty if the time only counts the rows.
        times: The time of each row, with NaN for a gap.
        is_dated: Whether the times come from dates, times of day or durations, in which case they are in seconds.
    """

    columns: list[str]
    times: np.ndarray
    is_dated: bool

    @property
    def name(self) -> str:
        return " + ".join(self.columns)


def named_time(table: Table, name: str) -> TimeAxis:
    """Return the time axis of the column `name`, together with any columns that complete it.

    A time of day completes a date, and a month completes a year. Where times of day stand alone, a fall of more than
    twelve hours starts a new day. That is not so for durations, which start again with a new run.
    """
    if _FIELDS[0].fullmatch(name) and (calendar := _calendar(table, name)):
        return calendar if any(map(_FIELDS[3].fullmatch, calendar.columns)) else _with_the_hour(table, calendar)
    columns = [name]
    if table.kind(name) == "date" or table.holds_durations(name):
        seconds, is_of_day = table.seconds(name), _is_of_day(table, name)
    elif (digits := dates.from_digits(numbers := table.numbers(name))) is not None:
        seconds, is_of_day = digits, False
    else:
        return TimeAxis(columns, numbers, False)
    clocks = [each for each in table.names if table.kind(each) == "date" or _is_timedelta_of_day(table, each)]
    others = [each for each in clocks if each != name and _is_of_day(table, each) != is_of_day]
    other = table.seconds(others[0]) if len(others) == 1 else None
    if other is not None and (_completes(seconds, other) if is_of_day else _completes(other, seconds)):
        seconds, columns = seconds + other, sorted([name, *others], key=table.names.index)
    elif is_of_day and not table.holds_durations(name) and not (seconds > dates.DAY).any():
        seconds = seconds + dates.DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -dates.DAY / 2)
    elif not is_of_day:
        return _with_the_hour(table, TimeAxis(columns, seconds, True))
    return TimeAxis(columns, seconds, True)


def _with_the_hour(table: Table, days: TimeAxis) -> TimeAxis:
    """Complete whole days that repeat by columns of the hour, the minute and the second, as far as there are any."""
    axis, known = days, days.times[~np.isnan(days.times)]
    if (known % dates.DAY).any():
        return days
    for pattern, length, most in zip(_FIELDS[3:], (3600, 60, 1), (24, 59, 60), strict=True):
        name = next((each for each in table.names if pattern.fullmatch(each) and table.kind(each) == "number"), None)
        if name is None or len(np.unique(known)) == len(known):
            break
        if (((values := table.numbers(name)) < 0) | (values > most)).any():  # It may be a heart rate.
            break
        axis = TimeAxis([*axis.columns, name], axis.times + length * values, True)
    return axis


def kind_of_dates(table: Table, axis: TimeAxis) -> str:
    """Return the kind of a dated axis. Times of day that stand alone count as durations."""
    written = [n for n in axis.columns if n in table.names and (table.kind(n) == "date" or table.holds_durations(n))]
    if len(written) == len(axis.columns) and all(_is_of_day(table, name) for name in written):
        return DURATIONS
    return ZONED_DATES if any(_ZONE.search(cell) for name in written for cell in table.last_cells(name, 5)) else DATES


def detect_time(
    table: Table, free: Sequence[str], order: np.ndarray | None, same_run: np.ndarray | None
) -> TimeAxis | None:
    """Return the table's time axis, or None if no column looks like a time.

    The first of these rules that finds a column decides:

    - The column holds dates, or is a year with a month, a quarter or a day of the year beside it.
    - The column is named like a time, such as `time`, `age` or `frame`. Ordered columns are preferred, and a real time
      is preferred to a count of frames or steps. Ordered timedeltas are a real time under any name.
    - The column comes first and is evenly spaced, or holds dates such as 20200131.

    Args:
        table: The table.
        free: The columns that have no other role yet.
        order: The permutation that sorts the rows by run, or None if there is one run.
        same_run: Whether each sorted row, after the first, is in the run of the row before.

    Raises:
        ValueError: Several columns could be the time, or the first column is ordered but unevenly spaced.
    """

    def steps(name: str, count: int | None = None) -> np.ndarray:
        """Return the column's differences within runs, over the first `count` rows."""
        values = table.seconds(name) if name in elapsed else table.numbers(name)
        found = np.diff(values[:count] if order is None else values[order[:count]])
        found = found if same_run is None else found[same_run[: len(found)]]
        return found[~np.isnan(found)]

    def is_ordered(name: str, share: float = 1.0) -> bool:
        """Return whether at least `share` of the column's differences have the same sign."""
        found = steps(name, _ROWS_EXAMINED if share < 1 else None) if table.kind(name) == "number" else np.zeros(1)
        found = found[found != 0] if share < 1 and found.any() else found
        return len(found) > 0 and max((found > 0).mean(), (found < 0).mean()) >= share

    def is_a_clock(name: str) -> bool:
        """Return whether timedeltas are the time. Labels such as "3 days" are not, and stay the same for many rows."""
        if TIME_NAME.fullmatch(name) or _MAYBE_TIME.fullmatch(name):
            return True
        found = steps(name, _ROWS_EXAMINED)
        return len(found) > 0 and max((found > 0).mean(), (found < 0).mean()) >= _MOSTLY

    if len(table.names) == 1:
        return None
    elapsed = [name for name in free if _is_timedelta(table, name)]
    candidates = [name for name in free if table.kind(name) == "date" and name not in elapsed]
    candidates = candidates or [name for name in free if _FIELDS[0].fullmatch(name) and _calendar(table, name)]
    if not candidates:
        weak = [name for name in free if _MAYBE_TIME.fullmatch(name)]
        strong = [name for name in free if TIME_NAME.fullmatch(name) and name not in weak]
        candidates = [name for name in strong if is_ordered(name, _MOSTLY)]
        candidates = candidates or [name for name in weak if is_ordered(name, _MOSTLY)]
        real = [name for name in candidates if not _COUNTER.fullmatch(name)]
        candidates = real or list(filter(is_a_clock, elapsed)) or candidates
        # If no candidate is ordered, the rows are out of order, and the caller sorts or reports them.
        candidates = candidates or [name for name in weak if _COUNTER.fullmatch(name)] or strong
    axes = {axis.name: axis for axis in (named_time(table, name) for name in candidates)}
    axes = {name: axis for name, axis in axes.items() if len(axis.columns) > 1} or axes
    if len(axes) == 1:
        return next(iter(axes.values()))
    if not axes and free and free[0] in table.names[: 1 + (order is not None)] and is_ordered(free[0]):
        axis, found = named_time(table, free[0]), steps(free[0])
        # The tolerance is a judgement, which allows for times that were rounded when the file was written.
        if axis.is_dated or (len(found) > 1 and np.allclose(found, found[0], rtol=1e-3, atol=0)):
            return axis
        candidates = list(free[: len(found) > 1])
    if candidates:
        raise ValueError(
            f"{table.path}: it is not clear which column is the time ({' or '.join(map(repr, candidates))}, or none); "
            "settle it with time (--time NAME or --time none)"
        )
    return None


def _is_of_day(table: Table, name: str) -> bool:
    """Return whether a column holds times without dates, which are times of day or durations."""
    return any(map(cells.TIME_OF_DAY.fullmatch, table.last_cells(name, 5))) or table.holds_durations(name)


def _is_timedelta(table: Table, name: str) -> bool:
    """Return whether a column holds durations with a count of days, as pandas and Python write them."""
    return table.holds_durations(name) and not any(map(cells.SIGNED_TIME.fullmatch, table.last_cells(name, 5)))


def _is_timedelta_of_day(table: Table, name: str) -> bool:
    """Return whether a column of timedeltas may complete a date. Under another name, it may be a measurement."""
    return bool(TIME_NAME.fullmatch(name)) and _is_timedelta(table, name)


def _completes(times: np.ndarray, days: np.ndarray) -> bool:
    """Return whether `times` are the times of day of the dates `days`. Adding an elapsed time would count it twice."""
    hours = days[~np.isnan(days)] % dates.DAY
    # A night's record may count on past 24:00 under the evening's date, but then it starts again with the next date.
    together = np.diff(days) * np.diff(times)
    runs_on = ((times < 0) | (times > dates.DAY)).any() and (together > 0).sum() > (together < 0).sum()
    return not runs_on and not (hours != hours[:1]).any()


def _calendar(table: Table, year: str) -> TimeAxis | None:
    """Return the time axis of a year and the columns that refine it, or None if there are no such columns.

    Those columns are a month and then a day, hour, minute and second, or else a quarter or a day of the year.
    """

    def column(pattern: re.Pattern[str]) -> str | None:
        return next(filter(pattern.fullmatch, table.names), None)

    def numbers(name: str) -> np.ndarray:
        if table.kind(name) != "text":
            return table.numbers(name)
        with table.locating_errors(name):
            return cells.map_distinct(_month_or_quarter, table.text(name))

    columns = [year]
    while len(columns) < len(_FIELDS) and (following := column(_FIELDS[len(columns)])):
        columns.append(following)
    other = None if len(columns) > 1 else column(_QUARTER) or column(_DAY_OF_YEAR)
    if table.kind(year) != "number" or (len(columns) == 1 and other is None):
        return None
    fields, days = list(map(numbers, columns)), 0.0
    if other:
        is_quarter, values = _QUARTER.fullmatch(other), numbers(other)
        fields, days = [fields[0], 3 * values - 2 if is_quarter else values * 0 + 1], 0.0 if is_quarter else values - 1
    try:
        return TimeAxis([*columns, *filter(None, [other])], dates.from_fields(fields) + days * dates.DAY, True)
    except cells.CellError as error:
        if error.row < 3:  # Columns that fail at once are no calendar: mm may be a rainfall.
            return None
        raise table.cell_error(year, error.row, str(error)) from None


def _month_or_quarter(cell: str) -> float:
    """Return the number of a month's name or of a quarter such as Q3, or NaN for a gap."""
    if month := cells.month_of(cell):
        return month
    if re.fullmatch("[Qq][1-4]", cell):
        return int(cell[1])
    if cell.lower() in cells.GAPS:
        return np.nan
    raise ValueError("is no month")
