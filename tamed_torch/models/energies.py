"""This module defines energies by formulas. Each maps states of shape `(paths, *shape)` to `(paths,)`."""

import torch
from torch import Tensor


def gaussian(x: Tensor) -> Tensor:
    """Return ‖x‖²/2, the energy of a standard normal law. Its drift is −x."""
    return 0.5 * (x * x).sum(1)


def quartic(x: Tensor) -> Tensor:
    """Return Σ x²/2 + x⁴/4, an energy whose drift is −x − x³."""
    return (0.5 * x**2 + 0.25 * x**4).sum(1)


def double_well(x: Tensor) -> Tensor:
    """Return ‖x‖⁴/4 − ‖x‖²/2, an energy whose minima lie on the unit sphere."""
    square = (x * x).sum(1)
    return 0.25 * square**2 - 0.5 * square


def ginzburg_landau(x: Tensor, tau: float = 2.0, a: float = 0.1, coupling: float = 0.5) -> Tensor:
    """Return the Ginzburg–Landau energy of a field on a periodic lattice, whose axes are those of the state.

    The energy is Σ (1 − τ)x²/2 + τa‖∇x‖²/2 + τλx⁴/4, where ∇ takes forward differences and λ is `coupling`. The default
    τ is above 1, so that each site has two wells.
    """
    axes = tuple(range(1, x.ndim))
    roughness = sum((x.roll(-1, axis) - x) ** 2 for axis in axes)
    return ((1 - tau) / 2 * x**2 + tau * a / 2 * roughness + tau * coupling / 4 * x**4).sum(axes)


FORMULAS = {energy.__name__: energy for energy in (gaussian, quartic, double_well, ginzburg_landau)}


def exact_sd(name: str, dim: int) -> float | None:
    """Return each coordinate's standard deviation under exp(−energy), or None if no single integral gives it.

    `name` is a key of `FORMULAS`. The double well is integrated over its radius, and the others over one coordinate.
    """
    if name == "ginzburg_landau":
        return None
    radial = dim if name == "double_well" else 1
    # The midpoint rule runs far into the tail: the widest density, the Gaussian's, has fallen by e⁻⁷² at r = 12.
    r = torch.linspace(0, 12 + 2 * radial**0.25, 200_001, dtype=torch.float64)
    r = (r[1:] + r[:-1]) / 2
    weights = ((radial - 1) * r.log() - FORMULAS[name](r[:, None])).softmax(0)
    return float((weights * r * r).sum() / radial) ** 0.5
