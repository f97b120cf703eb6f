"""Parallel tempering with non-reversible swaps (Syed et al., arXiv:1905.02939).

Each chain is a whole ladder, so a kernel makes the swaps too. In whitened coordinates z, the rung of β has the energy
βU + (1 − β)‖z‖²/2s². The wide Gaussian keeps the hot rungs proper where U's tails are heavy. Even and odd pairs of
neighbours take turns to swap, in a step that stands still and takes each one's energy at the other's point.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.loop import Feed, Loop, Normal, State
from tamed_torch.sampling.chains import Chains, Pace, Report, Snapshot, trajectories
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.transition import ChainState, Controls, Dynamics, Tip, Verdict, fixed_length, kinetic
from tamed_torch.support.precision import in_float64

# s is this many of the target's standard deviations, or more if that is under this many units.
_WIDTH, _LEAST_SPAN, _MOST_WIDTH = 100.0, 10.0, 1e5
_FEWEST_RUNGS, _MOST_RUNGS = 8, 128
_MOST_LEAPFROGS = 20
_TUNING_SCANS = (8, 8, 16, 16, 32, 32, 64, 64)
_SLOWEST_TRIP = 20  # Scans for each rung, between arrivals from the hot end. A good ladder takes under 2.
_RUNG_PARTS = tuple(f"rung_{name}" for name in ChainState._fields)
# Whether a replica was at the hot end since it was last at the cold one; its arrivals; and the swaps' rejections.
_COUNTS = ("descends", "trips", "rejections")


def ladders(cold: Snapshot) -> Snapshot:
    """Every rung of a chain starts at its state."""
    state, metric = cold.state, cold.metric
    (chains, size), centre = state.x.shape, state.x.mean(0)
    typical = float(metric.scales().median()) if metric.factors else 1.0
    width = min(max(_WIDTH, _LEAST_SPAN / typical), _MOST_WIDTH)
    barrier = 2 * math.log(width) * math.sqrt(size / 2 / math.pi)  # For a Gaussian: the sum of the rejection rates.
    rungs = min(max(math.ceil(1.5 * barrier) + 2, _FEWEST_RUNGS), _MOST_RUNGS)
    betas = (width ** -torch.linspace(0, 2, rungs, dtype=torch.float64, device="cpu")).unsqueeze(1).to(centre)
    z = metric.whiten(in_float64(state.x - centre)).to(centre)[:, None].repeat(1, rungs, 1)
    zeros = z.new_zeros(chains, rungs, 1)
    parts = ChainState.at(z, z, zeros, state.log_step[:, None] - betas.log() / 2)
    own = {"centre": centre, "betas": betas, **dict(zip(_RUNG_PARTS, parts, strict=True))}
    return cold._replace(own=own | dict.fromkeys(_COUNTS, zeros))


class Ladders(Chains):
    """`state` is the cold rung's. An iteration is several scans, each a trajectory on every rung and then swaps."""

    @property
    def rungs(self) -> int:
        return len(self.own["betas"])

    @property
    def _scans(self) -> int:
        return 1 + self.rungs // 4

    @property
    def trips(self) -> float:
        """Of replicas from the hot end to the cold one, for each ladder."""
        return float(self.own["trips"][:, 0].mean())

    def is_crossed(self, iterations: int) -> bool:
        scans = iterations * self._scans
        return scans < 2 * _SLOWEST_TRIP * self.rungs or self.trips * _SLOWEST_TRIP * self.rungs >= scans

    def tune(self, pace: Pace, report: Report) -> None:
        """Spaces the rungs for even rejection. Then it runs until every start has had time to be replaced."""
        for scans in _TUNING_SCANS:
            iterations = math.ceil(scans * max(1, 32 / len(self.state.x)) ** 0.5 / self._scans)
            self._refresh()
            self.pass_time(iterations, replace(pace, gain=0.5), report)
            self._respace(iterations * self._scans)
        steps = self.own["rung_log_step"]  # Short ones, so that they suit the narrowest mode too.
        self.own |= {"rung_log_step": steps.quantile(0.25, 0).expand_as(steps).contiguous()}
        self._refresh()
        for _ in range(2 * _SLOWEST_TRIP):
            self.pass_time(math.ceil(self.rungs**2 / 3 / self._scans), pace, report)
            if self.trips >= 3 * self.rungs:
                break
        self._refresh()

    def advance(self, iterations: int, pace: Pace, keep: np.ndarray, parts: int = 1) -> State:
        table, ends = self._controls(iterations, pace)
        outcome = self._runner.run(self._opening(), self._span(table, ends[keep], 1))
        names = (*_RUNG_PARTS, *_COUNTS)
        self.own = self.own | dict(zip(names, map(self._ranks.gather, outcome.state[1:]), strict=False))
        z, slope, energy, log_step, *sums = (self.own[name][:, 0] for name in _RUNG_PARTS)
        self.state = ChainState(self._placed(z), slope, energy, log_step, *(each / self._scans for each in sums))
        self._tick(len(table), iterations)
        # One at a time, since a matrix product's rounding may depend on its size.
        kept = [self._placed(z) for z in self._ranks.gather(outcome.kept[0], 1)]
        return (torch.stack(kept) if kept else self.state.x[None][:0],)

    def _placed(self, z: Tensor) -> Tensor:
        return self.own["centre"] + self._whitening.push(z)

    def _tempered(self, z: Tensor, betas: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient = self.target.evaluate(self._placed(z.flatten(0, 1)))
        confinement = (1 - betas) * betas[-1]
        slope = betas * self._whitening.pull(gradient).view_as(z) + confinement * z
        return (betas * energy.view(*z.shape[:2], 1) + confinement * kinetic(z))[..., 0], slope

    def _refresh(self) -> None:
        """For the rungs as they are now, with all counts at 0."""
        z, log_step = self.own["rung_x"], self.own["rung_log_step"]
        energy, slope = self._tempered(z, self.own["betas"])
        parts = ChainState.at(z, slope, energy.unsqueeze(-1), log_step)
        self.own = self.own | dict(zip(_RUNG_PARTS, parts, strict=True))
        self.own |= dict.fromkeys(_COUNTS[1:], torch.zeros_like(log_step))

    def _respace(self, scans: int) -> None:
        betas, log_step = self.own["betas"], self.own["rung_log_step"]
        rejections = (self.own["rejections"].mean(0)[:-1, 0] * 2 / scans).cpu().double().numpy()
        barrier = np.r_[0, np.cumsum(rejections + 0.02)]
        places = np.interp(np.linspace(0, barrier[-1], self.rungs), barrier, np.arange(self.rungs))
        weights = torch.from_numpy(np.maximum(0, 1 - np.abs(places[:, None] - np.arange(self.rungs)))).to(betas)
        self.own = self.own | {"betas": (weights @ betas.log()).exp(), "rung_log_step": weights @ log_step}

    def _build(self) -> None:
        self._whitening = Metric(tuple(factor.to(self.state.x) for factor in self.metric.factors))
        super()._build()

    def _loop(self) -> Loop:
        parts, rungs = len(self.state), self.rungs
        carried = 1 + parts + len(_COUNTS) + 4
        numbers = torch.arange(rungs, device=self.state.x.device)
        partners = [
            torch.where((numbers + odd) % 2 == 0, numbers + 1, numbers - 1).clamp(0, rungs - 1) for odd in (0, 1)
        ]
        is_colder = [(partner > numbers).unsqueeze(1) for partner in partners]
        is_cold, is_hot = (numbers == 0).unsqueeze(1), (numbers == rungs - 1).unsqueeze(1)

        def step(*inputs: Tensor) -> State:
            now = ChainState(*inputs[1 : 1 + parts])
            descends, trips, rejections, *moving, initial_total = inputs[1 + parts : carried]
            normals, row, betas = inputs[carried:]
            *controls, swapping, odd = row.unbind()
            swaps, is_odd, scale = swapping > 0, odd > 0, now.log_step.exp()

            def opposite(own: Tensor) -> Tensor:
                return torch.where(is_odd, own[:, partners[1]], own[:, partners[0]])

            def force(slope: Tensor, z: Tensor) -> Tensor:
                """A rung's step tells how wide it is."""
                return self.force((slope * scale).flatten(0, 1), z.flatten(0, 1)).view_as(z) / scale

            dynamics = Dynamics(lambda z: self._tempered(z, betas), force, Metric())
            tip = Tip(*moving)
            tip = Tip(torch.where(swaps, opposite(now.x), tip.x), *(torch.where(swaps, 0, each) for each in tip[1:]))
            now, tip, initial_total, energy = fixed_length(
                dynamics, now, tip, initial_total, Controls(*controls), normals
            )

            change, exponential = energy - now.energy, kinetic(normals[..., -2:])
            leads = torch.where(is_odd, is_colder[1], is_colder[0])
            verdict = Verdict.of(change + opposite(change))
            accepted = swaps & (verdict.error < torch.where(leads, exponential, opposite(exponential)))
            now = now._replace(
                x=torch.where(accepted, tip.x, now.x),
                slope=torch.where(accepted, tip.slope, now.slope),
                energy=torch.where(accepted, energy, now.energy),
            )
            descends = torch.where(accepted, opposite(descends), descends)
            trips = trips + torch.where(is_cold, descends, 0)
            descends = torch.where(is_cold, 0, torch.where(is_hot, 1, descends))
            rejections = rejections + torch.where(swaps & leads, 1 - verdict.probability, 0)
            return now.x[:, 0], *now, descends, trips, rejections, *tip, initial_total

        betas = Feed(lambda steps: self.own["betas"].expand(len(steps), -1, -1))
        normal = Normal((rungs, self.target.size + 2), needed=carried + 1)
        return Loop(step, (normal,), (self._feeds()[0], betas), forgiving=True)

    def _opening(self) -> State:
        z, slope, energy, *rest = self._local(tuple(self.own[name] for name in (*_RUNG_PARTS, *_COUNTS)))
        return z[:, 0], z, slope, energy, *rest, z, slope, slope, energy

    def _controls(self, iterations: int, pace: Pace) -> tuple[np.ndarray, np.ndarray]:
        """Two more columns: whether the step swaps, and which pairs."""
        scans, first = iterations * self._scans, self.clock.iterations * self._scans
        table, ends = trajectories(first, scans, replace(pace, leapfrogs=min(pace.leapfrogs, _MOST_LEAPFROGS)))
        swaps = np.zeros((scans, table.shape[1] + 2))
        swaps[:, 0], swaps[:, -2], swaps[:, -1] = 1, 1, (first + np.arange(scans)) % 2
        table = np.insert(np.pad(table, ((0, 0), (0, 2))), ends + 1, swaps, 0)
        return table, (ends + 1 + np.arange(scans))[self._scans - 1 :: self._scans]
