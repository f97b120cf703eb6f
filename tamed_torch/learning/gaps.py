"""Decides which intervals between observations are breaks, across which nothing is compared."""

import torch
from torch import Tensor

from tamed_torch.support.errors import warn

# All are judgements. An interval is a break beyond so many median intervals. Beyond this share, breaks are part of a
# schedule, and no accident. Below this correlation, which needs so many pairs, a transition shows nothing of a speed.
_LONGEST, _MANY, _MEMORY, _FEWEST_PAIRS = 10, 0.05, 0.3, 10


def bridged(intervals: list[Tensor], ends: tuple[Tensor, Tensor] | None) -> Tensor:
    """Tell for each interval of each run whether it counts, and warn if many do not.

    A run that is sampled more slowly than the others has no breaks for that reason. Given the two `ends` of each
    interval, it does if it forgets its state across them, since such long transitions would only upset a fit.
    """
    interval = torch.cat(intervals)
    paces = torch.cat([each.median().expand_as(each) if len(each) > 1 else 0 * each for each in intervals])
    is_usual = interval <= _LONGEST * interval.median()
    is_slow = ~is_usual & (interval <= _LONGEST * paces)
    remedy = "To use them, pass each slowly sampled stretch as a run of its own"
    if ends and is_slow.sum() >= _FEWEST_PAIRS and not _remembers(*(each[is_slow] for each in ends)):
        is_slow, remedy = torch.zeros_like(is_slow), "The data forget their state across them, so little is lost"
    if (breaks := int((~(is_usual | is_slow)).sum())) > _MANY * len(interval):
        warn(
            f"{breaks} of the {len(interval)} intervals are over {_LONGEST} times the median interval, so they count "
            f"as breaks, and the likelihood leaves them out. {remedy}",
            UserWarning,
        )
    return is_usual | is_slow


def _remembers(start: Tensor, end: Tensor) -> bool:
    size = start.shape[1]
    return bool((torch.cat([start, end], 1).T.corrcoef()[:size, size:].abs() > _MEMORY).any())
