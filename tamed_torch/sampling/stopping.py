"""Decides when the chains of a run with `ess=` have drawn enough. Nothing here depends on a timing."""

import math

import torch
from torch import Tensor

from tamed_torch.sampling import agreement, statistics
from tamed_torch.sampling.record import Record

MOST_R_HAT = 1.01  # Vehtari et al. (2021) recommend this limit.
# The numbers below are judgements, which trade the cost of checking against that of drawing more than is needed.
_FEWEST_DRAWS, _SUSPECTS = 100, 64  # A check needs this many draws a chain, and examines this many coordinates first.
# Between two checks the draws grow by the estimated shortfall times this margin, within these limits.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.03, 1.1, 2.0
_MOST_DRAWS_AN_EFFECTIVE_ONE = 200  # This limits a run for which the user has set no `draws`.
_HOPELESS_R_HAT, _PATIENCE = 1.3, 4000  # A run gives up if R-hat is still this large after this many draws a chain.


def first_check(ess: int, chains: int) -> int:
    """Return the number of draws that each chain makes before the effective sample size is first estimated."""
    return max(_FEWEST_DRAWS, math.ceil(1.5 * ess / chains))


class StoppingRule:
    """Decides when the draws have the wanted effective sample size and R-hat.

    A check examines only the coordinates that were worst last time. Once those pass, it examines them all.
    """

    def __init__(self, ess: int, chains: int, most_draws: int | None) -> None:
        self.ess = ess
        self._most = most_draws or max(_PATIENCE, math.ceil(_MOST_DRAWS_AN_EFFECTIVE_ONE * ess / chains))
        self._first = min(self._most, first_check(ess, chains))
        self._suspects: Tensor | None = None
        self.smallest_ess, self.largest_r_hat = 0.0, math.inf

    @property
    def is_met(self) -> bool:
        return self.smallest_ess >= self.ess and self.largest_r_hat < MOST_R_HAT

    def wanted(self, record: Record) -> int:
        """Return how many draws a chain should have at the next check. The present number means stop."""
        values = record.values[:, : record.draws]
        count, width = values.shape[1:]
        if count < self._first or count < statistics.FEWEST_DRAWS:
            return max(count, self._first)
        everything = torch.arange(width, device="cpu")
        suspects = everything[:: math.ceil(width / _SUSPECTS)] if self._suspects is None else self._suspects
        # Examining every coordinate is costly, so the factor allows for a worse one among the others.
        shortfall = self._shortfall(values, suspects) * (width / len(suspects)) ** 0.06
        if len(suspects) < width and (shortfall <= 1 or count >= self._most):
            shortfall = self._shortfall(values, everything)
        if shortfall <= 1 and record.moments and not agreement.of_moments(record.moments).holds:
            shortfall = _MOST_GROWTH  # The coordinates that are not kept have no ESS, but their chains must agree.
        if shortfall <= 1 or (count >= _PATIENCE and self.largest_r_hat > _HOPELESS_R_HAT):
            return count
        growth = min(max(_MARGIN * shortfall, _LEAST_GROWTH), _MOST_GROWTH)
        return max(count, min(self._most, math.ceil(count * growth)))

    def _shortfall(self, values: Tensor, columns: Tensor) -> float:
        """Examine these columns, and return the factor by which the draws must grow for them to pass."""
        chosen = values if len(columns) == values.shape[2] else values[:, :, columns]
        found = statistics.by_coordinate(statistics.convergence, chosen, values.dtype)
        sizes = torch.minimum(found["ess_bulk"], found["ess_tail"]).nan_to_num(math.inf, math.inf)
        r_hats = found["r_hat"].nan_to_num(1)
        if not sizes.isfinite().any():  # No coordinate has moved.
            sizes = torch.ones_like(sizes)
        # The margin of a thousandth allows for `Draws.summary`, which rounds differently.
        self.smallest_ess, self.largest_r_hat = 0.999 * float(sizes.min()), 1 + 1.001 * (float(r_hats.max()) - 1)
        shortfalls = torch.maximum(self.ess / 0.999 / sizes, 1.002 * (r_hats - 1) / (MOST_R_HAT - 1))
        self._suspects = columns[shortfalls.argsort(descending=True)[:_SUSPECTS]]
        return float(shortfalls.max())
