"""Integrals along a path, of functions that are forms of the equation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper, quadrature


@dataclass
class Integrated(Wrapper):
    """Integrates the form `name` into the part `name`, by the stages with which the method sums the drift.

    Kahan's summation keeps what rounding has dropped, without which a float32 sum would stall after 10⁷ steps. The part
    is (paths, 2, *shape), with the total and then what was dropped. As a part of its own, that remainder would differ
    between the engines by all of its size, and fail a new kernel's check.
    """

    name: str
    shape: tuple[int, ...]  # That of one path's value.

    def __post_init__(self) -> None:
        self.traits = self.inner.traits._replace(outputs=(*self.inner.traits.outputs, self.name))

    def init(self, problem: Problem, y0: Tensor) -> Carry:
        return super().init(problem, y0) | {self.name: y0.new_zeros(len(y0), 2, *self.shape)}

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step, (before, dropped) = self.inner.step(start, carry, interval), carry[self.name].unbind(1)
        term = quadrature(interval, step.stages, lambda point: point.equation.forms[self.name](point.t, point.y))
        term = term + dropped.detach()
        total = before + term
        dropped = (term - (total - before)).detach().nan_to_num(0, 0, 0)  # An infinite total stays so.
        return step._replace(carry=step.carry | {self.name: torch.stack([total, dropped], 1)})
