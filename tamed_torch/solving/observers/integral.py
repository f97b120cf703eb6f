"""Integrals along a path, such as torchsde's `logqp`."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from tamed_torch.solving.observers.observer import Observer
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, quadrature


@dataclass(kw_only=True)
class Integral(Observer):
    """∫ integrand dt, one number for each path, by the stages and weights with which the method sums the drift."""

    name: str
    integrand: Callable[[Point], Tensor]

    def update(self, start: Point, carry: Carry, interval: Interval, step: Step) -> Tensor:
        return carry[self.name] + quadrature(interval, step.stages, self.integrand)
