"""A Gaussian filter for a series that is observed with noise, and so the likelihood of one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.learning.simulation import midpoint_step
from tamed_torch.solving.functions import Function


class Innovations(NamedTuple):
    """Each is (windows, time, d)."""

    residuals: Tensor  # Whitened: standard normal and independent, if the model is right.
    log_sds: Tensor
    states: Tensor  # The best estimate of the state before each observation's interval.


def innovations(
    drift: Function, sigma: Function, noise: Tensor, start: Tensor, ends: Tensor, intervals: Tensor, substeps: int
) -> Innovations:
    """`noise` (d,) is the measurement's standard deviation, and `ends` (windows, time, d) follow `start`."""
    size, found = start.shape[1], []
    measurement = noise.square().diag()
    mean, covariance = start, measurement.expand(len(start), size, size)
    for observed, interval in zip(ends.unbind(1), intervals.unbind(1), strict=True):
        before = mean
        for _ in range(substeps):
            mean, covariance = _advanced(drift, sigma, mean, covariance, interval / substeps)
        root = _root(covariance + measurement)
        whitened = _solved(root, torch.cat([(observed - mean)[..., None], covariance], 2))
        residual, gain = whitened[..., :1], whitened[..., 1:].mT
        mean, covariance = mean + _product(gain, residual)[..., 0], covariance - _product(gain, gain.mT)
        found.append((residual[..., 0], root.diagonal(0, 1, 2).log(), before))
    return Innovations(*(torch.stack(each, 1) for each in zip(*found, strict=True)))


def _advanced(
    drift: Function, sigma: Function, mean: Tensor, covariance: Tensor, step: Tensor
) -> tuple[Tensor, Tensor]:
    """Half of the noise, the drift on sigma points, and the other half: of second order, as `simulated` is."""
    size, shocks = mean.shape[1], sigma(mean)
    half = (shocks @ shocks.mT if shocks.ndim == 3 else shocks.square().diag_embed()) * (step[..., None] / 2)
    reach = max(3, size)  # With 3, a fourth moment is exact too.
    arms = math.sqrt(reach) * _root(covariance + half).mT
    arms = torch.cat([arms, -arms, torch.zeros_like(arms[:, : reach > size])], 1)
    weights = mean.new_tensor([0.5 / reach] * (2 * size) + [1 - size / reach] * (reach > size))[:, None]
    points, steps = (mean[:, None] + arms).flatten(0, 1), step.repeat_interleave(len(weights), 0)
    points = midpoint_step(drift, points, steps).view(len(mean), -1, size)
    mean = (weights * points).sum(1)
    points = points - mean[:, None]
    return mean, _product(points.mT, weights * points) + half


# torch's batched factorisations and products take a call for each matrix, which is slow for tiny ones.
def _root(covariance: Tensor) -> Tensor:
    if covariance.shape[1] == 1:
        return covariance.clamp_min(1e-12).sqrt()
    return torch.linalg.cholesky_ex(covariance + (1e-5 * covariance.diagonal(0, 1, 2) + 1e-12).diag_embed())[0]


def _solved(root: Tensor, right: Tensor) -> Tensor:
    return right / root if root.shape[1] == 1 else torch.linalg.solve_triangular(root, right, upper=False)


def _product(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., None] * right[:, None]).sum(2) if left.shape[1] < 4 else left @ right
