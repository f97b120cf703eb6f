"""Microcanonical dynamics, in which a chain keeps its speed and the gradient only turns it (arXiv:2212.08549).

The velocity is √n·u for a unit vector u with n entries, so each whitened coordinate moves at a speed of about 1, as it
does in Hamiltonian dynamics. The law exp(−U), with u uniform on the sphere, is invariant. No gradient can lengthen a
move, so the dynamics need no taming.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from tamed_torch.sampling.transition import dot

# A sphere needs two dimensions, and a step's bias is smaller with more. So a small target gets further axes, along
# which its energy is flat. The number is a judgement, which trades that bias against the cost of their noise.
_FEWEST_AXES = 16


def axes(size: int) -> int:
    """Return the number of entries in a direction, for a target with `size` coordinates."""
    return max(size, _FEWEST_AXES)


def normalised(vector: Tensor) -> Tensor:
    return vector * dot(vector, vector).clamp_min(torch.finfo(vector.dtype).tiny).rsqrt()


def turned(
    direction: Tensor, whitened_gradient: Tensor, time: Tensor, corrected: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the direction after this time at a fixed position, and the change in kinetic energy. Both are exact.

    In many dimensions, two such half kicks of δ/2 each change the direction by 2·tanh(δ/2) where the leapfrog step has
    δ, which heats the chain by δ²/12. With `corrected`, δ is raised toward 2·atanh(δ/2) to make up for that.
    """
    count, size = direction.shape[-1], whitened_gradient.shape[-1]
    gradient = whitened_gradient if size == count else functional.pad(whitened_gradient, (0, count - size))
    # The factor keeps the squares of a far chain's gradient finite, and those of a usual one far from underflow.
    scaled = gradient * 2.0**-32
    length = dot(scaled, scaled).sqrt() * 2.0**32
    delta, length = time * length * (math.sqrt(count) / (count - 1)), length.clamp_min(1e-8)
    alignment = (-dot(gradient, direction) / length).clamp(-1, 1)
    if corrected:
        square = (2 * delta).clamp_max(100).square()
        delta = delta * (1 + (square / 12 + square**2 / 80) / (1 + (square / 3).square().square()))
    lost = -torch.expm1(-delta)
    shrinkage = (alignment - 1) * lost * (2 - lost) / 2
    along = lost * (2 - lost + alignment * lost) / (2 * length)
    scale = (1 + shrinkage).reciprocal()
    return direction * ((1 - lost) * scale) - gradient * (along * scale), (count - 1) * (delta + shrinkage.log1p())
