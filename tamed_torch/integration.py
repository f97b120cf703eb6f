"""Runs a scheme on the grid t₀ + nΔt, and between its points, for `TamedEulerSDE` and `sdeint` alike."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch import checks, noise
from tamed_torch.compiler.loop import Feed, Loop, Normal, Outcome, Span, State
from tamed_torch.compiler.trace import recorded_once
from tamed_torch.engines import eager, gradients
from tamed_torch.engines.choice import Runner, choose
from tamed_torch.errors import NonFiniteWarning, TamingWarning, warn
from tamed_torch.graphs import is_plain
from tamed_torch.schemes import SCHEMES, tamed_euler
from tamed_torch.taming import MOST_REMOVED, removed_fraction

# (t, x, dW) -> the drift, σ·dW, and the rate of each further part of the state. t is None if it is not needed.
Terms = Callable[[Any, Tensor, Tensor], Sequence[Tensor]]

_NUMBERS_TO_JUDGE_TAMING = 1 << 14
_tamed_euler = recorded_once(tamed_euler)


@dataclass
class Integrator:
    terms: Terms
    noise_shape: tuple[int, ...]
    timed: bool
    dt: float
    alpha: float
    taming: str
    scheme: str = "euler"
    engine: str = "auto"
    check: bool = True
    t0: float = 0.0
    # The Brownian increment between two times, where the user brings the noise.
    brownian: Callable[[float, float], Tensor] | None = None
    owner: object = None
    repeats: bool = False  # Whether many such runs follow, so that even a short one is worth compiling.
    _latest: tuple[Tensor, Tensor] | None = field(default=None, init=False)

    def advance(self, state: State, t: Tensor | None, increments: Sequence[Tensor], fraction: float = 1.0) -> State:
        x, *integrals = state
        drift, shock, *rates = self.terms(t, x, SCHEMES[self.scheme].combine(*increments))
        self._latest = drift, x
        moved = _tamed_euler(x, drift, shock, self.dt, self.taming, self.alpha, fraction)
        if not integrals:
            return (moved,)
        return moved, *(total + fraction * self.dt * rate for total, rate in zip(integrals, rates, strict=True))

    def loop(self, state: State) -> Loop:
        like, parts, count = state[0], len(state), SCHEMES[self.scheme].increments

        def step(*inputs: Tensor) -> State:
            return self.advance(inputs[:parts], inputs[-1] if self.timed else None, inputs[parts : parts + count])

        times = (Feed(lambda steps: self._times(steps, like)),) if self.timed else ()
        if self.brownian:
            given = Feed(lambda steps: torch.stack([self._increment(like, None, n, 1) for n in steps]), True)
            return Loop(step, (), (given, *times))
        normals = tuple(Normal(self.noise_shape, ahead=ahead, scale=math.sqrt(self.dt)) for ahead in range(count))
        return Loop(step, normals, times, self.owner)

    def runner(self, state: State, span: Span) -> Runner:
        return choose(self.loop(state), state, span, self.engine if span.steps else "eager", repeats=self.repeats)

    def last(self, state: State, span: Span) -> State:
        outcome = self._run(state, span)
        self._report(outcome.state[0])
        return outcome.state

    def path(self, state: State, times: np.ndarray, seed: int, **span_options: Any) -> State:
        """Each part of the state at `times`, which start at `t0`."""
        steps, fractions = self.locate(times)
        if SCHEMES[self.scheme].invariant_law_only and fractions.any():
            raise ValueError(
                f"scheme={self.scheme!r} has no path between grid points, but time "
                f"{float(times[np.flatnonzero(fractions)[0]])} is off the grid of dt={self.dt}; choose times on "
                "the grid, or use scheme='euler'"
            )
        elements = len(times) * sum(part.numel() for part in state)
        checks.fits_in_memory("the path", elements, state[0], "ask for fewer times or fewer paths")
        needed, rows = np.unique(steps, return_inverse=True)
        # The slot before the first step stays empty for the start, which spares a copy of the whole output.
        span = Span(range(steps[-1]), seed, keep=needed - 1, kept_parts=len(state), **span_options)
        outputs = self._run(state, span).kept
        outputs = tuple(map(_starting_with, outputs, state))
        if len(needed) < len(times) or fractions.any():
            on_grid = list(zip(*(output.unbind() for output in outputs), strict=True))
            states = [
                self._between(on_grid[row], span, step, fraction) if fraction else on_grid[row]
                for row, step, fraction in zip(rows.tolist(), steps.tolist(), fractions.tolist(), strict=True)
            ]
            outputs = tuple(map(torch.stack, zip(*states, strict=True)))
        self._report(outputs[0].select(0, -1))
        return outputs

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The grid point at or before each time, and the share of a step beyond it."""
        values = times.astype(np.float64)
        position = (values - self.t0) / self.dt
        if position[-1] > 2**53:
            raise ValueError(f"dt={self.dt} would take {position[-1]:.3g} steps; use a larger dt")
        # A time that misses a grid point only by its own rounding is on it.
        rounding = 2 * float(np.finfo(times.dtype).eps) * np.maximum(np.abs(values), abs(self.t0)) / self.dt
        on_grid = np.abs(position - position.round()) <= np.clip(rounding, 1e-9, 0.05)
        steps = np.where(on_grid, position.round(), np.floor(position))
        return steps.astype(np.int64), np.where(on_grid, 0, position - steps)

    def _run(self, state: State, span: Span) -> Outcome:
        self._latest = None
        runner = self.runner(state, span)
        outcome = gradients.run(runner, state, span)
        if self.check and runner.name == "fused":  # Its last drift stayed inside the kernel.
            with torch.no_grad():
                x = outcome.state[0]
                t = self._times(span.steps[-1:], x)[0] if self.timed else None
                self._latest = self.terms(t, x, x.new_zeros(()).expand(len(x), *self.noise_shape))[0], x
        return outcome

    def _times(self, steps: range, like: Tensor) -> Tensor:
        device = "cpu" if like.is_mps else like.device  # Apple's GPUs have no float64.
        numbers = torch.arange(steps.start, steps.stop, dtype=torch.float64, device=device)
        return (self.t0 + numbers * self.dt).to(like)

    def _between(self, state: State, span: Span, step: int, fraction: float) -> State:
        t = self._times(range(step, step + 1), state[0]).squeeze(0) if self.timed else None
        return self.advance(state, t, [self._increment(state[0], span, step, fraction)], fraction)

    def _increment(self, like: Tensor, span: Span | None, step: int, fraction: float) -> Tensor:
        """B(t + fraction·Δt) − B(t), from the grid point t of `step`."""
        if self.brownian:
            return self.brownian(self.t0 + step * self.dt, self.t0 + (step + fraction) * self.dt)
        assert span is not None
        normal, source, fill = Normal(self.noise_shape), span.source(like), eager.filler(like)
        whole = eager.draw(normal, source, range(step, step + 1), fill).squeeze(0)
        bridge = noise.bridge(source, step, fraction, normal.size, fill).reshape(whole.shape)
        return math.sqrt(self.dt) * (fraction * whole + bridge)

    @torch.no_grad()
    def _report(self, x: Tensor) -> None:
        latest, self._latest = self._latest, None
        if not self.check or latest is None or not is_plain(x):
            return
        drift, at = (part[:: 1 + min(len(x) // 64, x.numel() // _NUMBERS_TO_JUDGE_TAMING)] for part in latest)
        lengths = torch.linalg.vector_norm(drift.reshape(len(drift), -1), dim=1)
        length, nan_if_lost = torch.stack([lengths.nanmedian(), (x - x).sum()]).tolist()  # One wait for a GPU.
        typical = 0.0
        if self.alpha * self.dt * length > MOST_REMOVED:  # No taming removes a larger share than α‖m‖.
            typical = float(removed_fraction(self.dt * drift, at, self.taming, self.alpha).nanmedian())
        if math.isnan(nan_if_lost):
            lost = (~x.isfinite()).reshape(len(x), -1).any(1).nonzero()[:, 0]
            remedy = "start nearer the origin or use float64" if self.alpha else "use alpha > 0 or a smaller dt"
            warn(
                f"{len(lost)} of {len(x)} paths are not finite; the first is path {int(lost[0])}. The drift or "
                f"sigma overflowed or gave NaN there: check their domain, or {remedy}",
                NonFiniteWarning,
            )
        if typical > MOST_REMOVED:
            warn(
                f"taming still removes {typical:.0%} of the typical path's drift at the end of the run, so the "
                f"result is biased. Use a dt below {self.dt}; in high dimension, taming='coordinate'; after a "
                "far start, more steps or taming='inward'",
                TamingWarning,
            )


def _starting_with(output: Tensor, start: Tensor) -> Tensor:
    if not is_plain(start):
        return torch.cat([start.unsqueeze(0), output.narrow(0, 1, len(output) - 1)])
    output[0] = start
    return output


def output_times(ts: Any) -> np.ndarray:
    """`ts` in its own precision, which tells how far rounding may have moved each time."""
    if isinstance(ts, Tensor):
        ts = np.array(ts.tolist(), np.float32 if ts.is_floating_point() and ts.element_size() < 8 else np.float64)
    try:
        times = np.asarray(ts, np.float32 if getattr(ts, "dtype", None) == np.float32 else np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"ts must be a sequence of times, but got {checks.describe(ts)}") from None
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ValueError(f"ts must be a non-empty 1-d sequence of finite times, but got {times}")
    if (disorder := np.diff(times) <= 0).any():
        at = int(disorder.argmax())
        raise ValueError(
            f"ts must be strictly increasing, but {times[at]} is followed by {times[at + 1]}. To "
            "reverse time, substitute s = -t: use the times -ts and the drift -f(-s, x)"
        )
    return times


def widened(x: Tensor) -> Tensor:
    """A 16-bit state would round small steps away, so it accumulates in float32."""
    return x.float() if x.element_size() < 4 else x
