"""Integrals along a path, of functions that are forms of the equation."""

from dataclasses import dataclass

from torch import Tensor

from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper, quadrature


@dataclass
class Integrated(Wrapper):
    """Integrates the form `name` into the part `name`, by the stages with which the method sums the drift.

    Kahan's summation keeps what rounding has dropped, without which a float32 sum would stall after 10⁷ steps.
    """

    name: str
    shape: tuple[int, ...]  # That of one path's value.

    def __post_init__(self) -> None:
        self.traits = self.inner.traits._replace(outputs=(*self.inner.traits.outputs, self.name))
        self._dropped = f"dropped from {self.name}"

    def init(self, problem: Problem, y0: Tensor) -> Carry:
        zeros = {name: y0.new_zeros(len(y0), *self.shape) for name in (self.name, self._dropped)}
        return super().init(problem, y0) | zeros

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step = self.inner.step(start, carry, interval)
        term = quadrature(interval, step.stages, lambda point: point.equation.forms[self.name](point.t, point.y))
        term = term + carry[self._dropped]
        total = carry[self.name] + term
        dropped = (term - (total - carry[self.name])).detach().nan_to_num(0, 0, 0)  # An infinite total stays so.
        return step._replace(carry=step.carry | {self.name: total, self._dropped: dropped})
