"""One leapfrog step of a tamed Hamiltonian chain, which is every method's step.

A trajectory of one step proposes exactly the paper's move with Δt = ε²/2, and its energy error is the
Metropolis ratio of the tamed proposal in both directions: that is "tmala", and without the test, "tula".
A tamed kick depends on the position alone, so it keeps volume and reversibility, and the test stays exact.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.sampling.metric import Metric
from tamed_torch.stepping.functions import Function, energy_and_gradient
from tamed_torch.stepping.taming import tame

TARGET_ACCEPTANCE = 0.8
# What a proposal outside the support counts for in tuning. At 0, a wall would drive the step to nothing.
WALL_CREDIT = 0.55
_DIVERGENT = 50.0
_PLUNGE = -10.0


class ChainState(NamedTuple):
    """Slopes are gradients in whitened coordinates. Numbers of a chain have shape (chains, 1)."""

    x: Tensor
    slope: Tensor
    energy: Tensor
    log_step: Tensor
    # Sums over the trajectories so far.
    acceptance: Tensor
    divergent: Tensor
    not_finite: Tensor
    # The trajectory under way, which means nothing between trajectories.
    trial: Tensor
    trial_slope: Tensor
    momentum: Tensor
    initial_total: Tensor


class Controls(NamedTuple):
    """What varies by step, alike for all chains."""

    begins: Tensor
    ends: Tensor
    stretch: Tensor
    gain: Tensor
    unadjusted: Tensor


@dataclass(frozen=True)
class Force:
    """tame(−weight·slope) / weight."""

    taming: str
    alpha: float
    weight: float = 1.0

    @classmethod
    def whitened(cls, size: int) -> "Force":
        """Untouched for the slopes of a standard normal, whose length is about √d."""
        return cls("threshold", 1 / (2 * math.sqrt(size) + 6))

    def __call__(self, slope: Tensor, x: Tensor) -> Tensor:
        return tame(slope * -self.weight, x, self.taming, self.alpha) * (1 / self.weight)


def leapfrog(
    energy: Function, force: Force, metric: Metric, now: ChainState, controls: Controls, normals: Tensor
) -> ChainState:
    """`normals` has d + 2 columns: a momentum, and two whose squares make the test's exponential variable."""
    begins, ends = controls.begins > 0, controls.ends > 0
    fresh, exponential = normals[:, :-2], _kinetic(normals[:, -2:])
    step = now.log_step.exp() * controls.stretch
    trial = torch.where(begins, now.x, now.trial)
    slope = torch.where(begins, now.slope, now.trial_slope)
    momentum = torch.where(begins, fresh, now.momentum)
    initial_total = torch.where(begins, now.energy + _kinetic(fresh), now.initial_total)

    momentum = momentum + 0.5 * step * force(slope, trial)
    trial = trial + metric.push(step * momentum)
    value, gradient = energy_and_gradient(energy, trial)
    value, slope = value[:, None], metric.pull(gradient)
    momentum = momentum + 0.5 * step * force(slope, trial)

    error = value + _kinetic(momentum) - initial_total
    finite = error.abs() < math.inf
    error = torch.where(finite, error, math.inf)
    accepted = ends & ((error < exponential) | (controls.unadjusted > 0))
    probability = (-error).clamp_max(0).exp()
    # A plunge in the total energy means that taming holds a far chain back, and a longer step frees it.
    credit = torch.where(finite, probability, WALL_CREDIT) + 0.3 * (error < _PLUNGE).to(error.dtype)
    adaptation = controls.gain * (credit - TARGET_ACCEPTANCE)
    return ChainState(
        torch.where(accepted, trial, now.x),
        torch.where(accepted, slope, now.slope),
        torch.where(accepted, value, now.energy),
        now.log_step + controls.ends * adaptation,
        now.acceptance + controls.ends * probability,
        now.divergent + (ends & finite & (error > _DIVERGENT)),
        now.not_finite + (ends & ~finite),
        trial,
        slope,
        momentum,
        initial_total,
    )


def _kinetic(momentum: Tensor) -> Tensor:
    return 0.5 * (momentum * momentum).sum(1, keepdim=True)
