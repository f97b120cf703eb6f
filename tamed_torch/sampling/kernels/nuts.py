"""The No-U-Turn sampler, run in rounds. In a round, every chain completes the same number of trajectories."""

import math

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Carry
from tamed_torch.loop import Normal
from tamed_torch.sampling.chains import PROBE_ITERATIONS, Adaptation, Controls, Tuning, points_and_statistics
from tamed_torch.sampling.kernels import nuts_tree
from tamed_torch.sampling.kernels.thmc import TamedHMC
from tamed_torch.sampling.transition import STATISTICS

_UNIFORM_STREAM = 2
_NUMBERS_A_LAUNCH = 1 << 21  # A judgement: a launch keeps every step's state, so this bounds its memory.
# Chains wait for the slowest only at the end of a round, so long rounds lose least, but they hold more draws in memory.
# These numbers are judgements, and the draws depend on them.
_NUMBERS_A_ROUND, _SHORTEST_ROUND, _LONGEST_ROUND = 1 << 21, 10, 100


class NoUTurn(TamedHMC):
    """The kernel of method="nuts". Each trajectory goes on until it turns back, so the chains drift out of step.

    The extra tensors hold the draws of the latest round that have not been asked for yet, and their statistics.
    """

    runs_ahead, tunes_length = True, False

    def normals(self) -> dict[str, Normal]:
        momentum = Normal((self.target.size,), needed="tree")
        return {"momentum": momentum, "for_uniforms": Normal((nuts_tree.UNIFORMS,), _UNIFORM_STREAM)}

    def carry(self) -> Carry:
        return nuts_tree.opening(self.state)

    def step(self, carry: Carry, inputs: Carry) -> Carry:
        return nuts_tree.step(self.dynamics(inputs), carry, inputs)

    def probe(self) -> Controls:
        """Return controls under which the chains rest for the two steps that are recorded, and then move briefly."""
        controls = _constant_controls(2 + PROBE_ITERATIONS, PROBE_ITERATIONS, Tuning(), Adaptation(longest=3))
        controls["quota"][:2] = 0
        return controls

    def advance(self, iterations: int, adaptation: Adaptation, keep: np.ndarray, through: str = "x") -> Carry:
        """Run one round, by launching steps until the slowest chain has completed `iterations` trajectories."""
        kept: Carry = {}
        carry, first_step, x = self._local_carry(), self.counters.steps, self.state.x[self._share]
        # The outputs have a row for each trajectory that is kept, and a last row to which all the others are written.
        rows = torch.full((iterations + 1,), len(keep), device=x.device)
        rows[torch.from_numpy(keep) + 1] = torch.arange(len(keep), device=x.device)
        while (slowest := int(carry["done"].min())) < iterations:
            steps_each = (self.counters.steps - first_step + self.tuning.leapfrogs) / (slowest + 1)
            length = int(max(4, min((iterations - slowest + 1) * steps_each, _NUMBERS_A_LAUNCH / x.numel())))
            controls, before = _constant_controls(length, iterations, self.tuning, adaptation), carry["done"]
            carry, history = self._run(carry, controls, np.arange(length), through)
            done = history.pop("done")[:, :, 0]
            step, chain = (done > torch.cat([before.T, done[:-1]])).nonzero(as_tuple=True)
            kept = kept or {name: x.new_empty(len(keep) + 1, *part.shape[1:]) for name, part in history.items()}
            for name, values in history.items():
                kept[name][rows[done[step, chain].long()], chain] = values[step, chain]
            # Steps after the last chain's last trajectory do not count, so the launches leave no trace in the noise.
            self._count(length if int(carry["done"].min()) < iterations else int(step.max()) + 1, 0)
        self.store(carry)
        self._count(self.ranks.largest(self.counters.steps) - self.counters.steps, iterations)
        return {name: self.ranks.gather(part[:-1], 1) for name, part in kept.items()}

    def draws(self, count: int, stride: int) -> tuple[Tensor, Tensor]:
        """Return the next draws from rounds of a fixed length, so that they do not depend on how many are asked for."""
        length = min(max(_NUMBERS_A_ROUND // self.state.x.numel(), _SHORTEST_ROUND), _LONGEST_ROUND)
        x, pieces, passed = self.extras.get("ahead", self.state.x[None][:0]), [], 0
        ahead = x, self.extras.get("statistics", x.new_full((*x.shape[:2], len(STATISTICS)), math.nan))
        while passed < count * stride:
            if not len(ahead[0]):
                ahead = points_and_statistics(self.advance(length, Adaptation(), np.arange(length), STATISTICS[-1]))
            used = min(len(ahead[0]), count * stride - passed)
            pieces.append([part[(-passed - 1) % stride : used : stride].clone() for part in ahead])
            ahead, passed = (ahead[0][used:], ahead[1][used:]), passed + used
        self.extras = {"ahead": ahead[0], "statistics": ahead[1]}
        x, statistics = map(torch.cat, zip(*pieces, strict=True))
        return x, statistics


def _constant_controls(steps: int, quota: int, tuning: Tuning, adaptation: Adaptation) -> Controls:
    """Return the controls of steps in which a chain rests once it has completed `quota` trajectories."""
    row = {"quota": quota, "longest": min(adaptation.longest, nuts_tree.LONGEST), "jitter": tuning.jitter}
    row |= {"gain": adaptation.gain, "depth": tuning.depth}
    return {name: np.full(steps, value) for name, value in row.items()}
