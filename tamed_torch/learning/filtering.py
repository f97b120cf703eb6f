"""A sigma-point (unscented) Kalman filter, which gives the likelihood of a series that is observed with noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.learning.simulation import midpoint_step
from tamed_torch.solving.functions import Function


class Innovations(NamedTuple):
    """The filter's errors of prediction, with their scales. Each field has the shape (windows, time, d)."""

    residuals: Tensor  # They are whitened, so they are standard normal and independent if the model is right.
    log_sds: Tensor  # The logarithm of the diagonal of the predicted covariance's Cholesky factor.
    states: Tensor  # The best estimate of the state before each observation's interval.


def innovations(
    drift: Function, sigma: Function, noise: Tensor, start: Tensor, ends: Tensor, intervals: Tensor, substeps: int
) -> Innovations:
    """Filter the observations `ends` (windows, time, d) that follow `start`, given the measurement's sd `noise`."""
    size, measurement, found = start.shape[1], noise.square().diag(), []
    mean, covariance = start, measurement.expand(len(start), size, size)
    for observed, interval in zip(ends.unbind(1), intervals.unbind(1), strict=True):
        before = mean
        for _ in range(substeps):
            mean, covariance = _predict(drift, sigma, mean, covariance, interval / substeps)
        root, right = _cholesky(covariance + measurement), torch.cat([(observed - mean)[..., None], covariance], 2)
        whitened = right / root if size == 1 else torch.linalg.solve_triangular(root, right, upper=False)
        residual, gain = whitened[..., :1], whitened[..., 1:].mT
        mean, covariance = mean + _product(gain, residual)[..., 0], covariance - _product(gain, gain.mT)
        found.append((residual[..., 0], root.diagonal(0, 1, 2).log(), before))
    return Innovations(*(torch.stack(each, 1) for each in zip(*found, strict=True)))


def _predict(drift: Function, sigma: Function, mean: Tensor, covariance: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the covariance after a step, to second order.

    The step adds half of the noise, moves the sigma points with the drift, and adds the other half.
    """
    size, noise = mean.shape[1], sigma(mean)
    half = (noise @ noise.mT if noise.ndim == 3 else noise.square().diag_embed()) * (dt[..., None] / 2)
    spread = max(3, size)  # With 3, a Gaussian's fourth moment is exact too.
    offsets = math.sqrt(spread) * _cholesky(covariance + half).mT
    offsets = torch.cat([offsets, -offsets, torch.zeros_like(offsets[:, : spread > size])], 1)
    weights = mean.new_tensor([0.5 / spread] * (2 * size) + [1 - size / spread] * (spread > size))[:, None]
    points, steps = (mean[:, None] + offsets).flatten(0, 1), dt.repeat_interleave(len(weights), 0)
    points = midpoint_step(drift, points, steps).view(len(mean), -1, size)
    mean = (weights * points).sum(1)
    points = points - mean[:, None]
    return mean, _product(points.mT, weights * points) + half


# torch's batched factorisations and products take a call for each matrix, which is slow for tiny ones.
def _cholesky(covariance: Tensor) -> Tensor:
    if covariance.shape[1] == 1:
        return covariance.clamp_min(1e-12).sqrt()
    return torch.linalg.cholesky_ex(covariance + (1e-5 * covariance.diagonal(0, 1, 2) + 1e-12).diag_embed())[0]


def _product(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., None] * right[:, None]).sum(2) if left.shape[1] < 4 else left @ right
