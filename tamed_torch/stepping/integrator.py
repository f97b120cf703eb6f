"""Runs a stepper on a problem's grid, and between its points, for `TamedEulerSDE` and `sdeint` alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.engines import gradients
from tamed_torch.engines.choice import Runner, choose
from tamed_torch.loop import Looks, Loop, Span, State
from tamed_torch.stepping.outputs import stretches
from tamed_torch.stepping.report import Report
from tamed_torch.stepping.stepper import Problem, Stepper
from tamed_torch.stepping.timetable import Timetable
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

    def loop(self, state: State, span: Span) -> Loop:
        problem, looks = self.problem, span.looks is not None
        if problem.equation.timed and self.engine != "eager":
            problem = replace(problem, equation=problem.equation.wrapped(lambda form: Timetable(form, span.steps)))
        return self.stepper.loop(problem, state[0], len(state) - looks * problem.results, looks)

    def runner(self, state: State, span: Span) -> Runner:
        loop = self.loop(state, span)
        asks_in_python = loop.tree is not None and loop.tree.brownian is not None
        engine = self.engine if span.steps and not asks_in_python else "eager"
        return choose(loop, state, span, engine)

    def last(self, x0: Tensor, span: Span) -> Tensor:
        state = self.stepper.start(self.problem, x0)
        report = self._report(x0, span.steps)
        span = report.watching(span) if report else span
        x = gradients.run(self.runner(state, span), state, span).state[0]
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
            state, span = (*start, *state), replace(span, looks=Looks(steps[:0], fractions[:0]))
        report = self._report(start[0], range(steps[:2].max() + 1))
        span = report.watching(span) if report else span
        runner = self.runner(state, span)

        def run(state: State, span: Span, rows: np.ndarray) -> tuple[State, State]:
            inside = rows[rows > 0]
            looks = span.looks and Looks(steps[inside], fractions[inside])
            outcome = gradients.run(runner, state, replace(span, keep=steps[rows], looks=looks))
            return outcome.state, outcome.kept

        plan, pieces = stretches(steps, _STEPS_WORTH_A_START[runner.name]), []
        for stretch, (first, *others) in plan:
            before, draws = state, randomness.state(state[0].device) if others else []
            state, kept = run(before, replace(span, steps=stretch), first)
            pieces.append(kept)
            for rows in others:
                with randomness.replaying(draws, state[0].device):
                    again = range(stretch.start, steps[rows[-1]] + 1)
                    pieces.append(run(before, replace(span.unseen(), steps=again), rows)[1])
        # The slot before the first step is left empty for the start, which spares a copy of the whole output.
        outputs = pieces[0] = tuple(map(_starting_with, pieces[0], start))
        if len(pieces) > 1:
            order = np.concatenate([rows for _, layers in plan for rows in layers]).argsort().tolist()
            outputs = tuple(torch.cat(each)[order] for each in zip(*pieces, strict=True))
        if report and span.steps:
            report.finish(outputs[0].select(0, -1), span.steps)
        return (self._within_bounds(outputs[0]), *outputs[1:]), state[len(state) - parts :]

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
