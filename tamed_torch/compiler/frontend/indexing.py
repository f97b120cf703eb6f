"""These rules index by tensors. Constant positions become views and writes, and the kernel looks up the others."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from tamed_torch.compiler.frontend import assembly
from tamed_torch.compiler.frontend.primitives import assuming, floor, minimum, where
from tamed_torch.compiler.frontend.values import (
    MIXES_PATHS,
    Operand,
    Value,
    apply,
    broadcast,
    fixed,
    is_strided,
    lift,
    like,
    with_common_paths,
    without_broadcasts,
)
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Index
from tamed_torch.support.errors import FusionError

Positions = Value | np.ndarray
_LONGEST = 1 << 24  # Positions are held as reals, and float32 holds every integer up to 2²⁴.


def take_last(source: Value, positions: Value) -> Value:
    """Return source[..., positions[...]]. The leading axes broadcast, and the positions must be in bounds."""
    length = source.shape[source.within(-1)]
    if not (is_strided(source.index) or _known(positions) is not None):
        source = apply("copy", source)
    full, spread = broadcast([source, positions.unsqueeze(-1)])
    uniform = positions.axis is None and spread.node is positions.node
    (source, spread), shape = without_broadcasts([full, spread], range(full.ndim - 1)), full.shape[:-1]
    at = spread.select(-1, 0)
    if source.index.is_constant_along(source.ndim - 1):
        return source.select(-1, 0).expand(shape)
    if (known := _known(at)) is not None:
        starts = np.arange(0, source.index.size, length).reshape(source.index.shape[:-1])
        return source.viewed(source.index.compose(Index.of(starts + known)), at.axis).expand(shape)
    if not is_strided(source.index):
        source = like(ir.Map(source.index.size, (source.read(),), "copy"), source)
    _check_length(length, at)
    return like(ir.Gather(at.index.size, (source.read(), at.read()), uniform), at, source).expand(shape)


def scatter_last(base: Value, positions: Value, source: Operand, adds: bool, axes: int = 1) -> Value:
    """Return `base` with source[..., k] written or added to base[..., positions[..., k]], where k spans `axes` axes."""
    lead = base.ndim - 1
    spread = positions.with_rank(lead + axes)
    spread, source = broadcast([spread.expand((*base.shape[:-1], *spread.shape[lead:])), source])
    if not spread.index.size:
        return base
    if spread.axis is not None and spread.axis >= lead:  # Each path adds its own term to a tensor that all share.
        if base.axis is not None or not adds:
            raise FusionError(MIXES_PATHS)
        source = Value(source.node, source.index, None, source.paths, summed=True)
    else:
        base, spread, source = with_common_paths([base, spread, source])
    length = base.shape[base.within(-1)]
    if (known := _known(spread)) is not None:
        rows = np.arange(base.index.size // length).reshape(*base.index.shape[:-1], *[1] * axes)
        return assembly.patched(base, [(source.read(), Index.of(rows * length + known))], adds, source)
    _check_length(length, spread)
    reads = [ir.Read(base.node, base.index.grouped(lead, 1))]
    reads += [ir.Read(each.node, each.index.grouped(lead, axes)) for each in (spread, source)]
    uniform = positions.axis is None and spread.node is positions.node
    return like(ir.Scatter(base.index.size, tuple(reads), uniform, adds), base, source)


def _known(positions: Value) -> np.ndarray | None:
    """Return the positions as an array if they are known at compile time, and otherwise None."""
    node = positions.node
    if isinstance(node, ir.Literal):
        return np.full(positions.index.shape, int(node.value))
    is_fixed = isinstance(node, ir.Constant) and isinstance(node.source, np.ndarray)
    return node.source[positions.index.table()] if is_fixed else None  # type: ignore[attr-defined]


def _check_length(length: int, positions: Value) -> None:
    if positions.summed:
        raise FusionError(MIXES_PATHS)
    if length > _LONGEST:
        raise FusionError(f"it indexes an axis of {length:,} entries by value")


def in_bounds(positions: Positions, length: Any, wraps: bool = False) -> Any:
    """Return positions that are safe to use. With `wraps`, negative ones count from the end.

    Where torch would raise, the kernel reads entry 0 and then stops before the step.
    """
    if isinstance(positions, np.ndarray):
        return positions.astype(np.int64) % length
    if wraps:
        positions = where(positions < 0, positions + length, positions)
    inside = (positions >= 0) * (positions < length)
    return assuming(where(inside, positions, 0), inside)


def _value(positions: Positions) -> Value:
    return fixed(np.asarray(positions)) if not isinstance(positions, Value) else positions


# Along one axis


def _rows(x: Value, dim: int, index: Positions) -> tuple[Value, Value]:
    """Return `x` and the positions, both with `dim` moved last, for `gather` and `scatter`."""
    positions = _value(in_bounds(index, x.shape[x.within(dim)])).with_rank(x.ndim)
    return x.movedim(dim, -1), positions.movedim(dim, -1)


def cropped(x: Value, shape: Sequence[int]) -> Value:
    for dim, size in enumerate(shape):
        x = x.narrow(dim, range(size))
    return x


def gather(x: Value, dim: int, index: Positions) -> Value:
    rows, positions = _rows(x, dim, index)
    return take_last(cropped(rows, positions.shape[:-1]).unsqueeze(-2), positions).movedim(-1, dim)


def scatter(base: Value, dim: int, index: Positions, source: Operand, reduction: str | None = None) -> Value:
    if reduction not in (None, "add"):
        raise FusionError(f"scatter is not compiled with reduce={reduction!r}")
    if not math.prod(index.shape):
        return base
    rows, positions = _rows(base, dim, index)
    source = lift(source)
    source = cropped(source.movedim(dim, -1), positions.shape) if source.ndim else source
    part = scatter_last(cropped(rows, positions.shape[:-1]), positions, source, reduction == "add")
    if part.shape != rows.shape:
        part = assembly.put(rows, part, lambda places: cropped(places, positions.shape[:-1]))
    return part.movedim(-1, dim)


# NumPy's advanced indexing


class _AdvancedIndex(NamedTuple):
    """This reduces x[indices] to `take_last(rows(x), positions)`.

    `order` puts the `lead` axes that are not indexed first. The result of `take_last` has those axes and then the
    indices' own.
    """

    order: list[int]
    lead: int
    positions: Value
    # This permutation turns that layout into torch's.
    result: list[int]

    @classmethod
    def of(cls, shape: Sequence[int], indices: Sequence[Positions | None]) -> "_AdvancedIndex":
        given = {dim: index for dim, index in enumerate(_without_masks(indices)) if index is not None}
        spread = np.broadcast_shapes(*(index.shape for index in given.values()))
        others, first = [dim for dim in range(len(shape)) if dim not in given], min(given)
        labels: list[Any] = [("index", axis) for axis in range(len(spread))]
        adjacent = max(given) - first + 1 == len(given)
        result = [*others[:first], *labels, *others[first:]] if adjacent else [*labels, *others]
        # An index that only counts along an axis, as arange(paths) does, leaves that axis as it is.
        counted = {}
        for dim, index in given.items():
            if isinstance(index, np.ndarray) and index.size == shape[dim] > 1 and index.size in index.shape:
                axis = len(spread) - index.ndim + index.shape.index(index.size)
                if np.array_equal(index.ravel(), np.arange(index.size)) and axis not in counted:
                    counted[axis] = dim
        indexed = [dim for dim in given if dim not in counted.values()]
        terms = [
            (in_bounds(given[dim], shape[dim], wraps=True), math.prod(shape[later] for later in indexed[at + 1 :]))
            for at, dim in enumerate(indexed)
        ]
        if not all(isinstance(index, np.ndarray | np.integer) for index, _ in terms):
            terms = [(_value(index), stride) for index, stride in terms]
        flat = _value(functools.reduce(operator.add, [index * stride for index, stride in terms] or [np.int64(0)]))
        axes = [*counted, *(axis for axis in range(len(spread)) if axis not in counted)]
        positions = flat.expand(spread).permute(axes).with_rank(len(others) + len(spread))
        layout = [*others, *(labels[axis] for axis in axes)]
        lead = [*others, *counted.values()]
        return cls([*lead, *indexed], len(lead), positions, [layout.index(label) for label in result])

    def rows(self, x: Value) -> Value:
        """Return `x` with its indexed axes joined into one last axis."""
        x = x.permute(self.order)
        if x.axis is not None and x.axis >= self.lead:
            raise FusionError(f"{MIXES_PATHS} by an index")
        return x.flatten(x.ndim - self.lead)


def _without_masks(indices: Sequence[Positions | None]) -> list[Positions | None]:
    """Replace each constant mask by the positions of its true entries, and refuse any other mask."""
    flat: list[Positions | None] = []
    for index in indices:
        if isinstance(index, Value) and index.dtype in (torch.bool, torch.uint8):
            raise FusionError("it selects by a mask, so that the size of a tensor depends on the state")
        is_mask = isinstance(index, np.ndarray) and index.dtype in (np.bool_, np.uint8)
        if is_mask and not index.ndim:  # type: ignore[union-attr]
            raise FusionError("it indexes by a single truth value")
        flat += np.nonzero(index) if is_mask else [index]  # type: ignore[arg-type]
    return flat


def index(x: Value, indices: Sequence[Positions | None]) -> Value:
    address = _AdvancedIndex.of(x.shape, indices)
    rows = address.rows(x)
    while rows.ndim <= address.positions.ndim:
        rows = rows.unsqueeze(-2)
    return take_last(rows, address.positions).permute(address.result)


def index_put(
    base: Value, indices: Sequence[Positions | None], source: Operand, adds: bool, _unsafe: bool = False
) -> Value:
    source, given = lift(source), [each for each in indices if each is not None]
    if not all(math.prod(each.shape) for each in given) or not source.index.size:
        return base
    if len(given) == 1 and isinstance(mask := given[0], Value) and mask.dtype == torch.bool:
        behind = base.ndim - mask.ndim - [each is None for each in indices].index(False)
        if math.prod(source.shape[: max(source.ndim - behind, 0)]) == 1:
            source = source.reshape(source.shape[max(source.ndim - behind, 0) :])
            return where(mask.reshape((*mask.shape, *[1] * behind)), base + source if adds else source, base)
    address = _AdvancedIndex.of(base.shape, indices)
    rank = address.positions.ndim
    source = source.reshape(source.shape[max(source.ndim - rank, 0) :]).with_rank(rank)
    source = source.permute(np.argsort(address.result).tolist())
    rows = scatter_last(address.rows(base), address.positions, source, adds, rank - address.lead)
    return rows.reshape([base.shape[dim] for dim in address.order]).permute(np.argsort(address.order).tolist())


def _along(x: Value, dim: int, positions: Positions) -> list[Positions | None]:
    """Return the indices that pick these positions along `dim`. Unlike other indices, they may not be negative."""
    return [*[None] * (dim % x.ndim), in_bounds(positions, x.shape[dim]).flatten()]


def searchsorted(
    knots: Value, x: Operand, _int32: bool, right: bool, side: str | None = None, sorter: Any = None
) -> Value:
    """Search by the same bisection as torch, so that the results agree on NaN too."""
    if sorter is not None:
        raise FusionError("searchsorted is not compiled with a sorter")
    length, start = knots.shape[-1], lift(0)
    end, rows = lift(length), knots.unsqueeze(-2) if knots.ndim > 1 else knots
    for _ in range(length.bit_length()):
        middle = floor((start + end) * 0.5)
        knot = take_last(rows, minimum(middle, length - 1))
        before = (knot > x if right or side == "right" else knot >= x) + (middle >= end)
        start, end = where(before, start, middle + 1), where(before, middle, end)
    return start


SELECTING: dict[str, Callable[..., Any]] = {
    "gather": gather,
    "index": index,
    "_unsafe_index": index,
    "index_select": lambda x, dim, positions: index(x, _along(x, dim, positions)),
}
RULES: dict[str, Callable[..., Any]] = {
    **SELECTING,
    "scatter": scatter,
    "scatter_add": lambda base, dim, positions, source: scatter(base, dim, positions, source, "add"),
    **dict.fromkeys(("index_put", "_index_put_impl", "_unsafe_index_put"), index_put),
    "index_add": lambda base, dim, positions, source, alpha: index_put(
        base, _along(base, dim, positions), source * alpha, True
    ),
    "index_copy": lambda base, dim, positions, source: index_put(base, _along(base, dim, positions), source, False),
    "index_fill": lambda base, dim, positions, value: index_put(
        base, [*[None] * (dim % base.ndim), positions], value, False
    ),
    "put": lambda base, positions, source, adds: index_put(
        base.flatten(), [positions.flatten()], source.flatten(), adds
    ).reshape(base.shape),
    "searchsorted": searchsorted,
    "bucketize": lambda x, knots, int32, right: searchsorted(knots, x, int32, right),
}
