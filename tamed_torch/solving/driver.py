"""The one driver, from a problem and a solver to a solution. The module, `sdeint`, `estimate` and `fit` all call it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.carry import Carry, Layout
from tamed_torch.engines.choice import Runner
from tamed_torch.engines.fused import Traced
from tamed_torch.loop import Loop, Outcome, Span, State
from tamed_torch.solving import saving
from tamed_torch.solving.composition import loop_of
from tamed_torch.solving.equation import Equation
from tamed_torch.solving.interpolation import Interpolation
from tamed_torch.solving.observers.dense_output import DenseOutput
from tamed_torch.solving.observers.observer import Observer, RunLog
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.purity import Execution
from tamed_torch.solving.solver import Solver
from tamed_torch.solving.timetable import tabulated
from tamed_torch.support import randomness
from tamed_torch.support.tensors import is_plain
from tamed_torch.support.threads import others_are_running

# A judgement: a first approach from afar is long over if it ends within this part of the way to the first output.
_APPROACH = 8
_WORTH_A_CUT = 32  # A judgement: a shorter walk would feel the second launch, and its early part would be no approach.
_WORTH_COMPILING = 32  # A judgement: so many pieces of steps repay a kernel, even if they make up only a few steps.


class Solved(NamedTuple):
    """The carry after the last step, and each output after the steps that the span keeps. Neither is clamped."""

    carry: Carry
    saved: Carry
    log: RunLog


@dataclass(frozen=True)
class Driver:
    """Runs a solver on a problem.

    By default the run goes through the rule of purity, which chooses an engine. A caller that has judged its functions
    already, and makes many short runs, passes `run_loop` to run each loop itself.
    """

    problem: Problem
    solver: Solver
    engine: str = "auto"
    check: bool = True
    run_loop: Callable[[Loop, State, Span], Outcome] | None = None

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the parts that a solve saves."""
        return *self.solver.stepper.traits.outputs, *(each.name for each in self.solver.observers if each.name)

    def start(self, y0: Tensor) -> Carry:
        """Return the first carry."""
        carry = {"y": y0} | self.solver.stepper.init(self.problem, y0)
        return carry | {each.name: each.init(carry) for each in self.solver.observers if each.name}

    def solve(self, carry: Carry, span: Span) -> Solved:
        """Take the steps of `span`, which also has the seed, and says where to save the outputs."""
        if not self.run_loop and others_are_running() and is_plain(y := carry["y"]) and self.problem.is_random(y):
            with randomness.for_functions_that_draw():
                return self._solve(carry, span)
        return self._solve(carry, span)

    def _solve(self, carry: Carry, span: Span) -> Solved:
        dense: list[Observer] = [DenseOutput(name, self.solver.stepper.traits) for name in self.outputs if span.dense]
        if interpolation := Interpolation.of(self.problem, self.solver.stepper.traits, self.outputs, carry, span):
            dense += interpolation.observers
        solver, saved = self._checked(*dense), [each.name for each in dense] or self.outputs
        # Engines keep the leading parts of a state, so the parts that are saved go first.
        carry = dict.fromkeys(saved) | carry | {each.name: each.init(carry) for each in dense}
        log, layout = RunLog(self.problem, carry["y"], span.steps, _cut(span, solver)), Layout(carry)
        watching: dict[str, Any] = {"watch": log.add, "mark": log.mark, "cut": log.cut}
        state, span = layout.pack(carry), replace(span, kept_parts=len(saved), **watching)
        if self.run_loop:
            run = functools.partial(self.run_loop, loop_of(self.problem, solver, carry, bool(dense)))
            outcome = run(self._primed(run, layout, state, span), span)
        else:
            execution = self._execution(solver, carry, span)
            state = self._primed(execution.run, layout, state, span)
            another = functools.partial(self._execution, solver, carry, span)
            outcome = saving.run(
                execution, None if interpolation and not solver.controller else another, state, span, interpolation
            )
            log.runner, log.has_effects = execution.runner, execution.has_effects
        solution = Solved(layout.unpack(outcome.state), dict(zip(self.outputs, outcome.kept, strict=True)), log)
        if self.check and span.steps:
            with torch.no_grad():
                ends_saved = len(span.keep) and not (span.dense and span.dense.owners is not None)
                x = solution.saved["y"].select(0, -1) if ends_saved else solution.carry["y"]
                for each in solver.observers:
                    each.finish(log, x)
        return solution

    def runner(self, y0: Tensor, span: Span) -> Runner:
        """Return the engine that would take most of the steps, and leave no trace in the user's functions."""
        carry = self.start(y0)
        return self._execution(self._checked(), carry, span).foresee(Layout(carry).pack(carry), span)

    def traced(self, y0: Tensor, span: Span) -> Traced:
        """Record the step for the compiler, and leave no trace in the user's functions."""
        with self.problem.equation.watcher.undone(y0.device):
            carry, equation = self.start(y0), tabulated(self.problem.equation, span.steps, is_watched=False)
            loop = loop_of(self.problem._replace(equation=equation), self._checked(), carry, False)
            return Traced(loop, Layout(carry).pack(carry), span)

    def _primed(self, run: Callable[[State, Span], Outcome], layout: Layout, state: State, span: Span) -> State:
        """Return the state with the parts that the method leaves to an idle first step."""
        if not ((names := self.solver.stepper.traits.primed) and span.steps):
            return state
        carry, first = layout.unpack(state), replace(span.unseen(), steps=span.steps[:1], keep=span.keep[:0])
        idle = layout.unpack(run(layout.pack(carry | {"idle": 1 + carry["idle"]}), first).state)
        return layout.pack(carry | {name: idle[name] for name in names})

    def _checked(self, *more: Observer) -> Solver:
        """Return the solver with these further observers, and without its checks if they are turned off."""
        if self.check and not more:
            return self.solver
        observers = (each for each in (*self.solver.observers, *more) if each.name or self.check)
        return self.solver._replace(observers=tuple(observers))

    def _execution(self, solver: Solver, carry: Carry, span: Span) -> Execution:
        def loop(equation: Equation) -> Loop:
            return loop_of(self.problem._replace(equation=equation), solver, carry, span.dense is not None)

        # A step may be taken again for each output inside it, and a tolerance may well split it a thousand times.
        pieces = solver.controller.usual_pieces * 2**solver.refine if solver.controller else 0
        is_long = len(span.steps) < _WORTH_COMPILING <= pieces * max(len(span.steps), len(span.keep))
        return Execution(self.problem, solver, self.engine, loop, span.steps, is_long)


def _cut(span: Span, solver: Solver) -> int:
    """Return the step at which the early part of a run ends, or 0 if no check needs one."""
    if solver.controller and solver.controller.title:
        return span.steps.start + len(span.steps) // _APPROACH if len(span.steps) >= _WORTH_A_CUT else 0
    if not any(each.tally for each in solver.observers):
        return 0
    until_first_output = int(span.keep[:2].max()) + 1 - span.steps.start if len(span.keep) else len(span.steps)
    return span.steps.start + until_first_output // _APPROACH


def widened(x: Tensor) -> Tensor:
    """Return a 16-bit state in float32, since it would otherwise round small steps away."""
    return x.float() if x.element_size() < 4 else x
