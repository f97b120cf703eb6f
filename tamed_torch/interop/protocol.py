"""An SDE in torchsde's protocol, checked as torchsde checks it, as an `Equation`."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from tamed_torch.effects.calls import OUTPUT_NAMES
from tamed_torch.effects.watcher import Watcher
from tamed_torch.solving.derivatives import allowing_autograd, with_autograd
from tamed_torch.solving.equation import NOISE_TYPES, Equation, Form, Point
from tamed_torch.solving.functions import in_dtype_of
from tamed_torch.solving.methods import METHODS
from tamed_torch.solving.narrow import narrow_for
from tamed_torch.support import checks, transforms
from tamed_torch.support.capture import Substitution, reached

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


def check_kinds(sde: Any) -> None:
    checks.choice("sde.noise_type", getattr(sde, "noise_type", None), NOISE_TYPES)
    checks.choice("sde.sde_type", getattr(sde, "sde_type", None), METHODS)


def check_flat(sde: Any, y0: Any) -> None:
    """Check the SDE's kinds, and that the state is what `sdeint` takes."""
    check_kinds(sde)
    if not isinstance(y0, Tensor) or y0.ndim != 2:
        raise ValueError(
            f"`y0` must be a tensor (paths, size), but got {checks.describe(y0)}; tamed_torch.solve takes other states"
        )


def equation_of(
    sde: Any, y0: Tensor, t0: float, names: Mapping[str, str], logqp: bool, channels: int | None
) -> Equation:
    """Check the SDE and return its equation. `channels` is the size of the user's Brownian motion, if there is one."""
    found = _methods_of(sde, names, logqp)
    forms = {name: allowing_autograd(form) for name, form in found.items()}
    if logqp and (missing := [name for name in "fgh" if name not in forms]):
        raise AttributeError(f"logqp needs the methods f, g and h, but the SDE has no {' or '.join(missing)}")
    forms = {name: form for name, form in forms.items() if (name in ("f", "g", "h") if logqp else name != "h")}
    for letter, role in (("f", "drift"), ("g", "diffusion")):
        able = [name for name in _RESULTS if letter in name.split("_")]
        if not forms.keys() & able:
            raise ValueError(f"the SDE has no {role}; it must define one of {', '.join(able)}")
    if narrow := narrow_for(y0):
        forms, y0 = {name: functools.partial(narrow.call, form) for name, form in forms.items()}, y0.float()
    watcher, shapes = Watcher(*(found[name] for name in forms)), _Shapes(sde.noise_type, y0, channels)
    # Like torchsde's own checks, these calls move torch's generator on.
    with watcher.undone(y0.device, keeps_draws=True) as reach:
        is_lasting = reach.is_irreversible or not reach.names.isdisjoint(OUTPUT_NAMES)
        shapes.probe(forms, y0.new_full((), t0), only_for_channels=is_lasting)
    if is_lasting:
        forms = {name: shapes.checking(name, form) for name, form in forms.items()}
    equation = Equation(forms, shapes.of_the_noise, sde.noise_type, True, sde, watcher, narrow=narrow)
    return equation.wrapped(_in_the_states_dtype)


def channels_of(sde: Any, y0: Tensor, t0: float, names: Mapping[str, str]) -> int:
    """Return the number of Brownian motions that drive a path, with no other check."""
    if sde.noise_type in ("diagonal", "scalar"):
        return y0.shape[1] if sde.noise_type == "diagonal" else 1
    found, t = _methods_of(sde, names, False), y0.new_full((), t0)
    if not found.keys() & {"g", "f_and_g"}:
        raise ValueError("nothing in the SDE tells the size of the noise; pass `bm`, or define g or f_and_g")
    with Watcher(*found.values()).undone(y0.device):
        return (found["g"](t, y0) if "g" in found else found["f_and_g"](t, y0)[1]).shape[-1]


def _methods_of(sde: Any, names: Mapping[str, str], logqp: bool) -> dict[str, Form]:
    """Find the SDE's forms. A renamed drift or diffusion replaces every form that has the old one built in."""
    renamed = {name: names[key] for name, key in _KEYS_OF_NAMES.items() if key and names.get(key, name) != name}
    found = {name: form for name in _KEYS_OF_NAMES if (form := getattr(sde, renamed.get(name, name), None)) is not None}
    if logqp:
        return found
    replaced = {letter for name in renamed.keys() & {"f", "g", "f_and_g"} for letter in name.split("_")} - {"and"}
    stale = {name: found.pop(name) for name in list(found) if name not in renamed and replaced & set(name.split("_"))}
    # The other half of such a form may be all that there is of it.
    if "f" not in replaced and "f" not in found and "f_and_g" in stale:
        found["f"] = functools.partial(_entry_of, stale["f_and_g"], 0)
    for both, half in (("f_and_g", "g"), ("f_and_g_prod", "g_prod")):
        if "g" not in replaced and not found.keys() & {"g", "g_prod"} and both in stale:
            found[half] = functools.partial(_entry_of, stale[both], 1)
    return found


def _entry_of(form: Form, position: int, *inputs: Tensor) -> Tensor:
    return form(*inputs)[position]


class _Shapes:
    """Checks what the forms return for a state like `y`, and learns the noise's `channels` from that."""

    def __init__(self, noise_type: str, y: Tensor, channels: int | None) -> None:
        if noise_type == "diagonal" and channels is not None and channels != y.shape[1]:
            raise ValueError(f"diagonal noise needs a `bm` with {y.shape[1]} channels, but it has {channels}")
        self._noise_type, self._y = noise_type, y
        self.channels = math.prod(y.shape[1:]) if noise_type == "diagonal" else channels

    @property
    def of_the_noise(self) -> tuple[int, ...]:
        """The shape of one path's Brownian motion."""
        assert self.channels is not None
        return tuple(self._y.shape[1:]) if self._noise_type == "diagonal" else (self.channels,)

    def probe(self, forms: Mapping[str, Form], t: Tensor, only_for_channels: bool) -> None:
        """Call and check each form. `only_for_channels` makes as few calls as possible, since none can be undone."""
        y = self._y
        for name in (name for name in _RESULTS if name in forms):
            if only_for_channels and (self.channels is not None or name in ("f", "h")):
                continue
            vector = []
            if name.endswith("prod"):
                if self.channels is None:
                    raise ValueError(f"{name} does not tell the size of the noise; pass `bm`, or define g or f_and_g")
                vector = [y.new_zeros((len(y), *self.of_the_noise))]
            self.checking(name, forms[name])(t, y.clone(), *vector)  # It may write to its input.
        if self._noise_type == "scalar" and self.channels != 1:
            raise ValueError(f"scalar noise has one channel, but this has {self.channels}; use noise_type='general'")

    def checking(self, name: str, form: Form) -> Form:
        def call(*inputs: Tensor) -> Any:
            values = form(*inputs)
            for role, value in zip(_RESULTS[name], values if len(_RESULTS[name]) > 1 else [values], strict=True):
                self._check(name, role, value)
            return values

        return call

    def _check(self, name: str, role: str, value: Any) -> None:
        if not isinstance(value, Tensor):
            raise TypeError(f"{role} must be a tensor, but {name} returned {checks.describe(value)}")
        y = self._y
        needed: tuple[Any, ...] = tuple(y.shape)
        if role == "the diffusion" and self._noise_type != "diagonal":
            self.channels = value.shape[2] if self.channels is None and value.ndim == 3 else self.channels
            needed = (*needed, self.channels or "channels")
        if value.shape != needed:
            raise ValueError(
                f"with {self._noise_type} noise, {role} must have shape {needed}, but {name} returned "
                f"{tuple(value.shape)}".replace("'channels'", "channels")
            )
        try:
            in_dtype_of("the SDE", value, y)
        except TypeError as error:
            raise PromotionError(*error.args) from None


def _in_the_states_dtype(form: Form) -> Form:
    def call(t: Tensor, y: Tensor, *vector: Tensor) -> Any:
        value = form(t, y, *vector)
        if isinstance(value, tuple | list):
            return tuple(in_dtype_of("the SDE", each, y) for each in value)
        return in_dtype_of("the SDE", value, y)

    return call


def without_gradients(equation: Equation, frozen: Iterable[Tensor]) -> Equation:
    """Return the equation with the tensors in `frozen` detached wherever its forms use them."""
    detached = {id(tensor): tensor.detach() for tensor in frozen}

    def restricted(form: Form, *inputs: Tensor) -> Any:
        with Substitution(lambda tensor: detached.get(id(tensor), tensor)):
            return form(*inputs)

    return equation.wrapped(lambda form: functools.partial(restricted, form)) if detached else equation


def only_while_ito(equation: Equation, t0: Tensor, y0: Tensor) -> Equation:
    """Make a Stratonovich SDE safe for an Itô scheme, by refusing at any step noise that depends on the state."""

    def noise_of(form: Form, t: Tensor, y: Tensor, *vector: Tensor) -> Any:
        def checked(point: Tensor) -> Any:
            value = form(t.clone() if t.is_inference() else t, point, *(each.clone() for each in vector))
            noise = value if isinstance(value, Tensor) else value[1]
            if any(reached([noise], [point])):
                raise ValueError(
                    "the tamed scheme and the method for linear= are Itô, and differ from Stratonovich where the "
                    "noise depends on the state; leave out method, alpha, taming and linear for the guarded midpoint "
                    "rule, or convert the drift to Itô form"
                )
            return value

        # A kernel's formula is the one at the start.
        return form(t, y, *vector) if transforms.is_recording() else with_autograd(checked, y)

    forms = {
        name: functools.partial(noise_of, form) if "g" in name.split("_") else form
        for name, form in equation.forms.items()
    }
    checked = replace(equation, forms=forms)
    with equation.watcher.undone(y0.device) as reach:
        if not reach.iterators:  # Then each step is a plain one, and is checked.
            Point(checked, t0, y0, alone=True).diffusion_increment(y0.new_ones(len(y0), *equation.noise_shape))
    return checked
