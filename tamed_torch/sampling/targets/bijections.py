"""Smooth maps from free coordinates onto a constraint's set.

Where torch has such a map too, ours uses the same free coordinates, in which stored runs lie. But torch's maps clip
their values near an edge, which flattens the energy there and loses the tail.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints
from torch.nn import functional

Shape = tuple[int, ...]
_MOST_BLUR = 0.01  # A judgement: rounding a value may move its free coordinate by this much.
# In float64, a distance from an edge keeps six digits down to this share of the edge, and its square stays far
# from underflow down to this distance.
_LEAST_SHARE, _LEAST_DISTANCE = 1e-10, 1e-100


class Bijection:
    """The identity, for an unconstrained parameter, and the base of the other maps. The first axis holds the chains."""

    def free_shape(self, shape: Shape) -> Shape:
        """Return the shape of the free coordinates of a value with this shape."""
        return shape

    def forward(self, free: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the value, and the terms whose sum is the log Jacobian, if there are any."""
        return free, None

    def inverse(self, value: Tensor) -> Tensor:
        return value

    def value(self, free: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the value as a draw holds it."""
        return self.inside(self.forward(free)[0].to(dtype))

    def start(self, normals: Tensor) -> Tensor:
        """Return free coordinates at which a chain can start, given normal ones."""
        return normals

    def inside(self, value: Tensor) -> Tensor:
        """Move a value off any edge onto which rounding has put it."""
        return value

    def resolved(self, free: Tensor) -> Tensor | None:
        """Return the nearest point whose value float64 tells from the edges, or None unless each entry has its own."""
        return None

    def blurred(self, free: Tensor) -> Tensor:
        """Return, for each chain, whether rounding has begun to spoil its distance from an edge."""
        if type(self) is Bijection:
            return free.new_zeros(len(free), dtype=torch.bool)
        error = (self.inverse(self.forward(free)[0]) - free).abs() / free.abs().clamp_min(1).sqrt()
        return ~(error < _MOST_BLUR).reshape(len(free), -1).all(1)


@dataclass(frozen=True, eq=False)
class _HalfLineMap(Bijection):
    """The exponential map onto the values above an edge, or below it if `sign` is negative."""

    edge: Any
    sign: int

    def forward(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return self.edge + free.exp() if self.sign > 0 else self.edge - free.exp(), free

    def inverse(self, value: Tensor) -> Tensor:
        return (self.sign * (value - self.edge)).log()

    def inside(self, value: Tensor) -> Tensor:
        return _beyond(value, self.edge, self.sign)

    def resolved(self, free: Tensor) -> Tensor:
        return free.clamp_min(_log_resolution(self.edge, free))

    def blurred(self, free: Tensor) -> Tensor:
        return super().blurred(free) | _underflows(free)


@dataclass(frozen=True, eq=False)
class _IntervalMap(Bijection):
    """The logistic map onto an interval."""

    low: Any
    high: Any

    def forward(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Measure the value from the nearer edge, so that both tails keep as many digits as they can."""
        is_high, width = free > 0, _like(self.high - self.low, free)
        log_odds = torch.where(is_high, -free, free)
        odds = log_odds.exp()
        gap = width * (odds / (1 + odds))
        return torch.where(is_high, self.high - gap, self.low + gap), log_odds - 2 * odds.log1p() + width.log()

    def inverse(self, value: Tensor) -> Tensor:
        return (value - self.low).log() - (self.high - value).log()

    def inside(self, value: Tensor) -> Tensor:
        return _beyond(_beyond(value, self.low, 1), self.high, -1)

    def resolved(self, free: Tensor) -> Tensor:
        log_width = _like(self.high - self.low, free).log()
        return free.clamp(_log_resolution(self.low, free) - log_width, log_width - _log_resolution(self.high, free))

    def blurred(self, free: Tensor) -> Tensor:
        return super().blurred(free) | _underflows(-free.abs())


class _SimplexMap(Bijection):
    """The stick-breaking map onto a simplex, computed in logarithms."""

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-1], shape[-1] - 1)

    def forward(self, free: Tensor) -> tuple[Tensor, Tensor]:
        odds = free - self._offsets(free)
        log_left = functional.logsigmoid(-odds)
        log_stick = log_left.cumsum(-1)
        log_pieces = odds + log_stick
        return torch.cat([log_pieces, log_stick[..., -1:]], -1).exp(), log_pieces + log_left

    def inverse(self, value: Tensor) -> Tensor:
        later = value[..., 1:].flip(-1).cumsum(-1).flip(-1)
        return value[..., :-1].log() - later.log() + self._offsets(later)

    def inside(self, value: Tensor) -> Tensor:
        return _beyond(value, 0.0, 1)

    def blurred(self, free: Tensor) -> Tensor:
        value = self.forward(free)[0]
        # Each entry keeps its digits, but an energy may also take 1 minus it.
        in_a_corner = (value > 1 - 100 * torch.finfo(torch.float32).eps) & (value.dtype == torch.float32)
        return _underflows(value.log()) | in_a_corner.reshape(len(free), -1).any(1)

    @staticmethod
    def _offsets(free: Tensor) -> Tensor:
        """Return the shifts that map the origin to the centre of the simplex."""
        return torch.arange(free.shape[-1], 0, -1, dtype=free.dtype, device=free.device).log()


@dataclass(frozen=True)
class _CholeskyMap(Bijection):
    """The map onto Cholesky factors L, or with `squared` onto the positive-definite matrices LLᵀ.

    The free coordinates are the logarithms of the factor's diagonal, and then its entries below the diagonal.
    """

    size: int
    squared: bool

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-2], self.size * (self.size + 1) // 2)

    def forward(self, free: Tensor) -> tuple[Tensor, Tensor]:
        size, logs = self.size, free[..., : self.size]
        entries = torch.cat([logs.exp(), free[..., size:], torch.zeros_like(free[..., :1])], -1)
        places = [
            [i if i == j else size + i * (i - 1) // 2 + j if i > j else free.shape[-1] for j in range(size)]
            for i in range(size)
        ]
        factor = entries[..., torch.tensor(places, device=free.device)]
        if not self.squared:
            return factor, logs
        powers = torch.arange(size + 1, 1, -1, dtype=free.dtype, device=free.device)
        return factor @ factor.mT, powers * logs + math.log(2)

    def inverse(self, value: Tensor) -> Tensor:
        factor = value
        if self.squared:
            factor, failure = torch.linalg.cholesky_ex(value)
            factor = factor.masked_fill(failure[..., None, None] != 0, math.nan)
        rows, columns = torch.tril_indices(self.size, self.size, -1, device=value.device)
        return torch.cat([factor.diagonal(0, -2, -1).log(), factor[..., rows, columns]], -1)


@dataclass(frozen=True)
class _TorchMap(Bijection):
    """One of torch's own transforms, for any other constraint."""

    transform: Transform

    def free_shape(self, shape: Shape) -> Shape:
        return tuple(self.transform.inverse_shape(shape))

    def forward(self, free: Tensor) -> tuple[Tensor, Tensor]:
        value = self.transform(free)
        return value, self.transform.log_abs_det_jacobian(free, value)

    def inverse(self, value: Tensor) -> Tensor:
        return self.transform.inv(value)


def onto(constraint: Any, shape: Shape) -> Bijection | None:
    """Return the map onto a constraint's set, or None if there is no smooth one, as for the integers."""
    while hasattr(constraint, "base_constraint"):  # Independence and mixtures do not change the support.
        constraint = constraint.base_constraint
    if constraint is constraints.real:
        return Bijection()
    if isinstance(constraint, constraints.greater_than | constraints.greater_than_eq):
        return _HalfLineMap(constraint.lower_bound, 1)
    if isinstance(constraint, constraints.less_than):
        return _HalfLineMap(constraint.upper_bound, -1)
    if isinstance(constraint, constraints.interval | constraints.half_open_interval):
        return _IntervalMap(constraint.lower_bound, constraint.upper_bound)
    if constraint is constraints.simplex:
        return _SimplexMap()
    if constraint in (constraints.lower_cholesky, constraints.positive_definite, constraints.positive_semidefinite):
        return _CholeskyMap(shape[-1], squared=constraint is not constraints.lower_cholesky)
    try:
        return _TorchMap(biject_to(constraint))
    except RuntimeError:
        return None


def _like(number: Any, free: Tensor) -> Tensor:
    return torch.as_tensor(number, dtype=free.dtype, device=free.device)


def _beyond(value: Tensor, edge: Any, sign: int) -> Tensor:
    """Clamp values to at least one rounding above an edge, or below it if `sign` is negative."""
    edge = _like(edge, value)
    step = (edge.abs() * torch.finfo(value.dtype).eps).clamp_min(torch.finfo(value.dtype).tiny)
    return value.clamp_min(edge + step) if sign > 0 else value.clamp_max(edge - step)


def _log_resolution(edge: Any, free: Tensor) -> Tensor:
    """Return the logarithm of the least distance from this edge that float64 resolves well."""
    return (_like(edge, free).abs() * _LEAST_SHARE).clamp_min(_LEAST_DISTANCE).log()


def _underflows(logs: Tensor) -> Tensor:
    """Return which chains have a value near underflow. A gradient that divides by it overflows a little earlier."""
    return (logs < 0.9 * math.log(torch.finfo(logs.dtype).tiny)).reshape(len(logs), -1).any(1)
