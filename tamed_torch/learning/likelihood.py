"""The likelihood of observations in float64, in which each is Gaussian with the moments that the model predicts."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tamed_torch.learning.filtering import Innovations, innovations, whiten
from tamed_torch.learning.forcing import Forcing
from tamed_torch.learning.moments import Propagator, Simulated
from tamed_torch.learning.observations import Ordered, Windows, select

_NUMBERS_A_CHUNK = 1 << 17  # This is meant to keep the sigma points in the processor's cache.
# Substeps are enough when doubling them could move no estimate by more than the root of this, in standard errors. That
# tolerance, and the limits that bound the cost, are judgements.
_RESOLVED, MOST_SUBSTEPS, _ROWS_COMPARED = 0.05, 64, 4096
_ROUGH = 3e-5  # The mean squared change of a residual that two substeps may leave. More substeps may leave more.


@dataclass(frozen=True)
class Likelihood:
    """A model with its observations, both in standard units.

    Attributes:
        error: A function that gives the measurement noise's standard deviations.
        substeps: The steps across an interval, or 0 for one Euler step.
    """

    dynamics: Propagator
    error: Callable[[], Tensor]
    rows: Ordered
    substeps: int = 0

    def chunks(self) -> Iterator["Likelihood"]:
        """Yield the same model with successive parts of the rows."""
        count, size = self.rows.states.shape
        length = max(64, _NUMBERS_A_CHUNK // (size * (2 * size + 1)))
        for first in range(0, count, length):
            yield replace(self, rows=select(self.rows, slice(first, first + length)))

    def thinned(self, most: int) -> "Likelihood":
        """Return the same model with at most `most` rows. They are random, since a stride may beat with a forcing."""
        if (count := len(self.rows.states)) <= most:
            return self
        chosen = torch.randperm(count, generator=torch.Generator().manual_seed(0))[:most]
        return replace(self, rows=select(self.rows, chosen))

    def innovations(self) -> Innovations:
        """Return the filter's results, with one row for each observation that counts."""
        found = innovations(functools.partial(self.dynamics.predict, self.substeps), self.error(), self.rows)
        counted = self.rows.counted > 0 if isinstance(self.rows, Windows) else (slice(None), 0)
        return Innovations(*(each[counted] for each in found))

    def loss(self) -> float:
        """Return the negative log-likelihood without its constant, or infinity if it is not a number."""
        total = sum(float(losses(chunk.innovations()).sum()) for chunk in self.chunks())
        return total if total == total else float("inf")

    def resolved(self, roughly: bool = False) -> tuple["Likelihood", float]:
        """Return the likelihood with enough substeps, and the squared standard errors that more could be worth.

        `roughly` is for a likelihood whose bias will be removed.
        """
        some = self.thinned(_ROWS_COMPARED)
        substeps, share = max(2, self.substeps), len(self.rows.states) / len(some.rows.states)
        coarse = replace(some, substeps=substeps).innovations()
        forcing = Forcing(self.dynamics, self.rows) if self.dynamics.reads_time else None
        while True:
            fine = replace(some, substeps=2 * substeps).innovations()
            changes = (fine.residuals - coarse.residuals).square() + (fine.log_sds - coarse.log_sds).square()
            change, each = share * float(changes.sum()), float(changes.mean())
            if forcing and (missed := forcing.missed(substeps)) > max(change, 1):
                change, each = missed, math.inf
            is_rough_enough = roughly and (change < 1 or each < _ROUGH * (substeps / 2) ** 2)
            if change < _RESOLVED or is_rough_enough or substeps >= MOST_SUBSTEPS:
                return replace(self, substeps=substeps), change
            substeps, coarse = 2 * substeps, fine

    def simulate(self, pairs: int, seed: int) -> Simulated:
        """Return the model's own transitions, with the axes (rows, d, 2 · pairs)."""
        start, t, interval = self.rows.states, self.rows.times, self.rows.intervals
        found = self.dynamics.simulate(self.substeps, start, t, interval, pairs, seed)
        return Simulated(*(each.permute(1, 2, 0) for each in found))


def losses(found: Innovations, ends: Tensor | None = None) -> Tensor:
    """Return each observation's negative log-likelihood without its constant, or its mean over simulated `ends`."""
    if ends is None:
        return (found.residuals.square() / 2 + found.log_sds).sum(1)
    return (whiten(found.roots, ends - found.means[..., None]).square().mean(2) / 2 + found.log_sds).sum(1)
