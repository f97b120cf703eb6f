"""A sampler's run: started and warmed up, or restored from draws; then it collects draws."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np
import torch
from torch import Tensor

from tamed_torch.sampling import diagnosis
from tamed_torch.sampling.chains import Chains, Clock, Pace, chains_at, starting_state
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.targets import Target
from tamed_torch.sampling.transition import ChainState, Force
from tamed_torch.sampling.warmup import Tuning, default_length, warm_up
from tamed_torch.stepping.functions import energy_and_gradient
from tamed_torch.support import checks, progress
from tamed_torch.support.ranks import Ranks

_SAVED_PARTS = ChainState._fields[:7]
_NUMBERS_A_CHUNK = 1 << 19
_SECONDS_BETWEEN_CHECKPOINTS = 5.0
_TULA_BURN_IN = 1000
_TULA_SHORTENING = 4  # Of the step that the Metropolis test would allow: a Gaussian's sd is then 1 to 2% too large.


@dataclass
class Run:
    target: Target
    chains: Chains
    method: str
    dt: float | None
    thin: int
    tuning: Tuning
    warmup: int
    values: Tensor  # (chains, draws so far, numbers)

    @classmethod
    def start(
        cls, target: Target, x: Tensor, method: str, dt: float | None, thin: int, warmup: int | None,
        seed: int, engine: str, ranks: Ranks, show: bool | None,
    ) -> "Run":  # fmt: skip
        size, hamiltonian = x.shape[1], method == "thmc"
        step = 0.1 * size**-0.25 if dt is None else dt if hamiltonian else math.sqrt(2 * dt)
        metric = Metric.initial(size, x.device) if dt is None else Metric()
        state = starting_state(target.energy, x, step)
        chains = Chains(target.energy, _force(method, dt, size), metric, state, Clock(seed), engine, ranks)
        tunes = dt is None or hamiltonian
        if warmup is None:
            warmup = default_length(len(x), size) if tunes else _TULA_BURN_IN
        if dt is None and warmup < 30:
            raise ValueError(f"warmup must be at least 30 to learn a step, but got {warmup}; or give dt")
        with progress.counter("warm-up", warmup, "iteration", show) as update:
            tuning = warm_up(chains, warmup, hamiltonian, update) if tunes else Tuning()
            for done in range(0, 0 if tunes else warmup, 100):
                chains.advance(min(100, warmup - done), Pace(unadjusted=method == "tula"), np.arange(0))
                update(min(100, warmup - done))
        state = chains.state
        if method == "tula" and dt is None:
            tuning.jitter = 0.0
            state = state._replace(log_step=state.log_step - math.log(_TULA_SHORTENING))
        chains.state = chains_at(state.x, state.slope, state.energy, state.log_step)
        return cls(target, chains, method, dt, thin, tuning, warmup, target.constrained(x)[:, None][:, :0])

    @classmethod
    def restore(cls, target: Target, draws: Draws, device: torch.device, ranks: Ranks) -> "Run":
        saved, tensors = draws._settings, {name: tensor.to(device) for name, tensor in draws._tensors.items()}
        state = chains_at(*(tensors[name] for name in _SAVED_PARTS))
        same = target.shapes == draws._shapes and target.size == state.x.shape[1]
        if not same or not _same_energy(energy_and_gradient(target.energy, state.x)[0], state.energy[:, 0]):
            raise ValueError("these draws came from another target; resume them with the same energy and dim")
        metric = Metric(tuple(tensors[name] for name in sorted(tensors) if name.startswith("metric")))
        force, clock = _force(saved["method"], saved["dt"], target.size), Clock(**saved["clock"])
        chains = Chains(target.energy, force, metric, state, clock, saved["engine"], ranks)
        method, dt, thin, warmup = (saved[name] for name in ("method", "dt", "thin", "warmup"))
        return cls(target, chains, method, dt, thin, Tuning(**saved["tuning"]), warmup, draws._flat().to(device))

    def collect(self, total: int, show: bool | None, save: Callable[[Draws], object] | None) -> Draws:
        """Go on until there are `total` draws. `save` gets them now and then, at the end, and on Ctrl-C."""
        count, done, width = self.values.shape
        refuse_too_many(count, total, width, self.values)
        values = self.values.new_empty(count, total, width)
        values[:, :done] = self.values
        pace = Pace(self.tuning.leapfrogs, self.tuning.jitter, unadjusted=self.method == "tula")
        stride = self.thin * (_TULA_SHORTENING**2 if self.method == "tula" and self.dt is None else 1)
        at_once = max(1, min(_NUMBERS_A_CHUNK // (count * width), 1000 // stride))
        # Replaced in one assignment, so that an interrupt never finds the draws and the state out of step.
        reached = done, self.chains.state, self.chains.clock
        due = time.monotonic()
        try:
            with progress.counter("sampling", total - done, "draw", show) as update:
                for start in range(done, total, at_once):
                    if save and time.monotonic() >= due:
                        began = time.monotonic()
                        save(self._draws(values, *reached))
                        due = began + max(_SECONDS_BETWEEN_CHECKPOINTS, 10 * (time.monotonic() - began))
                    new = min(at_once, total - start)
                    (kept,) = self.chains.advance(new * stride, pace, np.arange(1, new + 1) * stride - 1)
                    constrained = self.target.constrained(kept.flatten(0, 1)).view(new, count, width)
                    values[:, start : start + new] = constrained.transpose(0, 1)
                    reached = start + new, self.chains.state, self.chains.clock
                    update(new)
        except KeyboardInterrupt:
            if save:
                save(self._draws(values, *reached))
            raise
        draws = self._draws(values, *reached)
        if save:
            save(draws)
        diagnosis.check(draws, self.chains.state, self.chains.force, self.tuning.saw_another_mode)
        return draws

    def _draws(self, values: Tensor, done: int, state: ChainState, clock: Clock) -> Draws:
        iterations, count = clock.iterations - self.warmup, len(values)
        step = math.exp(min(float(state.log_step[0]), 100))
        info = {
            "method": self.method,
            "engine": self.chains.engine,
            "seed": clock.seed,
            "dt": self.dt or (step if self.method == "thmc" else step**2 / 2),
            "leapfrogs": self.tuning.leapfrogs,
            "iterations": iterations,
            "acceptance": 1.0 if self.method == "tula" else float(state.acceptance.mean()) / max(iterations, 1),
            "gradients": clock.steps * count,
            "divergent": int(state.divergent.sum()),
            "not_finite": int(state.not_finite.sum()),
            "restarts": self.tuning.restarts,
        }
        settings = {name: getattr(self, name) for name in ("method", "dt", "thin", "warmup")}
        settings |= {"engine": self.chains.engine, "clock": asdict(clock), "tuning": asdict(self.tuning)}
        tensors = {name: getattr(state, name) for name in _SAVED_PARTS}
        tensors |= {f"metric{position}": factor for position, factor in enumerate(self.chains.metric.factors)}
        shape = values.shape[2:] if self.target.named else next(iter(self.target.shapes.values()))
        return Draws(values[:, :done].reshape(count, done, *shape), info, self.target.shapes, settings, tensors)


def refuse_too_many(chains: int, draws: int, width: int, like: Tensor) -> None:
    remedy = "keep fewer draws and space them out with thin, or run fewer chains"
    checks.fits_in_memory(f"{chains:,} chains of {draws:,} draws", chains * draws * width, like, remedy)


def _force(method: str, dt: float | None, size: int) -> Force:
    """With the user's dt, a move is the paper's; a Hamiltonian kick is then cut only beyond a unit move."""
    if dt is None:
        return Force.whitened(size)
    return Force("threshold", 1.0, dt**2 / 2) if method == "thmc" else Force("norm", 1.0, dt)


def _same_energy(now: Tensor, saved: Tensor) -> bool:
    tolerance = torch.finfo(now.dtype).eps ** 0.5 * (1 + saved.abs())
    return bool((((now - saved).abs() <= tolerance) | ~saved.isfinite()).float().mean() > 0.9)
