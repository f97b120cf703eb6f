"""Tells whose code a module or a class is, which decides whether the search reads that code."""

import argparse
import functools
import sys
import types

from torch import nn

# These libraries keep their state in the objects that their code is called on, and the search follows those whole.
_TRUSTED = sys.stdlib_module_names | {"torch", "functorch", "torchsde", "numpy", "scipy", "pandas", "tamed_torch"}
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
    return tuple(base for base in kind.__mro__ if not is_trusted(base.__module__))


@cached
def opaque_bases(kind: type) -> tuple[type, ...]:
    """Return those of a class and its ancestors whose code is not read, and so might use any attribute."""
    bases = (base for base in kind.__mro__ if base not in _PLAIN_BASES and base.__module__ not in ("abc", "typing"))
    return tuple(base for base in bases if is_trusted(base.__module__))
