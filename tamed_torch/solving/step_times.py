"""Feeds the times of each step to a loop, and works out from them those of a node of the step's tree."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian.tree import TreeNode
from tamed_torch.carry import Carry
from tamed_torch.compiler.frontend.splicing import recorded_once
from tamed_torch.loop import Feed
from tamed_torch.solving.grid import Grid, as_column
from tamed_torch.solving.stepper import Traits


class StepTimes(NamedTuple):
    """An equation that is not `timed` needs no feed, and steps of a fixed length need only their starts."""

    grid: Grid
    timed: bool
    like: Tensor
    traits: Traits

    @property
    def feeds(self) -> dict[str, Feed]:
        name, values = ("t", self._starts) if self.traits.fixed_length else ("times", self._table)
        return {name: Feed(values)} if self.timed else {}

    def read(self, inputs: Carry, node: TreeNode) -> tuple[Any, Any, Any, Any]:
        """Return the node's start, its end, its length and the root of that length."""
        if "times" in inputs:
            t, end, before_end, h, root = inputs["times"].unbind()
        else:
            t, end, before_end, h, root = inputs.get("t"), None, None, self.grid.dt, math.sqrt(self.grid.dt)
            end = inputs["t"] + h if self.traits.reads_end else None
        end = before_end if self.traits.open_ended else end
        if node.length is None or node.last is None:
            return t, end, h, root
        if t is not None:
            t, end = _times_of(node.start, node.length, node.last, t, end, before_end, h)
        return t, end, node.length * h, node.root * root

    def _starts(self, steps: range) -> Tensor:
        return as_column(self.grid.points(steps)[:-1], self.like)

    def _table(self, steps: range) -> Tensor:
        points = self.grid.points(steps).astype(np.float64 if self.like.dtype == torch.float64 else np.float32)
        lengths = self.grid.lengths(steps)
        before_end = np.nextafter(points[1:], points[:-1])
        return as_column(np.stack([points[:-1], points[1:], before_end, lengths, np.sqrt(lengths)], 1), self.like)


@recorded_once
def _times_of(
    start: Tensor, length: Tensor, last: Tensor, t: Tensor, end: Tensor, before_end: Tensor, h: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a node's times. They must not round onto the next step, where a control may switch or a bridge ends."""
    t = t + start * h
    return torch.minimum(t, before_end), torch.where(last > 0, end, torch.minimum(t + length * h, before_end))
