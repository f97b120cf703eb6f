"""The record of one step: a list of ATen calls with no mutation, whose structure keys the kernel cache."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Ref(NamedTuple):
    """Output `position` of the tape's call number `call`."""

    call: int
    position: int = 0


@dataclass(frozen=True, slots=True)
class Indices:
    """A constant tensor of indices. Unlike other constants, its values are part of the structure."""

    data: bytes
    dtype: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, tensor: Tensor) -> "Indices":
        array = tensor.cpu().numpy()
        return cls(array.tobytes(), array.dtype.str, array.shape)

    def tensor(self) -> Tensor:
        return torch.from_numpy(np.frombuffer(self.data, self.dtype).reshape(self.shape).copy())


class Call(NamedTuple):
    """An ATen call, or one of the tape's own: "input", "constant", "number" and "write"."""

    name: str
    func: Any
    args: tuple[Any, ...]
    results: tuple[tuple[tuple[int, ...], torch.dtype], ...]

    def renumbered(self, new: Callable[[Ref], Ref]) -> "Call":
        def convert(arg: Any) -> Any:
            return new(arg) if type(arg) is Ref else tuple(map(convert, arg)) if type(arg) is tuple else arg

        return Call(self.name, self.func, convert(self.args), self.results)

    def refs(self) -> list[Ref]:
        flat = (item for arg in self.args for item in (arg if type(arg) is tuple else (arg,)))
        return [item for item in flat if isinstance(item, Ref)]


@dataclass(frozen=True, eq=False)
class Tape:
    calls: tuple[Call, ...]
    outputs: tuple[Ref, ...]
    # The kernel's arguments, by the number of their call.
    constants: dict[int, Tensor]
    numbers: dict[int, float]
    captures_gradients: bool

    def same_as(self, other: "Tape") -> bool:
        return (
            (self.calls, self.outputs) == (other.calls, other.outputs)
            and repr(self.numbers) == repr(other.numbers)  # As text, NaN equals NaN.
            and all(_same_values(tensor, other.constants[call]) for call, tensor in self.constants.items())
        )


def _same_values(a: Tensor, b: Tensor) -> bool:
    return a.is_set_to(b) or torch.equal(a, b) or torch.allclose(a, b, rtol=0, atol=0, equal_nan=True)


class Signature(NamedTuple):
    """What the recorder needs to know about an ATen overload."""

    name: str
    parameters: tuple[tuple[str, Any], ...]
    positional: int
    numeric: frozenset[int]
    indexing: frozenset[int]
    mutates: bool
    has_out: bool
    random: bool


@functools.cache
def signature(func: Any) -> Signature:
    name, arguments = func.overloadpacket.__name__, func._schema.arguments
    kinds = [str(argument.type).removeprefix("Optional[").removesuffix("]") for argument in arguments]
    writes = [argument.alias_info is not None and argument.alias_info.is_write for argument in arguments]
    if name.startswith("__"):
        name = {"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor"}.get(name.strip("_i"), name)
    return Signature(
        name=name.removesuffix("_") if func.namespace == "aten" else str(func),
        parameters=tuple((argument.name, _hashable(argument.default_value)) for argument in arguments),
        positional=sum(not argument.kwarg_only for argument in arguments),
        numeric=frozenset(i for i, kind in enumerate(kinds) if kind in ("Tensor", "number", "float")),
        indexing=frozenset(i for i, argument in enumerate(arguments) if argument.name in ("index", "indices")),
        mutates=any(writes) and torch.Tag.inplace_view not in func.tags,
        has_out=any(writes[1:]),
        random=torch.Tag.nondeterministic_seeded in func.tags,
    )


def _hashable(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def invoke(func: Any, args: list[Any]) -> Any:
    """Call an overload on a full list of arguments, leaving them unchanged."""
    facts = signature(func)
    if func._schema.is_mutable:
        args = [args[0].clone(), *args[1:]]
    names = [name for name, _ in facts.parameters[facts.positional :]]
    return func(*args[: facts.positional], **dict(zip(names, args[facts.positional :], strict=True)))
