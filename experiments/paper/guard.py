"""This experiment compares the guard with the fixed tamings, by bias against cost, in two units of length."""

from types import SimpleNamespace

import numpy as np
import torch

import tamed_torch as tt
from experiments.paper.common import SIGMA, cubic, second_moment, stationary_moment
from tamed_torch.plots import grid

_TAMINGS = ("norm", "threshold", "inward", "adaptive")  # In one dimension, "coordinate" is "norm".
_SOLVERS = {taming: ("tamed_euler", {"taming": taming}) for taming in _TAMINGS} | {"sdeint's default": (None, {})}
_PATHS_TO_COUNT, _TIME_TO_COUNT = 4, 20


def guard(paths, steps, units):
    figure, (axes,) = grid(1, len(units), width=4.8, height=3.6)
    numbers = {}
    for axis, unit in zip(axes, units, strict=True):
        for name, (method, options) in _SOLVERS.items():
            costs = [_cost(unit, dt, method, options) for dt in steps]
            means, errors = np.transpose([_moment(unit, dt, method, options, int(paths)) for dt in steps])
            biases = means - second_moment()
            axis.errorbar(
                costs, abs(biases), 2 * errors, fmt="s--" if name == "threshold" else "o-", markersize=3, label=name
            )
            numbers[f"{name}, unit {unit}"] = {"cost": np.round(costs, 1).tolist(), "bias": biases.round(4).tolist()}
        axis.set(xscale="log", yscale="log", ylim=(1e-4, 100), title=f"in units of {unit:,}")
        axis.set(xlabel="drift evaluations in a unit of time", ylabel="|bias| in E X²")
    axes[0].legend(fontsize=8, ncols=2)
    return figure, numbers


def _solve(unit, paths, times, dt, method, options, on_call=lambda: None):
    def f(t, y):
        on_call()
        return unit * cubic(y / unit)

    sde = SimpleNamespace(f=f, g=lambda t, y: torch.full_like(y[..., None], unit * SIGMA))
    sde.sde_type, sde.noise_type = "ito", "additive"
    options = {"check": False, "seed": 0} | options
    return tt.sdeint(sde, torch.zeros(paths, 1), times.tolist(), None, method, dt, options=options) / unit


def _moment(unit, dt, method, options, paths):
    return stationary_moment(lambda times: _solve(unit, paths, times, dt, method, options), dt)


def _cost(unit, dt, method, options):
    """Return the drift evaluations in a unit of time, counted on single paths and with the guard's own included."""
    calls = []
    for seed in range(_PATHS_TO_COUNT):
        settings = options | {"engine": "eager", "seed": seed}
        _solve(unit, 1, np.array([0, _TIME_TO_COUNT]), dt, method, settings, lambda: calls.append(None))
    return len(calls) / (_PATHS_TO_COUNT * _TIME_TO_COUNT)
