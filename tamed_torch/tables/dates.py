"""This module converts dates and times of day to seconds since 1970, with NaN for a gap.

It reads `2020-01-31`, `31/01/2020`, `20200131`, `Jan-20` and `2020Q1`, and dates that are spread over several columns.
"""

import datetime
import math
import re
from collections.abc import Sequence

import numpy as np
import pandas

from tamed_torch.tables import cells
from tamed_torch.tables.cells import CellError

DAY = 86_400
_BEFORE_A_TIME = re.compile(r"(?:^|[ T,]+)(?=\d+:\d\d)")
_COMPACT_LENGTHS = (6, 8, 10, 12, 14)  # These are the lengths of YYYYMM to YYYYMMDDhhmmss.
# Bare digits are a date only within these years. The range is a judgement: a wider one would take counts for dates.
YEARS = 1600, 2200


def from_text(column: np.ndarray, day_first: bool | None) -> np.ndarray:
    """Return the seconds of a column of dates, of times of day, or of dates with times.

    `day_first` says whether 01/02/2024 is in February. If it is None, the column's other dates must show the order.

    Raises:
        CellError: A cell is no valid date or time, or the order of day and month is ambiguous.
    """
    if cells.YEAR_FIRST.fullmatch(column[0]) and not np.isnan(seconds := _parse(column, "ISO8601")).any():
        return seconds
    codes, distinct = pandas.factorize(column)
    parts = [(*_BEFORE_A_TIME.split(cell.strip(), 1), "")[:2] for cell in distinct]
    dates, times = (np.array(each, object)[codes] for each in zip(*parts, strict=True))
    if not dates.any():
        return cells.map_distinct(lambda time: time_of_day(time) if time else math.nan, times)
    codes, distinct = pandas.factorize(dates)
    try:
        seconds = _parse(np.array(_in_iso_order(distinct, day_first), object), "mixed")
        for code in np.flatnonzero(np.isnan(seconds)):
            if distinct[code].lower() not in cells.GAPS:
                raise CellError(int(code), "is not a valid date")
    except CellError as error:  # The error counts distinct dates, but the caller needs a row.
        raise CellError(int((codes == error.row).argmax()), str(error)) from None
    return seconds[codes] + cells.map_distinct(time_of_day, times)


def from_timestamps(stamps: np.ndarray) -> np.ndarray:
    """Return the seconds of a `datetime64[us]` array."""
    return (stamps - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def from_digits(numbers: np.ndarray) -> np.ndarray | None:
    """Return the seconds of numbers such as 20200131 or 2020.01, or None unless all the numbers are such dates."""
    known = numbers[~np.isnan(numbers)]
    if len(known) and YEARS[0] <= known[0] <= YEARS[1] and _has_months_after_the_point(known):
        return from_digits((100 * numbers).round())
    digits = len(f"{known[0]:.0f}") if len(known) else 0
    if digits not in _COMPACT_LENGTHS or (known % 1).any():
        return None
    fields = [numbers // 10 ** (digits - 4), *(numbers // 10**power % 100 for power in range(digits - 6, -1, -2))]
    try:
        return from_fields(fields) if YEARS[0] <= np.nanmin(fields[0]) <= np.nanmax(fields[0]) <= YEARS[1] else None
    except CellError:
        return None


def _has_months_after_the_point(years: np.ndarray) -> bool:
    """Tell whether several years have only the fractions .01 to .12, as decimal years would not."""
    months = 100 * (years % 1)
    is_monthly = np.allclose(months, months.round(), rtol=0, atol=1e-6) and ((months > 0.5) & (months < 12.5)).all()
    return bool(is_monthly and np.ptp(years) > 0.5 and np.ptp(months) > 2.5)


def from_fields(fields: Sequence[np.ndarray]) -> np.ndarray:
    """Return the seconds of dates that are given as one array for each field.

    The fields are the year and the month, and then optionally the day, hour, minute and second.

    Raises:
        CellError: The fields of a row make no valid date.
    """
    year, month, day, *time = (*fields, np.ones(1)) if len(fields) == 2 else fields
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype(np.int64)
    first, following = np.stack([months, months + 1]).astype("datetime64[M]").astype("datetime64[D]").astype(int)
    wrong = (month < 1) | (month > 12) | (day < 1) | (day >= following - first + 1) | ((year + month) % 1 > 0)
    seconds = (first + day - 1) * DAY + 0 * (year + month)
    for value, length, most in zip(time, (3600, 60, 1), (24, 59, 60), strict=False):
        seconds, wrong = seconds + value * length, wrong | (value < 0) | (value > most)
    if wrong.any():
        raise CellError(int(wrong.argmax()), "is in a row whose date is not valid")
    return seconds


def _parse(column: np.ndarray, form: str) -> np.ndarray:
    """Return the seconds, in UTC, that pandas reads with the format `form`. Unreadable cells give NaN."""
    stamps = pandas.to_datetime(column, format=form, errors="coerce", utc=True).tz_localize(None).as_unit("us")
    return from_timestamps(stamps.to_numpy())


def time_of_day(time: str) -> float:
    """Return the seconds since midnight. A form such as 12:30.5 is read as minutes and seconds."""
    if not time:
        return 0.0
    if match := cells.TIME_OF_DAY.fullmatch(time):
        first, second, third, fraction, half = match.groups()
        hours, minutes, seconds = (0, first, second) if fraction and not third else (first, second, third or 0)
        hours = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        return 3600 * hours + 60 * int(minutes) + int(seconds) + float((fraction or "0").replace(",", "."))
    # pandas reads the remaining forms, such as a time with a zone.
    if math.isnan(seconds := _parse(np.array([f"1970-01-01 {time}"], object), "mixed")[0]):
        raise ValueError("is not a valid time of day")
    return seconds


def _in_iso_order(dates: Sequence[str], day_first: bool | None) -> list[str | None]:
    """Rewrite the dates with the year first, and put None for a cell that is no date.

    pandas does not know some of these forms, and would guess the order of day and month for each date separately.
    """
    numeric, named = ([form.fullmatch(date) for date in dates] for form in (cells.YEAR_LAST, cells.MONTH_AND_NUMBER))
    day_first, are_years = _is_day_first(numeric) if day_first is None else day_first, _are_years(named)
    iso: list[str | None] = []
    # Dates without a year start in 2001, or in the leap year 2000 if one of them is 29 February.
    year, latest_month = 2001 - any(date.lower().startswith(("feb-29", "29-feb")) for date in dates), 0
    for date, numeric_date, named_date in zip(dates, numeric, named, strict=True):
        if numeric_date:
            day, month = (numeric_date[1], numeric_date[2]) if day_first else (numeric_date[2], numeric_date[1])
            iso.append(f"{_full_year(numeric_date[3], iso)}-{month}-{day}" if int(month) <= 12 else None)
        elif named_date:
            number, named_month = named_date[2] or named_date[3], cells.month_of(named_date[1] or named_date[4]) or 0
            year, latest_month = year + (named_month < latest_month), named_month
            own_year, own_day = (_full_year(number, iso), "1") if are_years else (year, number)
            iso.append(f"{own_year}-{named_month}-{own_day}")
        elif period := cells.PERIOD.fullmatch(date):
            iso.append(_start_of(int(period[1] or period[6]), period[2] or period[4], int(period[3] or period[5])))
        else:
            iso.append(date if cells.kind(date) == "date" else None)
    return iso


def _is_day_first(matches: Sequence[re.Match[str] | None]) -> bool:
    """Return whether the day comes first, as a first number above 12 shows. Raise `CellError` if nothing shows it."""
    pairs = [(row, int(match[1]), int(match[2])) for row, match in enumerate(matches) if match]
    unclear = [row for row, first, second in pairs if first != second]
    if unclear and all(first <= 12 and second <= 12 for _, first, second in pairs):
        raise CellError(
            unclear[0], "could be day-month or month-day; settle it with day_first (--day_first true|false)"
        )
    return any(first > 12 for _, first, _ in pairs)


def _are_years(matches: Sequence[re.Match[str] | None]) -> bool:
    """Return whether the numbers in dates such as Jan-20 are years, and not days.

    A spreadsheet shows both January 2020 and January 20 as Jan-20, while 20-Jan is more often the day. The numbers are
    years if one cannot be a day, or if that reading gives even steps or steps of at most half a year. Read as years,
    successive days would lie twelve months apart.
    """
    found = [match for match in matches if match]
    numbers = np.array([int(match[2] or match[3]) for match in found])
    months = np.array([cells.month_of(match[1] or match[4]) for match in found])
    if len(found) < 2 or ((numbers == 0) | (numbers > 31)).any():
        return True
    steps = np.diff(12 * numbers + months)
    return bool(np.ptp(steps) == 0 and (found[0][1] or abs(steps[0]) < 12)) or bool(np.median(np.abs(steps)) < 7)


def _full_year(digits: str, earlier: Sequence[str | None]) -> int:
    """Return the year in full. Two digits take the century that brings them nearest to the previous date.

    The first date follows POSIX, and so lies between 1969 and 2068.
    """
    if len(digits) == 4:
        return int(digits)
    near = int(earlier[-1][:4]) if earlier and earlier[-1] and earlier[-1][:4].isdigit() else 2018
    return near - 49 + (int(digits) - near + 49) % 100


def _start_of(year: int, unit: str, number: int) -> str | None:
    """Return the first day of a week, month or quarter (`unit` W, M or Q), or None if there is no such period."""
    try:
        if unit in "Ww":
            return datetime.date.fromisocalendar(year, number, 1).isoformat()
        return datetime.date(year, 3 * number - 2 if unit in "Qq" else number, 1).isoformat()
    except ValueError:
        return None
