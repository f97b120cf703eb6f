"""Shows that a step would be recorded as it was last time, in a fraction of the time that recording takes.

A script lists the calls that a step made to torch in Python. The step runs again, and each call that is the same
function of the same tensors and numbers gets the old result, with no work done. The tape's constants are views of the
user's own tensors, so it then holds for their present values. A step that derives anything from those has no script.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.support import torch_internals
from tamed_torch.support.tensors import tensors_in
from tamed_torch.support.transforms import is_wrapped

_MOST_KEPT = 1 << 21  # Numbers in the results. A step with more takes longer to run than to record.
_MOST_CUTS = 1 << 12
_VALUES = {int, bool, str, type(None), type(...), torch.dtype, torch.device, torch.memory_format, torch.layout}


class _DiffersError(BaseException):
    """Not an `Exception`, which the user's code might catch."""


class Script:
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.is_complete = True
        self._inputs, self._settings = inputs, _settings()
        self._lines: list[tuple[Any, Any, Any]] = []
        self._kept = 0
        self._results: Sequence[Tensor] = ()
        self._seen: dict[int, Tensor] = {}  # Kept alive, so that their ids stay their own.
        self._outside: list[tuple[Tensor, Any]] = []

    def add(self, function: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        try:
            self._lines.append((function, _outline((args, *kwargs.items()), self._seen), result))
        except _DiffersError:
            self.is_complete = False
        self._kept += sum(tensor.numel() for tensor in tensors_in([result]))
        if self._kept > _MOST_KEPT:
            self.is_complete, self._lines, self._seen = False, [], {}

    def close(self, results: Sequence[Tensor], is_outside: Callable[[Tensor], bool]) -> None:
        self._results = results
        outside = [tensor for tensor in self._seen.values() if is_outside(tensor)]
        self.is_complete &= all(map(_may_be_kept, outside))
        self._outside = [(tensor, _place(tensor)) for tensor in outside] if self.is_complete else []

    def is_followed_by(self, step: Callable[..., Sequence[Tensor]]) -> bool:
        if self._settings != _settings() or any(_place(tensor) != place for tensor, place in self._outside):
            return False
        prompter = Prompter(self._lines)
        try:
            with prompter, Idle(prompter):
                results = step(*self._inputs)
        except (_DiffersError, Exception):  # Recording will meet the same fault, and report it.
            return False
        return prompter.is_done() and list(map(id, results)) == list(map(id, self._results))


class Prompter(TorchFunctionMode):
    """Any other call is made for real. That is how `x.shape` is answered; one that does work meets `Idle`."""

    def __init__(self, lines: list[tuple[Any, Any, Any]]) -> None:
        super().__init__()
        self._lines, self._next = [*lines, (None, None, None)], 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        function, outline, result = self._lines[self._next]
        if func != function or _outline((args, *kwargs.items()) if kwargs else (args,), {}) != outline:
            return func(*args, **kwargs or {})
        self._next += 1
        return result

    def answer(self, function: Any, args: Any) -> Any:
        if function is not self._lines[self._next][0]:
            raise _DiffersError
        return self.__torch_function__(function, (), args)

    def is_done(self) -> bool:
        return self._next == len(self._lines) - 1


class Idle(torch_internals.DispatchMode):
    def __init__(self, prompter: Prompter) -> None:
        super().__init__()
        self.prompter = prompter

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise _DiffersError


def _outline(values: Any, seen: dict[int, Tensor]) -> list[Any]:
    outline: list[Any] = []
    for value in values:
        kind = type(value)
        if kind in _VALUES:
            outline += kind, value
        elif kind is tuple or kind is list:
            outline += kind, _outline(value, seen)
        elif kind is float or kind is complex:
            outline += kind, repr(value)  # As text, −0 is not 0.
        elif kind is Tensor or isinstance(value, Tensor):
            outline.append(id(value))
            seen[id(value)] = value
        elif isinstance(value, tuple | list | slice):
            outline += (
                kind,
                _outline((value.start, value.stop, value.step) if isinstance(value, slice) else value, seen),
            )
        else:
            raise _DiffersError
    return outline


def _may_be_kept(tensor: Tensor) -> bool:
    """One with a history would keep its whole graph alive."""
    return not is_wrapped(tensor) and tensor.layout == torch.strided and tensor.grad_fn is None


def _place(tensor: Tensor) -> Any:
    # Some functions read integers with no call that a mode could see, as `tensor_split` reads its cuts.
    values = tensor.tolist() if tensor.dtype == torch.int64 and tensor.is_cpu and tensor.numel() <= _MOST_CUTS else None
    return values, tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype, tensor.requires_grad


def _settings() -> Any:
    """What changes the result of a call, other than its arguments."""
    modes = torch_internals.count_function_modes(), torch_internals.count_dispatch_modes()
    return torch.get_default_dtype(), torch_internals.is_any_autocast_enabled(), modes
