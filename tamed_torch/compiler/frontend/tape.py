"""A tape is the record of one step: a list of ATen calls with no mutation, whose structure keys the kernel cache."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.compiler.frontend.trace_cache import TraceCache
from tamed_torch.support import torch_internals
from tamed_torch.support.tensors import tensors_in

Result = tuple[tuple[int, ...], torch.dtype]
LEAVES = ("constant", "number", "zeros", "table")


class Ref(NamedTuple):
    """Refers to output `position` of the tape's call number `call`."""

    call: int
    position: int = 0


@dataclass(frozen=True, slots=True)
class Indices:
    """Holds a constant tensor of indices. Unlike those of other constants, its values are part of the structure."""

    data: bytes
    dtype: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, tensor: Tensor) -> "Indices":
        array = tensor.cpu().numpy()
        return cls(array.tobytes(), array.dtype.str, array.shape)

    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


class Call(NamedTuple):
    """Holds an ATen call, or one of the tape's own: "input", one of `LEAVES`, "write", "strided" or "assume".

    In a tape from `tables`, a call may also be one of `lookups.RULES`, "accumulate" or "dropped".
    """

    name: str
    func: Any
    args: tuple[Any, ...]
    results: tuple[Result, ...]

    def renumbered(self, new: Callable[[Ref], Ref]) -> "Call":
        """Return this call with each reference among its arguments passed through `new`."""

        def convert(arg: Any) -> Any:
            return new(arg) if type(arg) is Ref else tuple(map(convert, arg)) if type(arg) is tuple else arg

        return Call(self.name, self.func, convert(self.args), self.results)

    def refs(self) -> list[Ref]:
        return [item for arg in self.args for item in (arg if type(arg) is tuple else (arg,)) if type(item) is Ref]


class StructureKey(tuple[Any, ...]):
    """Keys the kernel cache. Its hash is computed once, since a tape that still holds is looked up on every call."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


@dataclass(frozen=True, eq=False)
class Tape:
    """Holds the calls of one step, with the constants and numbers that they use."""

    calls: tuple[Call, ...]
    outputs: tuple[Ref, ...]
    # These are the values that Python read, which must stay as they were for the tape to hold.
    assumptions: tuple[Ref, ...]
    # These two become the kernel's arguments. Each is keyed by the number of its call.
    constants: dict[int, Tensor]
    numbers: dict[int, float]
    captures_gradients: bool
    # The step's trace cache, if it has one, can show that the step would give this tape again on the same inputs.
    trace_cache: TraceCache | None = None

    @functools.cached_property
    def structure(self) -> "StructureKey":
        return StructureKey((self.calls, self.outputs))

    @functools.cached_property
    def operations(self) -> tuple[str, ...]:
        """The names of the ATen calls, in order."""
        return tuple(call.name for call in self.calls if call.func is not None)

    @functools.cached_property
    def coarsest_eps(self) -> float:
        """The machine epsilon of the narrowest real dtype on the tape."""
        dtypes = {dtype for call in self.calls if call.func for _, dtype in call.results}
        return max((torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point), default=0)

    def snapshot(self) -> "Tape":
        """Return a copy whose constants no longer follow the user's tensors."""
        return replace(self, constants={call: tensor.clone() for call, tensor in self.constants.items()})

    def same_as(self, other: "Tape") -> bool:
        """Return whether `other` has the same structure, numbers and constants."""
        return (
            (self.calls, self.outputs) == (other.calls, other.outputs)
            and repr(self.numbers) == repr(other.numbers)  # As text, NaN equals NaN.
            and all(_same_values(tensor, other.constants[call]) for call, tensor in self.constants.items())
        )


def result_of(tensor: Tensor) -> Result:
    return tuple(tensor.shape), tensor.dtype


def ancestors(calls: Sequence[Call], refs: Iterable[Ref], is_expanded: Callable[[Ref], bool] = bool) -> list[Ref]:
    """Return `refs` and all that they depend on, once each and in the tape's order.

    The search stops at any reference for which `is_expanded` is false.
    """
    seen, pending = set(), list(refs)
    while pending:
        if (ref := pending.pop()) not in seen:
            seen.add(ref)
            pending += calls[ref.call].refs() if is_expanded(ref) else ()
    return sorted(seen)


def substituted(args: Iterable[Any], ref: Callable[[Ref], Any], indices: Callable[[Indices], Any]) -> list[Any]:
    """Return `args` with each reference passed through `ref`, and each `Indices` through `indices`."""

    def convert(arg: Any) -> Any:
        if type(arg) is tuple:
            return tuple(map(convert, arg))
        return ref(arg) if isinstance(arg, Ref) else indices(arg) if isinstance(arg, Indices) else arg

    return [convert(arg) for arg in args]


def replayed(
    tape: Tape, refs: Sequence[Ref], given: Mapping[Ref, Tensor], device: torch.device,
    convert: Callable[[Any], Any] = lambda arg: arg,
) -> list[Tensor]:  # fmt: skip
    """Compute the values of `refs` with torch, from the `given` values and the tape's constants.

    Each argument of each call passes through `convert`.
    """
    known: dict[Ref, Any] = dict(given)
    for ref in ancestors(tape.calls, refs, lambda ref: ref not in given):
        call = tape.calls[ref.call]
        shape, dtype = call.results[ref.position]
        if call.name == "number":
            known[ref] = tape.numbers[ref.call]
        elif call.name in LEAVES:
            stored = tape.constants.get(ref.call)
            known[ref] = (torch.zeros((), dtype=dtype, device=device) if stored is None else stored).expand(shape)
        elif ref not in given:
            args = substituted(call.args, known.get, lambda indices: torch.tensor(indices.array(), device=device))
            known[ref] = list(tensors_in([_invoke(call.func, list(map(convert, args)))]))[ref.position]
    return [known[ref] for ref in refs]


def replayed_on_sums(tape: Tape, refs: Sequence[Ref], sums: Mapping[Ref, Tensor], device: torch.device) -> list[Tensor]:
    """Compute `refs` as `replayed` does, but in float32 where the tape has 16 bits, which would round the sums."""

    def widened(arg: Any) -> Any:
        if arg is torch.bfloat16 or arg is torch.float16:
            return torch.float32
        return arg.float() if isinstance(arg, Tensor) and arg.is_floating_point() and arg.itemsize < 4 else arg

    with torch.autocast(device.type, enabled=False):
        return replayed(tape, refs, sums, device, widened)


def _same_values(a: Tensor, b: Tensor) -> bool:
    return a.is_set_to(b) or torch.equal(a, b) or torch.allclose(a, b, rtol=0, atol=0, equal_nan=True)


class OpInfo(NamedTuple):
    """Holds what the recorder needs to know about an ATen overload."""

    name: str
    parameters: tuple[tuple[str, Any], ...]
    positional: int
    numeric: frozenset[int]
    indexing: frozenset[int]
    mutates: bool
    reshapes_in_place: bool
    has_out: bool
    random: bool
    sized_by_values: bool


@functools.cache
def signature(func: Any) -> OpInfo:
    """Return the facts about the ATen overload `func` that its schema and its tags give."""
    name, arguments = func.overloadpacket.__name__, torch_internals.schema(func).arguments
    kinds = [str(argument.type).removeprefix("Optional[").removesuffix("]") for argument in arguments]
    writes = [argument.alias_info is not None and argument.alias_info.is_write for argument in arguments]
    if name.startswith("__"):
        name = {"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor"}.get(name.strip("_i"), name)
    return OpInfo(
        name=name.removesuffix("_") if func.namespace == "aten" else str(func),
        parameters=tuple((argument.name, _hashable(argument.default_value)) for argument in arguments),
        positional=sum(not argument.kwarg_only for argument in arguments),
        numeric=frozenset(i for i, kind in enumerate(kinds) if kind in ("Tensor", "number", "float")),
        indexing=frozenset(i for i, argument in enumerate(arguments) if argument.name in ("index", "indices")),
        mutates=any(writes) and torch.Tag.inplace_view not in func.tags,
        reshapes_in_place=torch.Tag.inplace_view in func.tags,
        has_out=any(writes[1:]),
        random=torch.Tag.nondeterministic_seeded in func.tags,
        sized_by_values=torch.Tag.dynamic_output_shape in func.tags,
    )


def _hashable(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def _invoke(func: Any, args: list[Any]) -> Any:
    """Call an overload on a full list of arguments, leaving them unchanged."""
    info = signature(func)
    # What is replayed need not have the strides that it had, and some of torch's kernels assume them unchecked.
    if not func.is_view or info.name == "view":
        args = [arg.contiguous() if isinstance(arg, Tensor) and arg.layout == torch.strided else arg for arg in args]
    if torch_internals.schema(func).is_mutable:
        args = [args[0].clone(), *args[1:]]
    names = [name for name, _ in info.parameters[info.positional :]]
    return func(*args[: info.positional], **dict(zip(names, args[info.positional :], strict=True)))
