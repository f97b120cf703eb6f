"""This module reads a table as a regression's response and predictors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tamed_torch.tables import cells, sentinels
from tamed_torch.tables.table import Table

_TOTAL = re.compile(r"(?i)((grand|sub)[ -]?)?(totals?|sums?|averages?|means?|avg|overall|summe|gesamt)\b.{0,20}")
_ROWS_OF_TOTALS = 3  # A judgement, with room for a subtotal, a total and a mean at the foot of a table.
_LEVELS_THAT_LOOK_LIKE_GAPS = {"none"}  # "None" is a common level of a factor such as a treatment.


@dataclass(frozen=True)
class Design:
    """A design holds the numbers that a regression is fitted to.

    Attributes:
        response: The response of each row.
        predictors: The predictors by name. A factor has an indicator, of 0 or 1, for each level but its first.
        target: The name of the response's column.
        notes: Sentences for the user about everything that was left out or recoded.
    """

    response: np.ndarray
    predictors: dict[str, np.ndarray]
    target: str
    notes: list[str]


def design(table: Table, target: str | None, columns: Sequence[str] | None, binary: bool) -> Design:
    """Return the table's design, and drop from `table` its rows of totals and its rows with gaps.

    Args:
        table: The table, which is changed in place.
        target: The response's column. The default is the last column.
        columns: The predictors. The default is every other column that `_is_a_predictor` accepts.
        binary: Whether the response may be a factor of two levels.
    """
    target, notes = table.find(-1 if target is None else target), []
    chosen = [table.find(name) for name in columns or ()]
    if target in chosen:
        raise ValueError(f"{table.path}: {target!r} is the response, so it cannot be among --columns")
    if table.commented_out:
        notes.append(f"dropped {_describe_rows(table.commented_out)} commented out")
    _drop(table, _totals(table), "of totals", notes)
    if columns is None:
        chosen = [name for name in table.names if name != target and _is_a_predictor(table, name, notes)]
    values = {name: _values(table, name) for name in (target, *chosen)}
    gaps = {name: column == "" if column.dtype == object else np.isnan(column) for name, column in values.items()}
    incomplete = np.any(list(gaps.values()), 0)
    if incomplete.all():
        worst = max(gaps, key=lambda name: gaps[name].sum())
        raise ValueError(f"{table.path}: every row has a gap, most often in {worst!r}; leave that out with --columns")
    where = ", ".join(f"{name!r}: {mask.sum():,}" for name, mask in gaps.items() if mask.any())
    _drop(table, incomplete, f"with gaps ({where})", notes)
    response, *kept = (column[~incomplete] for column in values.values())
    predictors: dict[str, np.ndarray] = {}
    for name, column in zip(chosen, kept, strict=True):
        if (column == column[0]).all():
            raise ValueError(f"{table.path}: column {name!r} is constant; leave it out with --columns")
        predictors |= _indicators(name, column, notes) if column.dtype == object else {name: column}
    if response.dtype == object:
        response = _binary_response(table, target, response, binary, notes)
    return Design(response, predictors, target, notes)


def _values(table: Table, name: str) -> np.ndarray:
    """Return a column as numbers with NaN for gaps, or as a factor's levels with "" for gaps."""
    if table.kind(name) == "date":
        remedy = "give them as numbers, or leave it out with --columns"
        raise table.cell_error(name, 0, f"begins a column of dates; {remedy}")
    if table.kind(name) != "text":
        return sentinels.as_gaps(table, repr(name), table.numbers(name))
    gaps = cells.GAPS - _LEVELS_THAT_LOOK_LIKE_GAPS
    return cells.map_distinct(lambda cell: "" if cell.lower() in gaps else cell, table.text(name), object)


def _is_a_predictor(table: Table, name: str, notes: list[str]) -> bool:
    """Return whether a column is a predictor by default, and add a note if it is not.

    An index, dates, an empty column, labels and identifiers are left out. By judgement, text is a label and no factor
    if it has more than five distinct values and more than one for every two rows, or if it differs in every row.
    """
    kind, count = table.kind(name), len(table.lines)
    if table.is_an_index(name):
        reason = "is the table's index"
    elif kind in ("date", "gap"):
        reason = "holds dates" if kind == "date" else "is empty"
    elif kind == "text" and len(set(table.text(name)) - {""}) > max(count / 2, min(count - 1, 5)):
        reason = "labels the rows"
    elif re.fullmatch(r"(?i)(.*[ _.])?id", name) and len(np.unique(table.text(name))) == count:
        reason = "numbers the rows"
    else:
        return True
    notes.append(f"left out the column {name!r}, which {reason}")
    return False


def _totals(table: Table) -> np.ndarray:
    """Return a mask of the rows that hold totals.

    One of the last rows is a total if its label says so, unless that label is a level of a factor. Any row is a total
    if its label ends with "subtotal" or " total". Without such labels, the last row is a total if it adds up a column.
    That test needs more than ten rows, since by judgement a shorter column could add up by chance.
    """
    found = np.zeros(len(table.lines), bool)
    for name in table.names:
        if table.kind(name) == "text":
            labels = table.text(name)
            for row in range(max(1, len(labels) - _ROWS_OF_TOTALS), len(labels)):
                found[row] |= bool(_TOTAL.fullmatch(labels[row])) and (labels == labels[row]).sum() == 1
            found |= cells.map_distinct(lambda label: label.lower().endswith(("subtotal", " total")), labels, bool)
        elif name == table.names[0]:
            last = table.last_cells(name, _ROWS_OF_TOTALS)
            found[-len(last) :] |= [bool(_TOTAL.fullmatch(cell)) for cell in last]
    if not found.any() and len(found) > 10:
        columns = [table.numbers(name) for name in table.names[1:] if table.kind(name) == "number"]
        found[-1] = any(
            each[-1] > np.nanmax(each[:-1]) and np.isclose(each[-1], np.nansum(each[:-1])) for each in columns
        )
    return found


def _drop(table: Table, rows: np.ndarray, why: str, notes: list[str]) -> None:
    """Drop the rows that a mask selects, and add a note that says why."""
    if rows.any():
        notes.append(f"dropped {_describe_rows(table.lines[rows].tolist())} {why}")
        table.drop(rows)


def _describe_rows(lines: list[int]) -> str:
    """Return a phrase that counts some rows and gives their first line numbers."""
    shown = ", ".join(map(str, lines[:5])) + ", …" * (len(lines) > 5)
    return f"1 row (line {shown})" if len(lines) == 1 else f"{len(lines):,} rows (lines {shown})"


def _indicators(name: str, column: np.ndarray, notes: list[str]) -> dict[str, np.ndarray]:
    """Return a factor's indicators, one for each level but the first in sorted order."""
    first, *others = levels = sorted(set(column))
    notes.append(f"{name!r} is a factor of {len(levels)} levels, each compared with {first!r}")
    if len(set(map(cells.folded, levels))) < len(levels):
        notes.append(
            f"some levels of {name!r} differ only in their capitals or in how they are typed, and are kept apart"
        )
    return {f"{name}[{level}]": (column == level).astype(np.float64) for level in others}


def _binary_response(table: Table, name: str, column: np.ndarray, binary: bool, notes: list[str]) -> np.ndarray:
    """Return a response of two levels as 0 and 1, in sorted order. Refuse any other response of text."""
    levels = sorted(set(column))
    if not binary or len(levels) != 2:
        needed = f"two levels, but has {len(levels)}" if binary else "numbers"
        raise table.cell_error(name, 0, f"begins the response, which needs {needed}; choose another with --target")
    notes.append(f"{name!r} is 1 for {levels[1]!r}, and 0 for {levels[0]!r}")
    return (column == levels[1]).astype(np.float64)
