"""An SDE in torchsde's protocol, as the terms of a step."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from tamed_torch.coefficients import in_dtype_of, per_path_product
from tamed_torch.graphs import Substitution
from tamed_torch.integration import Terms

_SMALLEST_DIVISOR = 1e-7  # torchsde's own.


def terms_of(sde: Any, names: Mapping[str, str], logqp: bool, precision: torch.dtype) -> Terms:
    """Where an SDE has several forms, the one that torchsde's Euler would call is used."""

    def method(role: str, default: str) -> Any:
        return getattr(sde, names.get(role, default), None)

    f, g, h = method("drift", "f"), method("diffusion", "g"), method("prior_drift", "h")
    f_and_g = method("drift_and_diffusion", "f_and_g")
    f_and_g_prod, g_prod = method("drift_and_diffusion_prod", "f_and_g_prod"), getattr(sde, "g_prod", None)

    def terms(t: Tensor, y: Tensor, dW: Tensor) -> tuple[Tensor, ...]:
        at = t.to(precision), y.to(precision)
        rates = []
        if logqp:
            drift, diffusion = f(*at), g(*at)
            shock, rates = per_path_product(diffusion, dW), [_divergence_rate(drift - h(*at), diffusion)]
        elif f_and_g_prod:
            drift, shock = f_and_g_prod(*at, dW.to(precision))
        elif f and g_prod:
            drift, shock = f(*at), g_prod(*at, dW.to(precision))
        else:
            drift, diffusion = f_and_g(*at) if f_and_g else (f(*at), g(*at))
            shock = per_path_product(diffusion, dW)
        return tuple(in_dtype_of("the SDE", value, y) for value in (drift, shock, *rates))

    return terms


def _divergence_rate(difference: Tensor, diffusion: Tensor) -> Tensor:
    """½‖g⁻¹(f − h)‖², the rate of the Kullback–Leibler divergence from the prior."""
    if diffusion.ndim == 3:
        control = per_path_product(diffusion.pinverse(), difference)
    else:
        floor = _SMALLEST_DIVISOR * (1 - 2 * (diffusion < 0).to(diffusion.dtype))
        control = difference / torch.where(diffusion.abs() > _SMALLEST_DIVISOR, diffusion, floor)
    return 0.5 * (control * control).sum(1)


def without_gradients(terms: Terms, frozen: Iterable[Tensor]) -> Terms:
    detached = {id(tensor): tensor.detach() for tensor in frozen}

    def restricted(t: Tensor, y: Tensor, dW: Tensor) -> Any:
        with Substitution(lambda tensor: detached.get(id(tensor), tensor)):
            return terms(t, y, dW)

    return restricted if detached else terms


def noise_depends_on_state(terms: Terms, t: Tensor, y: Tensor, channels: int) -> bool:
    with torch.inference_mode(False), torch.enable_grad():
        y = y.detach().clone().requires_grad_()
        shock = terms(t.clone(), y, y.new_ones(len(y), channels))[1]
        return shock.requires_grad and torch.autograd.grad(shock.sum(), y, allow_unused=True)[0] is not None
