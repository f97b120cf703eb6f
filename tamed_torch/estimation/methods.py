"""The estimator's methods, which are tamed at the size of the law itself, and carry nothing but the state."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from tamed_torch.loop import State
from tamed_torch.solving.linear.flow import Factors, Flow, Steps
from tamed_torch.solving.methods.baoab import BAOAB
from tamed_torch.solving.methods.exponential import Exponential
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Step, Stepper, Traits
from tamed_torch.solving.taming import tame
from tamed_torch.support.tensors import along_paths

_ONE_STAGE, _TWO_STAGES = Traits(evaluates_once=True, fixed_length=True), Traits(fixed_length=True, drifts=2)


class Scale(NamedTuple):
    """Near `centre`, the drift moves a path by at most `reach` units a step, and the noise by `noise_reach` units."""

    centre: Tensor
    unit: Tensor
    reach: float
    noise_reach: float

    def away(self, x: Tensor) -> Tensor:
        return (x - self.centre) * self.unit.reciprocal()

    def inward(self, drift: Tensor, h: float, x: Tensor) -> Tensor:
        """Return the drift's move, which may be long only if it leads back to the centre."""
        return self.unit * tame((h * self.unit.reciprocal()) * drift, self.away(x), "inward", 1 / self.reach)

    def limited(self, move: Tensor, size: Tensor, reach: float, x: Tensor) -> Tensor:
        """Shorten a move of this `size` in units to `reach`, and half of the distance from the centre."""
        allowed = reach + 0.5 * _largest(self.away(x))
        return move * along_paths(allowed / torch.maximum(allowed, _largest(size)), move)

    def noise(self, start: Point, interval: Interval) -> Tensor:
        """Return the diffusion increment. One that grows faster than the state would throw a far path farther."""
        noise = start.diffusion_increment(interval.increment)
        is_constant = start.equation.constant is not None
        return noise if is_constant else self.limited(noise, noise * self.unit.reciprocal(), self.noise_reach, start.y)


@dataclass
class ScaledEuler(Stepper):
    """Tames the drift in the law's own units, or with the user's taming and α if `own_taming` gives those."""

    scale: Scale
    own_taming: tuple[str, float] | None
    traits = _ONE_STAGE

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        x, drift, noise = start.y, start.drift, self.scale.noise(start, interval)
        own = self.own_taming
        move = tame(interval.h * drift, x, *own) if own else self.scale.inward(drift, interval.h, x)
        return Step(carry | {"y": x + (move + noise)}, [(1, start)])


@dataclass
class ScaledHeun(Stepper):
    """Heun's rule for the drift, for a rotation that Euler's step would heat. A far path may still go round."""

    scale: Scale
    traits = _TWO_STAGES

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        def move(point: Point) -> Tensor:
            move = interval.h * point.drift
            return self.scale.limited(move, move * self.scale.unit.reciprocal(), self.scale.reach, start.y)

        first, noise = move(start), self.scale.noise(start, interval)
        end = Point(start.equation, None, start.y + (first + noise), alone=True)
        return Step(carry | {"y": start.y + (0.5 * (first + move(end)) + noise)}, [(0.5, start), (0.5, end)])


class ScaledExponential(Exponential):
    """The exponential method of order 1, for steps of Δt and of half of that."""

    traits = _ONE_STAGE
    _by_length: dict[float, Steps]

    def __init__(self, flow: Flow, scale: Scale) -> None:
        super().__init__(flow)
        self.scale = scale

    def for_steps(self, dt: float, halvings: int, has_outputs_inside: bool) -> Self:
        prepared = copy.copy(self)
        prepared._by_length = {h: self.flow.steps(h, 0, False) for h in (dt, 0.5 * dt)}
        return prepared

    def _factors(self, interval: Interval) -> Factors:
        return self._by_length[interval.h](None, True)

    def _move(self, start: Point, interval: Interval) -> State:
        return (self.scale.inward(start.drift, interval.h, start.y),)


@dataclass
class ScaledBAOAB(Stepper):
    """BAOAB with both of its accelerations evaluated in each step."""

    scale: Scale
    equation: Equation
    traits = _TWO_STAGES

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        method = _LimitedKicks(self.equation, self.scale, start.y)
        step = method.step(start, carry | method.carried(start) | {"idle": start.y.new_zeros(len(start.y))}, interval)
        return Step(carry | {"y": step.carry["y"]}, step.stages)


class _LimitedKicks(BAOAB):
    def __init__(self, equation: Equation, scale: Scale, y: Tensor) -> None:
        super().__init__(equation)
        self._scale, self._y = scale, y

    def _kick(self, acceleration: Tensor, v: Tensor, h: Any) -> State:
        scale, kick = self._scale, h * acceleration
        return (scale.limited(kick, kick * (0.5 / scale.unit[1]), scale.reach, self._y),)


def _largest(values: Tensor) -> Tensor:
    return values.abs().reshape(len(values), -1).amax(1)
