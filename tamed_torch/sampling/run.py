"""A sampler's run. It begins with a warm-up or from stored draws, and then it collects draws."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.sampling import diagnosis, limits, provenance
from tamed_torch.sampling.adaptation.warmup import WarmUpPlan, first_step
from tamed_torch.sampling.chains import Counters, Report, SamplerState, Tuning
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.forecast import Disagreement
from tamed_torch.sampling.kernels import KERNELS, base
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.record import Record
from tamed_torch.sampling.selection import Keep
from tamed_torch.sampling.stopping import StoppingRule
from tamed_torch.sampling.targets import purity, rounding
from tamed_torch.sampling.targets.target import PrecisionPolicy, Target
from tamed_torch.sampling.transition import ChainState
from tamed_torch.support import progress
from tamed_torch.support.precision import home_of_float64, in_float64
from tamed_torch.support.ranks import Ranks

# These numbers are judgements, and the draws do not depend on them.
# A chunk of draws is bounded in memory, and in iterations so that the progress bar and checkpoints keep up.
_NUMBERS_A_CHUNK, _ITERATIONS_A_CHUNK = 1 << 19, 1000
_NUMBERS_EXAMINED, _STATES_EXAMINED = 1 << 18, 4096  # States are set aside for the diagnosis until either is reached.
_SECONDS_BETWEEN_CHECKPOINTS = 5.0  # The interval is longer if writing would take over a tenth of the time.
_EXTRA = "own."  # Stored runs put this before the names of a kernel's extra tensors.
Save = Callable[[Draws], object]


class RunSettings(NamedTuple):
    """The arguments of `sample` that a resumed run keeps."""

    method: str
    dt: float | None
    thin: int
    warmup: int | None

    @property
    def stride(self) -> int:
        """The number of iterations between kept draws."""
        return self.thin * KERNELS[self.method].thinning(self.dt)

    def plan(self, chains: int, size: int, hurried: bool) -> WarmUpPlan:
        """Return the user's length of warm-up, or else the kernel's own."""
        if self.warmup is None:
            return KERNELS[self.method].plan(self.dt, chains, size, hurried)
        if self.dt is None and self.warmup < 30:
            raise ValueError(f"warmup must be at least 30 to learn a step, but got {self.warmup}; or give dt")
        return WarmUpPlan(self.warmup)


def warmed_up(
    target: Target, x: Tensor, settings: RunSettings, plan: WarmUpPlan, seed: int, engine: str, ranks: Ranks,
    report: Report,
) -> base.SamplerKernel:  # fmt: skip
    """Return the kernel with its chains warmed up from `x`. Warm-up begins again if it needs a higher precision."""
    kind, size, dt = KERNELS[settings.method], x.shape[1], settings.dt
    log_step = math.log(first_step(size) if dt is None else kind.step_size(dt))
    metric, counters = Metric.initial(size, x.device) if dt is None else Metric(), Counters(seed)
    engine = purity.check(target, x.repeat(kind.fewest_rows, 1) if len(x) == 1 else x, engine)
    if rounding.mixes_precisions(target, x):
        target, x = target.with_precision(PrecisionPolicy(doubles=True)), x.double()
    while True:
        energy, gradient = target.evaluate(x)
        whitened = metric.pull(in_float64(gradient)).to(x) if metric.factors else gradient
        state = ChainState.at(x, whitened, energy[:, None], torch.full_like(energy[:, None], log_step))
        kernel = (kind.pilot or kind)(target, dt, SamplerState(state, metric, counters, Tuning(), {}), engine, ranks)
        try:
            kernel.warm_up(plan, report)
            break
        except rounding.NeedsPrecisionError as needs:
            target, x = target.with_precision(*needs.args), kernel.state.x.double()
            metric, counters = kernel.metric, kernel.counters
    state = kernel.state
    purity.check_values(target, state.x)  # At a far start, the size of the energy can hide a fault.
    kernel.state = ChainState.at(state.x, state.whitened_gradient, state.energy, state.log_step)
    return kind.take_over(kernel, report)


class SamplerRun:
    """Warm chains, the draws that they have made, and what must be stored with those draws."""

    def __init__(
        self, kernel: base.SamplerKernel, settings: RunSettings, warmed: int, record: Record, origin: dict[str, Any]
    ) -> None:
        """Take over after `warmed` iterations of warm-up, and after the draws in `record`."""
        self.kernel, self.settings, self.warmed, self.record, self.origin = kernel, settings, warmed, record, origin
        self._checkpoint_due = time.monotonic()
        self._states = kernel.state.x  # The diagnosis examines these draws, which are in free coordinates.

    @classmethod
    def restore(
        cls, target: Target, draws: Draws, keep: Keep | None, device: torch.device, ranks: Ranks
    ) -> "SamplerRun":
        """Return the run that made these draws, after checking that it had this target."""
        saved, wide = draws._settings, home_of_float64(device)
        tensors = {key: t.to(wide if t.dtype == torch.float64 else device) for key, t in draws._tensors.items()}
        target, engine = target.with_precision(PrecisionPolicy(**saved.get("care", {}))), saved["engine"]
        state, metric = ChainState.from_named(tensors), Metric.from_named(tensors)
        if target.shapes == provenance.shapes(draws) and target.size == state.x.shape[1]:
            engine = purity.check(target, state.x, engine)
        provenance.refuse_another_target(draws, target, state, metric)
        record = Record.restored(draws, tensors, target, keep, device)
        extras = {name.removeprefix(_EXTRA): tensor for name, tensor in tensors.items() if name.startswith(_EXTRA)}
        settings = RunSettings._make(saved[name] for name in RunSettings._fields)
        start = SamplerState(state, metric, Counters(**saved["clock"]), Tuning(**saved["tuning"]), extras)
        kernel = KERNELS[settings.method](target, settings.dt, start, engine, ranks)
        return cls(kernel, settings, saved.get("warmed", saved["warmup"]), record, saved["origin"])

    def collect(self, total: int, stopping: StoppingRule | None, show: bool | None, save: Save | None) -> Draws:
        """Draw until each chain has `total` draws, or else until the `stopping` rule is met, and then check the draws.

        `save` is given the draws every few seconds, at the end, and on Ctrl-C.
        """
        notice = Disagreement()
        with progress.counter("sampling", None if stopping else total - self.record.draws, "draw", show) as update:
            while (wanted := stopping.wanted(self.record) if stopping else total) > self.record.draws:
                if stopping and self.record.draws:
                    notice(stopping.largest_r_hat, self.record.draws)
                self._extend(wanted, update, save)
        draws = self._draws(self.record, self.kernel.snapshot())
        if save:
            save(draws)
        diagnosis.check(draws, self.kernel, self._states, stopping)
        return draws

    def _extend(self, total: int, update: Callable[[int], object], save: Save | None) -> None:
        """Draw in chunks until each chain has `total` draws."""
        kernel, stride, record = self.kernel, self.settings.stride, self.record
        limits.refuse_too_long(self.warmed, total, stride)
        record = record.with_room_for(total)
        at_once = max(1, min(_NUMBERS_A_CHUNK // kernel.state.x.numel(), _ITERATIONS_A_CHUNK // stride))
        # This is replaced in one assignment, so that an interrupt never finds the draws and the state out of step.
        reached = record, kernel.snapshot()
        try:
            for start in range(record.draws, total, at_once):
                if save and (began := time.monotonic()) >= self._checkpoint_due:
                    save(self._draws(*reached))
                    self._checkpoint_due = began + max(_SECONDS_BETWEEN_CHECKPOINTS, 10 * (time.monotonic() - began))
                states, statistics = kernel.draws(min(at_once, total - start), stride)
                values = kernel.target.constrained(states.flatten(0, 1), record.values.dtype)
                reached = reached[0].added(values.unflatten(0, states.shape[:2]), statistics), kernel.snapshot()
                if len(self._states) < _STATES_EXAMINED and self._states.numel() < _NUMBERS_EXAMINED:
                    self._states = torch.cat([self._states, states.flatten(0, 1)[:_STATES_EXAMINED]])
                update(len(states))
        except KeyboardInterrupt:
            if save:
                with contextlib.suppress(KeyboardInterrupt):  # A second one may come while the fingerprint is taken.
                    save(self._draws(*reached))
                    save = None
            if save:
                save(self._draws(*reached, with_fingerprint=False))
            raise
        self.record = reached[0]

    def _draws(self, record: Record, snapshot: SamplerState, with_fingerprint: bool = True) -> Draws:
        """Return the values as `Draws`, with all that a later call needs. The stored names never change."""
        (state, metric, counters, tuning, extras), settings, target = snapshot, self.settings, self.kernel.target
        info = {"method": settings.method, "engine": self.kernel.runs_on, "seed": counters.seed}
        info |= self.kernel.info(state, counters.steps, counters.iterations - self.warmed)
        info |= {"precision": "float64"} if target.precision.doubles else {}
        saved = settings._asdict() | {"version": provenance.VERSION, "origin": self.origin, "engine": info["engine"]}
        saved |= {"clock": counters._asdict(), "tuning": tuning.stored()}
        saved |= {"warmup": self.warmed if settings.warmup is None else settings.warmup, "warmed": self.warmed}
        saved |= {"care": target.precision._asdict()} if any(target.precision) else {}
        tensors = state.named() | metric.named() | {_EXTRA + name: tensor for name, tensor in extras.items()}
        if with_fingerprint:
            tensors[provenance.FINGERPRINT] = provenance.fingerprint(target, state, metric)
        saved |= {"shapes": target.shapes} if record.selection else {}
        values, shapes = record.shaped(target)
        likelihood = target.model.likelihood() if target.model and not record.selection else None
        return Draws(values, info, shapes, saved, tensors | record.named(), likelihood)
