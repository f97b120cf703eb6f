"""Keeps `torch.compile` out of a call, whose whole time loop it would otherwise trace."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from tamed_torch.support import torch_internals

Call = TypeVar("Call", bound=Callable[..., Any])


class _Uncompiled:
    """Makes a compiled drift run as it was written, so that it can be recorded, and differentiated twice.

    torch has one such setting for all threads, so the last thread to leave restores it.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._setting = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._setting.enter_context(torch.compiler.set_stance("force_eager"))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._setting.close()


_uncompiled = _Uncompiled()


def opaque(function: Call) -> Call:
    """Wrap `function` so that `torch.compile` does not trace it.

    `torch.compiler.disable` does the same, but takes seconds to import the compiler even where nobody uses it.
    """

    @torch_internals.disable_compiler
    def hidden(*arguments: Any, **options: Any) -> Any:
        with _uncompiled:
            return function(*arguments, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        return (hidden if torch_internals.COMPILER_MODULE in sys.modules else function)(*arguments, **options)

    return cast(Call, call)
