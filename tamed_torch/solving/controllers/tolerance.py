"""The controller behind `adaptive=True`, which splits a step until its local error meets a tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from tamed_torch.brownian.tree import MOST_DEPTH, Attempt, Walk
from tamed_torch.solving.controllers.controller import Controller, Trial
from tamed_torch.solving.controllers.probe import StiffnessProbe
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Stepper
from tamed_torch.solving.wrappers.halved import Halved

_BUDGET = 1 << 16  # A judgement: large, since it is `dt_min` that should limit the splits of a step.


@dataclass
class Tolerance(Controller):
    """A step is too long if its local error exceeds atol + rtol·|y|, in the root mean square over the coordinates."""

    rtol: float
    atol: float
    dt_min: float
    strains = True  # At the shortest step that the user allows, taming a finite result would only make it worse.

    def prepared(self, stepper: Stepper, equation: Equation) -> Stepper:
        # The difference between a step and its halves depends on the noise, which biases a method of strong order ½.
        return Halved(stepper) if stepper.traits.strong_orders[equation.noise_type] >= 1 else stepper

    def trial(self, stepper: Stepper, start: Point, carry: Carry, interval: Interval) -> Trial:
        probe = None if stepper.traits.halves else StiffnessProbe(start, interval, stepper.traits.stiffness_limit)
        step = stepper.step(start, carry, interval)
        with torch.no_grad():
            y = step.carry["y"]
            if probe:
                error, size = probe.local_error(interval.at(0.75)) + (y - y), carry["y"]  # y − y shows an overflow.
            else:
                assert step.error is not None
                error, size = step.error(), torch.maximum(y.abs(), carry["y"].abs())
            ratio = error / (self.atol + self.rtol * size.abs() + torch.finfo(y.dtype).tiny)
            missed = ~((ratio * ratio).reshape(len(y), -1).mean(1) <= 1)
        return Trial(step, missed, lambda: missed)

    def walk(self, attempt: Callable[..., Attempt], dt: float) -> Walk:
        shortest = max(self.dt_min / dt, 2.0**-MOST_DEPTH)
        return Walk(attempt, max(0, math.ceil(-math.log2(shortest))), _BUDGET)

    def failure(self, dt: float) -> tuple[str, str]:
        what = f"missed rtol and atol at the shortest step, dt_min={self.dt_min:g}"
        return what, "Lower dt_min, or loosen the tolerances"
