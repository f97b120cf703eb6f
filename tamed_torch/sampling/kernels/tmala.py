"""The tamed Metropolis-adjusted Langevin algorithm.

A trajectory of one leapfrog step ε proposes exactly the paper's move with Δt = ε²/2. Its energy error is minus the log
of the Metropolis ratio, with the tamed proposal in both directions.
"""

import math
from typing import Any

from tamed_torch.sampling.adaptation.warmup import WarmUpPlan, WindowedWarmUp
from tamed_torch.sampling.chains import Adaptation, Report
from tamed_torch.sampling.kernels.leapfrog import TamedForce
from tamed_torch.sampling.kernels.thmc import TamedHMC
from tamed_torch.sampling.targets import rounding
from tamed_torch.sampling.transition import ChainState

# With the user's dt nothing is learned, so warm-up only forgets the start. Its length is a judgement.
_BURN_IN, _ITERATIONS_A_REPORT = 1000, 100


class TamedMALA(TamedHMC):
    """The kernel of method="tmala": the paper's move, with a Metropolis test. The user's `dt` is the paper's Δt."""

    decorrelates = False

    @staticmethod
    def plan(dt: float | None, chains: int, size: int, hurried: bool) -> WarmUpPlan:
        return WarmUpPlan.default(chains, size, hurried) if dt is None else WarmUpPlan(_BURN_IN)

    @staticmethod
    def step_size(dt: float) -> float:
        return math.sqrt(2 * dt)

    @staticmethod
    def force_for(dt: float) -> TamedForce:
        """Return the force that makes a move the paper's, with α = 1."""
        return TamedForce("norm", 1.0, dt)

    def warm_up(self, plan: WarmUpPlan, report: Report) -> None:
        if self.dt is None:
            WindowedWarmUp(self, plan, report, tunes_length=False).run()
            return
        for done in range(0, plan.iterations, _ITERATIONS_A_REPORT):
            self.iterate(min(_ITERATIONS_A_REPORT, plan.iterations - done), Adaptation(), report)
        if self.is_exact and plan.iterations:  # Only a Metropolis test needs precise energies.
            rounding.review(self.target, self.state.x)

    def info(self, state: ChainState, steps: int, iterations: int) -> dict[str, Any]:
        info = super().info(state, steps, iterations)
        return info | {"dt": self.dt or info["dt"] ** 2 / 2}
