"""Runs a stepper on a problem's grid, and between its points, for `TamedEulerSDE` and `sdeint` alike."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.engines.choice import Runner
from tamed_torch.engines.fused import Traced
from tamed_torch.loop import DenseOutputs, Loop, Span, State
from tamed_torch.solving.equation import Equation
from tamed_torch.solving.outputs import stretches
from tamed_torch.solving.purity import Solve
from tamed_torch.solving.report import Report
from tamed_torch.solving.stepper import Problem, Stepper
from tamed_torch.solving.timetable import tabulated
from tamed_torch.support import checks, randomness
from tamed_torch.support.tensors import is_plain

# Running this many steps again costs about as much as starting a run.
_STEPS_WORTH_A_START = {"eager": 2, "fused": 256}


@dataclass(frozen=True)
class Integrator:
    problem: Problem
    stepper: Stepper
    engine: str = "auto"
    check: bool = True

    def loop(self, state: State, span: Span, equation: Equation) -> Loop:
        problem, looks = self.problem, span.dense is not None
        problem = problem if equation is problem.equation else replace(problem, equation=equation)
        return self.stepper.loop(problem, state[0], len(state) - looks * problem.results, looks)

    def runner(self, state: State, span: Span) -> Runner:
        """What would take most of the steps."""
        return self._solve(state, span).foresee(state, span)

    def traced(self, state: State, span: Span) -> Traced:
        equation = self.problem.equation
        with equation.watcher.undone(state[0].device):
            return Traced(self.loop(state, span, tabulated(equation, span.steps, is_watched=False)), state, span)

    def last(self, x0: Tensor, span: Span) -> Tensor:
        state = self.stepper.start(self.problem, x0)
        report = self._report(x0, span.steps)
        span = report.watching(span) if report else span
        x = self._solve(state, span).run(state, span).state[0]
        if report:
            report.finish(x, span.steps)
        return self._within_bounds(x)

    def path(
        self,
        state: State,
        times: np.ndarray,
        seed: int,
        first_path: int = 0,
        on_progress: Callable[[int], object] | None = None,
    ) -> tuple[State, State]:
        """Each of the problem's results at `times`, which start at the grid's t₀; and the state after the last step."""
        steps, fractions = self.problem.grid.locate(times)
        start, parts = state[: self.problem.results], len(state)
        elements = len(times) * sum(part.numel() for part in start)
        checks.fits_in_memory("the path", elements, state[0], "ask for fewer times or fewer paths")
        span = Span(range(steps[-1] + 1), seed, first_path, kept_parts=len(start), on_progress=on_progress)
        if (fractions < 1).any():
            state, span = (*start, *state), replace(span, dense=DenseOutputs(steps[:0], fractions[:0]))
        report = self._report(start[0], range(steps[:2].max() + 1))
        span = report.watching(span) if report else span
        solve, pieces = self._solve(state, span), []

        def giving(rows: np.ndarray, span: Span, stretch: range) -> Span:
            inside = rows[rows > 0]
            looks = span.dense and DenseOutputs(steps[inside], fractions[inside])
            return replace(span, steps=stretch, keep=steps[rows], dense=looks)

        is_crowded = (np.diff(steps) == 0).any()
        plan = stretches(steps, _STEPS_WORTH_A_START[self.runner(state, span).name] if is_crowded else 0)
        for stretch, (first, *others) in plan:
            before, device = state, state[0].device
            earlier = (solve.snapshot(), randomness.state(device)) if others else None
            outcome = solve.run(before, giving(first, span, stretch))
            state = outcome.state
            pieces.append(outcome.kept)
            for rows in others:
                assert earlier is not None
                again = giving(rows, span.unseen(), range(stretch.start, steps[rows[-1]] + 1))
                with randomness.replaying(earlier[1], device):
                    pieces.append(solve.run_again(earlier[0], before, again).kept)
        # The slot before the first step is left empty for the start, which spares a copy of the whole output.
        outputs = pieces[0] = tuple(map(_starting_with, pieces[0], start))
        if len(pieces) > 1:
            order = np.concatenate([rows for _, layers in plan for rows in layers]).argsort().tolist()
            outputs = tuple(torch.cat(each)[order] for each in zip(*pieces, strict=True))
        if report and span.steps:
            report.finish(outputs[0].select(0, -1), span.steps)
        return (self._within_bounds(outputs[0]), *outputs[1:]), state[len(state) - parts :]

    def _solve(self, state: State, span: Span) -> Solve:
        return Solve(self.problem, self.stepper, self.engine, functools.partial(self.loop, state, span), span.steps)

    def _report(self, x0: Tensor, until_first_output: range) -> Report | None:
        return Report(self.problem, self.stepper, x0, until_first_output) if self.check else None

    def _within_bounds(self, x: Tensor) -> Tensor:
        bounds = self.problem.equation.bounds
        return bounds.clamp(x) if bounds else x


def _starting_with(output: Tensor, start: Tensor) -> Tensor:
    if not is_plain(start):
        return torch.cat([start.unsqueeze(0), output.narrow(0, 1, len(output) - 1)])
    output[0] = start
    return output


def widened(x: Tensor) -> Tensor:
    """A 16-bit state would round small steps away, so it accumulates in float32."""
    return x.float() if x.element_size() < 4 else x
