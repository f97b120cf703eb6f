"""Bases for the axes of a grid, in which linear operators with the usual kinds of end are diagonal."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.solving.linear.cosines import Cosines
from tamed_torch.support import transforms

# An axis may be left as it is, be periodic, or lie inside the dense blocks of an operator that is not diagonal in it.
SITES, PERIODIC, BLOCK = "sites", "periodic", "block"
# A judgement: a basis of eigenvectors with a larger condition number would lose too many of float32's digits.
_MOST_CONDITION = 300.0


class End(NamedTuple):
    """A mirror at one end of an axis. The image has this `sign`, and begins `gap` places further than it might.

    A gap of 1 leaves a site that holds 0, and a gap of −1 puts the mirror on the last site.
    """

    sign: int
    gap: int


# These are a fixed end as padding with 0 makes it, a free end as padding by "replicate" does, a fixed end half a site
# out, and a free end as padding by "reflect" makes it.
_ENDS = End(-1, 1), End(1, 0), End(-1, 0), End(1, -1)


@dataclass(frozen=True, eq=False)
class Mirrored:
    """An axis that becomes periodic when it is continued by its mirror images. `sites` and `signs` give that period."""

    sites: Tensor
    signs: Tensor
    is_orthogonal: bool

    @classmethod
    def all_of(cls, size: int, device: torch.device) -> Iterator["Mirrored"]:
        for first, last in sorted(itertools.product(_ENDS, repeat=2), key=lambda ends: ends[0] != ends[1]):
            forth = torch.arange(size, device=device)
            back = forth.flip(0)[last.gap < 0 : size - (first.gap < 0)]
            gaps = [forth[: max(end.gap, 0)] for end in (last, first)]
            sites = torch.cat([forth, gaps[0], back, gaps[1]])
            signs = torch.cat([1 + 0 * forth, 0 * gaps[0], last.sign + 0 * back, 0 * gaps[1]]).double()
            if first.sign != last.sign:
                sites, signs = sites.repeat(2), torch.cat([signs, -signs])
            yield cls(sites, signs, first.gap >= 0 and last.gap >= 0)

    def as_matrices(self, size: int) -> "Matrices | None":
        """Return the same basis as the eigenvectors of the second difference with these ends."""
        continued = torch.eye(size, dtype=torch.float64, device=self.signs.device)[self.sites] * self.signs[:, None]
        return Matrices.of((continued.roll(1, 0) + continued.roll(-1, 0))[:size], may_be_skew=True)


@dataclass(frozen=True, eq=False)
class Matrices:
    """A real basis that is given by the matrices into it and out of it."""

    into: Tensor
    out_of: Tensor
    is_orthogonal: bool

    @classmethod
    def of(cls, matrix: Tensor, may_be_skew: bool) -> "Matrices | None":
        """Return the eigenvectors of a matrix if they are real and well conditioned, and orthogonal where required."""
        if torch.allclose(matrix, matrix.T, rtol=1e-9, atol=1e-14 * float(matrix.abs().max()) * bool(matrix.all())):
            vectors = torch.linalg.eigh(matrix).eigenvectors
            return cls(vectors.T.contiguous(), vectors.contiguous(), True)
        if not may_be_skew:
            return None
        values, vectors = torch.linalg.eig(matrix)
        if values.imag.any() or not torch.linalg.cond(vectors.real) <= _MOST_CONDITION:
            return None
        return cls(vectors.real.inverse().contiguous(), vectors.real.contiguous(), False)


Axis = str | Mirrored | Matrices


@dataclass(frozen=True, eq=False)
class Basis:
    """A product of one basis for each axis of a grid of this `shape`, whose entries make up a state.

    The modes of a batch are (paths, *modes), with a last axis for the entries of a block if any axis is a `BLOCK`.
    """

    shape: tuple[int, ...]
    axes: tuple[Axis, ...]
    # If the operator has no preferred direction, a kernel takes these for the complex waves, one for each such axis.
    cosines: tuple[Cosines, ...] = ()
    always_real: bool = False  # The eager engine takes them too.

    @functools.cached_property
    def blocked(self) -> list[int]:
        return [dim for dim, axis in enumerate(self.axes, 1) if axis == BLOCK]

    @functools.cached_property
    def waves(self) -> list[int]:
        return [dim for dim, axis in enumerate(self.axes, 1) if axis == PERIODIC or isinstance(axis, Mirrored)]

    @property
    def mixed(self) -> list[int]:
        """The axes of a batch along which a mode spans several sites."""
        return [dim for dim, axis in enumerate(self.axes, 1) if axis not in (SITES, BLOCK)]

    @property
    def block(self) -> int:
        return math.prod(self.shape[dim - 1] for dim in self.blocked)

    @property
    def is_orthogonal(self) -> bool:
        return all(isinstance(axis, str) or axis.is_orthogonal for axis in self.axes)

    def with_cosines(self, device: torch.device) -> "Basis | None":
        """Return the basis that always takes cosines, unless it has no waves or cosines would be slow for them."""
        found = [self.axes[dim - 1] == PERIODIC and Cosines.of(self.shape[dim - 1], device) for dim in self.waves]
        cosines = tuple(each for each in found if each)
        return Basis(self.shape, self.axes, cosines, True) if 0 < len(cosines) == len(found) else None

    @property
    def takes_cosines(self) -> bool:
        return bool(self.cosines) and (self.always_real or transforms.is_recording())

    def like(self, x: Tensor) -> "Basis":
        """Return the basis for states in the dtype and on the device of `x`."""

        def converted(axis: Axis) -> Axis:
            if isinstance(axis, Mirrored):
                return Mirrored(axis.sites.to(x.device), axis.signs.to(x), axis.is_orthogonal)
            return axis if isinstance(axis, str) else Matrices(axis.into.to(x), axis.out_of.to(x), axis.is_orthogonal)

        return Basis(self.shape, tuple(map(converted, self.axes)), tuple(each.like(x) for each in self.cosines))

    def modes(self, x: Tensor) -> Tensor:
        x = x.reshape(len(x), *self.shape)
        for dim, axis in enumerate(self.axes, 1):
            if isinstance(axis, Matrices):
                x = _along(axis.into, x, dim)
            elif isinstance(axis, Mirrored):
                x = x.index_select(dim, axis.sites) * axis.signs.reshape(-1, *[1] * (x.ndim - dim - 1))
        if self.takes_cosines:
            for dim, cosines in zip(self.waves, self.cosines, strict=True):
                x = cosines.modes(x, dim)
            return self.in_blocks(x)
        return self.in_blocks(torch.fft.rfftn(x, dim=self.waves) if self.waves else x)

    def state(self, modes: Tensor, like: Tensor) -> Tensor:
        """Undo `modes`, and return the shape of `like`."""
        x = self.out_of_blocks(modes)
        if self.takes_cosines:
            for dim, cosines in reversed(list(zip(self.waves, self.cosines, strict=True))):
                x = cosines.sites(x, dim)
        elif self.waves:
            periods = [
                len(a.sites) if isinstance(a, Mirrored) else n for a, n in zip(self.axes, self.shape, strict=True)
            ]
            x = torch.fft.irfftn(x, [periods[dim - 1] for dim in self.waves], self.waves)
        for dim, axis in enumerate(self.axes, 1):
            if isinstance(axis, Matrices):
                x = _along(axis.out_of, x, dim)
            elif isinstance(axis, Mirrored):
                x = x.narrow(dim, 0, self.shape[dim - 1])
        return x.reshape(like.shape)

    def in_blocks(self, x: Tensor) -> Tensor:
        count = len(self.blocked)
        return x.movedim(self.blocked, list(range(-count, 0))).flatten(-count) if count else x

    def out_of_blocks(self, x: Tensor) -> Tensor:
        if not self.blocked:
            return x
        x = x.unflatten(-1, [self.shape[dim - 1] for dim in self.blocked])
        return x.movedim(list(range(-len(self.blocked), 0)), self.blocked)

    def times(self, factor: Tensor, modes: Tensor) -> Tensor:
        """Multiply by a function of the operator, which has a number or a block for each mode."""
        factor = self.for_cosines(factor) if self.takes_cosines else factor
        if not self.blocked:
            return factor * modes
        return modes @ factor.mT if factor.ndim == 2 else (factor * modes.unsqueeze(-2)).sum(-1)

    def for_cosines(self, factor: Tensor) -> Tensor:
        """Return a factor on the waves as one on the cosines, unless it is that already. Only waves are halved."""
        axes = [dim - 1 - sum(each < dim for each in self.blocked) for dim in self.waves]
        if self.cosines and factor.shape[axes[-1]] < len(self.cosines[-1].numbers):
            for axis, cosines in zip(axes, self.cosines, strict=True):
                factor = factor.index_select(axis, cosines.numbers)
        return factor

    def applied(self, factor: Tensor, x: Tensor) -> Tensor:
        """Apply a function of the operator to states."""
        return self.state(self.times(factor, self.modes(x)), x)

    def over_the_sites(self, values: Tensor) -> Tensor:
        """Average a number for each mode over the modes that share a site. The result has one for each entry."""
        values = self.out_of_blocks(self.for_cosines(values)[None])
        return (values.mean(self.mixed, keepdim=True) if self.mixed else values)[0].expand(self.shape).flatten()


def _along(matrix: Tensor, x: Tensor, dim: int) -> Tensor:
    return (x.movedim(dim, -1) @ matrix.T).movedim(-1, dim)
