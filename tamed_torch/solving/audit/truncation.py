"""Judges the paths that end beyond a bound, as they do only where that bound truncates."""

import math

import torch
from torch import Tensor

from tamed_torch.solving.driver import Solved

_FEW = 0.01  # A judgement: the share of the paths from which those beyond a bound matter.
_MANY = 0.03  # A judgement: with fewer on a bound, the tails of a gradient are still mild.


def lingers(solved: Solved) -> bool:
    """Tell whether more than a few paths end beyond a bound. The weak order is then only about ½."""
    bounds, y = solved.log.problem.equation.bounds, solved.carry["y"].detach()
    return bounds is not None and bool(((bounds.clamp(y) != y).sum(0) > _FEW * len(y)).any())


@torch.no_grad()
def noise_is_a_root(solved: Solved) -> bool:
    """Tell whether the noise falls as those paths near their bound, but by less than a line would."""
    problem, y = solved.log.problem, solved.carry["y"].detach()
    wall, time = problem.equation.clamp(y), problem.grid.time_of(solved.log.steps[-1])
    far, near = (problem.at(time, wall + share * (wall - y)).noise_size for share in (1, 1 / 16))
    return bool(((wall != y) & (near > far / 8) & (near < 0.9 * far)).sum() > _MANY * len(y))


def absorbed_excess(solved: Solved) -> float:
    """Return the largest share of a mean that truncation has added, by lifting absorbed paths back onto their bound.

    Pairs of runs find that bias only with very many paths, since a few large paths blur their difference.
    """
    problem, y = solved.log.problem, solved.carry["y"].detach()
    wall = problem.at(problem.grid.time_of(solved.log.steps[-1]), problem.equation.clamp(y).clone())
    lifts: Tensor = torch.where((wall.drift == 0) & (wall.noise_size == 0), wall.y - y, 0).nan_to_num(0, 0, 0)
    sure = lifts.mean(0).abs() - 3 * lifts.std(0) / math.sqrt(len(y))
    size = wall.y.abs().nanmean(0) + 3 * wall.y.nan_to_num(0, 0, 0).std(0) / math.sqrt(len(y))
    return float(torch.where(sure > 0, lifts.mean(0).abs() / (size - lifts.mean(0)).abs(), 0).max())
