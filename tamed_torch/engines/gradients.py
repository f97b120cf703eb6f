"""Exact gradients of a loop in little memory: keep checkpoints, and redraw the noise on the way back."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.compiler.loop import Feed, Loop, Outcome, Span, State
from tamed_torch.engines.choice import Runner, choose
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.fused import Fused, record_step, snapshot
from tamed_torch.errors import FusionError
from tamed_torch.graphs import Capture, is_plain, reaches_beyond

_STEPS_FOR_PLAIN_AUTOGRAD = 64
_BYTES_OF_A_SEGMENT = 1 << 24
_CHANGED = (
    "the drift or sigma changed between the forward and the backward pass (its weights, or something that it "
    "captures), so the gradient would be wrong. Call backward() before changing them"
)


class _GraphBeginsError(Exception):
    """A step's result needs a gradient."""


def run(runner: Runner, state: State, span: Span) -> Outcome:
    """`runner.run`, differentiable in the state and in whatever the step captures."""
    loop = runner.loop
    if not torch.is_grad_enabled() or not span.steps:
        return runner.run(state, span)
    needed = any(part.requires_grad for part in state)
    if isinstance(runner, Fused):
        if not needed and not runner.tape.captures_gradients:
            return runner.run(state, span)
    elif len(span.steps) <= _STEPS_FOR_PLAIN_AUTOGRAD or not all(map(is_plain, state)):
        return runner.run(state, span)
    elif not needed:
        random_state = _current_random_state(state[0].device)
        try:
            return Eager(_until_a_graph_begins(loop)).run(state, span)
        except _GraphBeginsError:
            _set_random_state(random_state, state[0].device)

    record = _Record(runner, state, span)
    if not record.sees_every_gradient():  # As with TorchScript, which hides the tensors that it uses.
        return Eager(loop).run(state, span)
    outcome = record.forward()
    if not needed and not record.capture.captured:
        return outcome
    results = _Attach.apply(record, outcome, *state, *record.capture.captured)
    return Outcome(results[: len(state)], results[len(state) :])


def _until_a_graph_begins(loop: Loop) -> Loop:
    def step(*inputs: Tensor) -> Sequence[Tensor]:
        results = loop.step(*inputs)
        if any(result.requires_grad for result in results):
            raise _GraphBeginsError
        return results

    return replace(loop, step=step)


def _capturing(loop: Loop, capture: Capture) -> Loop:
    def step(*inputs: Tensor) -> Sequence[Tensor]:
        with capture.around(inputs):
            return loop.step(*inputs)

    return replace(loop, step=step)


class _Attach(torch.autograd.Function):
    """Joins a finished run to the graph."""

    @staticmethod
    def forward(ctx: Any, record: "_Record", outcome: Outcome, *inputs: Tensor) -> State:
        ctx.record = record
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, *record.checkpoints)  # So that torch frees them after the backward pass.
        record.checkpoints = []
        return (*outcome.state, *outcome.kept)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.record.backward(ctx.saved_tensors, cotangents)


class _Record:
    """One run, cut into segments, with the state at the start of each."""

    def __init__(self, runner: Runner, state: State, span: Span) -> None:
        self._runner, self._span, self._parts = runner, span, len(state)
        self._start = tuple(part.detach() for part in state)
        self._device = state[0].device
        self._autocast = (
            torch.is_autocast_enabled(self._device.type),
            torch.get_autocast_dtype(self._device.type),
        )
        self._tape = snapshot(runner.tape) if isinstance(runner, Fused) else None
        # A kernel keeps only states within a segment, so it can afford longer ones than a graph can.
        affordable = _BYTES_OF_A_SEGMENT // sum(part.nbytes for part in state) if self._tape else 0
        self._segments = list(span.pieces(max(math.isqrt(len(span.steps)) + 1, affordable)))
        self._random_states: list[list[Tensor]] = []
        self.capture = Capture()
        self.checkpoints: list[Tensor] = []

    def sees_every_gradient(self) -> bool:
        leaves = tuple(part.clone().requires_grad_() for part in self._start)
        span = replace(self._span.opening(1), on_progress=None)
        with _random_state(_current_random_state(self._device), self._device):
            results = Eager(_capturing(self._runner.loop, self.capture)).run(leaves, span).state
        return not reaches_beyond(results, (*leaves, *self.capture.stand_ins))

    @torch.no_grad()
    def forward(self) -> Outcome:
        # An eager step may branch, and so capture other tensors later on.
        runner = self._runner if self._tape else Eager(_capturing(self._runner.loop, self.capture))
        state, kept = self._start, self._span.empty_kept(self._start)
        for steps in self._segments:
            self.checkpoints += state
            self._random_states.append([] if self._tape else _current_random_state(self._device))
            part = self._span.part(steps)
            keeps_all = self._tape is not None and len(self._segments) == 1
            outcome = runner.run(state, replace(part, keep=np.array(steps)) if keeps_all else part)
            rows = torch.from_numpy(part.keep - steps.start) if keeps_all else slice(None)
            for output, values in zip(kept, outcome.kept, strict=True):
                output[self._span.slots(steps)] = values[rows]
            state = outcome.state
        self.checkpoints += [part.clone() for part in state]
        self.checkpoints += outcome.kept if keeps_all else ()
        return Outcome(state, kept)

    def backward(self, saved: State, cotangents: Sequence[Tensor | None]) -> list[Tensor]:
        parts, count = self._parts, self._parts + len(self.capture.captured)
        states = [saved[start : start + parts] for start in range(count, len(saved), parts)]
        adjoint = tuple(
            torch.zeros_like(x) if c is None else c for x, c in zip(saved, cotangents[:parts], strict=False)
        )
        kept = cotangents[parts:] if len(self._span.keep) else [None] * parts
        with torch.autocast(self._device.type, self._autocast[1], self._autocast[0]):
            self._refuse_a_changed_step()
            if torch.is_grad_enabled():
                return self._differentiable(saved[:parts], states[len(self._segments)], adjoint, kept)
            return self._by_kernel(states, adjoint, kept) or self._by_autograd(states, adjoint, kept)

    def _refuse_a_changed_step(self) -> None:
        if self._tape is not None:
            known = len(self.capture.captured)
            tape = record_step(self._runner.loop, self._start, self._span.opening(1))
            with torch.enable_grad():
                if not (
                    self._tape.same_as(tape) and self.sees_every_gradient() and len(self.capture.captured) == known
                ):
                    raise RuntimeError(_CHANGED)

    def _by_autograd(self, states: list[State], adjoint: State, kept: Sequence[Tensor | None]) -> list[Tensor]:
        totals = [torch.zeros_like(tensor) for tensor in self.capture.captured]
        for number, steps in reversed(list(enumerate(self._segments))):
            start = tuple(part.detach().requires_grad_() for part in states[number])
            terms = self._through(self.capture, number, steps, start, states[number + 1], adjoint, kept)
            adjoint, totals = terms[: self._parts], list(map(torch.add, totals, terms[self._parts :]))
        return [*adjoint, *totals]

    def _differentiable(self, start: State, end: State, adjoint: State, kept: Sequence[Tensor | None]) -> list[Tensor]:
        """For second derivatives: the whole run again, as one graph."""
        capture = Capture(connected=True)
        capture.stand_ins_for(self.capture.captured)
        start = tuple(x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in start)
        return list(self._through(capture, 0, self._span.steps, start, end, adjoint, kept))

    def _through(
        self,
        capture: Capture,
        number: int,
        steps: range,
        start: State,
        end: State,
        adjoint: State,
        kept: Sequence[Tensor | None],
    ) -> State:
        """Gradients for `start` and the captured tensors, by running `steps` again under autograd."""
        span, second_order = replace(self._span.part(steps), on_progress=None), torch.is_grad_enabled()
        inputs = [*start, *capture.stand_ins]
        with torch.enable_grad(), _random_state(self._random_states[number], self._device):
            outcome = Eager(_capturing(self._runner.loop, capture)).run(start, span)
        outputs = [*outcome.state, *outcome.kept]
        repeats = self._tape is not None or all(map(_same_to_rounding, outcome.state, end))
        if not repeats or reaches_beyond(outputs, inputs):
            raise RuntimeError(_CHANGED)
        cotangents = [*adjoint, *(None if c is None else c[self._span.slots(steps)] for c in kept)]
        return _pulled_back(outputs, inputs, cotangents, create_graph=second_order)

    def _by_kernel(self, states: list[State], adjoint: State, kept: Sequence[Tensor | None]) -> list[Tensor] | None:
        if self._tape is None:
            return None
        reverse = _ReverseLoop(self._runner.loop, self.capture.captured, [c is not None for c in kept])
        runner: Runner | None = None
        totals = [torch.zeros_like(tensor) for tensor in self.capture.captured]
        for number, steps in reversed(list(enumerate(self._segments))):
            span = replace(self._span.part(steps), on_progress=None)
            every_step = replace(span, keep=np.array(steps))
            after = states[-1] if len(self._segments) == 1 else self._runner.run(states[number], every_step).kept
            cotangents = [c[self._span.slots(steps)] for c in kept if c is not None]
            reverse.load(span, states[number], after, cotangents)
            back = replace(span, keep=span.keep[:0], kept_parts=0, backward=True)
            if runner is None:
                runner = choose(reverse.loop, adjoint, back, "auto", repeats=True)
                if isinstance(runner, Eager):
                    reverse.unload()
                    return None
            outcome = runner.run(adjoint, back)
            reverse.unload()
            adjoint, totals = outcome.state, list(map(torch.add, totals, outcome.totals))
        return [*adjoint, *totals]


class _ReverseLoop:
    """The loop whose step is another's vector–Jacobian product. Its state is the adjoint."""

    def __init__(self, forward: Loop, captured: Sequence[Tensor], has_cotangent: Sequence[bool]) -> None:
        self._forward, self._captured, self._has_cotangent = forward, captured, has_cotangent
        self._columns: list[Tensor] = []
        self._first = 0
        feeds = [self._feed(column) for column in range(len(has_cotangent) + sum(has_cotangent))]
        self.loop = Loop(self._step, forward.normals, (*forward.feeds, *feeds))

    def load(self, span: Span, start: State, after: State, cotangents: Sequence[Tensor]) -> None:
        """Feed the state before each step of a segment, and the cotangents of the states after them."""
        self._first = span.steps.start
        self._columns = [torch.cat([first[None], rest[:-1]]) for first, rest in zip(start, after, strict=True)]
        rows = torch.from_numpy(span.keep - self._first).to(start[0].device)
        self._columns += [c.new_zeros(len(span.steps), *c.shape[1:]).index_copy_(0, rows, c) for c in cotangents]

    def unload(self) -> None:
        """This object is in a cycle with its loop, so its memory would otherwise wait for the collector."""
        self._columns = []

    def _feed(self, column: int) -> Feed:
        return Feed(lambda steps: self._columns[column].narrow(0, steps.start - self._first, len(steps)), True)

    def _step(self, *inputs: Tensor) -> State:
        parts = len(self._has_cotangent)
        shared = parts + len(self._forward.normals) + len(self._forward.feeds)
        extra = iter(inputs[shared + parts :])
        adjoint = [a + next(extra) if has else a for a, has in zip(inputs, self._has_cotangent, strict=False)]
        state = [part.detach().requires_grad_() for part in inputs[shared : shared + parts]]
        capture = Capture()
        wanted = [*state, *capture.stand_ins_for(self._captured)]
        with torch.enable_grad():
            with capture.around(state):
                results = self._forward.step(*state, *inputs[parts:shared])
            if reaches_beyond(results, wanted):
                raise FusionError("its gradient reaches tensors that it hides")
            return _pulled_back(results, wanted, adjoint)


def _pulled_back(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor | None],
    create_graph: bool = False,
) -> State:
    pairs = [(y, c) for y, c in zip(outputs, cotangents, strict=True) if c is not None and y.requires_grad]
    used, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(used, inputs, weights, create_graph=create_graph, materialize_grads=True)


def _same_to_rounding(a: Tensor, b: Tensor) -> bool:
    tolerance = 64 * torch.finfo(a.dtype).eps
    return torch.allclose(a, b, tolerance, tolerance * float(b.nan_to_num(0, 0, 0).abs().median()), equal_nan=True)


def _current_random_state(device: torch.device) -> list[Tensor]:
    return [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]


def _set_random_state(states: Sequence[Tensor], device: torch.device) -> None:
    if states:
        torch.set_rng_state(states[0])
    if states[1:]:
        torch.cuda.set_rng_state(states[1], device)


@contextlib.contextmanager
def _random_state(states: Sequence[Tensor], device: torch.device) -> Iterator[None]:
    """A drift with dropout must draw the same numbers when it runs again."""
    before = _current_random_state(device)
    _set_random_state(states, device)
    try:
        yield
    finally:
        _set_random_state(before, device)
