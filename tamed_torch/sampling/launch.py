"""From starts to warmed-up chains, for each method."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tamed_torch.sampling.adaptation.warmup import Plan, Tuning, WarmUp
from tamed_torch.sampling.chains import Chains, Clock, Pace, Report, Snapshot
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.nuts_chains import NutsChains
from tamed_torch.sampling.targets import purity, rounding
from tamed_torch.sampling.targets.target import Target
from tamed_torch.sampling.tempering import Ladders, ladders
from tamed_torch.sampling.transition import ChainState, Force
from tamed_torch.support.precision import in_float64
from tamed_torch.support.ranks import Ranks

METHODS: dict[str, type[Chains]] = {
    "thmc": Chains,
    "nuts": NutsChains,
    "tempered": Ladders,
    "tmala": Chains,
    "tula": Chains,
}
_BURN_IN = 1000
_TULA_SHORTENING = 4  # Of the step that the Metropolis test would allow: a Gaussian's sd is then 1 to 2% too large.


@dataclass(frozen=True)
class Settings:
    method: str
    dt: float | None
    thin: int
    warmup: int | None

    @property
    def hamiltonian(self) -> bool:
        return self.method not in ("tmala", "tula")

    @property
    def stride(self) -> int:
        """Iterations between kept draws."""
        return self.thin * (_TULA_SHORTENING**2 if self.method == "tula" and self.dt is None else 1)

    def force(self, size: int) -> Force:
        """With the user's dt, a move is the paper's; a Hamiltonian kick is then cut only beyond a unit move."""
        if self.dt is None:
            return Force.whitened(size)
        return Force("threshold", 1.0, self.dt**2 / 2) if self.hamiltonian else Force("norm", 1.0, self.dt)

    def plan(self, chains: int, size: int, hurried: bool) -> Plan:
        if self.warmup is None:
            return Plan.default(chains, size, hurried) if self.dt is None or self.hamiltonian else Plan(_BURN_IN)
        if self.dt is None and self.warmup < 30:
            raise ValueError(f"warmup must be at least 30 to learn a step, but got {self.warmup}; or give dt")
        return Plan(self.warmup)


def warmed_up(
    target: Target, x: Tensor, settings: Settings, plan: Plan, seed: int, engine: str, ranks: Ranks, report: Report
) -> tuple[Chains, Tuning]:
    size, dt, force = x.shape[1], settings.dt, settings.force(x.shape[1])
    if force.weight * torch.finfo(x.dtype).max < 1:
        raise ValueError(f"dt={dt} is so small that a step underflows in {x.dtype}; leave dt out, and it is learned")
    step = 0.1 * size**-0.25 if dt is None else dt if settings.hamiltonian else math.sqrt(2 * dt)
    metric, clock = Metric.initial(size, x.device) if dt is None else Metric(), Clock(seed)
    # A ladder is a batch even for one chain.
    engine = purity.check(target, x.repeat(2, 1) if len(x) == 1 and settings.method == "tempered" else x, engine)
    while True:
        energy, gradient = target.evaluate(x)
        slope = metric.pull(in_float64(gradient)).to(x) if metric.factors else gradient
        state = ChainState.at(x, slope, energy[:, None], torch.full_like(energy[:, None], math.log(step)))
        kind = Chains if settings.method == "tempered" else METHODS[settings.method]
        chains = kind(target, force, Snapshot(state, metric, clock, {}), engine, ranks)
        try:
            tuning = _tuned(chains, settings, plan, report)
            break
        except rounding.NeedsCareError as needs:
            target, x = target.taking(needs.care), chains.state.x.double()
            metric, clock = chains.metric, chains.clock
    state = chains.state
    purity.check_again(target, state.x)  # At a far start, the size of the energy can hide a fault.
    if settings.method == "tula" and dt is None:
        tuning.jitter = 0.0
        state = state._replace(log_step=state.log_step - math.log(_TULA_SHORTENING))
    chains.state = ChainState.at(*state[:4])
    if settings.method == "tempered":
        chains, tuning = (
            Ladders(target, force, ladders(chains.snapshot()), engine, ranks),
            replace(tuning, saw_another_mode=False, depth=0.0),
        )
        chains.tune(Pace(tuning.leapfrogs, tuning.jitter), report)
    return chains, tuning


def _tuned(chains: Chains, settings: Settings, plan: Plan, report: Report) -> Tuning:
    if settings.dt is None or settings.hamiltonian:
        return WarmUp(chains, plan, settings.hamiltonian, report).run()
    for done in range(0, plan.iterations, 100):
        chains.pass_time(min(100, plan.iterations - done), Pace(unadjusted=settings.method == "tula"), report)
    if settings.method == "tmala" and plan.iterations:
        rounding.review(chains.target, chains.state.x)
    return Tuning()
