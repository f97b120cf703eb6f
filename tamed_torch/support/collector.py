"""Pauses Python's garbage collector, whose one switch all threads share."""

import contextlib
import gc
import os
import threading
from collections.abc import Iterator


class _Pauses:
    """The pauses that are under way. The last to end turns the collector back on, if the first found it on."""

    def __init__(self) -> None:
        self._lock, self._was_collecting = threading.RLock(), False
        self._open: set[object] = set()

    @contextlib.contextmanager
    def one(self) -> Iterator[None]:
        token = object()
        try:
            with self._lock:
                if not self._open:
                    self._was_collecting = gc.isenabled()
                self._open.add(token)
                gc.disable()
            yield
        finally:
            self._end({token})

    def after_a_fork(self) -> None:
        """End the pauses of the threads that a child process does not have."""
        self._lock = threading.RLock()
        self._end(set(self._open))

    def _end(self, tokens: set[object]) -> None:
        with self._lock:
            if tokens & self._open:
                self._open -= tokens
                if not self._open and self._was_collecting:
                    gc.enable()


_pauses = _Pauses()
paused = _pauses.one
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pauses.after_a_fork)
