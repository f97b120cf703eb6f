"""Paths that each run only within a window of time, on one shared grid."""

import torch

from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Step, Traits, Wrapper
from tamed_torch.support.tensors import along_paths


class Windowed(Wrapper):
    """Leaves a path as it is wherever the feed "share", the share of the step within the path's window, is 0."""

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step, is_open = self.inner.step(start, carry, interval), interval.noise["share"] > 0
        parts = {
            name: part if part is carry[name] else torch.where(along_paths(is_open, part), part, carry[name])
            for name, part in step.carry.items()
        }
        return step._replace(carry=parts)


def can_be_slowed(equation: Equation, traits: Traits) -> bool:
    """Tell whether all of a step comes from the forms' values in that step, so that `Equation.slowed` shortens it."""
    return not (equation.linear or equation.inertia or traits.carries)
