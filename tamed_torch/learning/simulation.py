"""Simulates a model across the intervals between observations, in standard units."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.effects.watcher import Watcher
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.normals import normals_like
from tamed_torch.learning.observations import Transitions
from tamed_torch.loop import Span
from tamed_torch.solving.driver import Driver
from tamed_torch.solving.functions import Function, per_path_product
from tamed_torch.solving.grid import Grid
from tamed_torch.solving.problem import GivenNoise, Problem
from tamed_torch.solving.solver import Solver
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Step, Stepper


@dataclass
class SplitMidpoint(Stepper):
    """A midpoint step of the drift, of each path's own length `h` and first time `t0`, and then the given noise."""

    h: Tensor
    t0: Tensor

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        forms, t = start.equation.forms, self.t0 + self.h * interval.t  # The grid counts the steps.
        x = midpoint_step(lambda x, t: forms["f"](t, x), start.y, t, self.h)
        sigma = forms["g"](t + self.h, x)
        return Step(carry | {"y": x + per_path_product(sigma, interval.noise["normal"])}, [(1, start)])


def simulated(drift: Function, sigma: Function, batch: Transitions, substeps: int, pairs: int, seed: int) -> Tensor:
    """Return the ends (2, pairs, rows, d) of simulations from each start, on opposite noises within a pair.

    Half of a step's noise comes first and half comes last. That is Strang splitting, which has order 2. The run is
    eager, because for so few steps a kernel would not repay its checks.
    """
    start, _, interval, times = batch
    x, t, h = (each.repeat(2 * pairs, 1) for each in (start, times, interval / substeps))
    normals = normals_like(start.new_empty(pairs * len(start), substeps + 1, start.shape[1]), seed).unbind(1)
    first, *later = (torch.cat([z, -z]) * (h if 0 < n < substeps else h / 2).sqrt() for n, z in enumerate(normals))
    forms = {"f": lambda t, x: drift(x, t), "g": lambda t, x: sigma(x, t)}
    equation = Equation(forms, start.shape[1:], "general", True, None, Watcher())
    problem = Problem(equation, Grid(0, 1), GivenNoise(lambda step: (later[step],)))
    driver = Driver(
        problem, Solver(SplitMidpoint(h, t)), check=False, run_loop=lambda loop, *rest: Eager(loop).run(*rest)
    )
    end = driver.solve({"y": x + per_path_product(sigma(x, t), first)}, Span(range(substeps), seed)).carry["y"]
    return end.view(2, pairs, *start.shape)


def midpoint_step(drift: Function, x: Tensor, t: Tensor, h: Tensor) -> Tensor:
    """Take a midpoint step of the drift alone. It is tamed: only a move across much of the data is cut."""
    return x + (h * drift(x + (0.5 * h * drift(x, t)).clamp(-1, 1), t + 0.5 * h)).clamp(-2, 2)
