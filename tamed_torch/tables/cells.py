"""This module tells whether a cell holds a number, a date, a gap or text, and converts numbers.

A number may have a decimal comma, thousands separators, a currency sign, a typographic minus or Fortran's exponent, as
in `1.5D-01`. A gap is an empty cell, or one of the spellings in `GAPS`, such as `NA` or `***`, in any case.
"""

import functools
import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas

GAPS = {"", ".", "..", "-", "--", "–", "—", "?", *("*" * count for count in range(1, 17))}
GAPS |= {"na", "n/a", "n.a.", "nan", "-nan", "#n/a", "null", "none", "<na>", "nat"}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_GROUPING = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_CURRENCY = re.compile(r"^([+-]?)[$€£¥₹]\s?|\s?[$€£¥₹]$")
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{decimal}\d*)?|\{decimal}\d+)([eE][+-]?\d+|[dD][+-]\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ","), ",": str.maketrans("dD,", "ee.", ".")}

_MONTH = f"({'|'.join(MONTHS)})[a-z]{{0,6}}"
_TRAILING_TIME = r"(?:[ T,]+\d{1,2}:\d\d.*)?"
TIME_OF_DAY = re.compile(r"(?i)(\d+):(\d\d)(?::(\d\d))?([.,]\d+)? ?([ap]m)?")
SIGNED_TIME = re.compile(r"[+-]\d+:\d\d:\d\d([.,]\d+)?")
# These cells count as text, since "3 days" is as often a level of a factor. Only a series' clock reads them.
DAYS_AND_TIME = re.compile(r"(?i)([+-]?\d+) days?(?:,? \+?(\d+:\d\d:\d\d(?:[.,]\d+)?))?")
YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}" + _TRAILING_TIME + r"|\d{4}[-/]\d\d")
YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)" + _TRAILING_TIME)
PERIOD = re.compile(r"(?i)(\d{4})[ :_-]?([QMW])(\d{1,2})|(Q)(\d)[ /-]?(\d{4})")
MONTH_AND_NUMBER = re.compile(rf"(?i){_MONTH}[ './-]+(\d\d?)|(\d\d?)[ ./-]+{_MONTH}")
_MONTH_NAMED = re.compile(rf"(?i)(?=.*\d{{2}})(?!.*,\S*,)[\d\s,./:-]*{_MONTH}[\d\s,./:-]*([ap]m)?|\d\d?/\d{{4}}")
_DATES = (YEAR_FIRST, YEAR_LAST, TIME_OF_DAY, SIGNED_TIME, PERIOD, MONTH_AND_NUMBER, _MONTH_NAMED)


class CellError(ValueError):
    """This error reports a cell that cannot be read. `row` is the cell's position in its column."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def tidy(cell: str) -> str:
    """Strip a cell, and join its lines if it has several."""
    return " ".join(cell.split()) if "\n" in cell else cell.strip()


def folded(label: str) -> str:
    """Return a label without the differences of typing: its case, Unicode form, spacing and final full stop."""
    lowered = unicodedata.normalize("NFKC", label).casefold()
    return " ".join(unicodedata.normalize("NFKC", lowered).split()).rstrip(".")


@functools.lru_cache(maxsize=4096)  # Detection classifies the same sample of cells several times.
def kind(cell: str) -> str:
    """Return "gap", "number", "date" or "text". A time of day counts as a date."""
    if cell.lower() in GAPS:
        return "gap"
    if reads_as_number(cell, ".") or reads_as_number(cell, ","):
        return "number"
    # No date is this long, and the limit keeps the patterns quick on long text.
    return "date" if len(cell) < 64 and any(form.fullmatch(cell) for form in _DATES) else "text"


def month_of(name: str) -> int | None:
    """Return the month, from 1 to 12, of a name such as Jan or January. Return None for any other text."""
    match = re.fullmatch(_MONTH + r"\.?", name.lower())
    return MONTHS.index(match[1]) + 1 if match else None


def reads_as_number(cell: str, decimal: str) -> bool:
    """Return whether the cell is a number when `decimal` is its decimal mark."""
    # The largest float64 has 309 digits, and the limit keeps the pattern quick on long text.
    return len(cell) < 400 and _NUMBERS[decimal].fullmatch(_strip_formatting(cell)) is not None


def _strip_formatting(cell: str) -> str:
    """Remove a currency sign and any spaces or apostrophes between thousands, and make the minus ASCII."""
    if cell.isascii() and " " not in cell and "'" not in cell and "$" not in cell:
        return cell
    return _CURRENCY.sub(r"\1", _GROUPING.sub("", cell).replace("−", "-"), 1)


def number(cell: str, decimal: str) -> float:
    """Return a cell's value, or NaN for a gap. Raise `ValueError` for any other cell."""
    if reads_as_number(cell, decimal):
        return float(_strip_formatting(cell).translate(_TO_PYTHON[decimal]))
    if cell.lower() in GAPS:
        return math.nan
    raise ValueError(
        f"is not a number with {decimal!r} as its decimal mark, nor a gap such as NA; if it marks a gap, say so with "
        "missing (--missing)"
    )


def map_distinct(convert: Callable[[str], Any], column: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """Convert a column of text, with one call of `convert` for each distinct cell.

    Raises:
        CellError: `convert` raised `ValueError`. The error gives the first row that holds the cell.
    """
    codes, distinct = pandas.factorize(column)
    values = np.empty(len(distinct), dtype)
    for code, cell in enumerate(distinct):
        try:
            values[code] = convert(tidy(cell))
        except ValueError as error:
            raise CellError(int((codes == code).argmax()), str(error)) from None
    return values[codes]
