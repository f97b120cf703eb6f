"""Platen's explicit methods of weak order 2 for Itô SDEs (Kloeden and Platen 1992, section 15.1)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tamed_torch.solving.stepper import (
    EULER_ORDERS,
    SECOND_ORDER_LIMIT,
    Carry,
    Equation,
    Interval,
    Point,
    Step,
    Stepper,
    Traits,
)

# Order 2 costs two evaluations of the noise for each Brownian motion. This limit is a judgement of what that may cost.
MOST_CHANNELS = 4


class Platen(Stepper):
    """Heun's rule for the drift, with Euler's for the noise. It evaluates the drift twice a step.

    It has weak order 2 for a constant noise, and otherwise order 1. It heats an oscillation only at order h³.
    """

    traits = Traits(EULER_ORDERS, "ito", SECOND_ORDER_LIMIT, open_ended=True, weak_order=2, drifts=2)

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        noise = start.diffusion_increment(interval.increment)
        end = Point(start.equation, interval.end, start.y + _plus(noise, interval.h, start.drift), alone=True)
        # This is `runge_kutta`'s sum, in the order that leaves the least to do once the second stage is known.
        half = 0.5 * interval.h
        move = _plus(_plus(self._corrected(noise, start, interval), half, start.drift), half, end.drift)
        return Step(carry | {"y": start.y + move}, [(0.5, start), (0.5, end)])

    def _corrected(self, noise: Tensor, start: Point, interval: Interval) -> Tensor:
        return noise


class DiagonalPlaten(Platen):
    """Adds the noise's terms of order 2 by a central difference, for three evaluations of the noise a step.

    It has weak order 2 if each coordinate's noise depends on that coordinate alone, and otherwise order 1.
    """

    def _corrected(self, noise: Tensor, start: Point, interval: Interval) -> Tensor:
        normal, directions = interval.noise["normal"], list(self._directions(interval))
        share = 1 / len(directions)
        t, centre = interval.at(share), start.y + share * interval.h * start.drift
        total = (1 - len(directions) / 2) * noise
        for direction, iterated in directions:
            shift = start.diffusion_increment(interval.root * direction)
            for sign in (1, -1):
                weights = interval.root * (0.25 * normal + 0.5 * sign * iterated)
                total = total + Point(start.equation, t, centre + sign * shift, alone=True).diffusion_increment(weights)
        return total

    def _directions(self, interval: Interval) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each direction of the Brownian motion along which to differentiate, with its iterated integrals / h."""
        normal = interval.noise["normal"]
        # Where the coordinates do interact, mixed signs keep the terms that are left out from adding up.
        signs = _signs(normal)
        yield signs, 0.5 * signs * (normal * normal - 1)


class GeneralPlaten(DiagonalPlaten):
    """Differentiates along each of K Brownian motions. It has weak order 2, for 2K + 1 evaluations of the noise."""

    traits = Platen.traits._replace(areas=True)

    def _directions(self, interval: Interval) -> Iterator[tuple[Tensor, Tensor]]:
        normal, area = (interval.noise[name].reshape(len(interval.noise[name]), -1) for name in ("normal", "area"))
        shape, axes = (
            interval.noise["normal"].shape,
            torch.eye(normal.shape[1], dtype=normal.dtype, device=normal.device),
        )
        for axis, own_normal, own_area in zip(axes.unbind(), normal.split(1, 1), area.split(1, 1), strict=True):
            # The space–time areas predict the Lévy area. The factor gives that prediction its full variance, h²/4.
            levy_area = math.sqrt(1 / 8) * (own_area * normal - own_normal * area)
            iterated = 0.5 * (own_normal * normal - axis) + levy_area
            yield axis.expand_as(normal).reshape(shape), iterated.reshape(shape)


_CONSTANT, _DIAGONAL, _GENERAL = Platen(), DiagonalPlaten(), GeneralPlaten()


def platen_for(equation: Equation) -> Platen:
    """Return the method of the highest order that the equation's noise allows at a bounded cost."""
    channels = math.prod(equation.noise_shape)
    if equation.constant is not None:
        return _CONSTANT
    if 1 < channels <= MOST_CHANNELS:
        return _GENERAL
    return _DIAGONAL if channels == 1 or equation.noise_type == "diagonal" else _CONSTANT


def _plus(base: Tensor, h: float | Tensor, drift: Tensor) -> Tensor:
    return torch.addcmul(base, h, drift) if isinstance(h, Tensor) else torch.add(base, drift, alpha=h)


def _signs(like: Tensor) -> Tensor:
    """Return a sign for each entry of one path, in a pattern that has no period."""
    places = torch.arange(math.prod(like.shape[1:]), dtype=like.dtype, device=like.device).reshape(like.shape[1:])
    return (2 * (places.cos() > 0).to(like.dtype) - 1).expand_as(like)
