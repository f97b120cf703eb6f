"""The Euler–Heun method, for Stratonovich SDEs."""

from tamed_torch.solving.stepper import HEUN_ORDERS, Carry, Interval, Point, Step, Stepper, Traits, runge_kutta


class EulerHeun(Stepper):
    """Euler's rule for the drift and Heun's for the noise. It has weak order 1, for one drift and two noises a step."""

    traits = Traits(HEUN_ORDERS, "stratonovich")

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        first = start.diffusion_increment(dW := interval.increment)
        end = Point(start.equation, interval.end, start.y + first, alone=True)
        return runge_kutta(carry, interval, [(1, start)], 0.5 * (first + end.diffusion_increment(dW)))
