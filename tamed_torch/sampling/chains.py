"""Runs a sampler kernel's step on an engine. Every rank holds all the chains, and advances its share of them."""

import abc
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Carry, Layout, Signature
from tamed_torch.engines.choice import choose
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.fused import Fused
from tamed_torch.loop import Feed, Normal, Span
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.targets.target import Target
from tamed_torch.sampling.transition import STATISTICS, ChainState
from tamed_torch.support.ranks import Ranks

# An engine records a step, and checks the compiled code, on this many iterations, keeping this many parts of the carry.
PROBE_ITERATIONS, _PROBE_PARTS = 8, 2
_ITERATIONS_AT_ONCE = 1 << 13  # A judgement: the table of controls stays small, and a launch still repays its cost.
# The eager engine's cost for each coordinate, in multiply-adds. This is a judgement: beside the engine's many passes
# over memory, a matrix product is cheap.
_EAGER_COST = 1000
_NONE = np.arange(0)
Report = Callable[[int, float], object]  # Is told of some iterations, and of the seconds that they took.
Controls = dict[str, np.ndarray]  # Named numbers that all chains share, with an entry for each step.


class Counters(NamedTuple):
    """How far the chains have come. The steps number the noise, and the iterations number the jitter."""

    seed: int
    steps: int = 0
    iterations: int = 0


@dataclass
class Tuning:
    """What warm-up has learned and seen, besides the metric and the step. Stored runs use these names."""

    leapfrogs: float = 1.0  # The mean number of steps in an iteration.
    jitter: float = 0.0  # The step varies by up to this share from one iteration to the next.
    restarts: int = 0
    saw_another_mode: bool = False
    depth: float = 0.0  # Each iteration shortens the step by the factor exp(−depth·u²), for a uniform u.
    persistence: float = 1.0  # A direction that outlasts an iteration is remembered for this many of them.
    reflections: float = 0.0  # The faces of a polytope that a chain meets in a unit of time.

    def stored(self) -> dict[str, Any]:
        """Return the fields that differ from their defaults, so that a release which lacks the others can read them."""
        return {name: value for name, value in asdict(self).items() if value != getattr(Tuning, name)}


class Adaptation(NamedTuple):
    """What a stretch of warm-up does differently from sampling. The defaults are those of sampling."""

    gain: float = 0.0  # The rate at which each chain adapts its own step.
    longest: float = math.inf  # The most steps in a trajectory that finds its own length.
    substeps: tuple[float, ...] = ()  # An unadjusted kernel splits each step into these shares, to measure its bias.


class SamplerState(NamedTuple):
    """All that chains need in order to go on exactly."""

    state: ChainState
    metric: Metric
    counters: Counters
    tuning: Tuning
    extras: dict[str, Tensor]  # Any further tensors that the kernel keeps. They are stored with the draws.


def points_and_statistics(kept: Carry) -> tuple[Tensor, Tensor]:
    return kept["x"], torch.cat([kept[name] for name in STATISTICS], -1)


class Chains(abc.ABC):
    """A batch of chains in motion. A subclass defines the step, and this class runs it.

    A step is one pass of the engine's loop, with one evaluation of the energy. An iteration is one transition of the
    Markov chain, and may take several steps.
    """

    keeps_its_speed = False  # Whether a chain far from the target needs the warm-up's help to return in time.
    longest_step = math.inf  # A kernel that would accept any step on a flat energy bounds the step that it learns.

    def __init__(self, target: Target, dt: float | None, start: SamplerState, engine: str, ranks: Ranks) -> None:
        self.target, self.dt, self.engine, self.ranks = target, dt, engine, ranks
        self.restore(start)
        self._share = ranks.share(len(self.state.x))
        self._build()

    @abc.abstractmethod
    def normals(self) -> dict[str, Normal]:
        """Return the normals that each step draws. A `needed` of "controls" refers to the first control."""

    @abc.abstractmethod
    def step(self, carry: Carry, inputs: Carry) -> Carry:
        """Return the carry after one step. `inputs` holds the normals, the controls and the constants, by name."""

    def carry(self) -> Carry:
        """Return the carry with which an iteration begins."""
        return {"chain": self.state}

    def store(self, carry: Carry) -> None:
        """Keep what lasts of this rank's carry after some whole iterations."""
        self.state = ChainState(*map(self.ranks.gather, carry["chain"]))

    def controls(self, iterations: int, tuning: Tuning, adaptation: Adaptation) -> tuple[Controls, np.ndarray]:
        """Return the controls of the next iterations, and the steps that end them. By default each takes one step."""
        return {"ends": np.ones(iterations), "gain": np.full(iterations, adaptation.gain)}, np.arange(iterations)

    def probe(self) -> Controls:
        """Return the controls under which an engine records the step, and checks the compiled code."""
        return self.controls(PROBE_ITERATIONS, Tuning(), Adaptation())[0]

    def constants(self) -> dict[str, Tensor]:
        """Return the tensors that are fed to every step, so that warm-up can change them without a new trace."""
        return self.metric.named() | ({} if self.metric.matrix is None else {"transposed": self.metric.matrix.T})

    @property
    def runs_on(self) -> str:
        """The name of the engine that was chosen."""
        return self._runner.name

    @property
    def step_cost(self) -> float:
        """The cost of a step in multiply-adds, without the cost of the metric."""
        if isinstance(self._runner, Eager):
            return _EAGER_COST * self.target.size
        matrix, fused = self.metric.matrix, self._runner if isinstance(self._runner, Fused) else self._runner.first
        return fused.program.cost - (0 if matrix is None else matrix.numel() * (2 if self.metric.is_dense else 4))

    def snapshot(self) -> SamplerState:
        return SamplerState(self.state, self.metric, self.counters, self.tuning, self.extras)

    def restore(self, snapshot: SamplerState) -> None:
        """Go back to a snapshot. Its metric must have the form for which the loop was built."""
        self.state, self.metric, self.counters, self.tuning, self.extras = snapshot

    def change_metric(self, metric: Metric, state: ChainState) -> None:
        """Adopt a metric and the state that goes with it. A metric of another shape needs a new trace."""
        old_shapes, new_shapes = ([factor.shape for factor in each.factors] for each in (self.metric, metric))
        self.metric, self.state = metric, state
        if old_shapes != new_shapes:
            self._build()

    def iterate(
        self, iterations: int, adaptation: Adaptation, report: Report, keep: np.ndarray = _NONE, through: str = "x"
    ) -> Carry:
        """Call `advance` in pieces, so that the table of controls stays small, and report how long that took."""
        began, pieces, kept = time.perf_counter(), [], {}
        for start in range(0, iterations, _ITERATIONS_AT_ONCE):
            length = min(_ITERATIONS_AT_ONCE, iterations - start)
            wanted = keep[(start <= keep) & (keep < start + length)] - start
            kept = self.advance(length, adaptation, wanted, through)
            pieces += [kept] if len(wanted) or not start else []
        report(iterations, time.perf_counter() - began)
        return pieces[0] if len(pieces) == 1 else {name: torch.cat([each[name] for each in pieces]) for name in kept}

    def draws(self, count: int, stride: int) -> tuple[Tensor, Tensor]:
        """Return the points after each `stride` further iterations, and their `STATISTICS`, as (count, chains, ...)."""
        keep = np.arange(1, count + 1) * stride - 1
        return points_and_statistics(self.iterate(count * stride, Adaptation(), lambda *_: None, keep, STATISTICS[-1]))

    def advance(self, iterations: int, adaptation: Adaptation, keep: np.ndarray, through: str = "x") -> Carry:
        """Run whole iterations, and return the carry's parts up to `through` after each iteration in `keep`."""
        controls, ends = self.controls(iterations, self.tuning, adaptation)
        carry, kept = self._run(self._local_carry(), controls, ends[keep], through)
        self.store(carry)
        self._count(int(ends[-1]) + 1, iterations)
        return {name: self.ranks.gather(part, 1) for name, part in kept.items()}

    def _run(self, carry: Carry, controls: Controls, keep: np.ndarray, through: str) -> tuple[Carry, Carry]:
        """Take a step for each row of controls. Return the last carry, and the parts kept after the steps in `keep`."""
        names = [field for name, part in carry.items() for field in getattr(part, "_fields", [name])]
        outcome = self._runner.run(self._layout.pack(carry), self._span(controls, keep, names.index(through) + 1))
        return self._layout.unpack(outcome.state), dict(zip(names, outcome.kept, strict=False))

    def _build(self) -> None:
        """Make the loop, and choose the engine that runs it."""
        carry, probe = self._local_carry(), self.probe()
        span = self._span(probe, np.arange(1), _PROBE_PARTS)

        def step(carry: Carry, inputs: Carry) -> Carry:
            return self.step(carry, inputs | dict(zip(probe, inputs["controls"].unbind(), strict=True)))

        def constant(name: str) -> Feed:
            return Feed(lambda steps: self._constants[name].expand(len(steps), *self._constants[name].shape))

        rows = Feed(lambda steps: self._table.narrow(0, steps.start - self.counters.steps, len(steps)))
        signature = Signature(carry, self.normals(), {"controls": rows} | {n: constant(n) for n in self._constants})
        loop, self._layout = signature.loop(step, forgiving=True, is_tried=True), signature.state
        self._runner = choose(loop, self._layout.pack(carry), span, self.engine, repeats=True)

    def _span(self, controls: Controls, keep: np.ndarray, parts: int) -> Span:
        """Load the feeds, and return the span of the next steps."""
        self._table = torch.from_numpy(np.stack(list(controls.values()), 1, dtype=float)).to(self.state.x)
        self._constants = {name: each.to(self.state.x).contiguous() for name, each in self.constants().items()}
        first = self.counters.steps
        return Span(range(first, first + len(self._table)), self.counters.seed, self._share.start, first + keep, parts)

    def _count(self, steps: int, iterations: int) -> None:
        self.counters = Counters(self.counters.seed, self.counters.steps + steps, self.counters.iterations + iterations)

    def _local_carry(self) -> Carry:
        """Return this rank's share of `carry`."""
        layout = Layout(carry := self.carry())
        return carry if self.ranks.size == 1 else layout.unpack([part[self._share] for part in layout.pack(carry)])
