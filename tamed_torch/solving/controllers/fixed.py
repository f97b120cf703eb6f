"""The controller for fixed steps that are refined, which takes a walk although no step is tested."""

from collections.abc import Callable

import torch

from tamed_torch.brownian.tree import Attempt, Walk
from tamed_torch.loop import Normal
from tamed_torch.solving.controllers.controller import Controller, Trial
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Step, Stepper, Wrapper


class Fixed(Controller):
    """Passes every step."""

    probes = 0

    def prepared(self, stepper: Stepper, equation: Equation) -> Stepper:
        return _Divisible(stepper)

    def trial(self, stepper: Stepper, start: Point, carry: Carry, interval: Interval) -> Trial:
        never = torch.zeros_like(interval.node.spent, dtype=torch.bool)  # type: ignore[arg-type]
        return Trial(stepper.step(start, carry, interval), never, lambda: never)

    def walk(self, attempt: Callable[..., Attempt], dt: float) -> Walk:
        return Walk(attempt, 0, 1)


class _Divisible(Wrapper):
    """Gives a method of a fixed length the standardised noise that a step's tree divides."""

    def __post_init__(self) -> None:
        self.traits = self.inner.traits._replace(fixed_length=False)

    def normals(self, shape: tuple[int, ...], dt: float) -> dict[str, Normal]:
        return Stepper.normals(self, shape, dt)

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        return self.inner.step(start, carry, interval)
