"""The estimator's Euler step: tamed at the size of the law itself, and kept within the SDE's walls."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.estimation.walls import Walls, mirrored
from tamed_torch.solving.bounds import Bounds
from tamed_torch.solving.equation import Equation, Point
from tamed_torch.solving.tamed import Tamed
from tamed_torch.solving.taming import tame
from tamed_torch.support.tensors import along_paths


@dataclass(frozen=True)
class Scale:
    """Near `centre`, the drift moves a path by at most `reach` units a step, and the noise by `noise_reach`."""

    centre: Tensor
    unit: Tensor
    reach: float
    noise_reach: float


@dataclass(frozen=True)
class Stepping:
    equation: Equation
    walls: Walls
    scale: Scale | None = None
    own: Tamed | None = None  # The user's taming of the drift, in place of the scale's.

    def terms(self, x: Tensor, dW: Tensor) -> tuple[Tensor, Tensor]:
        point = Point(self.equation, None, self.seen(x))
        return point.drift, point.shock(dW)

    def noise_size(self, x: Tensor) -> Tensor:
        return Point(self.equation, None, self.seen(x), alone=True).noise_size

    def seen(self, x: Tensor) -> Tensor:
        return self._edges.clamp(x) if self._edges else x

    def inside(self, x: Tensor) -> Tensor:
        return mirrored(x, self._edges)

    def advance(self, x: Tensor, dt: float, dW: Tensor) -> Tensor:
        assert self.scale is not None
        (drift, shock), unit, per_unit = self.terms(x, dW), self.scale.unit, self.scale.unit.reciprocal()
        away = (x - self.scale.centre) * per_unit
        if self.own:
            move = tame(dt * drift, x, self.own.taming, self.own.alpha)
        else:
            move = unit * tame((dt * per_unit) * drift, away, "inward", 1 / self.scale.reach)
        if self.equation.constant is None:  # Noise that grows faster than the state would throw a far path farther.
            allowed = self.scale.noise_reach + 0.5 * _largest(away)
            shock = shock * (allowed / torch.maximum(allowed, _largest(shock * per_unit)))
        return mirrored(x + (move + shock), self._mirrors)

    @functools.cached_property
    def _edges(self) -> Bounds | None:
        return self.walls.bounds()

    @functools.cached_property
    def _mirrors(self) -> Bounds | None:
        return self.walls.bounds(only_mirrors=True)


def _largest(values: Tensor) -> Tensor:
    return along_paths(values.abs().reshape(len(values), -1).amax(1), values)
