"""What `Integrator` asks of a way to step, and the noise that it hands over."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from tamed_torch.brownian.tree import Brownian, Noise
from tamed_torch.loop import Loop, State
from tamed_torch.solving.equation import Equation, Point
from tamed_torch.solving.grid import Grid, as_column


class GivenNoise(Protocol):
    """A Brownian motion that the user brings, standardised as a tree's noise is."""

    inside: Brownian | None  # None leaves the inside of a step to Philox.
    bridges: bool  # Whether outputs between grid points follow it, or a straight line.

    def over(self, step: int) -> Noise: ...


@dataclass
class OneIncrement:
    normal: Tensor
    inside: Brownian | None = None
    bridges: bool = True

    def over(self, step: int) -> Noise:
        return (self.normal,)


@dataclass(frozen=True)
class Problem:
    """A state is y, then the integral of the divergence if the equation has a prior, then what the method carries."""

    equation: Equation
    grid: Grid
    noise: GivenNoise | None = None

    @property
    def results(self) -> int:
        """The parts of the state that the user gets."""
        return 1 + ("h" in self.equation.forms)

    def at(self, time: float, x: Tensor) -> Point:
        """The equation at one point, outside any step."""
        return Point(self.equation, as_column(time, x) if self.equation.timed else None, x, alone=True)


class Stepper(Protocol):
    @property
    def splits(self) -> bool:
        """Whether it may split a step."""

    @property
    def repeats_calls(self) -> bool:
        """Whether a step may evaluate the drift or the noise more than once."""

    def loop(self, problem: Problem, like: Tensor, parts: int, looks: bool) -> Loop:
        """With `looks`, the state has a copy of each result before its `parts` parts, for outputs between steps."""

    def start(self, problem: Problem, y0: Tensor) -> State: ...
