"""Calls a user's linear operator in float64, and refuses one that is not linear.

A Laplacian on 1,024 points has rates of up to 4·10⁶, so float32 could not tell its slowest rates from rounding.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tamed_torch.solving.functions import same_shape, takes_time
from tamed_torch.support import checks
from tamed_torch.support.capture import Substitution
from tamed_torch.support.precision import home_of_float64

Linear = Callable[[Tensor], Tensor] | Tensor
_NUMBERS_AT_ONCE = 1 << 22  # A judgement, which bounds the memory of one call.
_NUDGE = 0.1  # A judgement: a nudged parameter moves by up to this share of its size.
_REMEDY = "Keep in `linear` only the terms that are proportional to the state, and put the others in the drift"


def checked(linear: Any) -> Linear | None:
    """Check `linear` as far as is possible without a state."""
    if linear is None or (callable(linear) and not takes_time(linear)):
        return linear
    if callable(linear):
        raise TypeError("linear must be a function of x alone, but takes (t, x); put what varies in time in the drift")
    matrix = linear
    if not isinstance(linear, Tensor):
        try:
            matrix = torch.as_tensor(linear.toarray() if hasattr(linear, "toarray") else linear, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError):
            matrix = torch.empty(0)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or matrix.is_complex():
        raise TypeError(
            f"linear must be a function of x or a real (d, d) matrix, but got {checks.describe(linear)}. For a rate "
            "for each coordinate, pass `lambda x: rates * x`"
        )
    return matrix


def applied(linear: Linear, x: Tensor) -> Tensor:
    """Return Ax for a batch of states. A matrix acts on all the entries of a state, in their order."""
    if not isinstance(linear, Tensor):
        if not isinstance(value := linear(x), Tensor) or value.is_complex():
            raise TypeError(f"linear must return a real tensor, but returned {checks.describe(value)}")
        return same_shape("linear", value, x).to(x.dtype)
    if len(linear) != (size := math.prod(x.shape[1:])):
        raise ValueError(f"linear is a matrix {tuple(linear.shape)}, but a state has {size} numbers")
    return (linear.to(x) @ x.reshape(len(x), size).T).T.reshape(x.shape)


class Operator:
    """The user's `linear` for states like `x`, as a function of rows (count, size) in float64.

    `rounding` is the relative error of its results, and `shapes` are those into which it has put a state.
    """

    def __init__(self, linear: Linear, x: Tensor) -> None:
        self._linear, self._like, self._is_wide = linear, x, x.device == home_of_float64(x.device)
        self.shape, self.size, self.device = tuple(x.shape[1:]), x[0].numel(), home_of_float64(x.device)
        self.shapes: dict[tuple[int, ...], None] = {}
        self._generator = torch.Generator("cpu").manual_seed(0)
        rows = self.random(3, self.size)
        rows[2] = rows[0] + rows[1]
        with torch.no_grad():
            self.sample = self._first_results(rows)
            self.rounding = self._judged(rows, self.sample)

    def random(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, device="cpu").to(self.device, torch.float64)

    def __call__(self, rows: Tensor, nudged: bool = False) -> Tensor:
        """Apply the operator. If `nudged`, each tensor that needs a gradient has moved a little at random."""
        call = functools.partial(self._widely, nudged=nudged) if self._is_wide else self._plainly
        return torch.cat([call(each) for each in rows.split(max(1, _NUMBERS_AT_ONCE // self.size))])

    def _plainly(self, rows: Tensor) -> Tensor:
        with torch.autocast(self._like.device.type, enabled=False):
            value = applied(self._linear, rows.to(self._like, copy=True).reshape(-1, *self.shape))
        return value.to(self.device).double().reshape(rows.shape)

    def _widely(self, rows: Tensor, nudged: bool = False) -> Tensor:
        x = rows.reshape(-1, *self.shape).clone()  # It may write to its input.
        with torch.autocast(x.device.type, enabled=False), _Widened(x, self.shapes, nudged):
            value = applied(self._linear, x)
        return value.reshape(rows.shape)

    def _first_results(self, rows: Tensor) -> Tensor:
        """Make a plain call first, which fills any cache in the user's dtype, and shows if float64 changes the code."""
        plain = failure = None
        try:
            with torch.enable_grad():  # A cache must get its graph.
                plain = self._plainly(rows).detach()
        except (RuntimeError, IndexError, ValueError) as error:
            failure = error
        try:
            wide = self._widely(rows) if self._is_wide else None
        except (RuntimeError, IndexError, ValueError):
            wide = None
        if wide is not None and (plain is None or not _size(wide - plain) > 64 * self._eps * _size(wide)):
            return wide
        if plain is None:
            raise ValueError(
                f"linear must take any number of states of the shape {self.shape}, and act on each alike, but on "
                f"{len(rows)} of them it failed: {failure}"
            ) from failure
        self._is_wide = False
        return plain

    @property
    def _eps(self) -> float:
        return torch.finfo(self._like.dtype).eps

    def _judged(self, rows: Tensor, values: Tensor) -> float:
        """Refuse an operator that is not linear, and return its rounding. Scaling by a power of 2 is exact."""
        size, factor = _size(values), -(2.0**20 if self._is_wide or self._like.dtype != torch.float16 else 1)
        if not math.isfinite(size):
            raise ValueError(f"linear is not linear: it gave NaN or infinity for a random state. {_REMEDY}")
        if not _size(self(factor * rows) / factor - values) <= (1e-13 if self._is_wide else self._eps) * size:
            if self(0 * rows).any():
                raise ValueError(
                    "linear is not linear: it does not map 0 to 0. Put its constant term in the drift, as "
                    "`linear(torch.zeros_like(x))`. Fixed ends at values other than 0 give such a term"
                )
            raise ValueError(f"linear is not linear: scaling a state does not scale the result alike. {_REMEDY}")
        defect = _size(values[0] + values[1] - values[2]) / size if size else 0
        if defect > max(1e-5, 16 * self._eps * (not self._is_wide)):
            raise ValueError(
                "linear is not linear, or does not act on each path alone and alike: its value for a sum of two states "
                f"is not the sum of its values. {_REMEDY}. A term that mixes paths, or differs between them, goes there"
            )
        return defect


class _Widened(Substitution):
    """Makes a function work in float64, and notes the shapes that it gives to its input."""

    def __init__(self, x: Tensor, shapes: dict[tuple[int, ...], None], nudged: bool) -> None:
        super().__init__(lambda each: _widened(_nudged(each) if nudged and each.requires_grad else each))
        self._rows, self._numbers, self._shapes = len(x), x.numel(), shapes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if not isinstance(result, Tensor):
            return result
        if result.shape[:1] == (self._rows,) and result.numel() == self._numbers:
            self._shapes[tuple(size for size in result.shape[1:] if size > 1)] = None
        return _widened(result)


def _widened(x: Tensor) -> Tensor:
    return x.double() if x.is_floating_point() else x.to(torch.complex128) if x.is_complex() else x


def _nudged(x: Tensor) -> Tensor:
    if x.layout != torch.strided:
        return x
    shares = torch.rand(x.shape, generator=torch.Generator("cpu").manual_seed(0), device="cpu").to(x.device)
    return x + _NUDGE * (float(x.abs().max()) or 1) * shares


def _size(x: Tensor) -> float:
    return float(x.abs().max())
