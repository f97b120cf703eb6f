"""Numbers that stand for a gap, such as −99.99."""

import re

import numpy as np

from tamed_torch.support.errors import warn
from tamed_torch.tables.table import Table

_CUSTOMARY = re.compile(r"-9\.?9[9.]*0*|9\.?9\.?9[9.]*0*|-3276[78]|32767|65535|-?[\d.]+e\+(20|[3-9]\d|\d{3})")
# In standard deviations of the other values, from the nearest of them.
_FAR, _FAR_FOR_ONE = 1.5, 6.0
_MOST_MARKS = 4
_ALONE = 100  # A skewed law, such as that of incomes, has a long way to its largest value.


def as_gaps(table: Table, place: str, values: np.ndarray) -> np.ndarray:
    """Unless the user has named the marks, customary ones far outside the rest are gaps."""
    if table.form.missing is not None:
        return values
    for _ in range(_MOST_MARKS):
        marks = [mark for mark in _outside(values) if _is_customary(mark)]
        if not marks:
            break
        is_marked = values == marks[0]
        values = np.where(is_marked, np.nan, values)
        table.gap_marks.add(mark := f"{marks[0]:.15g}")
        warn(
            f"{table.path}: took {mark} in {place} for a gap, {is_marked.sum():,} times, as it lies far outside "
            "the other values. To keep it, pass missing=[] (--missing '[]')",
            UserWarning,
        )
    for value in _outside(values, least_count=3, far=_FAR_FOR_ONE):
        warn(
            f"{table.path}: {value:.15g} is in {place} {(values == value).sum():,} times, far outside the other "
            f"values. If it marks a gap, pass missing=[{value:.15g}] (--missing={value:.15g})",
            UserWarning,
        )
    return values


def _is_customary(value: float) -> bool:
    return _CUSTOMARY.fullmatch(f"{value:.7g}") is not None


def _outside(values: np.ndarray, least_count: int = 1, far: float = _FAR) -> list[float]:
    """The lowest and the highest value, if each stands apart."""
    found = []
    for extreme, nearest in ((np.fmin.reduce(values), np.min), (np.fmax.reduce(values), np.max)):
        count = np.count_nonzero(values == extreme) if least_count > 1 or _is_customary(extreme) else 0
        if count >= least_count:
            others = values[(values != extreme) & ~np.isnan(values)]
            if len(others) < 3 or len(np.unique(others[:: 1 + len(others) // 1000])) < 2:
                continue
            low, high = np.quantile(others[:: 1 + len(others) // 10_000], (0.1, 0.9))
            # Another mark at the other end must not count as spread.
            spread = others[np.abs(others - (low + high) / 2) <= 5 * (high - low)].std() or others.std()
            needed = far if count > 1 else _FAR_FOR_ONE if extreme < 0 else _ALONE
            if abs(extreme - nearest(others)) > needed * spread:
                found.append(float(extreme))
    return found
