"""Estimates the error that the step leaves in a solve, from more and more pairs of paths, within a budget."""

import math
from typing import NamedTuple

import torch

from tamed_torch.brownian import noise
from tamed_torch.solving.audit.comparison import LATE, Gaps, Outputs, compared
from tamed_torch.solving.audit.pairs import Pairs, Readout, Stretch
from tamed_torch.solving.audit.price import Price, fused_price
from tamed_torch.solving.driver import Driver, Solved
from tamed_torch.solving.solver import MOST_REFINE
from tamed_torch.solving.work import Work

# A warning needs an error of over 5%, at 4.5 standard errors. Paths are added until that is clear, or until an error
# of 9% is ruled out. `experiments/step_warnings.py` measures what these judgements catch.
_TOO_LARGE, _SURE, _RULED_OUT = 0.05, 4.5, 0.09
_AIM = 0.025  # The advice aims at this error.
_SHARE_OF_THE_RUN = 0.2  # A first check may take this share of the solve's own time, if that is more than its budget.
_FEWEST_PATHS, _USUAL_PATHS, _MOST_PATHS = (
    16,
    128,
    1 << 14,
)  # The usual number fills a kernel's tiles as a large run does.
_MOST_NUMBERS = 1 << 24  # This bounds the states that a batch saves.
_BATCH = 0.01  # The seconds to set up the two runs of a batch, and to compare them.


class StepError(NamedTuple):
    """What a check found, and the seconds that it and the solve were predicted to take."""

    error: float | None
    message: str | None
    seconds: float
    seconds_of_the_solve: float


class _Plan(NamedTuple):
    steps: int
    paths: int
    price: Price


@torch.no_grad()
def estimated(
    driver: Driver, solved: Solved, stretch: Stretch, seed: int, readout: Readout, seconds: float
) -> StepError:
    """Check a stretch of the SDE that `driver` has solved. A long one is checked only as far as `seconds` allow."""
    pairs, log, work = Pairs(driver, stretch, readout), solved.log, Work.of(driver.solver, solved)
    most = _MOST_NUMBERS // (2 * LATE * log.x0[0].numel())
    if most < _FEWEST_PATHS:
        return StepError(None, None, math.inf, 0)
    try:
        sizes, eager = [n for n in (_USUAL_PATHS, 32, _FEWEST_PATHS) if n <= most], pairs.eager_price(_FEWEST_PATHS)
    except Exception:  # The functions may hold something for each path, such as a context, and so need the same batch.
        sizes, eager = [len(log.x0)], pairs.eager_price(len(log.x0))
    assert log.runner is not None
    is_built = driver.solver.controller is not None and (len(log.x0) >= _USUAL_PATHS or sizes == [len(log.x0)])
    fused = fused_price(log.runner, is_built, driver.problem.equation.timed)
    taken = work.steps / len(log.x0) / len(log.steps)  # Paths that stop early take only this share of the steps.

    def cost(price: Price, paths: int, steps: int) -> float:
        steps = math.ceil(steps * min(1, 8 * taken))
        return sum(price.seconds(paths, steps, work, driver.solver.refine + more) for more in (0, 1))

    of_the_solve = (fused or eager).seconds(len(log.x0), math.ceil(len(log.steps) * taken), work, driver.solver.refine)
    budget = max(seconds, _SHARE_OF_THE_RUN * of_the_solve)

    def plan(price: Price, paths: int) -> _Plan:
        affordable = (budget - price.start) / cost(price, paths, len(stretch.steps))
        return _Plan(int(len(stretch.steps) * min(1, affordable)), paths, price)

    plans = [plan(price, paths) for price in (eager, fused) if price for paths in sizes]
    steps, paths, price = max(plans, key=lambda p: (p.steps, p.paths, -p.price.start - cost(p.price, p.paths, p.steps)))
    if steps < min(len(stretch.steps), LATE):
        return StepError(None, None, math.inf, of_the_solve)

    order, spent = driver.solver.stepper.traits.weak_order, price.start
    batches: list[tuple[Outputs, Outputs]] = []
    while True:
        batches.append(pairs.run(price.engine, paths, steps, noise.derived_seed(seed, len(batches))))
        spent += cost(price, paths, steps) + _BATCH
        so_far = sum(batch.ys.shape[1] for batch, _ in batches)
        gaps = compared(*map(Outputs.joined, zip(*batches, strict=True))) if so_far > 1 else None
        if gaps is None and so_far > 1:
            return StepError(None, None, spent, of_the_solve)
        gaps = gaps and _extrapolated(gaps, order)
        if sizes != [len(log.x0)]:
            grown = [n for n in (8 * so_far, 4 * so_far, 2 * so_far, so_far) if n + so_far <= min(most, _MOST_PATHS)]
            paths = next((n for n in grown if spent + cost(price, n, steps) <= budget), 0)
        if (gaps and _is_decided(gaps)) or not paths or spent + cost(price, paths, steps) > budget:
            break
    if gaps is None:
        return StepError(None, None, spent, of_the_solve)
    clear = torch.where(gaps.sizes > gaps.significance(_SURE) * gaps.errors, gaps.sizes, 0)
    error, worst = float(clear.max()), int(clear.argmax())
    message = _message(driver, gaps.name(worst), error, order) if error > _TOO_LARGE else None
    return StepError(error, message, spent, of_the_solve)


def _extrapolated(gaps: Gaps, order: int) -> Gaps:
    """Return the errors of the coarse run. Halving the step removes the share 1 − 2⁻ᵖ of each."""
    factor = 2**order / (2**order - 1)
    return gaps._replace(sizes=factor * gaps.sizes, errors=factor * gaps.errors)


def _is_decided(gaps: Gaps) -> bool:
    if gaps.paths < _FEWEST_PATHS:
        return False
    is_clear = gaps.sizes > gaps.significance(_SURE) * gaps.errors
    if (is_clear & (gaps.sizes - 2 * gaps.errors > _TOO_LARGE)).any():
        return True
    return bool((gaps.sizes + 2 * gaps.errors < torch.where(is_clear, _TOO_LARGE, _RULED_OUT)).all())


def _message(driver: Driver, what: str, error: float, order: int) -> str:
    solver, dt = driver.solver, driver.problem.grid.dt
    # A large error is a factor that has built up over the run, and it is the logarithm of that which the step scales.
    more = max(1, math.ceil(math.log2(math.log1p(error) / _AIM) / order))
    remedy = f"refine={min(solver.refine + more, MOST_REFINE)} (for sdeint and solve, in `options`)"
    if not (solver.controller and solver.controller.probes):
        remedy = f"dt={dt / 2**more:.3g}"
    if order == 1 and solver.stepper.traits.drifts == 1:
        remedy += ", or taming='adaptive' with its default scheme, which has a higher order"
    size = f"about {error:.0%}" if error < 1 else "100% or more"
    return (
        f"the step is too long for this answer: {what} is off by {size}, as runs with halved steps show. Use {remedy}"
    )
