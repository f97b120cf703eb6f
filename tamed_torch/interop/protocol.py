"""An SDE in torchsde's protocol, checked as torchsde checks it, as an `Equation`."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from tamed_torch.engines.surroundings import probing
from tamed_torch.stepping.derivatives import allowing_autograd
from tamed_torch.stepping.equation import NOISE_TYPES, Equation, Form, Point
from tamed_torch.stepping.functions import in_dtype_of
from tamed_torch.stepping.methods import METHODS
from tamed_torch.support import checks, transforms
from tamed_torch.support.capture import Substitution

_KEYS_OF_NAMES = {
    "f": "drift",
    "g": "diffusion",
    "h": "prior_drift",
    "f_and_g": "drift_and_diffusion",
    "g_prod": None,
    "f_and_g_prod": "drift_and_diffusion_prod",
}
# What each form returns. Those that take no vector come first, since they tell its size.
_RESULTS = {
    "f": ("the drift",),
    "h": ("the prior's drift",),
    "g": ("the diffusion",),
    "f_and_g": ("the drift", "the diffusion"),
    "g_prod": ("the diffusion's product",),
    "f_and_g_prod": ("the drift", "the diffusion's product"),
}


class PromotionError(TypeError):
    """The SDE computes in a wider dtype than its start has."""


def check_kinds(sde: Any, y0: Any) -> None:
    checks.choice("sde.noise_type", getattr(sde, "noise_type", None), NOISE_TYPES)
    checks.choice("sde.sde_type", getattr(sde, "sde_type", None), METHODS)
    if not isinstance(y0, Tensor) or y0.ndim != 2:
        raise ValueError(f"`y0` must be a tensor (paths, size), but got {checks.describe(y0)}")


def equation_of(
    sde: Any, y0: Tensor, t0: float, names: Mapping[str, str], logqp: bool, channels: int | None
) -> Equation:
    """`channels` is the size of a given Brownian motion."""
    found = {name: getattr(sde, names.get(key or "", name), None) for name, key in _KEYS_OF_NAMES.items()}
    forms = {name: allowing_autograd(form) for name, form in found.items() if form is not None}
    if logqp and (missing := [name for name in "fgh" if name not in forms]):
        raise AttributeError(f"logqp needs the methods f, g and h, but the SDE has no {' or '.join(missing)}")
    forms = {name: form for name, form in forms.items() if (name in ("f", "g", "h") if logqp else name != "h")}
    for letter, role in (("f", "drift"), ("g", "diffusion")):
        able = [name for name in _RESULTS if letter in name.split("_")]
        if not forms.keys() & able:
            raise ValueError(f"the SDE has no {role}; it must define one of {', '.join(able)}")
    channels = _checked_channels(forms, sde.noise_type, y0.new_full((), t0), y0, channels)
    equation = Equation(forms, (channels,), sde.noise_type, timed=True, owner=sde)
    return equation.wrapped(lambda form: _in_precision(form, y0.dtype))


def _checked_channels(forms: Mapping[str, Form], noise_type: str, t: Tensor, y: Tensor, channels: int | None) -> int:
    if noise_type == "diagonal":
        if channels not in (None, y.shape[1]):
            raise ValueError(f"diagonal noise needs a `bm` with {y.shape[1]} channels, but it has {channels}")
        channels = y.shape[1]
    for name in (name for name in _RESULTS if name in forms):
        vector = []
        if name.endswith("prod"):
            if channels is None:
                raise ValueError(f"{name} does not tell the size of the noise; pass `bm`, or define g or f_and_g")
            vector = [y.new_zeros(len(y), channels)]
        with probing():
            values = forms[name](t, y, *vector)
        for role, value in zip(_RESULTS[name], values if len(_RESULTS[name]) > 1 else [values], strict=True):
            if not isinstance(value, Tensor):
                raise TypeError(f"{role} must be a tensor, but {name} returned {checks.describe(value)}")
            needed: tuple[Any, ...] = tuple(y.shape)
            if role == "the diffusion" and noise_type != "diagonal":
                channels = value.shape[2] if channels is None and value.ndim == 3 else channels
                needed = (*needed, channels or "channels")
            if value.shape != needed:
                raise ValueError(
                    f"with {noise_type} noise, {role} must have shape {needed}, but {name} returned "
                    f"{tuple(value.shape)}".replace("'channels'", "channels")
                )
            try:
                in_dtype_of("the SDE", value, y.float() if y.element_size() < 4 else y)
            except TypeError as error:
                raise PromotionError(*error.args) from None
    if noise_type == "scalar" and channels != 1:
        raise ValueError(f"scalar noise has one channel, but this has {channels}; use noise_type='general'")
    assert channels is not None
    return channels


def _in_precision(form: Form, precision: torch.dtype) -> Form:
    """A 16-bit SDE sees its own dtype, while the state accumulates in float32."""

    def call(t: Tensor, y: Tensor, *vector: Tensor) -> Any:
        value = form(t, y, *vector) if y.dtype == precision else form(*(each.to(precision) for each in (t, y, *vector)))
        if isinstance(value, tuple | list):
            return tuple(in_dtype_of("the SDE", each, y) for each in value)
        return in_dtype_of("the SDE", value, y)

    return call


def without_gradients(equation: Equation, frozen: Iterable[Tensor]) -> Equation:
    detached = {id(tensor): tensor.detach() for tensor in frozen}

    def decorator(form: Form) -> Form:
        def restricted(*inputs: Tensor) -> Any:
            with Substitution(lambda tensor: detached.get(id(tensor), tensor)):
                return form(*inputs)

        return restricted

    return equation.wrapped(decorator) if detached else equation


def only_while_ito(equation: Equation, t0: Tensor, y0: Tensor) -> Equation:
    """For an Itô scheme on a Stratonovich SDE: refuses, at any step, noise that depends on the state."""

    def refuse(t: Tensor, y: Tensor) -> None:
        with torch.inference_mode(False), torch.enable_grad():
            y = y.detach().clone().requires_grad_()
            shock = Point(equation, t.clone(), y, alone=True).shock(y.new_ones(len(y), *equation.noise_shape))
            if shock.requires_grad and torch.autograd.grad(shock.sum(), y, allow_unused=True)[0] is not None:
                raise ValueError(
                    "the tamed scheme is Itô, and differs from Stratonovich where the noise depends on the state; "
                    "leave out method, alpha and taming for the guarded midpoint rule, or convert the drift to Itô form"
                )

    def decorator(form: Form) -> Form:
        def checked(t: Tensor, y: Tensor, *vector: Tensor) -> Any:
            if not transforms.is_recording():  # A kernel's formula is the one at the start.
                refuse(t, y)
            return form(t, y, *vector)

        return checked if form not in (equation.forms.get("f"), equation.forms.get("h")) else form

    refuse(t0, y0)
    return equation.wrapped(decorator)
