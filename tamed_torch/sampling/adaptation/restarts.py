"""Restarts chains that lag far behind early in warm-up. That could hide a mode, so this module also looks for one."""

import math

import torch
from torch import Tensor

from tamed_torch.sampling import barriers
from tamed_torch.sampling.chains import Chains
from tamed_torch.sampling.transition import ChainState
from tamed_torch.support.precision import in_float64

# The numbers in this module are judgements, which trade a slow warm-up against the risk of dropping a real mode.
_NEGLIGIBLE = 15  # A region whose log mass is this far below the others' holds under a millionth of the total.
# A Hessian costs 2d gradients, so only this many chains get one, up to this size. Beyond it, a barrier alone tells.
_CHAINS_EXAMINED, _LARGEST_HESSIAN = 3, 256


def laggards(state: ChainState) -> Tensor:
    """Return which chains have an energy far above the median. A Gaussian's energy has standard deviation √(d/2)."""
    energy = state.energy[:, 0]
    return energy > energy.median() + _NEGLIGIBLE + 6 * math.sqrt(state.x.shape[1])


def restart(chains: Chains, before: ChainState) -> None:
    """Give each laggard the state of another chain, unless its region may hold real mass.

    `chains.tuning` counts the restarts, and notes if a restarted chain had been at rest, since `before`, in a mode of
    its own.
    """
    state, size = chains.state, chains.state.x.shape[1]
    # A wide mode holds its share of the mass at a higher energy, and its chains take longer steps.
    free_energy = (state.energy - size * state.log_step)[:, 0]
    behind = laggards(state) & (free_energy > free_energy.median() + _NEGLIGIBLE)
    if not behind.any():
        return
    wander = 5 + 3 * math.sqrt(size)
    resting = behind & ((before.energy - state.energy).abs() < wander)[:, 0]
    resting &= (state.log_step > state.log_step.median() - 3)[:, 0]
    suspects = resting.nonzero()[:_CHAINS_EXAMINED, 0].tolist()
    typical = int(state.energy[:, 0].median(0).indices)
    in_a_mode = any(
        (size > _LARGEST_HESSIAN or _depth_below(chains, chain) < size / 2 + wander)
        and barriers.lies_between(chains, chain, typical)
        for chain in suspects
    )
    origin, donors = torch.arange(len(behind), device=behind.device), (~behind).nonzero()[:, 0]
    origin[behind] = donors[origin[: int(behind.sum())] % len(donors)]
    chains.state = ChainState(*(part[origin] for part in state))
    chains.tuning.restarts += int(behind.sum())
    chains.tuning.saw_another_mode |= in_a_mode


def _depth_below(chains: Chains, chain: int) -> float:
    """Return how far Newton's method expects the energy to fall from this chain, or infinity where it is not convex."""
    state, metric = chains.state, chains.metric
    width = 0.5 * in_float64(state.log_step[chain]).exp()
    offsets = metric.push(width * torch.eye(state.x.shape[1], dtype=torch.float64, device=width.device))
    points = (in_float64(state.x[chain]) + torch.cat([offsets, -offsets])).to(state.x)
    ahead, back = metric.pull(in_float64(chains.target.evaluate(points)[1])).chunk(2)
    hessian = (ahead - back) / (2 * width)
    # The Hessian's asymmetry shows the error of the differences, and a smaller curvature cannot be trusted.
    symmetric, error = (hessian + hessian.T) / 2, (hessian - hessian.T).abs().max()
    if not hessian.isfinite().all() or torch.linalg.eigvalsh(symmetric)[0] <= error:
        return math.inf
    gradient = in_float64(state.whitened_gradient[chain])
    return float(gradient @ torch.linalg.solve(symmetric, gradient)) / 2
