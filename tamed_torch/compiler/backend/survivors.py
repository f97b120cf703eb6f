"""Keeps the list of the paths that have not ended, and says how many steps to take before it is renewed."""

import numpy as np
import torch
from torch import Tensor

# A piece grows while it loses under the first share of its paths, and shrinks if it loses over the second. With the
# limits on its length, these are judgements, which trade idle lanes against the cost of a launch.
_FEW, _MANY, _SHORTEST, _LONGEST = 0.25, 0.6, 16, 1 << 16
_SPARE = 16  # The most lanes in a vector.


class Survivors:
    """Follows `running`, which has a number for each path that a kernel sets to 0 when the path ends."""

    def __init__(self, running: Tensor, is_listed: bool) -> None:
        self._running, self._is_listed = running, is_listed
        self.count, self.length = len(running), _SHORTEST
        self.list: Tensor | None = None  # This is kept only if the kernel runs on a list of paths.
        self._paths = np.arange(len(running) * is_listed, dtype=np.uint32)

    def renew(self, is_first: bool) -> None:
        """Drop the paths that have ended, and adapt `length` to the share of them that the last piece lost."""
        before = self.count
        if self._is_listed:
            self._paths = self._paths[self._running.numpy().take(self._paths) != 0]
            self.count, self.list = len(self._paths), torch.from_numpy(np.pad(self._paths, (0, _SPARE)))
        else:
            self.count = int(self._running.count_nonzero())
        lost = 1 - self.count / before
        if lost > _MANY:
            self.length = max(_SHORTEST, self.length // 2)
        elif lost < _FEW and not is_first:
            self.length = min(2 * self.length, _LONGEST)
