"""Finds the places that a call of some functions can change, without calling them.

From a function the search goes to its closure, its defaults and the globals that it mentions. From an object it goes
only to those attributes that some function found so far mentions. So a LightningModule's method does not lead to the
trainer's iterators.
"""

import argparse
import array
import collections
import contextvars
import functools
import gc
import io
import itertools
import queue
import random
import re
import sys
import threading
import types
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from tamed_torch.effects import contents, watches
from tamed_torch.effects.code import is_trusted, mentions, origin

_ATOMS = {int, float, complex, bool, str, bytes, range, slice, type(None), torch.dtype, torch.device, torch.Size}
_MOST_ITEMS = 512  # Of a longer container, only this many at each end are searched. It is still watched whole.
_OPERATORS = "add sub mul truediv matmul pow and or"
_IMPLICIT = "call getitem setitem delitem getattr getattribute setattr get set iter len contains bool float int index"
_IMPLICIT += " neg enter exit missing torch_function array"
# Python and torch call these without any mention.
_UNMENTIONED = frozenset(
    [f"__{name}__" for name in _IMPLICIT.split()]
    + [f"__{side}{name}__" for name in _OPERATORS.split() for side in ("", "r", "i")]
    + ["forward", "parametrizations"]
)
_CONSTRUCTORS = ("__new__", "__init__", "__post_init__")
# With one of these, a function may use attributes that it does not mention.
_BY_COMPUTED_NAME = {"getattr", "vars", "__dict__", "attrgetter", "methodcaller", "get_submodule", "_modules"}
_BY_COMPUTED_NAME |= {prefix + name for prefix in ("", "named_") for name in ("children", "modules", "buffers")}
_DRAWING = {"random", "rvs", "sample"}  # The last two are SciPy's and pandas'.
# Machinery whose state is no part of an SDE, by the start of its module's name.
_MACHINERY = re.compile(
    r"(logging|_?thread(ing)?|typing|pathlib|re|enum|_?abc|concurrent|multiprocessing|asyncio)(\.|$)"
    r"|torch\.(_|fx|jit|distributed)|tamed_torch\.effects"
)
_PLAIN_BASES = (object, nn.Module, types.SimpleNamespace, argparse.Namespace, *argparse.Namespace.__bases__)
_BOOKKEEPING = frozenset(vars(nn.Module()))
_HOOKS = ("_forward_pre_hooks", "_forward_hooks")
_BACKWARD_HOOKS = ("_backward_pre_hooks", "_backward_hooks")
_CODE = (vars(types.FunctionType)["__code__"],)  # A reload replaces it.
_GLOBAL = vars(nn.modules.module)


class Reach:
    def __init__(self, roots: Iterable[object]) -> None:
        self.watches: list[watches.Watch] = []
        self.tensors: list[tuple[Tensor, str]] = []
        self.arrays: list[tuple[np.ndarray, str]] = []
        self.frames: list[tuple[Any, str]] = []
        self.iterators: list[str] = []
        self.names: set[str] = set(_UNMENTIONED)
        self.has_lazy_modules = self.has_memos = self.is_per_thread = False
        self._backward_hooks = [_GLOBAL[f"_global{name}"] for name in _BACKWARD_HOOKS]
        self.stores_items = self._logs = False
        self._strings: set[str] = set()
        self._computing: set[str] = set()  # The origins of code that computes the names of attributes.
        self._seen: dict[int, object] = {}
        self._classes: set[type] = set()
        self._pending: list[tuple[Any, str]] = []
        # Namespaces to follow by name, each with the function that says which of its entries are mentioned.
        self._spaces: list[tuple[Mapping[str, Any], Callable[[Mapping[str, Any]], Iterable[str]]]] = []
        self._modules: list[dict[str, Any]] = []
        self._add(roots, "it")
        for hooks in _HOOKS:
            self._add_hooks(_GLOBAL[f"_global{hooks}"])
        self.watches.append(watches.Globals(vars(parametrize), ("_cache", "_cache_enabled")))
        if parametrize._cache_enabled:
            self.watches.append(watches.Table(parametrize._cache, "parametrize.cached()"))
        self._search()
        self.watches += [watches.Globals(space, tuple(self.names)) for space in self._modules]
        if not self.names.isdisjoint(_DRAWING):
            self._add([random.random], "random")
            self._add([np.random.rand], "numpy.random")
            self._search()

    @property
    def has_weights(self) -> bool:
        return any(tensor.requires_grad for tensor, _ in self.tensors)

    @property
    def has_backward_hooks(self) -> bool:
        return any(self._backward_hooks)

    @property
    def is_irreversible(self) -> bool:
        """Return whether a call may advance an iterator or initialise a lazy module, which cannot be undone."""
        return bool(self.iterators) or self.has_lazy_modules

    def _search(self) -> None:
        pending = self._pending
        while pending:
            while pending:
                value, label = pending.pop()
                kind: type = type(value)
                _visitor(kind)(self, value, label)
            for space, mentioned in self._spaces:
                self._add_entries(space, mentioned(space))

    def _add(self, values: Iterable[Any], label: str) -> None:
        seen = self._seen
        for value in values:
            if type(value) not in _ATOMS and id(value) not in seen:
                seen[id(value)] = value
                self._pending.append((value, label))

    def _add_entries(self, space: Mapping[str, Any], keys: Iterable[str]) -> None:
        seen = self._seen
        for key in keys:
            value = space.get(key)
            if type(value) not in _ATOMS:
                if id(value) not in seen:
                    seen[id(value)] = value
                    self._pending.append((value, key))
            elif type(value) is str:
                self._strings.add(value)

    def _add_hooks(self, hooks: dict[int, Any]) -> None:
        self.watches.append(watches.Table(hooks, "its hooks"))
        self._add(hooks.values(), "a hook")

    # Which entries of a namespace may be used

    def _mentioned(self, space: Mapping[str, Any]) -> Iterable[str]:
        return self.names.intersection(space)

    def _mentioned_of_a_library_module(self, space: Mapping[str, Any]) -> Iterable[str]:
        """A logarithm must not lead to `LightningModule.log`, and from there to all of the trainer."""
        return [key for key in self._mentioned(space) if key != "log" or self._logs]

    def _attributes(self, package: str, space: Mapping[str, Any]) -> Iterable[str]:
        if package not in self._computing:
            return self._mentioned(space)
        return [key for key in space if key in self.names or not (key in _BOOKKEEPING or key == "_trainer")]

    def _own_methods(self, space: Mapping[str, Any]) -> Iterable[str]:
        if "" not in self._computing:
            return self._mentioned(space)
        parts = [string for string in self._strings if len(string) > 2]
        return [key for key in space if key in self.names or (key[:2] != "__" and any(part in key for part in parts))]

    # Code

    def _function(self, function: types.FunctionType, label: str) -> None:
        code, space = function.__code__, function.__globals__
        if hasattr(function, "_torchdynamo_orig_callable"):
            return self._add([function._torchdynamo_orig_callable], label)
        is_read = not is_trusted(space.get("__name__"))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if name != "__class__":
                watch = watches.Cell(cell, name)
                self._add(watch.then.values(), name)
                self.watches += [watch] * is_read
        if not is_read:
            return None
        found = mentions(code)
        self.names.update(found.attributes, found.strings, found.globals, found.imports)
        if not (_BY_COMPUTED_NAME.isdisjoint(found.attributes) and _BY_COMPUTED_NAME.isdisjoint(found.globals)):
            self._computing.add(origin(space.get("__name__")))
        self._strings |= found.strings
        self._logs |= found.logs
        self.stores_items |= found.stores_items
        self.watches += [watches.Table(vars(function), ""), watches.Members(function, _CODE)]
        self.watches += [watches.Globals(space, found.globals)] if found.globals else []
        self._add_entries(space, found.globals)
        self._add_entries(vars(function), vars(function))
        self._add(map(sys.modules.get, found.imports), label)
        self._add((*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()), "a default argument")
        return None

    def _method(self, method: Any, label: str) -> None:
        self._add([getattr(method, "__self__", None), getattr(method, "__func__", None)], label)
        self.names.add(getattr(method, "__name__", ""))

    def _partial(self, partial: functools.partial[Any], label: str) -> None:
        self._add((partial.func, *partial.args), label)
        self.watches.append(watches.Table(partial.keywords, ""))
        self._add_entries(partial.keywords, partial.keywords)

    def _property(self, descriptor: property, label: str) -> None:
        self._add([descriptor.fget, descriptor.fset], label)

    def _wrapper(self, wrapper: Any, label: str) -> None:
        if hasattr(wrapper, "cache_info") and not is_trusted(wrapper.__module__):
            if wrapper.cache_info().maxsize is None:  # Then the cache is a plain dictionary.
                tables = (each for each in gc.get_referents(wrapper) if type(each) is dict)
                self._add((table for table in tables if table is not vars(wrapper)), label)
            else:
                self.watches.append(contents.Memo(wrapper, label))
                self.has_memos = True
        self._add([wrapper.__wrapped__], label)

    def _python_module(self, module: types.ModuleType, label: str) -> None:
        space = vars(module)
        if not is_trusted(name := space.get("__name__")):
            self._spaces.append((space, self._mentioned))
            self._modules.append(space)
        elif str(name).endswith("random") and not str(name).startswith("torch"):
            self.names.add("random")

    def _class(self, kind: type, label: str) -> None:
        """One that the code mentions, and so may construct."""
        for base in _read_bases(kind):
            self._add_entries(vars(base), () if origin(base.__module__) else _CONSTRUCTORS)
        self._methods(kind)

    def _methods(self, kind: type) -> None:
        for base in _read_bases(kind):
            if base in self._classes:
                continue
            self._classes.add(base)
            if not origin(base.__module__):
                self.watches.append(watches.ClassAttributes(base, ""))
                self._spaces.append((vars(base), self._own_methods))
            else:
                is_module = issubclass(kind, nn.Module)
                self._spaces.append((vars(base), self._mentioned_of_a_library_module if is_module else self._mentioned))
            if _has_unread_code(kind):  # That may call any method that was overridden.
                inherited = (key for key in vars(base) if key[:2] != "__" and _overrides(kind, key))
                self._add_entries(vars(base), inherited)

    # Objects

    def _object(self, value: Any, label: str) -> None:
        kind: type = type(value)
        self._methods(kind)
        if members := _members(kind):
            self.watches.append(watch := watches.Members(value, members))
            self._follow(kind, {member.__name__: each for member, each in watch.then.items()})
        if kind.__dictoffset__ and type(space := object.__getattribute__(value, "__dict__")) is dict:
            self.watches.append(watches.Table(space, ""))
            self._follow(kind, space)

    def _follow(self, kind: type, space: Mapping[str, Any]) -> None:
        if _has_unread_code(kind):
            self._add_entries(space, space.keys() - _BOOKKEEPING)
        elif (package := origin(kind.__module__)) and not issubclass(kind, nn.Module):
            self._spaces.append((space, self._mentioned))
        else:
            self._spaces.append((space, functools.partial(self._attributes, package)))

    def _torch_module(self, module: nn.Module, label: str) -> None:
        space, kind = vars(module), type(module)
        if isinstance(module, torch.jit.ScriptModule):
            return self._add(module.buffers(), label)
        if "_orig_mod" in space["_modules"]:
            return self._add(space["_modules"].values(), label)
        if "_initialize_hook" in space:  # Its first call changes its class, which cannot be undone.
            self.has_lazy_modules = True
            return None
        self._object(module, label)
        self._backward_hooks += [space[name] for name in _BACKWARD_HOOKS]
        for name in ("_parameters", "_buffers", "_modules"):
            self.watches.append(watches.Table(table := space[name], ""))
            if table:
                self._add_entries(table, table) if name == "_parameters" else self._follow(kind, table)
        for name in _HOOKS:
            self._add_hooks(space[name])
        return None

    def _container(self, container: Any, label: str) -> None:
        items: Any = container.values() if isinstance(container, dict | types.MappingProxyType) else container
        if isinstance(container, dict):
            self.watches.append(watches.Table(container, label))
        elif isinstance(container, list | collections.deque):
            self.watches.append(watches.Items(container, label))
        elif isinstance(container, set):
            self.watches.append(contents.Set(container, label))
        if len(container) > 2 * _MOST_ITEMS:
            last = () if isinstance(container, set | frozenset) else itertools.islice(reversed(items), _MOST_ITEMS)
            items = (*itertools.islice(items, _MOST_ITEMS), *last)
        self._add(items, label)
        if type(container).__module__ != "builtins":
            self._add([container.default_factory] if isinstance(container, collections.defaultdict) else (), label)
            self._object(container, label)

    def _tensor(self, tensor: Tensor, label: str) -> None:
        if nn.parameter.is_lazy(tensor):
            self.has_lazy_modules = True
        else:
            self.tensors.append((tensor, label))

    def _array(self, values: np.ndarray, label: str) -> None:
        if values.dtype.hasobject:
            self._add(values.flat[:_MOST_ITEMS], label)
        else:
            self.arrays.append((values, label))

    def _frame(self, frame: Any, label: str) -> None:
        self.frames.append((frame, label))

    def _thread_local(self, local: threading.local, label: str) -> None:
        self.is_per_thread = True
        self._methods(type(local))
        self.watches.append(watches.Table(vars(local), ""))
        self._spaces.append((vars(local), self._mentioned))

    def _context_variable(self, variable: contextvars.ContextVar[Any], label: str) -> None:
        self.watches.append(watch := watches.Variable(variable, label))
        self._add(watch.then.values(), label)

    def _buffer(self, values: Any, label: str) -> None:
        self.watches.append(contents.Buffer(values, label))

    def _generator(self, generator: Any, label: str) -> None:
        if generator is not torch.default_generator and generator not in torch.cuda.default_generators:
            self.watches.append(contents.Generator(getattr(generator, "bit_generator", generator), label))

    def _iterator(self, iterator: Any, label: str) -> None:
        self.iterators.append(label)

    def _reference(self, reference: weakref.ref[Any], label: str) -> None:
        self._add([reference()], label)

    def _proxy(self, proxy: Any, label: str) -> None:
        try:
            self._add([proxy.__repr__.__self__], label)
        except (ReferenceError, AttributeError):
            return

    def _nothing(self, value: Any, label: str) -> None:
        return


_Visitor = Callable[[Reach, Any, str], None]
_METHODS = (types.MethodType, types.BuiltinMethodType, types.MethodWrapperType, type(np.random.rand))
_CONTAINERS = (dict, list, tuple, set, frozenset, collections.deque, types.MappingProxyType)
_VISITORS: list[tuple[Any, _Visitor]] = [
    (Tensor, Reach._tensor),
    (nn.Module, Reach._torch_module),
    (types.FunctionType, Reach._function),
    (_METHODS, Reach._method),
    (functools.partial, Reach._partial),
    (property, Reach._property),
    ((staticmethod, classmethod, type(functools.cache(len))), Reach._wrapper),
    (types.ModuleType, Reach._python_module),
    (type, Reach._class),
    (_CONTAINERS, Reach._container),
    (np.ndarray, Reach._array),
    ((bytearray, array.array), Reach._buffer),
    ((random.SystemRandom, io.IOBase, np.generic, np.ufunc), Reach._nothing),  # `calls.py` sees the first two.
    ((random.Random, np.random.RandomState, np.random.Generator, np.random.BitGenerator), Reach._generator),
    (torch.Generator, Reach._generator),
    (threading.local, Reach._thread_local),
    (contextvars.ContextVar, Reach._context_variable),
    (queue.SimpleQueue, Reach._iterator),
    (weakref.ref, Reach._reference),
    (weakref.ProxyTypes, Reach._proxy),
]


@functools.lru_cache(maxsize=1024)
def _visitor(kind: type) -> _Visitor:
    for kinds, visitor in _VISITORS:
        if issubclass(kind, kinds):
            return visitor
    if any(base.__name__ == "NDFrame" and is_trusted(base.__module__) for base in kind.__mro__):  # pandas' tables.
        return Reach._frame
    if hasattr(kind, "__next__"):
        return Reach._nothing if hasattr(kind, "write") else Reach._iterator
    return Reach._nothing if _MACHINERY.match(str(kind.__module__)) else Reach._object


@functools.lru_cache(maxsize=1024)
def _read_bases(kind: type) -> tuple[type, ...]:
    return tuple(base for base in kind.__mro__ if not is_trusted(base.__module__))


@functools.lru_cache(maxsize=1024)
def _unread_bases(kind: type) -> tuple[type, ...]:
    plain = (base for base in kind.__mro__ if base not in _PLAIN_BASES and base.__module__ not in ("abc", "typing"))
    return tuple(base for base in plain if is_trusted(base.__module__))


def _has_unread_code(kind: type) -> bool:
    return bool(_unread_bases(kind))


def _overrides(kind: type, key: str) -> bool:
    return any(key in vars(base) for base in _unread_bases(kind))


@functools.lru_cache(maxsize=1024)
def _members(kind: type) -> tuple[Any, ...]:
    spaces = (vars(base) for base in kind.__mro__ if "__slots__" in vars(base))
    return tuple(each for space in spaces for each in space.values() if type(each) is types.MemberDescriptorType)
