"""Runs paths twice on the same Brownian motion: as the solve did, and with every step halved."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Layout
from tamed_torch.effects import calls
from tamed_torch.engines.choice import choose
from tamed_torch.engines.eager import draw
from tamed_torch.engines.normals import filler
from tamed_torch.loop import Feed, Loop, Normal, Outcome, Span, State
from tamed_torch.solving.audit.comparison import LATE, Outputs
from tamed_torch.solving.audit.price import Price, eager_price
from tamed_torch.solving.composition import loop_of
from tamed_torch.solving.driver import Driver, Solved
from tamed_torch.solving.grid import Grid
from tamed_torch.solving.observers.observer import Observer
from tamed_torch.solving.problem import Problem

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


class _Unheeded(Observer):
    def __init__(self, tally: Callable[..., Sequence[Tensor]]) -> None:
        self.tally = tally


def states_alone(solved: Solved, times: np.ndarray) -> tuple[Tensor, dict[str, Tensor]]:
    return solved.log.problem.equation.clamp(solved.saved["y"]), {}


@dataclass(frozen=True)
class Pairs:
    """Makes the two runs of a stretch, on the library's own noise."""

    driver: Driver
    stretch: Stretch
    readout: Readout
    # The runs' recordings are remembered by these, and so do not replace the one that the user's next call will want.
    _owners: defaultdict[object, torch.nn.Module] = field(default_factory=lambda: defaultdict(torch.nn.Module))

    def run(self, engine: str, paths: int, steps: int, halvings: int, seed: int) -> tuple[Outputs, Outputs]:
        """Return the coarse and the fine outputs of so many paths, over the first `steps` of the stretch."""
        grid, first = self.stretch.grid, self.stretch.steps.start
        counts, coarse = np.maximum(1, (_SHARES * steps).round()).astype(np.int64), self._driver(engine)
        if coarse.solver.controller:
            fine, scale = replace(coarse, solver=coarse.solver.refined(halvings)), 1
        else:  # Fixed steps need no walk: the fine run is an ordinary one, and the coarse run adds up its noise.
            scale = 2**halvings
            finer = coarse.problem._replace(grid=Grid(grid.time_of(first), grid.dt / scale, first=scale * first))
            coarse, fine = (
                self._driver(engine, functools.partial(_on_summed_noise, scale)),
                replace(coarse, problem=finer),
            )
            # With the solve's tally, of which nothing is made here, the fine run has the solve's own kernel.
            tallies = tuple(_Unheeded(each.tally) for each in self.driver.solver.observers if each.tally)
            fine = replace(fine, solver=fine.solver._replace(observers=tallies), check=True)
        return self._outputs(coarse, first, counts, paths, seed), self._outputs(
            fine, scale * first, scale * counts, paths, seed
        )

    def eager_price(self, paths: int) -> Price:
        """Return the price of the eager engine. This raises whatever the user's functions raise for so many paths."""
        driver = self._driver("eager")
        carry, solver = driver.start(self._starts(paths)), driver.solver.refined(bool(driver.solver.controller))
        loop = loop_of(driver.problem, solver, carry, False)
        return eager_price(loop, Layout(carry).pack(carry), Span(self.stretch.steps, 0))

    def spans_its_walls(self) -> bool:
        """Tell whether a step can carry a path halfway from one bound to the other."""
        bounds, h = self.driver.problem.equation.bounds, self.stretch.grid.dt / 2**self.driver.solver.refine
        if not bounds or bounds.low is None or bounds.high is None:
            return False
        point = self.driver.problem.at(self.stretch.grid.t0, self.stretch.starts.detach().clone())
        low, high = (bounds.clamp(torch.full_like(point.y, side)) for side in (-math.inf, math.inf))
        return bool((2 * (h * point.drift.abs() + math.sqrt(h) * point.noise_size) > high - low).any())

    def _starts(self, paths: int) -> Tensor:
        starts = self.stretch.starts.detach()
        return starts[torch.arange(paths, device=starts.device) * len(starts) // paths]

    def _driver(self, engine: str, changed: Callable[[Loop, Tensor, Span], Loop] = lambda loop, *_: loop) -> Driver:
        def run_loop(loop: Loop, state: State, span: Span) -> Outcome:
            loop = changed(loop, state[0], span)
            loop = replace(loop, owner=self._owners[len(loop.feeds)], is_tried=True)
            return choose(loop, state, span, engine, repeats=True).run(state, span)

        equation, solver = self.driver.problem.equation, self.driver.solver._replace(observers=())
        if not (reach := equation.watcher.snapshot(thorough=False).reach).names.isdisjoint(calls.OUTPUT_NAMES):
            equation = equation.wrapped(lambda form: calls.forbidding(form, reach))
        return Driver(Problem(equation, self.stretch.grid), solver, check=False, run_loop=run_loop)

    def _outputs(self, driver: Driver, first: int, counts: np.ndarray, paths: int, seed: int) -> Outputs:
        carry, (unique, rows) = driver.start(self._starts(paths)), np.unique(counts, return_inverse=True)
        solved = driver.solve(carry, Span(range(first, first + int(unique[-1])), seed, keep=first + unique - 1))
        saved = {name: torch.cat([carry[name][None], part[rows.tolist()]]) for name, part in solved.saved.items()}
        times = np.array([driver.problem.grid.time_of(first + int(count)) for count in (0, *counts)])
        ys, others = self.readout(solved._replace(saved=saved), times)
        stride = -(-ys[0, 0].numel() // _MOST_COORDINATES)
        found = Outputs.of(ys, stride, others, bool(driver.solver.stepper.traits.runs_while))
        found = found._replace(is_stiff=bool(driver.problem.equation.linear or driver.problem.equation.inertia))
        if period := driver.problem.equation.period:
            widths = torch.where(period.is_finite, period.width, math.inf).expand(ys.shape[2:])
            found = found._replace(widths=widths.flatten()[::stride].cpu().double())
        if (flow := driver.problem.equation.linear) and flow.basis.mixed:
            fields = ys[-1].reshape(-1, *flow.basis.shape)
            relief = fields.std(flow.basis.mixed, keepdim=True).nanmean(0).expand(flow.basis.shape)
            return found._replace(relief=relief.flatten()[::stride].cpu().double())
        return found


def _on_summed_noise(parts: int, loop: Loop, like: Tensor, span: Span) -> Loop:
    """Return the loop with the noise of step n made from that of so many `parts`, from step n · `parts` on."""

    def summed(normal: Normal, steps: range) -> Tensor:
        part = replace(normal, ahead=parts * normal.ahead, scale=normal.scale / math.sqrt(parts))
        values = draw(part, span.source(like), range(parts * steps.start, parts * steps.stop), filler(like))
        return values.unflatten(0, (-1, parts)).sum(1)

    feeds = (Feed(functools.partial(summed, normal), per_path=True) for normal in loop.normals)
    return replace(loop, normals=(), feeds=(*feeds, *loop.feeds))
