"""Step doubling: one step as two of half its length, on the same Brownian path."""

import math
from collections.abc import Mapping
from typing import Any

import torch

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
            inside=lambda: self.inner.step(start, carry, _until_the_output(interval)).carry["y"],
        )


def _until_the_output(whole: Interval) -> Interval:
    """Return the part of an interval before its dense output, on the same Brownian path.

    A step over it meets the tolerance as the whole step does, which a straight line would not. Its Lévy area is that
    of the parabola which the whole area predicts.
    """
    node = whole.node
    assert node.output_fraction is not None
    share = torch.where(node.output_fraction > 0, node.output_fraction, 1)
    increment = share * whole.noise["normal"] + (0 if node.bridge is None else node.bridge)
    noise = {"normal": increment / share.sqrt(), "area": whole.noise.get("area", 0) * share * share.sqrt()}
    end = whole.t if whole.t is None else torch.minimum(whole.t + share * whole.h, whole.end)
    return Interval(whole.t, end, share * whole.h, share.sqrt() * whole.root, noise)


def in_halves(
    stepper: Stepper, start: Point, carry: Carry, whole: Interval, left: Mapping[str, Any], right: Mapping[str, Any]
) -> Step:
    """Cross an interval in two steps, whose noises are `left` and `right`."""
    middle, h, root = whole.at(0.5), 0.5 * whole.h, math.sqrt(0.5) * whole.root
    first = stepper.step(start, carry, Interval(whole.t, middle, h, root, left))
    later = Interval(middle, whole.end, h, root, right)
    second = stepper.step(stepper.start(start.equation, first.carry, middle), first.carry, later)
    return Step(second.carry, [(0.5 * weight, point) for weight, point in (*first.stages, *second.stages)])
