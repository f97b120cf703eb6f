"""Paths that never stop, but carry their chance of not having met the surface on which the form "stop" is 0."""

import torch
from torch import Tensor

from tamed_torch.solving.crossing import Crossing
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper
from tamed_torch.solving.wrappers.stopped import starts_inside
from tamed_torch.support.tensors import along_paths


class Weighted(Wrapper):
    """Keeps that chance in "survival", which is continuous in the path wherever noise crosses the surface.

    The part "sharp" adds up the chance that was lost where no noise did, and so has no gradient.
    """

    def __post_init__(self) -> None:
        self.traits = self.inner.traits._replace(
            weak_order=1, reads_end=True, outputs=(*self.inner.traits.outputs, "survival")
        )

    def init(self, problem: Problem, y0: Tensor) -> Carry:
        return super().init(problem, y0) | {"survival": starts_inside(problem, y0), "sharp": y0.new_zeros(len(y0))}

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step, before = self.inner.step(start, carry, interval), carry["survival"]
        crossing = Crossing(start, carry["y"], step.carry["y"], interval, smooth=True)
        after = before * (1 - crossing.chance)
        after = torch.where(after < torch.finfo(after.dtype).eps ** 4, 0, after)  # A subnormal number would be slow.
        y = torch.where(along_paths(before > 0, start.y), crossing.end, step.carry["y"])
        parts = {"y": y, "survival": after, "sharp": carry["sharp"] + before.detach() * crossing.is_sharp}
        # A later stage has the later weight, so that an integrand need not exist beyond the surface.
        stages = [(weight * (before if point is start else after), point) for weight, point in step.stages]
        return step._replace(carry=step.carry | parts, stages=stages)
