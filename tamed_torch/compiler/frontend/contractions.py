"""These functions combine the entries of a value along its axes: reductions, scans and matrix products."""

import math
from collections.abc import Sequence

from tamed_torch.compiler.frontend.values import MIXES_PATHS, Value, broadcast, lift, like, whole, without_broadcasts
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Axis
from tamed_torch.compiler.ir.loops import SHORT
from tamed_torch.support.errors import FusionError

Dims = int | Sequence[int] | None
# A matrix product may have this many terms for each path. The limit is a judgement: it refuses products that BLAS would
# do far faster, before any time goes into lowering them.
_MOST_PRODUCTS = 1 << 24
_IDENTITIES = {"add": 0.0, "mul": 1.0, "maximum": -math.inf, "minimum": math.inf}


def axes_of(value: Value, dims: Dims) -> list[int]:
    """Return the axes that ATen's `dim` argument names, which is all of them if it is absent or empty."""
    if isinstance(dims, int):
        dims = [dims]
    return sorted({dim % value.ndim for dim in dims}) if dims and value.ndim else list(range(value.ndim))


def reduce(primitive: str, value: Value, dims: Dims = None, keepdim: bool = False) -> Value:
    """Reduce some axes by a primitive. Only a sum may include the path axis."""
    axes = axes_of(value, dims)
    over_paths = value.axis in axes
    if over_paths and primitive != "add":
        raise FusionError(MIXES_PATHS)
    others = [axis for axis in range(value.ndim) if axis not in axes]

    def reduced(shape: Sequence[int]) -> list[int]:
        return [1 if i in axes else size for i, size in enumerate(shape) if keepdim or i in others]

    full = reduced(value.shape)
    if not value.index.size:
        return lift(_IDENTITIES[primitive]).expand(full)
    (value,) = without_broadcasts([value], others)
    shape, index = reduced(value.index.shape), value.index.transpose(others + axes)
    axis = None if over_paths or value.axis is None else value.axis if keepdim else others.index(value.axis)
    result = Value(value.node, index, axis, value.paths, value.summed or over_paths)
    if index.size == math.prod(shape):
        return result.viewed(index.reshape(shape), axis).expand(full)
    node = ir.Reduce(math.prod(shape), (ir.Read(value.node, index),), primitive, _IDENTITIES[primitive])
    return whole(node, shape, axis, value.paths, result.summed).expand(full)


def scan(primitive: str, value: Value, dim: int) -> Value:
    rows = value.movedim(value.within(dim), -1)
    (needed,) = without_broadcasts([rows], range(rows.ndim - 1))
    node = ir.Scan(needed.index.size, (ir.Read(needed.node, needed.index.grouped(rows.ndim - 1, 1)),), primitive)
    return like(node, needed).expand(rows.shape).movedim(-1, dim)


def matmul(a: Value, b: Value) -> Value:
    """Multiply matrices of the shapes (..., M, K) and (..., K, N)."""
    full = broadcast([a.unsqueeze(-1), b.unsqueeze(-3)])
    last = full[0].ndim - 1
    a, b = without_broadcasts(full, [*range(last - 1), last])
    if a.index.size > _MOST_PRODUCTS:
        raise FusionError(f"a matrix product of {a.index.size:,} terms a path is too large for a kernel")
    *batch, rows, terms, columns = a.index.shape
    shape = (*full[0].shape[:-2], full[0].shape[-1])
    if not terms:
        return lift(0).expand(shape)
    if math.prod(batch) * rows * columns <= 4:  # So few outputs could not hide the latency of each sum.
        return total(a.transpose() * b.transpose(), -1, False).expand(shape)
    over_paths = a.axis == last - 1
    axis = None if over_paths or a.axis is None else min(a.axis, last - 1)
    # The operand that is loaded once and reused goes first; the other runs along the longer side.
    # A batch that lies inside each row of `a` stays there, so that the product has the layout of that operand.
    *_, along_batch, along_rows, _, _ = (Axis(1), *a.index.axes)
    is_inside = along_batch.size > 1 and columns >= SHORT and 0 < along_batch.stride < along_rows.stride
    flipped = rows > columns and not is_inside
    first, second = (b.transpose(-1, -3), a.transpose(-1, -3)) if flipped else (a, b)
    if is_inside:
        first, second = first.transpose(-3, -4), second.transpose(-3, -4)
    reads = (
        ir.Read(first.node, first.index.first_along([last]).grouped(last - 1, 2)),
        ir.Read(second.node, second.transpose().index.grouped(last - 1, 1, 1)),
    )
    node = ir.Contract(math.prod(batch) * rows * columns, reads)
    product = whole(node, (*batch, columns, rows)).transpose() if flipped else whole(node, (*batch, rows, columns))
    if is_inside:
        product = whole(node, (*batch[:-1], rows, batch[-1], columns)).transpose(-2, -3)
    return Value(node, product.index, axis, a.paths, a.summed or b.summed or over_paths).expand(shape)


def total(x: Value, dims: Dims, keepdim: bool = True) -> Value:
    return reduce("add", x, dims, keepdim)


def largest(x: Value, dims: Dims, keepdim: bool = True) -> Value:
    return reduce("maximum", x, dims, keepdim)


def smallest(x: Value, dims: Dims, keepdim: bool = True) -> Value:
    return reduce("minimum", x, dims, keepdim)
