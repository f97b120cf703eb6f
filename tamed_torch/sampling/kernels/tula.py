"""The tamed unadjusted Langevin algorithm, which is the paper's scheme, and the checks of its bias."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from tamed_torch.sampling import jumps
from tamed_torch.sampling.adaptation.warmup import WarmUpPlan
from tamed_torch.sampling.chains import Adaptation, Controls, Report, Tuning
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.kernels.tmala import TamedMALA
from tamed_torch.sampling.transition import ChainState
from tamed_torch.solving.taming import removed_fraction
from tamed_torch.support.errors import TamingWarning, warn

# A learned step is this many times shorter than the Metropolis test would allow. A Gaussian's standard deviation is
# then 1 to 2% too large. Δt shrinks by the square of this number, so a draw takes that many iterations.
_SHORTENING = 4
# Judgements: warn if taming removes this share of a typical move, or if this share of the moves leave the support.
_MOST_REMOVED, _MOST_AT_A_WALL = 0.25, 0.5
# A move that overshoots into a steep wall has a huge energy error, and is counted as divergent. On x²/2 + k·relu(−x)²
# with k from 10⁴ to 10⁶, from 8 to 620 moves in 10,000 diverged, and the mean was off by 0.05 to 0.4 standard
# deviations. On smooth targets with a learned step, none did. The share is set far lower since it falls with √Δt.
_MOST_DIVERGENT, _FEWEST_DIVERGENT = 1e-5, 10


class TamedULA(TamedMALA):
    """The kernel of method="tula". It rejects only a move to where the energy is not finite, so it has a bias."""

    is_exact = False

    @staticmethod
    def thinning(dt: float | None) -> int:
        return _SHORTENING**2 if dt is None else 1

    def controls(self, iterations: int, tuning: Tuning, adaptation: Adaptation) -> tuple[Controls, np.ndarray]:
        controls, ends = super().controls(iterations, tuning, adaptation)
        return controls | {"unadjusted": np.full(iterations, not self.is_exact)}, ends

    def warm_up(self, plan: WarmUpPlan, report: Report) -> None:
        """Without the user's `dt`, learn a step under the Metropolis test, and then drop the test and shorten it."""
        self.is_exact = self.dt is None
        super().warm_up(plan, report)
        if self.dt is None:
            self.is_exact, self.tuning.jitter = False, 0.0
            self.state = self.state._replace(log_step=self.state.log_step - math.log(_SHORTENING))

    def info(self, state: ChainState, steps: int, iterations: int) -> dict[str, Any]:
        rejected = float(state.not_finite.mean()) / max(iterations, 1)
        return super().info(state, steps, iterations) | {"acceptance": 1 - rejected}

    def problems(self, draws: Draws, states: Tensor) -> Iterator[str]:
        """Yield what the gradient does not tell a kernel with no Metropolis test, and warn if taming biases it."""
        state, (taming, alpha, weight) = self.state, self.force
        removed = float(removed_fraction(weight * state.whitened_gradient, state.x, taming, alpha).median())
        if removed > _MOST_REMOVED:
            warn(
                f"taming still removes {removed:.0%} of the typical chain's drift, so the draws are biased. Use a "
                "smaller dt, or method='auto'",
                TamingWarning,
            )
        if (outside := int((~state.energy.isfinite()).sum())) > 0:
            yield f"{outside} chains stand where the energy is not finite. Start a new run, with another file"
        if (share := 1 - draws.info["acceptance"]) > _MOST_AT_A_WALL:
            yield (
                f"{share:.0%} of the moves ended where the energy is not finite and were rejected, so steps are too "
                "long for method='tula' beside this wall. Use method='auto', or a smaller dt"
            )
        count, moves = draws.info["divergent"], draws.info["iterations"] * len(state.x)
        if found := list(jumps.problems(self.target, draws, states, state.x)):
            yield from found
        elif removed <= _MOST_REMOVED and count >= max(_FEWEST_DIVERGENT, _MOST_DIVERGENT * moves):
            yield (
                f"{count:,} moves diverged where the energy rises too steeply for the step, as at a stiff wall. "
                "method='tula' accepts such moves, so the draws are biased. Use method='auto', which rejects them"
            )
