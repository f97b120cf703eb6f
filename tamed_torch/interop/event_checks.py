"""The warnings that are particular to stops and resets, and the results of theirs that the step's check compares."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tamed_torch.interop import surfaces
from tamed_torch.interop.events import Events, integrand
from tamed_torch.interop.solution import Solution
from tamed_torch.solving.audit import gradients, on_backward
from tamed_torch.solving.driver import Driver, Solved
from tamed_torch.solving.grid import as_column
from tamed_torch.solving.solver import Solver
from tamed_torch.solving.work import Work
from tamed_torch.support import transforms
from tamed_torch.support.errors import StepWarning, TamingWarning, warn
from tamed_torch.support.tensors import is_plain

_SHARP = 0.01  # A judgement: so small a share of the crossings may lack a gradient, as those from a kink of `stop` do.
# Judgements: an output is in doubt if this share of the paths stop in its step, and their times spread over this share
# of a step.
_IN_ONE_STEP, _SPREAD, _ENOUGH_PATHS = 0.1, 0.2, 200
_RESOLVED = 0.01  # A judgement: stop times must be resolved to this share of the time until them.


def check_the_start(carry: dict[str, Tensor]) -> None:
    if "survival" in carry and not transforms.anywhere(carry["survival"] > 0):
        warn(
            "every path has stopped at its start, since `stop` is not positive there. It must be positive where paths "
            "go on: for a level above the start, write `level - y`",
            UserWarning,
        )


def check_the_end(
    events: Events, driver: Driver, solved: Solved, found: Solution, results: Sequence[Tensor], times: np.ndarray
) -> None:
    """Warn of a gradient that a stop spoils, and of stops that cannot be trusted."""
    end, log = solved.carry, solved.log
    if events.stop is None:
        return
    if driver.check and is_plain(log.x0) and log.steps:
        with torch.no_grad():
            problems = [
                None if events.soft else _rounded_times(found, times[:1].ravel(), driver.problem.grid.dt),
                events.reset and _endless_resets(solved, driver.solver),
                surfaces.problem(solved, driver.solver),
            ]
        for problem in filter(None, problems):
            log.warn(problem, TamingWarning)
        if not (events.reset or log.has_warned) and (rough := _unresolved_survival(driver, solved, found, times)):
            warn(rough, StepWarning)
    if not any(each.requires_grad for each in results):
        return
    if events.soft and is_plain(log.x0) and surfaces.has_a_kink_at_the_start(solved):
        on_backward(
            results,
            "`stop` has no finite derivative where a path starts, as a root has none at 0, so the gradient is NaN. Add "
            "a tiny number under the root, as in `radius - (y.square().sum(1) + 1e-12).sqrt()`",
        )
    elif events.soft and transforms.anywhere(end["sharp"].sum() > _SHARP * (1 - end["survival"]).sum()):
        on_backward(
            results,
            "paths crossed `stop` where no noise acts across it, so their survival jumps and has no gradient. Add a "
            "little noise in that direction, or differentiate `stop_time` of a hard stop in a model without noise",
        )
    elif transforms.anywhere(found.stop_time.isfinite()) and log.problem.has_noise(log.x0, end["y"]):
        remedy = "use finite differences with one seed" if events.reset else "pass soft=True, and weight by `survival`"
        on_backward(results, f"a hard stop has no useful gradient where noise decides the crossing; {remedy}")


def check_the_integrals(solved: Solved, integrals: dict[str, Tensor]) -> None:
    """Warn of a gradient through an integrand that jumps."""
    log = solved.log
    for name, values in integrals.items():
        if not (values.requires_grad and is_plain(log.x0)):
            continue
        with log.problem.equation.watcher.undone(log.x0.device) as reach, contextlib.suppress(Exception):
            if not reach.iterators and gradients.crosses_a_jump(solved, functools.partial(integrand, name)):
                on_backward(
                    [values],
                    f"the paths cross a jump of the integrand {name!r}, and the gradient leaves out the effect of "
                    "moving them across it. Smooth the jump, as with torch.sigmoid(x / width) for x > 0",
                )


def _rounded_times(found: Solution, starts: np.ndarray, dt: float) -> str | None:
    t0 = float(max(starts.min(), starts.max(), key=abs))
    spacing = abs(t0) * torch.finfo(found.stop_time.dtype).eps
    if spacing <= _RESOLVED * dt or not (has_met := found.stop_time.isfinite()).any():
        return None
    if spacing <= _RESOLVED * float((found.stop_time - as_column(starts, found.stop_time))[has_met].median().abs()):
        return None
    return (
        f"stop_time is {found.stop_time.dtype}, which near {t0:.6g} holds only times about {spacing:.2g} apart. Use "
        "float64, or count the time from a nearer origin"
    )


@torch.no_grad()
def _unresolved_survival(driver: Driver, solved: Solved, found: Solution, times: np.ndarray) -> str | None:
    """The bridge tells whether a path has stopped in a step, but only roughly when."""
    grid, paths = driver.problem.grid, len(found.stop_time)
    h, table = grid.dt / 2**driver.solver.refine, times.reshape(len(times), -1).astype(np.float64)
    places = (table - (grid.t0 if np.ptp(table[0]) == 0 else table[0])) / h
    if not (is_inside := np.abs(places - places.round()) > 0.05)[:-1].any() or paths < _ENOUGH_PATHS:
        return None
    if len(stops := found.stop_time[found.stop_time.isfinite()]) and not stops.std() > _SPREAD * h:
        return None  # The drift decides when these paths stop, and the chord follows that.
    losses = -np.diff(found.survival.cpu().numpy(), axis=0) * h / np.maximum(np.diff(table, axis=0), 1e-9 * h)
    shares = (losses * is_inside[1:]).mean(1)[:-1]
    if not shares.max(initial=0) > _IN_ONE_STEP or not driver.problem.has_noise(solved.log.x0):
        return None
    return (
        f"the step is too long for this answer: an output lies inside a step in which about {min(1, shares.max()):.0%} "
        "of the paths stop, and the survival is known only roughly between grid points. Put the times on the grid, or "
        f"use dt={h * min(0.5, _IN_ONE_STEP / 4 / shares.max()):.1g}"
    )


def _endless_resets(solved: Solved, solver: Solver) -> str | None:
    resets, stuck = solved.carry["resets"], solved.carry["stuck"]
    work = Work.of(solver, solved)
    pieces = (work.steps + work.splits) / len(resets) * 2**solver.refine
    if not (endless := ((stuck > 2) & (16 * stuck > resets)) | (resets > max(0.75 * pieces, 8))).any():
        return None
    return (
        f"{int(endless.sum())} paths were reset step after step, so their count of resets depends on dt. Either "
        "`reset` leaves a path where `stop` is not positive, or the resets pile up, as the bounces of a ball do when "
        "it comes to rest. Make `reset` move a path some way inside, or end the solve before that time. If neither "
        "applies, use a dt far below the time between two resets"
    )


def compared(events: Events, has_met: bool, solved: Solved, times: np.ndarray) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the states, and the other results whose means the step's check compares.

    `has_met` says that some path of the solve itself met the surface, so that the check must wait for such paths.
    """
    found = events.solution(solved, times)
    others = {f"the integral {name!r}": values[-1] for name, values in found.integrals.items()}
    if has_met and events.reset:
        others["the number of resets"] = found.resets.to(found.ys.dtype)
    elif has_met:
        others["the share that has stopped"] = 1 - found.survival[-1]
    if events.soft:
        others["the survival"] = found.survival[-1]
    elif has_met:
        others["the stop time"] = found.stop_time.clamp_max(times[-1]) - times[0]
    return found.ys, others
