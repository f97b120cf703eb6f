"""The step that a path takes where splitting cannot make a step short enough."""

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.splicing import recorded_unevaluated
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Stepper


class Backstop(Stepper):
    """Euler's step, with the drift and the noise tamed together by coordinate, and with 1/α = |y|/2."""

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        (y,) = _tamed(start.y, start.diffusion_increment(interval.increment) + interval.h * start.drift)
        return Step(carry | {"y": y}, [(1, start)])


@recorded_unevaluated
def _tamed(y: Tensor, move: Tensor) -> tuple[Tensor]:
    reach = 0.5 * y.abs()
    divisor = reach + move.abs()
    return (y + reach * (move / torch.where(divisor > 0, divisor, 1)),)
