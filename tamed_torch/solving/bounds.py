"""The geometry of bounds: clamping, mirroring and wrapping a state. `boundary.py` chooses among them.

Under full truncation (Lord, Koekkoek and van Dijk 2010), the drift and the noise see the clamped state, and the outputs
are clamped. The carried state is not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.support import checks, transforms
from tamed_torch.support.precision import constant

Side = float | Tensor | None


def sides(value: Any) -> tuple[Side, Side] | None:
    """Check the user's `bounds` as far as is possible without a state, and return the two sides."""
    if value is None:
        return None
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"bounds must be a pair (low, high), such as (0, None), but got {checks.describe(value)}")
    low, high = map(_side, value)
    if low is not None and high is not None and transforms.anywhere(~torch.as_tensor(_less(low, high))):
        raise ValueError(f"bounds must have low < high everywhere, but got {low} and {high}")
    return None if low is None and high is None else (low, high)


def _side(value: Any) -> Side:
    if value is None:
        return None
    if isinstance(value, list | tuple | Tensor) or np.ndim(value):
        try:
            side: Any = value if isinstance(value, Tensor) else constant(value)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"a side of bounds must be None, a number or a tensor, but got {value!r}") from None
    else:
        side = checks.number("a side of bounds", value)
    if transforms.anywhere(torch.as_tensor(side).isnan()):
        raise ValueError("bounds hold NaN; use None, or an infinity, for a side or a coordinate that has none")
    return side


def _less(low: float | Tensor, high: float | Tensor) -> Any:
    if not (isinstance(low, Tensor) and isinstance(high, Tensor)):
        return low < high
    if low.ndim and high.ndim and low.shape != high.shape:
        raise ValueError(f"the two sides of bounds must have one shape, but have {low.shape[:]} and {high.shape[:]}")
    return low < high.to(low.device)


@dataclass(frozen=True)
class Bounds:
    """The lower and the upper bound on each coordinate. A side that is None has no bound."""

    low: Tensor | None
    high: Tensor | None

    @classmethod
    def of(cls, value: Any, x: Tensor) -> "Bounds | None":
        """Check the user's `bounds` against the state `x`, and return them in its dtype and on its device."""
        pair = sides(value)
        if pair is None:
            return None
        for side in pair:
            if isinstance(side, Tensor) and side.ndim and side.shape != x.shape[1:]:
                raise ValueError(
                    f"a side of bounds must be None, a number or a tensor of the state's shape {tuple(x.shape[1:])}, "
                    f"but has shape {tuple(side.shape)}"
                )
        return cls(*(s if s is None else s.to(x) if isinstance(s, Tensor) else x.new_full((), s) for s in pair))

    @classmethod
    def for_start(cls, value: Any, x0: Tensor) -> "Bounds | None":
        """Return what `of` returns, but refuse a start that lies outside."""
        if (bounds := cls.of(value, x0)) and transforms.anywhere(bounds.clamp(x0).sub(x0).abs() > 0):
            raise ValueError("the start lies outside of bounds; clamp it, or widen them")
        return bounds

    def clamp(self, x: Tensor) -> Tensor:
        """Clamp `x`. On a bound the derivative is 0, where torch's clamp would pass on an infinite one. NaN stays."""
        x = x if self.low is None else torch.where(x <= self.low, self.low, x)
        return x if self.high is None else torch.where(x >= self.high, self.high, x)

    def fold(self, x: Tensor) -> Tensor:
        """Reflect `x` at the bounds as often as it takes to bring it inside."""
        once = 2 * self.clamp(x) - x
        if self.low is None or self.high is None:
            return once
        period = Period.between(self)
        folded = period.low + period.width - ((x - period.low) % (2 * period.width) - period.width).abs()
        return self.clamp(torch.where(period.is_finite & (self.clamp(once) != once), folded, once))

    def reverses(self, x: Tensor) -> Tensor:
        """Tell where `fold` reflects an odd number of times."""
        if self.low is None or self.high is None:
            return self.clamp(x) != x
        period = Period.between(self)
        is_odd = (x - period.low) % (2 * period.width) > period.width
        return (self.clamp(x) != x) & (is_odd | ~period.is_finite)

    def room(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the distance to the nearer bound, and a number whose sign leads away from it."""
        above = torch.full_like(x, math.inf) if self.low is None else x - self.low
        below = torch.full_like(x, math.inf) if self.high is None else self.high - x
        return torch.minimum(above, below), torch.where(above <= below, torch.ones_like(x), -1)

    def around(self, form: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function of (t, y, ...) that sees y clamped.

        Its derivatives are taken a rounding error inside. On the bound, that of √(θy) in θ would be ∞ · 0.
        """

        def clamped(t: Any, y: Tensor, *rest: Tensor) -> Any:
            exact = form(t, self.clamp(y), *rest)
            parts = (exact,) if isinstance(exact, Tensor) else exact
            if not any(part.requires_grad for part in parts):
                return exact
            inside = self._inside().clamp(y)
            if not (transforms.is_recording() or transforms.anywhere(inside != y)):
                return exact
            smooth = form(t, inside, *rest)
            if isinstance(exact, Tensor):
                return _with_derivatives_of(exact, smooth)
            return tuple(map(_with_derivatives_of, exact, smooth))

        return clamped

    def _inside(self) -> "Bounds":
        def moved(side: Tensor | None, sign: int) -> Tensor | None:
            if side is None:
                return None
            info = torch.finfo(side.dtype)
            return side + sign * (side.detach().abs().clamp_max(info.max) * info.eps + info.tiny / info.eps)

        return Bounds(moved(self.low, 1), moved(self.high, -1))


@dataclass(frozen=True)
class Period:
    """The interval of each coordinate that `is_finite`. The other coordinates have placeholders."""

    low: Tensor
    high: Tensor
    is_finite: Tensor

    @classmethod
    def between(cls, bounds: Bounds) -> "Period":
        assert bounds.low is not None and bounds.high is not None
        is_finite = bounds.low.isfinite() & bounds.high.isfinite()
        return cls(torch.where(is_finite, bounds.low, 0), torch.where(is_finite, bounds.high, 1), is_finite)

    @classmethod
    def of(cls, bounds: Bounds) -> "Period":
        """Return what `between` returns, but refuse a coordinate that has one bound only."""
        low, high = bounds.low, bounds.high
        if low is None or high is None or transforms.anywhere(low.isfinite() != high.isfinite()):
            raise ValueError(
                f"boundary='periodic' needs both bounds of a coordinate, but got {low} and {high}; give a coordinate "
                "that is not periodic an infinity on both sides"
            )
        return cls.between(bounds)

    @property
    def width(self) -> Tensor:
        return self.high - self.low

    def wrap(self, x: Tensor) -> Tensor:
        """Move `x` by whole periods into [low, high). A state that is there already keeps its bits."""
        wrapped = self.low + (x - self.low) % self.width
        wrapped = torch.where(wrapped >= self.high, wrapped - wrapped.detach() + self.low, wrapped)  # By rounding.
        return torch.where(self.is_finite & ((x < self.low) | (x >= self.high)), wrapped, x)


def _with_derivatives_of(value: Tensor, smooth: Tensor) -> Tensor:
    return value.detach() + (smooth - smooth.detach())
