"""Keeps the state of the search for a reach, and decides which attributes the search follows."""

import functools
from collections.abc import Callable, Iterable, Mapping
from types import CodeType
from typing import Any

import torch
from torch import nn

from tamed_torch.effects.watches import ReferenceWatch, Watch
from tamed_torch.support.origins import opaque_bases, origin

Namespace = Mapping[str, Any]

# Values of these types cannot change, and hold nothing that can.
_ATOMS = {int, float, complex, bool, str, bytes, range, slice, type(None), torch.dtype, torch.device, torch.Size}
_OPERATORS = "add sub mul truediv matmul pow and or"
_SPECIAL = "call getitem setitem delitem getattr getattribute setattr get set iter len contains bool float int index"
_SPECIAL += " neg enter exit missing torch_function array"
# Python and torch use these attributes without any mention in the user's code.
_IMPLICIT_NAMES = {"forward", "parametrizations", *(f"__{name}__" for name in _SPECIAL.split())}
_IMPLICIT_NAMES |= {f"__{side}{name}__" for name in _OPERATORS.split() for side in ("", "r", "i")}
_MODULE_BOOKKEEPING = frozenset(vars(nn.Module()))


class Search:
    """What a search has found so far, and what it has yet to visit.

    Each object comes with a *label*, which is the name under which the search met it, and which warnings quote.
    """

    def __init__(self) -> None:
        self.references: list[ReferenceWatch] = []
        self.contents: list[Watch] = []  # Each snapshot renews these watches.
        # The watch on a tensor, an array or a pandas table depends on the length of the run, so the watcher makes it.
        self.tensors: list[tuple[torch.Tensor, str]] = []
        self.arrays: list[tuple[Any, str]] = []
        self.frames: list[tuple[Any, str]] = []
        # Foreign code counts as an iterator, since each use may advance a state that cannot be compared or restored.
        self.iterators: list[str] = []
        self.foreign: set[str] = set()  # These are the labels in `iterators` that stand for foreign code.
        self.backward_hooks: list[dict[int, Any]] = []
        self.has_lazy_modules = self.has_memos = self.is_per_thread = self.has_hooks = False
        self.opaque_spaces: dict[int, Namespace] = {}  # By their ids, those that trusted code may use as it likes.

        # These describe the code that has been read.
        self.functions: list[tuple[CodeType, str]] = []
        self.names = set(_IMPLICIT_NAMES)
        self.strings: set[str] = set()
        self.stored_names: set[str] = set()
        self.reflective_packages: set[str] = set()  # Their code computes the names of attributes, as for `getattr`.
        self.stores_items = self.logs = False

        self.pending: list[tuple[Any, str]] = []
        self.postponed: list[tuple[Iterable[Any], str]] = []  # These long containers are searched only at their ends.
        # Each namespace comes with a function that picks the keys to follow. More code may make it pick more.
        self.namespaces: list[tuple[Namespace, Callable[[Namespace], Iterable[str]]]] = []
        self.python_modules: list[dict[str, Any]] = []
        self.classes: set[type] = set()
        self._seen: dict[int, object] = {}  # Holding each object keeps its id from being used again.

    def add(self, values: Iterable[Any], label: str) -> None:
        """Queue those of the values that are new to the search and may hold state."""
        for value in values:
            if type(value) not in _ATOMS and id(value) not in self._seen:
                self._seen[id(value)] = value
                self.pending.append((value, label))

    def add_entries(self, space: Namespace, keys: Iterable[str]) -> None:
        """Queue some entries of a namespace, each labelled by its key, and note those that are strings."""
        for key in keys:
            if type(value := space.get(key)) is str:
                self.strings.add(value)
            elif type(value) not in _ATOMS and id(value) not in self._seen:
                self.add((value,), key)

    def add_foreign(self, label: str) -> None:
        """Note that the functions can reach foreign code."""
        self.iterators.append(label)
        self.foreign.add(label)

    def follow(self, kind: type, space: Namespace) -> None:
        """Search those attributes of an instance of `kind` that some code may use."""
        if opaque_bases(kind):
            self.opaque_spaces[id(space)] = space
            self.add_entries(space, space.keys() - _MODULE_BOOKKEEPING)
        elif (package := origin(kind.__module__)) and not issubclass(kind, nn.Module):
            self.namespaces.append((space, self.mentioned))
        else:
            self.namespaces.append((space, functools.partial(self._usable_attributes, package)))

    def mentioned(self, space: Namespace) -> Iterable[str]:
        """Return the keys of a namespace that some code mentions."""
        return self.names.intersection(space)

    def usable_library_methods(self, space: Namespace) -> Iterable[str]:
        """Return the mentioned methods of a library's module class, without mistaking a logarithm for its `log`.

        `LightningModule.log` would lead the search to all of the trainer.
        """
        return [key for key in self.mentioned(space) if key != "log" or self.logs]

    def usable_own_methods(self, space: Namespace) -> Iterable[str]:
        """Return the methods of a user's class that are mentioned, or whose names could be built from known strings."""
        if "" not in self.reflective_packages:
            return self.mentioned(space)
        parts = [string for string in self.strings if len(string) > 2]  # A shorter one would match too many names.
        return [key for key in space if key in self.names or (key[:2] != "__" and any(part in key for part in parts))]

    def _usable_attributes(self, package: str, space: Namespace) -> Iterable[str]:
        """Return the mentioned attributes, or nearly all of them if the code of `package` computes names."""
        if package not in self.reflective_packages:
            return self.mentioned(space)
        return [key for key in space if key in self.names or not (key in _MODULE_BOOKKEEPING or key == "_trainer")]
