"""Time averages with extrapolation in Δt, for paths that mix but do not contract."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from tamed_torch.estimation.levels import USUAL_SDS
from tamed_torch.estimation.pilot import Pilot
from tamed_torch.estimation.result import Z95, Finding
from tamed_torch.estimation.simulator import BudgetError, Simulator

_NUMBERS_KEPT = 1 << 20  # A judgement, which bounds the memory for the states that wait to be observed.
_STEPS_TO_GIVE_UP = 1 << 16  # A judgement: paths that have not mixed after this many steps are taken to be stuck.
# This limits the correlation of a path's averages over consecutive stretches. It is five times the standard error of a
# correlation over 1,024 paths.
_MOST_MEMORY = 0.15
_INDEPENDENT_SHARE = 0.25  # A judgement: observations are at most half of the fastest time scale apart.


@dataclass
class _Ensemble:
    """Paths of one step, with their averages of φ over the two latest stretches of time."""

    simulator: Simulator
    x: Tensor
    dt: float
    stride: int
    stretches: list[Tensor] = field(default_factory=list)

    def run(self, observations: int) -> "_Ensemble":
        total: Tensor | float = 0.0
        at_once = max(1, _NUMBERS_KEPT // self.x.numel())
        for done in range(0, observations, at_once):
            count = min(at_once, observations - done)
            keep = np.arange(1, count + 1) * self.stride - 1
            end, saved, _ = self.simulator.single(self.x, self.dt, count * self.stride, keep)
            self.x = end["y"]
            total = total + self.simulator.observe(saved["y"].flatten(0, 1)).unflatten(0, (count, -1)).sum(0)
        self.stretches = [*self.stretches[-1:], torch.as_tensor(total, device="cpu") / observations]
        return self

    def finer(self, observations: int) -> "_Ensemble":
        """Return an ensemble that goes on from these paths at half of their step."""
        ensemble = _Ensemble(self.simulator, self.x, self.dt / 2, 2 * self.stride)
        return ensemble.run(observations // 4).run(observations // 2).run(observations)

    @property
    def averages(self) -> Tensor:
        return (self.stretches[0] + 2 * self.stretches[1]) / 3  # The later stretch is twice as long.


def time_averages(simulator: Simulator, pilot: Pilot, tol: float) -> Finding:
    """Average at three steps, and extrapolate twice. The finer result is the value, and the change bounds its bias."""
    observations = 64
    first = _Ensemble(simulator, torch.cat([pilot.pool, pilot.scouts]), pilot.dt / 2, 2)
    ensembles = [first.run(observations // 4).run(observations // 2).run(observations)]
    for _ in range(2):
        ensembles.append(ensembles[-1].finer(observations))
    while True:
        found, bias_is_clear = _finding(ensembles, observations, pilot)
        hopeless = found.problem and observations * first.stride >= _STEPS_TO_GIVE_UP
        if hopeless or (found.error.max() <= tol and not found.problem):
            return found
        try:
            if bias_is_clear and found.step_bias.max() > tol / 3:
                ensembles = [*ensembles[1:], ensembles[-1].finer(observations)]
            else:
                observations *= 2
                for ensemble in ensembles:
                    ensemble.run(observations)
        except BudgetError:
            return found


def _finding(ensembles: list[_Ensemble], observations: int, pilot: Pilot) -> tuple[Finding, bool]:
    """Return the present answer, and whether its bias stands out from the noise."""
    coarse, middle, fine = (ensemble.averages for ensemble in ensembles)
    root = math.sqrt(len(fine))
    value, change = 2 * fine - middle, 2 * fine - 3 * middle + coarse
    earlier, later = ensembles[-1].stretches
    trend = later - earlier
    transient = (trend.mean(0).abs() - 2 * trend.std(0) / root).clamp_min(0)
    memory = ((earlier - earlier.mean(0)) * (later - later.mean(0))).mean(0) / (earlier.std(0) * later.std(0))
    remembers, problem = (memory > _MOST_MEMORY) & (later.std(0) > 1e-6 * later.mean(0).abs()), None
    if remembers.any():
        # Nothing then tells the weights of the wells, so the answer may be any one well's.
        transient = torch.where(remembers, (fine - value.mean(0)).abs().amax(0), transient)
        problem = "the paths neither contract nor mix: they stay in the wells where they started"
    finest = ensembles[-1]
    # Where φ has rare jumps, the paths may have missed three of them in their independent observations.
    widest, sd = finest.simulator.widest, finest.simulator.observe(finest.x).std(0).cpu()
    usual, hidden = USUAL_SDS * sd, pilot.hidden_bias(finest.dt) * sd
    unseen = 3 * widest * (widest > usual) / (len(fine) * observations * _INDEPENDENT_SHARE)
    # What extrapolation leaves is second order, and so a third of the change; a half allows for the next order.
    found = Finding(
        value.mean(0), Z95 * value.std(0) / root + unseen, change.mean(0).abs() / 2 + hidden, transient,
        finest.dt, 2 * observations * finest.stride * finest.dt, problem,
    )  # fmt: skip
    return found, bool((change.mean(0).abs() + 2 * hidden > 3 * change.std(0) / root).any()) and not problem
