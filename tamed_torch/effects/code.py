"""What a function's code mentions, and whose code it is."""

import dis
import functools
import sys
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

# Their code is not read: it keeps its state in the objects that it is called on, and those are followed whole.
_TRUSTED = sys.stdlib_module_names | {"torch", "functorch", "torchsde", "numpy", "scipy", "pandas", "tamed_torch"}
_NUMERICAL = ("torch", "th", "math", "np", "numpy", "xp")
_LOADS = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"}


class Mentions(NamedTuple):
    attributes: frozenset[str]  # Those that it reads.
    strings: frozenset[str]  # `getattr` may take these.
    globals: tuple[str, ...]
    imports: tuple[str, ...]
    logs: bool  # Whether it uses an attribute `log` that is no logarithm.
    stores_items: bool


@functools.lru_cache(maxsize=4096)
def mentions(code: CodeType) -> Mentions:
    """With those of the functions that it defines."""
    codes = list(_nested(code))
    steps = [step for each in codes for step in dis.get_instructions(each) if step.opname != "EXTENDED_ARG"]
    constants = [constant for each in codes for constant in each.co_consts]
    return Mentions(
        # Each object has a constructor, but a call runs only those of the classes that it mentions.
        frozenset(step.argval for step in steps if step.opname in _LOADS) - {"__init__"},
        frozenset(each for each in constants if isinstance(each, str) and each.isidentifier()),
        tuple({step.argval for step in steps if step.opname.endswith("_GLOBAL") or step.opname == "LOAD_NAME"}),
        tuple({step.argval for step in steps if step.opname == "IMPORT_NAME"}),
        any(map(_is_logging, steps, steps[1:], steps[2:])),
        any(step.opname in ("STORE_SUBSCR", "STORE_SLICE") for step in steps),
    )


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _is_logging(receiver: dis.Instruction, load: dis.Instruction, following: dis.Instruction) -> bool:
    """Not for `x.log()` or `torch.log(x)`."""
    if load.opname not in _LOADS or load.argval != "log":
        return False
    return receiver.argval not in _NUMERICAL and not (following.opname in ("PRECALL", "CALL") and not following.arg)


@functools.lru_cache(maxsize=4096)
def is_trusted(module: str | None) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _TRUSTED


@functools.lru_cache(maxsize=4096)
def origin(module: str | None) -> str:
    """The installed package that holds it, or "" for the user's own code."""
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return str(module).partition(".")[0] if "site-packages" in file or "dist-packages" in file else ""
