"""Heun's method, for Stratonovich SDEs."""

from tamed_torch.carry import Carry
from tamed_torch.solving.equation import Point
from tamed_torch.solving.stepper import HEUN_ORDERS, SECOND_ORDER_LIMIT, Interval, Step, Stepper, Traits, runge_kutta


class Heun(Stepper):
    """The explicit trapezoidal rule. It has weak order 1, for two drifts and two noises a step."""

    traits = Traits(HEUN_ORDERS, "stratonovich", SECOND_ORDER_LIMIT, drifts=2)

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        first = start.diffusion_increment(dW := interval.increment)
        end = Point(start.equation, interval.end, start.y + interval.h * start.drift + first)
        return runge_kutta(carry, interval, [(0.5, start), (0.5, end)], 0.5 * (first + end.diffusion_increment(dW)))
