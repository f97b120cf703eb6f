"""The losses, each a mean over a batch and over the coordinates."""

import math

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.learning.filtering import Innovations
from tamed_torch.solving.functions import Function, energy_and_gradient

# Up to this dimension the Laplacian is exact, which takes a backward pass for each coordinate. The limit is a judgement
# that trades the gradient's noise for time.
_EXACT_LAPLACIAN = 4
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# The curvature of the simulation's loss in the mean, where a Gaussian's negative log-likelihood has 1. In one dimension
# the squared error gives 2 and the energy score 1/√π.
_SIMULATIONS_CURVATURE = 2.6


def one_step(drift: Tensor, sigma: Tensor, start: Tensor, end: Tensor, interval: Tensor) -> Tensor:
    """Return the negative log-likelihood of one Euler step, which suits intervals far below the drift's time scale.

    `sigma` is diagonal, or the same lower-triangular matrix for each row.
    """
    residuals, root = end - start - interval * drift, interval.sqrt()
    if sigma.ndim == 3:
        whitened = torch.linalg.solve_triangular(sigma[0].T, residuals, upper=True, left=False)
        sigma = sigma[0].diagonal()
    else:
        whitened = residuals / sigma
    return (0.5 * (whitened / root) ** 2 + (sigma * root).log()).mean() + _HALF_LOG_TWO_PI


def filtered(found: Innovations, counted: Tensor | None) -> Tensor:
    """Return the negative log-likelihood of the observations that are `counted`, each given those before it."""
    each = (0.5 * found.residuals**2 + found.log_sds).mean(2)
    return (each.mean() if counted is None else (each * counted).sum() / counted.sum()) + _HALF_LOG_TWO_PI


def energy_score(ends: Tensor, end: Tensor, unit: Tensor) -> Tensor:
    """Return the energy score of simulated `ends`, plus the squared error of their mean.

    The score is E‖X − end‖ − ½E‖X − X′‖ for independent simulations X and X′. It is proper, and needs no density.
    `unit` is about the standard deviation of each coordinate's end, so that all coordinates count alike.
    """
    misses, pairs = (ends - end) / unit, ends.shape[1]
    others = misses.roll(1, 1)
    apart = (_lengths(misses - others) + _lengths(misses - others.flip(0))) / 2
    score = (_lengths(misses) - 0.5 * apart).mean() / math.sqrt(end.shape[1])
    # The score alone discounts rare jumps, as a median does, and would shift mass between wells. Products of
    # distinct pairs estimate the squared error of the mean without the simulations' own variance.
    means = misses.mean(0)
    products = (means.sum(0).square() - means.square().sum(0)) / (pairs * (pairs - 1))
    return (score + products.mean()) / _SIMULATIONS_CURVATURE


def _lengths(vectors: Tensor) -> Tensor:
    return vectors[..., 0].abs() if vectors.shape[-1] == 1 else (vectors.square().sum(-1) + 1e-12).sqrt()


def score_matching(energy: Function, x: Tensor, seed: int) -> Tensor:
    """Return Hyvärinen's loss ½‖∇U‖² − ΔU. In high dimension, one random direction estimates the Laplacian."""
    training = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = x.clone().requires_grad_()
        size, gradient = x.shape[1], energy_and_gradient(energy, x)[1]
        axes = torch.eye(size, dtype=x.dtype, device=x.device)[:, None].expand(size, *x.shape)
        probes = axes if size <= _EXACT_LAPLACIAN else normals_like(x.detach(), seed).sign()[None]
        terms = (torch.autograd.grad(gradient, x, v, retain_graph=True, create_graph=training)[0] * v for v in probes)
        return (0.5 * gradient.square() - sum(terms)).mean()
