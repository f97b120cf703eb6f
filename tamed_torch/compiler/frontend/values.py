"""A value is a tensor as one path sees it. This module has its views, and broadcasts values against each other."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Axis, Index
from tamed_torch.support.errors import FusionError

MIXES_PATHS = "it mixes paths"


class PathsFoundLateError(FusionError):
    """A tensor turned out to have a row for each path, after work on it that cannot be split by rows."""


class Paths(NamedTuple):
    """This says how `number` paths lie along an axis: the axis has the shape (outer, number, rest), flattened."""

    number: int = 1
    outer: int = 1


_ONE = Paths()


def _binary(primitive: str, *, swapped: bool = False) -> Callable[["Value", "Operand"], "Value"]:
    return lambda a, b: apply(primitive, b, a) if swapped else apply(primitive, a, b)


@dataclass(frozen=True, eq=False, slots=True)
class Value:
    """A value is a tensor whose entries lie at the positions `index` of `node`.

    If `axis` is set, the real tensor holds all the paths along that axis, and `index` describes one path's slice. A
    `summed` value is one path's term of a sum over all paths. The arguments of a rule have a `dtype`, but its
    intermediate values need not.
    """

    node: ir.Node
    index: Index
    axis: int | None = None
    paths: Paths = _ONE
    summed: bool = False
    dtype: torch.dtype | None = None

    @property
    def ndim(self) -> int:
        return self.index.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the real tensor, which includes all paths."""
        sizes = [axis.size * (self.paths.number if i == self.axis else 1) for i, axis in enumerate(self.index.axes)]
        return tuple(sizes)

    def read(self) -> ir.Read:
        return ir.Read(self.node, self.index)

    def viewed(self, index: Index, axis: int | None) -> "Value":
        """Return another view of the same node, with the paths along `axis`."""
        return Value(self.node, index, axis, self.paths, self.summed, self.dtype)

    def within(self, dim: int) -> int:
        """Return `dim` counted from the front, and raise `FusionError` if that axis does not lie within one path."""
        if dim % self.ndim == self.axis:
            raise FusionError(MIXES_PATHS)
        return dim % self.ndim

    def with_rank(self, ndim: int) -> "Value":
        """Add leading axes of size 1 until there are `ndim` axes."""
        extra = ndim - self.ndim
        index = Index((Axis(1),) * extra + self.index.axes, self.index.origin, self.index.inner)
        return self.viewed(index, None if self.axis is None else self.axis + extra) if extra else self

    def unsqueeze(self, dim: int) -> "Value":
        return self.with_rank(self.ndim + 1).movedim(0, dim)

    def permute(self, order: Sequence[int]) -> "Value":
        order = [dim % self.ndim for dim in order]
        return self.viewed(self.index.transpose(order), None if self.axis is None else order.index(self.axis))

    def movedim(self, source: int, target: int) -> "Value":
        order = list(range(self.ndim))
        order.insert(target % self.ndim, order.pop(source))
        return self.permute(order)

    def transpose(self, first: int = -2, second: int = -1) -> "Value":
        order = list(range(self.ndim))
        order[first], order[second] = order[second], order[first]
        return self.permute(order)

    def narrow(self, dim: int, entries: range) -> "Value":
        if entries == range(self.shape[dim]):
            return self
        if not entries:
            return lift(0).expand([0 if i == dim % self.ndim else size for i, size in enumerate(self.shape)])
        if dim % self.ndim == self.axis:  # Whole batches, such as `cat` lays end to end, may be taken apart again.
            (*before, size), after = self.shape[: self.axis + 1], self.shape[self.axis + 1 :]
            batch = size // self.paths.outer
            if entries.step == 1 and entries.start % batch == len(entries) % batch == 0:
                batches = self.reshape((*before, self.paths.outer, batch, *after))
                batches = batches.narrow(self.axis, range(entries.start // batch, entries.stop // batch))
                return batches.reshape((*before, len(entries), *after))
        return self.viewed(self.index.slice(self.within(dim), entries), self.axis)

    def entry(self, dim: int, at: int) -> "Value":
        """Return entry `at` along `dim`, and keep that axis with size 1."""
        return self.narrow(dim, range(self.shape[dim])[at:][:1])

    def select(self, dim: int, at: int) -> "Value":
        dim, row = self.within(dim), self.entry(dim, at).index
        axis = self.axis if self.axis is None or self.axis < dim else self.axis - 1
        return self.viewed(row.reshape(row.shape[:dim] + row.shape[dim + 1 :]), axis)

    def reshape(self, shape: Sequence[int]) -> "Value":
        if self.axis is None:
            return self.viewed(self.index.reshape(shape), None)
        number, before = self.paths.number, math.prod(self.index.shape[: self.axis]) * self.paths.outer
        for axis, size in enumerate(shape):
            outer, rest = divmod(before, math.prod(shape[:axis]))
            if not rest and size % (outer * number) == 0:
                index = self.index.reshape((*shape[:axis], size // number, *shape[axis + 1 :]))
                return replace(self, index=index, axis=axis, paths=Paths(number, outer))
        raise FusionError(f"{MIXES_PATHS} in a reshape")

    def flatten(self, rank: int | None = None) -> "Value":
        """Join the last `rank` axes, or all of them, into one."""
        first = 0 if rank is None else self.ndim - rank
        return self.reshape((*self.shape[:first], math.prod(self.shape[first:])))

    def expand(self, shape: Sequence[int]) -> "Value":
        if tuple(shape) == self.shape:
            return self
        value = self.with_rank(len(shape))
        local = [value.index.shape[i] if i == value.axis else size for i, size in enumerate(shape)]
        return value.viewed(value.index.expand(local), value.axis)

    def along_paths(self, axis: int, paths: Paths) -> "Value":
        """Return this value with the paths on `axis`, so that it can meet a tensor that has them there."""
        if (self.axis, self.paths) == (axis, paths):
            return self
        shape = self.index.shape
        if self.axis is not None or self.summed or shape[axis] % math.prod(paths):
            raise FusionError(MIXES_PATHS)
        before, after, share = shape[:axis], shape[axis + 1 :], shape[axis] // paths.number
        rows = self.reshape((*before, paths.outer, paths.number, share // paths.outer, *after))
        read = _for_each_path(self.node, rows.movedim(axis + 1, 0).index)
        return Value(read.node, read.index.reshape((*before, share, *after)), axis, paths, dtype=self.dtype)

    def __neg__(self) -> "Value":
        return apply("neg", self)

    __add__, __radd__ = _binary("add"), _binary("add", swapped=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swapped=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", swapped=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swapped=True)
    __lt__, __le__, __gt__, __ge__ = _binary("lt"), _binary("le"), _binary("gt"), _binary("ge")


Operand = Value | float


def _for_each_path(node: ir.Node, rows: Index) -> ir.Read:
    """Return one path's slice of a node that holds all paths. Row p of `rows` has the positions of path p."""
    if rows.is_constant_along(0, at_any_cost=True):
        return ir.Read(node, rows.first_along([0]).reshape(rows.shape[1:]))
    key = (rows.origin, rows.axes) if rows.is_affine else rows
    if key not in node.per_path_reads:
        needed = rows.first_along([axis for axis in range(1, rows.ndim) if rows.is_constant_along(axis)])
        index = Index.dense(needed.shape[1:]).expand(rows.shape[1:])
        node.per_path_reads[key] = ir.Read(_per_path_node(node, needed), index)
    return node.per_path_reads[key]


def _per_path_node(node: ir.Node, rows: Index) -> ir.Node:
    """Make a node that computes only one path's slice of `node`."""

    def per_path(read: ir.Read) -> ir.Read:
        count = read.index.size // node.size
        return _for_each_path(read.node, read.index.compose(rows if count == 1 else rows.subdivided(count)))

    size = math.prod(rows.shape[1:])
    if isinstance(node, ir.Constant):
        return ir.PathConstant(size, node, rows)
    if isinstance(node, ir.Map | ir.Reduce):  # The time met a per-path constant before either met the state.
        return replace(node, size=size, reads=tuple(map(per_path, node.reads)))
    if isinstance(node, ir.TableRow):
        return replace(node, size=size, index=rows)
    if isinstance(node, ir.TableAccess):
        reads = tuple(map(per_path, node.reads))
        return replace(node, size=size, reads=reads, uniform=node.uniform and reads[1].node is node.reads[1].node)
    if isinstance(node, ir.Gather):
        source, positions = map(per_path, node.reads)
        if is_strided(source.index):
            return ir.Gather(size, (source, positions), node.uniform and positions.node is node.reads[1].node)
    raise PathsFoundLateError("it combines the time with a per-path constant before either meets the state")


def is_strided(index: Index) -> bool:
    """Return whether the entries along the last axis are evenly spaced."""
    return index.inner is None and index.axes[-1].is_affine


def whole(
    node: ir.Node, shape: Sequence[int], axis: int | None = None, paths: Paths = _ONE, summed: bool = False
) -> Value:
    """Return all of `node` as a contiguous value of this shape."""
    return Value(node, Index.dense(shape), axis, paths, summed)


def like(node: ir.Node, *values: Value) -> Value:
    """Return all of `node` in the shape of the first of `values`, from which it was made."""
    first = values[0]
    return whole(node, first.index.shape, first.axis, first.paths, any(value.summed for value in values))


def lift(operand: Any) -> Value:
    """Return a number as a literal value, and a value as it is."""
    if isinstance(operand, Value):
        return operand
    if not isinstance(operand, int | float):
        raise FusionError(f"it passes a {type(operand).__name__} where the compiler needs a real number")
    return whole(ir.Literal(1, float(operand)), ())


def fixed(array: np.ndarray) -> Value:
    """Return a constant for an array that depends only on the tape's structure."""
    return whole(ir.Constant(array.size, array.ravel()), array.shape)


def iota(x: Value, dim: int) -> Value:
    """Return 0, 1, 2, … along an axis of `x`, in a shape that broadcasts against `x`."""
    return fixed(np.arange(x.shape[x.within(dim)]).reshape(-1, *[1] * (x.ndim - 1 - dim % x.ndim)))


def broadcast(operands: Sequence[Operand]) -> list[Value]:
    """Broadcast the operands to one shape, with the paths on one axis."""
    values = [lift(operand) for operand in operands]
    shapes = {value.shape for value in values}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    return with_common_paths([value.expand(shape) for value in values])


def with_common_paths(values: Sequence[Value]) -> list[Value]:
    """Give all the values the path axis of the first that has one."""
    for leader in values:
        if leader.axis is not None:
            return [value.along_paths(leader.axis, leader.paths) for value in values]
    return list(values)


def without_broadcasts(values: Sequence[Value], axes: Sequence[int]) -> list[Value]:
    """Keep one entry along each of these axes on which every value is constant, so that it is computed once."""
    first = values[0]
    long = (axis for axis in axes if axis != first.axis and first.index.axes[axis].size > 1)
    idle = [axis for axis in long if all(value.index.is_constant_along(axis) for value in values)]
    return [value.viewed(value.index.first_along(idle), value.axis) for value in values] if idle else list(values)


def apply(primitive: str, *operands: Operand) -> Value:
    """Apply a primitive entry by entry, with broadcasting."""
    if primitive == "mul" and any(isinstance(operand, int | float) and operand == 1 for operand in operands):
        return lift(operands[1] if operands[0] == 1 else operands[0])
    if len(operands) != ir.PRIMITIVES[primitive].arity:
        raise FusionError(f"the compiler has no rule for {primitive} with {len(operands)} arguments")
    full = broadcast(operands)
    values = without_broadcasts(full, range(full[0].ndim))
    node = ir.Map(values[0].index.size, tuple(value.read() for value in values), primitive)
    return like(node, *values).expand(full[0].shape)
