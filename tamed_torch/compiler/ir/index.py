"""Index expressions say where each entry of a tensor lies in a flat array, in a form that need not grow with it."""

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Up to this many entries, an irregular index is stored as a table of positions. The limit is a judgement: a table is
# quicker to look up than nested views are to evaluate, but it takes memory and time to build.
MAX_TABULATED = 1 << 16


class Axis(NamedTuple):
    """An axis puts entry i at the offset stride · ((i + shift) mod size), or at `lookup[i]` if it has a table."""

    size: int
    stride: int = 0
    shift: int = 0
    lookup: np.ndarray | None = None

    @property
    def is_affine(self) -> bool:
        return not self.shift and self.lookup is None

    @property
    def is_broadcast(self) -> bool:
        """Return whether all entries have the same offset because the stride is 0."""
        return self.lookup is None and not self.stride

    def scaled(self, factor: int) -> "Axis":
        return Axis(self.size, self.stride * factor, self.shift, None if self.lookup is None else self.lookup * factor)

    def offsets(self, entries: np.ndarray) -> np.ndarray:
        if self.lookup is not None:
            return self.lookup[entries]
        return self.stride * ((entries + self.shift) % self.size if self.shift else entries)


@dataclass(frozen=True, eq=False, slots=True)
class Index:
    """An index maps an entry to a position, which is `origin` plus one offset for each axis.

    If there is an `inner` index, that position numbers the entries of `inner` in row-major order, and `inner` gives the
    final position.
    """

    axes: tuple[Axis, ...]
    origin: int = 0
    inner: "Index | None" = None

    @classmethod
    def dense(cls, shape: Sequence[int]) -> "Index":
        """Return the index of a contiguous array in row-major order."""
        return cls(tuple(Axis(size, math.prod(shape[axis + 1 :])) for axis, size in enumerate(shape)))

    @classmethod
    def of(cls, table: np.ndarray) -> "Index":
        """Return the most regular index that gives this table of positions."""
        origin = int(table.flat[0])
        if table.size == 1:
            return cls((Axis(1),) * table.ndim, origin)
        edges = [np.moveaxis(table, axis, -1)[(0,) * (table.ndim - 1)] - origin for axis in range(table.ndim)]
        if np.array_equal(table, origin + sum(np.ix_(*edges))):
            return cls(tuple(map(_fit_axis, edges)), origin)
        return cls(cls.dense(table.shape).axes, 0, cls((Axis(table.size, lookup=table.ravel()),)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple([axis.size for axis in self.axes])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def is_affine(self) -> bool:
        return self.inner is None and all(axis.is_affine for axis in self.axes)

    @property
    def table_entries(self) -> int:
        """Return how many numbers the lookup tables of this index hold."""
        own = sum(axis.size for axis in self.axes if axis.lookup is not None)
        return own + self.inner.table_entries if self.inner else own

    def table(self) -> np.ndarray:
        """Return the position of every entry, as an array of this index's shape."""
        return self._positions(np.ix_(*map(np.arange, self.shape)))

    def _positions(self, entries: Sequence[np.ndarray]) -> np.ndarray:
        positions = np.asarray(self.origin + sum(map(Axis.offsets, self.axes, entries)))
        return self.inner._positions(np.unravel_index(positions, self.inner.shape)) if self.inner else positions

    def is_constant_along(self, axis: int, at_any_cost: bool = False) -> bool:
        """Return whether the position is known not to depend on this axis.

        A large nested index is tabulated to find out only with `at_any_cost`.
        """
        own = self.axes[axis]
        if own.size <= 1 or own.is_broadcast:
            return True
        if self.inner is None:
            return own.lookup is not None and not np.ptp(own.lookup)
        return (at_any_cost or self.size <= MAX_TABULATED) and not np.diff(self.table(), axis=axis).any()

    def is_one_to_one(self) -> bool:
        """Return whether it is known that no two entries share a position."""
        if not self.is_affine:
            return self.size <= MAX_TABULATED and np.unique(self.table()).size == self.size
        reach = 0
        for size, stride in sorted(((axis.size, abs(axis.stride)) for axis in self.axes), key=lambda each: each[1]):
            if size > 1 and stride <= reach:
                return False
            reach += (size - 1) * stride
        return True

    def is_identity(self) -> bool:
        """Return whether entry i, counted in row-major order, lies at position i."""
        flat = self.reshape([self.size])
        return flat.is_affine and flat.origin == 0 and (flat.axes[0].stride == 1 or flat.size == 1)

    def reshape(self, shape: Sequence[int]) -> "Index":
        if tuple(shape) == self.shape:
            return self
        long = [axis for axis in self.axes if axis.size != 1]
        if [axis.size for axis in long] != [size for size in shape if size != 1]:
            counts = _grouping(self.shape, shape) if self.size > MAX_TABULATED >= max(shape) else None
            return self.grouped(*counts) if counts else self.compose(Index.dense(shape))
        remaining = iter(long)
        return Index(tuple(Axis(1) if size == 1 else next(remaining) for size in shape), self.origin, self.inner)

    def grouped(self, *counts: int) -> "Index":
        """Join consecutive axes, so that new axis k is made of `counts[k]` old ones."""
        ends = list(itertools.accumulate(counts, initial=0))
        joined = [_joined(self.axes[start:stop]) for start, stop in itertools.pairwise(ends)]
        return Index(tuple(axis for axis, _ in joined), self.origin + sum(move for _, move in joined), self.inner)

    def subdivided(self, count: int) -> "Index":
        """Return the index for an array in which each entry has become `count` entries along a new last axis."""
        if self.inner is not None:
            return Index.of(self.table()[..., None] * count + np.arange(count))
        return Index((*(axis.scaled(count) for axis in self.axes), Axis(count, 1)), self.origin * count)

    def transpose(self, order: Sequence[int]) -> "Index":
        return Index(tuple(self.axes[axis] for axis in order), self.origin, self.inner)

    def expand(self, shape: Sequence[int]) -> "Index":
        axes = (axis if axis.size == size else Axis(size) for axis, size in zip(self.axes, shape, strict=True))
        return Index(tuple(axes), self.origin, self.inner)

    def slice(self, axis: int, entries: range) -> "Index":
        own = self.axes[axis]
        if entries == range(own.size):
            return self
        if own.is_affine:
            return self._with(axis, own.stride * entries.start, Axis(len(entries), own.stride * entries.step))
        if len(entries) > MAX_TABULATED:
            return self.compose(Index.dense(self.shape).slice(axis, entries))
        return self.take(axis, np.array(entries))

    def take(self, axis: int, entries: np.ndarray) -> "Index":
        offsets = self.axes[axis].offsets(entries)
        return self._with(axis, int(offsets[0]), _fit_axis(offsets - offsets[0]))

    def first_along(self, axes: Sequence[int]) -> "Index":
        """Keep only the first entry along each of these axes."""
        index = self
        for axis in axes:
            index = index.slice(axis, range(1))
        return index

    def roll(self, axis: int, by: int) -> "Index":
        own = self.axes[axis]
        if own.lookup is not None:
            return self.take(axis, np.roll(np.arange(own.size), by))
        return self._with(axis, 0, Axis(own.size, own.stride, (own.shift - by) % own.size if own.stride else 0))

    def _with(self, axis: int, move: int, new: Axis) -> "Index":
        """Replace one axis, and add `move` to the origin."""
        return Index((*self.axes[:axis], new, *self.axes[axis + 1 :]), self.origin + move, self.inner)

    def compose(self, outer: "Index") -> "Index":
        """Return the entries of this index that `outer` picks, where `outer` numbers them in row-major order."""
        if outer.inner is not None:
            return Index(outer.axes, outer.origin, self.compose(outer.inner))
        if (regular := self._collapsed(outer) or self._rearranged(outer)) is not None:
            return regular
        nested = Index(outer.axes, outer.origin, self)
        return Index.of(nested.table()) if 0 < nested.size <= MAX_TABULATED else nested

    def _rearranged(self, outer: "Index") -> "Index | None":
        """Compose with an `outer` view that only reorders, broadcasts and rolls whole axes, or else return None."""
        whole = {
            dense[:2]: own for dense, own in zip(Index.dense(self.shape).axes, self.axes, strict=True) if own.size > 1
        }
        axes = []
        for axis in outer.axes:
            own = Axis(axis.size) if axis.size == 1 or not axis.stride else whole.pop(axis[:2], None)
            if own is None or axis.lookup is not None or (axis.shift and own.lookup is not None):
                return None
            axes.append(own._replace(shift=(own.shift + axis.shift) % own.size))
        return None if outer.origin or whole else Index(tuple(axes), self.origin, self.inner)

    def _collapsed(self, outer: "Index") -> "Index | None":
        """Compose two affine views into one, or return None if that is not possible.

        It is possible if a step along `outer` never carries from one axis of this index into the next.
        """
        if not all(axis.is_affine for axis in self.axes):
            return None
        digits = _merged(self.axes)
        if len(digits) == 1:
            step = digits[0].stride
            return Index(tuple(axis.scaled(step) for axis in outer.axes), self.origin + outer.origin * step, self.inner)
        if not all(axis.is_affine and axis.stride >= 0 for axis in outer.axes):
            return None
        sizes, strides = [digit.size for digit in digits], [digit.stride for digit in digits]
        start = reach = _digits(outer.origin, sizes)
        axes = []
        for axis in outer.axes:
            steps = _digits(axis.stride, sizes)
            reach = [far + (axis.size - 1) * step for far, step in zip(reach, steps, strict=True)]
            axes.append(Axis(axis.size, _dot(steps, strides)))
        if any(far >= size for far, size in zip(reach, sizes, strict=True)):
            return None
        return Index(tuple(axes), self.origin + _dot(start, strides), self.inner)


def _fit_axis(offsets: np.ndarray) -> Axis:
    """Return an axis with these offsets, which start at 0. Use a stride if they are evenly spaced."""
    stride = int(offsets[1]) if len(offsets) > 1 else 0
    is_regular = np.array_equal(offsets, stride * np.arange(len(offsets)))
    return Axis(len(offsets), stride) if is_regular else Axis(len(offsets), lookup=offsets)


def _grouping(old: Sequence[int], new: Sequence[int]) -> list[int] | None:
    """Return how many old axes make up each new one, or None if the reshape splits an old axis."""
    ends = {math.prod(old[:axes]): axes for axes in range(len(old) + 1)}
    stops = [ends.get(size, -1) for size in itertools.accumulate(new, operator.mul)]
    return None if -1 in stops else [stop - start for start, stop in itertools.pairwise([0, *stops])]


def _joined(axes: Sequence[Axis]) -> tuple[Axis, int]:
    """Return one axis that stands for all of `axes`, and the amount to add to the origin."""
    axes = [axis for axis in axes if axis.size != 1]
    if len(axes) == 1:
        return axes[0], 0
    if all(axis.is_affine for axis in axes) and len(merged := _merged(axes)) == 1:
        return merged[0], 0
    offsets = Index(tuple(axes)).table().ravel()
    return _fit_axis(offsets - offsets[0]), int(offsets[0])


def _merged(axes: Sequence[Axis]) -> list[Axis]:
    """Merge each run of affine axes that are contiguous with each other, and drop the axes of size 1."""
    merged: list[Axis] = []
    for axis in axes:
        if merged and merged[-1].stride == axis.stride * axis.size:
            merged[-1] = Axis(merged[-1].size * axis.size, axis.stride)
        elif axis.size != 1:
            merged.append(axis)
    return merged or [Axis(1)]


def _digits(number: int, sizes: Sequence[int]) -> list[int]:
    """Return the digits of `number` in the mixed radix `sizes`. The leading digit may exceed its size."""
    digits = []
    for size in reversed(sizes[1:]):
        number, digit = divmod(number, size)
        digits.append(digit)
    return [number, *reversed(digits)]


def _dot(first: Sequence[int], second: Sequence[int]) -> int:
    return sum(a * b for a, b in zip(first, second, strict=True))
