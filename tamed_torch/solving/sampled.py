"""Finds the shape of a function σ. Only a call tells it, and the plain loop would not make that call."""

import contextlib

from torch import Tensor

from tamed_torch.effects.watcher import Watcher
from tamed_torch.solving.equation import Form


def sample_of_noise(forms: dict[str, Form], watcher: Watcher, t: Tensor, x: Tensor) -> tuple[Tensor, Watcher]:
    """Return one value of σ, and the watcher to use from now on.

    The call is undone. If that is impossible, as with an iterator, `forms` are changed to hand its result to the first
    step. The new watcher then sees that step use up the result, so that the step is kept.
    """
    with watcher.undone(x.device) as reach:
        if not reach.is_irreversible:
            with contextlib.suppress(AttributeError, LookupError, TypeError):
                return forms["g"](t, x := x.clone()), watcher  # It may write to its input.
            forms["f"](t, x)  # σ may use what the drift stores.
            return forms["g"](t, x), watcher
    ahead = {name: [forms[name](t, x)] for name in "fg"}
    forms |= {name: _beginning_with(values, forms[name]) for name, values in ahead.items()}
    return ahead["g"][0], Watcher(*watcher.functions, ahead)


def _beginning_with(ahead: list[Tensor], form: Form) -> Form:
    return lambda *inputs: ahead.pop() if ahead else form(*inputs)
