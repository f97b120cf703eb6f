"""Looks for a jump in the energy. A kernel with no Metropolis test follows the gradient alone, and never feels one."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.targets.target import Target
from tamed_torch.sampling.transition import dot, either

# All these numbers are judgements, which trade the cost of the search against the jumps that it misses.
_HALVINGS = 14  # A segment ends up 16,384 times shorter, which float32 still resolves.
_LEAST_JUMP, _ROUNDINGS = 0.05, 64  # A jump must change the density by 5%, and exceed this many roundings.
_FEWEST_SEGMENTS, _MOST_SEGMENTS = 32, 512
_MOST_NUMBERS = 1 << 15  # A batch of chains with more numbers than this gets a shorter search.
_FEWEST_TIMES, _POINTS_WEIGHED = 128, 1024  # The search for extreme energies visits at least this many of each.


class _Endpoint(NamedTuple):
    """One end of each of several segments."""

    x: Tensor
    energy: Tensor
    gradient: Tensor


def problems(target: Target, draws: Draws, states: Tensor, last: Tensor) -> Iterator[str]:
    """Yield a problem if the energy has a jump."""
    if jump := _largest(target, draws, states, last):
        yield (
            f"the energy jumps by {jump:.3g} between nearby points, and method={draws.info['method']!r} follows only "
            "its gradient, so the draws ignore the jump. Use method='auto'"
        )


def _largest(target: Target, draws: Draws, states: Tensor, last: Tensor) -> float:
    """Return the largest jump that is found between draws, or 0.

    `states` are some of the draws, and `last` is each chain's last point, both in free coordinates.
    """
    segments = min(_MOST_SEGMENTS, max(4, 2 * _MOST_NUMBERS // last.shape[1]))
    points = last if len(last) >= _FEWEST_SEGMENTS else states[:: math.ceil(len(states) / segments)]
    with contextlib.suppress(RuntimeError):  # The energy may hold a tensor with a row for each chain.
        if jump := _bisected(target, _at(target, points), _at(target, points.roll(1, 0))):
            return jump
    # A jump that few draws cross lies between a chain's points of highest and lowest energy.
    high = low = _at(target, last)
    for x in _visited(target, draws, states, last):
        point = _at(target, torch.where(x.isfinite().all(1, keepdim=True), x, last))
        high = either(point.energy.isfinite() & (point.energy > high.energy), point, high)
        low = either(point.energy.isfinite() & (point.energy < low.energy), point, low)
    return _bisected(target, high, low)


def _visited(target: Target, draws: Draws, states: Tensor, last: Tensor) -> Iterator[Tensor]:
    """Yield the chains' points at some times. Under `keep`, or for a large target, `states` must do."""
    if "shapes" in draws._settings or last.numel() > _MOST_NUMBERS:
        batches = states[: len(states) // len(last) * len(last)].split(len(last))
        yield from batches[:: math.ceil(len(batches) * last.numel() / _MOST_NUMBERS / 8)]
        return
    count, values = draws.values.shape[1], {name: draws[name] for name in target.shapes}
    for time in range(0, count, math.ceil(count / max(_FEWEST_TIMES, _POINTS_WEIGHED // len(last)))):
        yield target.unconstrained({name: each[:, time].to(last) for name, each in values.items()})


def _at(target: Target, x: Tensor) -> _Endpoint:
    energy, gradient = target.evaluate(x)
    return _Endpoint(x, energy[:, None], gradient)


def _bisected(target: Target, first: _Endpoint, last: _Endpoint) -> float:
    """Halve each segment toward the change that its gradients explain least, and return the largest jump, or 0."""
    sizes = []
    for _ in range(_HALVINGS):
        middle = _at(target, (first.x + last.x) / 2)
        is_early = _unexplained(first, middle) > _unexplained(middle, last)
        first, last = either(is_early, first, middle), either(is_early, middle, last)
        sizes.append(_unexplained(first, last))
    rounding = _ROUNDINGS * torch.finfo(first.x.dtype).eps * torch.minimum(first.energy.abs(), last.energy.abs())
    # What a kink or a steep rise leaves unexplained shrinks with the segment. What a jump leaves does not.
    is_jump = (sizes[-1] > _LEAST_JUMP + rounding) & ((sizes[-1] - sizes[-4]).abs() < 0.1 * sizes[-1])
    return float(torch.where(is_jump, sizes[-1], 0).max())


def _unexplained(first: _Endpoint, last: _Endpoint) -> Tensor:
    """Return how far the change in energy is from the trapezoidal integral of the gradient."""
    explained = dot(last.x - first.x, first.gradient + last.gradient) / 2
    return (last.energy - first.energy - explained).abs().nan_to_num(0, 0)
