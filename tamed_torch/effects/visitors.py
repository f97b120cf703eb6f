"""Says, for each kind of object, which watches it needs and which other objects it leads the search to.

A visitor is a function that takes the search, an object and the object's label.
"""

import array
import collections
import contextlib
import contextvars
import ctypes
import functools
import gc
import io
import queue
import random
import re
import sys
import threading
import types
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from tamed_torch.effects import contents, watches
from tamed_torch.effects.code import mentions
from tamed_torch.effects.foreign import is_foreign_class, is_foreign_function, is_foreign_routine
from tamed_torch.effects.search import Search
from tamed_torch.support import torch_internals
from tamed_torch.support.origins import cached, is_trusted, opaque_bases, origin, untrusted_bases

# The search visits this many items at each end of a long container of data, and the rest only if some code may change
# them. The number is a judgement: it covers the lists that make up a model, but not a data set.
_ITEMS_AT_EACH_END = 512
# With one of these names, a function may use attributes that it does not mention.
_REFLECTION = {"getattr", "vars", "__dict__", "attrgetter", "methodcaller", "get_submodule", torch_internals.SUBMODULES}
_REFLECTION |= {prefix + name for prefix in ("", "named_") for name in ("children", "modules", "buffers")}
# The state of objects from these modules is no part of an SDE.
_INFRASTRUCTURE = re.compile(
    r"(logging|_?thread(ing)?|typing|pathlib|re|enum|_?abc|concurrent|multiprocessing|asyncio)(\.|$)"
    r"|torch\.(_|fx|jit|distributed)|tamed_torch\.effects"
)
# Each extension has its own copy of these classes of functions, so only the names are known. They are Cython's two and
# pybind11's.
_COMPILED_FUNCTIONS = ("cython_function_or_method", "fused_cython_function", "instancemethod")
_CODE = (vars(types.FunctionType)["__code__"],)  # A notebook's automatic reload replaces the code of a function.
_CELL_CONTENTS = (vars(types.CellType)["cell_contents"],)


def _function(search: Search, function: types.FunctionType, label: str) -> None:
    """Follow a function's closure. Unless the function is trusted, also read its code and follow what that mentions."""
    if hasattr(function, torch_internals.ORIGINAL_FUNCTION):
        return search.add([getattr(function, torch_internals.ORIGINAL_FUNCTION)], label)
    is_read = not is_trusted(function.__globals__.get("__name__"))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name != "__class__":
            watch = watches.DescriptorWatch(cell, name, _CELL_CONTENTS)
            search.add(watch.saved.values(), name)
            search.references += [watch] if is_read else []
    return _read_function(search, function, label) if is_read else None


def _read_function(search: Search, function: types.FunctionType, label: str) -> None:
    """Note the names that a function mentions, and follow its globals, attributes, imports and defaults."""
    found, space = mentions(function.__code__), function.__globals__
    search.functions.append((function.__code__, label))
    search.names.update(found.attributes, found.strings, found.globals, found.imports)
    if not (_REFLECTION.isdisjoint(found.attributes) and _REFLECTION.isdisjoint(found.globals)):
        search.reflective_packages.add(origin(space.get("__name__")))
    search.strings |= found.strings
    search.stored_names |= found.stored
    search.logs |= found.logs
    search.stores_items |= found.stores_items
    search.references += [watches.DictWatch(vars(function)), watches.DescriptorWatch(function, keys=_CODE)]
    search.references += [watches.EntriesWatch(space, keys=found.globals)] if found.globals else []
    search.add_entries(space, found.globals)
    search.add_entries(vars(function), vars(function))
    search.add(map(sys.modules.get, found.imports), label)
    search.add((*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()), "a default argument")


def _method(search: Search, method: Any, label: str) -> None:
    search.add([getattr(method, "__self__", None), getattr(method, "__func__", None)], label)
    search.names.add(getattr(method, "__name__", ""))


def _compiled_function(search: Search, function: Any, label: str) -> None:
    if is_foreign_function(function):
        search.add_foreign(label)
    else:
        _method(search, function, label)


def _unbound_method(search: Search, method: Any, label: str) -> None:
    if is_foreign_class(method.__objclass__):
        search.add_foreign(label)


def _routine(search: Search, routine: Any, label: str) -> None:
    """Judge a ufunc or a routine of f2py's. A ufunc from `frompyfunc` leads to the function that it calls."""
    if is_foreign_routine(routine):
        if functions := list(filter(callable, gc.get_referents(routine))):
            search.add(functions, label)
        else:
            search.add_foreign(label)


def _foreign(search: Search, value: Any, label: str) -> None:
    search.add_foreign(label)
    kind: type = type(value)
    if untrusted_bases(kind):  # A library of ctypes holds only the functions that it has looked up.
        _object(search, value, label)


def _partial(search: Search, partial: functools.partial[Any], label: str) -> None:
    search.add((partial.func, *partial.args), label)
    search.references.append(watches.DictWatch(partial.keywords))
    search.add_entries(partial.keywords, partial.keywords)


def _wrapper(search: Search, wrapper: Any, label: str) -> None:
    """Follow the function inside a static method, a class method or a memoised function, and watch any cache."""
    if hasattr(wrapper, "cache_info") and not is_trusted(wrapper.__module__):
        if wrapper.cache_info().maxsize is None:  # Then the cache is a plain dictionary.
            search.add([x for x in gc.get_referents(wrapper) if type(x) is dict and x is not vars(wrapper)], label)
        else:
            search.contents.append(contents.MemoWatch(wrapper, label))
            search.has_memos = True
    search.add([wrapper.__wrapped__], label)


def _python_module(search: Search, module: types.ModuleType, label: str) -> None:
    space = vars(module)
    if not is_trusted(name := space.get("__name__")):
        search.namespaces.append((space, search.mentioned))
        search.python_modules.append(space)
    elif module is ctypes:  # A call may load a library for itself.
        search.namespaces.append((space, search.mentioned))
    elif str(name).endswith("random") and not str(name).startswith("torch"):
        search.names.add("random")  # The code may know the module by another name.


def _class(search: Search, kind: type, label: str) -> None:
    """Follow the methods of a class that the code mentions, and the constructors too if the class is the user's."""
    if is_foreign_class(kind):
        search.add_foreign(label)
    for base in untrusted_bases(kind):
        search.add_entries(vars(base), () if origin(base.__module__) else ("__new__", "__init__", "__post_init__"))
    _follow_methods(search, kind)


def _follow_methods(search: Search, kind: type) -> None:
    """Follow the methods and class attributes that some code may use."""
    for base in [each for each in untrusted_bases(kind) if each not in search.classes]:
        search.classes.add(base)
        if origin(base.__module__):
            usable = search.usable_library_methods if issubclass(kind, nn.Module) else search.mentioned
            search.namespaces.append((vars(base), usable))
        else:
            search.references.append(watches.ClassWatch(base))
            search.namespaces.append((vars(base), search.usable_own_methods))
        for opaque in opaque_bases(kind):  # Its code may call any method that the subclass overrides.
            search.add_entries(vars(base), [key for key in vars(base) if key[:2] != "__" and key in vars(opaque)])


def _object(search: Search, value: Any, label: str) -> None:
    """Watch an ordinary object's attributes, whether they are in its `__dict__` or its `__slots__`."""
    kind: type = type(value)
    _follow_methods(search, kind)
    if members := _member_descriptors(kind):
        search.references.append(watch := watches.DescriptorWatch(value, keys=members))
        search.follow(kind, {member.__name__: each for member, each in watch.saved.items()})
    if kind.__dictoffset__ and type(space := object.__getattribute__(value, "__dict__")) is dict:
        search.references.append(watches.DictWatch(space))
        search.follow(kind, space)


@cached
def _member_descriptors(kind: type) -> tuple[Any, ...]:
    spaces = (vars(base) for base in kind.__mro__ if "__slots__" in vars(base))
    return tuple(each for space in spaces for each in space.values() if type(each) is types.MemberDescriptorType)


def _torch_module(search: Search, module: nn.Module, label: str) -> None:
    """Watch a module's attributes, parameters, buffers, submodules and hooks."""
    space = vars(module)
    if isinstance(module, torch.jit.ScriptModule):
        # One of the values is the compiled module. torch adds keys as it looks methods up, which is no effect.
        search.references.append(watches.EntriesWatch(space, keys=tuple(space)))
        search.add([*space.values(), *module.children()], label)
    elif torch_internals.ORIGINAL_MODULE in space.get(torch_internals.SUBMODULES, ()):
        search.add(module.children(), label)
    elif torch_internals.LAZY_HOOK in space:  # The first call changes the module's class, which cannot be undone.
        search.has_lazy_modules = True
    else:
        _object(search, module, label)
        search.backward_hooks += [space[name] for name in torch_internals.BACKWARD_HOOKS]
        for name in torch_internals.MODULE_TABLES:
            search.references.append(watches.DictWatch(table := space[name]))
            if name == torch_internals.PARAMETERS:
                search.add_entries(table, table)
            elif table:
                search.follow(type(module), table)
        add_hooks(search, [space[name] for name in torch_internals.FORWARD_HOOKS])


def add_hooks(search: Search, tables: list[dict[int, Any]]) -> None:
    """Watch some tables of forward hooks, and follow the hooks in them."""
    for hooks in tables:
        search.references.append(watches.DictWatch(hooks, "its hooks"))
        search.add(hooks.values(), "a hook")
        search.has_hooks |= bool(hooks)


def _script_module(search: Search, module: Any, label: str) -> None:
    """Watch the attributes of the compiled object behind a TorchScript module, which include its submodules."""
    # torch has no public list of the attributes, but each name is a word of the module's description.
    words = dict.fromkeys(re.findall(r"\w+", module.dump_to_str(False, False, False)))
    search.references.append(watch := watches.ScriptWatch(module, keys=tuple(filter(module.hasattr, words))))
    search.add_entries(watch.saved, watch.saved)


def _container(search: Search, container: Any, label: str) -> None:
    if isinstance(container, dict):
        search.references.append(watches.DictWatch(container, label))
    elif isinstance(container, list | collections.deque):
        search.references.append(watches.ListWatch(container, label))
    elif isinstance(container, set):
        search.contents.append(contents.CopyWatch(container, label))
    _add_items(search, container.values() if isinstance(container, dict | types.MappingProxyType) else container, label)
    if type(container).__module__ != "builtins":
        search.add([container.default_factory] if isinstance(container, collections.defaultdict) else (), label)
        _object(search, container, label)


def _add_items(search: Search, items: Any, label: str) -> None:
    """Queue the items of a container. Of a long container of data, queue only the ends and one item of each type."""
    if len(items) > 2 * _ITEMS_AT_EACH_END:
        examples: dict[type, Any] = dict(zip(map(type, items), items, strict=True))
        if all(visitor_for(kind) in _DATA_VISITORS and not callable(item) for kind, item in examples.items()):
            search.postponed.append((items := list(items), label))
            items = [*items[:_ITEMS_AT_EACH_END], *items[-_ITEMS_AT_EACH_END:], *examples.values()]
    search.add(items, label)


def _tensor(search: Search, tensor: torch.Tensor, label: str) -> None:
    if nn.parameter.is_lazy(tensor):
        search.has_lazy_modules = True
    else:
        search.tensors.append((tensor, label))


def _array(search: Search, values: np.ndarray, label: str) -> None:
    if values.dtype.hasobject:
        _add_items(search, values.flat[:], label)
    else:
        search.arrays.append((values, label))


def _thread_local(search: Search, local: threading.local, label: str) -> None:
    search.is_per_thread = True
    _follow_methods(search, type(local))
    search.references.append(watches.DictWatch(vars(local)))
    search.namespaces.append((vars(local), search.mentioned))


def _context_variable(search: Search, variable: contextvars.ContextVar[Any], label: str) -> None:
    search.references.append(watch := watches.ContextVarWatch(variable, label, keys=[None]))
    search.add(watch.saved.values(), label)


def _generator(search: Search, generator: Any, label: str) -> None:
    """Watch a random generator, unless it is one of torch's defaults, whose draws the engines can replay."""
    if generator is not torch.default_generator and generator not in torch.cuda.default_generators:
        search.contents.append(contents.GeneratorWatch(getattr(generator, "bit_generator", generator), label))


def _iterator(search: Search, iterator: Any, label: str) -> None:
    search.iterators.append(label)


def _context_decorator(search: Search, manager: Any, label: str) -> None:
    """Follow what `contextlib.contextmanager` made. As a decorator it makes a new generator for each call."""
    search.add([vars(manager).get(name) for name in ("func", "args", "kwds")], label)


def _proxy(search: Search, proxy: Any, label: str) -> None:
    """Follow a weak proxy to its object, which only a bound method reveals."""
    with contextlib.suppress(ReferenceError, AttributeError):
        search.add([proxy.__repr__.__self__], label)


def _ignore(search: Search, value: Any, label: str) -> None:
    """Leave the object out of the reach."""


_DATA_VISITORS = {_tensor, _array, _container, _object, _ignore}
_VISITORS: list[tuple[Any, Callable[..., None]]] = [
    (torch.Tensor, _tensor),
    (nn.Module, _torch_module),
    (torch.ScriptModule, _script_module),
    (torch.ScriptMethod, lambda search, method, label: search.add([method.owner], label)),
    (types.FunctionType, _function),
    ((types.MethodType, types.MethodWrapperType), _method),
    (types.BuiltinFunctionType, _compiled_function),
    ((types.MethodDescriptorType, types.WrapperDescriptorType), _unbound_method),
    (np.ufunc, _routine),
    (functools.partial, _partial),
    (property, lambda search, descriptor, label: search.add([descriptor.fget, descriptor.fset], label)),
    ((staticmethod, classmethod, type(functools.cache(len))), _wrapper),
    (types.ModuleType, _python_module),
    (type, _class),
    ((dict, list, tuple, set, frozenset, collections.deque, types.MappingProxyType), _container),
    (np.ndarray, _array),
    ((bytearray, array.array), lambda search, data, label: search.contents.append(contents.CopyWatch(data, label))),
    ((random.SystemRandom, io.IOBase, np.generic), _ignore),  # `calls.py` sees uses of the first two.
    ((random.Random, np.random.RandomState, np.random.Generator, np.random.BitGenerator, torch.Generator), _generator),
    (type(contextlib.contextmanager(lambda: iter(()))()), _context_decorator),
    (threading.local, _thread_local),
    (contextvars.ContextVar, _context_variable),
    (queue.SimpleQueue, _iterator),  # Its items cannot be read without taking them out.
    (weakref.ref, lambda search, reference, label: search.add([reference()], label)),
    (weakref.ProxyTypes, _proxy),
]


@cached
def visitor_for(kind: type) -> Callable[..., None]:
    """Return the visitor for objects of a class."""
    if kind.__name__ in _COMPILED_FUNCTIONS:
        return _compiled_function
    if kind.__name__ == "fortran":
        return _routine
    for kinds, visitor in _VISITORS:
        if issubclass(kind, kinds):
            return visitor
    if any(
        base.__name__ == "NDFrame" and is_trusted(base.__module__) for base in kind.__mro__
    ):  # This is pandas' base.
        return lambda search, frame, label: search.frames.append((frame, label))
    if hasattr(kind, "__next__"):
        return _ignore if hasattr(kind, "write") else _iterator
    if is_foreign_class(kind):
        return _foreign
    return _ignore if _INFRASTRUCTURE.match(str(kind.__module__)) else _object
