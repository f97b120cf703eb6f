"""Looks for large values of φ that are too rare for the paths to meet, and yet weigh in the mean."""

import torch
from torch import Tensor

# Noise of HEAT times the variance takes a rare event's probability p to about p^(1/HEAT), as in large deviations. That
# leaves out a prefactor, which for a normal law is about 30 at four standard deviations and grows slowly from there.
HEAT, _PREFACTOR = 3, 30
HOT_PATHS = 8192  # A judgement: so many heated states reach about six standard deviations of a normal law.


def rare_jump(heated: Tensor, tol: float) -> Tensor:
    """Return the largest jump of each value of φ that may add a third of `tol` to its mean.

    `heated` holds φ, as (paths, values), on paths whose noise had `HEAT` times its variance.
    """
    jumps = (heated - heated.nanmedian(0).values).abs().nan_to_num(0, 0).cpu().sort(0, descending=True).values
    chances = _PREFACTOR * (torch.arange(1, len(jumps) + 1, device="cpu")[:, None] / len(jumps)) ** HEAT
    return torch.where(jumps * chances > tol / 3, jumps, 0).amax(0)
