"""Microcanonical Langevin Monte Carlo (Robnik and Seljak, arXiv:2303.18221), which has no Metropolis test.

The noise acts in the middle of each move, as in BAOAB. A Gaussian in many dimensions then has no bias at any stable
step. For other targets, the end of warm-up measures the bias and shortens the step.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Carry
from tamed_torch.engines.normals import normals_like
from tamed_torch.loop import Normal
from tamed_torch.sampling import jumps
from tamed_torch.sampling.adaptation import bias, whitening
from tamed_torch.sampling.adaptation.warmup import MOST_LEAPFROGS, WarmUpPlan, WindowedWarmUp
from tamed_torch.sampling.chains import Adaptation, Controls, Report, Tuning
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.kernels import isokinetic
from tamed_torch.sampling.kernels.base import SamplerKernel
from tamed_torch.sampling.metric import LARGEST_DENSE, Metric
from tamed_torch.sampling.transition import DIVERGENT, TARGET_ACCEPTANCE, WALL_CREDIT, ChainState

_STREAM = 6
# The step is tuned to this variance of a step's energy error for each coordinate, which the method's authors recommend.
_ERROR_VARIANCE = 5e-4
# The numbers below are judgements. A step may also have this systematic error for each coordinate, and a far chain may
# miss this share of the energy that it sheds.
_SYSTEMATIC, _SHARE_OF_A_FALL = 1e-3, 0.1
_FIRST_LEAPFROGS, _FRICTION = 3.0, 1.5  # The direction's memory decays by this much in an iteration.
_MOST_SHORTENINGS, _SHORTENING = 5, (0.25, 0.7)  # Each shortening multiplies the step by a factor in this range.
# A step is divergent if its error passes this multiple of the usual one, and this amount. The warning needs this share
# of the iterations, and this many in all.
_FAR_OFF, _LEAST_FAR_OFF, _MOST_DIVERGENT, _FEWEST_DIVERGENT = 15, 1.0, 0.03, 10
_MOST_AT_A_WALL = 0.05


class MicrocanonicalLangevin(SamplerKernel):
    """The kernel of method="mclmc". An iteration is several steps, and the direction lasts from one to the next.

    The extra tensors are the directions, and the bias that was last measured with its coordinate.
    """

    is_exact, decorrelates, keeps_its_speed = False, True, True
    longest_step = 0.9  # A judgement: beyond it, the kick's correction for the constant speed no longer holds.

    @staticmethod
    def plan(dt: float | None, chains: int, size: int, hurried: bool) -> WarmUpPlan:
        """Plan few iterations for a large target, whose metric is nearly diagonal and so needs few states."""
        return WarmUpPlan.default(chains, size, True) if size <= LARGEST_DENSE else WarmUpPlan.of_rows(32, chains, True)

    def normals(self) -> dict[str, Normal]:
        return {"normals": Normal((isokinetic.axes(self.target.size),), needed="controls")}

    def carry(self) -> Carry:
        if "direction" not in self.extras:
            normals = normals_like(self.state.x, self.counters.seed, self.normals()["normals"].shape, _STREAM)
            self.extras = {"direction": isokinetic.normalised(normals)}
        return {"chain": self.state, "direction": self.extras["direction"]}

    def store(self, carry: Carry) -> None:
        super().store(carry)
        self.extras = self.extras | {"direction": self.ranks.gather(carry["direction"])}

    def controls(self, iterations: int, tuning: Tuning, adaptation: Adaptation) -> tuple[Controls, np.ndarray]:
        length = math.ceil(tuning.leapfrogs)
        memory = math.exp(-_FRICTION / (length * tuning.persistence))
        # Two runs that are compared share their noise, which is numbered by the steps. So both take steps in pairs.
        stretches = adaptation.substeps or (1.0,)
        first = np.arange(len(stretches)) == 0
        noise = math.sqrt((1 - memory**2) / isokinetic.axes(self.target.size))
        row = {"noise": noise * first, "memory": np.where(first, memory, 1), "stretch": np.array(stretches)}
        row |= {"share": first / length, "gain": first * adaptation.gain / length}
        controls = {name: np.tile(values, iterations * length) for name, values in row.items()}
        return controls, np.arange(1, iterations + 1) * length * len(stretches) - 1

    def probe(self) -> Controls:
        """Return controls whose first two steps, which are recorded, stand still so that no error can spoil them."""
        controls = super().probe()
        controls["stretch"][:2] = 0
        return controls

    def step(self, carry: Carry, inputs: Carry) -> Carry:
        """Turn, move with a nudge halfway, and turn again. A chain turns back if the step ends badly."""
        now, metric, size = carry["chain"], Metric.from_named(inputs), self.target.size
        now = now if self.dt else now._replace(log_step=now.log_step.clamp_max(math.log(self.longest_step)))
        half = now.log_step.exp() * inputs["stretch"] / 2
        before, first_gain = isokinetic.turned(carry["direction"], now.whitened_gradient, half, corrected=True)
        after = isokinetic.normalised(inputs["memory"] * before + inputs["noise"] * inputs["normals"])
        x = now.x + metric.push((before + after)[..., :size] * (half * math.sqrt(after.shape[-1])))
        energy, gradient = self.target.evaluate(x)
        energy, whitened = energy[:, None], metric.pull(gradient)
        after, second_gain = isokinetic.turned(after, whitened, half, corrected=True)

        rise = energy - now.energy
        error, usual = rise + first_gain + second_gain, math.sqrt(_ERROR_VARIANCE * size + (_SYSTEMATIC * size) ** 2)
        allowed = usual + _SHARE_OF_A_FALL * (-rise - 3 * math.sqrt(size) - 3).clamp_min(0)
        is_finite = error.abs() < math.inf
        accepted = is_finite & (torch.minimum(error, rise) < DIVERGENT * max(1.0, usual))
        # The credit falls with the square of the step, as an acceptance rate does, so the same warm-up tunes both.
        credit = torch.where(is_finite, TARGET_ACCEPTANCE ** (error.abs() / allowed).pow(2 / 3), 0)
        now = now.moved(accepted, x, whitened, energy)._replace(
            log_step=now.log_step + inputs["gain"] * (torch.where(is_finite, credit, WALL_CREDIT) - TARGET_ACCEPTANCE),
            acceptance=now.acceptance + inputs["share"] * credit,
            divergent=now.divergent + (is_finite & (error.abs() > (_FAR_OFF * allowed).clamp_min(_LEAST_FAR_OFF))),
            not_finite=now.not_finite + torch.where(is_finite, 0, inputs["share"]),
        )
        return {"chain": now, "direction": torch.where(accepted, after, -carry["direction"])}

    def warm_up(self, plan: WarmUpPlan, report: Report) -> None:
        """Tune as the exact kernels do, and then shorten the step until its measured bias is small."""
        self.tuning.leapfrogs = _FIRST_LEAPFROGS
        _WarmUp(self, plan, report, tunes_length=True).run()
        for attempt in range(_MOST_SHORTENINGS + 1):
            found = bias.measured(self, report)
            if found.size <= bias.TOLERANCE or self.dt is not None or attempt == _MOST_SHORTENINGS:
                break
            factor = float(np.clip(math.sqrt(bias.TOLERANCE / found.size / 2), *_SHORTENING))
            self.state = self.state._replace(log_step=self.state.log_step + math.log(factor))
            self.tuning.leapfrogs = min(self.tuning.leapfrogs / factor, MOST_LEAPFROGS)
        self.extras = self.extras | {"bias": self.state.x.new_tensor(found)}

    def info(self, state: ChainState, steps: int, iterations: int) -> dict[str, Any]:
        info = super().info(state, steps, iterations) | {"leapfrogs": math.ceil(self.tuning.leapfrogs)}
        rejected = float(state.not_finite.mean()) / max(iterations, 1)
        size, doubt, _ = self.extras["bias"].tolist()
        is_known = size > bias.TOLERANCE or not (doubt > bias.MOST_DOUBT or self._often_diverged(info))
        return info | {"acceptance": 1 - rejected, "bias": size if is_known else None}

    def _often_diverged(self, info: dict[str, Any]) -> bool:
        return info["divergent"] >= max(_FEWEST_DIVERGENT, _MOST_DIVERGENT * info["iterations"] * len(self.state.x))

    def problems(self, draws: Draws, states: Tensor) -> Iterator[str]:
        """Yield what a kernel with no Metropolis test gets wrong."""
        size, doubt, coordinate = self.extras["bias"].tolist()
        name, count = self.target.label(int(coordinate)), draws.info["divergent"]
        remedy = "Use method='auto', which is exact" + ", or leave dt out" * (self.dt is not None)
        if size > bias.TOLERANCE:
            yield f"method='mclmc' is biased: the mean or variance of {name} is off by about {size:.0%}. {remedy}"
        elif doubt > bias.MOST_DOUBT:
            yield f"the bias of method='mclmc' could not be measured, since a chain's path is chaotic or slow. {remedy}"
        if (share := 1 - draws.info["acceptance"]) > _MOST_AT_A_WALL:
            yield f"{share:.0%} of the steps were turned back at a wall, which method='mclmc' cannot follow. {remedy}"
        elif self._often_diverged(draws.info):
            yield (
                f"{count:,} steps diverged, so method='mclmc' misses a region of high curvature, such as a funnel's "
                "neck. Reparametrise (non-centred, for a hierarchy), or use method='auto'"
            )
        yield from jumps.problems(self.target, draws, states, self.state.x)


class _WarmUp(WindowedWarmUp):
    """Spaces the draws by a typical width, where a trajectory with a Metropolis test must cross the widest."""

    def duration(self, whitened: Tensor) -> float:
        typical = max(float(whitened.square().mean()), float(self._adapts))
        slow = max(whitening.weighted_variance(whitened), typical)
        if whitened.shape[1] <= LARGEST_DENSE:
            typical = slow = max(slow, whitening.widest_variance(whitened))
        self._tuning.persistence = (slow / typical) ** 0.25 if typical else 1.0
        return (slow * typical) ** 0.25
