"""This module finds sentinels, which are numbers such as −99.99 that stand for a gap."""

import re

import numpy as np

from tamed_torch.support.errors import warn
from tamed_torch.tables.table import Table

# These are runs of nines such as -99.99 and 9999, the limits of 16-bit integers, and fill values such as 1e20.
_CUSTOMARY = re.compile(r"-9\.?9[9.]*0*|9\.?9\.?9[9.]*0*|-3276[78]|32767|65535|-?[\d.]+e\+(20|[3-9]\d|\d{3})")
# How far an outlier lies from the nearest other value, in standard deviations of the others. All three distances are
# judgements: lower ones would take real extremes for gaps, and higher ones would let sentinels into a fit. A value that
# repeats is suspect sooner than one that occurs once.
_FAR, _FAR_FOR_ONE = 1.5, 6.0
_FAR_FOR_ONE_POSITIVE = 100  # The largest value of a skewed law, such as that of incomes, lies far from the next.
_MOST_SENTINELS = 4  # A judgement. Files seldom use more than two, and each search passes over the whole column.


def as_gaps(table: Table, place: str, values: np.ndarray) -> np.ndarray:
    """Return `values` with NaN in place of customary sentinels that lie far outside the other values.

    Each sentinel brings a warning, in which `place` names the column. Any other distant value that occurs three times
    or more is kept, with a warning. Nothing is detected if the user has given `missing`.
    """
    if table.form.missing is not None:
        return values
    for _ in range(_MOST_SENTINELS):
        sentinels = [mark for mark in _outliers(values) if _is_customary(mark)]
        if not sentinels:
            break
        is_marked = values == sentinels[0]
        values = np.where(is_marked, np.nan, values)
        table.gap_markers.add(mark := f"{sentinels[0]:.15g}")
        warn(
            f"{table.path}: took {mark} in {place} for a gap, {is_marked.sum():,} times, as it lies far outside "
            "the other values. To keep it, pass missing=[] (--missing '[]')",
            UserWarning,
        )
    for value in _outliers(values, least_count=3, far=_FAR_FOR_ONE):
        warn(
            f"{table.path}: {value:.15g} is in {place} {(values == value).sum():,} times, far outside the other "
            f"values. If it marks a gap, pass missing=[{value:.15g}] (--missing={value:.15g})",
            UserWarning,
        )
    return values


def _is_customary(value: float) -> bool:
    return _CUSTOMARY.fullmatch(f"{value:.7g}") is not None


def _outliers(values: np.ndarray, least_count: int = 1, far: float = _FAR) -> list[float]:
    """Return those of the lowest and the highest value that lie far from all the other values.

    A value must occur `least_count` times. If that count is 1, only customary sentinels are considered, which saves a
    pass over most columns. `far` is the distance that a repeated value needs. The spread's quantiles come from a
    subsample, for speed.
    """
    found = []
    for extreme, nearest in ((np.fmin.reduce(values), np.min), (np.fmax.reduce(values), np.max)):
        count = np.count_nonzero(values == extreme) if least_count > 1 or _is_customary(extreme) else 0
        if count >= least_count:
            others = values[(values != extreme) & ~np.isnan(values)]
            if len(others) < 3 or len(np.unique(others[:: 1 + len(others) // 1000])) < 2:
                continue
            low, high = np.quantile(others[:: 1 + len(others) // 10_000], (0.1, 0.9))
            # A sentinel at the other end must not count as spread. The factor of 5 is a judgement.
            spread = others[np.abs(others - (low + high) / 2) <= 5 * (high - low)].std() or others.std()
            needed = far if count > 1 else _FAR_FOR_ONE if extreme < 0 else _FAR_FOR_ONE_POSITIVE
            if abs(extreme - nearest(others)) > needed * spread:
                found.append(float(extreme))
    return found
