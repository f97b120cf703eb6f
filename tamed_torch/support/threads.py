"""Tells whether other threads run the user's code, and so may share its objects and torch's generators."""

import sys
import threading
import traceback
from typing import Any

from tamed_torch.support import collector
from tamed_torch.support.origins import is_trusted, origin

_POOLS = ("concurrent.futures.thread", "multiprocessing.pool")  # An idle worker may have just run the user's code.


class Threads:
    """The threads at one moment."""

    def __init__(self) -> None:
        self._count, self._own = threading.active_count(), threading.get_ident()

    def may_have_interfered(self) -> bool:
        """Tell whether another thread may have run the user's code since that moment. A notebook's own do not."""
        known, here = {each.ident for each in threading.enumerate()}, threading.get_ident()
        # A GPU's backward pass runs on a thread that Python has not started, while the solve's own thread waits.
        others = known - {here if here in known else self._own}
        return len(known) < self._count or any(
            name in _POOLS or not (is_trusted(name) or origin(name)) for name in _modules_running_in(others)
        )


def others_are_running() -> bool:
    """Tell whether another thread is running the user's code now."""
    return threading.active_count() > 1 and Threads().may_have_interfered()


def _modules_running_in(threads: set[int | None]) -> set[Any]:
    # In Python 3.11, making a frame's object can start a collection. That may let the frame's thread run on and free
    # it, which corrupts memory, or it may deadlock (cpython issue 106883).
    with collector.paused():
        stacks = (traceback.walk_stack(frame) for thread, frame in sys._current_frames().items() if thread in threads)
        return {frame.f_globals.get("__name__") for stack in stacks for frame, _ in stack}
