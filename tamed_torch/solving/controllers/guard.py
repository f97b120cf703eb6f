"""The guard, which splits a step where it is too long to be stable for a path. It has no setting and no unit."""

from collections.abc import Callable

import torch

from tamed_torch.brownian.tree import Attempt, Walk
from tamed_torch.solving.controllers.controller import Controller, Trial
from tamed_torch.solving.controllers.probe import StiffnessProbe
from tamed_torch.solving.stepper import Carry, Interval, Point, Stepper

# Both are judgements. The depth stays under `tree.MOST_DEPTH`, and lets a cubic drift come in from about 10⁷. The
# budget bounds the work for one path in one step, so that an SDE which really explodes ends with a warning.
DEPTH, BUDGET = 48, 1024


class Guard(Controller):
    """Judges a step by `StiffnessProbe`, and by the drift at the method's last stage if that is not the start."""

    title = "the guard"

    def trial(self, stepper: Stepper, start: Point, carry: Carry, interval: Interval) -> Trial:
        probe = StiffnessProbe(start, interval, stepper.traits.stiffness_limit).iterate()
        step = stepper.step(start, carry, interval)
        _, last_stage = step.stages[-1]
        with torch.no_grad():
            if last_stage is start:
                return Trial(step, doubt := probe.doubt(step.carry["y"]), lambda: doubt & probe.too_long())
            surged = probe.surged(last_stage.drift)
            doubt, suspect = probe.doubt(step.carry["y"]) | surged, probe.may_overshoot(last_stage)

        def too_long() -> torch.Tensor:
            fails = (doubt & probe.too_long()) | surged
            return fails if suspect is None else fails | probe.overshoots()

        return Trial(step, doubt if suspect is None else doubt | suspect, too_long)

    def walk(self, attempt: Callable[..., Attempt], dt: float) -> Walk:
        return Walk(attempt, DEPTH, BUDGET)
