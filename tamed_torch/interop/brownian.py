"""One of torchsde's Brownian objects, as a step's noise and the noise inside it."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from tamed_torch.brownian.tree import Noise
from tamed_torch.solving.grid import Grid


@dataclass
class GivenBrownian:
    """Asks `bm` for the noise of steps and of the nodes of their trees, and standardises it."""

    bm: Any
    grid: Grid
    end: float  # Nothing later is asked for: the object may end there.
    channels: int
    like: Tensor
    areas: bool
    _first: Noise | None = None

    def over(self, step: int) -> Noise:
        # Checks take the first step again. A `BrownianInterval` counts its calls, and its path depends on the count.
        if step == 0:
            self._first = self._first or self._noise(*self._interval(0, 1))
            return self._first
        return self._noise(*self._interval(step, 1))

    def halves(self, step: int, node: int, noise: Noise) -> tuple[Noise, Noise]:
        return self._noise(*self._interval(step, 2 * node)), self._noise(*self._interval(step, 2 * node + 1))

    def bridge(self, step: int, node: int, noise: Noise, fraction: float) -> Tensor:
        start, end, length = self._interval(step, node)
        part, whole = (self._noise(start, stop, length)[0] for stop in (start + fraction * (end - start), end))
        return part - fraction * whole

    def _interval(self, step: int, node: int) -> tuple[float, float, float]:
        steps, count = range(step, step + 1), 1 << node.bit_length() - 1
        (start, end), (length,) = self.grid.points(steps).tolist(), self.grid.lengths(steps).tolist()
        first, last = (start + (end - start) * (edge / count - 1) for edge in (node, node + 1))
        return first, end if node + 1 == 2 * count else last, length / count

    def _noise(self, start: float, end: float, length: float) -> Noise:
        start, end, root = min(start, self.end), min(end, self.end), math.sqrt(length)
        if not self.areas:
            return (self._ours(self.bm(start, end)) / root,)
        increment, integral = map(self._ours, self.bm(start, end, return_U=True))
        return increment / root, (integral / length - 0.5 * increment) * (math.sqrt(12) / root)

    def _ours(self, values: Tensor) -> Tensor:
        """Drop the spare channel that torchsde gives diagonal noise under logqp, and convert to the state's dtype."""
        return values[:, : self.channels].to(self.like)
