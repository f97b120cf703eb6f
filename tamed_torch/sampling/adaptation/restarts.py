"""Early in warm-up, chains left far behind restart from others. That could hide a mode, so this looks for one."""

import math

import torch
from torch import Tensor

from tamed_torch.sampling.chains import Chains
from tamed_torch.sampling.transition import ChainState
from tamed_torch.support.precision import in_float64

_NEGLIGIBLE = 15  # A difference of log masses.
_CHAINS_EXAMINED = 3
_LARGEST_HESSIAN = 256


def laggards(state: ChainState) -> Tensor:
    """Chains whose energy is far above the others'. A Gaussian's has standard deviation √(d/2)."""
    energy = state.energy[:, 0]
    return energy > energy.median() + _NEGLIGIBLE + 6 * math.sqrt(state.x.shape[1])


def restart(chains: Chains, before: ChainState) -> None:
    """How many chains were restarted, and whether one of them was at rest in a mode of its own."""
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
    in_a_mode = any(size > _LARGEST_HESSIAN or _depth_below(chains, chain) < size / 2 + wander for chain in suspects)
    origin, donors = torch.arange(len(behind), device=behind.device), (~behind).nonzero()[:, 0]
    origin[behind] = donors[origin[: int(behind.sum())] % len(donors)]
    chains.state = ChainState(*(part[origin] for part in state))
    chains.tuning.restarts += int(behind.sum())
    chains.tuning.saw_another_mode |= in_a_mode


def _depth_below(chains: Chains, chain: int) -> float:
    """How far Newton's method says that the energy falls from this chain: infinite on a slope that is not convex."""
    state, metric = chains.state, chains.metric
    width = 0.5 * in_float64(state.log_step[chain]).exp()
    offsets = metric.push(width * torch.eye(state.x.shape[1], dtype=torch.float64, device=width.device))
    points = (in_float64(state.x[chain]) + torch.cat([offsets, -offsets])).to(state.x)
    ahead, back = metric.pull(in_float64(chains.target.evaluate(points)[1])).chunk(2)
    hessian = (ahead - back) / (2 * width)
    # Its asymmetry is the error of the differences, and a curvature below that is no curvature.
    symmetric, error = (hessian + hessian.T) / 2, (hessian - hessian.T).abs().max()
    if not hessian.isfinite().all() or torch.linalg.eigvalsh(symmetric)[0] <= error:
        return math.inf
    gradient = in_float64(state.whitened_gradient[chain])
    return float(gradient @ torch.linalg.solve(symmetric, gradient)) / 2
