"""Ralston's two-stage method for additive noise."""

from tamed_torch.solving.stepper import SECOND_ORDER_LIMIT, Carry, Interval, Point, Step, Stepper, Traits, runge_kutta


class Ralston(Stepper):
    """It has order 2 without noise and strong order 1 with it, for two evaluations of the drift a step."""

    traits = Traits({"additive": 1}, "ito", SECOND_ORDER_LIMIT)

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        noise = start.diffusion_increment(interval.increment)
        later = Point(start.equation, interval.at(2 / 3), start.y + 2 / 3 * (interval.h * start.drift + noise))
        return runge_kutta(carry, interval, [(1 / 4, start), (3 / 4, later)], noise)
