"""Replays an eager step as a CUDA graph: one launch, where each of its operations would take one."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.tape import Tape
from tamed_torch.engines.waiting import MayWait, WithoutWaits
from tamed_torch.loop import Loop, State, StepFunction
from tamed_torch.support import torch_internals
from tamed_torch.support.errors import FallbackWarning, warn
from tamed_torch.support.tensors import tensors_in

# Capturing and checking cost about ten steps. The limit is a judgement, which keeps that a small share of the run.
_FEWEST_STEPS = 64
# A loop that is said to repeat may still be dropped after a few steps, so each step must first earn its capture.
_PLAIN_CALLS = _FEWEST_STEPS // 2

_one_at_a_time = threading.RLock()  # torch allows one capture at a time in a process.
_of_thread = threading.local()  # For each stream, this has a side stream and the last graph that was captured on it.
_failed_devices: set[torch.device] = set()  # A capture that fails leaks its pool, so none is tried after it.


def graphed(loop: Loop, tape: Tape, steps: int) -> Loop:
    """Return `loop` with its step replayed as a CUDA graph, or unchanged if that would be wrong or would not pay.

    A graph freezes whatever Python did, so the step must have a tape that assumes nothing.
    """
    if tape.assumptions or steps < _FEWEST_STEPS or (loop.tree and loop.tree.told()):
        return loop
    return loop.wrapped(lambda step: _GraphedStep(step, tape.captures_gradients))


def capture(work: Callable[[], State], device: torch.device) -> tuple[Callable[[], object], State]:
    """Capture `work`, and return a function that replays it and the tensors into which each replay writes.

    If the work might wait for the device, this raises `MayWait` before any capture has begun.
    """
    current, graph = torch.cuda.current_stream(device), torch.cuda.CUDAGraph()
    # torch reserves memory for each stream and each pool, so every capture uses those of the last. Graphs may share a
    # pool if they never run at once, and a pool lasts only as long as one of its graphs.
    known = vars(_of_thread).setdefault("captures", {})
    side, last = known[current] = known.get(current) or (torch.cuda.Stream(device), None)
    side.wait_stream(current)
    try:
        with torch.cuda.stream(side):
            with WithoutWaits():
                work()  # Libraries also set themselves up on their first call on a stream, which a capture forbids.
            graph.capture_begin(pool=last and last.pool(), capture_error_mode="thread_local")
            try:
                with WithoutWaits():
                    results = work()
            finally:
                graph.capture_end()
    finally:
        current.wait_stream(side)
    known[current] = side, graph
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
        if device in _failed_devices:
            self._has_failed = True
            return
        copies = [each.clone() if isinstance(each, Tensor) else each for each in inputs]
        self._inputs = list(tensors_in(copies))
        try:
            with _one_at_a_time:
                self._replay, self._results = capture(lambda: tuple(self._step(*copies)), device)
        except MayWait:
            self._has_failed = True
        except RuntimeError as error:  # The step may call CUDA by some other way than torch's operations.
            self._has_failed = True
            _failed_devices.add(device)
            warn(
                f"a step could not be captured as a CUDA graph ({error}), so no more will be on {device}. If torch's "
                "random numbers on that device now fail, start again with engine='eager', which captures nothing",
                FallbackWarning,
            )

    def _replayed(self, tensors: list[Tensor]) -> State:
        torch_internals.copy_each(self._inputs, tensors)
        self._replay()
        return tuple(result.clone() for result in self._results)


def _agree(a: Tensor, b: Tensor) -> bool:
    """Return whether a replay matches a plain call to half the digits, since atomic sums vary in their rounding."""
    tolerance = torch.finfo(a.dtype).eps ** 0.5
    return torch.allclose(a, b, tolerance, tolerance * float(b.nan_to_num(0, 0, 0).abs().max()), equal_nan=True)
