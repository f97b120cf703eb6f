"""Finds what a run has lost to rounding: steps that are small beside the state, and times that are close together."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tamed_torch.solving.equation import Point
from tamed_torch.solving.observers.observer import Observer, RunLog
from tamed_torch.solving.observers.rounded_time import lost_times
from tamed_torch.solving.problem import Problem
from tamed_torch.support.errors import TamingWarning
from tamed_torch.support.tensors import is_plain

_MATTERS = 1e-4  # A judgement: a loss of less than this share of the state is not reported.
_FEWEST_STEPS = 1000  # A step loses about 1e-7 of the state at most, so fewer steps cannot lose as much as matters.
_MOST_MISSED = 0.1  # A judgement: the share of the drift's way, or of the noise's variance, that may be missed.
# These four are in spacings of the numbers near the state. A move or a noise beyond the first two is rounded by less
# than `_MOST_MISSED`. A noise over the third rounds the drift up or down at random, which keeps its mean. A spread of
# the fourth would put one path in twenty on a neighbouring number.
_SMALL_MOVE, _SMALL_NOISE, _CARRYING_NOISE, _VISIBLE_SPREAD = 5, 0.9, 0.4, 0.25


class RoundingCheck(Observer):
    """Warns where float32 has changed the drift, the noise or the time."""

    def finish(self, log: RunLog, x: Tensor) -> None:
        for loss in _losses(log.problem, log.steps, log.x0, x) if x.dtype != torch.float64 and is_plain(x) else ():
            log.warn(loss, TamingWarning)


def _losses(problem: Problem, steps: range, x0: Tensor, x: Tensor) -> Iterator[str]:
    """Describe what the paths from `x0` to `x` have lost, each loss with its remedy."""
    grid = problem.grid
    first, last = grid.time_of(steps[0]), grid.time_of(steps[-1])
    if problem.equation.timed:
        yield from lost_times(problem, first, last, x)
    if len(steps) < _FEWEST_STEPS:
        return
    sigma = problem.equation.constant
    if isinstance(sigma, float) and sigma * math.sqrt(grid.dt) > torch.finfo(x.dtype).eps * float(x.abs().max()):
        return  # The usual case, in two calls to torch.
    with problem.equation.watcher.undone(x.device) as reach:
        if reach.iterators:
            return
        found = _lost_terms(problem.at(first, x0.clone()), problem.at(last, x.clone()), grid.dt, len(steps))
    for term, entries in found.items():
        if (coordinates := 2 * entries.sum(0) > len(x)).any():
            yield (
                f"a step of the {term} is too small beside the state for {x.dtype}, so rounding has changed or stopped "
                f"it in {int(coordinates.sum())} coordinate(s); the first is {coordinates.nonzero()[0].tolist()}. Use "
                "float64, or measure the state from a nearer origin"
            )


def moves_by_roundings(point: Point, dt: float) -> bool:
    """Tell whether a step moves some coordinate of most paths, with no noise to carry it, by a few spacings only."""
    spacing, move = _spacing(point.y.abs()), dt * point.drift.abs()
    is_small = (
        (move > 0) & (move < _SMALL_MOVE * spacing) & (math.sqrt(dt) * point.noise_size < _CARRYING_NOISE * spacing)
    )
    return point.y.dtype != torch.float64 and bool((2 * is_small.sum(0) > len(move)).any())


def _spacing(size: Tensor) -> Tensor:
    return size.nextafter(size.new_full((), math.inf)) - size


def _lost_terms(start: Point, end: Point, dt: float, steps: int) -> dict[str, Tensor]:
    """Return a mask of the entries that have lost each term.

    A term must be small at both ends of the run, since any velocity is small while it passes through 0.
    """
    x, size = end.y, end.y.abs().minimum(start.y.abs())
    spacing, noise_sd = _spacing(size), math.sqrt(dt) * end.noise_size
    if not (noise_sd < _SMALL_NOISE * spacing).any():
        return {}
    least, most = torch.stack([math.sqrt(dt) * start.noise_size, noise_sd]).aminmax(dim=0)
    noise = (most < _SMALL_NOISE * spacing) & (math.sqrt(steps) * least > _VISIBLE_SPREAD * spacing)

    early, late = dt * start.drift, dt * end.drift
    due, gone = steps * (early + late) / 2, x - start.y
    missed = (gone - due).abs() - steps * (late - early).abs() / 2
    drift = (most < _CARRYING_NOISE * spacing) & (early.abs().maximum(late.abs()) < _SMALL_MOVE * spacing)
    drift &= (missed > (_MOST_MISSED * due.abs()).maximum(_MATTERS * size)) & (gone.abs() < 3 * due.abs())
    if drift.any():  # At a point of rest the drift is rounding error too, but there it turns back a little further on.
        further = Point(end.equation, end.t, x + drift * _MATTERS * size * late.sign(), alone=True)
        drift &= further.drift.sign() == late.sign()
    return {"drift": drift, "noise": noise}
