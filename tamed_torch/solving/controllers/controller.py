"""The contract of a controller, and what all controllers that split steps have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.brownian.tree import SOUND, SPLIT, STRAINED, TAMED, Attempt, Walk
from tamed_torch.compiler.frontend.splicing import recorded_unevaluated, the_rest_follows
from tamed_torch.solving.controllers.probe import is_lost
from tamed_torch.solving.observers.non_finite import about_paths
from tamed_torch.solving.observers.observer import Observer, RunLog
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Step, Stepper
from tamed_torch.support import transforms
from tamed_torch.support.errors import TamingWarning
from tamed_torch.support.tensors import along_paths


class Trial(NamedTuple):
    """A step, and a test of it in two stages, each of which gives a truth for each path."""

    step: Step
    doubt: Tensor  # The first stage is cheap, and errs towards doubting.
    too_long: Callable[[], Tensor]  # The second runs only where some path is in doubt.


class Controller(Observer, ABC):
    """Splits a step in two for the paths that fail its test, and warns of those that it could not help.

    A solver without a controller takes fixed steps.
    """

    title: str | None = None  # What `info` calls a controller that tests its steps.
    # Whether a finite step that fails the test but cannot be split is taken as it is, rather than tamed.
    strains = False
    usual_pieces = 1  # A guess of how many pieces a step ends in, for the choice of an engine.
    probes = 1  # The evaluations of the drift that the first stage of the test adds to a step.

    @abstractmethod
    def trial(self, stepper: Stepper, start: Point, carry: Carry, interval: Interval) -> Trial:
        """Take a step and test it."""

    @abstractmethod
    def walk(self, attempt: Callable[..., Attempt], dt: float) -> Walk:
        """Return the walk over a step's tree, with this controller's limits on its depth and its splits."""

    def failure(self, dt: float) -> tuple[str, str]:
        """Say what befell the paths that reached those limits, and the remedy."""
        what = "had a step that no splitting within the budget made short enough, and were tamed there"
        return what, f"Use a dt below {dt:g}, and check that the SDE has a finite solution"

    def prepared(self, stepper: Stepper, equation: Equation) -> Stepper:
        """Wrap the stepper in whatever the test needs."""
        return stepper

    def attempt(
        self, stepper: Stepper, backstop: Stepper, equation: Equation, carry: Carry, interval: Interval
    ) -> Attempt:
        """Try one node of the tree, and return the carries and each path's verdict."""
        start = stepper.start(equation, carry, interval.t)
        step, doubt, too_long = self.trial(stepper, start, carry, interval)
        if not (transforms.is_recording() or transforms.anywhere(doubt)):
            return Attempt(step.carry, doubt)
        the_rest_follows()
        with torch.no_grad():
            failed, noise = too_long(), start.diffusion_rows if equation.constant is None else None
            (verdict,) = _verdict(
                failed, step.carry["y"], interval.node.spent, start.y, start.drift, noise, self.strains
            )
        if not (transforms.is_recording() or transforms.anywhere(verdict == TAMED)):
            return Attempt(step.carry, doubt, step.carry, verdict)
        start = backstop.start(equation, carry, interval.t) if stepper.traits.carries else start
        reviewed = _with_backstop(verdict, step.carry, backstop, start, carry, interval)
        return Attempt(step.carry, doubt, reviewed, verdict)

    def repeat(
        self, stepper: Stepper, backstop: Stepper, equation: Equation, carry: Carry, interval: Interval, verdict: Tensor
    ) -> Carry:
        """Repeat an attempt whose verdicts are known, in a form that can be differentiated.

        A path feels no coefficients in a step that it does not take, where an overflow would turn gradients to NaN.
        """
        taking = equation.only_for((verdict != SPLIT) & (verdict != TAMED))
        new = stepper.step(stepper.start(taking, carry, interval.t), carry, interval).carry
        if not (transforms.is_recording() or transforms.anywhere(verdict == TAMED)):
            return new
        start = backstop.start(equation.only_for(verdict == TAMED), carry, interval.t)
        return _with_backstop(verdict, new, backstop, start, carry, interval)

    def finish(self, log: RunLog, x: Tensor) -> None:
        if log.sums and transforms.anywhere(unsound := log.tallies().unsound):
            what, remedy = self.failure(log.problem.grid.dt)
            log.warn(about_paths(unsound > 0, what, f"Those paths are not accurate. {remedy}", log), TamingWarning)


def _with_backstop(
    verdict: Tensor, others: Carry, backstop: Stepper, start: Point, carry: Carry, interval: Interval
) -> Carry:
    """Return the backstop's carry for the paths whose verdict is to tame, and `others` for the rest."""
    interval = interval._replace(node=interval.node._replace(bridge=None))
    tamed = backstop.step(start, carry, interval).carry
    return {name: torch.where(along_paths(verdict == TAMED, part), part, others[name]) for name, part in tamed.items()}


@recorded_unevaluated
def _verdict(
    too_long: Tensor, y: Tensor, spent: Any, x: Tensor, drift: Tensor, noise: Tensor | None, strains: bool
) -> tuple[Tensor]:
    lost = is_lost(y)
    # No step is short enough where the coefficients themselves are not finite.
    hopeless = is_lost(x) | is_lost(drift)
    hopeless = hopeless if noise is None else hopeless | is_lost(noise)
    last_resort = torch.where(lost, TAMED, spent * STRAINED) if strains else TAMED
    remedy = torch.where(spent > 0, last_resort, torch.full_like(spent, SPLIT))
    return (torch.where((too_long | lost) & hopeless.logical_not(), remedy, SOUND),)
