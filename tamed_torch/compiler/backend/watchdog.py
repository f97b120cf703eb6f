"""A GPU that drives a display kills a launch after about two seconds, and with it the context that torch works in.

A kernel stops only between steps. So this module bounds the time of one step, however far that step is split.
"""

import math
from typing import NamedTuple

from tamed_torch.brownian.tree import Walk

# One step may take this many cycles, which is a second on a slow card. The numbers in this file are judgements.
_CYCLES = 1e9
# A multiprocessor issues at least one instruction of a warp in each cycle, but one warp alone waits so many cycles.
_LATENCY = 8
# So many threads on each multiprocessor keep it busy. More would only lengthen the launch.
_BUSY_THREADS = 512


class Watchdog(NamedTuple):
    """This tells how much fits in one launch on a device with so many multiprocessors."""

    multiprocessors: int

    @property
    def busy_threads(self) -> int:
        return _BUSY_THREADS * self.multiprocessors

    def nodes(self, cost: float, threads: int) -> int:
        """Return how many nodes of this cost all the threads can visit in one step. A whole step is one node."""
        return int(_CYCLES / cost / max(_LATENCY, math.ceil(threads / 32 / self.multiprocessors)))


def most_nodes(walk: Walk | None) -> int:
    """Return the most nodes that a path can visit in one step. A tree with n leaves has 2n − 1 nodes."""
    if walk is None:
        return 1
    leaves = walk.trail if walk.replays else (walk.budget + 1) << walk.refine
    return 2 * max(1, min(leaves, 1 << walk.depth)) - 1


def budget_within(nodes: int, walk: Walk | None) -> int:
    """Return how many splits keep a step within so many nodes, which are fewer than its most, or −1 if none do."""
    return ((nodes + 1) // 2 >> walk.refine) - 1 if walk and not walk.replays else -1
