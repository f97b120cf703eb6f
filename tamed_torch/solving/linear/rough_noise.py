"""Measures the error of filtering a noise that varies from site to site as if it were uniform."""

import math

import torch
from torch import Tensor

from tamed_torch.solving.equation import Point
from tamed_torch.solving.linear.flow import Diagonal

# These are judgements: the error in one step's variance that matters, the one that the advice aims at, and its reach.
_TOO_LARGE, _AIM, _MOST_HALVINGS = 0.15, 0.08, 24
_NODES, _RATIO = 64, 2**-0.5  # The nodes of the quadrature over a step shrink by this ratio.


@torch.no_grad()
def problem(point: Point, h: float) -> tuple[float, str] | None:
    """Return the error of a step of `h` from these states and a sentence on it, if that error matters."""
    flow = point.equation.linear
    if not (isinstance(flow, Diagonal) and flow.basis.mixed):
        return None
    variances = point.noise_size.square().nanmean(0).reshape(1, *flow.basis.shape)
    jumps = sum(variances.diff(dim=dim, append=variances.narrow(dim, -1, 1)).abs() for dim in flow.basis.mixed)
    if not (isinstance(jumps, Tensor) and jumps.any()):
        return None
    sites = torch.zeros(2, variances.numel()).to(variances)
    sites[0, jumps.argmax()] = sites[1, variances.argmax()] = 1
    if (error := _error(flow, variances.flatten(), sites, h)) <= _TOO_LARGE:
        return None
    halvings = (n for n in range(1, _MOST_HALVINGS) if _error(flow, variances.flatten(), sites, h / 2**n) <= _AIM)
    return error, (
        f"the noise changes from site to site within the distance that the linear part spreads it in a step, so a "
        f"step's variance is off by {error:.0%} there. Use dt={h / 2 ** next(halvings, _MOST_HALVINGS):.2g} or a "
        "smoother noise. A constant sigma is exact on a state of up to 1,024 numbers"
    )


def _error(flow: Diagonal, variances: Tensor, sites: Tensor, h: float) -> float:
    """Compare the filter's variance at some sites with ∫ Σⱼ σⱼ² G(s)ᵢⱼ² ds, for the kernel G of the flow."""
    steps, basis = flow.steps(h, 0, False), flow.basis
    filtered = basis.applied(steps(None, True).noise, sites).square() @ variances
    exact = torch.zeros_like(filtered)
    for node in range(_NODES):
        kernel = sites + basis.applied(steps(sites.new_full((), _RATIO ** (node + 0.5)), True).growth, sites)
        exact += h * _RATIO**node * (1 - _RATIO) * (kernel.square() @ variances)
    error = float((filtered - exact).abs().max() / exact.max())
    return error if math.isfinite(error) else 0
