"""Takes derivatives inside a step, in whatever grad mode the step is called."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tamed_torch.support import torch_internals, transforms
from tamed_torch.support.capture import Substitution, reaches_beyond
from tamed_torch.support.tensors import is_plain, tensors_in


def requiring_grad(x: Tensor, connected: bool) -> Tensor:
    """Return a tensor with the values of `x` that requires a gradient, which flows on to `x` only if `connected`."""
    return x.view_as(x) if connected else (x.clone() if x.is_inference() else x.detach()).requires_grad_()


def with_autograd(function: Callable[[Tensor], Any], x: Tensor) -> Any:
    """Call `function` on an `x` that requires a gradient.

    The results join a graph only if something in that graph needs a gradient.
    """
    tracking = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        connected = tracking and x.requires_grad
        value = function(point := requiring_grad(x, connected))
        if connected:
            return value
    return _connected_if_needed(value, point, tracking)


def _connected_if_needed(value: Any, leaf: Tensor, tracking: bool) -> Any:
    """Return `value`, detached unless `tracking` is on and its graph reaches some tensor besides `leaf`."""
    if tracking and reaches_beyond(tensors_in([value]), [leaf]):
        return value
    return value.detach() if isinstance(value, Tensor) else tuple(each.detach() for each in value)


def with_ordinary_tensors(call: Callable[[], Tensor], inference: bool) -> Tensor:
    """Return `call()`, computed on copies of any inference tensors. `inference` says that those are to be expected.

    Autograd refuses tensors that were made in inference mode, such as a batch in Lightning's validation.
    """
    if not inference:
        try:
            return call()
        except RuntimeError as error:
            if not torch_internals.blames_an_inference_tensor(error):
                raise
    with Substitution(lambda tensor: tensor.clone() if tensor.is_inference() else tensor):
        return call()


def allowing_autograd(form: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of (t, y, ...) so that it may differentiate in y, as a Hamiltonian network does.

    The wrapper calls the function plainly until a call shows that it needs autograd, so other functions pay nothing.
    """
    differentiates = False

    def call(t: Any, y: Tensor, *rest: Tensor) -> Any:
        nonlocal differentiates
        if not differentiates:
            had_graph, value = y.requires_grad, None
            try:
                value = form(t, y, *rest)
                if y.requires_grad == had_graph:
                    return value
            except RuntimeError as error:
                if not torch_internals.blames_a_missing_graph(error):
                    raise
            if y.requires_grad != had_graph:
                value = value if value is None else _connected_if_needed(value, y, torch.is_grad_enabled())
                y.requires_grad_(False)
            differentiates = True
            transforms.record_again()
            if value is not None:  # A second call would repeat any effect.
                return value
        return with_autograd(lambda point: form(t, point, *rest), y)

    return call


def derivative_along_itself(g: Callable[[Tensor], Tensor], y: Tensor, weights: Tensor, diagonal: bool) -> Tensor:
    """Return (weights · g · ∇) g at y. A diagonal Jacobian is its own transpose, which spares a second pass."""
    if not is_plain(y):
        value, transposed = torch.func.vjp(g, y)[:2]
        product = transposed if diagonal else torch.func.vjp(lambda v: transposed(v)[0], value)[1]
        return product(value * weights)[0]
    tracking = torch.is_grad_enabled()

    def derivative(point: Tensor) -> Tensor:
        value = g(point)
        direction = value * (weights.clone() if weights.is_inference() else weights)
        if diagonal:
            return _pulled(value, point, direction, tracking)
        dummy = torch.zeros_like(value).requires_grad_()
        return _pulled(_pulled(value, point, dummy, True), dummy, direction, tracking)

    return with_autograd(derivative, y)


def value_and_gradients(function: Callable[..., Tensor], t: Tensor, y: Tensor, smooth: bool) -> tuple[Tensor, ...]:
    """Return `function(t, y)`, which is (paths, k), and its k gradients in y. If `smooth`, those have derivatives."""
    create_graph, inference = smooth and torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    def both(point: Tensor) -> tuple[Tensor, ...]:
        value = with_ordinary_tensors(lambda: function(t, point), inference)
        return value, *(_pulled(each, point, torch.ones_like(each), create_graph) for each in value.unbind(1))

    return with_autograd(both, y)


def _pulled(output: Tensor, source: Tensor, cotangent: Tensor, create_graph: bool) -> Tensor:
    """Return the vector–Jacobian product of `output` in `source`, which is zero if the two are not connected."""
    if output.requires_grad:
        (gradient,) = torch.autograd.grad(output, source, cotangent, True, create_graph, allow_unused=True)
        if gradient is not None:
            return gradient
    return torch.zeros_like(source)
