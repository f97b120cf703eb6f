"""Runs the No-U-Turn sampler in rounds, in each of which every chain completes as many trajectories."""

import numpy as np
import torch
from torch import Tensor

from tamed_torch.loop import Loop, Normal, State
from tamed_torch.sampling import nuts
from tamed_torch.sampling.chains import PROBE_STEPS, Chains, Pace
from tamed_torch.sampling.transition import ChainState

_COIN_STREAM = 2
_NUMBERS_A_LAUNCH = 1 << 21
# Chains wait for the slowest only at the end of a round, so long ones lose least. The draws depend on these numbers.
_NUMBERS_A_ROUND, _SHORTEST_ROUND, _LONGEST_ROUND = 1 << 21, 10, 100


class NutsChains(Chains):
    """Its own tensor "ahead" holds the draws of the latest round that have not been asked for yet."""

    def advance(self, iterations: int, pace: Pace, keep: np.ndarray, parts: int = 1) -> State:
        state, first_step = self._opening(), self.clock.steps
        chains, size = state[1].shape
        # A row for each trajectory that is kept, and a last one for the others.
        rows = torch.full((iterations + 1,), len(keep), device=state[0].device)
        rows[torch.from_numpy(keep) + 1] = torch.arange(len(keep), device=rows.device)
        kept = [part.new_empty(len(keep) + 1, chains, size) for part in state[1 : 1 + parts]]
        orders = [iterations, min(pace.longest, nuts.LONGEST), pace.jitter, pace.gain, pace.depth]
        while (slowest := int(state[0].min())) < iterations:
            each = (self.clock.steps - first_step + pace.leapfrogs) / (slowest + 1)
            length = int(max(4, min((iterations - slowest + 1) * each, _NUMBERS_A_LAUNCH / (chains * size))))
            span = self._span(np.tile(np.array(orders, float), (length, 1)), np.arange(length), 1 + parts)
            outcome = self._runner.run(state, span)
            done = outcome.kept[0][:, :, 0]
            step, chain = (done > torch.cat([state[0].T, done[:-1]])).nonzero(as_tuple=True)
            for output, values in zip(kept, outcome.kept[1:], strict=True):
                output[rows[done[step, chain].long()], chain] = values[step, chain]
            state = outcome.state
            # Steps after the last chain's last trajectory do not count, so the launches leave no trace in the noise.
            self._tick(length if int(state[0].min()) < iterations else int(step.max()) + 1, 0)
        self.state = ChainState(*map(self._ranks.gather, state[1 : 1 + len(self.state)]))
        self._tick(self._ranks.largest(self.clock.steps) - self.clock.steps, iterations)
        return tuple(self._ranks.gather(part[:-1], 1) for part in kept)

    def draws(self, count: int, stride: int, pace: Pace) -> Tensor:
        length = min(max(_NUMBERS_A_ROUND // self.state.x.numel(), _SHORTEST_ROUND), _LONGEST_ROUND)
        ahead, pieces, passed = self.own.get("ahead", self.state.x[None][:0]), [], 0
        while passed < count * stride:
            if not len(ahead):
                (ahead,) = self.advance(length, pace, np.arange(length))
            used, ahead = ahead[: count * stride - passed], ahead[count * stride - passed :]
            pieces.append(used[(-passed - 1) % stride :: stride].clone())
            passed += len(used)
        self.own = {"ahead": ahead}
        return torch.cat(pieces)

    def _loop(self) -> Loop:
        first = 1 + len(self.state)
        parts = first + len(nuts.Tree._fields)

        def step(*inputs: Tensor) -> State:
            fresh, coins, orders, *factors = inputs[parts:]
            now, tree, dynamics = (
                ChainState(*inputs[1:first]),
                nuts.Tree(*inputs[first:parts]),
                self._dynamics(tuple(factors)),
            )
            done, now, tree = nuts.turn(dynamics, inputs[0], now, tree, nuts.Orders(*orders.unbind()), fresh, coins)
            return done, *now, *tree

        normals = Normal((self.target.size,), needed=first), Normal((nuts.COINS,), _COIN_STREAM)
        return Loop(step, normals, self._feeds(), forgiving=True)

    def _opening(self) -> State:
        state = ChainState(*self._local(self.state))
        return torch.zeros_like(state.energy), *state, *nuts.Tree.unplanted(state)

    def _probe(self) -> np.ndarray:
        """The chains rest while the step is recorded."""
        return np.array([[0, 1, 0, 0, 0]] * 2 + [[PROBE_STEPS, 3, 0, 0, 0]] * PROBE_STEPS, float)
