"""The functions φ₁(z) = (e^z − 1)/z and φ₂(z) = (φ₁(z) − 1)/z of exponential methods, for real or complex tensors."""

import math

import torch
from torch import Tensor

# Below this size the closed form of φ₂ cancels, and its series to so many terms is exact to rounding.
_SMALL, _TERMS = 0.25, {torch.float32: 5, torch.float64: 11}


def phis(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return e^z − 1, φ₁(z) and φ₂(z)."""
    is_small = z.abs() < _SMALL
    small, large = torch.where(is_small, z, 0), torch.where(is_small, 1, z)
    terms = _TERMS[z.dtype.to_real()]
    series = small * (1 / math.factorial(terms + 1)) + 1 / math.factorial(terms)
    for power in range(terms - 1, 1, -1):
        series = series * small + 1 / math.factorial(power)
    inverse = 1 / large
    first = torch.where(is_small, 1 + small * series, (large.exp() - 1) * inverse)
    return z * first, first, torch.where(is_small, series, (first - 1) * inverse)
