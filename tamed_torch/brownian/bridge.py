"""The Brownian motion inside a step, as a pure function of (seed, path, step, node of the step's binary tree).

The prelude `tree.h` is the same function for kernels, and `tree.py` has the conventions. The split
of the space–time Lévy area is Foster's, as in Jelinčič, Foster and Kidger, arXiv:2405.06464.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian import noise

FINEST = 16  # From this depth on, a point is drawn straight from its node's bridge. Stored paths depend on it.
_NODE_BITS = 30  # What a stream has no room for goes into the key.
_KEY_STRIDE = 0x9E3779B97F4A7C15  # This is 2⁶⁴ over the golden ratio, whose multiples lie far apart.
_ROOT_HALF = math.sqrt(0.5)


@dataclass(frozen=True)
class Bridges:
    """Draws the halves of a node and the bridge inside it from our own generator."""

    source: noise.Source
    shape: tuple[int, ...]
    fill: noise.BlockFiller = noise.fill_blocks

    def halves(self, step: int, node: int, whole: Sequence[Tensor]) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        increment, *area = whole
        (normals,) = self._normals(step, [node], len(whole))
        rise = bulge(area, normals)
        left, right = (((increment + sign * rise) * _ROOT_HALF, *half_area(area, normals, sign)) for sign in (1, -1))
        return left, right

    def bridge(self, step: int, node: int, whole: Sequence[Tensor], fraction: float) -> Tensor:
        """Return a standard Brownian bridge over the node, at a `fraction` strictly inside it.

        Lévy's construction sums one tent function from each level of the tree, so the value does not depend on
        which other times are asked for, nor on where a path was split.
        """
        descent = []
        while fraction:
            descent.append((node, fraction))
            if node >> FINEST:
                break
            side, fraction = divmod(2 * fraction, 1)
            node = 2 * node + int(side)
        area, tents = whole[1:], []
        drawn = self._normals(step, [node for node, _ in descent], len(whole))
        for level, ((node, inside), normals) in enumerate(zip(descent, drawn, strict=True)):
            if node >> FINEST:
                tents.append(normals[0] * (math.sqrt(inside * (1 - inside)) * 2 ** (-level / 2)))
            else:
                tents.append(bulge(area, normals) * (min(inside, 1 - inside) * 2 ** (-level / 2)))
                area = half_area(area, normals, 1 if inside < 0.5 else -1)
        return functools.reduce(torch.add, tents)  # A matrix product would round differently for each batch size.

    def _normals(self, step: int, nodes: Sequence[int], count: int) -> list[Sequence[Tensor]]:
        """Return `count` normals for each of the nodes, which share the bits that go into the key."""
        size = math.prod(self.shape)
        blocks = -(-size // 4)
        source = replace(self.source, seed=(self.source.seed + (nodes[0] >> _NODE_BITS) * _KEY_STRIDE) % 2**64)
        numbers = [stream_of(node, which) for node in nodes for which in range(count)]
        streams = torch.stack([torch.full((), n, device=source.device) for n in numbers])  # With no host copy.
        values = self.fill(source, torch.full_like(streams, step * blocks), streams, blocks).narrow(2, 0, size)
        return [each.unbind() for each in values.reshape(len(nodes), count, source.paths, *self.shape).unbind()]


def stream_of(node: Any, which: Any) -> Any:
    """Return the stream of a node's first or second normal."""
    return noise.TREE_STREAMS + (which << _NODE_BITS) + (node & (1 << _NODE_BITS) - 1)


def bulge(area: Sequence[Any], normals: Sequence[Any]) -> Any:
    """Return how far the midpoint lies above the chord, in standard deviations."""
    return area[0] * (math.sqrt(3) / 2) + normals[0] * 0.5 if area else normals[0]


def half_area(area: Sequence[Any], normals: Sequence[Any], sign: Any) -> tuple[Any, ...]:
    """Return the Lévy area of the left half if `sign` is 1, and of the right half if it is −1."""
    return tuple((each * 0.5 - normals[0] * (math.sqrt(3) / 2) + sign * normals[1]) * _ROOT_HALF for each in area)
