"""Paths on the unit sphere, by projection."""

from torch import Tensor

from tamed_torch.solving.stepper import Interval, Point
from tamed_torch.solving.wrappers.constraint import Constraint


class Projected(Constraint):
    """Takes the inner stepper's step, and then moves each path to the nearest point of the sphere."""

    def constrain(self, y: Tensor, start: Point, interval: Interval) -> Tensor:
        return y / y.norm(dim=1, keepdim=True)
