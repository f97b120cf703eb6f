"""Effects that leave no trace in any object, such as reading the clock. Python's profiling hook sees their calls."""

import contextlib
import datetime
import gc
import io
import logging
import os
import sys
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any

import torch

from tamed_torch.effects.reach import Reach
from tamed_torch.effects.watches import Effect

_CLOCK = Effect("reads the clock")
_FILES = Effect("reads or writes a file")
_CLOCKS = [getattr(time, name + unit) for name in ("time", "perf_counter", "monotonic") for unit in ("", "_ns")]
_BUILTINS: dict[Any, Effect] = dict.fromkeys([*_CLOCKS, datetime.datetime.now], _CLOCK) | {
    os.urandom: Effect("draws random numbers from the system", None, True),
    print: Effect("prints"),
    open: _FILES,
}
# Code that mentions one of these may make such a call on another day, as under `if self.verbose`.
OUTPUT_NAMES = frozenset(["print", "write", "writerow", "debug", "info", "warning"])
NAMES = OUTPUT_NAMES | {"default_rng", "backward", *(function.__name__ for function in _BUILTINS)}


@contextlib.contextmanager
def noticing(effects: list[Effect], reach: Reach) -> Iterator[None]:
    """Adds to `effects`. Under another profiler it sees nothing."""

    def notice(frame: FrameType, event: str, function: Any) -> None:
        if event == "c_call":
            if isinstance(getattr(function, "__self__", None), io.IOBase):
                effects.append(_FILES)
            elif function in _BUILTINS:
                effects.append(_BUILTINS[function])
            elif function is next and reach.iterators:
                effects.append(Effect(f"takes items from the iterator `{reach.iterators[0]}`", None, True))
        elif event == "call" and frame.f_code is logging.Logger._log.__code__:
            effects.append(Effect("writes to a log"))
        elif event == "call" and frame.f_code is torch.autograd.backward.__code__ and reach.has_weights:
            effects.append(Effect("calls backward(), which adds to the gradients of its weights"))

    if sys.getprofile() is not None:
        yield
        return
    was_collecting = gc.isenabled()
    gc.disable()  # A collection runs other code, which may well read the clock.
    sys.setprofile(notice)
    try:
        yield
    finally:
        sys.setprofile(None)
        if was_collecting:
            gc.enable()
