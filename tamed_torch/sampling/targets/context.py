"""What a thread must remember while it is inside a call of the user's energy."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any


class EnergyContext(threading.local):
    """The state of the masking, for one thread. The defaults hold outside an energy."""

    is_masking = False
    notes: Any = None  # A list that gains a description of each check that some element may fail.
    within: Any = None  # The id of the distribution whose formula is running, and the name of that method.
    follower: Any = None  # The torch function mode that follows masked results.
    impossible = -math.inf  # The `log_prob` of a masked element.
    least = 0.0  # How near to 0 and 1 a masked `cdf` comes.


current = EnergyContext()


@contextlib.contextmanager
def setting(**values: Any) -> Iterator[None]:
    """Give attributes of `current` these values until the block ends."""
    before = {name: getattr(current, name) for name in values}
    vars(current).update(values)
    try:
        yield
    finally:
        vars(current).update(before)
