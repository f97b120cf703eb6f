"""Chooses the engine from the call alone, never from timings or the cache, so one call gives one result."""

import functools
import logging
import sys

from torch import Tensor

from tamed_torch.compiler.frontend.recorder import RecordingError
from tamed_torch.compiler.frontend.weights import LargeWeightsError
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.fused import Fused, Traced
from tamed_torch.engines.graphs import graphed
from tamed_torch.engines.normals import eager_engine
from tamed_torch.engines.recording import record_step
from tamed_torch.engines.retracing import Retracer
from tamed_torch.loop import Loop, Span, State
from tamed_torch.support import torch_internals
from tamed_torch.support.errors import FallbackWarning, FusionError, HiddenStateError, KernelError, warn

ENGINES = ("auto", "eager", "fused")
Runner = Eager | Fused | Retracer

# A run with fewer steps than this, and fewer numbers over all its steps, stays eager. Both limits are judgements, which
# weigh the fixed cost of recording and building against what a kernel saves in each step.
_SHORT_STEPS, _SHORT_NUMBERS = 16, 1 << 24
# The limit is lower if steps may be split, since eager then makes a call for each node that any path needs.
_SHORT_WALK = 8
# Recording a step with so many numbers in each path, and checking its kernel, take twice the memory of an eager run and
# the time of many steps. The two limits are judgements.
_HUGE_STATE, _STEPS_FOR_A_HUGE_STATE = 1 << 21, 256
# "auto" declines a longer build. The time to lower and render one call of a tape is measured, on tapes of thousands.
_MOST_SECONDS, _SECONDS_TO_LOWER = 20, 2e-4

_warned: set[str] = set()


def choose(loop: Loop, state: State, span: Span, engine: str, *, repeats: bool = False, waits: bool = False) -> Runner:
    """Return the runner for `span` under the setting `engine`.

    `repeats` says that many more spans of this loop follow, so that even a short one is worth compiling. With `waits`,
    even "auto" accepts a long build.
    """
    again = functools.partial(_choose_once, loop, engine, repeats, waits)
    runner = again(state, span)
    if isinstance(runner, Fused) and runner.kernel.may_stop and not span.backward:
        return Retracer(runner, again)
    return runner


def _choose_once(loop: Loop, engine: str, repeats: bool, waits: bool, state: State, span: Span) -> Eager | Fused:
    """Return a runner that holds until an assumption of the step's tape fails."""
    if reason := why_torch_forbids(engine):
        return eager_engine(loop, reason)
    if engine == "eager":
        return eager_engine(loop)
    splits = bool(loop.tree and loop.tree.walk)
    if engine == "auto" and not repeats and (objection := why_too_short(state[0], len(span.steps), splits)):
        return eager_engine(loop, objection)
    left_to_torch = loop
    try:
        tape = record_step(loop, state, span, weighs=engine == "auto" and state[0].is_cpu and not repeats)
        if state[0].is_cuda:
            left_to_torch = graphed(loop, tape, sys.maxsize if repeats else len(span.steps))
        if loop.advice and loop.advice[0] == "eager" and engine == "auto":
            return eager_engine(left_to_torch, loop.advice[1])
        is_impatient, seconds = engine == "auto" and not waits, _SECONDS_TO_LOWER * len(tape.calls)
        if is_impatient and seconds > _MOST_SECONDS:
            return eager_engine(left_to_torch, _too_long(seconds, span))
        traced = Traced(loop, state, span, tape)
        if engine == "fused":
            return Fused(traced, state, span)
        within, objection = traced.recommendation(state[0].is_cuda)
        if objection and not (loop.advice and state[0].is_cpu):
            return eager_engine(left_to_torch, objection)
        if is_impatient and (seconds := seconds + traced.seconds_to_build()) > _MOST_SECONDS:
            return eager_engine(left_to_torch, _too_long(seconds, span))
        lanes = "within each path" if within else "across the paths"
        return Fused(traced, state, span, f"the step compiles, with lanes {lanes}, and the run repays it")
    except LargeWeightsError as error:
        return eager_engine(loop, str(error))
    except FusionError as error:
        kind, failure = type(error), str(error)
        if kind is HiddenStateError and span.backward:  # The step is no longer the one that ran forward.
            raise
    if engine == "fused":
        if kind is RecordingError:  # If the fault is the step's own, this raises it as it is.
            eager_engine(loop.shallow(0)).run(state, span.opening(1).unseen())
        raise (KernelError if kind is KernelError else FusionError)(
            f"engine='fused' cannot run this step: {failure}. Try engine='auto'"
        )
    if kind is KernelError:
        _warn_once(f"{failure}; using the slower eager engine")
    return eager_engine(left_to_torch, f"the step cannot be compiled: {failure}")


def _too_long(seconds: float, span: Span) -> str:
    """Return the reason for declining a build. A backward pass has no `info`, so there it is logged once."""
    reason = (
        f"by its size, its kernel would take about {seconds:.0f} s to build, which is over the limit of "
        f"{_MOST_SECONDS} s; engine='fused' builds it anyway"
    )
    if span.backward and reason not in _warned:
        _warned.add(reason)
        logging.getLogger("tamed_torch").warning("tamed_torch: the backward pass runs on the eager engine: %s", reason)
    return reason


def why_too_short(like: Tensor, steps: int, splits: bool) -> str | None:
    """Return why a run of `steps` steps on states like `like` would not repay compiling, or None if it would."""
    if steps < (_SHORT_WALK if splits else _SHORT_STEPS) and steps * like.numel() < _SHORT_NUMBERS:
        return f"{steps} steps are too few to repay compiling"
    if steps < _STEPS_FOR_A_HUGE_STATE and like.numel() > len(like) * _HUGE_STATE:
        return f"{steps} steps are too few to repay compiling for so large a state"
    return None


def why_torch_forbids(engine: str) -> str | None:
    """Return why this release of torch allows only the plain loop, with one warning, or None if it allows more.

    Raises:
        FusionError: Only the plain loop is allowed, and `engine` is "fused".
    """
    if problem := torch_internals.problem():
        if engine == "fused":
            raise FusionError(f"engine='fused' cannot run, since {problem}. Try engine='auto', or an earlier torch")
        _warn_once(f"{problem}; using the slower plain loop. Upgrade tamed_torch, or install an earlier torch")
    return problem


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warn(message, FallbackWarning)
