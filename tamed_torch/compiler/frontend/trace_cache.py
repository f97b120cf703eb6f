"""The trace cache skips recording when a step repeats the torch calls of its last recording.

The cache lists the calls that a step made to torch from Python. The step then runs again, and each call of the same
function on the same tensors and numbers gets the old result, with no work done. The tape's constants are views of the
user's own tensors, so the tape still holds when their values change. That is not so for a constant that was computed
from those tensors, so a step that computes one is never cached.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.support import torch_internals
from tamed_torch.support.tensors import tensors_in
from tamed_torch.support.transforms import is_wrapped

# This limits the numbers in the results that a cache keeps alive. It is a judgement: a step with more takes longer to
# run than to record, so the cache would cost memory and save little.
_MOST_KEPT = 1 << 21
# Integer tensors up to this size are compared by value on each call. It is a judgement that bounds the cost of that.
_MOST_CUTS = 1 << 12
_VALUES = {int, bool, str, type(None), type(...), torch.dtype, torch.device, torch.memory_format, torch.layout}


class _DiffersError(BaseException):
    """The step has departed from the cached calls. This is not an `Exception`, which the user's code might catch."""


class TraceCache:
    """Holds the calls of one recording. While `is_complete` is true, those calls determine the tape."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.is_complete = True
        self._inputs, self._settings = inputs, _settings()
        self._calls: list[tuple[Any, Any, Any]] = []
        self._kept = 0
        self._results: Sequence[Tensor] = ()
        self._seen: dict[int, Tensor] = {}  # Kept alive, so that their ids stay their own.
        self._outside: list[tuple[Tensor, Any]] = []

    def add(self, function: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        """Append a call and its result."""
        try:
            self._calls.append((function, _call_key((args, *kwargs.items()), self._seen), result))
        except _DiffersError:
            self.is_complete = False
        self._kept += sum(tensor.numel() for tensor in tensors_in([result]))
        if self._kept > _MOST_KEPT:
            self.is_complete, self._calls, self._seen = False, [], {}

    def close(self, results: Sequence[Tensor], is_outside: Callable[[Tensor], bool]) -> None:
        """Note the step's results, and the state of each tensor that came from outside the step."""
        self._results = results
        outside = [tensor for tensor in self._seen.values() if is_outside(tensor)]
        self.is_complete &= all(map(_may_be_kept, outside))
        self._outside = [(tensor, _memory_state(tensor)) for tensor in outside] if self.is_complete else []

    def is_repeated_by(self, step: Callable[..., Sequence[Tensor]]) -> bool:
        """Return whether `step` makes the cached calls, in order, and returns the cached results."""
        if self._settings != _settings() or any(_memory_state(tensor) != state for tensor, state in self._outside):
            return False
        replayer = CallReplayer(self._calls)
        try:
            with replayer, DispatchBarrier(replayer):
                results = step(*self._inputs)
        except (_DiffersError, Exception):  # Recording will meet the same fault, and report it.
            return False
        return replayer.is_done() and list(map(id, results)) == list(map(id, self._results))


class CallReplayer(TorchFunctionMode):
    """Answers the next cached call with its cached result.

    Any other call is made for real, which is how `x.shape` is answered. If such a call does any work on tensors, it
    meets the `DispatchBarrier`.
    """

    def __init__(self, calls: list[tuple[Any, Any, Any]]) -> None:
        super().__init__()
        self._calls, self._next = [*calls, (None, None, None)], 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        function, key, result = self._calls[self._next]
        if func != function or _call_key((args, *kwargs.items()) if kwargs else (args,), {}) != key:
            return func(*args, **kwargs or {})
        self._next += 1
        return result

    def answer(self, function: Any, args: Any) -> Any:
        """Return the cached result of one of the library's spliced functions, which no function mode sees."""
        if function is not self._calls[self._next][0]:
            raise _DiffersError
        return self.__torch_function__(function, (), args)

    def is_done(self) -> bool:
        return self._next == len(self._calls) - 1


class DispatchBarrier(torch_internals.DispatchMode):
    """Ends a replay as soon as torch is asked to do any work."""

    def __init__(self, replayer: CallReplayer) -> None:
        super().__init__()
        self.replayer = replayer

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise _DiffersError


def _call_key(values: Any, seen: dict[int, Tensor]) -> list[Any]:
    """Return a key that is equal for the same arguments, and add their tensors to `seen`."""
    key: list[Any] = []
    for value in values:
        kind = type(value)
        if kind in _VALUES:
            key += kind, value
        elif kind is tuple or kind is list:
            key += kind, _call_key(value, seen)
        elif kind is float or kind is complex:
            key += kind, repr(value)  # As text, −0 is not 0.
        elif kind is Tensor or isinstance(value, Tensor):
            key.append(id(value))
            seen[id(value)] = value
        elif isinstance(value, tuple | list | slice):
            items = (value.start, value.stop, value.step) if isinstance(value, slice) else value
            key += kind, _call_key(items, seen)
        else:
            raise _DiffersError
    return key


def _may_be_kept(tensor: Tensor) -> bool:
    """Return whether the cache may hold `tensor`. A tensor with a history would keep its whole graph alive."""
    return not is_wrapped(tensor) and tensor.layout == torch.strided and tensor.grad_fn is None


def _memory_state(tensor: Tensor) -> Any:
    """Return what must stay the same about a tensor from outside for the tape's views of it to hold."""
    # Some functions read integers with no call that a mode could see, as `tensor_split` reads its cuts.
    values = tensor.tolist() if tensor.dtype == torch.int64 and tensor.is_cpu and tensor.numel() <= _MOST_CUTS else None
    return values, tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype, tensor.requires_grad


def _settings() -> Any:
    """Return the global settings that can change the result of a call."""
    modes = torch_internals.count_function_modes(), torch_internals.count_dispatch_modes()
    return torch.get_default_dtype(), torch_internals.is_any_autocast_enabled(), modes
