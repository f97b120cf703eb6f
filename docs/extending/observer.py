"""The running maximum of a path."""

import torch
from torch import Tensor

from tamed_torch.solving.observers.observer import Observer
from tamed_torch.solving.stepper import Carry, Interval, Point, Step


class RunningMaximum(Observer):
    """Keeps the largest value that each coordinate has had at the end of a step."""

    name = "maximum"

    def init(self, carry: Carry) -> Tensor:
        return carry["y"]

    def update(self, start: Point, carry: Carry, interval: Interval, step: Step) -> Tensor:
        return torch.maximum(carry[self.name], step.carry["y"])
