"""Dates and times of day, as seconds since 1970. NaN stands for a gap."""

import datetime
import math
import re
from collections.abc import Sequence

import numpy as np
import pandas

from tamed_torch.tables import cells
from tamed_torch.tables.cells import CellError

DAY = 86_400
_BEFORE_A_CLOCK = re.compile(r"(?:^|[ T,]+)(?=\d+:\d\d)")
_COMPACT = (6, 8, 10, 12, 14)  # Digits, for a month and on to a second.
_YEARS = 1600, 2200  # For digits alone to be taken as a date.


def from_text(column: np.ndarray, day_first: bool | None) -> np.ndarray:
    if cells.YEAR_FIRST.fullmatch(column[0]) and not np.isnan(seconds := _parsed(column, "ISO8601")).any():
        return seconds
    codes, distinct = pandas.factorize(column)
    parts = [(*_BEFORE_A_CLOCK.split(cell.strip(), 1), "")[:2] for cell in distinct]
    dates, clocks = (np.array(each, object)[codes] for each in zip(*parts, strict=True))
    if not dates.any():
        return cells.each_distinct(lambda clock: _time_of_day(clock) if clock else math.nan, clocks)
    codes, distinct = pandas.factorize(dates)
    try:
        seconds = _parsed(np.array(_in_iso_order(distinct, day_first), object), "mixed")
        for code in np.flatnonzero(np.isnan(seconds)):
            if distinct[code].lower() not in cells.GAPS:
                raise CellError(code, "is not a valid date")
    except CellError as error:  # The error counts distinct dates, but the caller needs a row.
        raise CellError(int((codes == error.row).argmax()), str(error)) from None
    return seconds[codes] + cells.each_distinct(_time_of_day, clocks)


def from_stamps(stamps: np.ndarray) -> np.ndarray:
    """NumPy's, in microseconds."""
    seconds = stamps.view(np.int64) / 1e6
    seconds[np.isnat(stamps)] = np.nan
    return seconds


def from_digits(numbers: np.ndarray) -> np.ndarray | None:
    """If all of them are dates such as 20200131."""
    known = numbers[~np.isnan(numbers)]
    digits = len(f"{known[0]:.0f}") if len(known) else 0
    if digits not in _COMPACT or (known % 1).any():
        return None
    fields = [numbers // 10 ** (digits - 4), *(numbers // 10**power % 100 for power in range(digits - 6, -1, -2))]
    try:
        return from_fields(fields) if _YEARS[0] <= np.nanmin(fields[0]) <= np.nanmax(fields[0]) <= _YEARS[1] else None
    except CellError:
        return None


def from_fields(fields: Sequence[np.ndarray]) -> np.ndarray:
    """The year and the month; then, as far as there are any, the day, hour, minute and second."""
    year, month, day, *clock = (*fields, np.ones(1)) if len(fields) == 2 else fields
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype(np.int64)
    first, following = np.stack([months, months + 1]).astype("datetime64[M]").astype("datetime64[D]").astype(int)
    wrong = (month < 1) | (month > 12) | (day < 1) | (day >= following - first + 1) | ((year + month) % 1 > 0)
    seconds = (first + day - 1) * DAY + 0 * (year + month)
    for value, length, most in zip(clock, (3600, 60, 1), (24, 59, 60), strict=False):
        seconds, wrong = seconds + value * length, wrong | (value < 0) | (value > most)
    if wrong.any():
        raise CellError(int(wrong.argmax()), "is in a row whose date is not valid")
    return seconds


def _parsed(column: np.ndarray, form: str) -> np.ndarray:
    stamps = pandas.to_datetime(column, format=form, errors="coerce", utc=True).tz_localize(None).as_unit("us")
    return from_stamps(stamps.to_numpy())


def _time_of_day(clock: str) -> float:
    if not clock:
        return 0.0
    if match := cells.TIME_OF_DAY.fullmatch(clock):
        first, second, third, fraction, half = match.groups()
        hours, minutes, seconds = (0, first, second) if fraction and not third else (first, second, third or 0)
        hours = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        return 3600 * hours + 60 * int(minutes) + int(seconds) + float((fraction or "0").replace(",", "."))
    if math.isnan(seconds := _parsed(np.array([f"1970-01-01 {clock}"], object), "mixed")[0]):  # It may name a zone.
        raise ValueError("is not a valid time of day")
    return seconds


def _in_iso_order(dates: Sequence[str], day_first: bool | None) -> list[str | None]:
    """Where pandas would not know, or would guess for each date by itself."""
    numeric, named = ([form.fullmatch(date) for date in dates] for form in (cells.YEAR_LAST, cells.MONTH_AND_NUMBER))
    day_first, are_years = _is_day_first(numeric) if day_first is None else day_first, _are_years(named)
    spelled: list[str | None] = []
    year, latest_month = 2001 - any(date.lower().startswith(("feb-29", "29-feb")) for date in dates), 0
    for date, three, two in zip(dates, numeric, named, strict=True):
        if three:
            day, month = (three[1], three[2]) if day_first else (three[2], three[1])
            spelled.append(f"{_full_year(three[3], spelled)}-{month}-{day}" if int(month) <= 12 else None)
        elif two:
            number, named_month = two[2] or two[3], cells.month_of(two[1] or two[4]) or 0
            year, latest_month = year + (named_month < latest_month), named_month
            own_year, own_day = (_full_year(number, spelled), "1") if are_years else (year, number)
            spelled.append(f"{own_year}-{named_month}-{own_day}")
        elif period := cells.PERIOD.fullmatch(date):
            spelled.append(_start_of(int(period[1] or period[6]), period[2] or period[4], int(period[3] or period[5])))
        else:
            spelled.append(date if cells.kind(date) == "date" else None)
    return spelled


def _is_day_first(matches: Sequence[re.Match[str] | None]) -> bool:
    pairs = [(row, int(match[1]), int(match[2])) for row, match in enumerate(matches) if match]
    unclear = [row for row, first, second in pairs if first != second]
    if unclear and all(first <= 12 and second <= 12 for _, first, second in pairs):
        raise CellError(
            unclear[0], "could be day-month or month-day; settle it with day_first (--day_first true|false)"
        )
    return any(first > 12 for _, first, _ in pairs)


def _are_years(matches: Sequence[re.Match[str] | None]) -> bool:
    """A spreadsheet shows both January 2020 and January 20 as Jan-20, but 20-Jan is more often the day."""
    found = [match for match in matches if match]
    numbers = np.array([int(match[2] or match[3]) for match in found])
    months = np.array([cells.month_of(match[1] or match[4]) for match in found])
    if len(found) < 2 or ((numbers == 0) | (numbers > 31)).any():
        return True
    steps = np.diff(12 * numbers + months)
    return bool(np.ptp(steps) == 0 and (found[0][1] or abs(steps[0]) < 12)) or bool(np.median(np.abs(steps)) < 7)


def _full_year(digits: str, earlier: Sequence[str | None]) -> int:
    """Two digits take the century that is nearest to the date before; the first, that of POSIX."""
    if len(digits) == 4:
        return int(digits)
    near = int(earlier[-1][:4]) if earlier and earlier[-1] and earlier[-1][:4].isdigit() else 2018
    return near - 49 + (int(digits) - near + 49) % 100


def _start_of(year: int, unit: str, number: int) -> str | None:
    try:
        if unit in "Ww":
            return datetime.date.fromisocalendar(year, number, 1).isoformat()
        return datetime.date(year, 3 * number - 2 if unit in "Qq" else number, 1).isoformat()
    except ValueError:
        return None
