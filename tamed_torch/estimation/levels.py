"""One level of a multilevel estimate, and its running moments."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from tamed_torch.estimation.result import Z95
from tamed_torch.estimation.simulator import Simulator

_NUMBERS_A_BATCH = 1 << 18  # A judgement: this is enough to fill the cores, and small enough for their caches.
# Few paths may miss a rare jump of φ altogether. A level's variance then counts two jumps over the whole range of φ, as
# Agresti and Coull's interval adds two successes. φ is taken to have such jumps if most of the level's first
# differences are exactly 0, or if its range passes 200 of its standard deviations in that first batch. That is a
# judgement: the fourth power of a normal reaches about 60 in a million paths.
_UNSEEN_JUMPS, USUAL_SDS = 2, 200


@dataclass
class Moments:
    """A running mean and variance. Batches are merged about the mean, so that a large mean cancels no digits."""

    count: int = 0
    mean: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.float64, device="cpu"))
    squares: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.float64, device="cpu"))

    def add(self, values: Tensor) -> None:
        mean, total = values.mean(0), self.count + len(values)
        shift = mean.cpu() - self.mean
        self.squares = (
            self.squares + (values - mean).square().sum(0).cpu() + shift**2 * self.count * len(values) / total
        )
        self.mean, self.count = self.mean + shift * len(values) / total, total

    @property
    def variance(self) -> Tensor:
        return self.squares / (self.count - 1)


@dataclass
class Level:
    """Samples of φ on a fine path of step `dt`, less φ on a coarse path of step 2·`dt`.

    The fine path takes `lead` steps alone. The coarse one then starts, and takes `shared` steps on the same noise. The
    lowest level has no coarse path.
    """

    z: ClassVar[float] = Z95  # The standard errors in the bound.
    simulator: Simulator
    pool: Tensor
    dt: float
    lead: int
    shared: int = 0
    coarser: "Level | None" = None
    difference: Moments = field(default_factory=Moments)
    fine: Moments = field(default_factory=Moments)
    usual_range: Tensor | float = math.inf  # If φ is seen to range further than this, it has rare jumps.

    @property
    def steps(self) -> int:
        return self.lead + 2 * self.shared

    @property
    def is_difference(self) -> bool:
        return self.shared > 0

    @property
    def cost(self) -> float:
        return self.lead + 3 * self.shared

    @property
    def fine_cost(self) -> float:
        """The cost of the fine path alone."""
        return self.steps

    @property
    def variance(self) -> Tensor:
        """The variance of the difference, with a floor from the level before, since few paths may miss a rare event.

        It falls by 4 a level for a smooth φ and additive noise, which the floor of a sixth allows, and by 2 for an
        indicator.
        """
        own = self.difference.variance
        if (has_jumps := self.simulator.widest > self.usual_range).any():
            own = own + has_jumps * _UNSEEN_JUMPS * self.simulator.widest**2 / self.difference.count
        if self.coarser is None or not self.coarser.is_difference:
            return own
        return torch.maximum(own, self.coarser.variance / torch.where(own > 0, 6, 2))

    @property
    def standard_error(self) -> Tensor:
        return (self.variance / self.difference.count).sqrt()

    def extend(self, paths: float) -> "Level":
        """Sample until there are at least this many. Batches are powers of two, so that few shapes are traced."""
        largest = max(0, int(math.log2(_NUMBERS_A_BATCH / self.pool.numel())))
        while (missing := math.ceil((paths - self.difference.count) / len(self.pool))) > 0:
            start = self.pool.repeat(2 ** min(largest, int(math.log2(missing))), *[1] * (self.pool.ndim - 1))
            fine, coarse = self._ends(start)
            below = 0.0 if coarse is None else self.simulator.observe(coarse)
            values = self.simulator.observe(fine)
            self.fine.add(values)
            if not self.difference.count:
                self.usual_range = (USUAL_SDS * values.std(0) * (2 * (values == below).sum(0) <= len(values))).cpu()
            self.difference.add(values - below)
        return self

    def _ends(self, start: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the ends of the fine paths, and those of the coarse ones if there are any."""
        fine = self.simulator.single(start, self.dt, self.lead).carry["y"] if self.lead else start
        return self.simulator.coupled(fine, start, self.dt, self.shared) if self.shared else (fine, None)
