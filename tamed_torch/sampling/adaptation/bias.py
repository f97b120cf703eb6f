"""Measures the bias of an unadjusted kernel, by running its chains at the step and at half of it, on the same noise.

On a log-concave target the two runs stay close together, so a short run shows a small bias. Each coordinate's mean and
variance are compared. A bias takes as long to appear as its coordinate takes to mix, so the runs go on while any
coordinate is far slower than the others.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.sampling.chains import Adaptation, Chains, Report, SamplerState

# The numbers in this module are judgements, which trade the cost of the runs against the bias that they miss.
TOLERANCE = 0.05  # For a mean, as a share of the standard deviation, and for a variance, as a share of itself.
# The runs aim for the first standard error of a mean's bias, and the second is too large to be silent about.
_WANTED_DOUBT, MOST_DOUBT = 0.05, 0.15
_BATCHES, _FEWEST_ROWS, _SHORTEST_BATCH, _MOST_DOUBLINGS = 4, 16, 4, 6
_OUTLIER = 8  # A coordinate is slow if it takes this many times as long to mix as the median one.
_NUMBERS_AT_ONCE, _MOST_STEPS_IN_A_BATCH = 1 << 21, 2000


class Bias(NamedTuple):
    """The largest bias that stands out from chance, a typical or slow coordinate's error, and the bias's place."""

    size: float
    doubt: float
    coordinate: int


class _Sums(NamedTuple):
    """Each chain's means over a batch, in the units of the metric. All but the first two belong to the finer run."""

    difference: Tensor
    difference_of_squares: Tensor
    offset: Tensor
    square: Tensor
    jump: Tensor  # The square of one iteration's move.


def measured(chains: Chains, report: Report) -> Bias:
    """Return the bias of the chains' step, and leave them where the finer run has ended."""
    pair = _Twins(chains, report)
    length = max(_SHORTEST_BATCH, math.ceil(_FEWEST_ROWS / len(chains.state.x)))
    pair.batch(length)
    for doubling in range(_MOST_DOUBLINGS + 1):
        batches = [pair.batch(length << doubling) for _ in range(_BATCHES)]
        found, slowest = _judged(_Sums(*map(torch.cat, zip(*batches, strict=True))))
        if found.size > TOLERANCE or (found.doubt <= _WANTED_DOUBT and slowest <= length << doubling):
            break
        if (2 * length << doubling) * chains.tuning.leapfrogs > _MOST_STEPS_IN_A_BATCH:
            break
    return found


class _Twins:
    """Two runs from the chains' present state, which take turns in the same `Chains`."""

    def __init__(self, chains: Chains, report: Report) -> None:
        self._chains, self._report = chains, report
        self._coarse = self._fine = chains.snapshot()
        x = chains.state.x
        self._anchor, self._unit = x.mean(0), (chains.metric.scales().to(x) if chains.metric.factors else 1.0)

    def batch(self, iterations: int) -> _Sums:
        """Advance both runs, and return their sums."""
        at_once, totals = max(1, _NUMBERS_AT_ONCE // self._chains.state.x.numel()), list[Tensor]()
        for start in range(0, iterations, at_once):
            last, count = self._scaled(self._fine.state.x.clone()), min(at_once, iterations - start)
            coarse, self._coarse = self._advanced(self._coarse, count, (1.0, 0.0))
            fine, self._fine = self._advanced(self._fine, count, (0.5, 0.5))
            jump = (fine[0] - last).square_() if count == 1 else (fine[-1] - fine[-2]).square_()
            offset, square = fine.sum(0), fine.square_().sum(0)
            sums = [coarse.sum(0) - offset, coarse.square_().sum(0) - square, offset, square, count * jump]
            totals = list(map(torch.add, totals, sums)) if totals else sums
        return _Sums(*(total / iterations for total in totals))

    def _advanced(self, run: SamplerState, count: int, substeps: tuple[float, ...]) -> tuple[Tensor, SamplerState]:
        self._chains.restore(run)
        x = self._chains.iterate(count, Adaptation(substeps=substeps), self._report, np.arange(count))["x"]
        return self._scaled(x), self._chains.snapshot()

    def _scaled(self, x: Tensor) -> Tensor:
        return x.sub_(self._anchor).div_(self._unit)


def _judged(sums: _Sums) -> tuple[Bias, float]:
    """Return the bias, and the iterations that the slowest coordinate takes to mix if it stands out, or else 0."""
    rows, size = sums.offset.shape
    mean = sums.offset.mean(0)
    variance = (sums.square.mean(0) - mean**2).clamp_min(torch.finfo(mean.dtype).tiny)
    # The error is of order 2, so three quarters of it lie between the two runs.
    shifts = sums.difference / (0.75 * variance.sqrt())
    stretches = (sums.difference_of_squares - 2 * mean * sums.difference) / (0.75 * variance)
    # Student's t passes this bound by chance in about one coordinate of 200 · size.
    normal = math.sqrt(2 * math.log(100 * size))
    bound = math.sqrt((rows - 1) * math.expm1(normal**2 / (rows - 1.5)))
    sizes, errors = [], []
    for values in (shifts, stretches):
        centre, error = values.mean(0), (values - values.mean(0)).square_().sum(0).div_(rows * (rows - 1)).sqrt_()
        # Coordinates that share a bias show it together, even where none of them does alone.
        pooled = values.mean(1)
        shared = float(pooled.mean().abs()) * bool(pooled.mean().abs() > 4 * pooled.std() / math.sqrt(rows))
        sizes.append(torch.where(centre.abs() > bound * error, centre.abs(), 0).nan_to_num(0).clamp_min(shared))
        errors.append(error.nan_to_num(math.inf))
    largest, times = torch.maximum(*sizes), 4 * variance / sums.jump.mean(0)
    is_slow = times > _OUTLIER * times.median()
    doubt = max(float(errors[0].median()), float(errors[0].where(is_slow, 0).max()))
    return Bias(float(largest.max()), doubt, int(largest.argmax())), float(times.where(is_slow, 0).max())
