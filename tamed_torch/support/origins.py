"""Tells whose code a module or a class is, which decides whether the search reads that code."""

import argparse
import builtins
import functools
import sys
import types
from importlib.machinery import EXTENSION_SUFFIXES

from torch import nn

# These libraries keep their state in the objects that their code is called on, and the search follows those whole.
_TRUSTED = sys.stdlib_module_names | {"torch", "functorch", "torchsde", "numpy", "scipy", "pandas", "tamed_torch"}
# Parts of those libraries go by these names: pybind11's base class, Cython's views, and `scipy.fft`'s functions.
_TRUSTED |= {"pybind11_builtins", "_cyutility", "uarray"}
_HEAP_TYPE = 1 << 9  # CPython's flag for a class that is made at run time.
# The methods of these classes use no attribute that a subclass or an instance adds.
_PLAIN_BASES = (object, nn.Module, types.SimpleNamespace, argparse.Namespace, *argparse.Namespace.__bases__)
# The size is a judgement. It should exceed the number of functions or classes that a program's drifts use, and the
# limit lets go of those that the program makes on the fly.
cached = functools.lru_cache(maxsize=4096)


@cached
def is_trusted(module: str | None) -> bool:
    """Return whether the named module belongs to a library whose code the search does not read."""
    return isinstance(module, str) and module.partition(".")[0] in _TRUSTED


@cached
def origin(module: str | None) -> str:
    """Return the name of the installed package that holds the named module, or "" for the user's own code."""
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return str(module).partition(".")[0] if "site-packages" in file or "dist-packages" in file else ""


@cached
def untrusted_bases(kind: type) -> tuple[type, ...]:
    """Return those of a class and its ancestors whose code the search reads."""
    return tuple(base for base in kind.__mro__ if not _is_trusted_class(base))


@cached
def opaque_bases(kind: type) -> tuple[type, ...]:
    """Return those of a class and its ancestors whose code is not read, and so might use any attribute."""
    bases = (base for base in kind.__mro__ if base not in _PLAIN_BASES and base.__module__ not in ("abc", "typing"))
    return tuple(base for base in bases if _is_trusted_class(base))


def extensions_holding(value: object) -> list[str]:
    """Return the names of the loaded extension modules that hold `value`, directly or in a table of overloads."""
    modules = [each for each in list(sys.modules.values()) if type(each) is types.ModuleType]
    extensions = [each for each in modules if str(vars(each).get("__file__")).endswith(tuple(EXTENSION_SUFFIXES))]
    return [each.__name__ for each in extensions if _holds(vars(each), value)]


def _holds(table: object, value: object, depth: int = 3) -> bool:
    """Look in nested dictionaries and tuples. SciPy's deepest is a module's dictionary of tuples of ufuncs."""
    items = tuple(table.values()) if type(table) is dict else table if type(table) is tuple else ()
    return any(item is value or (depth > 1 and _holds(item, value, depth - 1)) for item in items)


@cached
def _is_trusted_class(kind: type) -> bool:
    """Return whether a trusted library defines the class. One that an extension gave no module claims `builtins`."""
    if kind.__module__ != "builtins" or id(kind) in map(id, [*vars(builtins).values(), *vars(types).values()]):
        return is_trusted(kind.__module__)
    if holders := extensions_holding(kind):
        return any(map(is_trusted, holders))
    return not kind.__flags__ & _HEAP_TYPE
