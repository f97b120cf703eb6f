"""Tells separate modes from slow mixing, by looking for a barrier between two chains. A convex energy has none."""

import contextlib

import torch
from torch import Tensor

from tamed_torch.sampling.chains import Chains

# These numbers are judgements, which trade the cost of the search against the barriers that it misses.
_DESCENTS, _POINTS, _LOWEST_BARRIER = 40, 32, 0.5


def lies_between(chains: Chains, first: int, second: int) -> bool:
    """Return whether the energy rises above a chord between two chains, once each has descended toward its mode.

    Without that descent, the many directions in which the energy is convex would hide the one in which it is not.
    """
    with contextlib.suppress(ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError):
        ends = _descended(chains, [first, second])
        shares = torch.linspace(0, 1, _POINTS, dtype=ends.dtype, device=ends.device)
        energy = torch.cat([chains.target.energies(ends[0].lerp(ends[1], part[:, None])) for part in shares.split(4)])
        rounding = 32 * torch.finfo(energy.dtype).eps * energy[[0, -1]].abs().max()
        return not (energy <= energy[0].lerp(energy[-1], shares) + _LOWEST_BARRIER + rounding).all()
    return True  # The energy cannot be evaluated there, or on such a batch.


def _descended(chains: Chains, which: list[int]) -> Tensor:
    """Return these chains' points after gradient descent in whitened coordinates, with a step that adapts."""
    metric, x = chains.metric.to(chains.state.x), chains.state.x[which]
    rate, (energy, gradient) = (2 * chains.state.log_step[which]).exp(), chains.target.evaluate(x)
    for _ in range(_DESCENTS):
        trial = x - rate * metric.push(metric.pull(gradient))
        new_energy, new_gradient = chains.target.evaluate(trial)
        falls = ((new_energy < energy) & new_gradient.isfinite().all(1))[:, None]
        x, gradient = torch.where(falls, trial, x), torch.where(falls, new_gradient, gradient)
        energy, rate = torch.where(falls[:, 0], new_energy, energy), rate * torch.where(falls, 1.5, 0.25)
    return x
