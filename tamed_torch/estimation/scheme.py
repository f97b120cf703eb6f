"""The estimator's method: Euler's step, tamed at the size of the law itself, and kept within the SDE's walls."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.estimation.walls import Walls
from tamed_torch.solving.boundary import Boundary
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Step, Stepper, Traits
from tamed_torch.solving.taming import tame
from tamed_torch.solving.wrappers.reflected import Reflected
from tamed_torch.support.tensors import along_paths


class Scale(NamedTuple):
    """Near `centre`, the drift moves a path by at most `reach` units a step, and the noise by `noise_reach` units."""

    centre: Tensor
    unit: Tensor
    reach: float
    noise_reach: float


@dataclass
class ScaledEuler(Stepper):
    """Tames the drift in the law's own units, or with the user's taming and α if `own_taming` gives those."""

    scale: Scale
    own_taming: tuple[str, float] | None
    traits = Traits(evaluates_once=True, fixed_length=True)

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        x, drift, noise = start.y, start.drift, start.diffusion_increment(interval.increment)
        per_unit = self.scale.unit.reciprocal()
        away = (x - self.scale.centre) * per_unit
        if self.own_taming:
            move = tame(interval.h * drift, x, *self.own_taming)
        else:
            move = self.scale.unit * tame((interval.h * per_unit) * drift, away, "inward", 1 / self.scale.reach)
        if start.equation.constant is None:  # Noise that grows faster than the state would throw a far path farther.
            allowed = self.scale.noise_reach + 0.5 * _largest(away)
            noise = noise * (allowed / torch.maximum(allowed, _largest(noise * per_unit)))
        return Step(carry | {"y": x + (move + noise)}, [(1, start)])


@dataclass(frozen=True)
class Scheme:
    """The user's equation, with what the pilot has learned so far about its walls and its scale."""

    users_equation: Equation
    boundary: Boundary
    walls: Walls
    scale: Scale | None = None
    own_taming: tuple[str, float] | None = None
    heat: float = 1.0  # A factor on the variance of the noise. It is applied even at 1, so that one kernel serves.

    @functools.cached_property
    def equation(self) -> Equation:
        """The equation, truncated at the walls."""
        forms, factor = self.users_equation.forms, self.heat**0.5
        heated = {name: lambda *inputs, g=forms[name]: factor * g(*inputs) for name in forms.keys() & {"g", "g_prod"}}
        return replace(self.users_equation, forms={**forms, **heated}).bounded(self.walls.bounds())

    @functools.cached_property
    def stepper(self) -> Stepper:
        assert self.scale is not None
        method = self.boundary.around(ScaledEuler(self.scale, self.own_taming), self.users_equation)
        return Reflected(method, mirrors) if (mirrors := self.walls.bounds(only_mirrors=True)) else method

    def terms(self, x: Tensor, dW: Tensor) -> tuple[Tensor, Tensor]:
        """Return the drift and the diffusion increment at `x`."""
        point = Point(self.equation, x.new_zeros(()) if self.equation.timed else None, x)
        return point.drift, point.diffusion_increment(dW)

    def noise_size(self, x: Tensor) -> Tensor:
        return Point(self.equation, None, x, alone=True).noise_size

    def inside(self, x: Tensor) -> Tensor:
        """Mirror or wrap points that have been scattered beyond a wall."""
        x = self.equation.period.wrap(x) if self.equation.period else x
        return self.equation.bounds.fold(x) if self.equation.bounds else x


def _largest(values: Tensor) -> Tensor:
    return along_paths(values.abs().reshape(len(values), -1).amax(1), values)
