"""This module holds the equation and the measurements that the experiments on the paper's claims share."""

import numpy as np
import torch

import tamed_torch as tt

SIGMA = 2**0.5


def cubic(x):
    return -x - x**3


def square(x):
    return (x * x).mean(1)


def second_moment(drift=cubic, sigma=lambda x: SIGMA + 0 * x):
    """Return E x² under the invariant law of a one-dimensional SDE, exp(∫2f/σ²)/σ², by quadrature."""
    x = torch.linspace(-8, 8, 160_001, dtype=torch.float64)
    weights = (torch.cumulative_trapezoid(2 * drift(x) / sigma(x) ** 2, x).softmax(0)) / sigma(x[1:]) ** 2
    return float((weights * x[1:] ** 2).sum() / weights.sum())


def schemes_moment(dt, numbers, size=1, drift=cubic, sigma=SIGMA, **options):
    """Return E x² under a scheme's invariant law and its standard error, from about `numbers` coordinates in all."""
    sde, x0 = (
        tt.TamedEulerSDE(drift, sigma, dt, check=False, **options),
        torch.zeros(max(16, int(numbers) // size), size),
    )
    return stationary_moment(lambda times: sde.path(x0, times, seed=0), dt)


def stationary_moment(solve, dt):
    """Return E x² under a solver's invariant law and its standard error, from 20 late times on each path."""
    means = solve(dt * np.round(np.r_[0, 10:30] / dt))[1:].square().mean((0, 2), dtype=torch.float64)
    return float(means.mean()), float(means.std()) / len(means) ** 0.5


def slope(x, y, log_x=True):
    """Return the least-squares slope of log |y| against log x, or against x if `log_x` is false."""
    return round(float(np.polyfit(np.log(x) if log_x else x, np.log(np.abs(y)), 1)[0]), 3)
