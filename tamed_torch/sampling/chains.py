"""A batch of chains on an engine. Every rank holds all the chains, and advances its share of them."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.engines.choice import choose
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.fused import Fused
from tamed_torch.loop import Feed, Loop, Normal, Span, State
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.targets.target import Target
from tamed_torch.sampling.transition import ChainState, Controls, Dynamics, Force, Tip, fixed_length
from tamed_torch.support.ranks import Ranks

_IRRATIONALS = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1, math.sqrt(3) - 1
PROBE_STEPS = 8
_ITERATIONS_AT_ONCE = 1 << 13
_NONE = np.arange(0)
Report = Callable[[int, float], object]
_EAGER_COST = 1000  # For each coordinate. Beside its many passes over memory, a matrix product is cheap.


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
    depth: float = 0.0  # The step is shortened by exp(−depth·u²), for a uniform u.
    longest: float = math.inf  # For a trajectory that finds its own length.


class Snapshot(NamedTuple):
    """All that chains need to go on exactly."""

    state: ChainState
    metric: Metric
    clock: Clock
    own: dict[str, Tensor]  # What the method keeps besides.


class Chains:
    """Trajectories whose lengths are set ahead. Other methods differ in their loop, and in how they run it."""

    def __init__(self, target: Target, force: Force, start: Snapshot, engine: str, ranks: Ranks) -> None:
        self.target, self.force, self.engine = target, force, engine
        self.state, self.metric, self.clock, self.own = start
        self._ranks, self._share = ranks, ranks.share(len(self.state.x))
        self._build()

    @property
    def runs_on(self) -> str:
        return self._runner.name

    @property
    def rungs(self) -> int:
        """The points that each chain moves."""
        return 1

    @property
    def step_cost(self) -> float:
        """In multiply-adds, without the metric's."""
        if isinstance(self._runner, Eager):
            return _EAGER_COST * self.target.size
        matrix, kernel = self.metric.matrix, self._runner if isinstance(self._runner, Fused) else self._runner.first
        return kernel.program.cost - (0 if matrix is None else matrix.numel() * (2 if self.metric.is_dense else 4))

    def snapshot(self) -> Snapshot:
        return Snapshot(self.state, self.metric, self.clock, self.own)

    def change_metric(self, metric: Metric, state: ChainState) -> None:
        shapes = [[factor.shape for factor in each.factors] for each in (self.metric, metric)]
        self.metric, self.state = metric, state
        if shapes[0] != shapes[1]:
            self._build()

    def advance(self, iterations: int, pace: Pace, keep: np.ndarray, parts: int = 1) -> State:
        """Run whole trajectories, and return the first `parts` parts of the state after those in `keep`."""
        table, ends = self._controls(iterations, pace)
        outcome = self._runner.run(self._opening(), self._span(table, ends[keep], parts))
        self.state = ChainState(*map(self._ranks.gather, outcome.state[: len(self.state)]))
        self._tick(len(table), iterations)
        return tuple(self._ranks.gather(part, 1) for part in outcome.kept)

    def pass_time(self, iterations: int, pace: Pace, report: Report, keep: np.ndarray = _NONE, parts: int = 1) -> State:
        """`advance`, for warm-up. `report` gets the iterations and their seconds."""
        began = time.perf_counter()
        kept = self._in_pieces(iterations, pace, keep, parts)
        report(iterations, time.perf_counter() - began)
        return kept

    def draws(self, count: int, stride: int, pace: Pace) -> Tensor:
        """(count, chains, size): the states after each `stride` more trajectories."""
        return self._in_pieces(count * stride, pace, np.arange(1, count + 1) * stride - 1, 1)[0]

    def _in_pieces(self, iterations: int, pace: Pace, keep: np.ndarray, parts: int) -> State:
        """`advance`, with a table of controls that stays small however many iterations there are."""
        pieces = []
        for start in range(0, iterations, _ITERATIONS_AT_ONCE):
            length = min(_ITERATIONS_AT_ONCE, iterations - start)
            wanted = keep[(start <= keep) & (keep < start + length)] - start
            kept = self.advance(length, pace, wanted, parts)
            pieces += [kept] if len(wanted) or not start else []
        return pieces[0] if len(pieces) == 1 else tuple(map(torch.cat, zip(*pieces, strict=True)))

    def _build(self) -> None:
        span = self._span(self._probe(), np.arange(1), 2)
        self._runner = choose(replace(self._loop(), is_tried=True), self._opening(), span, self.engine, repeats=True)

    def _loop(self) -> Loop:
        parts = len(self.state)

        def step(*inputs: Tensor) -> State:
            *tip, initial_total, normals, controls = inputs[parts : parts + 6]
            now, dynamics = ChainState(*inputs[:parts]), self._dynamics(inputs[parts + 6 :])
            new = fixed_length(dynamics, now, Tip(*tip), initial_total, Controls(*controls.unbind()), normals)
            return (*new[0], *new[1], new[2])

        return Loop(step, (Normal((self.target.size + 2,), needed=parts + 5),), self._feeds(), forgiving=True)

    def _opening(self) -> State:
        """This rank's share of the loop's state, before a trajectory."""
        state = self._local(self.state)
        return (*state, state[0], state[1], state[1], state[2])

    def _probe(self) -> np.ndarray:
        """The first two steps are recorded. They stand still and decide nothing, so no error can spoil that."""
        table = self._controls(PROBE_STEPS, Pace())[0]
        table[:2, : len(Controls._fields)] = [name in ("draws", "begins") for name in Controls._fields]
        return table

    def _controls(self, iterations: int, pace: Pace) -> tuple[np.ndarray, np.ndarray]:
        return trajectories(self.clock.iterations, iterations, pace)

    def _span(self, table: np.ndarray, keep: np.ndarray, parts: int) -> Span:
        """The steps that follow the clock's, with these controls."""
        self._table, first = torch.from_numpy(table).to(self.state.x), self.clock.steps
        transposed = () if self.metric.matrix is None else (self.metric.matrix.T,)
        self._fed = [each.to(self.state.x).contiguous() for each in (*self.metric.factors, *transposed)]
        return Span(range(first, first + len(table)), self.clock.seed, self._share.start, first + keep, parts)

    def _tick(self, steps: int, iterations: int) -> None:
        self.clock = Clock(self.clock.seed, self.clock.steps + steps, self.clock.iterations + iterations)

    def _local(self, parts: State) -> State:
        return tuple(parts) if self._ranks.size == 1 else tuple(part[self._share] for part in parts)

    def _dynamics(self, factors: State) -> Dynamics:
        count = len(self.metric.factors)
        return Dynamics(self.target.evaluate, self.force, Metric(tuple(factors[:count]), *factors[count:]))

    def _feeds(self) -> tuple[Feed, ...]:
        """The controls, and the metric: fed, not captured, so that warm-up can change it without a new trace."""

        def controls(steps: range) -> Tensor:
            return self._table.narrow(0, steps.start - self.clock.steps, len(steps))

        def factor(position: int) -> Feed:
            def values(steps: range) -> Tensor:
                values = self._fed[position]
                return values.expand(len(steps), *values.shape)

            return Feed(values)

        return Feed(controls), *map(factor, range(len(self._fed)))


def trajectories(first: int, count: int, pace: Pace) -> tuple[np.ndarray, np.ndarray]:
    """A row of `Controls` for each step, and the rows at which the trajectories end.

    Lengths and steps vary by low-discrepancy sequences, so that no trajectory resonates with the target.
    """
    numbers = first + 1 + np.arange(count)
    length_jitter, step_jitter, descent = (numbers * irrational % 1 for irrational in _IRRATIONALS)
    shortening = np.exp(pace.depth * descent**2)
    lengths = np.maximum(1, np.ceil(pace.leapfrogs * shortening * (0.5 + length_jitter) - 0.5)).astype(np.int64)
    ends = np.cumsum(lengths) - 1
    table = np.zeros((ends[-1] + 1, len(Controls._fields)))
    table[ends - lengths + 1, :2], table[ends, 0], table[ends, 2] = 1, 1, 1
    table[:, 3] = np.repeat((1 + pace.jitter * (2 * step_jitter - 1)) / shortening, lengths)
    table[:, 4:] = pace.gain, pace.unadjusted
    return table, ends
