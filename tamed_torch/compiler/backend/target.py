"""What a kind of device must provide to run kernels."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import numpy as np

from tamed_torch.compiler.backend.render import Dialect

# (the packed `Arguments`, the workers to start)
Launcher = Callable[[np.ndarray, int], None]


class LaunchConfig(NamedTuple):
    threads: int
    arenas: int  # For the tasks that run at once.
    team_size: int = 0  # If CPU threads share each task's loops.


class BuildTarget(Hashable, Protocol):
    dialect: Dialect
    # Whether neighbouring paths must be neighbours in memory, for coalesced loads and stores.
    path_minor: bool
    # A launch does about this much of `Program.cost`, so that it ends within a tenth of a second.
    launch_cost: float

    def build(self, source: str) -> Launcher: ...

    def tasks(self, tiles: int, scratch_bytes: int, *, has_totals: bool, walks: bool) -> int:
        """Among how many tasks to deal the tiles of paths."""

    def launch_config(self, tasks: int, *, shares_work: bool) -> LaunchConfig:
        """Who does those tasks, whose loops several threads may be able to share."""
