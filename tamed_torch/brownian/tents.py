"""The Brownian bridge of `bridge.py` at many times at once.

A bridge is a weighted sum of the normals of the nodes that hold its time. The weights do not depend on the path, so
NumPy works them out, and torch takes one weighted sum.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.brownian.bridge import FINEST, bulge, half_area, stream_of

_NORMALS_AT_ONCE = 1 << 20  # A judgement: so many stay in a processor's cache until they are summed.
_TIMES_AT_ONCE = 1 << 14


@dataclass(frozen=True)
class Tents:
    """Draws standard bridges over the nodes at one `depth` of the tree, which is at most `FINEST`."""

    source: noise.Source
    shape: tuple[int, ...]
    fill: noise.BlockFiller
    depth: int

    def bridges(
        self, steps: np.ndarray, fractions: np.ndarray, owners: np.ndarray | None, area: Tensor | None
    ) -> Tensor:
        """Return the bridges (times, paths, *shape) at these fractions of these steps, which are in order of time.

        With `owners`, each time has one path. `area` has the result's shape, and holds each node's own Lévy area.
        """
        sums, factors = [], []
        for start in range(0, len(steps), _TIMES_AT_ONCE):
            rows = slice(start, start + _TIMES_AT_ONCE)
            streams, weights, factor = self._terms(fractions[rows], area is not None)
            sums += self._sums(steps[rows], streams, self._on_device(weights), None if owners is None else owners[rows])
            factors.append(factor)
        total = torch.cat(sums).reshape(len(steps), -1, *self.shape)
        if area is None:
            return total
        return total + self._on_device(np.concatenate(factors)).reshape(-1, *[1] * (area.ndim - 1)) * area

    def _terms(self, fractions: np.ndarray, areas: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the streams and the weights (times, terms) of the normals, and the weight of the top node's area."""
        counts = 2.0 ** np.arange(self.depth, FINEST + 1)[:, None]
        index = np.minimum(np.floor(fractions * counts), counts - 1)
        inside, nodes = fractions * counts - index, (index + counts).astype(np.int64)
        heights = np.minimum(inside, 1 - inside)
        heights[-1] = np.sqrt(inside[-1] * (1 - inside[-1]))
        heights *= np.sqrt(counts[0] / counts)
        of_area = np.zeros(len(fractions))
        if not areas:
            return stream_of(nodes, 0).T, heights.T, of_area
        # A node's area and its two normals enter its own tent, and the area of the half that holds the time.
        area, *normals = np.eye(3)[:, :, None]
        in_tent, in_half = bulge([area], normals), half_area([area], normals, np.array([1, -1]))[0]
        second = np.zeros_like(heights)
        for level in reversed(range(len(counts) - 1)):
            passed_on = np.where(inside[level] < 0.5, in_half[:, :1], in_half[:, 1:]) * of_area
            of_area, heights[level], second[level] = in_tent * heights[level] + passed_on
        streams = np.concatenate([stream_of(nodes, 0), stream_of(nodes[:-1], 1)])
        return streams.T, np.concatenate([heights, second[:-1]]).T, of_area

    def _sums(self, steps: np.ndarray, streams: np.ndarray, weights: Tensor, owners: np.ndarray | None) -> list[Tensor]:
        paths, sums = self.source.paths if owners is None else 1, []
        at_once = max(1, _NORMALS_AT_ONCE // (streams.shape[1] * paths * 4 * self._blocks))
        for start in range(0, len(steps), at_once):
            rows = slice(start, start + at_once)
            if owners is None:
                normals, index = self._shared_normals(steps[rows], streams[rows])
            else:
                normals, index = self._own_normals(steps[rows], streams[rows], owners[rows])
            table = normals.narrow(-1, 0, math.prod(self.shape)).flatten(1)
            sums.append(torch.nn.functional.embedding_bag(index, table, mode="sum", per_sample_weights=weights[rows]))
        return sums

    def _shared_normals(self, steps: np.ndarray, streams: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the normals (nodes, paths, width), and the row of each term. Neighbouring times share their nodes."""
        is_new = np.ones(streams.shape[::-1], bool)
        is_new[:, 1:] = (streams.T[:, 1:] != streams.T[:, :-1]) | (steps[1:] != steps[:-1])
        first_blocks = np.broadcast_to(steps * self._blocks, is_new.shape)[is_new]
        normals = self.fill(
            self.source, self._on_device(first_blocks), self._on_device(streams.T[is_new]), self._blocks
        )
        return normals, self._on_device(is_new.cumsum().reshape(is_new.shape).T - 1)

    def _own_normals(self, steps: np.ndarray, streams: np.ndarray, owners: np.ndarray) -> tuple[Tensor, Tensor]:
        block = self._on_device(steps[:, None, None] * self._blocks + np.arange(self._blocks))
        path = self._on_device(owners[:, None, None] + self.source.first_path)
        normals = noise.blocks_at(self.source, block, path, self._on_device(streams[:, :, None])).flatten(0, 1)
        return normals, self._on_device(np.arange(streams.size).reshape(streams.shape))

    @property
    def _blocks(self) -> int:
        return -(-math.prod(self.shape) // 4)

    def _on_device(self, values: np.ndarray) -> Tensor:
        found = torch.from_numpy(np.ascontiguousarray(values))
        return (found.to(self.source.dtype) if found.is_floating_point() else found).to(self.source.device)
