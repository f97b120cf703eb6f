"""A sigma-point (unscented) Kalman filter, which gives the likelihood of a series that is observed with noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.learning.observations import Ordered, Transitions
from tamed_torch.learning.simulation import midpoint_step
from tamed_torch.solving.functions import Function

# It maps a mean, a covariance, a time and an interval to the mean and the covariance at the end of that interval.
Predictor = Callable[[Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class Innovations(NamedTuple):
    """The filter's errors of prediction, with their scales. The first axes of each field are (windows, time, d)."""

    residuals: Tensor  # They are whitened, so they are standard normal and independent if the model is right.
    log_sds: Tensor  # The logarithm of the diagonal of `roots`.
    states: Tensor  # The best estimate of the state before each observation's interval.
    means: Tensor  # The prediction of each observation.
    roots: Tensor  # The Cholesky factor of that prediction's covariance.


def innovations(predict: Predictor, noise: Tensor, batch: Ordered) -> Innovations:
    """Filter each row of a batch, given the measurement's sd `noise`. A transition is a window of one observation."""
    start, ends, intervals, t = batch.states, batch.next_states, batch.intervals, batch.times
    if isinstance(batch, Transitions):
        ends, intervals = ends[:, None], intervals[:, None]
    size, measurement, found = start.shape[1], noise.square().diag(), []
    mean, covariance = start, measurement.expand(len(start), size, size)
    for observed, interval in zip(ends.unbind(1), intervals.unbind(1), strict=True):
        before, (predicted, covariance), t = mean, predict(mean, covariance, t, interval), t + interval
        root = cholesky(covariance + measurement)
        whitened = whiten(root, torch.cat([(observed - predicted)[..., None], covariance], 2))
        residual, gain = whitened[..., :1], whitened[..., 1:].mT
        mean, covariance = predicted + _product(gain, residual)[..., 0], covariance - _product(gain, gain.mT)
        found.append((residual[..., 0], root.diagonal(0, 1, 2).log(), before, predicted, root))
    return Innovations(*(torch.stack(each, 1) for each in zip(*found, strict=True)))


def by_midpoints(drift: Function, sigma: Function, substeps: int) -> Predictor:
    """Return a cheap predictor of order 2, which stays finite for any weights.

    Each step adds half of the noise, moves the sigma points with the drift, and adds the other half.
    """

    def predict(mean: Tensor, covariance: Tensor, t: Tensor, interval: Tensor) -> tuple[Tensor, Tensor]:
        dt = interval / substeps
        for number in range(substeps):
            half = covariance_of(sigma(mean, t + (number + 0.5) * dt)) * (dt[..., None] / 2)
            points, weights = sigma_points(mean, covariance + half)
            times, steps = (each.repeat_interleave(len(weights), 0) for each in (t + number * dt, dt))
            moved = midpoint_step(drift, points.flatten(0, 1), times, steps)
            mean, covariance = moments_of(moved.view_as(points), weights)
            covariance = covariance + half
        return mean, covariance

    return predict


def sigma_points(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return points (rows, points, d) and weights (points, 1) that have the given moments."""
    size = mean.shape[1]
    spread = max(3, size)  # With 3, a Gaussian's fourth moment is exact too.
    offsets = math.sqrt(spread) * cholesky(covariance).mT
    offsets = torch.cat([offsets, -offsets, torch.zeros_like(offsets[:, : spread > size])], 1)
    weights = mean.new_tensor([0.5 / spread] * (2 * size) + [1 - size / spread] * (spread > size))[:, None]
    return mean[:, None] + offsets, weights


def moments_of(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the covariance of weighted points."""
    mean = (weights * points).sum(1)
    points = points - mean[:, None]
    return mean, _product(points.mT, weights * points)


def covariance_of(sigma: Tensor) -> Tensor:
    """Return σσᵀ for each row, from a diagonal or a matrix."""
    return sigma @ sigma.mT if sigma.ndim == 3 else sigma.square().diag_embed()


# torch's batched factorisations and products take a call for each matrix, which is slow for tiny ones.
def cholesky(covariance: Tensor) -> Tensor:
    """Return the Cholesky factors, after adding what rounding may have taken from the diagonal."""
    share, floor = (1e-12, 1e-40) if covariance.dtype == torch.float64 else (1e-5, 1e-12)
    if covariance.shape[1] == 1:
        return covariance.clamp_min(floor).sqrt()
    return torch.linalg.cholesky_ex(covariance + (share * covariance.diagonal(0, 1, 2) + floor).diag_embed())[0]


def whiten(root: Tensor, columns: Tensor) -> Tensor:
    return columns / root if root.shape[-1] == 1 else torch.linalg.solve_triangular(root, columns, upper=False)


def _product(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., None] * right[:, None]).sum(2) if left.shape[1] < 4 else left @ right
