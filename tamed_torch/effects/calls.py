"""Uses Python's profiling hook to see effects that leave no trace in any object, such as reading the clock."""

import contextlib
import datetime
import io
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import torch

from tamed_torch.effects.code import OUTPUT_NAMES
from tamed_torch.effects.foreign import is_foreign_function
from tamed_torch.effects.reach import Reach
from tamed_torch.effects.snapshot import ImpureError
from tamed_torch.effects.watches import Effect, use_of_foreign_code
from tamed_torch.support import collector
from tamed_torch.support.origins import is_trusted

_CLOCK, _FILES, _LOGS = Effect("reads the clock"), Effect("reads or writes a file"), Effect("writes to a log")
_ENTROPY = Effect("draws random numbers from the system", is_vital=True)
_CLOCKS = [getattr(time, name + unit) for name in ("time", "perf_counter", "monotonic") for unit in ("", "_ns")]
_BUILTINS: dict[Any, Effect] = dict.fromkeys([*_CLOCKS, datetime.datetime.now], _CLOCK)
_BUILTINS |= {os.urandom: _ENTROPY, print: Effect("prints"), open: _FILES}
_READERS_OF_SOURCE = ("importlib", "linecache", "tokenize")  # They open files for an import or a warning.
# Code that mentions one of these names may have such an effect only later, as under `if self.verbose` or `if t > 1`.
NAMES = OUTPUT_NAMES | {"default_rng", "backward", *(function.__name__ for function in _BUILTINS)}


@contextlib.contextmanager
def noticing(report: Callable[[Effect, FrameType | None], object], reach: Reach) -> Iterator[None]:
    """Call `report` with each effect in the block, and the frame that causes it, just before the effect happens.

    While another profiler is running, nothing is reported.
    """

    def notice(frame: FrameType, event: str, function: Any) -> None:
        if event == "c_call":
            if effect := _effect_of(function, frame, reach):
                report(effect, frame)
        elif event == "call" and frame.f_code is logging.Logger._log.__code__:
            report(_LOGS, frame.f_back and frame.f_back.f_back)
        elif event == "call" and frame.f_code is torch.autograd.backward.__code__ and reach.has_weights:
            report(Effect("calls backward(), which adds to the gradients of its weights"), None)

    if sys.getprofile() is not None:
        yield
        return
    with collector.paused():  # A collection runs other code, which may well read the clock.
        sys.setprofile(notice)
        try:
            yield
        finally:
            sys.setprofile(None)


def forbidding(function: Callable[..., Any], reach: Reach) -> Callable[..., Any]:
    """Wrap `function` to raise `ImpureError` just before the user's code prints or writes, which cannot be undone."""

    def refuse(effect: Effect, caller: FrameType | None) -> None:
        if caller and not is_trusted(_module_of(caller)):
            raise ImpureError([effect])

    def call(*inputs: Any) -> Any:
        with noticing(refuse, reach):
            return function(*inputs)

    return call


def _effect_of(function: Any, frame: FrameType, reach: Reach) -> Effect | None:
    """Return the effect of calling a built-in function from `frame`, or None if the call is harmless."""
    if function is next and (iterators := [label for label in reach.iterators if label not in reach.foreign]):
        return Effect(f"takes items from the iterator `{iterators[0]}`", is_vital=True)
    if is_foreign_function(function) and not (reach.foreign or is_trusted(_module_of(frame))):
        return use_of_foreign_code(function.__name__)  # The search misses a function whose name is computed.
    effect = _BUILTINS.get(function)
    if isinstance(getattr(function, "__self__", None), io.IOBase) and function.__name__.startswith(("read", "write")):
        effect = _FILES
    if effect is _CLOCK and is_trusted(_module_of(frame)):
        return None
    return None if effect is _FILES and _module_of(frame).startswith(_READERS_OF_SOURCE) else effect


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))
