"""What a run stores of its draws: their values, or only those that `keep` chooses, and the sampler's statistics."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.sampling import limits, transition
from tamed_torch.sampling.draws import STATISTICS, Draws
from tamed_torch.sampling.moments import DrawMoments
from tamed_torch.sampling.selection import Keep, KeptValues
from tamed_torch.sampling.targets.target import Shapes, Target
from tamed_torch.support.precision import in_float64
from tamed_torch.support.tensors import is_plain

# These name a draw of each chain, and what `keep` made of it. A resumed run recognises the function by them.
_EXAMPLE, _KEPT_OF_IT = "keep.example", "keep.result"


class Record(NamedTuple):
    """The first `draws` draws in buffers of shape (chains, room, numbers).

    `added` writes only beyond those draws, so an earlier record stays valid.
    """

    values: Tensor
    statistics: Tensor
    draws: int
    selection: KeptValues | None = None
    moments: DrawMoments | None = None
    witness: Mapping[str, Tensor] = {}

    @classmethod
    def empty(cls, target: Target, start: Tensor, keep: Keep | None) -> "Record":
        """Return the record of chains that stand at the values `start`, of shape (chains, numbers)."""
        statistics = start.new_empty(len(start), 0, len(transition.STATISTICS))
        if keep is None:
            return cls(start[:, None][:, :0], statistics, 0)
        selection = KeptValues(keep, target, start)
        anchor = in_float64(start[0]) + in_float64(start - start[0]).mean(0)  # This is exact for a constant.
        moments = DrawMoments(anchor.view(_shape(target.shapes, target.named)))
        witness = {_EXAMPLE: start, _KEPT_OF_IT: selection(start)}
        return cls(start.new_empty(len(start), 0, selection.width), statistics, 0, selection, moments, witness)

    @classmethod
    def restored(
        cls, draws: Draws, tensors: Mapping[str, Tensor], target: Target, keep: Keep | None, device: torch.device
    ) -> "Record":
        """Return the record behind stored draws, after checking that they were made with this `keep`."""
        values, moments = draws._flat().to(device), DrawMoments.from_named(tensors)
        unknown = values.new_full((*values.shape[:2], len(transition.STATISTICS)), math.nan)
        record = cls(values, tensors.get(STATISTICS, unknown), values.shape[1])
        if (keep is None) != (moments is None):
            had, remedy = ("a", "pass the same keep again") if keep is None else ("no", "leave keep out")
            raise ValueError(f"the stored run had {had} keep function; {remedy}, or start a new run, with another file")
        if keep is None:
            return record
        witness = {name: tensors[name].to(device) for name in (_EXAMPLE, _KEPT_OF_IT)}
        selection = KeptValues(keep, target, witness[_EXAMPLE])
        if selection.shapes != draws._shapes or not selection.gives(witness[_EXAMPLE], witness[_KEPT_OF_IT]):
            raise ValueError(
                "the stored run had another keep; pass the same one, or start a new run, with another file"
            )
        return record._replace(selection=selection, moments=moments, witness=witness)

    def with_room_for(self, total: int) -> "Record":
        """Return the record in buffers that hold `total` draws a chain."""
        chains, _, width = self.values.shape
        limits.refuse_too_many(chains, total, width, self.values)
        values, statistics = (_empty(part, (chains, total, part.shape[2])) for part in (self.values, self.statistics))
        values[:, : self.draws], statistics[:, : self.draws] = self.values, self.statistics
        return self._replace(values=values, statistics=statistics)

    def added(self, values: Tensor, statistics: Tensor) -> "Record":
        """Return the record with further draws, which come with shape (draws, chains, numbers)."""
        new, moments = slice(self.draws, self.draws + len(values)), self.moments and self.moments.added(values)
        kept = torch.stack([*map(self.selection, values)]) if self.selection else values
        self.values[:, new], self.statistics[:, new] = kept.transpose(0, 1), statistics.transpose(0, 1)
        return self._replace(draws=new.stop, moments=moments)

    def shaped(self, target: Target) -> tuple[Tensor, Shapes]:
        """Return the values as the user sees them, and the shapes of their named parts."""
        source, values = self.selection or target, self.values[:, : self.draws]
        return values.reshape(*values.shape[:2], *_shape(source.shapes, source.named)), source.shapes

    def named(self) -> dict[str, Tensor]:
        """Return all but the values, under the names that stored runs use."""
        moments = self.moments.named() if self.moments else {}
        return {STATISTICS: self.statistics[:, : self.draws], **moments, **self.witness}


def _empty(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return an empty tensor. NumPy asks the system for huge pages, which are several times as quick to fill."""
    return (
        torch.from_numpy(np.empty(shape, like.numpy().dtype))
        if like.is_cpu and is_plain(like)
        else like.new_empty(shape)
    )


def _shape(shapes: Shapes, is_named: bool) -> tuple[int, ...]:
    """Return the shape of one draw. Named parts lie end to end."""
    return (sum(map(math.prod, shapes.values())),) if is_named else next(iter(shapes.values()))
