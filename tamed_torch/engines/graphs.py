"""Replays an eager step as a CUDA graph: one launch, where each of its operations would take one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.tape import Tape
from tamed_torch.loop import Loop, State, StepFunction
from tamed_torch.support import torch_internals
from tamed_torch.support.errors import FallbackWarning, warn
from tamed_torch.support.tensors import tensors_in

# Capturing and checking cost about ten steps. The limit is a judgement, which keeps that a small share of the run.
_FEWEST_STEPS = 64
_PLAIN_CALLS = 2  # Libraries set themselves up on their first calls, which a capture would not allow.


def graphed(loop: Loop, tape: Tape, steps: int) -> Loop:
    """Return `loop` with its step replayed as a CUDA graph, or unchanged if that would be wrong or would not pay.

    A graph freezes whatever Python did, so the step must have a tape that assumes nothing.
    """
    if tape.assumptions or steps < _FEWEST_STEPS or (loop.tree and loop.tree.told()):
        return loop
    return loop.wrapped(lambda step: _GraphedStep(step, tape.captures_gradients))


def capture(work: Callable[[], State], device: torch.device) -> tuple[Callable[[], object], State]:
    """Capture `work`, and return a function that replays it and the tensors into which each replay writes."""
    graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    side.wait_stream(torch.cuda.current_stream(device))
    with torch.cuda.stream(side):
        work()
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            results = work()
        finally:
            graph.capture_end()
    torch.cuda.current_stream(device).wait_stream(side)
    return graph.replay, results


class _GraphedStep:
    """Calls a step plainly at first, then captures it, checks one replay, and from there on replays it."""

    def __init__(self, step: StepFunction, captures_gradients: bool) -> None:
        self._step, self._captures_gradients = step, captures_gradients
        self._calls, self._has_failed = 0, False
        self._inputs: list[Tensor] = []
        self._results: State = ()
        self._replay: Callable[[], object] = tuple

    def __call__(self, *inputs: Any) -> Sequence[Tensor]:
        tensors = list(tensors_in(inputs))
        in_a_graph = self._captures_gradients or any(each.requires_grad for each in tensors)
        if self._has_failed or (torch.is_grad_enabled() and in_a_graph) or torch.is_autocast_enabled():
            return self._step(*inputs)
        self._calls += 1
        if self._calls > _PLAIN_CALLS + 1:
            return self._replayed(tensors)
        expected = self._step(*inputs)
        if self._calls == _PLAIN_CALLS:
            self._capture(inputs, tensors[0].device)
        elif self._calls > _PLAIN_CALLS and not all(map(_agree, self._replayed(tensors), expected)):
            self._has_failed = True
            warn("a CUDA graph differed from the step that it captured; running without it", FallbackWarning)
        return expected

    def _capture(self, inputs: Sequence[Any], device: torch.device) -> None:
        copies = [each.clone() if isinstance(each, Tensor) else each for each in inputs]
        self._inputs = list(tensors_in(copies))
        try:
            self._replay, self._results = capture(lambda: tuple(self._step(*copies)), device)
        except RuntimeError:  # A step that copies from the host, say, cannot be captured, and runs plainly.
            self._has_failed = True

    def _replayed(self, tensors: list[Tensor]) -> State:
        torch_internals.copy_each(self._inputs, tensors)
        self._replay()
        return tuple(result.clone() for result in self._results)


def _agree(a: Tensor, b: Tensor) -> bool:
    """Return whether a replay matches a plain call to half the digits, since atomic sums vary in their rounding."""
    tolerance = torch.finfo(a.dtype).eps ** 0.5
    return torch.allclose(a, b, tolerance, tolerance * float(b.nan_to_num(0, 0, 0).abs().max()), equal_nan=True)
