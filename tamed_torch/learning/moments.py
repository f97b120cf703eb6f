"""Carries a state across an interval accurately, in float64: as a mean and a covariance, or as simulated paths.

The drift moves the state by classical Runge–Kutta steps, and the noise comes between them with Simpson's weights. That
has order 4 for a linear equation, and order 2 otherwise.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.learning.filtering import covariance_of, moments_of, sigma_points
from tamed_torch.solving.functions import Function, per_path_product
from tamed_torch.support.precision import InDouble

INSIDE = 1e-6  # A step looks at its ends from this share inside, because a forcing often switches at an observation.


class Simulated(NamedTuple):
    """Simulated transitions (2 · pairs, rows, d). The second half has the opposite noise of the first."""

    ends: Tensor
    normals: Tensor  # The Brownian increment over the whole interval, in its standard deviations.


@dataclass(frozen=True)
class Propagator:
    """A drift and a noise, as functions of states (rows, d) and times (rows, 1), and the box that holds the data."""

    drift: Function
    sigma: Function
    has_constant_noise: bool
    low: Tensor
    high: Tensor
    reads_time: bool

    def predict(self, substeps: int, mean: Tensor, covariance: Tensor, t: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the covariance after `dt`, by an even number of `substeps`, or one Euler step for 0."""
        if not substeps:
            return mean + dt * self.at(self.drift, mean, t), self._diffused(mean, covariance, t, dt, is_euler=True)
        h = dt / substeps
        for number, share in enumerate(simpson(substeps)):
            if number:
                points, weights = sigma_points(mean, covariance)
                times, steps = (each.repeat_interleave(len(weights), 0) for each in (t + (number - 1) * h, h))
                mean, covariance = moments_of(self._flow(points.flatten(0, 1), times, steps).view_as(points), weights)
            covariance = self._diffused(mean, covariance, t + _inside(number, substeps) * h, share * h)
        return mean, covariance

    def simulate(self, substeps: int, start: Tensor, t: Tensor, dt: Tensor, pairs: int, seed: int) -> Simulated:
        """Simulate `pairs` of paths on opposite noises from each start."""
        x, t, h = (each.repeat(2 * pairs, 1) for each in (start, t, dt / substeps))
        generator = torch.Generator().manual_seed(seed)

        def draw(sigma: Tensor) -> Tensor:
            normals = torch.randn(len(x) // 2, sigma.shape[-1], generator=generator).to(x)
            return torch.cat([normals, -normals])

        total = x.new_zeros(())
        for number, share in enumerate(simpson(substeps)):
            x, now = self._flow(x, t + (number - 1) * h, h) if number else x, t + _inside(number, substeps) * h
            sigma = self.at(self.sigma, x, now)
            if not self.has_constant_noise:  # σ is taken at an independent midpoint, which keeps the step Itô's.
                sigma = self.at(self.sigma, x + per_path_product(sigma, draw(sigma) * (share * h / 2).sqrt()), now)
            x = x + per_path_product(sigma, (normals := draw(sigma)) * (share * h).sqrt())
            total = total + normals * (share / substeps) ** 0.5
        return Simulated(x.view(2 * pairs, *start.shape), total.view(2 * pairs, len(start), -1))

    def at(self, function: Function, x: Tensor, t: Tensor) -> Tensor:
        """Evaluate a coefficient. A point outside its domain, as a root or a logarithm has, is moved into the box."""
        value = function(x, t)
        if not value.detach().sum().isnan():
            return value
        return function(torch.where(value.flatten(1).isnan().any(1, True), x.clamp(self.low, self.high), x), t)

    def _flow(self, x: Tensor, t: Tensor, h: Tensor) -> Tensor:
        half = h / 2
        first = self.at(self.drift, x, t + INSIDE * h)
        second = self.at(self.drift, x.addcmul(half, first), middle := t + half)
        third = self.at(self.drift, x.addcmul(half, second), middle)
        fourth = self.at(self.drift, x.addcmul(h, third), t + (1 - INSIDE) * h)
        return x.addcmul(h, (first + fourth).add(second + third, alpha=2), value=1 / 6)

    def _diffused(self, mean: Tensor, covariance: Tensor, t: Tensor, dt: Tensor, is_euler: bool = False) -> Tensor:
        """Return the covariance after the noise alone has acted for `dt`."""
        rows = slice(1 if self.has_constant_noise else None)
        added = covariance_of(self.at(self.sigma, mean[rows], t[rows])) * dt[..., None]
        if self.has_constant_noise or is_euler:
            return covariance + added
        points, weights = sigma_points(mean, covariance + added / 2)
        each = covariance_of(self.at(self.sigma, points.flatten(0, 1), t.repeat_interleave(len(weights), 0)))
        return covariance + (each.unflatten(0, points.shape[:2]) * weights[..., None]).sum(1) * dt[..., None]


def in_double(function: Function) -> Function:
    """Return a function that computes in float64, whatever tensors `function` holds or makes."""

    def doubled(*inputs: Any) -> Tensor:
        with InDouble():
            return function(*inputs)

    return doubled


def simpson(substeps: int) -> list[float]:
    """Return the weights of Simpson's rule, which add up to the even number `substeps`."""
    return [1 / 3, *([4 / 3, 2 / 3] * (substeps // 2))[:-1], 1 / 3]


def _inside(number: int, substeps: int) -> float:
    return min(max(number, INSIDE), substeps - INSIDE)
