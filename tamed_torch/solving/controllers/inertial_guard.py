"""The guard for BAOAB, which splits on the method's own verdict, and checks that the splits have done no harm."""

import math

import torch
from torch import Tensor

from tamed_torch.solving.controllers.controller import Trial
from tamed_torch.solving.controllers.guard import Guard, late_splits
from tamed_torch.solving.observers.observer import RunLog
from tamed_torch.solving.stepper import Carry, Interval, Point, Stepper
from tamed_torch.support.errors import StepWarning

# These are judgements. A split adds up to about a tenth of kT, and friction takes γh of the excess a step. Splitting
# matters if it is frequent beside that, or is in this share of the steps, and has happened at least so many times.
_SPLITS_FOR_EACH_LOSS, _MOST_SHARE, _FEWEST_SPLITS = 0.2, 0.05, 16


class InertialGuard(Guard):
    """BAOAB keeps a system's energy only while its step keeps one length, so splitting is for a hot start alone."""

    probes = 0

    def trial(self, stepper: Stepper, start: Point, carry: Carry, interval: Interval) -> Trial:
        step = stepper.step(start, carry, interval)
        assert step.too_long is not None
        with torch.no_grad():
            return Trial(step, too_long := step.too_long(), lambda: too_long)

    def _judge_the_splits(self, log: RunLog, x: Tensor) -> None:
        inertia, dt = log.problem.equation.inertia, log.problem.grid.dt
        assert inertia is not None
        share = late_splits(log)
        splits = share * len(x) * len(log.steps)
        loss = dt * float(torch.as_tensor(inertia.friction).detach().mean()) * x[0, 0].numel()
        if log.cut and splits >= _FEWEST_SPLITS and share > min(_MOST_SHARE, _SPLITS_FOR_EACH_LOSS * loss):
            halvings = math.ceil(math.log2(1 + share)) + 1
            log.warn(
                f"after the first eighth of the run, the guard still made {share:.2g} splits a step. A step whose "
                "length changes pumps energy into a system with inertia, and one that is only just short enough "
                f"leaves the velocities too cold. Use dt={dt / 2**halvings:.3g}, or start nearer to equilibrium",
                StepWarning,
            )
