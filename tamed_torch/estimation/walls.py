"""Edges that the SDE never crosses but an Euler step may: the user's bounds, and 0 for a positive model."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.solving.bounds import Bounds

# A probe goes to this share of a path's distance from the wall. On the wall itself, x·log x would be NaN.
_NEAR = 1e-18
_VANISHED = 1e-6  # A coefficient has vanished below this share of its usual size, as any power from ⅓ up does there.

# This maps states to the drift and the size of the noise, by coordinate.
Coefficients = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Wall:
    """The edges on one side, by coordinate. `sign` leads inward, and a missing edge is at infinity."""

    sign: int
    at: Tensor
    given: Tensor
    # Full truncation would hold a path for good where the drift vanishes too, so there it is mirrored.
    mirrors: Tensor

    @classmethod
    def guessed(cls, sign: int, bound: Tensor | None, starts: Tensor) -> "Wall":
        """Take the user's bound, or else 0 for each coordinate whose starts all lie on one side of it."""
        nowhere = torch.full_like(starts[0], -sign * math.inf)
        at = nowhere if bound is None else bound.expand_as(nowhere)
        given, one_sided = at.isfinite(), (sign * starts > 0).all(0)
        return cls(sign, torch.where(one_sided & ~given, 0, at), given, torch.zeros_like(given))

    def examined(self, x: Tensor, chosen: Tensor, coefficients: Coefficients) -> "Wall":
        """Move the `chosen` coordinates of each path up to the wall, and drop the wall where they could pass it."""
        if not self.at.isfinite().any():
            return self
        chosen = chosen & self.at.isfinite()
        distance = _NEAR * (x - self.at).abs()
        usual_drift, usual_noise = (each.abs().nanmean(0) for each in coefficients(x))
        drift, noise = coefficients(torch.where(chosen, self.at + self.sign * distance, x))

        def always(holds: Tensor) -> Tensor:
            return (holds | ~chosen).all(0)

        push, quiet = self.sign * drift, always(noise <= _VANISHED * usual_noise)
        repels = ~quiet & always(push * distance >= 0.499 * noise**2)  # Feller's test, as for a Bessel process.
        holds = repels | (quiet & always(push >= -_VANISHED * usual_drift))
        stalls = quiet & always(push.abs() <= _VANISHED * usual_drift)
        at = torch.where(holds | self.given, self.at, -self.sign * math.inf)
        return Wall(self.sign, at, self.given, (repels | stalls) & at.isfinite())


@dataclass(frozen=True)
class Walls:
    low: Wall
    high: Wall

    @classmethod
    def guessed(cls, bounds: Bounds | None, starts: Tensor) -> "Walls":
        bounds = bounds or Bounds(None, None)
        return cls(Wall.guessed(1, bounds.low, starts), Wall.guessed(-1, bounds.high, starts))

    def examined(self, x: Tensor, chosen: Tensor, coefficients: Coefficients) -> "Walls":
        return Walls(*(wall.examined(x, chosen, coefficients) for wall in (self.low, self.high)))

    def bounds(self, *, only_mirrors: bool = False) -> Bounds | None:
        sides = [
            torch.where(wall.mirrors, wall.at, -wall.sign * math.inf) if only_mirrors else wall.at
            for wall in (self.low, self.high)
        ]
        low, high = (side if side.isfinite().any() else None for side in sides)
        return None if low is None and high is None else Bounds(low, high)
