"""The collector stays off while any thread needs that, and is afterwards as it was."""

import gc
import os
import sys
import threading

import pytest

from tamed_torch.support import collector
from tamed_torch.support.threads import others_are_running


@pytest.mark.parametrize("was_on", [True, False])
def test_overlapping_pauses_end_with_the_last(was_on):
    first, second = collector.paused(), collector.paused()
    try:
        gc.enable() if was_on else gc.disable()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert not gc.isenabled()
        assert gc.isenabled() == was_on
    finally:
        gc.enable()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_in_a_pause_collects():
    with collector.paused():
        if not (child := os.fork()):
            os._exit(0 if gc.isenabled() else 1)
    assert os.waitpid(child, 0)[1] == 0


def test_no_collection_starts_while_another_threads_frames_are_read():
    """In Python 3.11 it would let that thread free them."""
    is_deep, may_end, places = threading.Event(), threading.Event(), set()

    def descend(depth):
        descend(depth - 1) if depth else (is_deep.set(), may_end.wait())

    def note(*_):
        places.add(sys._getframe(1).f_code.co_name)

    thread, thresholds = threading.Thread(target=descend, args=[100]), gc.get_threshold()
    thread.start()
    is_deep.wait()
    gc.callbacks.append(note)
    gc.set_threshold(1, 10**6, 10**6)
    try:
        assert others_are_running()
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(note)
        may_end.set()
        thread.join()
    assert places and "walk_stack" not in places
