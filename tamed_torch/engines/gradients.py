"""Exact gradients of a loop in little memory: keep checkpoints, and redraw the noise on the way back."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Carry, Layout
from tamed_torch.effects.snapshot import Snapshot
from tamed_torch.engines.choice import Runner, choose
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.fused import Fused
from tamed_torch.engines.normals import eager_engine
from tamed_torch.engines.recording import record_step
from tamed_torch.engines.reverse import ReverseLoop, pulled_back
from tamed_torch.engines.stretches import Stretches
from tamed_torch.loop import Loop, Outcome, Span, State, Step
from tamed_torch.support import randomness, torch_internals, transforms
from tamed_torch.support.capture import Capture, needs_plain_autograd, reached, reaches_beyond
from tamed_torch.support.errors import FusionError, HiddenStateError
from tamed_torch.support.opaque import opaque
from tamed_torch.support.tensors import is_plain, tensors_in

_STEPS_FOR_PLAIN_AUTOGRAD = 64
_BYTES_OF_A_SEGMENT = 1 << 24
_CHANGED = (
    "the drift or sigma changed between the forward and the backward pass (its weights, or something that it "
    "captures), so the gradient would be wrong. Call backward() before changing them"
)
_Saved = dict[Any, State]  # The run's inputs and its checkpoints, as autograd hands them back.
_Cotangents = Sequence[Tensor | None]


class _GraphBeginsError(Exception):
    """A step's result needs a gradient."""


class Purity(NamedTuple):
    """What the user's functions held when a run began, and a check that raises if they have changed anything since."""

    snapshot: Snapshot
    verify: Callable[[], None]


def keeps_checkpoints(steps: int) -> bool:
    """Whether an eager run of so many steps may be taken without a graph, and again on the way back."""
    return torch.is_grad_enabled() and steps > _STEPS_FOR_PLAIN_AUTOGRAD and not torch_internals.problem()


def run(runner: Runner, state: State, span: Span, purity: Purity) -> Outcome:
    """`runner.run`, differentiable in the state and in whatever the step captures."""
    if isinstance(runner, Stretches):
        return runner.run(state, span, functools.partial(_run_a_stretch, purity))
    loop = runner.loop
    if not torch.is_grad_enabled() or not span.steps:
        return runner.run(state, span)
    needed = any(part.requires_grad for part in state)
    if isinstance(runner, Fused):
        if not needed and not runner.tape.captures_gradients:
            return runner.run(state, span)
    elif not keeps_checkpoints(len(span.steps)) or not all(map(is_plain, state)):
        return runner.run(state, span)
    elif not needed:
        draws = randomness.state(state[0].device)
        try:
            return eager_engine(loop.for_eager(state[0]).wrapped(_until_a_graph_begins)).run(state, span)
        except _GraphBeginsError:
            randomness.restore(draws, state[0].device)

    state = tuple(part.clone() for part in state)  # The user may fill the start again before going back.
    record = _Record(runner, state, span, purity)
    # TorchScript hides the tensors that it uses.
    if not record.sees_every_gradient():
        return eager_engine(loop).run(state, span)
    outcome = record.forward()
    if outcome.untaken == span.steps:
        return replace(outcome, state=state)
    if not needed and not record.capture.captured:
        return outcome
    record.outputs = Layout({"state": tuple(outcome.state), "kept": tuple(outcome.kept)})
    return replace(outcome, **record.outputs.unpack(_Attach.apply(record, outcome, *state, *record.capture.captured)))


def _run_a_stretch(purity: Purity, runner: Eager | Fused, state: State, span: Span) -> Outcome:
    purity.verify()  # A later stretch might take a change back.
    return run(runner, state, span, purity)


def _until_a_graph_begins(step: Step) -> Step:
    def watched(*inputs: Any) -> Sequence[Tensor]:
        results = step(*inputs)
        if any(result.requires_grad for result in tensors_in(results)):
            raise _GraphBeginsError
        return results

    return watched


def _capturing(loop: Loop, capture: Capture) -> Eager:
    def captured(step: Step, *inputs: Any) -> Sequence[Tensor]:
        with capture.around(tensors_in(inputs)):
            return step(*inputs)

    return eager_engine(loop.wrapped(lambda step: functools.partial(captured, step)))


class _Attach(torch.autograd.Function):
    """Joins a finished run to the graph."""

    @staticmethod
    def forward(ctx: Any, record: "_Record", outcome: Outcome, *inputs: Tensor) -> State:
        saved = {**record.inputs.unpack(inputs), **record.checkpoints}
        ctx.record, ctx.layout = record, Layout(saved)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*ctx.layout.pack(saved))  # So that torch frees them after the backward pass.
        record.checkpoints, record.versions = {}, list(map(torch_internals.version, record.capture.captured))
        # torch forbids writing to a result that is a view, and a detached tensor is none.
        return tuple(part.detach() for part in (*outcome.state, *outcome.kept))

    @staticmethod
    @opaque
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        record = ctx.record
        if record is not None and record.weights_have_changed():
            raise RuntimeError(_CHANGED)
        saved = ctx.layout.unpack(ctx.saved_tensors)
        # Its snapshot may hold the result of the solve before, and so on back to the first.
        if not torch_internals.backward_keeps_graph():
            ctx.record = None
        return None, None, *record.backward(saved, record.outputs.unpack(cotangents))


class _Record:
    """One run, cut into segments, with the state at the start of each."""

    outputs: Layout

    def __init__(self, runner: Eager | Fused, state: State, span: Span, purity: Purity) -> None:
        self._runner, self._span, self._parts, self._purity = runner, span, len(state), purity
        self._start = tuple(part.detach() for part in state)
        self._device = state[0].device
        self._autocast_dtype = torch.get_autocast_dtype(self._device.type)
        self._is_autocast = torch.is_autocast_enabled(self._device.type)
        self._tape = runner.tape.snapshot() if isinstance(runner, Fused) else None
        # A kernel keeps only states within a segment, so it can afford longer ones than a graph can.
        affordable = _BYTES_OF_A_SEGMENT // sum(part.nbytes for part in state) if self._tape else 0
        self._segments = list(span.unseen().pieces(max(math.isqrt(len(span.steps)) + 1, affordable)))
        self._keeps_all = self._tape is not None and len(self._segments) == 1
        self._random_states: dict[int, list[Tensor]] = {}
        self._trail = 0
        # For each captured tensor. One that no step depends on gets no gradient, so that an optimiser skips it.
        self._is_used: list[bool] = []
        self.capture = Capture()
        # The state before each step that begins a segment, by the step's number, and after the last step.
        self.checkpoints: dict[Any, State] = {}
        self.versions: list[int] = []

    @property
    def inputs(self) -> Layout:
        return Layout({"start": self._start, "captured": tuple(self.capture.captured)})

    def weights_have_changed(self) -> bool:
        return list(map(torch_internals.version, self.capture.captured)) != self.versions

    def sees_every_gradient(self) -> bool:
        leaves = tuple(part.clone().requires_grad_() for part in self._start)
        span = self._span.opening(1).unseen()
        with randomness.replaying([], self._device):
            results = _capturing(self._runner.loop.shallow(0), self.capture).run(leaves, span).state
        self._is_used = reached(results, self.capture.stand_ins)
        return not (reaches_beyond(results, (*leaves, *self.capture.stand_ins)) or needs_plain_autograd(results))

    @torch.no_grad()
    def forward(self) -> Outcome:
        # An eager step may branch, and so capture other tensors later on.
        runner = self._runner if self._tape else _capturing(self._runner.loop, self.capture)
        state, kept = self._start, self._span.empty_kept(self._start)
        untaken = range(0)
        for steps in self._segments:
            if not self._tape:
                self._purity.verify()  # Each segment is taken again from what the functions held at the start.
            self.checkpoints[steps.start] = tuple(state)
            self._random_states[steps.start] = [] if self._tape else randomness.state(self._device)
            part = self._span.part(steps)
            if self._tape and runner.loop.tree and runner.loop.tree.walk:
                part = replace(part, watch=self._measure_trail)
            outcome = runner.run(state, self._keeping_all(part) if self._keeps_all else part)
            slots = self._span.slots(steps[: len(steps) - len(outcome.untaken)])
            rows = torch.from_numpy(self._span.keep[slots] - steps.start) if self._keeps_all else slice(None)
            for output, values in zip(kept, outcome.kept, strict=False):
                output[slots] = values[rows]
            state = outcome.state
            if outcome.untaken:
                untaken, kept = self._end_at(outcome.untaken.start), tuple(output[: slots.stop] for output in kept)
                break
        self.checkpoints[self._span.steps.stop] = tuple(part.clone() for part in state)
        self.checkpoints["every step"] = tuple(outcome.kept) if self._keeps_all else ()
        return Outcome(state, kept, untaken=untaken)

    def _end_at(self, stop: int) -> range:
        """Forgets the steps from `stop` on, which the kernel could not take, and returns them."""
        span = self._span
        self._span = replace(span, steps=range(span.steps.start, stop), keep=span.keep[span.keep < stop])
        self._segments = [range(each.start, min(each.stop, stop)) for each in self._segments if each.start < stop]
        return range(stop, span.steps.stop)

    def _keeping_all(self, span: Span) -> Span:
        return replace(span, keep=np.array(span.steps), kept_parts=self._parts)

    def _measure_trail(self, steps: range, tallies: Sequence[Tensor]) -> None:
        unsound, _, trail = tallies
        self._trail = max(self._trail, int(torch.maximum(trail, unsound.sign()).max()))
        if self._span.watch:
            self._span.watch(steps, tallies)

    def backward(self, saved: _Saved, cotangents: Carry) -> list[Tensor | None]:
        pairs = zip(saved["start"], cotangents["state"], strict=True)
        adjoint = tuple(torch.zeros_like(x) if c is None else c for x, c in pairs)
        kept = [c if len(self._span.keep) else None for c in cotangents["kept"]]
        autocast = torch.autocast(self._device.type, self._autocast_dtype, self._is_autocast, cache_enabled=False)
        with autocast, self._purity.snapshot.restored() as not_undone:
            if not_undone:
                raise RuntimeError(
                    f"your program {not_undone[0].text} between the forward and the backward pass, and that cannot be "
                    "undone: it is too large to have been copied, or a cache with a limit. Make a new tensor in place "
                    "of writing to one, use functools.cache, or call backward() first"
                )
            self._refuse_a_changed_step()
            if torch.is_grad_enabled():
                terms = self._differentiable(saved, adjoint, kept)
            else:
                terms = self._by_kernel(saved, adjoint, kept) or self._by_autograd(saved, adjoint, kept)
        is_used = [True] * self._parts + self._is_used
        return [term if used else None for term, used in zip(terms, is_used, strict=False)]

    def _refuse_a_changed_step(self) -> None:
        if self._tape is not None:
            known = len(self.capture.captured)
            try:
                tape = record_step(self._runner.loop, self._start, self._span.opening(1))
            except FusionError as error:
                raise RuntimeError(_CHANGED) from error
            with torch.enable_grad():
                is_same = self._tape.same_as(tape) and self.sees_every_gradient()
            if not is_same or len(self.capture.captured) != known:
                raise RuntimeError(_CHANGED)

    def _by_autograd(self, saved: _Saved, adjoint: State, kept: _Cotangents) -> list[Tensor]:
        totals = [torch.zeros_like(tensor) for tensor in self.capture.captured]
        for steps in reversed(self._segments):
            start = tuple(part.detach().requires_grad_() for part in saved[steps.start])
            terms = self.inputs.unpack(self._through(self.capture, steps, start, saved[steps.stop], adjoint, kept))
            adjoint, totals = terms["start"], list(map(torch.add, totals, terms["captured"]))
        return [*adjoint, *totals]

    def _differentiable(self, saved: _Saved, adjoint: State, kept: _Cotangents) -> list[Tensor]:
        """For second derivatives: the whole run again, as one graph."""
        capture = Capture(connected=True)
        capture.stand_ins_for(self.capture.captured)
        start = tuple(x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in saved["start"])
        return list(self._through(capture, self._span.steps, start, saved[self._span.steps.stop], adjoint, kept))

    def _through(
        self, capture: Capture, steps: range, start: State, end: State, adjoint: State, kept: _Cotangents
    ) -> State:
        """Gradients for `start` and the captured tensors, by running `steps` again under autograd."""
        span, second_order = self._span.part(steps).unseen(), torch.is_grad_enabled()
        inputs = [*start, *capture.stand_ins]
        with torch.enable_grad(), randomness.replaying(self._random_states[steps.start], self._device):
            outcome = _capturing(self._runner.loop, capture).run(start, span)
        outputs = [*outcome.state, *outcome.kept]
        repeats = self._tape is not None or all(map(_same_to_rounding, outcome.state, end))
        if not repeats or reaches_beyond(outputs, inputs):
            raise RuntimeError(_CHANGED)
        used = itertools.zip_longest(self._is_used, reached(outputs, capture.stand_ins), fillvalue=False)
        self._is_used = list(map(any, used))
        cotangents = [*adjoint, *(None if c is None else c[self._span.slots(steps)] for c in kept)]
        return pulled_back(outputs, inputs, cotangents, create_graph=second_order)

    def _by_kernel(self, saved: _Saved, adjoint: State, kept: _Cotangents) -> list[Tensor] | None:
        if self._tape is None or any(map(transforms.is_batched, tensors_in([adjoint, kept]))):
            return None
        has_cotangent = [c is not None for c in kept] + [False] * (self._parts - len(kept))
        reverse = ReverseLoop(self._runner.loop, self.capture.captured, has_cotangent, self._trail)
        runner: Runner | None = None
        totals = [torch.zeros_like(tensor) for tensor in self.capture.captured]
        for steps in reversed(self._segments):
            span = self._span.part(steps).unseen()
            after = saved["every step"] or self._runner.run(saved[steps.start], self._keeping_all(span)).kept
            cotangents = [c[self._span.slots(steps)] for c in kept if c is not None]
            reverse.load(span, saved[steps.start], after, cotangents)
            back = replace(span, keep=span.keep[:0], kept_parts=0, backward=True)
            if runner is None:
                try:
                    runner = choose(reverse.loop, adjoint, back, "auto", repeats=True)
                except HiddenStateError as error:  # At a later time, it gave other numbers than it did going forward.
                    raise RuntimeError(_CHANGED) from error
            outcome = None if isinstance(runner, Eager) else runner.run(adjoint, back)
            reverse.unload()
            if outcome is None or outcome.untaken:
                return None
            adjoint, totals = outcome.state, list(map(torch.add, totals, outcome.totals))
        return [*adjoint, *totals]


def _same_to_rounding(a: Tensor, b: Tensor) -> bool:
    tolerance = 64 * torch.finfo(a.dtype).eps
    return torch.allclose(a, b, tolerance, tolerance * float(b.nan_to_num(0, 0, 0).abs().median()), equal_nan=True)
