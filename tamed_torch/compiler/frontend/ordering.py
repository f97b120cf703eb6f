"""These rules sort and select. An entry's rank comes from comparing it with all the others, which needs no branch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from tamed_torch.compiler.frontend.contractions import largest, reduce, scan, smallest, total
from tamed_torch.compiler.frontend.indexing import scatter_last, take_last
from tamed_torch.compiler.frontend.primitives import assuming, equal, is_nan, unequal, where
from tamed_torch.compiler.frontend.values import Value, apply, iota, lift
from tamed_torch.support.errors import FusionError

# Ranking n numbers takes n² comparisons. This limit is a judgement of where eager's sort is clearly better.
_LONGEST = 1024


def extreme(primitive: str, x: Value, dim: Any = None, keepdim: bool = False) -> Value | list[Value]:
    """Return torch's `max` or `min`: of two tensors, of all entries, or along an axis."""
    if not isinstance(dim, int):
        return reduce(primitive, x) if dim is None else apply(primitive, x, dim)
    return extreme_along(primitive, x, dim, keepdim)


def extreme_along(primitive: str, x: Value, dim: int, keepdim: bool) -> list[Value]:
    """Return the largest or smallest value along an axis, and the first position at which it occurs."""
    best = reduce(primitive, x, dim, keepdim=True)
    places = where(equal(x, best) + is_nan(x), iota(x, dim), math.inf)
    return [total(best, dim, keepdim), smallest(places, dim, keepdim)]


def position_of(primitive: str, x: Value, dim: int | None, keepdim: bool) -> Value:
    return extreme_along(primitive, x.flatten() if dim is None else x, dim or 0, keepdim)[1]


def running(primitive: str, x: Value, dim: int) -> list[Value]:
    """Return the cumulative maximum or minimum, and the last position at which each occurred."""
    best = scan(primitive, x, dim)
    return [best, scan("maximum", where(equal(x, best) + is_nan(x), iota(x, dim), 0), dim)]


def sort(x: Value, dim: int, descending: bool) -> list[Value]:
    """Return the sorted values and their positions. The sort is stable, and takes NaN for the largest value."""
    rows = x.movedim(x.within(dim), -1)
    if rows.shape[-1] > _LONGEST:
        raise FusionError(f"it sorts {rows.shape[-1]:,} numbers, and a kernel at most {_LONGEST:,}")
    own, other, places = rows.unsqueeze(-1), rows.unsqueeze(-2), iota(rows, -1)
    low, high = (own, other) if descending else (other, own)
    # Of two equals, the earlier one comes first.
    ahead = where(places < places.unsqueeze(-1), (low <= high) + is_nan(high), equal((low >= high) + is_nan(low), 0))
    ranks = total(unequal(ahead, 0), -1, False)
    blank = lift(0).expand(rows.shape)
    return [scatter_last(blank, ranks, each, adds=False).movedim(-1, dim) for each in (rows, places)]


def _chosen(x: Value, dim: int, descending: bool, ranks: range) -> list[Value]:
    """Return the values of these ranks, and their positions.

    torch leaves open which of two equals it takes, so the positions assume that there is no tie.
    """
    values, places = sort(x, dim, descending)
    near = values.narrow(dim, range(max(ranks.start - 1, 0), min(ranks.stop + 1, x.shape[dim])))
    before, after = (near.narrow(dim, range(start, near.shape[dim] - 1 + start)) for start in (0, 1))
    ties = total(equal(before, after), dim) if before.index.size else lift(0)
    return [values.narrow(dim, ranks), assuming(places.narrow(dim, ranks), equal(ties, 0))]


def topk(x: Value, count: int, dim: int, descending: bool, in_order: bool) -> list[Value]:
    if not in_order and count > 1:
        raise FusionError("topk is compiled only with sorted=True")
    return _chosen(x, dim, descending, range(count))


def kthvalue(x: Value, rank: int, dim: int, keepdim: bool) -> list[Value]:
    return [total(each, dim, keepdim) for each in _chosen(x, dim, False, range(rank - 1, rank))]


def median(x: Value, dim: int | None = None, keepdim: bool = False) -> list[Value]:
    if not x.index.size:
        return [lift(math.nan)]
    if dim is None:
        return median(x.flatten(), 0)[:1]
    peak, first_nan = extreme_along("maximum", x, dim, keepdim)
    rank = (x.shape[dim] - 1) // 2
    middle = [total(each.entry(dim, rank), dim, keepdim) for each in sort(x, dim, False)]
    return [where(is_nan(peak), lost, found) for lost, found in zip((peak, first_nan), middle, strict=True)]


def max_of_windows(x: Value, windows: Value) -> list[Value]:
    """Return each window's maximum and its position. A row of `windows` holds positions in the last axis of `x`."""
    candidates = take_last(x.unsqueeze(-2).unsqueeze(-2), windows)
    best = largest(candidates, -1)
    first = smallest(where(equal(candidates, best), windows, math.inf), -1, False)
    last_nan = largest(where(is_nan(candidates), windows, 0), -1, False)
    return [best.select(-1, 0), where(is_nan(best.select(-1, 0)), last_nan, first)]


RULES: dict[str, Callable[..., Any]] = {
    "max": partial(extreme, "maximum"),
    "min": partial(extreme, "minimum"),
    "argmax": partial(position_of, "maximum"),
    "argmin": partial(position_of, "minimum"),
    "cummax": partial(running, "maximum"),
    "cummin": partial(running, "minimum"),
    "sort": sort,
    "topk": topk,
    "kthvalue": kthvalue,
    "median": median,
}
