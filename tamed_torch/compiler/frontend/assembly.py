"""These rules lay entries of several tensors into one: joins, writes through views, and the gradients of views."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tamed_torch.compiler.frontend import views
from tamed_torch.compiler.frontend.primitives import where
from tamed_torch.compiler.frontend.values import (
    MIXES_PATHS,
    Operand,
    Paths,
    PathsFoundLateError,
    Value,
    broadcast,
    fixed,
    lift,
    like,
    with_common_paths,
    without_broadcasts,
)
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Index
from tamed_torch.support.errors import FusionError

# Writes are forwarded to reads in tensors of up to _MOST_ORIGINS entries, and a write looks for a path axis that holds
# the batch fewer than _MOST_OUTER times. Both are judgements, which bound the time that lowering takes.
_MOST_ORIGINS, _MOST_OUTER = 1 << 12, 256


@dataclass(eq=False)
class _Patched(ir.Assemble):
    """This node is a tensor after some writes. Its first operand fills it, and each of the others is one write.

    For each entry, `origins` holds the operand that wrote it last, and the position that it came from.
    """

    origins: np.ndarray | None = None


def cat(parts: Sequence[Value], dim: int) -> Value:
    full = with_common_paths([part for part in parts if part.index.size])
    if len(full) == 1:
        return full[0]
    shape = list(full[0].shape)
    if dim % len(shape) == full[0].axis and all(part.shape == full[0].shape for part in full):
        shape[dim] *= len(full)
        return stack(full, dim % len(shape)).reshape(shape)
    dim = full[0].within(dim)
    parts = without_broadcasts(full, [axis for axis in range(full[0].ndim) if axis != dim])
    ends = [0, *itertools.accumulate(part.shape[dim] for part in parts)]
    first = parts[0]
    places = Index.dense([ends[-1] if axis == dim else size for axis, size in enumerate(first.index.shape)])
    targets = tuple(places.slice(dim, range(*pair)) for pair in itertools.pairwise(ends))
    node = ir.Assemble(places.size, tuple(part.read() for part in parts), targets)
    joined = Value(node, places, first.axis, first.paths, any(part.summed for part in parts))
    return joined.expand([ends[-1] if axis == dim else size for axis, size in enumerate(full[0].shape)])


def stack(parts: Sequence[Value], dim: int) -> Value:
    return cat([part.unsqueeze(dim) for part in parts], dim)


def put(base: Value, value: Operand, pick: Callable[[Value], Value], adds: bool = False) -> Value:
    """Return `base` with `value` written or added to the entries of the view that `pick` takes."""
    value, failure = lift(value), FusionError(MIXES_PATHS)
    if not value.index.size:
        return base
    # A constant, such as fresh zeros, has no path axis until a per-path value is written to it.
    guessing = base.axis is None and value.axis is not None
    for axis, paths in _placings(base.shape, value.paths.number) if guessing else [(base.axis, base.paths)]:
        try:
            trial = base if axis is None else base.along_paths(axis, paths)
        except FusionError as error:
            failure = error if isinstance(error, PathsFoundLateError) else failure
            continue
        places = like(ir.Node(trial.index.size), trial)
        try:
            picked = pick(places)
            if not picked.index.size:
                return base
            picked, source = broadcast([picked, value])
        except FusionError as error:
            failure = failure if guessing else error
            continue
        if picked.axis is None or trial.axis is not None:
            return patched(trial, [(source.read(), picked.index)], adds, source)
    raise failure


def _placings(shape: Sequence[int], number: int) -> list[tuple[int, Paths]]:
    """Return every way in which `number` paths could lie along an axis of this shape, the simplest first."""
    ways = itertools.product(range(1, _MOST_OUTER), enumerate(shape))
    return [(axis, Paths(number, outer)) for outer, (axis, size) in ways if size % (outer * number) == 0]


def patched(base: Value, patches: Sequence[tuple[ir.Read, Index]], adds: bool, source: Value) -> Value:
    """Return `base` after these writes. Consecutive writes become one node, unless something reads in between."""
    node, size = base.node, base.index.size
    earlier, origins = [(base.read(), Index.dense(base.index.shape))], None
    if isinstance(node, _Patched) and node.adds == adds and not node.is_read and base.read().is_identity():
        earlier, origins = list(zip(node.reads, node.targets, strict=True)), node.origins
    elif size <= _MOST_ORIGINS and not adds:
        origins = np.stack([np.zeros(size, int), base.index.table().ravel()])
    if origins is not None:
        origins = origins.copy()
        for number, (read, targets) in enumerate(patches, len(earlier)):
            origins[0, targets.table()], origins[1, targets.table()] = number, read.index.table()
    reads, places = zip(*earlier, *patches, strict=True)
    return like(_Patched(size, reads, places, adds, origins), base, source)


def forwarded(x: Value) -> Value:
    """Read `x` from its source if a single write put it there, so that a recursion need not build the whole tensor."""
    node = x.node
    if not isinstance(node, _Patched) or node.origins is None or not 0 < x.index.size <= _MOST_ORIGINS:
        return x
    operands, positions = node.origins[:, x.index.table()]
    if np.ptp(operands):
        return x
    source = node.reads[operands.flat[0]].node
    return forwarded(Value(source, Index.of(np.asarray(positions)), x.axis, x.paths, x.summed))


def added(x: Operand, y: Operand) -> Value:
    """Return x + y, and skip the zeros of an operand that is the gradient of a small view."""
    x, y = broadcast([x, y])
    for base, sparse in ((x, y), (y, x)):
        node = sparse.node
        if isinstance(node, _Patched) and node.adds and len(node.reads) == 2 and ir.is_zero(node.reads[0].node):
            # A quarter is a judgement of where a separate loop over the patch beats adding everything.
            is_few = 4 * node.targets[1].size <= node.size
            if is_few and sparse.read().is_identity():
                return patched(base, [(node.reads[1], node.targets[1])], True, sparse)
    return x + y


def constant_pad(x: Value, widths: Sequence[int], filler: Operand) -> Value:
    pairs = {-dim: pair for dim, pair in enumerate(zip(widths[::2], widths[1::2], strict=True), 1)}
    shape = [size + sum(pairs.get(dim - x.ndim, ())) for dim, size in enumerate(x.shape)]

    def trimmed(value: Value, sign: int) -> Value:
        for dim, (before, after) in pairs.items():
            value = value.narrow(dim, range(max(sign * before, 0), value.shape[dim] - max(sign * after, 0)))
        return value

    if max(widths, default=0) <= 0:
        return trimmed(x, -1)
    return put(lift(filler).expand(shape), trimmed(x, -1), lambda places: trimmed(places, 1))


def diag_embed(x: Value, offset: int, first: int, second: int) -> Value:
    shape, rank = list(x.shape[:-1]), x.ndim + 1
    for dim in sorted((first % rank, second % rank)):
        shape.insert(dim, x.shape[-1] + abs(offset))
    return put(lift(0).expand(shape), x, lambda places: views.diagonal(places, offset, first, second))


def triangle(x: Value, offset: int, *, lower: bool) -> Value:
    rows, columns = x.shape[x.within(-2)], x.shape[x.within(-1)]
    mask = fixed(np.tri(rows, columns, offset if lower else offset - 1))
    return where(mask, x, 0) if lower else where(mask, 0, x)


def _write_through(view: str, base: Value, value: Value, *args: Any, adds: bool = False) -> Value:
    """Return `base` with `value` written or added through the view of this name."""
    return put(base, value, lambda places: views.RULES[view](places, *args), adds)


def _adjoint(view: str, grad: Value, before: Value | Sequence[int], *args: Any) -> Value:
    """Return a view's gradient, which puts `grad` back where the view took its entries from."""
    zeros = lift(0).expand(before.shape if isinstance(before, Value) else before or [1])
    return _write_through(view, zeros, grad, *args, adds=True)


RULES: dict[str, Callable[..., Any]] = {
    "cat": cat,
    "stack": stack,
    "constant_pad_nd": constant_pad,
    "diag_embed": diag_embed,
    "tril": lambda x, offset: triangle(x, offset, lower=True),
    "triu": lambda x, offset: triangle(x, offset, lower=False),
    **{f"{view}_scatter": partial(_write_through, view) for view in ("select", "slice", "diagonal")},
    **{f"{view}_backward": partial(_adjoint, view) for view in ("select", "slice", "diagonal", "unfold")},
    **{f"{view}_backward": partial(_adjoint, view) for view in views.RULES if "_pad" in view},
}
