"""Runs a step once on the real batch and records it as a `Tape`.

Whatever does not depend on the step's inputs is left to torch and enters the tape as a constant. Tensors are
told apart by memory and layout, not by Python identity, so that no alias of an input can pass for a constant.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode, _pop_mode_temporarily

from tamed_torch.compiler.frontend.exits import BRANCHES, ExitGuard
from tamed_torch.compiler.frontend.rewrites import rewrite_for
from tamed_torch.compiler.frontend.tape import Call, Indices, Ref, Signature, Tape, signature
from tamed_torch.support.errors import FusionError
from tamed_torch.support.tensors import tensors_in
from tamed_torch.support.transforms import RecordAgainError, unwrapped

_Pure = Callable[..., tuple[Tensor, ...]]
# torch saves and restores a global flag around each dispatch mode, which overlapping threads would leave set.
_ONE_AT_A_TIME = threading.RLock()
_PLAIN = (Tensor, torch.nn.Parameter)
_UNINITIALISED = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_SHAPE_ONLY = _UNINITIALISED | {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
_SHAPE_ONLY |= {"is_same_size", "result_type"}


@dataclass(slots=True)
class _View:
    """One layout of a block of memory, and how it derives from `parent`."""

    result: tuple[tuple[int, ...], torch.dtype]
    parent: "_View | None" = None
    call: Call | None = None
    position: int = 0
    ref: Ref | None = None
    version: int = 0


@dataclass(slots=True)
class _Memory:
    outside: bool
    varies: bool = False
    version: int = 0
    views: dict[Any, _View] = field(default_factory=dict)
    # While it is constant: the tensor that owns it, and the tape's constants that alias it.
    owner: Tensor | None = None
    constants: dict[Any, Ref] = field(default_factory=dict)


def record(step: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> tuple[Tape, list[Tensor]]:
    """The tape of `step(*inputs)`, and its result. The first input's first axis holds the paths."""
    with torch.inference_mode(False), torch.no_grad():
        # Copies, because the step may also capture the very tensors that it is called on.
        inputs = [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in inputs]
        recorder = _Recorder(inputs)
        try:
            with _ONE_AT_A_TIME, ExitGuard(recorder), recorder:
                results = list(step(*inputs))
        except RecordAgainError:
            return record(step, inputs)
        except FusionError:
            raise
        except Exception as error:
            failure = f"recording it failed ({type(error).__name__}: {error})"
        else:
            return recorder.finish(results), results
        step(*inputs)  # If the fault is the step's own, this raises it as it is.
        raise FusionError(failure)


def recorded_once(function: _Pure, evaluated: bool = True) -> _Pure:
    """For a pure function of tensors and then settings: it is recorded once, and later copied into each tape.

    No result may be a view.
    """

    @functools.lru_cache(maxsize=256)
    def tape_for(layouts: tuple[Any, ...], settings: tuple[Any, ...]) -> list[Tape]:
        return []

    def wrapped(*args: Any) -> tuple[Tensor, ...]:
        recorder = _get_current_dispatch_mode() if torch._C._len_torch_dispatch_stack() else None
        if not isinstance(recorder, _Recorder) or torch.is_grad_enabled():
            return function(*args)
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            tensors = list(tensors_in(args))
            settings = args[len(tensors) :]
            known = tape_for(tuple((*_result(tensor), tensor.device) for tensor in tensors), settings)
            if known:
                results = function(*args) if evaluated else _placeholders(known[0], tensors[0].device)
                recorder.splice(known[0], tensors, results)
                return results
        with _pop_mode_temporarily():
            known.append(record(lambda *inputs: function(*inputs, *settings), tensors)[0])
        return wrapped(*args)

    return wrapped


def recorded_unevaluated(function: _Pure) -> _Pure:
    """As `recorded_once`, for results that the user's functions never see. While recording, they are zeros."""
    return recorded_once(function, evaluated=False)


def _placeholders(tape: Tape, device: torch.device) -> tuple[Tensor, ...]:
    layouts = (tape.calls[ref.call].results[ref.position] for ref in tape.outputs)
    return tuple(torch.zeros(shape, dtype=dtype, device=device) for shape, dtype in layouts)


class _Recorder(TorchDispatchMode):
    can_start_again = True

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self._paths = len(inputs[0]) if inputs[0].ndim else 1
        self._calls: list[Call] = []
        self._constants: dict[int, Tensor] = {}
        self._numbers: dict[int, float] = {}
        self._memories: dict[int, _Memory] = {}
        self._pins: list[Any] = []
        self._refusal: str | None = None
        self._captures_gradients = False
        self.from_python = 0
        self._inputs = [self._register(each, self._emit(Call("input", None, (), (_result(each),)))) for each in inputs]

    def __del__(self) -> None:
        for pin in self._pins:
            torch.UntypedStorage._free_weak_ref(pin)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default wrapper imports torch._dynamo, which takes seconds.

    def refuse(self, reason: str) -> NoReturn:
        self._refusal = self._refusal or reason  # Kept, since the user's code may swallow the exception.
        raise FusionError(reason)

    def varies(self, tensor: Tensor) -> bool:
        return self.memory(unwrapped(tensor)).varies

    def finish(self, results: Sequence[Tensor]) -> Tape:
        if self._refusal:
            raise FusionError(self._refusal)
        outputs = tuple(self._ref(tensor) for tensor in results)
        return Tape(tuple(self._calls), outputs, self._constants, self._numbers, self._captures_gradients)

    def splice(self, tape: Tape, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        refs = tuple(self._ref(tensor) for tensor in inputs)
        shift = len(self._calls) - len(refs)
        calls, outputs = _renumbered(tape, refs, shift)
        self._calls += calls
        self._numbers |= {call + shift: value for call, value in tape.numbers.items()}
        self._constants |= {call + shift: value for call, value in tape.constants.items()}
        for result, output in zip(results, outputs, strict=True):
            if not any(result is tensor for tensor in inputs):
                self._register(result, output)

    def memory(self, tensor: Tensor, *, outside: bool = True) -> _Memory:
        if type(tensor) not in _PLAIN or tensor.layout != torch.strided:
            self.refuse("it uses a sparse tensor or a tensor subclass")
        storage = tensor.untyped_storage()
        memory = self._memories.get(storage._cdata)
        if memory is None:
            # A weak reference frees the data but keeps the address from being reused.
            self._pins.append(storage._weak_ref())
            memory = self._memories[storage._cdata] = _Memory(outside)
        self._captures_gradients |= memory.outside and tensor.requires_grad
        return memory

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():  # Or each look at a tensor would pass through the other modes.
            return self._dispatch(func, args, kwargs or {})

    def _dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        facts = signature(func)
        fresh = facts.name == "lift_fresh"
        self.from_python += fresh
        memories = [self.memory(tensor, outside=not fresh) for tensor in tensors_in((*args, *kwargs.values()))]
        varies = any(memory.varies for memory in memories) and facts.name not in _SHAPE_ONLY
        self._screen(facts, args, varies)
        if varies and (rewrite := rewrite_for(func)):
            with self:
                if (rewritten := rewrite(self.varies, func, *args, **kwargs)) is not None:
                    return rewritten
        if facts.mutates:
            self._before_write(memories[0], varies)
        source = memories[0].views.get(_layout(args[0])) if args and isinstance(args[0], Tensor) else None
        frozen = self._freeze(facts, args, kwargs) if varies else ()

        result = func(*args, **kwargs)

        if facts.name in _UNINITIALISED:
            result.zero_()  # So that two recordings of one step are equal.
        outputs = list(tensors_in([result]))
        if varies and not outputs:
            self.refuse(BRANCHES.format(facts.name))
        call = Call(facts.name, func, frozen, tuple(map(_result, outputs)))
        if facts.mutates:
            if varies:
                self._write(memories[0], source, self._emit(call))
        elif outputs and memories and self.memory(outputs[0], outside=False) is memories[0]:
            if not varies and not memories[0].outside:
                call = call._replace(args=self._freeze(facts, (None, *args[1:]), kwargs))
            for position, tensor in enumerate(outputs):
                if source is not None:
                    view = _View(_result(tensor), source, call, position, version=-1)
                    memories[0].views.setdefault(_layout(tensor), view)
        else:
            number = self._emit(call).call if varies else None
            for position, tensor in enumerate(outputs):
                self._register(tensor, None if number is None else Ref(number, position))
        return result

    def _screen(self, facts: Signature, args: Sequence[Any], varies: bool) -> None:
        """Refuse before the call runs, so that recording leaves no side effect."""
        if facts.random:
            self.refuse(f"it draws random numbers ({facts.name})")
        if facts.has_out or (facts.mutates and not isinstance(args[0], Tensor)):
            self.refuse(f"it writes through out= ({facts.name})")
        if varies and facts.name == "native_batch_norm" and args[5]:
            self.refuse("it mixes paths (batch norm in training mode)")

    def _emit(self, call: Call) -> Ref:
        self._calls.append(call)
        return Ref(len(self._calls) - 1)

    def _register(self, tensor: Tensor, ref: Ref | None) -> _Memory:
        memory = self.memory(tensor, outside=False)
        memory.varies, memory.owner = ref is not None, tensor if ref is None else None
        memory.views[_layout(tensor)] = _View(_result(tensor), ref=ref)
        return memory

    def _freeze(self, facts: Signature, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[Any, ...]:
        """All arguments in the schema's order, hashable, with tensors and data numbers as references."""
        frozen = []
        for position, (name, default) in enumerate(facts.parameters):
            if position >= len(args) and name not in kwargs:
                frozen.append(default)
                continue
            value = args[position] if position < len(args) else kwargs[name]
            if position in facts.numeric and isinstance(value, int | float) and not _is_structure(name, value):
                self._numbers[len(self._calls)] = value
                frozen.append(self._emit(Call("number", None, (), ())))
            else:
                frozen.append(self._argument(value, position in facts.indexing))
        return tuple(frozen)

    def _argument(self, value: Any, indexing: bool) -> Any:
        if isinstance(value, list | tuple):
            return tuple(self._argument(item, indexing) for item in value)
        if not isinstance(value, Tensor):
            return value
        return Indices.of(value) if indexing and not self.memory(value).varies else self._ref(value)

    def _ref(self, tensor: Tensor) -> Ref:
        memory, layout = self.memory(tensor), _layout(tensor)
        if memory.varies:
            return self._current(memory, memory.views.get(layout))
        if layout not in memory.constants:
            memory.constants[layout] = self._constant(tensor, memory.outside)
        return memory.constants[layout]

    def _constant(self, tensor: Tensor, outside: bool) -> Ref:
        """Stores each repeated axis once, so that `ones_like(x)` is one number and not one a path."""
        stored = tensor.detach()
        for axis, (size, stride) in enumerate(zip(tensor.shape, tensor.stride(), strict=True)):
            if size > 1:
                first = stored.narrow(axis, 0, 1)
                may_repeat = not outside and size % self._paths == 0
                if stride == 0 or (may_repeat and torch.equal(stored, first.expand_as(stored))):
                    stored = first
        self._constants[len(self._calls)] = stored
        return self._emit(Call("constant", None, (tuple(stored.shape),), (_result(tensor),)))

    def _current(self, memory: _Memory, view: _View | None) -> Ref:
        """The view's value after the last write to its memory."""
        if view is None:
            self.refuse("it reaches the state through an alias that torch did not make")
        if view.ref is None or view.version != memory.version:
            assert view.call is not None
            args = (self._current(memory, view.parent), *view.call.args[1:])
            view.ref = Ref(self._emit(view.call._replace(args=args)).call, view.position)
            view.version = memory.version
        return view.ref

    def _before_write(self, memory: _Memory, varies: bool) -> None:
        if memory.outside:
            self.refuse("it keeps state: it writes in place to a tensor from outside")
        if any(memory is other for other in self._inputs):
            self.refuse("it writes in place to its own input")
        for ref in memory.constants.values():
            self._constants[ref.call] = self._constants[ref.call].clone()
        memory.constants.clear()
        if varies and not memory.varies:
            if memory.owner is None:
                self.refuse("it writes in place to a tensor built from Python data")
            memory.views[_layout(memory.owner)].ref = self._constant(memory.owner.clone(), outside=False)
            memory.varies, memory.owner = True, None

    def _write(self, memory: _Memory, view: _View | None, value: Ref) -> None:
        """Carry a new value of `view` up to the tensor that owns the memory."""
        while view is not None and view.parent is not None:
            args = (self._current(memory, view.parent), value, view.call, view.position)
            value, view = self._emit(Call("write", None, args, (view.parent.result,))), view.parent
        if view is None:
            self.refuse("it writes through an alias that torch did not make")
        memory.version += 1
        view.ref, view.version = value, memory.version


@functools.lru_cache(maxsize=256)
def _renumbered(tape: Tape, inputs: tuple[Ref, ...], shift: int) -> tuple[list[Call], list[Ref]]:
    def moved(ref: Ref) -> Ref:
        return inputs[ref.call] if ref.call < len(inputs) else Ref(ref.call + shift, ref.position)

    return [call.renumbered(moved) for call in tape.calls[len(inputs) :]], list(map(moved, tape.outputs))


def _is_structure(parameter: str, value: float) -> bool:
    """Small powers become multiplications, and a norm's order picks its formula."""
    if parameter == "exponent":
        return abs(value) <= 16 and 2 * value == int(2 * value)
    return parameter in ("ord", "p", "correction")


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def _result(tensor: Tensor) -> tuple[tuple[int, ...], torch.dtype]:
    return tuple(tensor.shape), tensor.dtype
