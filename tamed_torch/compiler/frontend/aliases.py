"""Writes a tape without mutation from tensors that share memory.

Tensors are told apart by memory and layout, not by Python identity, so that no alias of an input can pass for a
constant. A write through a view becomes a new value of the tensor that owns the memory.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.tape import Call, Ref, Result, result_of
from tamed_torch.support import torch_internals

_PLAIN = (Tensor, torch.nn.Parameter)
# This is a judgement, which bounds the time and memory spent on recording a step that is far too long to compile.
_MOST_CALLS = 200_000


class Varies(enum.IntEnum):
    """Says how the values of a tensor change: never, from step to step, or also from path to path."""

    NEVER = 0
    BY_STEP = 1  # The time is an example.
    BY_PATH = 2


@dataclass(slots=True)
class View:
    """Describes one layout of a block of memory, and how that layout derives from `parent`."""

    result: Result
    parent: "View | None" = None
    call: Call | None = None
    position: int = 0
    ref: Ref | None = None
    version: int = 0


@dataclass(slots=True)
class StorageInfo:
    """Holds what the recorder knows about one block of memory. `outside` says that the step did not allocate it."""

    outside: bool
    varies: Varies = Varies.NEVER
    version: int = 0
    views: dict[Any, View] = field(default_factory=dict)
    sealed: str | None = None  # If writes are forbidden, this describes the tensor for the refusal.
    # While it is constant: the tensor that owns it, the tape's constants that alias it, and whether it is all zeros.
    owner: Tensor | None = None
    constants: dict[Any, Ref] = field(default_factory=dict)
    is_zero: bool = False


_SPARSE = StorageInfo(outside=True)  # This stands for all sparse tensors, which are read-only constants.


class Aliases:
    """Holds the calls of a growing tape, and finds the reference that stands for each tensor's present value."""

    def __init__(self, paths: int, refuse: Callable[[str], NoReturn]) -> None:
        self._paths, self._refuse = paths, refuse
        self.calls: list[Call] = []
        self.constants: dict[int, Tensor] = {}
        self.numbers: dict[int, float] = {}
        self.captures_gradients = False
        self._memories: dict[int, StorageInfo] = {}
        self._pins: list[Any] = []

    def __del__(self) -> None:
        for pin in self._pins:
            torch_internals.unpin_storage(pin)

    def emit(self, call: Call) -> Ref:
        """Append `call` to the tape, and return a reference to its first output."""
        if len(self.calls) >= _MOST_CALLS:
            self._refuse(f"one step has over {_MOST_CALLS:,} operations")
        self.calls.append(call)
        return Ref(len(self.calls) - 1)

    def number(self, value: float) -> Ref:
        """Add a Python number to the kernel's arguments, and return a reference to it."""
        self.numbers[len(self.calls)] = value
        return self.emit(_WHOLE_NUMBER if isinstance(value, int) else _REAL_NUMBER)

    def memory(self, tensor: Tensor, *, outside: bool = True) -> StorageInfo:
        """Return what is known of the memory of `tensor`. Memory that is new to the recorder is marked by `outside`."""
        if type(tensor) not in _PLAIN or tensor.is_nested:
            self._refuse("it uses a tensor subclass")
        if tensor.layout != torch.strided:
            if tensor.requires_grad:
                self._refuse("it uses a sparse tensor that needs a gradient")
            return _SPARSE
        storage = tensor.untyped_storage()
        memory = self._memories.get(address := torch_internals.storage_address(storage))
        if memory is None:
            # A weak reference frees the data but keeps the address from being reused.
            self._pins.append(torch_internals.pin_storage(storage))
            memory = self._memories[address] = StorageInfo(outside)
        self.captures_gradients |= memory.outside and tensor.requires_grad
        return memory

    def register(self, tensor: Tensor, ref: Ref | None, varies: Varies) -> StorageInfo:
        """Note that `tensor` owns new memory, whose value is `ref`."""
        memory = self.memory(tensor, outside=False)
        if memory is not _SPARSE:
            memory.varies, memory.owner, key = varies, None if varies else tensor, layout(tensor)
            memory.views[key] = View((tuple(key[1]), key[3]), ref=ref)
        elif varies:
            self._refuse("it makes a sparse tensor from the state")
        return memory

    def register_view(self, tensor: Tensor, source: View, call: Call, position: int) -> None:
        """Note that `tensor` is output `position` of the view operation `call`, applied to `source`."""
        views = self.memory(tensor).views
        if call.name == "as_strided":  # It counts from the start of the memory, whatever view it is given.
            (start, shape, strides, *_), source = next(iter(views.items()))
            order = tuple(sorted(range(len(shape)), key=lambda axis: -strides[axis]))
            if not _fills_its_memory([(shape[axis], strides[axis]) for axis in order]):
                return
            args = (None, tuple(tensor.shape), tensor.stride(), tensor.storage_offset() - start, order)
            call = Call("strided", None, args, call.results)
        views.setdefault(layout(tensor), View(result_of(tensor), source, call, position, version=-1))

    def ref(self, tensor: Tensor, memory: StorageInfo | None = None) -> Ref:
        """Return the reference to the present value of `tensor`."""
        memory = memory or self.memory(tensor)
        if memory is _SPARSE:
            self._refuse("it uses a sparse tensor other than as a constant factor")
        key = layout(tensor)
        if memory.varies:
            return self._current(memory, memory.views.get(key))
        if key not in memory.constants:
            memory.constants[key] = self._constant(tensor, memory)
        return memory.constants[key]

    def before_write(self, memory: StorageInfo, varies: Varies) -> None:
        """Refuse a forbidden write, or else copy the constants that the write would change."""
        if memory.outside:
            self._refuse("it keeps state: it writes in place to a tensor from outside")
        if memory.sealed:
            self._refuse(f"it writes in place to {memory.sealed}")
        for ref in memory.constants.values():
            if ref.call in self.constants:
                self.constants[ref.call] = self.constants[ref.call].clone()
        memory.constants.clear()
        if varies and not memory.varies:
            if memory.owner is None:
                self._refuse("it writes in place to a tensor built from Python data")
            memory.views[layout(memory.owner)].ref = self._constant(memory.owner.clone(), memory)
            memory.owner = None
        memory.varies, memory.is_zero = max(memory.varies, varies), False

    def write(self, memory: StorageInfo, view: View | None, value: Ref) -> None:
        """Carry a new value of `view` up to the tensor that owns the memory."""
        while view is not None and view.parent is not None:
            args = (self._current(memory, view.parent), value, view.call, view.position)
            value, view = self.emit(Call("write", None, args, (view.parent.result,))), view.parent
        if view is None:
            self._refuse("it writes through an alias that torch did not make")
        memory.version += 1
        view.ref, view.version = value, memory.version

    def _constant(self, tensor: Tensor, memory: StorageInfo) -> Ref:
        """Add `tensor` as a constant. A repeated axis is stored once, so that `ones_like(x)` is one number."""
        if memory.is_zero:
            return self.emit(Call("zeros", None, (), (result_of(tensor),)))
        stored = tensor.detach()
        for axis, (size, stride) in enumerate(zip(tensor.shape, tensor.stride(), strict=True)):
            if size > 1:
                first = stored.narrow(axis, 0, 1)
                may_repeat = not memory.outside and size % self._paths == 0
                if stride == 0 or (may_repeat and torch.equal(stored, first.expand_as(stored))):
                    stored = first
        self.constants[len(self.calls)] = stored
        return self.emit(Call("constant", None, (tuple(stored.shape),), (result_of(tensor),)))

    def _current(self, memory: StorageInfo, view: View | None) -> Ref:
        """Return the reference to the view's value after the last write to its memory."""
        if view is None:
            self._refuse("it reaches the state through an alias that torch did not make")
        if view.ref is None or view.version != memory.version:
            assert view.call is not None
            args = (self._current(memory, view.parent), *view.call.args[1:])
            view.ref = Ref(self.emit(view.call._replace(args=args)).call, view.position)
            view.version = memory.version
        return view.ref


_WHOLE_NUMBER, _REAL_NUMBER = (Call("number", None, (), (((), dtype),)) for dtype in (torch.int64, torch.float64))


def layout(tensor: Tensor) -> tuple[Any, ...]:
    """Return what tells apart two tensors that share one block of memory."""
    return tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype, tensor.is_conj(), tensor.is_neg()


def _fills_its_memory(axes: list[tuple[int, int]]) -> bool:
    step = 1
    for size, stride in reversed(axes):
        if size > 1 and stride != step:
            return False
        step *= size
    return True
