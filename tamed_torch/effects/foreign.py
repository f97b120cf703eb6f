"""Recognises foreign code: compiled code from outside the trusted libraries, whose state no watch can see."""

import ctypes
import types

from tamed_torch.support.origins import cached, extensions_holding, is_trusted, untrusted_bases

# The libraries of ctypes, and the base class of its functions and data, which has no public name.
_CTYPES = (ctypes.CDLL, ctypes.LibraryLoader, ctypes.Array.__mro__[1])


def is_foreign_function(function: object) -> bool:
    """Return whether a compiled function says that it belongs to an untrusted module. A method is its class's."""
    module = getattr(function, "__module__", None)
    return isinstance(module, str) and not is_trusted(module)


@cached
def is_foreign_routine(routine: object) -> bool:
    """Return whether a ufunc or a routine of f2py's, which need not know its module, is in no trusted extension."""
    return not (is_trusted(getattr(routine, "__module__", None)) or any(map(is_trusted, extensions_holding(routine))))


@cached
def is_foreign_class(kind: type) -> bool:
    """Return whether a class is one of ctypes', or has an ancestor that an untrusted extension defines."""
    return any(map(_is_compiled, untrusted_bases(kind))) or issubclass(kind, _CTYPES)


def _is_compiled(kind: type) -> bool:
    """Return whether a class has a method or a constructor of its own that no `class` statement could have made."""
    return any(
        (type(each) in (types.MethodDescriptorType, types.WrapperDescriptorType) and each.__objclass__ is kind)
        or (type(each) is types.BuiltinFunctionType and each.__self__ is kind)
        or type(each).__name__ in ("instancemethod", "nb_method")  # These are pybind11's and nanobind's.
        for each in vars(kind).values()
    )
