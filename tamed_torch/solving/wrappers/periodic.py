"""Periodic bounds, as for an angle."""

from dataclasses import dataclass

from torch import Tensor

from tamed_torch.solving.bounds import Period
from tamed_torch.solving.stepper import Carry, Interval, Point
from tamed_torch.solving.wrappers.constraint import Constraint


@dataclass
class Periodic(Constraint):
    """Brings a path that leaves by one bound back in by the other."""

    period: Period

    def __post_init__(self) -> None:
        self.traits = self.inner.traits._replace(settled=lambda y, before, after: self.period.wrap(y))

    def constrain(self, y: Tensor, start: Point, interval: Interval) -> Tensor:
        return self.period.wrap(y)

    def moved(self, carry: Carry, to: Point) -> Carry:
        """A primed part holds coefficients alone, which wrapping does not change."""
        return carry | {"y": to.y} if self.traits.primed else super().moved(carry, to)
