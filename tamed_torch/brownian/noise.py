"""Gaussian noise as a pure function of (seed, stream, path, step, component).

Philox4x32-10 is keyed by the seed and counts (block, block >> 32, path, stream). Each block of four words
gives four normals by the Box–Muller transform, and a path's steps use up its blocks in order.
The prelude `noise.h` is the same function for kernels.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from tamed_torch.support.transforms import independent_copies

Word = TypeVar("Word", int, Tensor)
MAX_PATHS = 2**32
_WORD = 0xFFFFFFFF
AREA_STREAM = 1 << 30  # A step's space–time Lévy area.
CROSSING_STREAM = AREA_STREAM + 1  # Whether a path has touched a surface between two steps.
TREE_STREAMS = 1 << 31  # Streams from here up belong to the nodes of a step's tree.


@dataclass(frozen=True)
class Source:
    """The noise of `paths` consecutive paths."""

    seed: int
    first_path: int
    paths: int
    dtype: torch.dtype
    device: torch.device


# (source, first block of each row, stream of each row, blocks a row) -> normals (rows, paths, 4 * blocks)
BlockFiller = Callable[[Source, Tensor, Tensor, int], Tensor]


def philox(counter: Sequence[Word], key: Sequence[Any]) -> tuple[Word, ...]:
    """Apply Philox4x32-10, with the constants of Salmon et al. (2011), to 32-bit words in integers or tensors."""
    a, b, c, d = counter
    for round_ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57  # These wrap around, which keeps all 64 bits.
        a = ((second >> 32) ^ b ^ (key[0] + round_ * 0x9E3779B9)) & _WORD
        c = ((first >> 32) ^ d ^ (key[1] + round_ * 0xBB67AE85)) & _WORD
        b, d = second & _WORD, first & _WORD
    return a, b, c, d


def fill_blocks(source: Source, first_blocks: Tensor, streams: Tensor, count: int) -> Tensor:
    """Draw blocks by torch operations, on any device. This is the reference `BlockFiller`."""
    block = first_blocks.view(-1, 1, 1) + torch.arange(count, device=source.device)
    path = torch.arange(source.first_path, source.first_path + source.paths, device=source.device)
    return blocks_at(source, block, path.view(-1, 1), streams.view(-1, 1, 1))


def blocks_at(source: Source, block: Tensor, path: Tensor, stream: Tensor) -> Tensor:
    """Return the normals of these blocks. The three tensors broadcast, and their last axis becomes 4 times as long."""
    counter = (block & _WORD, block >> 32, path, stream)
    key: Sequence[Any] = (source.seed & _WORD, source.seed >> 32)
    for copy in independent_copies(source.device):
        key = philox((copy, copy * 0, copy * 0 + _WORD, copy * 0 + _WORD - 1), key)[:2]
    a, b, c, d = philox(counter, key)
    return torch.stack([*_box_muller(a, b, source.dtype), *_box_muller(c, d, source.dtype)], -1).flatten(-2)


def _box_muller(first: Tensor, second: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Turn two words into two normals. The angle covers half a circle, where a short polynomial serves.

    A spare bit picks the half.
    """
    radial, angular = (((word >> 1).to(dtype) + 0.5) * 2.0**-31 for word in (first, second))
    radius, angle = (-2 * radial.log()).sqrt(), (angular - 0.5) * math.pi
    return radius * angle.sin(), radius * angle.cos() * (1 - 2 * (first & 1))


def stride(size: int) -> int:
    """Return how many normals a step uses up. Steps of one or two share a block, and others start a new one."""
    return size if size <= 2 else -(-size // 4) * 4


def normals(source: Source, steps: range, size: int, stream: int = 0, fill: BlockFiller = fill_blocks) -> Tensor:
    """Return standard normals (len(steps), paths, size) for consecutive steps."""
    width = stride(size)
    blocks, sharing = max(1, width // 4), max(1, 4 // width)
    rows = torch.arange(steps.start // sharing, -(-steps.stop // sharing), device=source.device)
    values = fill(source, rows * blocks, torch.full_like(rows, stream), blocks)
    values = values.unflatten(2, (sharing, width)).transpose(1, 2).flatten(0, 1)
    return values.narrow(0, steps.start % sharing, len(steps)).narrow(2, 0, size)


def derived_seed(seed: int, purpose: int) -> int:
    """Return an independent seed for each purpose."""
    low, high, _, _ = philox((purpose & _WORD, purpose >> 32, _WORD, _WORD), (seed & _WORD, seed >> 32))
    return low | high << 32
