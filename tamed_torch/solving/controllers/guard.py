"""The guard, which splits a step where it is too long to be stable for a path. It has no setting and no unit."""

from collections.abc import Callable

import torch
from torch import Tensor

from tamed_torch.brownian.tree import Attempt, Walk
from tamed_torch.solving.controllers.controller import Controller, Trial
from tamed_torch.solving.controllers.probe import StiffnessProbe
from tamed_torch.solving.observers.observer import RunLog
from tamed_torch.solving.stepper import Carry, Interval, Point, Stepper
from tamed_torch.support import transforms
from tamed_torch.support.errors import warn
from tamed_torch.support.identity import ByIdentity

# Both are judgements. The depth stays under `tree.MOST_DEPTH`, and lets a cubic drift come in from about 10⁷. The
# budget bounds the work for one path in one step, so that an SDE which really explodes ends with a warning.
DEPTH, BUDGET = 48, 1024
_MANY_PIECES = 48  # A judgement: from here on, splitting costs more than rewriting a model does.
_told = ByIdentity()


class Guard(Controller):
    """Judges a step by `StiffnessProbe`, and by the drift at the method's last stage if that is not the start."""

    title = "the guard"

    def __init__(self, depth: int | None = None) -> None:
        self._depth = depth or DEPTH

    def trial(self, stepper: Stepper, start: Point, carry: Carry, interval: Interval) -> Trial:
        probe = StiffnessProbe(start, interval, stepper).iterate()
        step = stepper.step(start, carry, interval)
        _, last_stage = step.stages[-1]
        with torch.no_grad():
            if last_stage is start:
                return Trial(step, doubt := probe.doubt(step.carry["y"]), lambda: doubt & probe.too_long())
            surged = probe.surged(last_stage.drift)
            doubt, suspect = probe.doubt(step.carry["y"]) | surged, probe.may_overshoot(last_stage)

        def too_long() -> Tensor:
            fails = (doubt & probe.too_long()) | surged
            return fails if suspect is None else fails | probe.overshoots()

        return Trial(step, doubt if suspect is None else doubt | suspect, too_long)

    def walk(self, attempt: Callable[..., Attempt], dt: float) -> Walk:
        return Walk(attempt, self._depth, BUDGET)

    def finish(self, log: RunLog, x: Tensor) -> None:
        if any(transforms.anywhere(each) for each in log.sums.values()):
            super().finish(log, x)
            if not log.has_warned:
                self._judge_the_splits(log, x)

    def _judge_the_splits(self, log: RunLog, x: Tensor) -> None:
        """Say once for each model what it costs that nearly every step is split many times."""
        if (cost := cost_of_splitting(log)) and id(owner := log.problem.equation.owner) not in _told:
            _told.remember(owner, True)
            warn(cost, RuntimeWarning)


def late_splits(log: RunLog) -> float:
    """Return the mean splits of one path in one step, after any early part of the run."""
    steps = log.steps.stop - max(log.cut, log.steps.start)
    return transforms.total(log.tallies("late").splits) / len(log.x0) / steps if "late" in log.sums else 0


def cost_of_splitting(log: RunLog) -> str | None:
    """Describe the cost of a run whose steps were split many times, or return None for any other run."""
    pieces, dt, equation = 1 + late_splits(log), log.problem.grid.dt, log.problem.equation
    # A short run may spend all its splits on coming in from afar.
    if pieces < (_MANY_PIECES if log.cut else max(2 * _MANY_PIECES, BUDGET / 2 / max(len(log.steps), 1))):
        return None
    remedy = "If a linear term is stiff, such as a Laplacian, pass it as linear=, which takes it exactly at any dt"
    if equation.linear:
        remedy = "The stiffness is in the noise or the rest of the drift, whose linear terms can join linear="
    return (
        f"the guard split a typical step into {pieces:.0f} pieces, so the solve took over {pieces:.0f} times as long "
        f"as one whose steps of {dt:g} stay whole. {remedy} (in `options` for sdeint and solve)"
    )
