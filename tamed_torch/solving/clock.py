"""The times and the length of a step, or of a node of its tree, from a loop's feeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian.tree import TreeNode
from tamed_torch.compiler.frontend.splicing import recorded_once
from tamed_torch.loop import Feed
from tamed_torch.solving.grid import Grid, as_column


@dataclass(frozen=True)
class Clock:
    grid: Grid
    timed: bool
    like: Tensor

    @property
    def feeds(self) -> tuple[Feed, ...]:
        return (Feed(self._table),) if self.timed else ()

    def read(self, feeds: Sequence[Tensor], node: TreeNode) -> tuple[Any, Any, Tensor | float, Tensor | float]:
        """The start, the end, the length and its root."""
        row: Any = feeds[0].unbind() if self.timed else (None, None, None, self.grid.dt, math.sqrt(self.grid.dt))
        t, end, before_end, h, root = row
        if node.length is None or node.last is None:
            return t, end, h, root
        if t is not None:
            t, end = _times_of(node.start, node.length, node.last, t, end, before_end, h)
        return t, end, node.length * h, node.root * root

    def _table(self, steps: range) -> Tensor:
        points = self.grid.points(steps).astype(np.float64 if self.like.dtype == torch.float64 else np.float32)
        lengths = self.grid.lengths(steps)
        before_end = np.nextafter(points[1:], points[:-1])
        return as_column(np.stack([points[:-1], points[1:], before_end, lengths, np.sqrt(lengths)], 1), self.like)


@recorded_once
def _times_of(
    start: Tensor, length: Tensor, last: Tensor, t: Tensor, end: Tensor, before_end: Tensor, h: Tensor
) -> tuple[Tensor, Tensor]:
    """A deep node's times must not round onto the next step's, where a control may switch or a bridge ends."""
    t = t + start * h
    return torch.minimum(t, before_end), torch.where(last > 0, end, torch.minimum(t + length * h, before_end))
