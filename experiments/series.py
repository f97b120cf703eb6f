"""This module simulates series whose drift and noise are known, so that a fit can be compared with the truth."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch

import tamed_torch as tt


def wells(x):
    return x - x**3


def cycle(x):
    return x * (1 - (x * x).sum(1, keepdim=True)) + torch.stack([-x[:, 1], x[:, 0]], 1)


def sinusoid(x):
    return (3 * x).sin() - 0.3 * x


@dataclass(frozen=True)
class Truth:
    """An SDE with known coefficients, which is observed every `interval` with errors whose sd is `error`."""

    drift: Callable
    interval: float
    size: int = 1
    sigma: object = 0.7
    error: float = 0.0
    options: dict = field(default_factory=dict)  # These arguments make `fit` well specified.

    def states(self, seed, runs=200, length=200):
        """Return exact states in equilibrium, with the shape `(runs, length, size)`."""
        sde = tt.TamedEulerSDE(self.drift, self.sigma, 0.0025, taming="threshold")
        x0 = torch.randn(runs, self.size, generator=torch.Generator().manual_seed(seed))
        times = 20 + self.interval * torch.arange(length, dtype=torch.float64)
        return sde.path(x0, torch.cat([times.new_zeros(1), times]), seed=seed)[1:].transpose(0, 1)

    def observed(self, states, seed):
        """Return the states with the measurement errors added."""
        return states + self.error * torch.randn(states.shape, generator=torch.Generator().manual_seed(seed + 1))

    @torch.no_grad()
    def miss(self, sde, states):
        """Return the relative L² error of a fitted drift, over the given states."""
        x = states.flatten(0, 1)
        return float((sde.drift(x) - self.drift(x)).norm() / self.drift(x).norm())


TRUTHS = {
    "wells, fine": Truth(wells, 0.01),
    "wells": Truth(wells, 0.1),
    "wells, coarse": Truth(wells, 0.5),
    "cycle": Truth(cycle, 0.05, 2),
    "sinusoid, coarse": Truth(sinusoid, 0.5),
    "measurement noise": Truth(wells, 0.05, error=0.15, options={"measurement_noise": True}),
    "correlated noise": Truth(wells, 0.05, 2, torch.tensor([[0.7, 0], [0.49, 0.5]]), options={"noise": "full"}),
    "state noise": Truth(torch.neg, 0.05, sigma=lambda x: 0.7 + 0.4 * x.tanh(), options={"noise": "state"}),
}
