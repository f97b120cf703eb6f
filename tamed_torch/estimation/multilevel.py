"""Multilevel Monte Carlo for an invariant law, and the single-level plan of the paper's corollary."""

import contextlib
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from tamed_torch.estimation.levels import Level
from tamed_torch.estimation.pilot import PATHS, Pilot
from tamed_torch.estimation.result import Finding
from tamed_torch.estimation.simulator import BudgetError, Simulator

# These three are judgements, whose result `experiments/coverage.py` measures.
_FIRST_HORIZON = 2.5  # It is in units of 1/γ. Each level adds log 2, so the transient halves as the step bias does.
_BIAS_SHARE = 0.35  # The bias may take this share of the tolerance. Sampling, whose cost grows fastest, gets the rest.
_SAFETY = 1.25  # This factor on the estimated bias allows for terms of higher order.


def multilevel(simulator: Simulator, pilot: Pilot, tol: float) -> Finding:
    """Add levels and paths until the bound meets `tol`.

    Level l has step Δt/2^l and horizon T₀ + l·log 2/γ. The work grows like tol⁻².
    """
    assert pilot.rate
    rate, dt = pilot.rate, pilot.dt

    def next_level(levels: Sequence[Level]) -> Level:
        step = levels[-1].dt / 2
        return Level(simulator, pilot.pool, step, math.ceil(math.log(2) / (rate * step)), levels[-1].steps, levels[-1])

    for _ in range(8):
        steps = math.ceil((_FIRST_HORIZON + math.log(pilot.overshoot)) / (rate * dt))
        levels = [Level(simulator, pilot.pool, dt, steps).extend(PATHS)]
        levels.append(next_level(levels).extend(PATHS))
        if is_worth_its_cost(levels):
            break
        dt /= 2
    levels.append(next_level(levels).extend(PATHS))
    return extended_until_within(tol, levels, next_level, lambda levels: _finding(levels, levels, pilot))


def is_worth_its_cost(levels: Sequence[Level]) -> bool:
    """Tell whether the first two levels are cheaper than the finer path alone."""
    observed = sum(math.sqrt(level.difference.variance.max() * level.cost) for level in levels)
    return observed <= math.sqrt(levels[1].fine.variance.max() * levels[1].fine_cost)


def extended_until_within(
    tol: float, levels: list[Level], next_level: Callable[[Sequence[Level]], Level],
    finding: Callable[[Sequence[Level]], Finding],
) -> Finding:  # fmt: skip
    """Add levels and paths until the bound meets `tol` or the budget ends, and return the finding."""
    simulator = levels[0].simulator
    with contextlib.suppress(BudgetError):
        while (found := finding(levels)).error.max() > tol:
            # If the budget cannot buy the tolerance, aim for the best that it can buy.
            aim = max(tol, _affordable_error(simulator, levels) / (1 - _BIAS_SHARE))
            bias = float((found.step_bias + found.transient).max())
            if levels[-1].standard_error.max() > _BIAS_SHARE * aim / 2:  # Too noisy yet to tell its bias.
                # A level that has seen no difference yet passes a large floor on to the variance of the next.
                blind = [level for level in levels[1:-1] if not level.difference.variance.any()]
                for level in (*blind, levels[-1]):
                    level.extend(2 * levels[-1].difference.count)
            elif bias > _BIAS_SHARE * aim:
                levels.append(next_level(levels).extend(PATHS))
            elif not _sample_toward(levels, aim - bias):
                break
    return finding(levels)


def single_level(simulator: Simulator, pilot: Pilot, tol: float) -> Finding:
    """Use one horizon of order |log tol| and one step of order tol. The work grows like tol⁻³|log tol|."""
    assert pilot.rate
    size = pilot.overshoot * float(simulator.observe(pilot.pool).std(0).max())
    horizon = max(_FIRST_HORIZON, math.log(max(10 * size / tol, 1))) / pilot.rate

    def probe(dt: float, coarser: Level | None) -> Level:
        return Level(simulator, pilot.pool, dt, 0, math.ceil(horizon / (2 * dt)), coarser).extend(PATHS)

    probes = [probe(pilot.dt / 2, None)]
    probes.append(probe(pilot.dt / 4, probes[0]))
    while step_bias(probes).max() > _BIAS_SHARE * tol and simulator.cost < simulator.budget / 8:
        probes.append(probe(probes[-1].dt / 2, probes[-1]))
    level = Level(simulator, pilot.pool, probes[-1].dt, probes[-1].steps).extend(PATHS)
    with contextlib.suppress(BudgetError):
        while (found := _finding([level], probes, pilot)).error.max() > tol:
            room = max(tol - float((found.step_bias + found.transient).max()), _affordable_error(simulator, [level]))
            if not _sample_toward([level], room):
                break
    return _finding([level], probes, pilot)


def _finding(levels: Sequence[Level], differences: Sequence[Level], pilot: Pilot) -> Finding:
    assert pilot.rate
    base, horizon = levels[0].fine, levels[-1].steps * levels[-1].dt
    # The pool is within half a standard deviation of the law, and that gap closes at the rate γ.
    transient = 0.5 * base.variance.sqrt() * pilot.overshoot * math.exp(-pilot.rate * horizon)
    value = torch.stack([level.difference.mean for level in levels]).sum(0)
    bias = step_bias(differences) + pilot.hidden_bias(levels[-1].dt) * base.variance.sqrt()
    return Finding(value, sampling_error(levels), bias, transient, levels[-1].dt, horizon)


def sampling_error(levels: Sequence[Level]) -> Tensor:
    """Return the 95% bound on the sum of the levels' means. An event that no path has met may still be so likely."""
    bound = levels[0].z * torch.stack([level.standard_error for level in levels]).norm(dim=0)
    return torch.where(bound > 0, bound, 3 / levels[0].fine.count)


def step_bias(levels: Sequence[Level]) -> Tensor:
    """Bound the bias. At first order it is the last level's mean, and the level before guards against luck."""
    before, last = (level.difference.mean.abs() for level in levels[-2:])
    return _SAFETY * torch.maximum(last, before / 2) + levels[-1].standard_error


def _effort(levels: Sequence[Level]) -> float:
    """Return Σ√(variance·cost). With the best share of paths, a standard error s takes (effort/s)² evaluations."""
    return sum(math.sqrt(level.variance.max() * level.cost) for level in levels)


def _affordable_error(simulator: Simulator, levels: Sequence[Level]) -> float:
    spent = sum(level.difference.count * level.cost for level in levels)
    return levels[0].z * _effort(levels) / math.sqrt(0.85 * (simulator.budget - simulator.cost) + spent)


def _sample_toward(levels: Sequence[Level], bound: float) -> bool:
    """Add paths, and tell whether any level needed more. Growth is limited, since early variances are rough."""
    effort, before = _effort(levels), sum(level.difference.count for level in levels)
    for level in levels:
        wanted = 1.02 * (levels[0].z / bound) ** 2 * effort * math.sqrt(level.variance.max() / level.cost)
        if level is levels[0] and not level.fine.variance.all():
            wanted = max(wanted, 3 / bound)
        level.extend(min(wanted, 64 * level.difference.count))
    return sum(level.difference.count for level in levels) > before
