"""Running moments of every coordinate, for a run that does not store its draws.

Each chain's draws are summed in up to four blocks of equal length, and the blocks merge in pairs when they are full. So
the two halves of a chain can be compared at any time, whatever the final length. Draws are added one at a time, so the
sums do not depend on how a run was cut into pieces.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.support.precision import in_float64

_MOST_BLOCKS = 4
_PREFIX = "moments."


class Halves(NamedTuple):
    """The mean and the variance of some quantities in each half of each chain. The first halves come first."""

    means: Tensor  # (quantities, 2 · chains)
    variances: Tensor
    length: float

    @classmethod
    def of(cls, means: Tensor, mean_squares: Tensor, length: float) -> "Halves":
        return cls(means, (mean_squares - means**2).clamp_min(0) * (length / (length - 1)), length)


class DrawMoments(NamedTuple):
    """Sums of the draws' offsets from an anchor, of the offsets' sizes, and of their squares, in float64."""

    anchor: Tensor  # It has the shape of a draw, and lies among the draws, so that the squares do not cancel.
    blocks: tuple[Tensor, ...] = ()  # Each has shape (3, chains, numbers).
    draws: int = 0

    @classmethod
    def from_named(cls, tensors: Mapping[str, Tensor]) -> "DrawMoments | None":
        """Return the moments that `named` put among these tensors, or None if there are none."""
        if _PREFIX + "anchor" not in tensors:
            return None
        blocks = tuple(tensors[name] for name in sorted(tensors) if name.startswith(_PREFIX + "block"))
        return cls(tensors[_PREFIX + "anchor"], blocks, int(tensors[_PREFIX + "draws"]))

    def named(self) -> dict[str, Tensor]:
        """Return the parts under the names that stored runs use."""
        parts = {f"block{number}": block for number, block in enumerate(self.blocks)}
        parts |= {"anchor": self.anchor, "draws": torch.tensor(self.draws, device="cpu")}
        return {_PREFIX + name: part for name, part in parts.items()}

    def added(self, draws: Tensor) -> "DrawMoments":
        """Return the moments after these further draws, of shape (draws, chains, numbers)."""
        blocks, anchor = [*self.blocks[:-1], *(last.clone() for last in self.blocks[-1:])], self.anchor.flatten()
        for count, draw in enumerate(draws, self.draws):
            offset = in_float64(draw) - anchor
            if count == _MOST_BLOCKS * _block_length(count):
                blocks = [first + second for first, second in zip(blocks[::2], blocks[1::2], strict=True)]
            if count == len(blocks) * _block_length(count + 1):
                blocks.append(offset.new_zeros(3, *offset.shape))
            sums, sizes, squares = blocks[-1]
            sums += offset
            sizes += offset.abs_()
            squares += offset.square_()
        return DrawMoments(self.anchor, tuple(blocks), self.draws + len(draws))

    def mean_and_sd(self) -> tuple[Tensor, Tensor]:
        """Return the mean and the standard deviation over all chains and draws, in the shape of a draw."""
        sums, _, squares = torch.stack([block.sum(1) for block in self.blocks]).sum(0).view(3, *self.anchor.shape)
        count = self.draws * self.blocks[0].shape[1]
        return self.anchor + sums / count, ((squares - sums**2 / count).clamp_min(0) / (count - 1)).sqrt()

    def halves(self, columns: slice) -> tuple[Halves, Halves]:
        """Return the halves of these coordinates, and those of their distances from the anchor."""
        middle = len(self.blocks) // 2
        first = middle * _block_length(self.draws)
        parts = ((self.blocks[:middle], first), (self.blocks[middle:], self.draws - first))
        means = [torch.stack([block[..., columns] for block in blocks]).sum(0) / count for blocks, count in parts]
        offset, size, square = torch.cat(means, 1).mT
        return Halves.of(offset, square, self.draws / 2), Halves.of(size, square, self.draws / 2)


def _block_length(draws: int) -> int:
    """Return the least power of two with which `_MOST_BLOCKS` blocks hold so many draws."""
    return 1 << max(0, (draws - 1) // _MOST_BLOCKS).bit_length()
