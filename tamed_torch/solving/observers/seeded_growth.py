"""The check for an unstable state of rest, which the rounding of a transform would upset."""

import math

import torch
from torch import Tensor

from tamed_torch.solving.observers.observer import Observer, RunLog
from tamed_torch.support.errors import TamingWarning

# These are judgements: the share of the sites that must be at rest, and the share of the state that rounding must
# reach.
_MANY, _VISIBLE = 0.1, 0.01


class SeededGrowthCheck(Observer):
    """A transform spreads the rounding of the largest values over all sites, where a difference scheme keeps 0 as 0."""

    def finish(self, log: RunLog, x: Tensor) -> None:
        (equation, grid, *_), x0 = log.problem, log.x0
        if isinstance(equation.constant, float) and equation.constant:
            return
        eps, size, time = torch.finfo(x0.dtype).eps, float(x0.abs().max()), grid.time_of(log.steps[0])
        with equation.watcher.undone(x0.device) as reach:
            if reach.iterators or not size:
                return
            here, nudged = (log.problem.at(time, x0 + shift * size) for shift in (0, math.sqrt(eps)))
            at_rest = (x0.abs() <= eps * size) & (
                grid.dt * here.drift.abs() + math.sqrt(grid.dt) * here.noise_size <= eps * size
            )
            rates = (nudged.drift - here.drift)[at_rest] / (math.sqrt(eps) * size)
            if len(rates) < _MANY * x0.numel():
                return
            tiny = log.problem.at(time, x0 + 16 * eps * size).drift - here.drift  # A cut-off keeps rounding down.
        rate = min(float(rates.median()), 2 * float(tiny[at_rest].median()) / (16 * eps * size))
        if rate * grid.dt * len(log.steps) > math.log(_VISIBLE / eps):
            log.warn(
                f"part of the field starts at 0, where the drift grows at the rate {rate:.3g}. The transforms of "
                "linear= leave rounding errors there, which that growth makes visible by t = "
                f"{time + math.log(_VISIBLE / eps) / rate:.3g}. Cut the growth off, as with f(u) * (u > 1e-12) in "
                "float64, or put the linear part back into the drift",
                TamingWarning,
            )
