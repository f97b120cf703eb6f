"""The plain mirror, for a wall on which the noise has no direction of its own."""

from dataclasses import dataclass

from torch import Tensor

from tamed_torch.solving.bounds import Bounds
from tamed_torch.solving.stepper import Interval, Point
from tamed_torch.solving.wrappers.constraint import Constraint


@dataclass
class Reflected(Constraint):
    """Mirrors a path back inside after each step that ends beyond a bound."""

    bounds: Bounds

    def constrain(self, y: Tensor, start: Point, interval: Interval) -> Tensor:
        return self.bounds.fold(y)
