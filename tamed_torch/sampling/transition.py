"""One leapfrog step of a tamed Hamiltonian chain, which is every method's step.

A trajectory of one step proposes exactly the paper's move with Δt = ε²/2, and its energy error is the
Metropolis ratio of the tamed proposal in both directions: that is "tmala", and without the test, "tula",
which rejects only a move to where the energy is not finite.
A tamed kick depends on the position alone, so it keeps volume and reversibility, and the test stays exact.

A point's coordinates lie along the last axis, and its numbers have a last axis of 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.sampling.metric import Metric
from tamed_torch.solving.taming import tame

TARGET_ACCEPTANCE = 0.8
# What a proposal outside the support counts for in tuning. At 0, a wall would drive the step to nothing.
WALL_CREDIT = 0.55
DIVERGENT = 50.0
_PLUNGE = -10.0
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]  # From states to their energies and gradients.


class ChainState(NamedTuple):
    """Between trajectories. Slopes are gradients in whitened coordinates."""

    x: Tensor
    slope: Tensor
    energy: Tensor
    log_step: Tensor
    # Sums over the trajectories so far.
    acceptance: Tensor
    divergent: Tensor
    not_finite: Tensor

    @classmethod
    def at(cls, x: Tensor, slope: Tensor, energy: Tensor, log_step: Tensor) -> "ChainState":
        return cls(x, slope, energy, log_step, *[torch.zeros_like(energy)] * 3)


class Tip(NamedTuple):
    """The moving end of a trajectory."""

    x: Tensor
    slope: Tensor
    momentum: Tensor


class Controls(NamedTuple):
    """What varies by step, alike for all chains."""

    draws: Tensor  # Whether the step uses its normals.
    begins: Tensor
    ends: Tensor
    stretch: Tensor
    gain: Tensor
    unadjusted: Tensor


class Verdict(NamedTuple):
    """On a point that a trajectory has reached."""

    error: Tensor  # Of the total energy; infinite where that is not finite.
    finite: Tensor
    probability: Tensor
    credit: Tensor  # What it counts for in tuning the step.

    @classmethod
    def of(cls, error: Tensor) -> "Verdict":
        finite = error.abs() < math.inf
        error = torch.where(finite, error, math.inf)
        probability = (-error).clamp_max(0).exp()
        # A plunge in the total energy means that taming holds a far chain back, and a longer step frees it.
        credit = torch.where(finite, probability, WALL_CREDIT) + 0.3 * (error < _PLUNGE).to(error.dtype)
        return cls(error, finite, probability, credit)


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


class Dynamics(NamedTuple):
    evaluate: Evaluate
    force: Callable[[Tensor, Tensor], Tensor]
    metric: Metric

    def leapfrog(self, tip: Tip, step: Tensor) -> tuple[Tip, Tensor]:
        """The next point, and its energy."""
        momentum = tip.momentum + 0.5 * step * self.force(tip.slope, tip.x)
        x = tip.x + self.metric.push(step * momentum)
        energy, gradient = self.evaluate(x)
        slope = self.metric.pull(gradient)
        return Tip(x, slope, momentum + 0.5 * step * self.force(slope, x)), energy.unsqueeze(-1)


def fixed_length(
    dynamics: Dynamics, now: ChainState, tip: Tip, initial_total: Tensor, controls: Controls, normals: Tensor
) -> tuple[ChainState, Tip, Tensor, Tensor]:
    """A step of a trajectory whose length is set ahead. It returns its arguments' next values, and the tip's energy.

    `normals` has d + 2 columns: a momentum, and two whose squares make the test's exponential variable.
    """
    begins, ends = controls.begins > 0, controls.ends > 0
    fresh, exponential = normals[..., :-2], kinetic(normals[..., -2:])
    initial_total = torch.where(begins, now.energy + kinetic(fresh), initial_total)
    tip = either(begins, Tip(now.x, now.slope, fresh), tip)
    tip, energy = dynamics.leapfrog(tip, now.log_step.exp() * controls.stretch)

    verdict = Verdict.of(energy + kinetic(tip.momentum) - initial_total)
    accepted = ends & ((verdict.error < exponential) | ((controls.unadjusted > 0) & verdict.finite))
    state = ChainState(
        torch.where(accepted, tip.x, now.x),
        torch.where(accepted, tip.slope, now.slope),
        torch.where(accepted, energy, now.energy),
        now.log_step + controls.ends * controls.gain * (verdict.credit - TARGET_ACCEPTANCE),
        now.acceptance + controls.ends * verdict.probability,
        now.divergent + (ends & verdict.finite & (verdict.error > DIVERGENT)),
        now.not_finite + (ends & ~verdict.finite),
    )
    return state, tip, initial_total, energy


def either(test: Tensor, yes: Tip, no: Tip) -> Tip:
    return Tip(*(torch.where(test, *pair) for pair in zip(yes, no, strict=True)))


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def kinetic(momentum: Tensor) -> Tensor:
    return 0.5 * dot(momentum, momentum)
