"""Looks for a higher maximum of the likelihood than the one that least squares has led to.

Least squares takes one Euler step and ignores measurement noise, so it can leave a good start for a poor optimum.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from tamed_torch.learning.scoring import Scoring

# All are judgements: the gain in log-likelihood that counts, the spread of the starts in powers of ten, and the costs.
_CLEARLY, _SPREAD, _STARTS, _ITERATIONS, _MOST_OBSERVATIONS = 2.0, 0.7, 4, 12, 1024


def move_to_a_better_optimum(scoring: Scoring, given: Tensor, has_failed: bool, scatters: bool, seed: int) -> bool:
    """Climb from other starts, go to any that ends clearly higher, and return whether one has.

    `given` holds the user's own constants, which are tried if the fit `has_failed` or they are likelier than its
    result. With `scatters`, so are starts around that result.
    """
    whole, reached = scoring.likelihood, scoring.point
    some = whole.thinned(_MOST_OBSERVATIONS // whole.rows.intervals[0].numel())
    rough_substeps = some.substeps and max(2, some.substeps // 8 * 2)
    scoring.likelihood = replace(some, substeps=rough_substeps)
    ends: list[Tensor] = []

    def starts() -> Iterator[Tensor]:
        own = torch.cat([given, reached[len(given) :]])
        if has_failed or scoring.loss(own) < scoring.loss(reached):
            yield own
        generator = torch.Generator().manual_seed(seed)
        for _ in range(_STARTS * scatters):
            factors = 10 ** (_SPREAD * torch.randn(len(given), generator=generator, dtype=torch.float64))
            yield torch.cat([factors * reached[: len(given)], reached[len(given) :]])

    with contextlib.suppress(RuntimeError, ValueError):  # A formula may refuse such constants.
        for start in starts():
            scoring.start_at(start)
            scoring.maximise(_ITERATIONS, arrived=1.0)
            ends.append(scoring.point)
    scoring.likelihood = whole
    best = min(ends, key=scoring.loss, default=None)
    is_better = best is not None and scoring.loss(best) < scoring.loss(reached) - _CLEARLY
    scoring.move_to(best if best is not None and is_better else reached)
    return is_better
