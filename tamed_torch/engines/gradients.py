"""Differentiates a loop exactly in little memory, by keeping checkpoints and redrawing the noise on the way back."""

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
from tamed_torch.engines.retracing import Retracer
from tamed_torch.engines.reverse import ReverseLoop, pulled_back
from tamed_torch.loop import Loop, Outcome, Span, State, StepFunction, accumulated
from tamed_torch.support import randomness, torch_internals, transforms
from tamed_torch.support.capture import Capture, needs_plain_autograd, reached, reaches_beyond
from tamed_torch.support.errors import FusionError, HiddenStateError
from tamed_torch.support.opaque import opaque
from tamed_torch.support.tensors import is_plain, tensors_in

# An eager run up to this long keeps its whole graph. It is a judgement, which trades memory against running twice.
_STEPS_FOR_PLAIN_AUTOGRAD = 64
# A kernel may keep this many bytes of states at once. It is a judgement, which trades memory against more launches.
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
    """Holds a snapshot of the user's functions from the start of a run, and a check that raises if they change."""

    snapshot: Snapshot
    verify: Callable[[], None]


def keeps_checkpoints(steps: int) -> bool:
    """Return whether an eager run of so many steps is taken without a graph, and again on the way back."""
    return torch.is_grad_enabled() and steps > _STEPS_FOR_PLAIN_AUTOGRAD and not torch_internals.problem()


def run(runner: Runner, state: State, span: Span, purity: Purity) -> Outcome:
    """Return the outcome of `runner.run`, differentiable in the state and in whatever the step captures."""
    if isinstance(runner, Retracer):
        return runner.run(state, span, functools.partial(_verify_and_run, purity))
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
    checkpointed = _CheckpointedRun(runner, state, span, purity)
    # TorchScript hides the tensors that it uses.
    if not checkpointed.sees_every_gradient():
        return eager_engine(loop).run(state, span)
    outcome = checkpointed.forward()
    if outcome.untaken == span.steps:
        return replace(outcome, state=state)
    if not needed and not checkpointed.capture.captured:
        return outcome
    results = _Attach.apply(checkpointed, outcome, *state, *checkpointed.capture.captured)
    return replace(outcome, **_outputs_of(outcome).unpack(results))


def _outputs_of(outcome: Outcome) -> Layout:
    return Layout({"state": tuple(outcome.state), "kept": tuple(outcome.kept)})


def _verify_and_run(purity: Purity, runner: Eager | Fused, state: State, span: Span) -> Outcome:
    purity.verify()  # A later part of the run might take a change back.
    return run(runner, state, span, purity)


def _until_a_graph_begins(step: StepFunction) -> StepFunction:
    """Return `step`, wrapped to raise `_GraphBeginsError` at the first result that needs a gradient."""

    def watched(*inputs: Any) -> Sequence[Tensor]:
        results = step(*inputs)
        if any(result.requires_grad for result in tensors_in(results)):
            raise _GraphBeginsError
        return results

    return watched


def _capturing(loop: Loop, capture: Capture) -> Eager:
    """Return an eager engine for `loop` whose steps run under `capture`."""

    def captured(step: StepFunction, *inputs: Any) -> Sequence[Tensor]:
        with capture.around(tensors_in(inputs)):
            return step(*inputs)

    return eager_engine(loop.wrapped(lambda step: functools.partial(captured, step)))


class _Attach(torch.autograd.Function):
    """Joins a finished run to the graph."""

    @staticmethod
    def forward(ctx: Any, checkpointed: "_CheckpointedRun", outcome: Outcome, *inputs: Tensor) -> State:
        saved = {**checkpointed.inputs.unpack(inputs), **checkpointed.checkpoints}
        ctx.checkpointed, ctx.layout, ctx.outputs = checkpointed, Layout(saved), _outputs_of(outcome)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*ctx.layout.pack(saved))  # torch then frees them after the backward pass.
        checkpointed.checkpoints, ctx.versions = {}, checkpointed.weight_versions()
        # torch forbids writing to a result that is a view, and a detached tensor is none.
        return tuple(part.detach() for part in (*outcome.state, *outcome.kept))

    @staticmethod
    @opaque
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        checkpointed = ctx.checkpointed
        if checkpointed is not None and checkpointed.weight_versions() != ctx.versions:
            raise RuntimeError(_CHANGED)
        saved = ctx.layout.unpack(ctx.saved_tensors)
        # The run's snapshot may hold the result of the solve before, and so on back to the first, so it is let go.
        if not torch_internals.backward_keeps_graph():
            ctx.checkpointed = None
        return None, None, *checkpointed.backward(saved, ctx.outputs.unpack(cotangents))


class _CheckpointedRun:
    """Holds one run, cut into segments, with the state at the start of each.

    Segments of about √n steps make the checkpoints and the graph of one segment about equally large.
    """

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
        # A captured tensor that no step depends on gets no gradient, so that an optimiser skips it.
        self._is_used: list[bool] = []
        self.capture = Capture()
        # The key n gives the state before step n, at each end of a segment. "every step" may hold all the states.
        self.checkpoints: dict[Any, State] = {}

    @property
    def inputs(self) -> Layout:
        return Layout({"start": self._start, "captured": tuple(self.capture.captured)})

    def weight_versions(self) -> list[int]:
        return list(map(torch_internals.version, self.capture.captured))

    def sees_every_gradient(self) -> bool:
        """Run one step, and return whether all its gradients flow to the state and the captured tensors."""
        leaves = tuple(part.clone().requires_grad_() for part in self._start)
        span = self._span.opening(1).unseen()
        with randomness.replaying([], self._device):
            results = _capturing(self._runner.loop.shallow(0), self.capture).run(leaves, span).state
        self._is_used = reached(results, self.capture.stand_ins)
        return not (reaches_beyond(results, (*leaves, *self.capture.stand_ins)) or needs_plain_autograd(results))

    @torch.no_grad()
    def forward(self) -> Outcome:
        """Take the steps without a graph, and keep the checkpoints."""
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
        """Forget the steps from `stop` on, which the kernel could not take, and return them."""
        span = self._span
        self._span = replace(span, steps=range(span.steps.start, stop), keep=span.keep[span.keep < stop])
        self._segments = [range(each.start, min(each.stop, stop)) for each in self._segments if each.start < stop]
        return range(stop, span.steps.stop)

    def _keeping_all(self, span: Span) -> Span:
        return replace(span, keep=np.array(span.steps), kept_parts=self._parts)

    def _measure_trail(self, steps: range, tallies: Sequence[Tensor]) -> None:
        """Track the most nodes that any step took, for which the backward kernel must have room."""
        unsound, _, trail = tallies
        self._trail = max(self._trail, int(torch.maximum(trail, unsound.sign()).max()))
        if self._span.watch:
            self._span.watch(steps, tallies)

    def backward(self, saved: _Saved, cotangents: Carry) -> list[Tensor | None]:
        """Return the gradients for the start and for the captured tensors, in the order of `inputs`."""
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
            known, earlier = len(self.capture.captured), self._runner.tape if isinstance(self._runner, Fused) else None
            try:
                tape = record_step(self._runner.loop, self._start, self._span.opening(1), earlier)
            except FusionError as error:
                raise RuntimeError(_CHANGED) from error
            with torch.enable_grad():  # The same calls on the same tensors have the same gradients.
                is_same = self._tape.same_as(tape) and (tape is earlier or self.sees_every_gradient())
            if not is_same or len(self.capture.captured) != known:
                raise RuntimeError(_CHANGED)

    def _by_autograd(self, saved: _Saved, adjoint: State, kept: _Cotangents) -> list[Tensor]:
        """Return the gradients by building the graph of one segment at a time, from the last to the first."""
        totals = tuple(map(torch.zeros_like, self.capture.captured))
        for steps in reversed(self._segments):
            start = tuple(part.detach().requires_grad_() for part in saved[steps.start])
            terms = self.inputs.unpack(self._through(self.capture, steps, start, saved[steps.stop], adjoint, kept))
            adjoint, totals = terms["start"], accumulated(totals, terms["captured"])
        return [*adjoint, *totals]

    def _differentiable(self, saved: _Saved, adjoint: State, kept: _Cotangents) -> list[Tensor]:
        """Return gradients that can be differentiated again, by taking the whole run again as one graph."""
        capture = Capture(connected=True)
        capture.stand_ins_for(self.capture.captured)
        start = tuple(x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in saved["start"])
        return list(self._through(capture, self._span.steps, start, saved[self._span.steps.stop], adjoint, kept))

    def _through(
        self, capture: Capture, steps: range, start: State, end: State, adjoint: State, kept: _Cotangents
    ) -> State:
        """Return the gradients for `start` and the captured tensors, by running `steps` again under autograd."""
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
        """Return the gradients from a kernel for the reverse loop, or None if no kernel can give them."""
        if self._tape is None or any(map(transforms.is_batched, tensors_in([adjoint, kept]))):
            return None
        has_cotangent = [c is not None for c in kept] + [False] * (self._parts - len(kept))
        reverse = ReverseLoop(self._runner.loop, self.capture.captured, has_cotangent, self._trail)
        runner: Runner | None = None
        totals = tuple(map(torch.zeros_like, self.capture.captured))
        for steps in reversed(self._segments):
            span = self._span.part(steps).unseen()
            after = saved["every step"] or self._runner.run(saved[steps.start], self._keeping_all(span)).kept
            cotangents = [c[self._span.slots(steps)] for c in kept if c is not None]
            reverse.load(span, saved[steps.start], after, cotangents)
            back = replace(span, keep=span.keep[:0], kept_parts=0, backward=True)
            if runner is None:
                try:
                    waits = isinstance(self._runner, Fused) and self._runner.was_asked_for
                    runner = choose(reverse.loop, adjoint, back, "auto", repeats=True, waits=waits)
                except HiddenStateError as error:  # The step gives other numbers than it did going forward.
                    raise RuntimeError(_CHANGED) from error
            outcome = None if isinstance(runner, Eager) else runner.run(adjoint, back)
            reverse.unload()
            if outcome is None or outcome.untaken:
                return None
            adjoint, totals = outcome.state, accumulated(totals, outcome.totals)
        return [*adjoint, *totals]


def _same_to_rounding(a: Tensor, b: Tensor) -> bool:
    """Return whether two runs agree. The 64 units in the last place are a judgement, to allow for unordered sums."""
    tolerance = 64 * torch.finfo(a.dtype).eps
    return torch.allclose(a, b, tolerance, tolerance * float(b.nan_to_num(0, 0, 0).abs().median()), equal_nan=True)
