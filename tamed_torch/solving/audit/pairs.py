"""Runs paths twice on the same Brownian motion: as the solve did, and with every step halved once more."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Layout
from tamed_torch.effects import calls
from tamed_torch.engines.choice import choose
from tamed_torch.loop import Loop, Outcome, Span, State
from tamed_torch.solving.audit.comparison import LATE, Outputs
from tamed_torch.solving.audit.price import Price, eager_price
from tamed_torch.solving.composition import loop_of
from tamed_torch.solving.controllers.fixed import Fixed
from tamed_torch.solving.driver import Driver, Solved
from tamed_torch.solving.grid import Grid
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.solver import Solver

# From a run and the times at which it was saved, this returns its states and the other results to compare, by name.
Readout = Callable[[Solved, np.ndarray], tuple[Tensor, dict[str, Tensor]]]
# The shares of a run at which it is saved. Those of the second half are uneven, so that no period fits them all.
_SHARES = np.concatenate([[0.05, 0.2, 0.35], np.linspace(0.5**1.3, 1, LATE) ** (1 / 1.3)])
_MOST_COORDINATES = 1024  # A judgement: of a larger state, so many evenly spaced coordinates are compared.


class Stretch(NamedTuple):
    """Some steps of a grid, and the states before them."""

    grid: Grid
    steps: range
    starts: Tensor


def states_alone(solved: Solved, times: np.ndarray) -> tuple[Tensor, dict[str, Tensor]]:
    return solved.log.problem.equation.clamp(solved.saved["y"]), {}


@dataclass(frozen=True)
class Pairs:
    """Makes the two runs of a stretch, on the library's own noise."""

    driver: Driver
    stretch: Stretch
    readout: Readout

    @property
    def shares_noise(self) -> bool:
        """A method whose noise reaches into the next step cannot be split, so its finer run is an independent one."""
        return not any(each.ahead for each in self.driver.solver.stepper.normals((1,), 1).values())

    def run(self, engine: str, paths: int, steps: int, seed: int) -> tuple[Outputs, Outputs]:
        """Return the coarse and the fine outputs of so many paths, over the first `steps` of the stretch."""
        grid, first, solver = self.stretch.grid, self.stretch.steps.start, self._solver
        counts = np.maximum(1, (_SHARES * steps).round()).astype(np.int64)
        coarse = self._outputs(engine, solver, grid, first, counts, paths, seed)
        if self.shares_noise:
            return coarse, self._outputs(engine, solver.refined(1), grid, first, counts, paths, seed)
        return coarse, self._outputs(engine, solver, Grid(grid.time_of(first), grid.dt / 2), 0, 2 * counts, paths, seed)

    def eager_price(self, paths: int) -> Price:
        """Return the price of the eager engine. This raises whatever the user's functions raise for so many paths."""
        driver = self._driver("eager", self._solver.refined(self.shares_noise), self.stretch.grid)
        carry = driver.start(self._starts(paths))
        loop = loop_of(driver.problem, driver.solver, carry, False)
        return eager_price(loop, Layout(carry).pack(carry), Span(self.stretch.steps, 0))

    @property
    def _solver(self) -> Solver:
        """Both runs walk the steps' trees, so that one kernel serves them."""
        solver = self.driver.solver._replace(observers=())
        return solver._replace(controller=solver.controller or Fixed()) if self.shares_noise else solver

    def _starts(self, paths: int) -> Tensor:
        starts = self.stretch.starts.detach()
        return starts[torch.arange(paths, device=starts.device) * len(starts) // paths]

    def _driver(self, engine: str, solver: Solver, grid: Grid) -> Driver:
        def run_loop(loop: Loop, state: State, span: Span) -> Outcome:
            # Without an owner, the recording does not replace the one that the user's next call will want.
            runner = choose(replace(loop, owner=None, is_tried=True), state, span, engine, repeats=True)
            return runner.run(state, span)

        equation, engine = self.driver.problem.equation, "eager" if engine == "eager" else "auto"
        if not (reach := equation.watcher.snapshot(thorough=False).reach).names.isdisjoint(calls.OUTPUT_NAMES):
            equation = equation.wrapped(lambda form: calls.forbidding(form, reach))
        return Driver(Problem(equation, grid), solver, check=False, run_loop=run_loop)

    def _outputs(
        self, engine: str, solver: Solver, grid: Grid, first: int, counts: np.ndarray, paths: int, seed: int
    ) -> Outputs:
        driver, (unique, rows) = self._driver(engine, solver, grid), np.unique(counts, return_inverse=True)
        carry = driver.start(self._starts(paths))
        solved = driver.solve(carry, Span(range(first, first + int(unique[-1])), seed, keep=first + unique - 1))
        saved = {name: torch.cat([carry[name][None], part[rows.tolist()]]) for name, part in solved.saved.items()}
        times = np.array([grid.time_of(first + int(count)) for count in (0, *counts)])
        ys, others = self.readout(solved._replace(saved=saved), times)
        stride = -(-ys[0, 0].numel() // _MOST_COORDINATES)
        return Outputs.of(ys, stride, others)
