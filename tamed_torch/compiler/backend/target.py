"""This module states what a kind of device must provide to run kernels."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import numpy as np

from tamed_torch.compiler.backend.render import Dialect
from tamed_torch.compiler.backend.watchdog import Watchdog

# A launcher takes the packed `Arguments` and the number of threads to start.
Launcher = Callable[[np.ndarray, int], None]


class LaunchConfig(NamedTuple):
    """This says how many threads a launch starts, and how they are organised."""

    threads: int
    arenas: int  # Each of the tasks that run at once needs an arena.
    team_size: int = 0  # This many CPU threads share each task's loops, or none do.


class BuildTarget(Hashable, Protocol):
    """A target builds kernels for one device, and decides how their work is divided."""

    dialect: Dialect
    # This is true if neighbouring paths must be neighbours in memory, for coalesced loads and stores.
    path_minor: bool
    # A launch does about this much of `Program.cost`, so that it ends within a tenth of a second.
    launch_cost: float
    double_cost: float  # An instruction in float64 counts as this many.
    watchdog: Watchdog | None  # This is None if a launch may take any time.

    def build(self, source: str) -> Launcher:
        """Return a function that launches the kernel with this source, or raise `KernelError`."""

    def tasks(self, tiles: int, scratch_bytes: int, *, has_totals: bool, walks: bool) -> int:
        """Return how many tasks should share the tiles of paths, if each task needs `scratch_bytes` of memory."""

    def launch_config(self, tasks: int, *, shares_work: bool) -> LaunchConfig:
        """Return the threads for these tasks. With `shares_work`, several threads can work on one task."""
