"""The contract of an observer, and the record of a run that it reads at the end."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from tamed_torch.brownian.tree import WalkTallies
from tamed_torch.engines.choice import Runner
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper
from tamed_torch.support.errors import warn
from tamed_torch.support.tensors import along_paths


@dataclass
class RunLog:
    """A run, with the sums of its tallies for each path, as tensors (tallies, paths)."""

    problem: Problem
    x0: Tensor
    steps: range
    cut: int  # The steps before this one are the early ones.
    sums: dict[str, Tensor] = field(default_factory=dict)  # The keys are "early" and "late", once there are any.
    runner: Runner | None = None  # The engine that took most of the steps.
    has_effects: bool = False  # The user's functions were seen not to be pure.
    has_warned: bool = False

    def warn(self, message: str, category: type[Warning]) -> None:
        """Warn that the run should not be trusted, which spares it any further check of its step."""
        self.has_warned = True
        warn(message, category)

    def add(self, steps: range, tallies: Sequence[Tensor]) -> None:
        """Take in the tallies of some steps, all of which lie on one side of the cut."""
        side, new = "early" if steps.start < self.cut else "late", torch.stack(tuple(tallies))
        self.sums = self.sums | {side: self.sums[side] + new if side in self.sums else new}

    def tallies(self, *sides: str) -> WalkTallies:
        """Return the sums of a walk's tallies over these sides of the cut, or over the whole run."""
        found = [self.sums[side] for side in sides or self.sums if side in self.sums]
        return WalkTallies(*functools.reduce(torch.add, found))

    def mark(self) -> Callable[[], None]:
        """Return a function that forgets whatever is added from now on."""
        return functools.partial(setattr, self, "sums", self.sums)


class Observer:
    """Follows a solve. A subclass overrides the hooks that it needs.

    An observer with a `name` owns that part of the carry, which the solve saves beside y. One without a name is a
    check, which `check=False` leaves out.
    """

    name = ""
    # Maps a step's diagnostics to numbers (paths,), whose sums go to the `RunLog`. A solve can have one tally.
    tally: Callable[..., Sequence[Tensor]] | None = None

    def init(self, carry: Carry) -> Tensor:
        """Return the first value of the observer's part: by default a zero for each path."""
        return carry["y"].new_zeros(len(carry["y"]))

    def update(self, start: Point, carry: Carry, interval: Interval, step: Step) -> Tensor:
        """Return the observer's part after a step. `step.carry` already has the parts of earlier observers."""
        return carry[self.name]

    def finish(self, log: RunLog, x: Tensor) -> None:
        """Warn if the run, which ended at `x`, should not be trusted."""


@dataclass
class Observed(Wrapper):
    """Updates the observers' parts after each step."""

    observers: Sequence[Observer]

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step = self.inner.step(start, carry, interval)
        for each in self.observers:
            if carry[each.name].dtype != carry["y"].dtype:  # Neither a kernel nor dense output could carry it.
                raise TypeError(f"the part {each.name!r} needs the state's dtype; hold a count or a truth as a real")
            part = each.update(start, carry, interval, step)
            if running := self.traits.runs_while:  # An engine may or may not skip a path that has ended.
                part = torch.where(along_paths(carry[running] != 0, part), part, carry[each.name])
            step = step._replace(carry=step.carry | {each.name: part})
        return step
