"""The guard for a method whose own two stages already measure the stiffness, so that a sound step costs no probe."""

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.splicing import recorded_unevaluated
from tamed_torch.solving.controllers.controller import Trial
from tamed_torch.solving.controllers.guard import Guard
from tamed_torch.solving.controllers.probe import StiffnessProbe, failures, larger
from tamed_torch.solving.stepper import Carry, Interval, Point, Stepper

# Any coordinate's move may happen to be 0 while its neighbours change its drift. A move therefore counts as at least
# this share of the noise's size. It is a judgement: with less, a large lattice would be in doubt at every step.
_LEAST_MOVE = 0.25


class StageGuard(Guard):
    """Doubts a step whose drift changed too much between its stages, and only then runs `StiffnessProbe`.

    The doubt depends on the noise, which a method of strong order 1 can bear. So the noise must be additive.
    """

    probes = 0

    def trial(self, stepper: Stepper, start: Point, carry: Carry, interval: Interval) -> Trial:
        limit = stepper.traits.stiffness_limit
        probe = StiffnessProbe(start, interval, stepper)
        step = stepper.step(start, carry, interval)
        _, end = step.stages[-1]
        with torch.no_grad():
            move, k = probe.reach()
            h = interval.h if isinstance(interval.h, Tensor) else move.new_full((), interval.h)
            (doubt,) = _doubt(start.y, end.y, start.drift, end.drift, move, k, h, limit)

        def too_long() -> Tensor:
            probe.iterate()
            fails = probe.too_long() | probe.surged(end.drift)
            return doubt & (fails if probe.may_overshoot(end) is None else fails | probe.overshoots())

        return Trial(step, doubt, too_long)


@recorded_unevaluated
def _doubt(
    x: Tensor, end: Tensor, drift: Tensor, later: Tensor, move: Tensor, k: Tensor, h: Tensor, limit: float
) -> tuple[Tensor]:
    """A move of the drift that is longer than the state may have crossed a parabola, and found the drift unchanged."""
    moved = (end - x).abs()
    moved = larger(moved, _LEAST_MOVE * k) if x.numel() > len(x) else moved
    is_sound = (h * (1 / limit) * (later - drift).abs() <= moved) & (move.abs() <= larger(x.abs(), 2 * k))
    return (failures(is_sound, x),)
