"""Step doubling: one step as two of half its length, on the same Brownian path."""

import math
from collections.abc import Mapping
from typing import Any

from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Stepper, Wrapper


class Halved(Wrapper):
    """Takes the two halves of each step, and offers their difference from the whole step as the error."""

    def __post_init__(self) -> None:
        self.traits = self.inner.traits._replace(halves=True, evaluates_once=False)

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        node = interval.node
        left, right = {"normal": node.left, "area": node.left_area}, {"normal": node.right, "area": node.right_area}
        step = in_halves(self.inner, start, carry, interval, left, right)
        return step._replace(
            error=lambda: self.inner.step(start, carry, interval).carry["y"] - step.carry["y"],
            # A step as far as the output meets the tolerance as the whole step does, which a straight line would not.
            inside=lambda: self.inner.step(start, carry, interval.until_the_output()[0]).carry["y"],
        )


def in_halves(
    stepper: Stepper, start: Point, carry: Carry, whole: Interval, left: Mapping[str, Any], right: Mapping[str, Any]
) -> Step:
    """Cross an interval in two steps, whose noises are `left` and `right`."""
    middle, h, root = whole.at(0.5), 0.5 * whole.h, math.sqrt(0.5) * whole.root
    first = stepper.step(start, carry, Interval(whole.t, middle, h, root, left))
    later = Interval(middle, whole.end, h, root, right)
    second = stepper.step(stepper.start(start.equation, first.carry, middle), first.carry, later)
    return Step(second.carry, [(0.5 * weight, point) for weight, point in (*first.stages, *second.stages)])
