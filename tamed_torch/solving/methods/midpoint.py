"""The midpoint method, for Stratonovich SDEs."""

from tamed_torch.carry import Carry
from tamed_torch.solving.equation import Point
from tamed_torch.solving.stepper import HEUN_ORDERS, SECOND_ORDER_LIMIT, Interval, Step, Stepper, Traits, runge_kutta


class Midpoint(Stepper):
    """The explicit midpoint rule. It has weak order 1, for two drifts and two noises a step."""

    traits = Traits(HEUN_ORDERS, "stratonovich", SECOND_ORDER_LIMIT, drifts=2)

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        first = start.diffusion_increment(dW := interval.increment)
        middle = Point(start.equation, interval.at(0.5), start.y + 0.5 * (interval.h * start.drift + first))
        return runge_kutta(carry, interval, [(1, middle)], middle.diffusion_increment(dW))
