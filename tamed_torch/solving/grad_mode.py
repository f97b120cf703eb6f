"""Shows the user's grad mode to a function that asks for it, even where the library needs no graph."""

from collections.abc import Set
from typing import Any

import torch
from torch import Tensor

from tamed_torch.solving.derivatives import with_autograd
from tamed_torch.solving.equation import Form


def matters_to(names: Set[str]) -> bool:
    """Return whether code that mentions `names` could tell the library's grad mode from the user's."""
    return torch.is_grad_enabled() and ("is_grad_enabled" in names or "requires_grad" in names)


def with_gradients_enabled(form: Form) -> Form:
    """Wrap `form` so that it always runs with gradients on.

    Where the library has turned them off, the state still requires a gradient if it did in an earlier call.
    """
    had_graph = False

    def call(t: Any, y: Tensor, *rest: Tensor) -> Any:
        nonlocal had_graph
        if torch.is_grad_enabled():
            had_graph |= y.requires_grad
            return form(t, y, *rest)
        return with_autograd(lambda point: form(t, point if had_graph else point.detach(), *rest), y)

    return call
