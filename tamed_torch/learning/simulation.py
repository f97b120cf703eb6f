"""Simulates a model across the intervals between observations, in standard units."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.effects.watcher import Watcher
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.normals import normals_like
from tamed_torch.loop import Span
from tamed_torch.solving.driver import Driver
from tamed_torch.solving.functions import Function, per_path_product
from tamed_torch.solving.grid import Grid
from tamed_torch.solving.problem import GivenNoise, Problem
from tamed_torch.solving.solver import Solver
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Step, Stepper


@dataclass
class SplitMidpoint(Stepper):
    """A midpoint step of the drift, of each path's own length `h`, and then the noise, whose increment is given."""

    h: Tensor

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        forms = start.equation.forms
        x = midpoint_step(lambda x: forms["f"](None, x), start.y, self.h)
        return Step(carry | {"y": x + per_path_product(forms["g"](None, x), interval.noise["normal"])}, [(1, start)])


def simulated(
    drift: Function, sigma: Function, start: Tensor, interval: Tensor, substeps: int, pairs: int, seed: int
) -> Tensor:
    """Return the ends (2, pairs, rows, d) of simulations from each start, on opposite noises within a pair.

    Half of a step's noise comes first and half comes last. That is Strang splitting, which has order 2. The run is
    eager, because for so few steps a kernel would not repay its checks.
    """
    x, h = start.repeat(2 * pairs, 1), interval.repeat(2 * pairs, 1) / substeps
    normals = normals_like(start.new_empty(pairs * len(start), substeps + 1, start.shape[1]), seed).unbind(1)
    first, *later = (torch.cat([z, -z]) * (h if 0 < n < substeps else h / 2).sqrt() for n, z in enumerate(normals))
    forms = {"f": lambda t, x: drift(x), "g": lambda t, x: sigma(x)}
    equation = Equation(forms, start.shape[1:], "general", False, None, Watcher())
    problem = Problem(equation, Grid(0, 1), GivenNoise(lambda step: (later[step],)))
    driver = Driver(problem, Solver(SplitMidpoint(h)), check=False, run_loop=lambda loop, *rest: Eager(loop).run(*rest))
    end = driver.solve({"y": x + per_path_product(sigma(x), first)}, Span(range(substeps), seed)).carry["y"]
    return end.view(2, pairs, *start.shape)


def midpoint_step(drift: Function, x: Tensor, h: Tensor) -> Tensor:
    """Take a midpoint step of the drift alone. It is tamed: only a move across much of the data is cut."""
    return x + (h * drift(x + (0.5 * h * drift(x)).clamp(-1, 1))).clamp(-2, 2)
