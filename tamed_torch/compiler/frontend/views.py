"""These rules are views. A view reads other entries of the same node, so it costs nothing."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tamed_torch.compiler.frontend.values import MIXES_PATHS, Paths, Value
from tamed_torch.compiler.ir.index import Axis, Index
from tamed_torch.support.errors import FusionError


def sliced(x: Value, dim: int, start: int | None, end: int | None, step: int) -> Value:
    return x.narrow(dim, range(x.shape[dim])[start:end:step])


def split(x: Value, sizes: int | Sequence[int], dim: int) -> list[Value]:
    length = x.shape[dim]
    ends = [*range(0, length, sizes), length] if isinstance(sizes, int) else [0, *itertools.accumulate(sizes)]
    return [x.narrow(dim, range(*pair)) for pair in itertools.pairwise(ends)]


def flip(x: Value, dims: Sequence[int]) -> Value:
    for dim in dims:
        x = x.narrow(dim, range(x.shape[dim])[::-1])
    return x


def roll(x: Value, shifts: Sequence[int], dims: Sequence[int]) -> Value:
    if not dims:
        return roll(x.flatten(), shifts, [0]).reshape(x.shape)
    for shift, dim in zip(shifts, dims, strict=True):
        x = x.viewed(x.index.roll(x.within(dim), shift), x.axis)
    return x


def repeat(x: Value, counts: Sequence[int]) -> Value:
    x = x.with_rank(len(counts))
    for dim, count in enumerate(counts):
        if count > 1:
            before, size, after = x.shape[:dim], x.shape[dim], x.shape[dim + 1 :]
            x = x.unsqueeze(dim).expand((*before, count, size, *after)).reshape((*before, count * size, *after))
    return x


def unfold(x: Value, dim: int, size: int, step: int) -> Value:
    axes, dim = list(Index.dense(x.index.shape).axes), x.within(dim)
    length, stride, *_ = axes[dim]
    axes[dim] = Axis((length - size) // step + 1, stride * step)
    return x.viewed(x.index.compose(Index((*axes, Axis(size, stride)))), x.axis)


def diagonal(x: Value, offset: int, first: int, second: int) -> Value:
    x = x.permute([*(dim for dim in range(x.ndim) if dim not in (x.within(first), x.within(second))), first, second])
    x = sliced(sliced(x, -2, max(-offset, 0), None, 1), -1, max(offset, 0), None, 1)
    *lead, rows, columns = Index.dense(x.index.shape).axes
    return x.viewed(x.index.compose(Index((*lead, Axis(min(rows.size, columns.size), rows.stride + 1)))), x.axis)


def pad(mode: Any, x: Value, widths: Sequence[int]) -> Value:
    """Pad by this mode of `np.pad`."""
    for dim, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        entries = np.pad(np.arange(x.shape[-dim]), (max(before, 0), max(after, 0)), mode)
        entries = entries[max(-before, 0) : len(entries) + min(after, 0)]
        x = x.viewed(x.index.take(x.within(-dim), entries), x.axis)
    return x


def strided(x: Value, shape: Sequence[int], strides: Sequence[int], offset: int, order: Sequence[int]) -> Value:
    """Return `as_strided` of a tensor that fills its memory, in which its axes lie in this `order`."""
    x, view = x.permute(order), Index(tuple(map(Axis, shape, strides)), offset)
    if x.axis is None:
        return x.viewed(x.index.compose(view), None)
    # These indices give the path that each entry belongs to, and the entry's position in that path's slice.
    number, before = x.paths.number, math.prod(x.index.shape[: x.axis]) * x.paths.outer
    after = x.index.size // before
    owner = Index((Axis(before), Axis(number, 1), Axis(after))).compose(view)
    place = Index((Axis(before, after), Axis(number), Axis(after, 1))).compose(view)
    moving = [dim for dim in range(len(shape)) if not owner.is_constant_along(dim)]
    has_path_axis = owner.is_affine and [owner.axes[dim] for dim in moving] == [Axis(number, 1)]
    if has_path_axis and place.is_constant_along(moving[0]):
        return replace(x, index=x.index.compose(place.first_along(moving)), axis=moving[0], paths=Paths(number))
    raise FusionError(f"{MIXES_PATHS} (as_strided)")


# These are given the shape of their result, in place of their own arguments.
RESHAPES: dict[str, Callable[[Value, Sequence[int]], Value]] = {
    **dict.fromkeys(("view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze"), Value.reshape),
    **dict.fromkeys(("alias", "detach", "clone", "lift_fresh", "expand"), Value.expand),
}
RULES: dict[str, Callable[..., Any]] = {
    "t": lambda x: x.permute(range(x.ndim)[::-1]),
    "transpose": Value.transpose,
    "permute": Value.permute,
    "select": Value.select,
    "slice": sliced,
    "unbind": lambda x, dim: [x.select(dim, at) for at in range(x.shape[x.within(dim)])],
    **dict.fromkeys(("split", "split_with_sizes", "unsafe_split", "unsafe_split_with_sizes"), split),
    "flip": flip,
    "roll": roll,
    "repeat": repeat,
    "unfold": unfold,
    "diagonal": diagonal,
    "strided": strided,
    **{f"reflection_pad{rank}d": partial(pad, "reflect") for rank in (1, 2, 3)},
    **{f"replication_pad{rank}d": partial(pad, "edge") for rank in (1, 2, 3)},
}
