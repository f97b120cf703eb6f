"""This module reads tables whose time runs along the rows, with a year or a run in each row."""

import numpy as np

from tamed_torch.support.errors import warn
from tamed_torch.tables import cells, dates, sentinels
from tamed_torch.tables.table import Table

LAYOUTS = ("columns", "rows", "months")
_FEWEST_IN_A_ROW = 12  # A judgement: fewer numbered columns are more likely variables than the times of a run.


def detect(table: Table) -> str:
    """Return the table's layout, which is one of `LAYOUTS`.

    Twelve columns named after the months mean "months". Many numbered or unnamed columns mean "rows" if the values
    change less along a row than down a column. The difference must be clear, or the rows must be padded with gaps.

    Raises:
        ValueError: The values do not show which way the time runs.
    """
    if len(_months(table)) == 12:
        return "months"
    if _may_be_bare_months(table):
        warn(
            f"{table.path} has rows of a year and 12 numbers without names, which are not taken for months. If they "
            "are months, say so with layout (--layout months); otherwise pass the layout 'columns' or 'rows'",
            UserWarning,
        )
    names = _value_columns(table)
    is_numbered = all(name in table.unnamed or not name.lstrip("tTVXx_").strip("0123456789.") for name in names)
    if len(names) < _FEWEST_IN_A_ROW or not is_numbered:
        return "columns"
    values = np.stack([table.numbers(name)[:500] for name in names[:500]], 1)
    values = np.where(np.abs(values - np.nanmedian(values)) < 1e30, values, np.nan)
    changes = (np.abs(np.diff(values, axis=axis)) for axis in (1, 0))
    along, down = (np.nanmedian(each) if np.isfinite(each).any() else np.inf for each in changes)
    # Neighbours in time are alike. Runs that all start at one point are alike too, but less so. The ratios are
    # judgements, and leave a band between the two layouts in which the user is asked.
    if along < 0.8 * down and ((len(names) > len(table.lines) / 50 and along < 0.5 * down) or _is_padded(values)):
        return "rows"
    if down < 0.8 * along or (len(names) < len(table.lines) and not _is_padded(values)):
        return "columns"
    raise ValueError(
        f"{table.path} has {len(table.lines):,} rows of {len(names):,} numbers, and it is not clear which way the time "
        "runs; settle it with layout (--layout rows for a run in each row, or --layout columns)"
    )


def by_month(table: Table) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the values of a table with a year in each row, their times in seconds, and the unused columns."""
    months = _months(table) or (dict(enumerate(table.names[1:], 1)) if len(table.names) == 13 else {})
    others = [name for name in table.names if name not in months.values() and not table.is_an_index(name)]
    others = others or table.names[:1]
    if len(months) != 12 or others[0] in months.values():
        raise ValueError(
            f"{table.path}: layout 'months' needs a column of years and one for each month, but has {table.names}"
        )
    years = table.numbers(others[0])
    values = np.stack([table.numbers(months[month]) for month in range(1, 13)], 1)
    if (is_lost := np.isnan(years) & ~np.isnan(values).all(1)).any():
        line = table.lines[is_lost.argmax()]
        warn(f"{table.path}, line {line}: left out a row that has values but no year; give it one", UserWarning)
    rows = np.flatnonzero(~np.isnan(years))
    rows = rows[years[rows].argsort()]
    if (repeats := np.diff(years[rows]) == 0).any():
        raise table.cell_error(others[0], int(rows[repeats.argmax() + 1]), "repeats a year")
    times = dates.from_fields([years[rows].repeat(12), np.tile(np.arange(1.0, 13), len(rows))])
    return sentinels.as_gaps(table, "the months", values[rows].ravel()), times, others[1:]


def by_row(table: Table) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values, of shape (runs, time), and the times if the header is a list of increasing numbers."""
    names = _value_columns(table)
    values = np.stack([table.numbers(name) for name in names], 1)
    values = sentinels.as_gaps(table, "the rows", values.ravel()).reshape(values.shape)
    times = np.array([cells.number(name, ".") if cells.reads_as_number(name, ".") else np.nan for name in names])
    return values, times if not np.isnan(times).any() and (np.diff(times) > 0).all() else None


def _months(table: Table) -> dict[int, str]:
    """Return the columns that stand for months, by the month's number."""
    named = {month: name for name in table.names if (month := cells.month_of(name))}
    numbered = {int(name): name for name in table.names[1:] if name.isdecimal() and 1 <= int(name) <= 12}
    return named or (numbered if table.names[0].lower() in ("year", "yr") and len(table.names) < 20 else {})


def _may_be_bare_months(table: Table) -> bool:
    """Return whether a table without a header has successive years in its first column, and 12 more columns."""
    if len(table.unnamed) != 13 or len(table.names) != 13 or table.kind(table.names[0]) != "number":
        return False
    years = table.numbers(table.names[0])
    return bool(dates.YEARS[0] <= years[0] <= dates.YEARS[1] and (np.abs(np.diff(years)) == 1).all())


def _value_columns(table: Table) -> list[str]:
    """Return every column except dates and a first column that labels or counts the runs."""
    first = table.names[0]
    is_label = table.is_an_index(first) or table.kind(first) == "text"
    if len(table.names) > 1 and not is_label and table.kind(first) == "number":
        counts = len(table.lines) > 2 and (np.diff(table.numbers(first)) == 1).all()
        is_label = counts or first.lower() in ("track", "track_id", "particle", "run", "id")
    return [name for name in table.names[int(is_label) :] if table.kind(name) != "date"]


def _is_padded(values: np.ndarray) -> bool:
    """Return whether the gaps lie at the ends of the rows, as they do when runs differ in length."""
    gaps = np.isnan(values)
    return bool(gaps[:, -1].any() and not gaps[:, 0].all() and (gaps[:, 1:] >= gaps[:, :-1]).mean() > 0.99)
