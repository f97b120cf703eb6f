"""Estimates the error that the step leaves in a solve, from more and more pairs of paths, within a budget."""

import math
from typing import NamedTuple

import torch

from tamed_torch.brownian import noise
from tamed_torch.solving.audit import truncation
from tamed_torch.solving.audit.comparison import Gaps, Outputs, compared
from tamed_torch.solving.audit.pairs import Pairs, Readout, Stretch
from tamed_torch.solving.audit.plan import FEWEST_PATHS, Planner
from tamed_torch.solving.driver import Driver, Solved
from tamed_torch.solving.linear import rough_noise
from tamed_torch.solving.observers.rounding import moves_by_roundings
from tamed_torch.solving.solver import MOST_REFINE
from tamed_torch.support.errors import FusionError

# A warning needs an error of over 5%, at 4.5 standard errors. Paths are added until that is clear, or until an error
# of 9% is ruled out. `experiments/step_warnings.py` measures what these judgements catch.
_TOO_LARGE, _SURE, _RULED_OUT = 0.05, 4.5, 0.09
# Paths that stop late part from their twins, so the budget may end first. An error of over 3% in a stop time, a count
# or an integral then warns at 2.5 standard errors. Those results are few, so chance seldom does that.
_HARMLESS, _LIKELY, _MANY_PAIRS = 0.03, 2.5, 128
_GLANCE = 1e-3  # The seconds of a check that makes no run.
_AIM = 0.025  # The advice aims at this error.


class StepError(NamedTuple):
    """What a check found, and the seconds that it and the solve were predicted to take."""

    error: float | None
    message: str | None
    seconds: float
    seconds_of_the_solve: float


@torch.no_grad()
def estimated(
    driver: Driver, solved: Solved, stretch: Stretch, seed: int, readout: Readout, seconds: float
) -> StepError:
    """Check a stretch of the SDE that `driver` has solved. A long one is checked only as far as `seconds` allow."""
    pairs, lingers = Pairs(driver, stretch, readout), truncation.lingers(solved)
    order = 0.5 if lingers else driver.solver.stepper.traits.weak_order
    if lingers and (error := truncation.absorbed_excess(solved)) > _TOO_LARGE:
        what, evidence = "a mean at the end", "since the steps overshoot a bound that absorbs the paths"
        return StepError(error, _message(driver, what, error, _halvings(error, order), evidence), _GLANCE, 0)
    grid, h = driver.problem.grid, driver.problem.grid.dt / 2**driver.solver.refine
    if driver.problem.equation.linear:
        end = driver.problem.at(grid.time_of(solved.log.steps[-1]), solved.carry["y"].detach().clone())
        if rough := rough_noise.problem(end, h):
            return StepError(rough[0], f"the step is too long for this answer: {rough[1]}", _GLANCE, 0)
    try:
        return _checked(pairs, Planner(pairs, solved, seconds, may_fuse=True), seed, order)
    except FusionError:  # A plan that counted on a kernel would take far too long without one.
        return _checked(pairs, Planner(pairs, solved, seconds, may_fuse=False), seed, order)


def _checked(pairs: Pairs, planner: Planner, seed: int, order: float) -> StepError:
    driver, gaps = pairs.driver, None
    batches: list[tuple[Outputs, Outputs]] = []
    for batch in planner.batches():
        batches.append(pairs.run(*batch, 1, noise.derived_seed(seed, len(batches))))
        gaps = compared(*map(Outputs.joined, zip(*batches, strict=True)))
        if (gaps := gaps and _extrapolated(gaps, order)) and _is_decided(gaps):
            break
    if gaps is None:
        return StepError(None, None, planner.spent or math.inf, planner.seconds_of_the_solve)
    is_decided = _is_decided(gaps)
    error, what = _largest(gaps) if is_decided else max(_largest(gaps), _likeliest(gaps))
    halvings = _halvings(error, order)
    # A step and its halves can all miss a pulse in time, meet a forcing at one phase, or blur a narrow box.
    reads_the_time = pairs.driver.problem._replace(grid=pairs.stretch.grid).reads_the_time(pairs.stretch.starts)
    look = planner.closer_look(at_the_start=False) if reads_the_time else None
    if look := look or (planner.closer_look(at_the_start=True) if pairs.spans_its_walls() else None):
        closer = compared(*pairs.run(*look, noise.derived_seed(seed, len(batches))))
        if closer and _largest(closer)[0] > max(_RULED_OUT, 2 * error):
            (error, what), halvings = _largest(closer), look[-1]
    message = _message(driver, what, error, halvings) if error > _TOO_LARGE else None
    grid, starts = pairs.stretch.grid, pairs.stretch.starts.detach().clone()
    if message and moves_by_roundings(driver.problem.at(grid.t0, starts), grid.dt):
        message = (
            f"rounding may have spoilt this answer: {what} changes when the steps are halved, and a step moves the "
            f"state by only a few spacings of {starts.dtype}. Use float64, or measure the state from a nearer origin"
        )
    return StepError(error if is_decided or message else None, message, planner.spent, planner.seconds_of_the_solve)


def _halvings(error: float, order: float) -> int:
    """A large error is a factor that has built up over the run, and it is the logarithm of that which a step scales."""
    return math.ceil(math.log2(math.log1p(min(max(error, _TOO_LARGE), 1e6)) / _AIM) / order)


def _largest(gaps: Gaps) -> tuple[float, str]:
    """Return the largest gap that is surely not 0, and its name."""
    clear = torch.where(gaps.sizes > gaps.significance(_SURE) * gaps.errors, gaps.sizes, 0)
    return float(clear.max()), gaps.name(int(clear.argmax()))


def _likeliest(gaps: Gaps) -> tuple[float, str]:
    """Return the largest gap in a result other than the states that is probably not harmless, and its name."""
    others = sum(each.shape[1] for each in gaps.outputs.others.values())
    likely = torch.where(gaps.sizes - _LIKELY * gaps.errors > _HARMLESS, gaps.sizes, 0)
    likely[: len(likely) - others * (gaps.paths >= _MANY_PAIRS and others <= 4)] = 0
    return float(likely.max()), gaps.name(int(likely.argmax()))


def _extrapolated(gaps: Gaps, order: float) -> Gaps:
    """Return the errors of the coarse run. Halving the step removes the share 1 − 2⁻ᵖ of each."""
    factor = 2**order / (2**order - 1)
    return gaps._replace(sizes=factor * gaps.sizes, errors=factor * gaps.errors)


def _is_decided(gaps: Gaps) -> bool:
    if gaps.paths < FEWEST_PATHS:
        return False
    is_clear = gaps.sizes > gaps.significance(_SURE) * gaps.errors
    if (is_clear & (gaps.sizes - 2 * gaps.errors > _TOO_LARGE)).any():
        return True
    return bool((gaps.sizes + 2 * gaps.errors < torch.where(is_clear, _TOO_LARGE, _RULED_OUT)).all())


def _message(
    driver: Driver, what: str, error: float, more: int, evidence: str = "as runs with halved steps show"
) -> str:
    solver, dt = driver.solver, driver.problem.grid.dt
    remedy = f"refine={min(solver.refine + more, MOST_REFINE)} (in `options` for sdeint and solve)"
    if not (solver.controller and solver.controller.title):
        remedy = f"dt={dt / 2**more:.3g}"
    if not solver.controller:
        remedy += ", or taming='adaptive', which has a higher order"
    if (flow := driver.problem.equation.linear) and flow.amplifies_rounding:
        remedy += ". If the error stays, it is rounding, which the fast waves of the linear part amplify: use float64"
    size = f"about {error:.0%}" if error < 1 else "100% or more"
    return f"the step is too long for this answer: {what} is off by {size}, {evidence}. Use {remedy}"
