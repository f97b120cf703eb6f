"""What happens at the bounds: a choice of how the equation sees the state, and of a wrapper around the step."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.solving.bounds import Bounds, Period
from tamed_torch.solving.inertia import positions
from tamed_torch.solving.observers.observer import Observer, RunLog
from tamed_torch.solving.solver import Solver
from tamed_torch.solving.stepper import Equation, Stepper
from tamed_torch.solving.wrappers.periodic import Periodic
from tamed_torch.solving.wrappers.walled import Walled, noise_vanishes
from tamed_torch.support import checks, transforms
from tamed_torch.support.errors import TamingWarning

BOUNDARIES = ("reflect", "truncate", "periodic")


class Boundary(NamedTuple):
    """The user's `bounds` and `boundary`, checked against a start.

    It `is_inherited` if it truncates only because nothing else was on offer, as in a model of an earlier release.
    """

    bounds: Bounds | None = None
    kind: str | None = None
    is_inherited: bool = False

    @classmethod
    def of(cls, bounds: Any, kind: str | None, y0: Tensor, is_inherited: bool = False) -> "Boundary":
        if check_kind(kind) and bounds is None and not is_inherited:
            raise ValueError(f"boundary={kind!r} needs bounds=(low, high), but there are none")
        return cls((Bounds.of if kind == "periodic" else Bounds.for_start)(bounds, y0), kind, is_inherited)

    @classmethod
    def on_positions(cls, bounds: Any, kind: str | None, y0: Tensor) -> "Boundary":
        """Return the boundary of a state with inertia, whose velocities have no bounds."""
        x0 = positions(y0)
        if (given := cls.of(bounds, kind, x0).bounds) is None:
            return cls()
        if kind == "truncate":
            raise ValueError("with friction, a bound must be 'reflect' or 'periodic', but got boundary='truncate'")

        def lifted(side: Tensor | None, free: float) -> Tensor | None:
            return side if side is None else torch.stack([side.expand(x0.shape[1:]), x0.new_full(x0.shape[1:], free)])

        return cls(Bounds(lifted(given.low, -math.inf), lifted(given.high, math.inf)), kind)

    def seen_by(self, equation: Equation) -> Equation:
        """Return the equation whose coefficients see only states within the bounds."""
        if self.bounds and self.kind == "periodic":
            if equation.linear:
                raise ValueError(
                    "boundary='periodic' wraps the values of the state, which a linear part cannot follow. For a grid "
                    "with periodic ends, leave out bounds, and write those ends into `linear` with torch.roll"
                )
            return equation.periodic(Period.of(self.bounds))
        return equation.bounded(self.bounds)

    def around(self, stepper: Stepper, equation: Equation) -> Stepper:
        """Return the stepper that keeps to the bounds, for an equation from `seen_by`."""
        # With inertia, the method itself turns a path round at a wall.
        if self.bounds is None or self.kind == "truncate" or (equation.inertia and not equation.period):
            return stepper
        return Periodic(stepper, equation.period) if equation.period else Walled(stepper, self.bounds, not self.kind)

    def applied(self, solver: Solver, equation: Equation) -> Solver:
        """Return the solver that keeps to the bounds, for an equation from `seen_by`."""
        if self.bounds is None:
            return solver
        if self.is_inherited:
            return solver._replace(observers=(*solver.observers, TruncationCheck(self.bounds)))
        return solver._replace(stepper=self.around(solver.stepper, equation))


def check_kind(kind: Any) -> str | None:
    return None if kind is None else checks.choice("boundary", kind, BOUNDARIES)


@dataclass
class TruncationCheck(Observer):
    """Warns where a bound within the paths' reach is truncated, and the default would reflect or project."""

    bounds: Bounds

    def finish(self, log: RunLog, x: Tensor) -> None:
        grid, equation = log.problem.grid, log.problem.equation
        time = grid.time_of(log.steps[-1])
        with equation.watcher.undone(x.device) as reach:
            if reach.iterators:
                return
            here = log.problem.at(time, self.bounds.clamp(x))
            move = grid.dt * here.drift.abs() + math.sqrt(grid.dt) * here.noise_size
            spread = 3 * math.sqrt(len(log.steps) * grid.dt) * here.noise_size
            for sign, side in ((1, self.bounds.low), (-1, self.bounds.high)):
                if side is None:
                    continue
                is_near = sign * (x - side) <= spread
                wall = log.problem.at(time, torch.where(is_near, side, here.y))
                is_pressed = (sign * (x - side) < 0) & (sign * here.drift < 0)
                if transforms.anywhere(is_pressed | (is_near & ~noise_vanishes(wall, sign * is_near, move))):
                    break
            else:
                return
        log.warn(
            "the bounds are truncated, which is right only where the noise vanishes and the drift points inward. Here "
            "paths stay on the bound for too long. Set sde.boundary = None to reflect them, or to 'truncate' to go on",
            TamingWarning,
        )
