"""The Euler–Maruyama method."""

from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Stepper, Traits, runge_kutta


class Euler(Stepper):
    """y′ = y + h f + g ΔW. It has weak order 1, and evaluates the drift and the noise once a step."""

    traits = Traits(evaluates_once=True)

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        return runge_kutta(carry, interval, [(1, start)], start.diffusion_increment(interval.increment))
