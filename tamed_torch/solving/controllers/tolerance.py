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
# The shares of a step at which the probe looks for a change with time. They are irrational and unrelated, so that no
# periodic forcing has the phase of the step's start at both. The later is near the ¾ that the probe's factors assume.
_INNER_SHARES = (math.sqrt(2) - 1, 3 - math.sqrt(5))
# Dense output has the order of Euler's method, under any stepper. Its chord errs by h²|y″|/8, and Euler by h²|y″|/2.
_CHORD = 0.25


@dataclass
class Tolerance(Controller):
    """A step is too long if its local error exceeds atol + rtol·|y|, in the root mean square over the coordinates.

    The error of dense output counts too, whether or not an output is due, since output times must not change a path.
    """

    rtol: float
    atol: float
    dt_min: float
    strains = True  # At the shortest step that the user allows, taming a finite result would only make it worse.

    def prepared(self, stepper: Stepper, equation: Equation) -> Stepper:
        # The difference between a step and its halves depends on the noise, which biases a method of strong order ½.
        return Halved(stepper) if stepper.traits.strong_orders[equation.noise_type] >= 1 else stepper

    def trial(self, stepper: Stepper, start: Point, carry: Carry, interval: Interval) -> Trial:
        probe = StiffnessProbe(start, interval, stepper.traits.stiffness_limit)
        step = stepper.step(start, carry, interval)
        with torch.no_grad():
            y, size = step.carry["y"], carry["y"]
            early, late = (_euler_error(probe, start, interval, share) for share in _INNER_SHARES)
            error = torch.maximum(early, late) + (y - y)  # y − y shows an overflow.
            if step.error:
                error = torch.maximum(step.error().abs(), _CHORD * error)
                size = torch.maximum(y.abs(), size.abs())
            ratio = error / (self.atol + self.rtol * size.abs() + torch.finfo(y.dtype).tiny)
            missed = ~((ratio * ratio).reshape(len(y), -1).mean(1) <= 1)
        return Trial(step, missed, lambda: missed)

    def walk(self, attempt: Callable[..., Attempt], dt: float) -> Walk:
        shortest = max(self.dt_min / dt, 2.0**-MOST_DEPTH)
        return Walk(attempt, max(0, math.ceil(-math.log2(shortest))), _BUDGET)

    def failure(self, dt: float) -> tuple[str, str]:
        what = f"missed rtol and atol at the shortest step, dt_min={self.dt_min:g}"
        return what, "Lower dt_min, or loosen the tolerances"


def _euler_error(probe: StiffnessProbe, start: Point, interval: Interval, share: float) -> torch.Tensor:
    """Estimate the error of an Euler step from the coefficients at its start, and this share of the way through it."""
    error = probe.local_error(t := interval.at(share))
    if start.equation.noise_type != "additive":
        return error
    # The probe skips additive noise, which can still change with time. A row's length is the size of its change.
    change = Point(start.equation, t, start.y, alone=True).diffusion_rows - start.diffusion_rows
    return error + interval.root * torch.linalg.vector_norm(change.reshape(*error.shape, -1), dim=-1)
