"""The check that an underdamped run ends at its temperature, so that βm E v² = 1."""

import math

import torch
from torch import Tensor

from tamed_torch.solving.observers.observer import Observer, RunLog
from tamed_torch.support.errors import StepWarning
from tamed_torch.support.tensors import is_plain

# These are judgements: the miss that matters, its standard errors, and the γt after which any start is forgotten.
_TOO_LARGE, _SURE, _RELAXED = 0.05, 4.5, 20.0


class TemperatureCheck(Observer):
    """Compares the kinetic energy of the last states with equipartition."""

    def finish(self, log: RunLog, x: Tensor) -> None:
        equation, dt = log.problem.equation, log.problem.grid.dt
        assert equation.inertia is not None
        friction, speed = equation.inertia
        is_relaxed = float(torch.as_tensor(friction).min()) * dt * len(log.steps) >= _RELAXED
        if log.has_warned or not (is_relaxed and is_plain(x)) or equation.followers:
            return
        scaled = x[:, 1] / speed
        miss, error = float(scaled.square().mean()) - 1, math.sqrt(2 / scaled.numel())
        if not (abs(miss) > _SURE * error and abs(miss) - 2 * error > _TOO_LARGE):
            return
        with equation.watcher.undone(x.device) as reach:
            if reach.iterators:
                return
            # A system that is still sliding downhill is truly hot, by the power of its forces over the friction.
            power = scaled * equation.forms["f_acceleration"](None, x.clone()) / (speed * friction)
        if miss > 0 and power.mean() > max(0.5 * miss, 3 * float(power.std()) * error):
            return
        halvings = max(1, math.ceil(0.5 * math.log2(min(abs(miss), 100) / (0.5 * _TOO_LARGE))))
        log.warn(
            f"the step is too long for this answer: the run ends with a kinetic temperature of {1 + miss:.3g} times "
            f"1/beta. Use dt={dt / 2**halvings:.3g}. A force that is random, or is no gradient, also heats a system",
            StepWarning,
        )
