"""Tensors as one path sees them, and the algebra that builds nodes from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.support.errors import FusionError

MIXES_PATHS = "it mixes paths"
_MOST_PRODUCTS = 1 << 24


def _binary(primitive: str, *, swapped: bool = False) -> Callable[["Value", "Operand"], "Value"]:
    return lambda a, b: apply(primitive, b, a) if swapped else apply(primitive, a, b)


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor whose entries are the positions `index` of `node`.

    If `axis` is set, the real tensor is `paths` times longer there, with the paths outermost, and `index` is
    one path's share. A `summed` value is one path's term of a sum over all paths.
    """

    node: ir.Node
    index: np.ndarray
    axis: int | None = None
    paths: int = 1
    summed: bool = False

    @property
    def ndim(self) -> int:
        return self.index.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size * self.paths if i == self.axis else size for i, size in enumerate(self.index.shape))

    def read(self, *shape: int) -> ir.Read:
        return ir.Read(self.node, self.index.reshape(shape or -1))

    def with_rank(self, ndim: int) -> "Value":
        extra = ndim - self.ndim
        axis = None if self.axis is None else self.axis + extra
        return replace(self, index=self.index.reshape((1,) * extra + self.index.shape), axis=axis)

    def unsqueeze(self, dim: int) -> "Value":
        dim %= self.ndim + 1
        axis = self.axis if self.axis is None or self.axis < dim else self.axis + 1
        return replace(self, index=np.expand_dims(self.index, dim), axis=axis)

    def reshape(self, shape: Sequence[int]) -> "Value":
        if self.axis is None:
            return replace(self, index=self.index.reshape(shape))
        before = math.prod(self.index.shape[: self.axis])
        for axis, size in enumerate(shape):
            if math.prod(shape[:axis]) == before and size % self.paths == 0:
                local = (*shape[:axis], size // self.paths, *shape[axis + 1 :])
                return replace(self, index=self.index.reshape(local), axis=axis)
        raise FusionError(f"{MIXES_PATHS} in a reshape")

    def expand(self, shape: Sequence[int]) -> "Value":
        value = self.with_rank(len(shape))
        local = [value.index.shape[i] if i == value.axis else size for i, size in enumerate(shape)]
        return replace(value, index=np.broadcast_to(value.index, local))

    def along_paths(self, axis: int, paths: int) -> "Value":
        """This value with the paths on `axis`, where it meets a tensor that has them there."""
        if self.axis == axis:
            return self
        if self.axis is not None or self.summed or self.index.shape[axis] % paths:
            raise FusionError(MIXES_PATHS)
        shape = self.index.shape
        rows = np.moveaxis(self.index.reshape(*shape[:axis], paths, -1, *shape[axis + 1 :]), axis, 0)
        read = _for_each_path(self.node, rows)
        return Value(read.node, read.index, axis, paths)

    def __neg__(self) -> "Value":
        return apply("neg", self)

    __add__, __radd__ = _binary("add"), _binary("add", swapped=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swapped=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", swapped=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swapped=True)
    __lt__, __le__, __gt__, __ge__ = _binary("lt"), _binary("le"), _binary("gt"), _binary("ge")


Operand = Value | float


def _for_each_path(node: ir.Node, rows: np.ndarray) -> ir.Read:
    """One path's share of a node that holds all paths, where row p has path p's positions."""
    if _repeats(rows, 0):
        return ir.Read(node, rows[0])
    flat = rows.reshape(len(rows), -1)
    if isinstance(node, ir.Constant):
        node = ir.PathConstant(flat.shape[1], node, flat)
    elif isinstance(node, ir.Map | ir.Reduce):  # The time met a per-path constant before either met the state.
        reads = tuple(_for_each_path(read.node, read.index[flat]) for read in node.operands)
        node = replace(node, size=flat.shape[1], operands=reads)
    else:
        raise FusionError("it combines the time with a per-path constant before either meets the state")
    return ir.Read(node, np.arange(node.size).reshape(rows.shape[1:]))


def whole(node: ir.Node, shape: Sequence[int], axis: int | None = None, paths: int = 1, summed: bool = False) -> Value:
    return Value(node, np.arange(node.size).reshape(shape), axis, paths, summed)


def lift(operand: Any) -> Value:
    if isinstance(operand, Value):
        return operand
    if not isinstance(operand, int | float):
        raise FusionError(f"it passes a {type(operand).__name__} where the compiler needs a real number")
    return whole(ir.Literal(1, float(operand)), ())


def fixed(array: np.ndarray) -> Value:
    return whole(ir.Constant(array.size, array.ravel()), array.shape)


def aligned(operands: Sequence[Operand]) -> list[Value]:
    """The operands broadcast to one shape, with the paths on one axis."""
    values = [lift(operand) for operand in operands]
    shape = np.broadcast_shapes(*(value.shape for value in values))
    return with_common_paths([value.expand(shape) for value in values])


def with_common_paths(values: Sequence[Value]) -> list[Value]:
    for leader in values:
        if leader.axis is not None:
            return [value.along_paths(leader.axis, leader.paths) for value in values]
    return list(values)


def apply(primitive: str, *operands: Operand) -> Value:
    if primitive == "mul" and any(isinstance(operand, int | float) and operand == 1 for operand in operands):
        return lift(operands[1] if operands[0] == 1 else operands[0])
    if len(operands) != ir.PRIMITIVES[primitive].arity:
        raise FusionError(f"the compiler has no rule for {primitive} with {len(operands)} arguments")
    values = aligned(operands)
    first = values[0]
    # Along an axis on which every operand repeats, one entry is enough.
    once = tuple(slice(1 if all(_repeats(v.index, i) for v in values) else None) for i in range(first.ndim))
    indices = [np.asarray(value.index[once]) for value in values]
    reads = tuple(ir.Read(value.node, index.ravel()) for value, index in zip(values, indices, strict=True))
    node = ir.Map(indices[0].size, reads, primitive)
    index = np.broadcast_to(np.arange(node.size).reshape(indices[0].shape), first.index.shape)
    return Value(node, index, first.axis, first.paths, any(value.summed for value in values))


def where(condition: Operand, yes: Operand, no: Operand) -> Value:
    return apply("where", condition, yes, no)


def axes_of(value: Value, dims: int | Sequence[int] | None) -> list[int]:
    """The axes that ATen's `dim` argument names: all of them if it is absent or empty."""
    if isinstance(dims, int):
        dims = [dims]
    return sorted({dim % value.ndim for dim in dims}) if dims and value.ndim else list(range(value.ndim))


def reduce(primitive: str, value: Value, dims: int | Sequence[int] | None, keepdim: bool = True) -> Value:
    axes = axes_of(value, dims)
    over_paths = value.axis in axes
    if over_paths and primitive != "add":
        raise FusionError(MIXES_PATHS)
    others = [axis for axis in range(value.ndim) if axis not in axes]
    if value.axis is None and others[:1] == [0] and value.shape[0] > 1 and _repeats(value.index, 0):
        row = reduce(primitive, replace(value, index=value.index[:1]), axes, keepdim)
        return row.expand((value.shape[0], *row.shape[1:]))
    shape = [1 if i in axes else size for i, size in enumerate(value.index.shape) if keepdim or i in others]
    index = value.index.transpose(others + axes).reshape(math.prod(shape), -1)
    axis = None if over_paths or value.axis is None else value.axis if keepdim else others.index(value.axis)
    summed = value.summed or over_paths
    if index.shape[1] == 1:
        return Value(value.node, index.reshape(shape), axis, value.paths, summed)
    start = {"add": 0.0, "mul": 1.0, "maximum": -math.inf, "minimum": math.inf}[primitive]
    node = ir.Reduce(len(index), (ir.Read(value.node, index),), primitive, start)
    return whole(node, shape, axis, value.paths, summed)


def matmul(a: Value, b: Value) -> Value:
    """(..., M, K) times (..., K, N)."""
    if a.axis is None and b.axis is None and a.shape[-2] > 1 and _repeats(a.index, a.ndim - 2):
        row = matmul(replace(a, index=a.index[..., :1, :]), b)  # So that it still counts as alike for all paths.
        return row.expand((*row.shape[:-2], a.shape[-2], row.shape[-1]))
    a, b = aligned([a.unsqueeze(-1), b.unsqueeze(-3)])
    if a.index.size > _MOST_PRODUCTS:
        raise FusionError(f"a matrix product of {a.index.size:,} terms a path is too large for a kernel")
    *batch, rows, terms, columns = a.index.shape
    if math.prod(batch) * rows * columns <= 4:
        return reduce("add", a * b, -2, keepdim=False)  # Too few outputs to hide the latency of each sum.
    over_paths = a.axis == a.ndim - 2
    axis = None if over_paths or a.axis is None else min(a.axis, a.ndim - 2)
    # The operand that is loaded once and reused goes first; the other runs along the longer side.
    flipped = rows > columns
    first, second = (b.index.swapaxes(-1, -3), a.index.swapaxes(-1, -3)) if flipped else (a.index, b.index)
    reads = (
        ir.Read((b if flipped else a).node, first[..., 0].reshape(-1, terms)),
        ir.Read((a if flipped else b).node, second.swapaxes(-1, -2).reshape(-1, second.shape[-1], terms)),
    )
    node = ir.Contract(math.prod(batch) * rows * columns, reads)
    index = np.arange(node.size).reshape(*batch, second.shape[-3], second.shape[-1])
    summed = a.summed or b.summed or over_paths
    return Value(node, index.swapaxes(-1, -2) if flipped else index, axis, a.paths, summed)


def _repeats(index: np.ndarray, axis: int) -> bool:
    return index.shape[axis] == 1 or index.strides[axis] == 0 or not np.diff(index, axis=axis).any()
