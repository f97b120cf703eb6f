"""Only a call tells the shape of a function σ, and the plain loop would not make that call."""

import contextlib
from typing import Any

from torch import Tensor

from tamed_torch.effects.watcher import Watcher
from tamed_torch.stepping.equation import Form


def sample_of_noise(forms: dict[str, Form], watcher: Watcher, t: Tensor, x: Tensor) -> Tensor:
    """The call is undone. One that takes from an iterator cannot be, so `forms` get it as the first step's own."""
    with watcher.undone(x.device) as reach:
        if not reach.iterators:
            with contextlib.suppress(AttributeError, LookupError, TypeError):
                return forms["g"](t, x)
            forms["f"](t, x)  # σ may use what the drift stores.
            return forms["g"](t, x)
    values = {name: forms[name](t, x) for name in "fg"}
    forms |= {name: _beginning_with(value, forms[name]) for name, value in values.items()}
    return values["g"]


def _beginning_with(value: Tensor, form: Form) -> Form:
    ahead = [value]

    def call(*inputs: Any) -> Any:
        return ahead.pop() if ahead else form(*inputs)

    return call
