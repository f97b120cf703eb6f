"""A batch of chains on an engine. Every rank holds all the chains, and advances its share of them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tamed_torch.engines.choice import choose
from tamed_torch.loop import Feed, Loop, Normal, Span, State
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.transition import ChainState, Controls, Force, leapfrog
from tamed_torch.stepping.functions import Function, energy_and_gradient
from tamed_torch.support.ranks import Ranks

_IRRATIONALS = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1


@dataclass
class Clock:
    """Where the chains stand in their noise and their jitter."""

    seed: int
    steps: int = 0
    iterations: int = 0


@dataclass(frozen=True)
class Pace:
    leapfrogs: float = 1.0  # The mean for a trajectory.
    jitter: float = 0.0  # Of the step.
    gain: float = 0.0  # Of each chain's own adaptation of its step.
    unadjusted: bool = False


def chains_at(x: Tensor, slope: Tensor, energy: Tensor, log_step: Tensor, *sums: Tensor) -> ChainState:
    zeros = torch.zeros_like(energy)
    acceptance, divergent, not_finite = sums or (zeros, zeros, zeros)
    return ChainState(x, slope, energy, log_step, acceptance, divergent, not_finite, x, slope, slope, zeros)


def starting_state(energy: Function, x: Tensor, step: float) -> ChainState:
    value, gradient = energy_and_gradient(energy, x)
    for name, values in (("start", x), ("energy", value[:, None]), ("energy's gradient", gradient)):
        bad = (~values.isfinite()).any(1).nonzero()[:, 0]
        if len(bad):
            raise ValueError(
                f"the {name} is not finite at the start of chain {int(bad[0])} ({len(bad)} of {len(x)} chains); "
                "pass an init inside the support, or declare constraints through dim={name: constraint}"
            )
    return chains_at(x, gradient, value[:, None], torch.full_like(value[:, None], math.log(step)))


class Chains:
    def __init__(
        self,
        energy: Function,
        force: Force,
        metric: Metric,
        state: ChainState,
        clock: Clock,
        engine: str,
        ranks: Ranks,
    ) -> None:
        self.energy, self.force, self.metric, self.state, self.clock = energy, force, metric, state, clock
        self._ranks, self._share = ranks, ranks.share(len(state.x))
        parts = len(state)

        def step(*inputs: Tensor) -> State:
            normals, controls, *factors = inputs[parts:]
            now = ChainState(*inputs[:parts])
            return leapfrog(energy, force, Metric(tuple(factors)), now, Controls(*controls.unbind()), normals)

        # The metric is fed, not captured, so that warm-up can change it without tracing the step again.
        feeds = [Feed(self._controls), *(self._factor(position) for position in range(len(metric.factors)))]
        loop = Loop(step, (Normal((state.x.shape[1] + 2,)),), tuple(feeds))
        span = self._plan(8, Pace(), np.arange(1), 2)
        self._runner = choose(loop, self._local(), span, engine, repeats=True)
        self.engine = self._runner.name

    def advance(self, iterations: int, pace: Pace, keep: np.ndarray, parts: int = 1) -> State:
        """Run whole trajectories, and return the first `parts` parts of the state after those in `keep`."""
        span = self._plan(iterations, pace, keep, parts)
        outcome = self._runner.run(self._local(), span)
        self.state = ChainState(*map(self._ranks.gather, outcome.state))
        self.clock = Clock(self.clock.seed, span.steps.stop, self.clock.iterations + iterations)
        return tuple(self._ranks.gather(part, 1) for part in outcome.kept)

    def _local(self) -> State:
        return self.state if self._ranks.size == 1 else tuple(part[self._share] for part in self.state)

    def _plan(self, iterations: int, pace: Pace, keep: np.ndarray, parts: int) -> Span:
        """Lengths and steps vary by low-discrepancy sequences, so that no trajectory resonates with the target."""
        numbers = self.clock.iterations + 1 + np.arange(iterations)
        length_jitter, step_jitter = (numbers * irrational % 1 for irrational in _IRRATIONALS)
        lengths = np.maximum(1, np.ceil(pace.leapfrogs * (0.5 + length_jitter) - 0.5)).astype(np.int64)
        ends = np.cumsum(lengths) - 1
        table = np.zeros((ends[-1] + 1, len(Controls._fields)))
        table[ends - lengths + 1, 0], table[ends, 1] = 1, 1
        table[:, 2] = np.repeat(1 + pace.jitter * (2 * step_jitter - 1), lengths)
        table[:, 3:] = pace.gain, pace.unadjusted
        self._table = torch.from_numpy(table).to(self.state.x)
        first = self.clock.steps
        return Span(range(first, first + len(table)), self.clock.seed, self._share.start, first + ends[keep], parts)

    def _controls(self, steps: range) -> Tensor:
        return self._table.narrow(0, steps.start - self.clock.steps, len(steps))

    def _factor(self, position: int) -> Feed:
        def values(steps: range) -> Tensor:
            factor = self.metric.factors[position].to(self.state.x)
            return factor.expand(len(steps), *factor.shape)

        return Feed(values)
