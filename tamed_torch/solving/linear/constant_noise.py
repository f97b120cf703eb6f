"""Finds out whether a noise that is given as a function is constant, so that its law over a step can be exact."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.solving.equation import Equation, Form, Point
from tamed_torch.support import randomness
from tamed_torch.support.tensors import tensors_in

# These read only the shape, the dtype and the device of their first tensor, and the others of their second.
_OF_THE_FIRST = {"full_like", "ones_like", "zeros_like", "new_full", "new_ones", "new_zeros", "new_tensor"}
_OF_THE_SECOND = {"expand_as", "to", "type_as", "view_as", "reshape_as"}
_QUERIES = {"__get__", "__len__", "size", "dim", "numel"}


def constant_of(equation: Equation, t: Tensor, y: Tensor) -> Tensor | None:
    """Return the noise of one path, as (size,) or (size, K), if it reads neither the time nor the state."""
    if "g" not in equation.forms:
        return None
    y = y.detach().clone()
    with equation.watcher.undone(y.device) as reach:
        if reach.iterators:
            return None
        draws = randomness.state(y.device)
        with _Reading(t, y) as reading:
            value = Point(equation, t, y, alone=True).diffusion
        if reading.has_read or not all(map(torch.equal, draws, randomness.state(y.device))):
            return None
        # No mode sees into TorchScript, and a call may count its way to another value.
        other = Point(equation, t + 1, 1.37 * y + 0.59, alone=True).diffusion
    if not (torch.equal(value, other) and bool((value == value[:1]).all())):
        return None
    return value[0].flatten() if value.ndim == y.ndim else value[0]


def with_channels(equation: Equation, channels: int) -> Equation:
    """Return the equation with further Brownian motions that drive nothing, for a noise that is a matrix."""
    (own,) = equation.noise_shape

    def padded(matrix: Tensor) -> Tensor:
        return torch.nn.functional.pad(matrix, (0, channels - own))

    def changed(name: str, form: Form) -> Form:
        if name in ("g", "g_transposed_prod"):
            return lambda *inputs: padded(form(*inputs))
        if name == "f_and_g":
            return lambda t, y: ((both := form(t, y))[0], padded(both[1]))
        return (lambda t, y, v: form(t, y, v[:, :own])) if name.endswith("g_prod") else form

    return replace(
        equation, forms={name: changed(name, each) for name, each in equation.forms.items()}, noise_shape=(channels,)
    )


class _Reading(TorchFunctionMode):
    """Notes whether any call has used the values of the `inputs`."""

    def __init__(self, *inputs: Tensor) -> None:
        super().__init__()
        self._inputs, self.has_read = inputs, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "")
        tensors = list(tensors_in((*args, *(kwargs or {}).values())))
        read = tensors[1:] if name in _OF_THE_FIRST else tensors[:1] if name in _OF_THE_SECOND else tensors
        if name not in _QUERIES or isinstance(result, Tensor):
            self.has_read |= any(each is given for each in read for given in self._inputs)
        return result
