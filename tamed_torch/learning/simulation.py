"""Simulates a model across the intervals between observations, in standard units."""

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.solving.functions import Function, per_path_product


def simulated(
    drift: Function, sigma: Function, start: Tensor, interval: Tensor, substeps: int, pairs: int, seed: int
) -> Tensor:
    """(2, pairs, rows, d) ends, on opposite noises within a pair.

    Half of a step's noise comes first and last, which with the midpoint rule is of order 2. For so few steps, a kernel
    would not repay its checks.
    """
    x, step = start.repeat(2 * pairs, 1), interval.repeat(2 * pairs, 1) / substeps
    like = start.new_empty(pairs * len(start), substeps + 1, start.shape[1])
    for number, normals in enumerate(normals_like(like, seed).unbind(1)):
        x = midpoint_step(drift, x, step) if number else x
        x = x + per_path_product(
            sigma(x), torch.cat([normals, -normals]) * (step if 0 < number < substeps else step / 2).sqrt()
        )
    return x.view(2, pairs, *start.shape)


def midpoint_step(drift: Function, x: Tensor, step: Tensor) -> Tensor:
    """Tamed, in standard units: only a move across much of the data is cut."""
    return x + (step * drift(x + (0.5 * step * drift(x)).clamp(-1, 1))).clamp(-2, 2)
