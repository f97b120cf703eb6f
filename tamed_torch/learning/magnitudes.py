"""Searches the constants' orders of magnitude, for a start at which slopes are useless, as where a noise underflows."""

import math

import torch
from torch import Tensor

from tamed_torch.learning.scoring import Scoring

# These are judgements. A change must gain the last number in log-likelihood, so that a constant stays off a plateau.
_FACTORS = [10.0 ** (sign * power) for power in range(1, 10) for sign in (1, -1)]
_MOST_CHANGES, _MOST_ROWS, _SAME, _CLEARLY = 4, 1024, 1e-3, 2.0


def search_magnitudes(scoring: Scoring, indices: list[int]) -> None:
    """Multiply the constants at `indices` by powers of ten, one at a time, to suit the noise's shape, then its size."""
    likelihood = scoring.likelihood.thinned(max(1, _MOST_ROWS // scoring.likelihood.rows.intervals[0].numel()))

    def loss(point: Tensor) -> float:
        """Return the loss with the noise at its best size, which judges its shape alone."""
        scoring.move_to(point)
        found = likelihood.innovations()
        total = float(found.log_sds.sum() + len(found.residuals) * found.residuals.square().mean(0).log().sum() / 2)
        return total if math.isfinite(total) else math.inf

    def trials(point: Tensor, factors: list[float] = _FACTORS) -> list[Tensor]:
        places = torch.arange(len(point))
        return [torch.where(places == index, factor * point, point) for index in indices for factor in factors]

    best = scoring.point
    least = loss(best)
    for _ in range(_MOST_CHANGES):
        if not loss(trial := min(trials(best), key=loss)) < least - _CLEARLY:
            break
        best, least = trial, loss(trial)
    # The changes that leave the noise's shape as it is are those of its size.
    # A power of ten would leave it so far off that the first step might trade the shape for the size.
    scoring.move_to(best)
    excess = float(likelihood.innovations().residuals.square().mean())
    sizes = trials(best, [*_FACTORS, excess**0.5, excess])
    scoring.move_to(min([best, *(each for each in sizes if abs(loss(each) - least) < _SAME)], key=scoring.loss))
