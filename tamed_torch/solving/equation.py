"""An SDE in whichever of torchsde's forms its author wrote, and its coefficients at one point."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.effects.watcher import Watcher
from tamed_torch.solving.bounds import Bounds, Period
from tamed_torch.solving.functions import per_path_product
from tamed_torch.solving.linear.flow import Flow
from tamed_torch.solving.narrow import Narrow
from tamed_torch.support.tensors import along_paths

Form = Callable[..., Any]
NOISE_TYPES = ("diagonal", "scalar", "additive", "general")
_SMALLEST_DIVISOR = 1e-7  # torchsde uses this floor, and `logqp` must give its numbers.


class Inertia(NamedTuple):
    """The constants of an underdamped equation, each of which broadcasts to the positions of a batch.

    Such an equation also has the forms f_acceleration, of (t, y), and g_velocity, which is g_prod for the velocities.
    """

    friction: Tensor | float
    speed: Tensor | float  # The thermal speed, 1/√(βm).


@dataclass(frozen=True)
class Equation:
    """An SDE as a set of forms, which are torchsde's methods under torchsde's names.

    The forms f, g, f_and_g and the prior's drift h take (t, y), and g_prod and f_and_g_prod take (t, y, v). The
    diffusion g has the state's shape, or one more axis if it is a matrix. Unless the equation is `timed`, t is None.
    A constant matrix g also has the form g_transposed_prod.
    """

    forms: Mapping[str, Form]
    noise_shape: tuple[int, ...]
    noise_type: str
    timed: bool
    owner: object  # The user's object, by which recordings and warnings are remembered.
    watcher: Watcher  # It watches the user's own functions, which the forms call.
    constant: Tensor | float | None = None  # If g is constant, this is the noise's size in each coordinate.
    bounds: Bounds | None = None
    narrow: Narrow | None = None
    period: Period | None = None
    linear: Flow | None = None  # If there is one, the forms leave its term out of the drift.
    inertia: Inertia | None = None  # If there is one, a state holds positions and velocities.

    @property
    def followers(self) -> list[Form]:
        """The forms of (t, y) that are no part of the SDE itself, such as a `stop` or an integrand."""
        return [form for name, form in self.forms.items() if name.partition("_")[0] not in ("f", "g")]

    @property
    def is_diagonal(self) -> bool:
        """Whether each coordinate has a Brownian motion of its own."""
        return self.noise_type == "diagonal" or (self.constant is not None and "g_transposed_prod" not in self.forms)

    def bounded(self, bounds: Bounds | None) -> "Equation":
        """Return the equation under full truncation, whose coefficients see the state clamped to the bounds."""
        return replace(self.wrapped(bounds.around), bounds=bounds) if bounds else self

    def periodic(self, period: Period) -> "Equation":
        """Return the equation whose coefficients see the state wrapped into one period.

        A "stop" sees the end of a step before it is wrapped, or it would miss a surface that lies on the seam.
        """
        forms = self.wrapped(lambda form: lambda t, y, *v: form(t, period.wrap(y), *v)).forms
        return replace(
            self, forms={**forms, **{name: self.forms[name] for name in forms.keys() & {"stop"}}}, period=period
        )

    def clamp(self, y: Tensor) -> Tensor:
        """Return the state as the coefficients and the user see it."""
        return self.bounds.clamp(y) if self.bounds else self.period.wrap(y) if self.period else y

    def only_for(self, paths: Tensor) -> "Equation":
        """Return an equation with no drift and no noise for the other paths, which any step then leaves in place."""

        def silenced(value: Any) -> Any:
            if isinstance(value, Tensor):
                return torch.where(along_paths(paths, value), value, 0)
            return tuple(map(silenced, value))

        return self.wrapped(lambda form: lambda *inputs: silenced(form(*inputs)))

    def slowed(self, shares: Tensor) -> "Equation":
        """Return the equation whose clock runs at each path's share of the usual speed, which may be 0."""
        factors = {"f": shares, "g": shares.sqrt()}

        def scaled(letter: str, value: Tensor) -> Tensor:
            factor = along_paths(factors[letter], value)
            return factor * torch.where(factor > 0, value, 0)

        def call(name: str, form: Form, *inputs: Any) -> Any:
            value = form(*inputs)
            if name.startswith("f_and_g"):
                return tuple(map(scaled, "fg", value))
            return scaled("g" if name.partition("_")[0] == "g" else "f", value)  # An integrand is a rate, as f is.

        rates = {name: form for name, form in self.forms.items() if name not in ("stop", "reset")}
        return replace(
            self, forms={**self.forms, **{name: functools.partial(call, name, rates[name]) for name in rates}}
        )

    def wrapped(self, decorator: Callable[[Form], Form]) -> "Equation":
        return replace(self, forms={name: decorator(form) for name, form in self.forms.items()})


class Point:
    """The coefficients at (t, y), each evaluated when it is first needed.

    Where the SDE has several forms, torchsde's choice is followed. `alone` says that only the drift or only the
    noise will be needed, so that a form which gives both comes last.
    """

    __slots__ = ("_alone", "_diffusion", "_drift", "_kl_rate", "equation", "t", "y")

    def __init__(self, equation: Equation, t: Any, y: Tensor, alone: bool = False) -> None:
        self.equation, self.t, self.y, self._alone = equation, t, y, alone
        self._drift: Tensor | None = None
        self._diffusion: Tensor | None = None
        self._kl_rate: Tensor | None = None

    def knowing(self, drift: Tensor, diffusion: Tensor | None = None, kl_rate: Tensor | None = None) -> "Point":
        """Set coefficients that an earlier step has evaluated, and return this point."""
        self._drift, self._diffusion, self._kl_rate = drift, diffusion, kl_rate
        return self

    @property
    def drift(self) -> Tensor:
        if self._drift is None:
            forms = self.equation.forms
            if "f" in forms and (self._alone or "g_prod" in forms or "f_and_g" not in forms):
                self._drift = forms["f"](self.t, self.y)
            elif "f_and_g" in forms:
                self._drift, self._diffusion = forms["f_and_g"](self.t, self.y)
            else:
                self._drift = forms["f_and_g_prod"](self.t, self.y, self._vector(0))[0]
        return self._drift

    @property
    def diffusion(self) -> Tensor:
        if self._diffusion is None:
            forms, channels = self.equation.forms, self.equation.noise_shape[-1:]
            if not self._alone and "f" in forms and "f_and_g" not in forms:
                _ = self.drift
            if "g" in forms and (self._alone or self._drift is not None or "f_and_g" not in forms):
                self._diffusion = forms["g"](self.t, self.y)
            elif "f_and_g" in forms:
                self._drift, self._diffusion = forms["f_and_g"](self.t, self.y)
            elif self.equation.noise_type == "diagonal":
                self._diffusion = self.diffusion_increment(self._vector(1))
            else:
                axes = torch.eye(*channels, dtype=self.y.dtype, device=self.y.device)
                self._diffusion = torch.stack(
                    [self.diffusion_increment(axis.expand(len(self.y), -1)) for axis in axes], -1
                )
        return self._diffusion

    def diffusion_increment(self, v: Tensor) -> Tensor:
        """Return g·v, which for v = ΔW is what the noise adds in an Euler step."""
        forms = self.equation.forms
        if self._diffusion is not None and "g_prod" not in forms:
            return per_path_product(self._diffusion, v)
        if "f_and_g_prod" in forms and not (self._alone and forms.keys() & {"g", "g_prod"}):
            drift, product = forms["f_and_g_prod"](self.t, self.y, v)
            self._drift = drift if self._drift is None else self._drift
            return product
        if not self._alone:
            _ = self.drift  # First, as in a loop by hand: the noise may use what the drift has stored or drawn.
        return forms["g_prod"](self.t, self.y, v) if "g_prod" in forms else per_path_product(self.diffusion, v)

    def transposed_product(self, v: Tensor) -> Tensor:
        """Return gᵀv, for a `v` of the state's shape."""
        if self.equation.is_diagonal:
            return self.diffusion_increment(v)
        if form := self.equation.forms.get("g_transposed_prod"):
            return form(self.t, self.y, v)
        return (self.diffusion * v.unsqueeze(-1)).sum(-2)

    @property
    def column(self) -> Tensor:
        """The diffusion in the state's shape, which exists for diagonal and scalar noise."""
        return self.diffusion if self.diffusion.ndim == self.y.ndim else self.diffusion.squeeze(-1)

    @property
    def diffusion_rows(self) -> Tensor:
        """The diffusion; or, where only its products are known, one product that shows the size of each row."""
        is_known = self._diffusion is not None or self.equation.forms.keys() & {"g", "f_and_g"}
        if is_known or self.equation.noise_type == "diagonal":
            return self.diffusion
        weights = _uneven_weights(*self.equation.noise_shape)
        return self.diffusion_increment(
            torch.tensor(weights, dtype=self.y.dtype, device=self.y.device).expand(len(self.y), -1)
        )

    @property
    def noise_size(self) -> Tensor:
        """The standard deviation that the noise gives each coordinate in a unit of time."""
        if self.equation.constant is not None:
            return torch.zeros_like(self.y) + self.equation.constant
        rows = self.diffusion_rows
        return rows.abs() if rows.ndim == self.y.ndim else rows.norm(dim=-1)

    def evaluated(self) -> list[Tensor]:
        """Return the drift, the noise's size and each follower's value at this point."""
        return [self.drift, self.noise_size, *(form(self.t, self.y) for form in self.equation.followers)]

    @property
    def kl_rate(self) -> Tensor:
        """The rate ½‖g⁻¹(f − h)‖² at which the Kullback–Leibler divergence from the prior grows."""
        if self._kl_rate is None:
            control = _solved(self.diffusion, self.drift - self.equation.forms["h"](self.t, self.y))
            self._kl_rate = 0.5 * (control * control).sum(1)
        return self._kl_rate

    def _vector(self, value: float) -> Tensor:
        return self.y.new_full((len(self.y), *self.equation.noise_shape), value)


def _solved(diffusion: Tensor, difference: Tensor) -> Tensor:
    if diffusion.ndim == 2:
        floor = _SMALLEST_DIVISOR * (1 - 2 * (diffusion < 0).to(diffusion.dtype))
        smallest = _SMALLEST_DIVISOR * difference.detach().abs().clamp_max(1)  # In small units, both are small.
        return difference / torch.where(diffusion.abs() > smallest, diffusion, floor)
    if diffusion.shape[2] == 1:
        square = (diffusion * diffusion).sum(1)
        return (diffusion * difference.unsqueeze(2)).sum(1) / torch.where(square > 0, square, 1)
    # One lost path would make the whole batch's decomposition raise. Its NaN arrives by the difference.
    return per_path_product(diffusion.nan_to_num(0, 0, 0).pinverse(), difference)


@functools.cache
def _uneven_weights(count: int) -> list[float]:
    """Return weights of size about 1 with no simple relation, so that the entries of a row do not cancel."""
    return [math.sqrt(2) * math.cos(math.pi / 4 + number**2) for number in range(count)]
