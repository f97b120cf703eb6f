"""The losses, each a mean over a batch and over the coordinates."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.loop import Span
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.stepping.functions import Function, energy_and_gradient

_SIMULATIONS = 8  # From each start.
_EXACT_LAPLACIAN = 4


def one_step(drift: Function, sigma: Function, start: Tensor, end: Tensor, interval: Tensor) -> Tensor:
    """The negative log-likelihood of one Euler step: right for intervals far below the drift's time scale."""
    sd = sigma(start) * interval.sqrt()
    return (0.5 * ((end - start - interval * drift(start)) / sd) ** 2 + sd.log()).mean() + 0.5 * math.log(2 * math.pi)


def energy_score(
    drift: Function,
    sigma: Function,
    start: Tensor,
    end: Tensor,
    interval: Tensor,
    substeps: int,
    seed: int,
    rank: int,
) -> Tensor:
    """E‖X − end‖ − ½E‖X − X′‖ for simulated X and X′: a proper score with no density; plus the mean's error."""
    x0, length = start.repeat(_SIMULATIONS, 1), interval.repeat(_SIMULATIONS, 1)
    root = length.sqrt()
    # Each path runs on its own clock, on which its interval lasts 1.
    sde = TamedEulerSDE(
        lambda x: length * drift(x), lambda x: root * sigma(x), 1 / substeps, taming="threshold", check=False
    )
    integrator = sde._integrator(x0)
    equation = replace(integrator.problem.equation, owner=getattr(drift, "__self__", None))
    integrator = replace(integrator, problem=replace(integrator.problem, equation=equation), repeats=True)
    ends = integrator.last(x0, Span(range(substeps), seed, rank * len(x0)))
    # In units of each coordinate's noise, so that a quiet coordinate counts as much as a loud one.
    unit = ((end - start).square() / interval).mean(0).sqrt() * interval.sqrt()
    misses = (ends.view(_SIMULATIONS, *end.shape) - end) / unit
    apart = sum((misses - misses.roll(shift, 0)).norm(dim=2) for shift in (1, 2, 3)) / 3
    score = (misses.norm(dim=2) - 0.5 * apart).mean() / math.sqrt(end.shape[1])
    # The score alone discounts rare jumps, as a median does, and would shift mass between wells. Products of
    # distinct simulations estimate the squared error of the mean without the simulations' own variance.
    products = (misses.sum(0).square() - misses.square().sum(0)) / (_SIMULATIONS * (_SIMULATIONS - 1))
    return score + products.mean()


def score_matching(energy: Function, x: Tensor, seed: int) -> Tensor:
    """Hyvärinen's ½‖∇U‖² − ΔU. In high dimension, one random direction estimates the Laplacian."""
    training = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = x.clone().requires_grad_()
        size, gradient = x.shape[1], energy_and_gradient(energy, x)[1]
        axes = torch.eye(size, dtype=x.dtype, device=x.device)[:, None].expand(size, *x.shape)
        directions = axes if size <= _EXACT_LAPLACIAN else normals_like(x.detach(), seed).sign()[None]
        curvatures = (
            torch.autograd.grad(gradient, x, v, retain_graph=True, create_graph=training)[0] * v for v in directions
        )
        return (0.5 * gradient.square() - sum(curvatures)).mean()
