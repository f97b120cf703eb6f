"""Parallel tempering with non-reversible swaps (Syed et al., arXiv:1905.02939).

Each chain is a whole ladder, so the compiled step makes the swaps too. In whitened coordinates z, the rung of β has the
energy βU + (1 − β)‖z‖²/2s². The wide Gaussian keeps the hot rungs proper where U's tails are heavy. Even and odd pairs
of neighbours swap in alternation, in a step that stands still and evaluates each one's energy at the other's point.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Carry
from tamed_torch.loop import Normal
from tamed_torch.sampling.chains import Adaptation, Controls, Report, SamplerState, Tuning
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.kernels import base, leapfrog, thmc
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.transition import STATISTICS, ChainState, MetropolisTest, either, kinetic
from tamed_torch.support.precision import in_float64

# The numbers below are judgements, which trade the reach and the mixing of a ladder against its cost.
# The width s is 100 of the target's standard deviations, so a ladder finds modes within about 300 of them. It is
# larger if that would span under 10 units.
_WIDTH, _LEAST_SPAN, _MOST_WIDTH = 100.0, 10.0, 1e5
_FEWEST_RUNGS, _MOST_RUNGS = 8, 128  # Each rung costs as much as a chain.
_MOST_LEAPFROGS = 20
_TUNING_SCANS, _GAIN = (8, 8, 16, 16, 32, 32, 64, 64), 0.5  # The rungs are spaced anew after each of these rounds.
_SLOWEST_TRIP = 20  # The most scans for each rung between arrivals from the hot end. A good ladder takes under 2.
_RUNG = "rung_"
# For each rung: whether its replica has been at the hot end since it was last at the cold end, the arrivals of such
# replicas, and the sum of its swaps' probabilities of rejection.
_COUNTS = ("descends", "trips", "rejections")


class ParallelTempering(thmc.TamedHMC):
    """The kernel of method="tempered". An iteration is several scans, each a trajectory on every rung and then swaps.

    `state` is that of the cold rung. The extra tensors hold the whole ladder, with an axis of rungs after the chains.
    """

    decorrelates, pilot, fewest_rows = False, thmc.TamedHMC, 2
    disagreement_advice = (
        "The ladder is not being crossed often enough to weigh the modes; raise draws or thin, or pass ess"
    )

    @staticmethod
    def check(dt: float | None) -> None:
        if dt is not None:
            raise ValueError(f"method='tempered' learns a step for each temperature, but got dt={dt}; leave dt out")

    @classmethod
    def take_over(cls, warm: base.SamplerKernel, report: Report) -> base.SamplerKernel:
        """Build a ladder on each warm chain, space its rungs, and run until every start has had time to be replaced."""
        self = cls(warm.target, None, _ladders(warm.snapshot()), warm.engine, warm.ranks)
        for scans in _TUNING_SCANS:
            iterations = math.ceil(scans * max(1, 32 / len(self.state.x)) ** 0.5 / self._scans)
            self._refresh()
            self.iterate(iterations, Adaptation(_GAIN), report)
            self._respace(iterations * self._scans)
        steps = self._ladder.log_step  # All ladders take the lower quartile, which suits the narrowest mode too.
        self.extras |= {_RUNG + "log_step": steps.quantile(0.25, 0).expand_as(steps).contiguous()}
        self._refresh()
        for _ in range(2 * _SLOWEST_TRIP):
            self.iterate(math.ceil(self._rungs**2 / 3 / self._scans), Adaptation(), report)
            if self._trips >= 3 * self._rungs:
                break
        self._refresh()
        return self

    def normals(self) -> dict[str, Normal]:
        return {"normals": Normal((self._rungs, self.target.size + 2), needed="controls")}

    def constants(self) -> dict[str, Tensor]:
        return {"betas": self.extras["betas"]}

    def carry(self) -> Carry:
        counts = {name: self.extras[name] for name in _COUNTS}
        return _cold(self._ladder) | thmc.opening(self._ladder) | counts

    def store(self, carry: Carry) -> None:
        parts = carry["chain"].named(_RUNG) | {name: carry[name] for name in _COUNTS}
        self.extras = self.extras | {name: self.ranks.gather(part) for name, part in parts.items()}
        cold = ChainState._make(part[:, 0] for part in self._ladder)
        means = {name: getattr(cold, name) / self._scans for name in ("acceptance", "divergent", "not_finite")}
        self.state = cold._replace(x=self._placed(cold.x), **means)

    def controls(self, iterations: int, tuning: Tuning, adaptation: Adaptation) -> tuple[Controls, np.ndarray]:
        """Return the controls of the trajectories, with a step of swaps after each."""
        scans, first = iterations * self._scans, self.counters.iterations * self._scans
        short = replace(tuning, leapfrogs=min(tuning.leapfrogs, _MOST_LEAPFROGS))
        controls, ends = thmc.trajectories(first, scans, short, adaptation)
        controls |= dict.fromkeys(("swaps", "odd"), np.zeros_like(controls["ends"]))
        swap: dict[str, Any] = {"uses_normals": 1, "swaps": 1, "odd": (first + np.arange(scans)) % 2}
        controls = {name: np.insert(column, ends + 1, swap.get(name, 0)) for name, column in controls.items()}
        return controls, (ends + 1 + np.arange(scans))[self._scans - 1 :: self._scans]

    def step(self, carry: Carry, inputs: Carry) -> Carry:
        """Take a leapfrog step on every rung, or else a step of length 0 from the partner's point, to test a swap."""
        swaps, is_odd, scale = inputs["swaps"] > 0, inputs["odd"] > 0, carry["chain"].log_step.exp()

        def opposite(own: Tensor) -> Tensor:
            return torch.where(is_odd, own[:, self._partners["odd"]], own[:, self._partners["even"]])

        def force(gradient: Tensor, z: Tensor) -> Tensor:
            """Tame a rung's gradient in units of its step, which tells how wide the rung is."""
            return self.force.at((gradient * scale).flatten(0, 1), z.flatten(0, 1)).view_as(z) / scale

        dynamics = leapfrog.Dynamics(lambda z: self._tempered(z, inputs["betas"]), force, Metric())
        start = either(swaps, (opposite(carry["chain"].x), 0, 0), carry["point"])
        new, energy = thmc.trajectory_step(dynamics, carry | {"point": start}, inputs)

        change, exponential = energy - new["chain"].energy, kinetic(inputs["normals"][..., -2:])
        leads = torch.where(is_odd, self._is_colder["odd"], self._is_colder["even"])
        test = MetropolisTest.of(change + opposite(change))
        accepted = swaps & (test.error < torch.where(leads, exponential, opposite(exponential)))
        now = new["chain"].moved(accepted, new["point"].x, new["point"].whitened_gradient, energy)
        descends = torch.where(accepted, opposite(carry["descends"]), carry["descends"])
        new["trips"] = carry["trips"] + torch.where(self._is_cold, descends, 0)
        new["descends"] = torch.where(self._is_cold, 0, torch.where(self._is_hot, 1, descends))
        new["rejections"] = carry["rejections"] + torch.where(swaps & leads, 1 - test.probability, 0)
        return new | _cold(now) | {"chain": now}

    def advance(self, iterations: int, adaptation: Adaptation, keep: np.ndarray, through: str = "x") -> Carry:
        kept = super().advance(iterations, adaptation, keep, "cold_statistics")
        energy, acceptance, divergent = kept["cold_statistics"].split(1, -1)
        # Draws are placed one at a time, since the rounding of a matrix product may depend on its size.
        x = torch.stack([self._placed(z) for z in kept["cold_z"]]) if len(keep) else kept["cold_z"]
        return {"x": x, "energy": energy, "acceptance": acceptance / self._scans, "divergent": divergent / self._scans}

    def info(self, state: ChainState, steps: int, iterations: int) -> dict[str, Any]:
        return super().info(state, steps * self._rungs, iterations) | {"rungs": self._rungs}

    def problems(self, draws: Draws, states: Tensor) -> Iterator[str]:
        yield from super().problems(draws, states)
        scans, slowest = draws.info["iterations"] * self._scans, _SLOWEST_TRIP * self._rungs
        if scans >= 2 * slowest and self._trips * slowest < scans:
            yield (
                f"the ladder is not being crossed: replicas came down its {self._rungs} rungs {self._trips:.1f} times "
                "for each chain, so the modes' weights may be wrong. The target may change abruptly with the "
                "temperature, as a spike on a slab does. Raise draws or thin, or sample each mode by itself through "
                "init"
            )

    @property
    def _ladder(self) -> ChainState:
        """The state of every rung, in whitened coordinates."""
        return ChainState.from_named(self.extras, _RUNG)

    @property
    def _trips(self) -> float:
        """The mean number of replicas that have come down a ladder from the hot end to the cold end."""
        return float(self.extras["trips"][:, 0].mean())

    def _build(self) -> None:
        """Make the tensors that the step captures, and then the loop."""
        self._rungs = rungs = len(self.extras["betas"])
        self._scans, numbers = 1 + rungs // 4, torch.arange(rungs, device=self.state.x.device)
        self._whitening = self.metric.to(self.state.x)
        upward = torch.where(numbers % 2 == 0, 1, -1)
        self._partners = {"even": (numbers + upward).clamp(0, rungs - 1), "odd": (numbers - upward).clamp(0, rungs - 1)}
        self._is_colder = {name: (partner > numbers).unsqueeze(1) for name, partner in self._partners.items()}
        self._is_cold, self._is_hot = (numbers == 0).unsqueeze(1), (numbers == rungs - 1).unsqueeze(1)
        super()._build()

    def _placed(self, z: Tensor) -> Tensor:
        """Return the target's coordinates of whitened points."""
        return self.extras["centre"] + self._whitening.push(z)

    def _tempered(self, z: Tensor, betas: Tensor) -> tuple[Tensor, Tensor]:
        """Return each rung's energy and its gradient. The hottest β is 1/s²."""
        energy, gradient = self.target.evaluate(self._placed(z.flatten(0, 1)))
        confinement = (1 - betas) * betas[-1]
        whitened_gradient = betas * self._whitening.pull(gradient).view_as(z) + confinement * z
        return (betas * energy.view(*z.shape[:2], 1) + confinement * kinetic(z))[..., 0], whitened_gradient

    def _refresh(self) -> None:
        """Evaluate the rungs at their present temperatures, and set their counts to 0."""
        z, log_step = self._ladder.x, self._ladder.log_step
        energy, whitened_gradient = self._tempered(z, self.extras["betas"])
        self.extras = self.extras | ChainState.at(z, whitened_gradient, energy.unsqueeze(-1), log_step).named(_RUNG)
        self.extras |= dict.fromkeys(("trips", "rejections"), torch.zeros_like(log_step))

    def _respace(self, scans: int) -> None:
        """Move the temperatures, and their steps, so that all pairs of neighbours reject swaps equally often."""
        betas, log_step, numbers = self.extras["betas"], self._ladder.log_step, np.arange(self._rungs)
        rejections = (self.extras["rejections"].mean(0)[:-1, 0] * 2 / scans).cpu().double().numpy()
        barrier = np.r_[0, np.cumsum(rejections + 0.02)]  # The small addition keeps the barrier strictly increasing.
        places = np.interp(np.linspace(0, barrier[-1], self._rungs), barrier, numbers)
        weights = torch.from_numpy(np.maximum(0, 1 - np.abs(places[:, None] - numbers))).to(betas)
        self.extras = self.extras | {"betas": (weights @ betas.log()).exp(), _RUNG + "log_step": weights @ log_step}


def _cold(ladder: ChainState) -> Carry:
    """Return the parts of the carry that a draw keeps, which are those of the cold rung."""
    statistics = torch.cat([getattr(ladder, name)[:, 0] for name in STATISTICS], -1)
    return {"cold_z": ladder.x[:, 0], "cold_statistics": statistics}


def _ladders(cold: SamplerState) -> SamplerState:
    """Return a ladder for each chain, with geometrically spaced rungs that all start at the chain's point."""
    state, metric = cold.state, cold.metric
    (chains, size), centre = state.x.shape, state.x.mean(0)
    width = min(max(_WIDTH, _LEAST_SPAN / float(metric.scales().median())), _MOST_WIDTH)
    barrier = 2 * math.log(width) * math.sqrt(size / 2 / math.pi)  # This is a Gaussian's sum of rejection rates.
    rungs = min(max(math.ceil(1.5 * barrier) + 2, _FEWEST_RUNGS), _MOST_RUNGS)
    betas = (width ** -torch.linspace(0, 2, rungs, dtype=torch.float64, device="cpu")).unsqueeze(1).to(centre)
    z = metric.whiten(in_float64(state.x - centre)).to(centre)[:, None].repeat(1, rungs, 1)
    zeros = z.new_zeros(chains, rungs, 1)
    ladder = ChainState.at(z, z, zeros, state.log_step[:, None] - betas.log() / 2)
    extras = {"centre": centre, "betas": betas} | ladder.named(_RUNG) | dict.fromkeys(_COUNTS, zeros)
    return cold._replace(tuning=replace(cold.tuning, saw_another_mode=False, depth=0.0), extras=extras)
