"""Calls a user's drift, σ and energy, and checks what they return."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from tamed_torch.solving.derivatives import requiring_grad, with_ordinary_tensors
from tamed_torch.solving.narrow import Narrow
from tamed_torch.support import checks, torch_internals
from tamed_torch.support.capture import reaches_beyond
from tamed_torch.support.errors import FusionError
from tamed_torch.support.precision import WithConstants, constant
from tamed_torch.support.tensors import along_paths

Function = Callable[..., Tensor]
_ENERGY = "the energy"  # An energy alone may return a higher precision than the state's.


def takes_time(function: Function) -> bool:
    """Return whether `function` has two required positional parameters, and so is a function of (t, x)."""
    function = getattr(function, torch_internals.ORIGINAL_MODULE, function)  # torch.compile's wrapper takes anything.
    try:
        parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    except (TypeError, ValueError):  # Built-ins, such as torch.neg, have no signature.
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters.values()) == 2


def evaluate(name: str, function: Function, *inputs: Tensor, narrow: Narrow | None = None) -> Tensor:
    """Call `function`, and return its result in the dtype of the state, which is the last input."""
    x = inputs[-1]
    try:
        value = narrow.call(function, *inputs) if narrow else function(*inputs)
    except RuntimeError as error:
        if not isinstance(error, FusionError):
            _blame_weights(name, function, narrow.dtype if narrow else x.dtype, x.device, error)
        raise
    return in_dtype_of(name, value, x)


def in_dtype_of(name: str, value: Any, x: Tensor) -> Tensor:
    """Return `value` in the dtype of `x`. Raise `TypeError` if it is no tensor, or if it is wider and no energy."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must return a tensor, but returned {checks.describe(value)}")
    if value.dtype == x.dtype:
        return value
    if name != _ENERGY and torch.promote_types(value.dtype, x.dtype) != x.dtype:
        raise TypeError(
            f"{name} returned {value.dtype} for a {x.dtype} state; give the state and the tensors that {name} "
            "uses one dtype, with .float() or .double()"
        )
    return value.to(x.dtype)


def _blame_weights(name: str, function: Function, dtype: torch.dtype, device: torch.device, cause: Exception) -> None:
    """Raise a `TypeError` that explains `cause`, if a weight has another dtype or device than the state."""
    for weight in function.parameters() if isinstance(function, nn.Module) else ():
        if weight.dtype != dtype or weight.device != device:
            raise TypeError(
                f"{name} has {weight.dtype} weights on {weight.device}, but the state is {dtype} on {device}; "
                "move one to the other with .to()"
            ) from cause


def same_shape(name: str, value: Tensor, x: Tensor) -> Tensor:
    """Return `value`, or raise `ValueError` if its shape is not that of the state `x`."""
    if value.shape != x.shape:
        raise ValueError(
            f"{name} must return the state's shape {tuple(x.shape)}, but returned {tuple(value.shape)}; "
            "the first axis holds the paths"
        )
    return value


def noise_shape(sigma: Tensor, x: Tensor, *, per_path: bool) -> tuple[int, ...]:
    """Return the shape of one path's Brownian motion: the state's own if σ is diagonal, and (K,) for a matrix."""
    shape, given = tuple(x.shape[1:]), tuple(sigma.shape)
    lead = (len(x),) if per_path else ()
    if given == (*lead, *shape) or not (given or per_path):
        return shape
    if len(shape) == 1 and given[:-1] == (*lead, *shape) and given[-1]:
        return given[-1:]
    matrix = f"a matrix {(*lead, *shape, 'K')}".replace("'", "") if len(shape) == 1 else "(a matrix needs a flat state)"
    raise ValueError(
        f"sigma must {'return' if per_path else 'be a number or have'} shape {(*lead, *shape)} "
        f"{'or ' * (len(shape) == 1)}{matrix} for a state of shape {tuple(x.shape)}, but has shape {given}"
    )


def per_path_product(sigma: Tensor, dW: Tensor) -> Tensor:
    """Return σΔB, where each path has its own σ, which is diagonal or a matrix."""
    return sigma * dW if sigma.ndim == dW.ndim else (sigma * dW.unsqueeze(-2)).sum(-1)


def energy_and_gradient(energy: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return U(x) and ∇U(x), in any grad mode. They join a graph only if something in it needs a gradient."""
    tracking, inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        connected = tracking and x.requires_grad
        point = requiring_grad(x, connected)
        value = with_ordinary_tensors(lambda: evaluate(_ENERGY, energy, point), inference)
        if value.shape != x.shape[:1]:
            raise ValueError(
                f"the energy must map a state {tuple(x.shape)} to one number a path, {tuple(x.shape[:1])}, but "
                f"returned {tuple(value.shape)}; sum over all axes but the first, or, for an energy of one "
                "point, pass batched=False"
            )
        keep = connected or (tracking and reaches_beyond([value], [point]))
        gradient = None
        if value.requires_grad:
            (gradient,) = torch.autograd.grad(
                value, point, torch.ones_like(value), create_graph=keep, allow_unused=True
            )
        if gradient is None:
            raise ValueError(
                "the energy has no gradient with respect to the state; compute it with torch operations, "
                "without .detach(), .item(), NumPy or no_grad"
            )
    return value if keep else value.detach(), gradient


def batch(energy: Function) -> Function:
    """Return the batched form of an energy of one point."""

    def checked(x: Any) -> Tensor:
        value = energy(x)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError(f"with batched=False the energy must return one number, but got {checks.describe(value)}")
        return value.reshape(())

    def batched(x: Any) -> Tensor:
        try:
            return torch.vmap(checked)(x)
        except RuntimeError as error:
            if isinstance(error, FusionError | torch.linalg.LinAlgError | torch.OutOfMemoryError):
                raise
        # vmap refuses an energy that branches on its point's values. If the fault is another, the loop meets it too.
        if isinstance(x, dict):
            return torch.stack([checked(dict(zip(x, row, strict=True))) for row in zip(*x.values(), strict=True)])
        return torch.stack([checked(point) for point in x])

    return batched


class NegativeGradient(nn.Module):
    """Computes the Langevin drift −∇U from an energy U."""

    def __init__(self, energy: Function, batched: bool = True) -> None:
        super().__init__()
        self.energy, self.batched = energy, batched

    def forward(self, x: Tensor) -> Tensor:
        return -energy_and_gradient(self.energy if self.batched else batch(self.energy), x)[1]


class Temperatures(WithConstants):
    """Computes the Langevin noise √(2/β), with an inverse temperature β for each path."""

    beta: Tensor

    def __init__(self, beta: Any) -> None:
        super().__init__()
        beta = beta if isinstance(beta, Tensor) and beta.is_floating_point() else constant(beta)
        if beta.ndim != 1 or not len(beta) or not (beta > 0).all():
            raise ValueError(f"beta must be a positive number, or one for each path, but got {checks.describe(beta)}")
        (self.register_parameter if isinstance(beta, nn.Parameter) else self.register_buffer)("beta", beta)

    def forward(self, x: Tensor) -> Tensor:
        return self.sizes(x).expand_as(x)

    def sizes(self, x: Tensor) -> Tensor:
        """Return the noise of each path, shaped to broadcast against `x`."""
        if len(x) != len(self.beta):
            raise ValueError(f"beta has {len(self.beta)} values, one for each path, but the state has {len(x)} paths")
        return along_paths((2 / self.beta).sqrt().to(x), x)
