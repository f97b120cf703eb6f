"""The half of `TamedEulerSDE` that knows its equation, and nothing of its solver."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from tamed_torch.compiler.frontend.splicing import recorded_once
from tamed_torch.effects.watcher import Watcher
from tamed_torch.solving import functions, inertia
from tamed_torch.solving.bounds import Bounds, Period, Side
from tamed_torch.solving.derivatives import allowing_autograd
from tamed_torch.solving.driver import widened
from tamed_torch.solving.equation import Equation, Form
from tamed_torch.solving.functions import Function, Temperatures, takes_time
from tamed_torch.solving.linear import attach, probing
from tamed_torch.solving.linear.probing import Linear
from tamed_torch.solving.narrow import Narrow, narrow_for
from tamed_torch.solving.sampled import sample_of_noise
from tamed_torch.support import checks
from tamed_torch.support.precision import WithConstants


class Coefficients(WithConstants):
    """Holds a drift and a noise, with any linear part or inertia, and gives them to our driver and to torchsde."""

    sde_type = "ito"
    drift: Any
    sigma: Any
    time_dependent: bool
    state_shape: tuple[int, ...] | None
    _latest_shape: tuple[int, ...]
    _noise_type: str | None
    linear: Any
    friction: Any
    mass: Any
    # These defaults serve a module that was pickled without them.
    bounds: tuple[Side, Side] | None = None
    boundary: str | None = "truncate"  # If a module lacks its own, it warns where the default would not truncate.
    _watcher: Watcher | None = None
    # A subclass may use the names `linear`, `friction` and `mass` for things of its own.
    _knows_linear = _has_inertia = False

    # torchsde's protocol, untamed, on flat states

    @property
    def noise_type(self) -> str:
        """The type of the noise in torchsde's terms: "diagonal", "additive", or what you declared."""
        is_matrix = isinstance(self.sigma, Tensor) and self.sigma.ndim == 2 and self.sigma.shape != self._shape()
        return self._noise_type or ("additive" if is_matrix else "diagonal")

    def f(self, t: float | Tensor, y: Tensor) -> Tensor:
        """Evaluate the untamed drift, so that torchsde can solve this SDE.

        Args:
            t: The time.
            y: Flat states, `(paths, d)`.

        Returns:
            The whole drift, `(paths, d)`, with any linear part.

        Raises:
            ValueError: The drift returns the wrong shape.
        """
        x = self._unflattened(y)
        if self._has_inertia:
            return self._own_equation(x).forms["f"](None, x).reshape(y.shape)
        drift = self._drift(time_like(t, y), x)
        return (drift if self._linear is None else drift + probing.applied(self._linear, x)).reshape(y.shape)

    def g(self, t: float | Tensor, y: Tensor) -> Tensor:
        """Evaluate σ, so that torchsde can solve this SDE.

        Args:
            t: The time.
            y: Flat states, `(paths, d)`.

        Returns:
            The diffusion: `(paths, d)` for diagonal noise, and otherwise `(paths, d, K)`.

        Raises:
            ValueError: σ returns a matrix, and `noise_type` does not declare that.
        """
        x = self._unflattened(y)
        if self._has_inertia:
            sigma = self._own_equation(x).forms["g_prod"](None, x, torch.ones_like(x[:, 0]))
        elif callable(self.sigma):
            sigma = self._sigma(time_like(t, y), x)
        else:
            sigma = torch.as_tensor(self.sigma, dtype=y.dtype, device=y.device)
            functions.noise_shape(sigma, x, per_path=False)
            sigma = sigma.expand(len(x), *(sigma.shape or x.shape[1:]))
        if sigma.shape == x.shape:
            return sigma.reshape(y.shape) if self.noise_type == "diagonal" else sigma.flatten(1).diag_embed()
        if self.noise_type == "diagonal":
            raise ValueError(f"sigma returns a matrix {tuple(sigma.shape)}; declare it with noise_type='general'")
        return sigma

    def _shape(self) -> tuple[int, ...]:
        return self.state_shape or self._latest_shape

    def _unflattened(self, y: Tensor) -> Tensor:
        shape = self._shape() or (self.sigma.shape if getattr(self.sigma, "ndim", 0) > 2 else ())
        x = y.reshape(len(y), *shape) if shape and y.shape[1:] == (math.prod(shape),) else y
        if self._has_inertia:
            if self.bounds:
                raise ValueError("only BAOAB keeps bounds under friction; call the module, or solve with no method")
            return x.reshape(len(x), 2, -1) if x.shape[1] != 2 and not x.shape[1] % 2 and x.ndim == 2 else x
        if not (bounds := Bounds.of(self.bounds, x)):
            return x
        return Period.of(bounds).wrap(x) if self.boundary == "periodic" else bounds.clamp(x)

    @property
    def _linear(self) -> Linear | None:
        return probing.checked(self.linear) if self._knows_linear and self.linear is not None else None

    def _hold(self, name: str, value: Any) -> None:
        """Set an attribute. A plain tensor becomes a buffer, so that it moves with the module."""
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def _drift(self, t: Any, x: Tensor, narrow: Narrow | None = None) -> Tensor:
        inputs = (t, x) if self.time_dependent else (x,)
        return functions.same_shape("the drift", functions.evaluate("the drift", self.drift, *inputs, narrow=narrow), x)

    def _sigma(self, t: Any, x: Tensor, narrow: Narrow | None = None) -> Tensor:
        inputs = (t, x) if t is not None and takes_time(self.sigma) else (x,)
        return functions.evaluate("sigma", self.sigma, *inputs, narrow=narrow)

    def _watcher_of(self, *watched: Function | None) -> Watcher:
        if not (self._watcher and self._watcher.is_of(*watched)):
            self._watcher = Watcher(*watched, outlives=True)
        return self._watcher

    def _equation(self, x0: Tensor, t0: float = 0.0, linear: Linear | None = None) -> Equation:
        """Return the equation with the flow of `linear`, which by default is the module's own linear part."""
        equation, linear = self._own_equation(x0, t0), self._linear if linear is None else linear
        if linear is None:
            return equation
        x, sigma = widened(x0), None if callable(self.sigma) else self.sigma
        return attach.with_a_flow(equation, linear, time_like(t0, x), x, sigma)

    def _own_equation(self, x0: Tensor, t0: float = 0.0) -> Equation:
        """Return the equation without any linear part."""
        if (shape := tuple(x0.shape[1:])) != self._latest_shape:
            self._latest_shape = shape
        if not self._has_inertia:
            return self._overdamped(x0, t0)
        x, sigma = widened(inertia.positions(x0)), self.sigma
        if callable(sigma) and not isinstance(sigma, Temperatures):
            raise TypeError(f"with friction, sigma stands for √(2/β), but it has been set to {checks.describe(sigma)}")
        sigma = sigma.sizes(x) if callable(sigma) else sigma.to(x) if isinstance(sigma, Tensor) else sigma
        return inertia.with_inertia(self._overdamped(inertia.positions(x0), t0), sigma, self.friction, self.mass, x)

    def _overdamped(self, x0: Tensor, t0: float) -> Equation:
        narrow, x = narrow_for(x0), widened(x0)
        sigma, timed = self.sigma, self.time_dependent
        watcher = self._watcher_of(self.drift, sigma if callable(sigma) else None)
        forms: dict[str, Form] = {"f": allowing_autograd(lambda t, x: self._drift(t, x, narrow))}
        if callable(sigma):
            forms["g"] = allowing_autograd(lambda t, x: self._sigma(t, x, narrow))
            sample, watcher = sample_of_noise(forms, watcher, time_like(t0, x), x)
            shape, timed = functions.noise_shape(sample, x, per_path=True), timed or takes_time(sigma)
            kind = "diagonal" if sample.ndim == x.ndim else "general"
            return Equation(forms, shape, kind, timed, self, watcher, narrow=narrow)
        size, shape, is_matrix = sigma, tuple(x.shape[1:]), False
        if isinstance(sigma, Tensor):
            sigma = sigma.to(x)
            shape, is_matrix = functions.noise_shape(sigma, x, per_path=False), sigma.ndim == x.ndim == 2
            size = sigma.detach().norm(dim=1) if is_matrix else sigma.detach().abs()
        forms["g_prod"] = lambda t, x, dW: dW @ sigma.T if is_matrix else _scaled(dW, sigma)[0]
        forms |= {"g_transposed_prod": lambda t, x, v: v @ sigma} if is_matrix else {}
        return Equation(forms, shape, "additive", timed, self, watcher, size, narrow=narrow)


@recorded_once
def _scaled(dW: Tensor, sigma: float | Tensor) -> tuple[Tensor]:
    return (sigma * dW,)


def time_like(t: float | Tensor, like: Tensor) -> Tensor:
    return t.to(like) if isinstance(t, Tensor) else like.new_full((), t)
