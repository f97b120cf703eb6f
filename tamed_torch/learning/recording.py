"""Checks for two ways of recording that bias a fit: averaging over each frame, and a clock that counts idle time.

Both leave only a faint trace, so these checks use the training rows as well as the held-out ones.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.learning.objective import Objective
from tamed_torch.learning.observations import Observations, select

# These are judgements. Means over frames as long as the drift's time scale give a partial correlation of 0.135, and a
# weekend that counts as three days for one gives a ratio of about 1/3.
_MOST_ROWS, _CHANCE, _PARTIAL_CORRELATION, _VARIANCE_RATIO = 1 << 14, 4.0, 0.06, 0.7
_LONG, _FEWEST_LONG = 1.4, 20  # An interval is long beyond this many medians, and the check needs this many such.


class RecordingSigns(NamedTuple):
    """What the two checks found for each variable."""

    partial_correlation: Tensor  # Of successive residuals, given the state between them, or 0 if chance explains it.
    variance_ratio: Tensor  # Of the residuals of long intervals to those of the others, or 1 if chance explains it.


def examine(objective: Objective, data: Observations) -> RecordingSigns:
    """Measure both traces in the latest transitions."""
    rows = select(objective.transitions_of(data), slice(-_MOST_ROWS, None))
    residuals = objective.innovations(select(rows, device=objective.model.device)).residuals[:, 0]
    residuals = residuals.cpu().double().nan_to_num(0).clamp(-5, 5)
    follows = data.segments[-_MOST_ROWS:].diff() == 0
    partial = _partial_correlation(residuals[:-1][follows], residuals[1:][follows], rows.states[1:][follows].double())
    return RecordingSigns(partial, _variance_ratio(residuals, rows.intervals[:, 0]))


def averaging(seen: RecordingSigns, names: list[str]) -> Iterator[str]:
    """Yield a sentence if the observations look like means over frames."""
    if (largest := seen.partial_correlation.max()) > _PARTIAL_CORRELATION:
        yield (
            f"each residual of {names[int(seen.partial_correlation.argmax())]} follows the last (partial correlation "
            f"{largest:.2f}), so the series is not Markov. Averaging over a frame, as a camera does, has that effect, "
            "and makes σ and the drift too small. Record with a short exposure, or use the values before smoothing; "
            "otherwise add a variable that the series lacks"
        )


def clock(seen: RecordingSigns, names: list[str]) -> Iterator[str]:
    """Yield a sentence if long intervals hold less change than their length implies."""
    if (least := seen.variance_ratio.min()) < _VARIANCE_RATIO:
        yield (
            f"over the longer intervals, {names[int(seen.variance_ratio.argmin())]} has only {least:.0%} of the "
            "variance that their length implies, so its clock does not run evenly in these times, as a market's stops "
            "at weekends. To count the rows in place of the times, pass dt=1 (--dt 1)"
        )


def _partial_correlation(earlier: Tensor, later: Tensor, between: Tensor) -> Tensor:
    """Correlate the residuals given the state.

    A fitted drift absorbs the part of the memory that the state explains, so that part is taken out first.
    """
    features = torch.cat([torch.ones_like(between[:, :1]), between, between**2, between**3], 1)
    if len(features) < 5 * features.shape[1]:
        return features.new_zeros(between.shape[1])
    basis = torch.linalg.qr(features).Q
    earlier, later = (each - basis @ (basis.T @ each) for each in (earlier, later))
    products = earlier * later
    correlation = products.sum(0) / (earlier.norm(dim=0) * later.norm(dim=0))
    return torch.where(products.sum(0) > _CHANCE * products.norm(dim=0), correlation, 0)


def _variance_ratio(residuals: Tensor, intervals: Tensor) -> Tensor:
    is_long = intervals > _LONG * intervals.median()
    if is_long.sum() < _FEWEST_LONG:
        return torch.ones_like(residuals[0])
    long, short = residuals[is_long].square(), residuals[~is_long].square()
    ratio = long.mean(0) / short.mean(0)
    error = sum(each.var(0) / each.mean(0).square() / len(each) for each in (long, short)) ** 0.5
    return torch.where(ratio < math.e ** (-_CHANCE * error), ratio, 1)
