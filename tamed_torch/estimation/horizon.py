"""Multilevel Monte Carlo for E φ(X_T), on the guarded method of order 2. Each level refines the last once more."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.estimation.levels import Level
from tamed_torch.estimation.multilevel import extended_until_within, is_worth_its_cost, sampling_error, step_bias
from tamed_torch.estimation.pilot import PATHS
from tamed_torch.estimation.result import Finding
from tamed_torch.estimation.simulator import Simulator
from tamed_torch.estimation.tails import HOT_PATHS
from tamed_torch.solving.solver import MOST_REFINE

_FEWEST_STEPS = 4  # A judgement: with fewer, the cost of a path is that of starting it.
_MOST_SPLITS = 0.25  # A judgement: a step that the guard splits more often than this saves no work by being long.


@dataclass
class RefinedLevel(Level):
    """Samples of φ after `lead` steps that are each halved `refine` times, less φ with one halving fewer."""

    # At order 2 the bias is too small to lend the bound any slack. With 1.96, the coverage would be 95% at best.
    z = 2.33
    refine: int = 0
    evaluations: float = 0  # Those of the drift for one sample, as the guard made them in the latest batch.
    splits: float = 0  # For each step, in that batch.

    @property
    def is_difference(self) -> bool:
        return self.refine > 0

    @property
    def cost(self) -> float:
        below = self.coarser.cost if self.coarser else 0
        return self.evaluations or max(2 * below, 3 * self.lead)

    @property
    def fine_cost(self) -> float:
        return 2 * self.coarser.cost if self.coarser else self.cost  # At half the step, it would need no refining.

    def _ends(self, start: Tensor) -> tuple[Tensor, Tensor | None]:
        before, refines = self.simulator.cost, range(self.refine, max(-1, self.refine - 2), -1)
        ends, self.splits = self.simulator.refined(start, self.dt * 2**self.refine, self.lead, refines, self.cost)
        self.evaluations = (self.simulator.cost - before) / len(start)
        return ends[0], ends[1] if self.refine else None


def at_a_horizon(simulator: Simulator, starts: Tensor, horizon: float, dt: float, tol: float) -> Finding:
    """Begin at the coarsest step that helps, and go down at least to `dt`, which may resolve a pulse in time."""
    pool = starts.repeat(math.ceil(PATHS / len(starts)), *[1] * (starts.ndim - 1))

    def next_level(levels: Sequence[Level]) -> Level:
        return RefinedLevel(simulator, pool, levels[-1].dt / 2, steps, coarser=levels[-1], refine=len(levels))

    def finding(levels: Sequence[Level]) -> Finding:
        value = torch.stack([level.difference.mean for level in levels]).sum(0)
        return Finding(value, sampling_error(levels), step_bias(levels), 0 * value, levels[-1].dt, horizon)

    needed = math.ceil(horizon / dt - 1e-9)
    for halvings in range(min(MOST_REFINE // 2, int(math.log2(max(1, needed / _FEWEST_STEPS)))), -4, -1):
        steps = math.ceil(needed / 2**halvings)
        base = RefinedLevel(simulator, pool, horizon / steps, steps)
        levels = [base.extend(PATHS)]
        if halvings > 0 and base.splits > _MOST_SPLITS:
            continue
        levels.append(next_level(levels).extend(PATHS))
        if is_worth_its_cost(levels):
            break
        if halvings == 0:
            at_dt = halvings, steps, base, levels
    else:  # Where no step couples well, as on a bound at which the noise vanishes, a shorter one only costs more.
        halvings, steps, base, levels = at_dt
    while len(levels) < max(3, halvings + 1):
        levels.append(next_level(levels).extend(PATHS))
    many = pool.repeat(max(1, HOT_PATHS // len(pool)), *[1] * (pool.ndim - 1))
    simulator.scan_tails(lambda hot: hot.refined(many, base.dt, steps, [0], base.cost)[0][0], tol)
    return extended_until_within(tol, levels, next_level, finding)
