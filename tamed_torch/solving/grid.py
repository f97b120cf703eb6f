"""The time grid, and where the output times fall on it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.support import checks
from tamed_torch.support.upload import uploaded

MOST_STEPS = 2**36  # The fastest kernel would take hours, so more is nearly always a slip in the unit of time.


@dataclass(frozen=True)
class Grid:
    """The points t₀ + nΔt, in double precision. None lies beyond `end`, and the step from t₀ is number `first`."""

    t0: float
    dt: float
    end: float = math.inf
    first: int = field(default=0, kw_only=True)

    def points(self, steps: range) -> np.ndarray:
        """Return where each of these consecutive steps begins, and where the last one ends."""
        return np.minimum(self.t0 + (np.arange(steps.start, steps.stop + 1) - self.first) * self.dt, self.end)

    def time_of(self, step: int) -> float:
        """Return about where a step begins, without the cost of `points`."""
        return min(self.t0 + (step - self.first) * self.dt, self.end)

    def lengths(self, steps: range) -> np.ndarray:
        return np.full(len(steps), self.dt)

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the step that reaches each time, and the fraction of that step, in (0, 1]. t₀ ends a step."""
        values = times.astype(np.float64)
        position = (values - self.t0) / self.dt
        _refuse_too_many(position[-1], self.dt)
        # A time that misses a grid point only by its own rounding is on it, but never from over 5% of a step away.
        rounding = 2 * float(np.finfo(times.dtype).eps) * np.maximum(np.abs(values), abs(self.t0)) / self.dt
        on_grid = np.abs(position - position.round()) <= np.clip(rounding, 1e-9, 0.05)
        on_grid[1:] &= position[1:].round() > 0  # However short the run, it takes a step.
        steps = np.where(on_grid, position.round() - 1, np.floor(position))
        return steps.astype(np.int64) + self.first, np.where(on_grid, 1, position - steps)

    def ending_at(self, times: np.ndarray) -> "Grid":
        """Return a grid on which no method evaluates the SDE after the last of `times`."""
        steps, fractions = self.locate(times[[0, -1]])
        if fractions[-1] == 1 or len(times) == 1:
            return replace(self, end=float(times[-1]))
        return ShortEnded(self.t0, self.dt, float(times[-1]), int(steps[-1]), float(fractions[-1]), first=self.first)


@dataclass(frozen=True)
class ShortEnded(Grid):
    """A grid whose step number `last` is cut to this `share` of Δt."""

    last: int = 0
    share: float = 1.0

    def lengths(self, steps: range) -> np.ndarray:
        return self.dt * np.where(np.arange(steps.start, steps.stop) == self.last, self.share, 1)

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps, fractions = super().locate(times)
        return steps, np.where(steps == self.last, np.minimum(fractions / self.share, 1), fractions)


@dataclass(frozen=True)
class RunningSum(Grid):
    """The grid that torchsde makes by adding Δt again and again.

    A Brownian object moves by the root of any change in a time, so even the rounding of these sums must match.
    """

    sums: Any = None

    @classmethod
    def over(cls, times: np.ndarray, dt: float) -> Grid:
        if np.abs(times[[0, -1]]).max() * np.finfo(times.dtype).eps > dt:  # That sum would never arrive.
            return Grid(float(times[0]), dt).ending_at(times)
        _refuse_too_many(float(times[-1] - times[0]) / dt, dt)
        most = 2 * math.ceil(float(times[-1] - times[0]) / dt) + 1  # Rounding takes at most half of a step.
        sums = np.cumsum(np.concatenate([times[:1], np.full(most, dt, times.dtype)]), dtype=times.dtype)
        sums = np.append(sums[sums < times[-1]], times[-1]).astype(np.float64)
        return cls(float(times[0]), dt, float(times[-1]), sums)

    def points(self, steps: range) -> np.ndarray:
        return self.sums[steps.start : steps.stop + 1]

    def lengths(self, steps: range) -> np.ndarray:
        return np.diff(self.points(steps))

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = np.searchsorted(self.sums, times[1:]) - 1
        return np.append(-1, steps), np.append(1.0, (times[1:] - self.sums[steps]) / np.diff(self.sums)[steps])


def _refuse_too_many(steps: float, dt: float) -> None:
    if steps > MOST_STEPS:
        raise ValueError(
            f"dt={dt} would take {steps:.3g} steps, and the limit for one call is {MOST_STEPS:,}; use a larger dt, or "
            "check the unit of the times"
        )


def as_times(ts: Any) -> np.ndarray:
    """Return `ts` in its own precision, which tells how far rounding may have moved each time."""
    if isinstance(ts, Tensor):
        ts = np.array(ts.tolist(), np.float32 if ts.is_floating_point() and ts.element_size() < 8 else np.float64)
    try:
        return np.asarray(ts, np.float32 if getattr(ts, "dtype", None) == np.float32 else np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"ts must be a sequence of times, but got {checks.describe(ts)}") from None


def output_times(ts: Any) -> np.ndarray:
    """Check the times that all paths share, and return them as `as_times` does."""
    times = as_times(ts)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ValueError(f"ts must be a non-empty 1-d sequence of finite times, but got {times}")
    if (disorder := np.diff(times) <= 0).any():
        at = int(disorder.argmax())
        raise ValueError(
            f"ts must be strictly increasing, but {times[at]} is followed by {times[at + 1]}. To "
            "reverse time, substitute s = -t: use the times -ts and the drift -f(-s, x)"
        )
    return times


def as_column(values: Any, like: Tensor) -> Tensor:
    """Return times as a tensor. They are rounded on the host, since Apple's GPUs have no float64."""
    return uploaded(np.asarray(values, np.float64 if like.dtype == torch.float64 else np.float32), like.device)
