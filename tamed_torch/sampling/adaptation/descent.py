"""Brings far chains in by gradient descent, for the kernels whose speed no gradient can raise."""

import torch

from tamed_torch.sampling.chains import Chains

# These numbers are judgements. A typical point lies d/2 above a Gaussian's minimum, so a chain is far if one step
# lowers its energy by this multiple of d, and by this amount more.
_FALL_A_COORDINATE, _LEAST_FALL, _MOST_STEPS = 2, 20, 60


def descend(chains: Chains) -> None:
    """Move the far chains downhill. Under a metric that is right, the first step is Newton's."""
    state, metric = chains.state, chains.metric.to(chains.state.x)
    rate, fall = torch.ones_like(state.energy), _FALL_A_COORDINATE * chains.target.size + _LEAST_FALL
    for _ in range(_MOST_STEPS):
        if not (rate * state.whitened_gradient.square().sum(1, keepdim=True) > 2 * fall).any():
            break
        x = state.x - metric.push(rate * state.whitened_gradient)
        energy, gradient = chains.target.evaluate(x)
        whitened, energy = metric.pull(gradient), energy[:, None]
        falls = (energy < state.energy - fall) & (energy + whitened.sum(1, keepdim=True)).isfinite()
        state, rate = state.moved(falls, x, whitened, energy), rate * torch.where(falls, 2.0, 0.2)
    chains.state = state
