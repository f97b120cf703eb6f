"""What a sampler kernel declares besides its step: its warm-up, its thinning, its checks and its diagnostics."""

import abc
import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from tamed_torch.sampling.adaptation.warmup import WarmUpPlan
from tamed_torch.sampling.chains import Chains, Report
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.transition import ChainState

# These thresholds are judgements, which trade missed faults against false alarms. A chain is stuck if it accepts under
# this share of its proposals, over at least this many iterations. The warning needs more than this share of the chains.
_STUCK, _FEWEST_ITERATIONS, _MOST_STUCK = 0.02, 20, 0.002
_MOST_DIVERGENT, _FEWEST_DIVERGENT = 0.01, 10  # The warning needs this share of the iterations, and this many in all.


class SamplerKernel(Chains):
    """A Markov transition, together with the chains that it moves.

    A subclass must define `normals`, `step` and `warm_up`. Everything else, here and in `Chains`, has a default that
    suits an exact kernel with one step in each iteration.
    """

    is_exact = True  # Whether a Metropolis test keeps the target's law, and keeps the chains where it is positive.
    reflects = False  # Whether the kernel needs a polytope. To the others, its faces are walls of infinite energy.
    runs_ahead = False  # Whether the chains' state may be later than their last draw.
    decorrelates = False  # Whether a tuned iteration should forget its start, so that slow mixing is a sign of trouble.
    pilot: "type[SamplerKernel] | None" = None  # Another kernel that runs the warm-up, before `take_over`.
    fewest_rows = 1  # The energy sees a batch of at least this many points, even if there is one chain.
    disagreement_advice = ""  # If given, this replaces the search for the cause of a disagreement between chains.

    @staticmethod
    def check(dt: float | None) -> None:
        """Raise a `ValueError` if the kernel cannot use the user's `dt`."""

    @staticmethod
    def thinning(dt: float | None) -> int:
        """Return the number of iterations that make one draw, before the user's `thin`."""
        return 1

    @staticmethod
    def plan(dt: float | None, chains: int, size: int, hurried: bool) -> WarmUpPlan:
        """Return the length of a warm-up that the user has not set. A run is `hurried` if it stops at an ESS."""
        return WarmUpPlan.default(chains, size, hurried)

    @staticmethod
    def step_size(dt: float) -> float:
        """Return the step, whose logarithm the chains carry, that the user's `dt` stands for."""
        return dt

    @abc.abstractmethod
    def warm_up(self, plan: WarmUpPlan, report: Report) -> None:
        """Bring the chains to the target, and tune the step, the metric and `tuning`, which are then frozen."""

    @classmethod
    def take_over(cls, warm: "SamplerKernel", report: Report) -> "SamplerKernel":
        """Return the kernel that makes the draws, given the kernel that has run the warm-up."""
        return warm

    def info(self, state: ChainState, steps: int, iterations: int) -> dict[str, Any]:
        """Return the kernel's entries of `Draws.info`. The `steps` include warm-up, and the `iterations` do not."""
        return {
            "dt": self.dt or math.exp(min(float(state.log_step[0]), 100)),
            "leapfrogs": self.tuning.leapfrogs,
            "iterations": iterations,
            "acceptance": float(state.acceptance.mean()) / max(iterations, 1),
            "gradients": steps * len(state.x),
            "divergent": round(float(state.divergent.sum())),
            "not_finite": round(float(state.not_finite.sum())),
            "restarts": self.tuning.restarts,
        }

    def problems(self, draws: Draws, states: Tensor) -> Iterator[str]:
        """Yield the kernel's own reasons to distrust the draws. `states` are some of them, in free coordinates."""
        state, iterations = self.state, draws.info["iterations"]
        stuck = (state.acceptance[:, 0] < _STUCK * iterations).nonzero()[:, 0]
        if iterations >= _FEWEST_ITERATIONS and len(stuck) > _MOST_STUCK * len(state.x):
            yield (
                f"{len(stuck)} of {len(state.x)} chains are stuck (the first is chain {int(stuck[0])}): they reject "
                "nearly every proposal. Leave dt unset or lower it, try float64, or reparametrise"
            )
        share = float(state.divergent.mean()) / iterations
        if share > _MOST_DIVERGENT and state.divergent.sum() >= _FEWEST_DIVERGENT:
            yield (
                f"{share:.1%} of the trajectories diverged, so the chains may miss a region of high curvature, such as "
                "a funnel's neck or a mode far narrower than the rest. Reparametrise (non-centred, for a hierarchy), "
                "or give a smaller dt if the target has one mode, since that turns tempering off"
            )
