"""The trace cache skips recording when a step repeats the torch calls of its last recording.

The cache lists the calls that a step made to torch from Python. The step then runs again, and each call of the same
function on the same tensors and numbers gets the old result, with no work done. The tape's constants are views of the
user's own tensors, so the tape still holds when their values change. That is not so for a constant that was computed
from those tensors, so a step that computes one is never cached.
"""

import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.support import torch_internals
from tamed_torch.support.tensors import tensors_in
from tamed_torch.support.transforms import is_wrapped

# No replay reads a value, so a result with more numbers than the first of these is kept as a placeholder of its shape.
# The second limits the numbers that a cache keeps alive. Both are judgements.
_LARGE, _MOST_KEPT = 1 << 13, 1 << 21
# Integer tensors up to this size are compared by value on each call. It is a judgement that bounds the cost of that.
_MOST_CUTS = 1 << 12
_VALUES = {int, bool, str, type(None), type(...), torch.dtype, torch.device, torch.memory_format, torch.layout}
DIFFERENTIATING = (torch.autograd.grad, torch.autograd.backward, Tensor.backward)
_ATOMS = {*_VALUES, float, Tensor, torch.nn.Parameter}


class _DiffersError(BaseException):
    """The step has departed from the cached calls. This is not an `Exception`, which the user's code might catch."""


class _RepeatedError(BaseException):
    """The step has repeated so many of the cached calls that the rest follow."""


class TraceCache:
    """Holds the calls of one recording. While `is_complete` is true, those calls determine the tape."""

    def __init__(self, inputs: Sequence[Tensor], varies: Callable[[Tensor], object]) -> None:
        self.is_complete, self._varies = True, weakref.WeakMethod(varies)
        self.holds_a_graph = False  # This is true if keeping the cache would keep a tensor's whole history alive.
        self._placeholders: dict[int, tuple[weakref.ref[Tensor], Tensor]] = {}
        self._ours: set[int] = set()  # The ids of all placeholders, which the calls keep alive.
        self._inputs, self._settings = inputs, _settings()
        # Each has its function, its key, its result, and its arguments if those have no parts that could change.
        self._calls: list[tuple[Any, Any, Any, Any]] = []
        self._kept = sum(each.numel() for each in inputs)
        self._results: Sequence[Tensor] = ()
        self._seen: dict[int, Tensor] = {}  # Kept alive, so that their ids stay their own.
        self._outside: list[tuple[Tensor, Any]] = []

    def add(self, function: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        """Append a call and its result."""
        given = (args, *kwargs.items())
        given, result = self._stood_in(given) if self._placeholders else given, self._stood_in(result, is_new=True)
        try:
            plain = None if kwargs or any(type(each) not in _ATOMS for each in args) else given[0]
            self._calls.append((function, _call_key(given, self._seen), result, plain))
        except _DiffersError:
            self.is_complete = False
        self._kept += sum(tensor.numel() for tensor in tensors_in([result]) if id(tensor) not in self._ours)
        if self._kept > _MOST_KEPT:
            self.is_complete, self._calls, self._seen = False, [], {}

    def mark(self, marker: Any) -> None:
        """Note that the calls so far determine all the others."""
        self._calls.append((marker, None, None, None))

    def close(self, results: Sequence[Tensor], is_outside: Callable[[Tensor], bool]) -> None:
        """Note the step's results, and the state of each tensor that came from outside the step."""
        self._results, self._placeholders = self._stood_in(list(results)), {}
        outside = [tensor for tensor in self._seen.values() if id(tensor) not in self._ours and is_outside(tensor)]
        self.is_complete &= not any(is_wrapped(tensor) or tensor.layout != torch.strided for tensor in outside)
        self.holds_a_graph = any(tensor.grad_fn is not None for tensor in outside)
        self._outside = [(tensor, _memory_state(tensor)) for tensor in outside] if self.is_complete else []

    def _stood_in(self, value: Any, is_new: bool = False) -> Any:
        """Return `value` with a placeholder for each large tensor that the step has computed from its inputs."""
        if type(value) in (tuple, list):
            return type(value)(self._stood_in(each, is_new) for each in value)
        if type(value) is not Tensor or value.numel() <= _LARGE:
            return value
        if (known := self._placeholders.get(id(value))) and known[0]() is value:
            return known[1]
        if not is_new or id(value) in self._seen or any(value is each for each in self._inputs):
            return value
        with torch_internals.without_function_modes(), torch_internals.without_dispatch_modes():
            if is_wrapped(value) or value.requires_grad or not ((varies := self._varies()) and varies(value)):
                return value
            placeholder = value.new_zeros(()).expand(value.shape)
        self._placeholders[id(value)] = weakref.ref(value), placeholder
        self._ours.add(id(placeholder))
        return placeholder

    def is_repeated_by(self, step: Callable[..., Sequence[Tensor]]) -> bool:
        """Return whether `step` makes the cached calls, in order, and returns the cached results."""
        if self._settings != _settings() or any(_memory_state(tensor) != state for tensor, state in self._outside):
            return False
        replayer = CallReplayer(self._calls)
        try:
            with replayer, DispatchBarrier(replayer):
                results = step(*self._inputs)
        except _RepeatedError:
            return True
        except (_DiffersError, Exception):  # Recording will meet the same fault, and report it.
            return False
        return replayer.is_done() and list(map(id, results)) == list(map(id, self._results))


class CallReplayer(TorchFunctionMode):
    """Answers the next cached call with its cached result.

    Any other call is made for real, which is how `x.shape` is answered. If such a call does any work on tensors, it
    meets the `DispatchBarrier`.
    """

    def __init__(self, calls: list[tuple[Any, Any, Any, Any]]) -> None:
        super().__init__()
        self._calls, self._next = [*calls, (None,) * 4], 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        function, key, result, plain = self._calls[self._next]
        if func != function:
            if func in DIFFERENTIATING:  # No cached step takes a gradient, and another thread might do the work.
                raise _DiffersError
            return func(*args, **kwargs or {})
        is_identical = plain and not kwargs and len(args) == len(plain) and all(map(operator.is_, args, plain))
        if not is_identical and _call_key((args, *kwargs.items()) if kwargs else (args,), {}) != key:
            return func(*args, **kwargs or {})
        self._next += 1
        return result

    def answer(self, function: Any, args: Any) -> Any:
        """Return the cached result of one of the library's spliced functions, which no function mode sees."""
        if function is not self._calls[self._next][0]:
            raise _DiffersError
        return self.__torch_function__(function, (), args)

    def end_at(self, marker: Any) -> None:
        """End the replay with success if the recording made this call here too."""
        raise _RepeatedError if self._calls[self._next][0] is marker else _DiffersError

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


def _memory_state(tensor: Tensor) -> Any:
    """Return what must stay the same about a tensor from outside for the tape's views of it to hold."""
    # Some functions read integers with no call that a mode could see, as `tensor_split` reads its cuts.
    values = tensor.tolist() if tensor.dtype == torch.int64 and tensor.is_cpu and tensor.numel() <= _MOST_CUTS else None
    return values, tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype, tensor.requires_grad


def _settings() -> Any:
    """Return the global settings that can change the result of a call."""
    modes = torch_internals.count_function_modes(), torch_internals.count_dispatch_modes()
    devices = ("cpu", "cuda") if torch_internals.is_any_autocast_enabled() else ()
    casts = [(torch.is_autocast_enabled(device), torch.get_autocast_dtype(device)) for device in devices]
    return torch.get_default_dtype(), casts, modes
