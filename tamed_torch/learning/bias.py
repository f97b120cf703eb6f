"""Removes the bias that inexact moments leave in the constants of a nonlinear equation, by indirect inference.

Whatever its faults, the likelihood's gradient at its optimum is a statistic of the transitions. The right constants are
those whose simulated transitions give that statistic the value that the data give it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.learning.filtering import Innovations
from tamed_torch.learning.likelihood import Likelihood, losses
from tamed_torch.learning.scoring import Local, Scoring

# Every number here is a judgement. The first four bound the cost: the pairs of paths in all and from each start, and
# the entries of the factors that are kept.
_PAIRS, _FEWEST_PAIRS, _MOST_PAIRS, _MOST_ENTRIES, _ROUNDS = 1 << 15, 2, 16, 1 << 22, 8
# In standard errors, a bias below the first number is ignored, and one below the second needs a single step.
_NEGLIGIBLE, _SMALL = 0.2, 1.5
_SHIFT = 0.05  # The step of a difference, in standard errors.


class Corrected(NamedTuple):
    """The covariance of the corrected constants, and their squared distance from a solution in standard errors."""

    covariance: Tensor
    distance: float


def without_bias(scoring: Scoring, here: Local, substeps: int, seed: int) -> Corrected | None:
    """Move from the likelihood's optimum to the unbiased constants. Return None if the bias is negligible."""
    start, root = scoring.point, here.root()
    statistic = _Statistic(scoring, substeps, seed)

    def miss(shift: Tensor) -> tuple[Tensor, Tensor]:
        """Return the data's statistic less the model's, and its error's covariance, in units of standard errors."""
        scoring.move_to(start + root @ shift)
        mean, covariance = statistic.simulated()
        return (here.gradient - mean) @ root, root.T @ covariance @ root

    def slopes(shift: Tensor, left: Tensor) -> Tensor:
        return torch.stack([miss(shift + _SHIFT * each)[0] - left for each in torch.eye(len(shift))], 1) / _SHIFT

    shift, jacobian = start.new_zeros(root.shape[1]), torch.eye(root.shape[1], dtype=torch.float64)
    left, added = miss(shift)
    if not left.isfinite().all():
        return Corrected(here.inverse(), math.inf)
    if ((root @ left).abs() <= _NEGLIGIBLE * root.norm(dim=1)).all():
        return None
    if left.norm() < _SMALL:
        shift, left = -left, 0 * left
    for _ in range(_ROUNDS):
        if left.norm() < _NEGLIGIBLE or not (jacobian := slopes(shift, left)).isfinite().all():
            break
        step = -torch.linalg.pinv(jacobian) @ left
        trials = ((shift + step / 2**n, *miss(shift + step / 2**n)) for n in range(5))
        if (better := next((each for each in trials if each[1].norm() < left.norm()), None)) is None:
            break
        shift, left, added = better
    scoring.move_to(start + root @ shift)
    factor = root @ torch.linalg.pinv(jacobian.nan_to_num(0))
    return Corrected(factor @ (root.T @ here.scatter @ root + added) @ factor.T, float(left.square().sum()))


class _Statistic:
    """The likelihood's gradient at the present constants, as a function of the ends of the transitions."""

    def __init__(self, scoring: Scoring, substeps: int, seed: int) -> None:
        whole, self._seed = scoring.likelihood, seed
        count, size = whole.rows.states.shape
        some = whole.thinned(min(_PAIRS // _FEWEST_PAIRS, max(1024, _MOST_ENTRIES // (len(scoring.point) * size**2))))
        self._share = count / len(some.rows.states)
        self._pairs = min(_PAIRS // len(some.rows.states), _MOST_PAIRS) // 2 * 2
        self._chunks = [
            (replace(chunk, substeps=substeps), chunk.innovations(), list(scoring.neighbours(chunk)))
            for chunk in some.chunks()
        ]

    def simulated(self) -> tuple[Tensor, Tensor]:
        """Return the statistic's mean under the model as it is now, and the covariance of that estimate."""
        parts = (self._halves(*chunk, number) for number, chunk in enumerate(self._chunks))
        first, second = torch.cat(list(parts), 2).cpu().unbind(1)
        means, errors, share = (first + second) / 2, (first - second) / 2, self._share
        return share * means.sum(1), share * errors @ errors.T + (share**2 - share) * means @ means.T

    def _halves(
        self,
        chunk: Likelihood,
        here: Innovations,
        neighbours: list[tuple[Innovations, Innovations, float]],
        number: int,
    ) -> Tensor:
        """Return two independent estimates for each row, (parameters, 2, rows)."""
        ends, normals = chunk.simulate(self._pairs, (self._seed + number) % 2**63)
        # The Gaussian's own ends have a gradient of mean 0. On the same noise, they cancel most of the sampling error.
        gaussian = here.means[..., None] + here.roots @ normals

        def excess(found: Innovations) -> Tensor:
            return torch.stack([losses(found, ends[..., n::2]) - losses(found, gaussian[..., n::2]) for n in (0, 1)])

        return torch.stack([(excess(above) - excess(below)) / width for above, below, width in neighbours])
