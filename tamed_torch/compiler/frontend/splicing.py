"""The library's own formulas are recorded once, and then copied into each tape that calls them."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.recorder import Recorder, record
from tamed_torch.compiler.frontend.tape import Tape, result_of
from tamed_torch.compiler.frontend.trace_cache import DispatchBarrier
from tamed_torch.support import torch_internals
from tamed_torch.support.tensors import tensors_in

_Pure = Callable[..., tuple[Tensor, ...]]


def recorded_once(function: _Pure, evaluated: bool = True) -> _Pure:
    """Wrap `function` so that it is recorded once for each layout, and then copied into later tapes.

    The function must be pure, must take its tensors first and then hashable settings, and must return no view. Unless
    `evaluated`, it returns zeros while a step is being recorded.
    """

    @functools.lru_cache(maxsize=256)
    def tape_for(layouts: tuple[Any, ...], settings: tuple[Any, ...]) -> list[Tape]:
        return []

    def spliced(recorder: Recorder, args: Any) -> tuple[Tensor, ...]:
        with torch_internals.without_function_modes(), torch_internals.without_dispatch_modes():
            tensors = list(tensors_in(args))
            settings = args[len(tensors) :]
            known = tape_for(tuple((*result_of(tensor), tensor.device) for tensor in tensors), settings)
            if known:
                results = function(*args) if evaluated else _placeholders(known[0], tensors[0].device)
                recorder.splice(known[0], tensors, results)
                return results
        with torch_internals.top_dispatch_mode_popped():
            known.append(record(lambda *inputs: function(*inputs, *settings), tensors).tape)
        return spliced(recorder, args)

    def wrapped(*args: Any) -> tuple[Tensor, ...]:
        mode = torch_internals.top_dispatch_mode() if torch_internals.count_dispatch_modes() else None
        if not isinstance(mode, Recorder | DispatchBarrier) or torch.is_grad_enabled():
            return function(*args)
        if isinstance(mode, DispatchBarrier):
            return mode.replayer.answer(function, args)
        return mode.logged_call(function, args, {}, lambda *_: spliced(mode, args))

    return wrapped


def recorded_unevaluated(function: _Pure) -> _Pure:
    """Wrap as `recorded_once` does, for results that the user's functions never see and that may be zeros."""
    return recorded_once(function, evaluated=False)


def the_rest_follows() -> None:
    """Say that the rest of a step only calls again what it has called so far, so that a replay can end here."""
    mode = torch_internals.top_dispatch_mode() if torch_internals.count_dispatch_modes() else None
    if isinstance(mode, DispatchBarrier):
        mode.replayer.end_at(the_rest_follows)
    elif isinstance(mode, Recorder):
        mode.mark(the_rest_follows)


def _placeholders(tape: Tape, device: torch.device) -> tuple[Tensor, ...]:
    layouts = (tape.calls[ref.call].results[ref.position] for ref in tape.outputs)
    return tuple(torch.zeros(shape, dtype=dtype, device=device) for shape, dtype in layouts)
