"""Tells whether other threads run the user's code, and so may share its objects and torch's generators."""

import sys
import threading
import traceback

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
        stacks = (traceback.walk_stack(frame) for thread, frame in sys._current_frames().items() if thread in others)
        modules = {frame.f_globals.get("__name__") for stack in stacks for frame, _ in stack}
        return len(known) < self._count or any(
            name in _POOLS or not (is_trusted(name) or origin(name)) for name in modules
        )


def others_are_running() -> bool:
    """Tell whether another thread is running the user's code now."""
    return threading.active_count() > 1 and Threads().may_have_interfered()
