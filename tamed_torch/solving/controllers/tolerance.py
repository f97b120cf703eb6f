"""The controller behind `adaptive=True`, which splits a step until its local error meets a tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.brownian.tree import MOST_DEPTH, Attempt, Walk
from tamed_torch.solving.controllers.controller import Controller, Trial
from tamed_torch.solving.controllers.probe import StiffnessProbe
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Stepper
from tamed_torch.solving.wrappers.halved import Halved
from tamed_torch.support import randomness

_BUDGET = 1 << 16  # A judgement: large, since it is `dt_min` that should limit the splits of a step.
# The shares of a step at which the test looks for a change with time. They are irrational and unrelated, so that no
# periodic forcing has the phase of the step's start at both. The later is near the ¾ that the probe's factors assume.
_EARLY, _LATE = math.sqrt(2) - 1, 3 - math.sqrt(5)


@dataclass
class Tolerance(Controller):
    """A step is too long if its local error exceeds atol + rtol·|y|, in the root mean square over the coordinates."""

    rtol: float
    atol: float
    dt_min: float
    guard: Controller | None = None  # In small units, atol alone would pass a step that is not even stable.
    title = "the tolerance"
    usual_pieces = 32
    strains = True  # At the shortest step that the user allows, taming a finite result would only make it worse.

    def prepared(self, stepper: Stepper, equation: Equation) -> Stepper:
        # The difference between a step and its halves depends on the noise, which biases a method of strong order ½.
        return Halved(stepper) if stepper.traits.strong_orders[equation.noise_type] >= 1 else stepper

    def trial(self, stepper: Stepper, start: Point, carry: Carry, interval: Interval) -> Trial:
        draws = randomness.state(start.y.device)
        probe = None if stepper.traits.halves else StiffnessProbe(start, interval, stepper).iterate()
        guarded = self.guard and self.guard.trial(stepper, start, carry, interval)
        step = guarded.step if guarded else stepper.step(start, carry, interval)
        with torch.no_grad():
            y = step.carry["y"]
            if probe:
                error, size = probe.local_error(interval.at(_LATE)) + (y - y), carry["y"]  # y − y shows an overflow.
            else:
                assert step.error is not None
                error, size = step.error().abs(), torch.maximum(y.abs(), carry["y"].abs())
            error = torch.maximum(error, _aliasing(start, interval, draws))
            ratio = error / (self.atol + self.rtol * size.abs() + torch.finfo(y.dtype).tiny)
            missed = ~((ratio * ratio).reshape(len(y), -1).mean(1) <= 1)
        if guarded:
            return Trial(step, missed | guarded.doubt, lambda: missed | guarded.too_long())
        return Trial(step, missed, lambda: missed)

    def walk(self, attempt: Callable[..., Attempt], dt: float) -> Walk:
        shortest = max(self.dt_min / dt, 2.0**-MOST_DEPTH)
        return Walk(attempt, max(0, math.ceil(-math.log2(shortest))), _BUDGET)

    def failure(self, dt: float) -> tuple[str, str]:
        what = f"missed rtol and atol at the shortest step, dt_min={self.dt_min:g}"
        return what, "Lower dt_min or loosen the tolerances; but if atol is not far below the state, lower atol"


def _aliasing(start: Point, interval: Interval, draws: list[Tensor]) -> Tensor:
    """Estimate the error from how the coefficients bend in time, which a step and its halves can both miss.

    It is of order h³, so that it splits few steps of a smooth problem.
    """
    if interval.t is None:
        return torch.zeros_like(start.y)

    def at(share: float) -> tuple[Tensor, Tensor]:
        with randomness.replaying(draws, start.y.device):
            point = Point(start.equation, interval.at(share), start.y) if share else start
            return interval.h * point.drift, interval.root * point.diffusion_rows

    error = torch.zeros_like(start.y)
    for here, early, late in zip(at(0), at(_EARLY), at(_LATE), strict=True):
        departure = early - here - _EARLY / _LATE * (late - here)
        error = error + torch.linalg.vector_norm(departure.reshape(*error.shape, -1), dim=-1)
    return error
