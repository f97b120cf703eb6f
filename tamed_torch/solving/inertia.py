"""The underdamped Langevin equation dx = v dt, m dv = −∇U dt − γmv dt + √(2γm/β) dB, on states (paths, 2, *shape)."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.solving.equation import Equation, Form, Inertia
from tamed_torch.support import checks, transforms
from tamed_torch.support.errors import TamingWarning, warn
from tamed_torch.support.precision import constant


def coefficient(name: str, value: Any) -> Tensor | float:
    """Check a friction, which may be 0, or a mass, which may not."""
    if not isinstance(value, Tensor) and not np.ndim(value):
        return checks.positive(name, value, or_zero=name == "friction")
    values = value if isinstance(value, Tensor) and value.is_floating_point() else constant(value)
    if transforms.anywhere(~((values >= 0 if name == "friction" else values > 0) & values.isfinite())):
        raise ValueError(
            f"{name} must be positive and finite, but its values reach from {values.min()} to {values.max()}"
        )
    return values


def positions(y: Tensor) -> Tensor:
    if y.ndim < 2 or y.shape[1] != 2:
        raise ValueError(
            "with friction, a state is (paths, 2, *shape), with positions and then velocities, but got "
            f"{tuple(y.shape)}. To start at rest from the positions x, pass torch.stack([x, torch.zeros_like(x)], 1)"
        )
    return y.select(1, 0)


def with_inertia(overdamped: Equation, sigma: Tensor | float, friction: Any, mass: Any, x: Tensor) -> Equation:
    """Return the equation for positions like `x`, from the overdamped one, whose noise is `sigma` = √(2/β)."""
    friction, mass = (_for(x, name, value) for name, value in (("friction", friction), ("mass", mass)))
    if torch.is_grad_enabled() and getattr(friction, "requires_grad", False) and transforms.anywhere(friction == 0):
        warn(
            "a friction that needs a gradient has an entry of 0. The noise grows like its root, which has no "
            "derivative there, so the gradient will be NaN. Use a tiny friction, such as 1e-12, in place of each 0",
            TamingWarning,
        )
    force, per_mass = overdamped.forms["f"], 1 / mass
    speed, size = sigma * (0.5 * per_mass) ** 0.5, sigma * (friction * per_mass) ** 0.5

    def acceleration(t: Any, y: Tensor) -> Tensor:
        value = force(t, y.select(1, 0))
        return value if isinstance(mass, float) and mass == 1 else per_mass * value

    forms: dict[str, Form] = {
        "f_acceleration": acceleration,
        "f": lambda t, y: drift_of(y, acceleration(t, y), friction),
        "g_velocity": lambda t, y, dW: size * dW,
        "g_prod": lambda t, y, dW: torch.stack([torch.zeros_like(dW), size * dW], 1),
        "g_transposed_prod": lambda t, y, v: size * v.select(1, 1),
    }
    sizes = torch.as_tensor(size).detach().to(x)
    sizes = sizes.expand(x.shape if sizes.ndim == x.ndim else (1, *x.shape[1:]))
    return replace(
        overdamped, forms=forms, noise_type="additive", constant=torch.stack([0 * sizes, sizes], 1),
        inertia=Inertia(friction, speed),
    )  # fmt: skip


def drift_of(y: Tensor, acceleration: Tensor, friction: Tensor | float) -> Tensor:
    velocity = y.select(1, 1)
    return torch.stack([velocity, acceleration - friction * velocity], 1)


def _for(x: Tensor, name: str, value: Any) -> Tensor | float:
    if not isinstance(value := coefficient(name, value), Tensor):
        return value
    shape = x.shape[1:]
    if value.ndim > len(shape) or any(a not in (1, b) for a, b in zip(value.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"{name} must be a number or broadcast to the positions' shape {tuple(shape)}, but has the shape "
            f"{tuple(value.shape)}. For one value for each particle, add an axis with [:, None]"
        )
    return value.to(x)
