"""The Brownian bridge of `bridge.py` at many times at once.

The tents are rounded and added as an engine does it, so that an output has the same bits whichever others are asked
for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.brownian.bridge import FINEST, bulge, half_area, stream_of

_NUMBERS_AT_ONCE = 1 << 16  # A judgement: so many numbers of each level stay in a processor's cache.


@dataclass(frozen=True)
class Tents:
    """Draws standard bridges over the nodes at one `depth` of the tree, which is at most `FINEST`."""

    source: noise.Source
    shape: tuple[int, ...]
    fill: noise.BlockFiller
    depth: int
    as_a_kernel: bool

    def bridges(
        self, steps: np.ndarray, fractions: np.ndarray, owners: np.ndarray | None, area: Tensor | None
    ) -> Tensor:
        """Return the bridges (times, paths, *shape) at these fractions of these steps, which are in order of time.

        With `owners`, each time has one path. `area` has the result's shape, and holds each node's own Lévy area.
        """
        at_once = max(1, _NUMBERS_AT_ONCE // (4 * self._blocks * (self.source.paths if owners is None else 8)))
        sums = []
        for rows in (slice(start, start + at_once) for start in range(0, len(steps), at_once)):
            areas = [] if area is None else [area[rows].reshape(*area[rows].shape[:2], -1)]
            sums.append(self._sum(steps[rows], fractions[rows], None if owners is None else owners[rows], areas))
        return torch.cat(sums).reshape(len(steps), -1, *self.shape)

    def _sum(
        self, steps: np.ndarray, fractions: np.ndarray, owners: np.ndarray | None, area: Sequence[Tensor]
    ) -> Tensor:
        counts = 2.0 ** np.arange(self.depth, FINEST + 1)[:, None]
        index = np.minimum(np.floor(fractions * counts), counts - 1)
        inside, nodes = fractions * counts - index, (index + counts).astype(np.int64)
        drawn = [self._normals(steps, stream_of(nodes, which), owners) for which in range(1 + len(area))]
        heights, signs = (
            self._on_device(x)[..., None, None] for x in (self._heights(inside), 1 - 2.0 * (inside >= 0.5))
        )
        total = heights.new_zeros(())
        for level, (height, sign) in enumerate(zip(heights, signs, strict=True)):
            normals = [table.index_select(0, rows[level]) for table, rows in drawn]
            total = total + (bulge(area, normals) if level < len(heights) - 1 else normals[0]) * height
            area = half_area(area, normals, sign)
        return total

    def _heights(self, inside: np.ndarray) -> np.ndarray:
        """Return the factor on each level's normal, from the fraction of each level's node at which a time lies."""
        scales = np.array([2 ** (-level / 2) for level in range(len(inside))])
        last, real = inside[-1] * (1 - inside[-1]), np.float64
        if self.as_a_kernel:
            scales = np.cumprod([1, *[math.sqrt(0.5)] * (len(inside) - 1)])
            real = np.float64 if self.source.dtype == torch.float64 else np.float32  # type: ignore[assignment]
        heights = np.minimum(inside, 1 - inside) * scales[:, None]
        heights[-1] = np.sqrt(last.astype(real)) * real(scales[-1])
        return heights

    def _normals(self, steps: np.ndarray, streams: np.ndarray, owners: np.ndarray | None) -> tuple[Tensor, Tensor]:
        """Return the normals (nodes, paths, size), and the row of each level and time. Neighbours share their nodes."""
        is_new = np.ones(streams.shape, bool)
        if owners is None:
            is_new[:, 1:] = (streams[:, 1:] != streams[:, :-1]) | (steps[1:] != steps[:-1])
        first, stream = (
            self._on_device(np.broadcast_to(x, is_new.shape)[is_new]) for x in (steps * self._blocks, streams)
        )
        if owners is None:
            normals = self.fill(self.source, first, stream, self._blocks)
        else:
            path = self._on_device(np.tile(owners + self.source.first_path, len(streams))).view(-1, 1, 1)
            block = first.view(-1, 1, 1) + torch.arange(self._blocks, device=first.device)
            normals = noise.blocks_at(self.source, block, path, stream.view(-1, 1, 1))
        rows = self._on_device(is_new.cumsum().reshape(is_new.shape) - 1)
        return normals.narrow(2, 0, math.prod(self.shape)).contiguous(), rows

    @property
    def _blocks(self) -> int:
        return -(-math.prod(self.shape) // 4)

    def _on_device(self, values: np.ndarray) -> Tensor:
        found = torch.from_numpy(values)
        return (found.to(self.source.dtype) if found.is_floating_point() else found).to(self.source.device)
