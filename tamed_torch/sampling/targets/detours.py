"""Sends the calls of a Python function to a handler for a while, whichever name or bound method they come by.

Replacing a class's attribute would miss a method that was bound earlier, as in `log_prob = prior.log_prob`. So the
function keeps its identity, and its code is exchanged.
"""

import functools
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

_PLACEHOLDER = "the handler"


class Detours:
    """A set of redirected functions, which can all be restored at once."""

    def __init__(self) -> None:
        self._codes: dict[FunctionType, CodeType] = {}

    def add(self, function: Any, handler: Callable[..., Any]) -> None:
        """Turn each call into `handler(original, *args, **kwargs)`, where `original` is a copy of the function."""
        if not isinstance(function, FunctionType) or function in self._codes:
            return
        code = self._codes[function] = function.__code__
        original = FunctionType(code, function.__globals__, None, function.__defaults__, function.__closure__)
        original.__kwdefaults__, original.__qualname__ = function.__kwdefaults__, function.__qualname__
        forward, bound = _forwarding_code(len(code.co_freevars)), functools.partial(handler, original)
        constants = tuple(bound if each == _PLACEHOLDER else each for each in forward.co_consts)
        function.__code__ = forward.replace(co_consts=constants)

    def remove_all(self) -> None:
        for function, code in self._codes.items():
            function.__code__ = code
        self._codes.clear()


@functools.cache
def _forwarding_code(cells: int) -> CodeType:
    """Return code that forwards its arguments to a placeholder, and has `cells` free variables.

    Python requires a function's new code to have as many free variables as its closure has cells.
    """
    names = ", ".join(f"cell{number}" for number in range(cells))
    source = f"lambda {names}: lambda *args, **kwargs: ({_PLACEHOLDER!r} or [{names}])(*args, **kwargs)"
    code = compile(source, "<tamed_torch detour>", "eval")
    for _ in range(2):
        code = next(each for each in code.co_consts if isinstance(each, CodeType))
    return code
