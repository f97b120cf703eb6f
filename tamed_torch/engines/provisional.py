"""Steps that may be taken back, and so must not be reported yet."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tamed_torch.loop import Span


class Provisional:
    """Run `span` in place of the one that was given, and then keep it or drop it."""

    def __init__(self, span: Span) -> None:
        self._given, self._done = span, 0
        self._sides: dict[bool, tuple[range, Sequence[Tensor]]] = {}
        self.span = replace(span, watch=span.watch and self._hold, on_progress=span.on_progress and self._count)

    def keep(self) -> None:
        for steps, tallies in self._sides.values():
            assert self._given.watch is not None
            self._given.watch(steps, tallies)

    def drop(self) -> None:
        if self._done:
            self._count(-self._done)

    def _hold(self, steps: range, tallies: Sequence[Tensor]) -> None:
        """Sums on each side of the cut, since a long run has too many pieces to keep."""
        side = steps.start >= self._given.cut
        earlier, sums = self._sides.get(side, (steps, None))
        # A kernel uses its tensors again for the next piece.
        sums = list(map(torch.add, sums, tallies) if sums else map(torch.clone, tallies))
        self._sides[side] = range(earlier.start, steps.stop), sums

    def _count(self, steps: int) -> None:
        assert self._given.on_progress is not None
        self._done += steps
        self._given.on_progress(steps)
