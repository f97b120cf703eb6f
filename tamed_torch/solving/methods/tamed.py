"""Bréhier's tamed Euler scheme, and its variant with Leimkuhler and Matthews's noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from tamed_torch.compiler.frontend.splicing import recorded_once
from tamed_torch.loop import Loop, Normal, State
from tamed_torch.solving.grid import Grid
from tamed_torch.solving.methods.lean import lean_loop
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Stepper, Traits
from tamed_torch.solving.taming import TAMINGS


@dataclass
class TamedEuler(Stepper):
    """X′ = X + tame(Δt f(X)) + σΔB. It has weak order 1, and evaluates the drift once a step.

    Its diagnostics are the arguments of `taming.lengths`.
    """

    taming: str
    alpha: float
    traits = Traits(evaluates_once=True, fixed_length=True)
    invariant_law_only = False  # Such a scheme follows no path, so it has no dense output and needs a constant σ.

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        noise = start.diffusion_increment(interval.increment)
        y, *sizes = _tamed_euler(start.y, start.drift, noise, interval.h, self.taming, self.alpha)
        return Step(carry | {"y": y}, [(1, start)], tuple(sizes))

    def fast_path(self, problem: Problem, like: Tensor) -> Callable[[Loop], Loop] | None:
        is_the_default = self.taming == "norm" and self.alpha and not self.invariant_law_only
        applies = is_the_default and like.ndim > 1 and problem.equation.constant is not None
        return (lambda loop: lean_loop(loop, problem, like, self.alpha)) if applies else None


class LeimkuhlerMatthews(TamedEuler):
    """The same step on the mean of this step's ΔB and the next one's.

    It has order 2 in the invariant law of a gradient drift, for the same one evaluation of the drift.
    """

    invariant_law_only = True

    def normals(self, shape: tuple[int, ...], dt: float) -> dict[str, Normal]:
        now = super().normals(shape, dt)
        return now | {"next_increment": replace(now["increment"], ahead=1)}

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        mean = 0.5 * (interval.increment + interval.noise["next_increment"])
        return super().step(start, carry, interval._replace(noise={"increment": mean}))


SCHEMES = {"euler": TamedEuler, "leimkuhler-matthews": LeimkuhlerMatthews}


def check_times(scheme: str | None, grid: Grid, times: np.ndarray) -> None:
    """Refuse output times between grid points, if the named scheme has no path there."""
    if follows_no_path(scheme) and (off := grid.locate(times)[1] < 1).any():
        raise ValueError(
            f"scheme={scheme!r} has no path between grid points, but time {float(times[off][0])} is off the grid of "
            f"dt={grid.dt}; choose times on the grid, or use scheme='euler'"
        )


def follows_no_path(scheme: str | None) -> bool:
    """Tell whether the named scheme is right only in the invariant law."""
    return scheme is not None and SCHEMES[scheme].invariant_law_only


@recorded_once
def _tamed_euler(x: Tensor, drift: Tensor, noise: Tensor, dt: float | Tensor, taming: str, alpha: float) -> State:
    move, *sizes = TAMINGS[taming](dt * drift, x, alpha) if alpha else (dt * drift,)
    return x + (move + noise), *sizes  # The move meets the noise first, for the reason that `runge_kutta` gives.
