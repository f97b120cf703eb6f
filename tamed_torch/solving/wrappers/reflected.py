"""Reflection at bounds. Truncation, the other boundary, changes the equation instead: see `Equation.bounded`."""

from dataclasses import dataclass

from tamed_torch.solving.bounds import Bounds
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper


@dataclass
class Reflected(Wrapper):
    """Mirrors a path back inside after each step that ends beyond a bound."""

    bounds: Bounds

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step = self.inner.step(start, carry, interval)
        return step._replace(carry=step.carry | {"y": self.bounds.mirror(step.carry["y"])})
