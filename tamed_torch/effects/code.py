"""Reads a function's bytecode, to learn which names the function mentions and whether it may have an effect."""

import dis
import itertools
import re
from types import CodeType
from typing import NamedTuple

from tamed_torch.support.origins import cached

# Code that mentions one of these names may print, log or write to a file.
OUTPUT_NAMES = frozenset(["print", "write", "writerow", "debug", "info", "warning"])
_NUMERICAL_MODULES = ("torch", "th", "math", "np", "numpy", "xp")
_ATTRIBUTE_LOADS = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"}
_ITEM_STORES = ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR")
_NAMED_STORES = re.compile("(STORE|DELETE)_(ATTR|GLOBAL|DEREF)")
# An instruction whose name starts in one of these ways is taken to make a new object.
_CONSTRUCTIONS = ("CALL", "BUILD_", "UNARY_", "BINARY_OP", "COMPARE_OP", "LOAD_CONST", "LOAD_SMALL_INT")
# These are the names of torch's in-place methods, and of the usual ways to change a container or a random generator.
_MUTATORS = re.compile(
    r"\w*[^_]_|(append|extend|pop|put|add)\w*|insert|remove|discard|clear|update|rotate|fill|random"
    r"|_*set(attr|item|default)_*"
)


class Mentions(NamedTuple):
    """The names that some code uses, and some facts about how it uses them."""

    attributes: frozenset[str]  # These are the attributes that the code reads.
    strings: frozenset[str]  # The code may pass these constants to `getattr`.
    globals: tuple[str, ...]
    imports: tuple[str, ...]
    logs: bool  # The code uses an attribute `log` that is not a logarithm.
    stores_items: bool
    stored: frozenset[str]  # These are the attributes, globals and closure variables that the code sets or deletes.


@cached
def mentions(code: CodeType) -> Mentions:
    """Return what the code mentions, together with the functions that are defined inside it."""
    steps = [step for each in _nested(code) for step in _instructions(each)]
    constants = [constant for each in _nested(code) for constant in each.co_consts]
    return Mentions(
        # Each object has a constructor, but a call runs only those of the classes that it mentions.
        frozenset(step.argval for step in steps if step.opname in _ATTRIBUTE_LOADS) - {"__init__"},
        frozenset(each for each in constants if isinstance(each, str) and each.isidentifier()),
        tuple({step.argval for step in steps if step.opname.endswith("_GLOBAL") or step.opname == "LOAD_NAME"}),
        tuple({step.argval for step in steps if step.opname == "IMPORT_NAME"}),
        any(map(_is_logging, steps, steps[1:], steps[2:])),
        any(step.opname in _ITEM_STORES for step in steps),
        frozenset(step.argval for step in steps if _NAMED_STORES.fullmatch(step.opname)),
    )


@cached
def may_have_effect(code: CodeType) -> bool:
    """Return whether any branch of the code appears to produce output, or to write to an object that it did not make.

    The answer is a guess, which serves only where comparing snapshots is impossible or would cost too much.
    """
    found = mentions(code)
    return found.logs or bool(OUTPUT_NAMES & {*found.attributes, *found.globals}) or may_write(code)


@cached
def may_write(code: CodeType) -> bool:
    """Return whether any branch of the code appears to write to an object that it did not make."""
    return any(map(_writes, _nested(code)))


def _writes(code: CodeType) -> bool:
    """Return whether the code sets an attribute or an outer variable, or mutates an object that it did not make."""
    steps, own_variables = _instructions(code), set[str | None]()
    # The variable that an expression such as `a.b[i]` begins with is loaded from the same place in the source.
    roots = {_start(step): step.argrepr.partition(",")[0] for step in reversed(steps) if "LOAD" in step.opname}
    for previous, step in itertools.pairwise(steps):
        is_nonlocal = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        mutates = _mutates(previous, step) and roots.get(_start(step)) not in own_variables
        if is_nonlocal or mutates or step.opname in ("STORE_ATTR", "STORE_GLOBAL"):
            return True
        if step.opname == "STORE_FAST":
            is_new = previous.opname.startswith(_CONSTRUCTIONS) and previous.argrepr != "[]"
            (own_variables.add if is_new else own_variables.discard)(step.argval)
    return False


def _mutates(previous: dis.Instruction, step: dis.Instruction) -> bool:
    """Return whether an instruction changes an existing object in place, as `x.clone().add_(1)` does not."""
    if step.opname in _ATTRIBUTE_LOADS or step.opname == "LOAD_GLOBAL":
        is_on_a_new_tensor = previous.opname.startswith("CALL") and step.argval.endswith("_")
        return bool(_MUTATORS.fullmatch(step.argval)) and not is_on_a_new_tensor
    return step.opname in _ITEM_STORES or (step.opname == "BINARY_OP" and step.argrepr.endswith("="))


def _start(step: dis.Instruction) -> object:
    """Return the line and the column at which an instruction's expression begins."""
    return step.positions and (step.positions.lineno, step.positions.col_offset)


def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def _nested(code: CodeType) -> list[CodeType]:
    """Return the code itself, and that of every function and comprehension inside it."""
    return [code, *(each for inner in code.co_consts if isinstance(inner, CodeType) for each in _nested(inner))]


def _is_logging(receiver: dis.Instruction, load: dis.Instruction, following: dis.Instruction) -> bool:
    """Return whether three instructions use an attribute `log` in another way than `x.log()` or `torch.log(x)`."""
    has_no_arguments = following.opname in ("PRECALL", "CALL") and not following.arg
    is_logarithm = receiver.argval in _NUMERICAL_MODULES or has_no_arguments
    return load.opname in _ATTRIBUTE_LOADS and load.argval == "log" and not is_logarithm
