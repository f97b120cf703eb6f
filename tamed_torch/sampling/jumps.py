"""Looks for a jump in the energy. A method with no Metropolis test follows the gradient alone, and never feels one."""

from collections.abc import Iterable

import torch
from torch import Tensor

from tamed_torch.sampling.targets.target import Target

_HALVINGS = 14
_LEAST_JUMP, _ROUNDINGS = 0.05, 64


def extremes(target: Target, batches: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """Each chain's states of highest and lowest energy. A jump that few draws cross lies between them."""
    points = ((x, target.evaluate(x)[0]) for x in batches)
    high: tuple[Tensor, ...]
    low: tuple[Tensor, ...]
    high = low = next(points)
    for point in points:
        is_finite = point[1].isfinite()
        high = _either(is_finite & (point[1] > high[1]), point, high)
        low = _either(is_finite & (point[1] < low[1]), point, low)
    return high[0], low[0]


def largest_jump(target: Target, x: Tensor, others: Tensor) -> float:
    """From each state to its other, or 0. A segment is halved toward the change that its gradients least explain."""
    first: tuple[Tensor, ...]
    last: tuple[Tensor, ...]
    first, last = ((end, *target.evaluate(end)) for end in (x, others))
    sizes = []
    for _ in range(_HALVINGS):
        point = (first[0] + last[0]) / 2
        middle = (point, *target.evaluate(point))
        is_early = _unexplained(first, middle) > _unexplained(middle, last)
        first, last = _either(is_early, first, middle), _either(is_early, middle, last)
        sizes.append(_unexplained(first, last))
    rounding = _ROUNDINGS * torch.finfo(x.dtype).eps * torch.minimum(first[1].abs(), last[1].abs())
    # A kink or a steep slope shrinks with the segment, and a jump does not.
    is_jump = (sizes[-1] > _LEAST_JUMP + rounding) & ((sizes[-1] - sizes[-4]).abs() < 0.1 * sizes[-1])
    return float(torch.where(is_jump, sizes[-1], 0).max())


def _unexplained(first: tuple[Tensor, ...], last: tuple[Tensor, ...]) -> Tensor:
    (x, energy, gradient), (next_x, next_energy, next_gradient) = first, last
    return (next_energy - energy - ((next_x - x) * (gradient + next_gradient)).sum(1) / 2).abs().nan_to_num(0, 0)


def _either(test: Tensor, yes: tuple[Tensor, ...], no: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(torch.where(test if a.ndim == 1 else test[:, None], a, b) for a, b in zip(yes, no, strict=True))
