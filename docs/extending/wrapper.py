"""Paths on the unit sphere, by projection."""

from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper


class Projected(Wrapper):
    """Takes the inner stepper's step, and then moves each path to the nearest point of the sphere."""

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step = self.inner.step(start, carry, interval)
        y = step.carry["y"]
        return step._replace(carry=step.carry | {"y": y / y.norm(dim=1, keepdim=True)})
