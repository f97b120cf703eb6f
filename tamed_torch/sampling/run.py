"""A sampler's run: warmed up, or restored from draws; then it collects draws."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from typing import Any

import torch
from torch import Tensor

from tamed_torch.sampling import diagnosis, limits, provenance
from tamed_torch.sampling.adaptation.warmup import Tuning
from tamed_torch.sampling.chains import Chains, Clock, Pace, Snapshot
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.launch import METHODS, Settings
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.stopping import Stopping
from tamed_torch.sampling.targets import purity
from tamed_torch.sampling.targets.target import Care, Target
from tamed_torch.sampling.transition import ChainState
from tamed_torch.support import progress
from tamed_torch.support.precision import home_of_float64
from tamed_torch.support.ranks import Ranks

_NUMBERS_A_CHUNK = 1 << 19
_NUMBERS_EXAMINED, _FEWEST_EXAMINED = 1 << 18, 4096
_SECONDS_BETWEEN_CHECKPOINTS = 5.0
_OWN = "own."
Save = Callable[[Draws], object]


@dataclass
class Run:
    chains: Chains
    settings: Settings
    tuning: Tuning
    warmed: int  # The iterations before the first draw.
    values: Tensor  # (chains, draws so far, numbers)
    origin: dict[str, Any]

    def __post_init__(self) -> None:
        self._due = time.monotonic()
        self._states = self.chains.state.x  # Some of the latest, in free coordinates.

    @classmethod
    def after_warm_up(
        cls, chains: Chains, settings: Settings, tuning: Tuning, dtype: torch.dtype, origin: dict[str, Any]
    ) -> "Run":
        none = chains.target.constrained(chains.state.x, dtype)[:, None][:, :0]
        return cls(chains, settings, tuning, chains.clock.iterations, none, origin)

    @classmethod
    def restore(cls, target: Target, draws: Draws, device: torch.device, ranks: Ranks) -> "Run":
        saved, wide = draws._settings, home_of_float64(device)
        tensors = {
            name: each.to(wide if each.dtype == torch.float64 else device) for name, each in draws._tensors.items()
        }
        target, state = (
            target.taking(Care(**saved.get("care", {}))),
            ChainState(*map(tensors.__getitem__, ChainState._fields)),
        )
        metric = Metric(tuple(tensors[name] for name in sorted(tensors) if name.startswith("metric")))
        engine = saved["engine"]
        if target.shapes == draws._shapes and target.size == state.x.shape[1]:
            engine = purity.check(target, state.x, engine)
        provenance.refuse_another_target(draws, target, state, metric)
        own = {name.removeprefix(_OWN): tensor for name, tensor in tensors.items() if name.startswith(_OWN)}
        settings = Settings(*(saved[field.name] for field in fields(Settings)))
        start = Snapshot(state, metric, Clock(**saved["clock"]), own)
        chains = METHODS[settings.method](target, settings.force(target.size), start, engine, ranks)
        warmed, values = saved.get("warmed", saved["warmup"]), draws._flat().to(device)
        return cls(chains, settings, Tuning(**saved["tuning"]), warmed, values, saved["origin"])

    def collect(self, goal: int | Stopping, show: bool | None, save: Save | None) -> Draws:
        """Up to so many draws, or until it is enough. `save` gets them now and then, at the end, and on Ctrl-C."""
        stopping = goal if isinstance(goal, Stopping) else None
        total = goal - self.values.shape[1] if isinstance(goal, int) else None
        with progress.counter("sampling", total, "draw", show) as update:
            while (wanted := goal if isinstance(goal, int) else goal.wanted(self.values)) > self.values.shape[1]:
                self._extend(wanted, update, save)
        draws = self._draws(self.values, self.chains.snapshot())
        if save:
            save(draws)
        diagnosis.check(draws, self.chains, self._states, self.tuning.saw_another_mode, stopping)
        return draws

    def _extend(self, total: int, update: Callable[[int], object], save: Save | None) -> None:
        (count, done, width), chains, stride = self.values.shape, self.chains, self.settings.stride
        limits.refuse_too_long(self.warmed, total, stride)
        limits.refuse_too_many(count, total, width, self.values)
        values = self.values.new_empty(count, total, width)
        values[:, :done] = self.values
        tuning = self.tuning
        pace = Pace(tuning.leapfrogs, tuning.jitter, unadjusted=self.settings.method == "tula", depth=tuning.depth)
        at_once = max(1, min(_NUMBERS_A_CHUNK // (count * width), 1000 // stride))
        # Replaced in one assignment, so that an interrupt never finds the draws and the state out of step.
        reached = values[:, :done], chains.snapshot()
        try:
            for start in range(done, total, at_once):
                if save and (began := time.monotonic()) >= self._due:
                    save(self._draws(*reached))
                    self._due = began + max(_SECONDS_BETWEEN_CHECKPOINTS, 10 * (time.monotonic() - began))
                new = min(at_once, total - start)
                states = chains.draws(new, stride, pace).flatten(0, 1)
                constrained = chains.target.constrained(states, values.dtype).view(new, count, width)
                values[:, start : start + new] = constrained.transpose(0, 1)
                reached = values[:, : start + new], chains.snapshot()
                if len(self._states) < _FEWEST_EXAMINED and self._states.numel() < _NUMBERS_EXAMINED:
                    self._states = torch.cat([self._states, states[:_FEWEST_EXAMINED]])
                update(new)
        except KeyboardInterrupt:
            if save:
                with contextlib.suppress(KeyboardInterrupt):  # A second one, while the fingerprint calls the energy.
                    save(self._draws(*reached))
                    save = None
            if save:
                save(self._draws(*reached, with_fingerprint=False))
            raise
        self.values = values

    def _draws(self, values: Tensor, snapshot: Snapshot, with_fingerprint: bool = True) -> Draws:
        (state, metric, clock, own), settings, target = snapshot, self.settings, self.chains.target
        iterations, count = clock.iterations - self.warmed, len(values)
        step = math.exp(min(float(state.log_step[0]), 100))
        walls = float(state.not_finite.mean()) / max(iterations, 1)
        info = {
            "method": settings.method,
            "engine": self.chains.runs_on,
            "seed": clock.seed,
            "dt": settings.dt or (step if settings.hamiltonian else step**2 / 2),
            "leapfrogs": self.tuning.leapfrogs,
            "iterations": iterations,
            "acceptance": 1 - walls
            if settings.method == "tula"
            else float(state.acceptance.mean()) / max(iterations, 1),
            "gradients": clock.steps * count * self.chains.rungs,
            "divergent": round(float(state.divergent.sum())),
            "not_finite": round(float(state.not_finite.sum())),
            "restarts": self.tuning.restarts,
            **({"rungs": self.chains.rungs} if self.chains.rungs > 1 else {}),
            **({"precision": "float64"} if target.care.doubles else {}),
        }
        saved = asdict(settings) | {
            "version": provenance.VERSION,
            "origin": self.origin,
            "engine": self.chains.runs_on,
            "clock": asdict(clock),
            "tuning": asdict(self.tuning),
        }
        saved |= {"warmup": self.warmed if settings.warmup is None else settings.warmup, "warmed": self.warmed}
        saved |= {"care": asdict(target.care)} if target.care != Care() else {}
        tensors = state._asdict() | {f"metric{position}": factor for position, factor in enumerate(metric.factors)}
        tensors |= {_OWN + name: tensor for name, tensor in own.items()}
        if with_fingerprint:
            tensors[provenance.FINGERPRINT] = provenance.fingerprint(target, state, metric)
        shape = values.shape[2:] if target.named else next(iter(target.shapes.values()))
        return Draws(values.reshape(*values.shape[:2], *shape), info, target.shapes, saved, tensors)
