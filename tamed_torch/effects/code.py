"""What a function's code mentions, and whose code it is."""

import dis
import functools
import sys
from types import CodeType
from typing import NamedTuple

# Their code is not read: it keeps its state in the objects that it is called on, and those are followed whole.
_TRUSTED = sys.stdlib_module_names | {"torch", "functorch", "torchsde", "numpy", "scipy", "pandas", "tamed_torch"}
_LOADS = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"}


class Mentions(NamedTuple):
    attributes: frozenset[str]  # Those that it reads.
    strings: frozenset[str]  # `getattr` may take these.
    of_self: frozenset[str]
    globals: tuple[str, ...]
    imports: tuple[str, ...]


@functools.lru_cache(maxsize=4096)
def mentions(code: CodeType) -> Mentions:
    """With those of the functions that it defines."""
    attributes, strings, of_self, names, imports = (set[str]() for _ in range(5))
    receiver = None
    for instruction in dis.get_instructions(code):
        operation, argument = instruction.opname, instruction.argval
        if operation in _LOADS:
            attributes.add(argument)
            if receiver == "self":
                of_self.add(argument)
        elif operation.endswith("_GLOBAL") or operation == "LOAD_NAME":
            names.add(argument)
        elif operation == "IMPORT_NAME":
            imports.add(argument)
        if operation != "EXTENDED_ARG":  # One instruction may load two variables.
            receiver = argument[-1] if isinstance(argument, tuple) and argument else argument
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner = mentions(constant)
            attributes |= inner.attributes
            strings |= inner.strings
            of_self |= inner.of_self
            names.update(inner.globals)
            imports.update(inner.imports)
        elif isinstance(constant, str) and constant.isidentifier():
            strings.add(constant)
    # Each object has a constructor, but a call runs only those of the classes that it mentions.
    attributes.discard("__init__")
    return Mentions(frozenset(attributes), frozenset(strings), frozenset(of_self), tuple(names), tuple(imports))


@functools.lru_cache(maxsize=4096)
def is_trusted(module: str | None) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _TRUSTED


@functools.lru_cache(maxsize=4096)
def origin(module: str | None) -> str:
    """The installed package that holds it, or "" for the user's own code."""
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return str(module).partition(".")[0] if "site-packages" in file or "dist-packages" in file else ""
