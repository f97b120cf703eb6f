"""The one rule: a solve means the plain loop, and only functions that have been shown to be pure are optimised.

The plain loop calls the user's functions at each stage, in the user's grad mode, under plain autograd. Kernels, CUDA
graphs and checkpoints call them at other times, so a solve begins as the plain loop, and watches:

- If the first step changes nothing, it is dropped, and the whole run is optimised.
- If the second step changes nothing, the first has only filled caches. The rest is optimised.
- If each step only replaces values, the rest is optimised while `effects/scratch.py` proves that no call reads them.
  The last step is plain again, and leaves them as the plain loop would.
- Otherwise the plain loop goes on to the end.

An optimised run is watched too. If it changes anything, that is undone, and the plain loop takes the same steps. So
functions that have been pure in all earlier solves need no first step.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import torch

from tamed_torch.effects import calls, scratch
from tamed_torch.effects.monitor import CallMonitor, SeenEnoughError
from tamed_torch.effects.reach import Reach
from tamed_torch.effects.snapshot import ImpureError, Snapshot
from tamed_torch.engines import gradients
from tamed_torch.engines.choice import Runner, choose, why_too_short, why_torch_forbids
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.fused import Fused
from tamed_torch.engines.normals import eager_engine, reference_engine
from tamed_torch.engines.provisional import Provisional
from tamed_torch.loop import Loop, Outcome, Span, State, joined
from tamed_torch.solving import grad_mode
from tamed_torch.solving.effect_policy import EffectPolicy, obstacles
from tamed_torch.solving.equation import Equation
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.solver import Solver
from tamed_torch.solving.timetable import tabulated
from tamed_torch.support import randomness, torch_internals
from tamed_torch.support.precision import WithoutAutocastCache
from tamed_torch.support.tensors import is_plain


class Execution:
    """Runs the spans of one solve in order. They make up `steps`, and `loop_of` makes their loop from an equation.

    A solve that `is_long` repays compiling however few its steps are, since each of them is taken many times over.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        engine: str,
        loop_of: Callable[[Equation], Loop],
        steps: range,
        is_long: bool,
    ) -> None:
        self._equation, self._loop_of, self._steps, self._is_long = problem.equation, loop_of, steps, is_long
        self._splits = solver.controller is not None
        self._engine = "eager" if problem.noise and engine == "auto" else engine  # The wait is for that noise.
        repeats_calls = self._splits or not solver.stepper.traits.evaluates_once
        self._policy = EffectPolicy(problem.equation.owner, engine, repeats_calls)
        self._has_begun = self._must_keep = self._presumes_purity = self._gains_nothing = False
        self._to_watch = 0  # The plain steps that are still to be taken before any is optimised.
        self._snapshot: Snapshot | None = None  # A snapshot that is still true, which saves taking another.
        self._runner: Runner | None = None
        self._plain: Eager | None = None
        self._draws: list[torch.Tensor] = []  # The states of torch's generators before the optimised steps.

    def run(self, state: State, span: Span) -> Outcome:
        if not span.steps:
            return self._plainly().run(state, span)
        if not self._has_begun:
            self._begin(state[0])
        outcomes = []
        while True:
            steps, outcome = len(span.steps), None
            if self._policy.plain:
                outcome = self._plainly().run(state, span)
            elif self._to_watch:
                steps, outcome = 1, self._watched(state, span.until(1))
            else:
                outcome = self._optimised(state, span)
            if outcome:
                outcomes.append(outcome)
                if steps == len(span.steps):
                    return joined(outcomes)
                state, span = outcome.state, span.after(steps)

    def run_again(self, earlier: Snapshot, state: State, span: Span) -> Outcome:
        """Repeat steps that began at `earlier`. The functions see what they saw then, and their effects are undone."""
        if not (self._policy.plain or self._to_watch):
            with self.snapshot().restored():
                return self.run(state, span)
        self._policy.taking_again(earlier)
        with earlier.restored():
            return self._plainly().run(state, span)

    def foresee(self, state: State, span: Span) -> Runner:
        """Return the engine that would take most of the steps. That changes no function, but ends this run."""
        self._policy.forget_the_owner()
        if not span.steps:
            return self._plainly()
        with self.snapshot().restored(), randomness.replaying([], state[0].device), WithoutAutocastCache():
            self._begin(state[0])
            span = replace(span.unseen(), keep=span.keep[:0])
            while not self._policy.plain:
                if self._to_watch:
                    self._watched(state, span.until(1))
                elif self._optimised(state, span, takes_steps=False):
                    break
        return self.runner

    @property
    def runner(self) -> Runner:
        """The engine that has taken most of the steps."""
        return self._runner or replace(self._plainly(), reason=self._policy.plain or "the run has too few steps")

    @property
    def has_effects(self) -> bool:
        """Whether the functions have shown an effect that lasts."""
        return self._policy.is_waived or (self._policy.plain is not None and not self._gains_nothing)

    def snapshot(self) -> Snapshot:
        return self._equation.watcher.snapshot(len(self._steps))

    def _begin(self, like: torch.Tensor) -> None:
        self._has_begun, policy = True, self._policy
        if not policy.plain:
            policy.plain = self._why_nothing_is_gained(like)
            self._gains_nothing = bool(policy.plain)
        if policy.plain and not (self._splits and torch.is_grad_enabled()):  # The guard turns gradients off.
            return
        snapshot = self._equation.watcher.snapshot(len(self._steps), thorough=not policy.was_always_pure)
        reach = snapshot.reach
        if sees_grad_mode := grad_mode.matters_to(reach.names):
            self._equation = self._equation.wrapped(grad_mode.with_gradients_enabled)
            self._plain = None
        if (found := obstacles(reach)) and not policy.plain:
            policy.judge(found)
        self._must_keep = bool(found) or reach.has_lazy_modules or sees_grad_mode
        self._must_keep |= like.requires_grad and "requires_grad" in reach.names  # Under no_grad, only the start does.
        is_in_doubt = self._must_keep or reach.has_memos or not reach.names.isdisjoint(calls.NAMES)
        # `torch.utils.checkpoint` runs a solve again through such hooks, and expects it to save the same tensors.
        is_in_doubt = is_in_doubt or torch_internals.saves_through_hooks()
        self._presumes_purity = policy.was_always_pure and not is_in_doubt
        self._to_watch = 0 if self._presumes_purity else 2
        self._snapshot = snapshot if self._presumes_purity or not policy.was_always_pure else None

    def _why_nothing_is_gained(self, like: torch.Tensor) -> str | None:
        if (reason := why_torch_forbids(self._engine)) or self._engine == "fused":
            return reason
        if not is_plain(like):
            return "the step cannot be compiled: the state is not a plain tensor, or is inside a torch.func transform"
        if gradients.keeps_checkpoints(len(self._steps)):
            return None
        if self._engine == "eager":
            return "it was asked for"
        return None if self._is_long else why_too_short(like, len(self._steps), self._splits)

    def _plainly(self) -> Eager:
        self._plain = self._plain or eager_engine(self._loop_of(self._equation))
        return self._plain

    def _current(self) -> Snapshot:
        snapshot, self._snapshot = self._snapshot, None
        return snapshot or self.snapshot()

    def _watched(self, state: State, span: Span) -> Outcome | None:
        """Take one plain step. A pure function's first step is dropped, lest its bits depend on it, and gives None."""
        snapshot, device, is_first = self._current(), state[0].device, self._to_watch == 2
        may_drop = is_first and not self._must_keep
        monitor = CallMonitor(self._equation.watcher, snapshot, len(self._steps), may_drop)
        draws, step, outcome = randomness.state(device), Provisional(span), None
        # A step that will probably give way to a kernel should not wait for a build of eager's own noise.
        is_brief = may_drop and self._engine != "eager"
        loop = self._loop_of(self._equation.wrapped(monitor.around))
        with contextlib.suppress(SeenEnoughError):
            outcome = (reference_engine(loop, state[0]) if is_brief else eager_engine(loop)).run(state, step.span)
        self._policy.saw(monitor.effects, is_first)
        if may_drop and not monitor.effects:
            step.drop()
            randomness.restore(draws, device)
            self._to_watch, self._snapshot = 0, snapshot
            return None
        self._to_watch -= 1
        return outcome

    def _optimised(self, state: State, span: Span, takes_steps: bool = True) -> Outcome | None:
        """Run the span optimised. If the functions turn out not to be pure, undo everything and return None."""
        snapshot, device, policy = self._current(), state[0].device, self._policy
        trial, self._draws = Provisional(span), []
        was_presumed, self._presumes_purity = self._presumes_purity, False
        purity = gradients.Purity(snapshot, (lambda: None) if policy.is_waived else snapshot.verify)
        try:
            return self._trial(state, trial.span, purity, takes_steps)
        except ImpureError as error:
            trial.drop()
            randomness.restore(self._draws, device)
            policy.took_back(error.effects, snapshot.take_back(), was_presumed)
            self._runner, self._to_watch = None, 2 * was_presumed
            return None

    def _trial(self, state: State, span: Span, purity: gradients.Purity, takes_steps: bool) -> Outcome:
        slots = self._policy.scratch
        middle, outcomes = span.until(len(span.steps) - bool(slots)), []
        try:
            with WithoutAutocastCache():
                runner = self._runner = self._runner or self._choose(state, span, purity.snapshot.reach)
                if slots or not isinstance(runner, Fused):  # Neither a recording nor a kernel draws.
                    self._draws = randomness.state(state[0].device)
                if not takes_steps:
                    purity.verify()
                    return Outcome(state, ())
                if isinstance(runner, Eager) and not slots and not gradients.keeps_checkpoints(len(span.steps)):
                    purity.verify()
                    return runner.run(state, span)  # The plain loop itself, in which a late effect does no harm.
                if middle.steps:
                    outcomes.append(gradients.run(runner, state, middle, purity))
        except Exception:
            purity.verify()  # The fault may come from an effect that happened out of turn.
            raise
        purity.verify()
        if slots:
            state = outcomes[0].state if outcomes else state
            outcomes.append(self._plainly().run(state, span.after(len(middle.steps))))
            scratch.verify_written(slots, purity.snapshot)
        return joined(outcomes)

    def _choose(self, state: State, span: Span, reach: Reach) -> Runner:
        equation, slots = self._equation, self._policy.scratch
        if slots:
            equation = equation.wrapped(lambda form: scratch.without_reading(form, slots))
        if not (reach.names.isdisjoint(calls.OUTPUT_NAMES) or self._policy.is_waived):
            equation = equation.wrapped(lambda form: calls.forbidding(form, reach))
        if self._engine != "eager":
            equation = tabulated(equation, self._steps, not self._policy.is_waived)
        if span.steps.stop < self._steps.stop:
            span = replace(span, steps=range(span.steps.start, self._steps.stop))
        loop = self._loop_of(equation)
        return choose(
            loop, state, span, "eager" if loop.tree and loop.tree.brownian else self._engine, repeats=self._is_long
        )
