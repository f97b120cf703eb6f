"""What a cell holds: a number, a date, a gap or text."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas

GAPS = {"", ".", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "#n/a", "null", "none", "<na>", "nat"}
_GROUPING = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_NUMBERS = {
    decimal: re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{decimal}\d*)?|\{decimal}\d+)([eE][+-]?\d+)?")
    for decimal, group in (".,", ",.")
}
_CLOCK = r"(?:[ T,]+(\d{1,2}:\d\d.*))?"
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}" + _CLOCK + r"|\d{4}-\d\d")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)" + _CLOCK)
_MONTH_NAMED = re.compile(
    r"(?i)(?=.*\d{2})[\d\s,./:-]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[\d\s,./:-]*([ap]m)?"
)


class CellError(ValueError):
    """A cell that cannot be read, by its place in the column."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def kind(cell: str) -> str:
    if cell.lower() in GAPS:
        return "gap"
    if reads_as_number(cell, ".") or reads_as_number(cell, ","):
        return "number"
    is_date = len(cell) < 64 and any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED))
    return "date" if is_date else "text"


def reads_as_number(cell: str, decimal: str) -> bool:
    return len(cell) < 400 and _NUMBERS[decimal].fullmatch(_plain(cell)) is not None


def _plain(cell: str) -> str:
    return cell if cell.isascii() and " " not in cell and "'" not in cell else _GROUPING.sub("", cell).replace("−", "-")


def numbers(column: Sequence[str], decimal: str) -> np.ndarray:
    values, group = np.full(len(column), np.nan), "," if decimal == "." else "."
    for row, cell in enumerate(column):
        if reads_as_number(cell, decimal):
            values[row] = float(_plain(cell).replace(group, "").replace(",", "."))
            if np.isinf(values[row]):
                raise CellError(row, "is too large for float64")
        elif cell.lower() not in GAPS:
            raise CellError(row, f"is not a number with {decimal!r} as its decimal mark, nor a gap such as NA")
    return values


def days(column: Sequence[str], day_first: bool | None) -> np.ndarray:
    """Days since the earliest date, with NaN for gaps."""
    parts = [_YEAR_LAST.fullmatch(cell) for cell in column]
    pairs = [(row, int(match[1]), int(match[2])) for row, match in enumerate(parts) if match]
    if day_first is None:
        day_first = any(first > 12 for _, first, _ in pairs)
        unclear = [row for row, first, second in pairs if first != second]
        if unclear and not day_first and not any(second > 12 for _, _, second in pairs):
            raise CellError(
                unclear[0],
                "could be day-month or month-day; settle it with day_first (--day_first true|false)",
            )
    spelled = [_in_iso_order(match, day_first) if match else cell for cell, match in zip(column, parts, strict=True)]
    dates = pandas.to_datetime(
        [cell if kind(cell) == "date" else None for cell in spelled],
        format="mixed",
        errors="coerce",
        utc=True,
    )
    for row in np.flatnonzero(dates.isna()).tolist():
        if column[row].lower() not in GAPS:
            raise CellError(row, "is not a valid date")
    return np.asarray((dates - dates.min()) / datetime.timedelta(days=1), dtype=np.float64)


def _in_iso_order(match: re.Match[str], day_first: bool) -> str:
    day, month = (match[1], match[2]) if day_first else (match[2], match[1])
    year = int(match[3]) + (0 if len(match[3]) == 4 else 1900 if int(match[3]) >= 69 else 2000)  # As POSIX does.
    return f"{year}-{month}-{day} {match[4] or ''}".strip() if int(month) <= 12 else "invalid"
