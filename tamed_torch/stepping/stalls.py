"""Finds coordinates whose drift a run has lost to rounding, since it is slow and no noise carries it."""

import torch
from torch import Tensor

from tamed_torch.stepping.equation import Point
from tamed_torch.stepping.grid import as_column
from tamed_torch.stepping.stepper import Problem
from tamed_torch.support import randomness

_MATTERS = 1e-4  # As a share of the state.
_MOST_MISSED = 0.1  # Of the way that the drift should have taken it.
_SMALL_MOVE = 8  # In spacings of the numbers near the state. Rounding changes a longer one by less than that share.


def stalled(problem: Problem, steps: range, x0: Tensor, x: Tensor) -> Tensor | None:
    """For each coordinate, whether that befell most of the paths from `x0` to `x`; or None if it befell none.

    Only a move that is small at both ends of the run counts, since any velocity is small as it passes through 0.
    """
    equation, grid, eps = problem.equation, problem.grid, torch.finfo(x.dtype).eps
    if len(steps) * eps / 2 < _MATTERS:
        return None
    times = [grid.points(range(step, step))[0] for step in (steps[0], steps[-1])]
    first, last = (as_column(time, x) if equation.timed else None for time in times)
    with randomness.replaying([], x.device):
        spacing, end = eps * x.abs(), Point(equation, last, x, alone=True)
        is_quiet = grid.dt**0.5 * end.noise_size < spacing / 4
        if not is_quiet.any():
            return None
        early, late = grid.dt * Point(equation, first, x0, alone=True).drift, grid.dt * end.drift
        due, gone = len(steps) * (early + late) / 2, x - x0
        missed = (gone - due).abs() - len(steps) * (late - early).abs() / 2
        found = is_quiet & (torch.maximum(early.abs(), late.abs()) < _SMALL_MOVE * spacing)
        found &= (missed > (_MOST_MISSED * due.abs()).maximum(_MATTERS * x.abs())) & (gone.abs() < 3 * due.abs())
        if not found.any():
            return None
        # At a point of rest the drift is rounding error too, but there it turns back a little further on.
        further = Point(equation, last, x + found * _MATTERS * x.abs() * late.sign(), alone=True)
        found &= further.drift.sign() == late.sign()
    most = 2 * found.sum(0) > len(x)
    return most if most.any() else None
