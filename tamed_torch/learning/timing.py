"""Calls a user's drift or noise on rows that each have their own time, though the function expects one time a call."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from tamed_torch.solving.functions import Function, evaluate, takes_time

_NO_TIME: Any = object()  # Any arithmetic on it fails.


def reads_time(function: Any, x: Tensor) -> bool:
    """Tell whether a function uses its time. Many take one only to suit torchsde, and no probe of values would tell."""
    if not (callable(function) and takes_time(function)):
        return False
    try:
        function(_NO_TIME, x)
    except Exception:
        return True
    return False


def at_own_times(name: str, function: Function, t: Tensor, x: Tensor) -> Tensor:
    """Evaluate a function of `x` or of `(t, x)` at one time or at times (rows,). The function sees only 0-d times."""
    if not takes_time(function):
        return evaluate(name, function, x)
    if not t.ndim:
        return evaluate(name, function, t, x)
    with contextlib.suppress(Exception):  # A fault that is not about the time comes up again below.
        return evaluate(name, function, _NO_TIME, x)
    with contextlib.suppress(RuntimeError, TypeError):  # vmap refuses `math.sin(t)` and `if t > 1`.
        return torch.vmap(lambda t, x: evaluate(name, function, t, x[None])[0], randomness="different")(t, x)
    ordered, order = t.sort()
    times, counts = ordered.unique_consecutive(return_counts=True)
    groups = zip(times, x[order].split(counts.tolist()), strict=True)
    return torch.cat([evaluate(name, function, *group) for group in groups])[order.argsort()]
