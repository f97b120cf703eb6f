"""Measures, for every coordinate, whether the halves of the chains agree in their location and their scale."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.sampling.moments import DrawMoments, Halves
from tamed_torch.sampling.statistics import r_hat_of_moments

# These numbers are judgements, which bound the cost of the measurement.
_NUMBERS_AT_ONCE, MOST_CHAINS = 1 << 18, 512


class Agreement(NamedTuple):
    """Scores for each coordinate, each the worse of those for the location and for the scale."""

    r_hat: Tensor
    trend: Tensor  # The shift from the chains' first halves to their second, over its limit.
    extremes: Tensor  # The two chains that differ most, with shape (coordinates, 2).
    limit: float  # The largest R-hat that chance would give.

    @property
    def holds(self) -> bool:
        return bool(self.trend.max() <= 1 and self.r_hat.max() <= self.limit)


def of_draws(values: Tensor) -> Agreement:
    """Return the agreement of draws with shape (chains, draws, numbers)."""
    every = math.ceil(len(values) / MOST_CHAINS)
    values = values[::every]
    # Thinning loses little, since what matters here is slow; few chains need all their draws, though.
    wanted = max(100, 4000 // len(values), _NUMBERS_AT_ONCE // values[:, 0].numel())
    values = values[:, :: max(1, values.shape[1] // wanted)]
    found = _joined(map(_halves, values.split(max(16, _NUMBERS_AT_ONCE // values[:, :, 0].numel()), 2)))
    return found._replace(extremes=found.extremes * every)


def of_moments(moments: DrawMoments) -> Agreement:
    """Return the agreement of a run that has kept only running moments."""
    chains, width = moments.blocks[0].shape[1:]
    columns = max(1, _NUMBERS_AT_ONCE // (8 * chains))
    return _joined(moments.halves(slice(start, start + columns)) for start in range(0, width, columns))


def _halves(values: Tensor) -> tuple[Halves, Halves]:
    """Return the halves of these draws, and those of their distances from the mean."""
    length = values.shape[1] // 2
    halves = torch.cat([values[:, :length], values[:, -length:]])
    halves -= halves[:, ::8].mean((0, 1))
    halves /= halves[:, ::8].abs().mean((0, 1)).clamp_min(torch.finfo(halves.dtype).tiny)
    offset, size, square = halves.mean(1).T, halves.abs_().mean(1).T, halves.square_().mean(1).T
    return Halves.of(offset, square, length), Halves.of(size, square, length)


def _joined(pieces: Iterable[tuple[Halves, Halves]]) -> Agreement:
    found = []
    for offsets, sizes in pieces:
        r_hat, trend = (
            torch.maximum(*each) for each in zip(_scores(offsets, sizes), _scores(sizes, sizes), strict=True)
        )
        latest = offsets.means.chunk(2, 1)[1]
        # A constant, such as the diagonal of a correlation matrix, has no R-hat.
        found.append(
            (r_hat.nan_to_num(1, math.inf), trend.nan_to_num(0), torch.stack([latest.argmin(1), latest.argmax(1)], 1))
        )
    r_hat, trend, extremes = map(torch.cat, zip(*found, strict=True))
    # Short chains differ by chance, by about their autocorrelation time over their length.
    return Agreement(r_hat, trend, extremes, math.sqrt(1.1 + 6 / offsets.length))


def _scores(halves: Halves, sizes: Halves) -> tuple[Tensor, Tensor]:
    """Return a quantity's R-hat and its trend. A shift under a twentieth of the draws' spread is no trend."""
    first, second = halves.means.chunk(2, 1)
    shift, chains = second - first, first.shape[1]
    noise = shift.std(1) / math.sqrt(chains) if chains >= 16 else torch.full_like(shift[:, 0], math.inf)
    trend = shift.mean(1).abs() / torch.maximum(6 * noise, 0.05 * sizes.means.mean(1))
    return r_hat_of_moments(halves.means, halves.variances.mean(1), halves.length), trend
