"""Which of a table's columns tell the time, and what time they tell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tamed_torch.tables import cells, dates
from tamed_torch.tables.table import Table

TIME_NAME = re.compile(r"(?i)(t|time|timestamp|date|datetime|age|year|years|day|days|step|seconds)([\W_].*)?")
# These are the time only where they are in order: T is as often a temperature.
_MAYBE_TIME = re.compile(
    r"(T|(?i:elapsed|frames?|sec|secs|ms|minutes|hours|months?|yr|period|quarter|position_t))([\W_].*)?"
)
_MOSTLY, _ROWS_EXAMINED = 0.8, 200_000
_COUNTER = re.compile(r"(?i)frames?|step")
_FIELDS = [
    re.compile(f"(?i){names}")
    for names in ("year|yr|yyyy", "month|mon|mo|mm", "day|dy|dd|da", "hour|hr|hh", "minute|min", "second|sec")
]
_QUARTER, _DAY_OF_YEAR = re.compile(r"(?i)quarter|qtr"), re.compile(r"(?i)doy|day.?of.?year")


@dataclass(frozen=True)
class Clock:
    columns: list[str]
    times: np.ndarray  # For each row, with NaN for a gap.
    is_dated: bool  # Then they are in seconds.

    @property
    def name(self) -> str:
        return " + ".join(self.columns)


def named(table: Table, name: str) -> Clock:
    """With the columns that complete it: a time of day beside a date, or a month beside a year."""
    if _FIELDS[0].fullmatch(name) and (calendar := _calendar(table, name)):
        return calendar
    columns = [name]
    if table.kind(name) == "date":
        seconds, is_of_day = table.seconds(name), _is_of_day(table, name)
    elif (digits := dates.from_digits(numbers := table.numbers(name))) is not None:
        seconds, is_of_day = digits, False
    else:
        return Clock(columns, numbers, False)
    others = [each for each in table.names if table.kind(each) == "date" and _is_of_day(table, each) != is_of_day]
    if len(others) == 1 and others != columns:
        seconds, columns = seconds + table.seconds(others[0]), sorted([name, *others], key=table.names.index)
    elif is_of_day:
        seconds = seconds + dates.DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -dates.DAY / 2)
    return Clock(columns, seconds, True)


def detected(table: Table, free: Sequence[str], order: np.ndarray | None, same_run: np.ndarray | None) -> Clock | None:
    """`order` sorts the rows by run, and `same_run` tells which of them then go on from the one before."""

    def steps(name: str, count: int | None = None) -> np.ndarray:
        values = table.numbers(name)
        found = np.diff(values[:count] if order is None else values[order[:count]])
        found = found if same_run is None else found[same_run[: len(found)]]
        return found[~np.isnan(found)]

    def is_ordered(name: str, share: float = 1.0) -> bool:
        found = steps(name, _ROWS_EXAMINED if share < 1 else None) if table.kind(name) == "number" else np.zeros(1)
        found = found[found != 0] if share < 1 and found.any() else found
        return len(found) > 0 and max((found > 0).mean(), (found < 0).mean()) >= share

    if len(table.names) == 1:
        return None
    candidates = [name for name in free if table.kind(name) == "date"]
    candidates = candidates or [name for name in free if _FIELDS[0].fullmatch(name) and _calendar(table, name)]
    if not candidates:
        weak = [name for name in free if _MAYBE_TIME.fullmatch(name)]
        strong = [name for name in free if TIME_NAME.fullmatch(name) and name not in weak]
        candidates = [name for name in strong if is_ordered(name, _MOSTLY)]
        candidates = candidates or [name for name in weak if is_ordered(name, _MOSTLY)]
        candidates = [name for name in candidates if not _COUNTER.fullmatch(name)] or candidates
        # Rows out of order, which the caller sorts or reports.
        candidates = candidates or [name for name in weak if _COUNTER.fullmatch(name)] or strong
    clocks = {clock.name: clock for clock in (named(table, name) for name in candidates)}
    clocks = {name: clock for name, clock in clocks.items() if len(clock.columns) > 1} or clocks
    if len(clocks) == 1:
        return next(iter(clocks.values()))
    if not clocks and free and free[0] in table.names[: 1 + (order is not None)] and is_ordered(free[0]):
        clock, found = named(table, free[0]), steps(free[0])
        if clock.is_dated or (len(found) > 1 and np.allclose(found, found[0], rtol=1e-3, atol=0)):
            return clock
        candidates = list(free[: len(found) > 1])
    if candidates:
        raise ValueError(
            f"{table.path}: it is not clear which column is the time ({' or '.join(map(repr, candidates))}, or none); "
            "settle it with time (--time NAME or --time none)"
        )
    return None


def _is_of_day(table: Table, name: str) -> bool:
    return any(cells.TIME_OF_DAY.fullmatch(cell) for cell in table.last_cells(name, 5))


def _calendar(table: Table, year: str) -> Clock | None:
    def column(pattern: re.Pattern[str]) -> str | None:
        return next(filter(pattern.fullmatch, table.names), None)

    def numbers(name: str) -> np.ndarray:
        if table.kind(name) != "text":
            return table.numbers(name)
        with table.locating(name):
            return cells.each_distinct(_month_or_quarter, table.text(name))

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
        return Clock([*columns, *filter(None, [other])], dates.from_fields(fields) + days * dates.DAY, True)
    except cells.CellError as error:
        if error.row < 3:  # Those columns are something else, as a rainfall in mm is.
            return None
        raise table.complain(year, error.row, str(error)) from None


def _month_or_quarter(cell: str) -> float:
    if month := cells.month_of(cell):
        return month
    if re.fullmatch("[Qq][1-4]", cell):
        return int(cell[1])
    if cell.lower() in cells.GAPS:
        return np.nan
    raise ValueError("is no month")
