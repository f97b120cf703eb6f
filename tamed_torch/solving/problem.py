"""What is to be solved: an equation, a time grid, and the user's own Brownian motion if there is one."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.brownian.tree import Brownian, Noise
from tamed_torch.solving.equation import Equation, Point
from tamed_torch.solving.grid import Grid, as_column
from tamed_torch.support import transforms
from tamed_torch.support.capture import Substitution


class GivenNoise(NamedTuple):
    """A Brownian motion that the caller brings, standardised as the noise of a step's tree is."""

    over: Callable[[int], Noise]  # From the number of a step to its noise.
    inside: Brownian | None = None  # None leaves the inside of a step to our own generator.
    bridges: bool = True  # Whether dense output follows the Brownian motion, rather than a straight line.


class Problem(NamedTuple):
    """An equation on a grid. Without `noise`, the Brownian motion comes from the run's seed."""

    equation: Equation
    grid: Grid
    noise: GivenNoise | None = None
    # From some steps, this gives the share (steps, paths) of each that a path takes. By default all take all.
    shares: Callable[[range], Tensor] | None = None

    def at(self, time: float, x: Tensor) -> Point:
        """Return the equation's coefficients at one point, outside any step."""
        return Point(self.equation, as_column(time, x) if self.equation.timed else None, x, alone=True)

    def reads_the_time(self, x: Tensor) -> bool:
        """Tell whether the equation gives its time to any of torch's functions, `float` included, at this start."""
        point, seen = self.at(self.grid.t0, x.detach().clone()), []

        def noted(tensor: Tensor) -> Tensor:
            seen.append(tensor is point.t)
            return tensor

        with Substitution(noted):
            point.evaluated()
        return any(seen)

    def is_random(self, x: Tensor) -> bool:
        """Tell whether two calls differ once their effects are undone, as they do beside other threads if they draw."""

        def values(at: Tensor) -> list[Tensor]:
            with torch.no_grad(), self.equation.watcher.undone(x.device) as reach, contextlib.suppress(Exception):
                return [] if reach.is_irreversible else self.at(self.grid.t0, at.clone()).evaluated()
            return []

        starts = x.detach(), 1.37 * x.detach() + 0.59  # Dropout leaves a start of 0 as it is.
        pairs = (pair for at in starts for pair in zip(values(at), values(at), strict=False))
        return not all(torch.allclose(*pair, rtol=1e-4, atol=0, equal_nan=True) for pair in pairs)

    def has_noise(self, *states: Tensor) -> bool:
        """Tell whether the noise may be other than 0, judging by these states at the run's start."""
        with torch.no_grad(), self.equation.watcher.undone(states[0].device) as reach:
            sizes = (self.at(self.grid.t0, x.detach().clone()).noise_size for x in states)
            return bool(reach.iterators) or any(transforms.anywhere(size != 0) for size in sizes)
