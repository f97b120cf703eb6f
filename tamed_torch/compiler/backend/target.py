"""What a kind of device must provide to run kernels."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from tamed_torch.compiler.backend.render import Dialect

# (the packed `Arguments`, the workers to start)
Launcher = Callable[[np.ndarray, int], None]


class Target(Protocol):
    dialect: Dialect
    # Whether neighbouring paths must be neighbours in memory, for coalesced loads and stores.
    path_minor: bool
    # A launch does about this much of `Program.cost`, so that it ends within a tenth of a second.
    launch_cost: float

    def build(self, source: str) -> Launcher: ...

    def tasks(self, tiles: int, scratch_bytes: int, *, has_totals: bool, walks: bool) -> int:
        """Among how many tasks to deal the tiles of paths."""

    def workers(self, tasks: int) -> int:
        """How many tasks run at once, each with an arena of its own."""
