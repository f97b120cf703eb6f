"""Looks for large values of φ that are too rare for the paths to meet, and yet weigh in the mean."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from tamed_torch.support.switches import Switches

# Noise of HEAT times the variance takes a rare event's probability p to about p^(1/HEAT), as in large deviations. That
# leaves out a prefactor, which for a normal law is about 30 at four standard deviations and grows slowly from there.
HEAT, _PREFACTOR = 3, 30
_MOST_COMPARISONS = 32  # A judgement, which bounds the calls of φ.
HOT_PATHS = 8192  # A judgement: so many heated states reach about six standard deviations of a normal law.


def hidden_jump(phi: Callable[[Tensor], Tensor], x: Tensor) -> Tensor | float:
    """Return the most that reversing one of φ's comparisons changes each of its values, which are (paths, values).

    That shows the size of a term such as 10⁵·[‖x‖ < 0.04] wherever its event lies, and however thin that event is.
    """
    with Switches() as switches:
        values = phi(x)
    largest: Tensor | float = 0.0
    for number in range(min(switches.comparisons, _MOST_COMPARISONS)):
        with contextlib.suppress(ValueError, IndexError, RuntimeError, AssertionError), Switches(number):
            largest = (phi(x) - values).abs().nan_to_num(0, 0).amax(0).cpu().clamp_min(largest)
    return largest


def rare_jump(heated: Tensor, tol: float) -> Tensor:
    """Return the largest jump of each value of φ that may add a third of `tol` to its mean.

    `heated` holds φ, as (paths, values), on paths whose noise had `HEAT` times its variance.
    """
    jumps = (heated - heated.nanmedian(0).values).abs().nan_to_num(0, 0).cpu().sort(0, descending=True).values
    chances = _PREFACTOR * (torch.arange(1, len(jumps) + 1, device="cpu")[:, None] / len(jumps)) ** HEAT
    return torch.where(jumps * chances > tol / 3, jumps, 0).amax(0)
