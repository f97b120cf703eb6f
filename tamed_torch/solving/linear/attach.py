"""Adds a user's linear part to an equation: as an exact flow, or for any other method as a term of the drift."""

import collections
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.effects.watcher import Watcher
from tamed_torch.solving.equation import Equation, Form
from tamed_torch.solving.linear.blocks import Blocks
from tamed_torch.solving.linear.constant_noise import constant_of, with_channels
from tamed_torch.solving.linear.flow import Diagonal, Flow
from tamed_torch.solving.linear.probing import Linear, Operator, applied
from tamed_torch.solving.linear.structure import Structure, structure_of
from tamed_torch.solving.problem import Problem
from tamed_torch.support.errors import StepWarning, warn
from tamed_torch.support.tensors import is_plain

_MOST_COMPONENTS = 32  # So many entries of a state's first axis are probed apart, since their units may differ.
# The latest flows without a gradient, each with all that it was made from.
_recent: collections.deque[tuple[Any, list[Tensor], Flow]] = collections.deque(maxlen=3)


def in_the_drift(equation: Equation, linear: Linear) -> Equation:
    """Return the equation whose drift includes the linear part."""

    def added(form: Form) -> Form:
        def call(t: Any, y: Tensor, *vector: Tensor) -> Any:
            value = form(t, y, *vector)
            return (
                value + applied(linear, y) if isinstance(value, Tensor) else (value[0] + applied(linear, y), value[1])
            )

        return call

    forms = {name: added(form) if name.startswith("f") else form for name, form in equation.forms.items()}
    return replace(equation, forms=forms, watcher=Watcher(*equation.watcher.functions, linear))


def with_a_flow(
    equation: Equation, linear: Linear, t: Tensor, y: Tensor, sigma: Tensor | float | None, may_widen: bool = True
) -> Equation:
    """Return the equation with the flow of its linear part. `sigma` is the noise, if that is known to be constant.

    Unless the equation `may_widen` its Brownian motion, a noise with fewer channels than the state is not exact.
    """
    if not is_plain(y):
        raise ValueError("linear= cannot find its operator's structure inside a torch.func transform; use backward()")
    size = y[0].numel()
    with torch.inference_mode(False), torch.set_grad_enabled(torch.is_grad_enabled()):
        noise = constant_of(equation, t, y) if sigma is None else sigma
        if isinstance(sigma, Tensor):
            noise = sigma if sigma.ndim == y.ndim == 2 else sigma.expand(y.shape[1:]).flatten()
        is_narrow = math.prod(equation.noise_shape) < size
        flow = _flow(
            linear,
            y.to(equation.narrow.dtype) if equation.narrow else y,
            y,
            None if is_narrow and not may_widen else noise,
        )
    equation = with_channels(equation, size) if is_narrow and flow.has_residual else equation
    return replace(equation, linear=flow, noise_type=equation.noise_type if noise is None else "additive")


def with_idle_channels(dW: Tensor, own: Equation, widened: Equation) -> Tensor:
    """Return a user's increment for an equation that `with_a_flow` may have given more Brownian motions."""
    is_fit = dW.shape[1:] == own.noise_shape
    return torch.nn.functional.pad(dW, (0, widened.noise_shape[0] - own.noise_shape[0])) if is_fit else dW


def check_outputs(problem: Problem, times: np.ndarray, y: Tensor) -> None:
    """Warn of outputs inside a step that are so close together that the stiff modes seem to move too little."""
    flow, grid = problem.equation.linear, problem.grid
    if flow is None or len(times) < 3:
        return
    gaps = np.diff(times, axis=0)
    if (gap := float(gaps.min(initial=np.inf, where=gaps > 0))) >= 0.95 * grid.dt:
        return
    fastest = float(flow.rates.real.abs().max())
    if fastest * grid.dt > 1 and problem.has_noise(y):
        warn(
            f"the outputs are {gap:.3g} apart, within steps of {grid.dt:g} that do not resolve the linear part. Each "
            f"has the right law, but the stiff modes of neighbouring outputs are too alike. Use dt={gap:.3g}",
            StepWarning,
        )


def _flow(linear: Linear, given: Tensor, y: Tensor, noise: Tensor | float | None) -> Flow:
    """Return the flow. That of an operator which answers a random probe as an earlier one did is remembered."""
    operator = Operator(linear, given)
    count = operator.shape[0] if operator.shape and operator.shape[0] <= _MOST_COMPONENTS else 1
    probe = torch.eye(count, device=operator.device).repeat_interleave(operator.size // count, 1)
    answers = [operator(probe * operator.random(operator.size)), operator.sample]
    answers += [] if noise is None else [torch.as_tensor(noise, dtype=torch.float64, device=operator.device)]
    key, needs_gradient = (y.shape[1:], y.dtype, y.device, [x.shape for x in answers]), answers[0].requires_grad
    may_be_kept = not any(each.requires_grad for each in answers)
    for known, earlier, flow in list(_recent) if may_be_kept else ():
        if known == key and all(map(torch.equal, earlier, answers)):
            return flow
    found = structure_of(operator, needs_gradient, noise)
    _refuse_coarse_rates(found, operator.rounding)
    flow = Blocks(*found, y, _covariance(found, noise)) if found.basis.blocked else Diagonal(*found, y)
    if may_be_kept:
        _recent.append((key, [each.clone() for each in answers], flow))
    return flow


def _refuse_coarse_rates(found: Structure, rounding: float) -> None:
    """Refuse an operator whose own rounding is not far below the rates of its slow modes."""
    if rounding < 1e-10 or found.basis.blocked or not found.basis.mixed:
        return
    rates = found.symbol.detach().abs().flatten().sort().values
    if (error := rounding * float(rates[-1])) > 1e-3 * float(rates[min(3, len(rates) - 1)]):
        raise ValueError(
            "linear computes in a narrow dtype whatever it is given, and that blurs its slow rates by about "
            f"{error:.2g}. Write it in torch operations, without TorchScript or a buffer that it writes to; or use "
            "float64"
        )


def _covariance(found: Structure, noise: Tensor | float | None) -> Tensor | None:
    """Return σσᵀ in each block, or None if the noise is not the same on all the sites of a mode."""
    basis, device = found.basis, found.symbol.device
    if noise is None or not (sizes := torch.as_tensor(noise, dtype=torch.float64, device=device)).any():
        return None
    if sizes.ndim == 2:
        return sizes @ sizes.T if basis.block == len(sizes) else None
    sizes = sizes.expand(math.prod(basis.shape)).reshape(1, *basis.shape)
    if any(bool((sizes != sizes.narrow(dim, 0, 1)).any()) for dim in basis.mixed):
        return None
    return torch.diag_embed(basis.in_blocks(sizes.mean(basis.mixed, keepdim=True) if basis.mixed else sizes)[0] ** 2)
