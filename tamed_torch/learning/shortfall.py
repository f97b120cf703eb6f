"""Checks whether gradient descent has brought a formula's constants near the maximum of the likelihood."""

import math

import torch
from torch import Tensor, nn

from tamed_torch.learning.formula import has_constants
from tamed_torch.learning.mechanism import Mechanism
from tamed_torch.learning.model import StandardModel, evaluating, without_autocast
from tamed_torch.learning.observations import Ordered, select
from tamed_torch.support.errors import ConvergenceWarning, warn
from tamed_torch.support.precision import has_float64
from tamed_torch.support.tensors import on_the_host

# These are judgements. A shortfall is beyond chance if the log-likelihood can rise by the first number, plus one for
# each constant. It is large if the drift or σ² then changes by the second, as a share of its size.
_GAIN, _CHANGE, _MOST_ROWS = 10.0, 0.25, 1 << 14


def constants_of(model: StandardModel) -> dict[str, nn.Parameter]:
    """Return the trainable constants of the user's formulas, under the names that the fitted model gives them."""
    if model.is_energy or not has_float64(model.device):
        return {}
    parts = {"drift": model.network, "sigma": model.state_noise}
    formulas = nn.ModuleDict({name: each for name, each in parts.items() if each is not None and has_constants(each)})
    return {name: each for name, each in formulas.named_parameters() if each.requires_grad}


def warn_if_short(model: StandardModel, rows: Ordered, is_one_step: bool) -> None:
    """Warn if other constants explain the `rows` far better. The model stays as it is."""
    named = constants_of(model)
    rows = select(rows, slice(None, None, math.ceil(rows.intervals.numel() / _MOST_ROWS)), model.device)

    def coefficients() -> list[Tensor]:
        dynamics = model.dynamics()
        return [dynamics.drift(rows.states, rows.times), dynamics.sigma(rows.states, rows.times).square()]

    with on_the_host(), evaluating(model), without_autocast(model.device), torch.no_grad():
        reached = coefficients()
        with Mechanism(model, named, rows).at_the_optimum(is_one_step) as gain:
            best = coefficients()
    changes = (
        (one - other).norm(dim=0) > _CHANGE * other.norm(dim=0) for one, other in zip(reached, best, strict=True)
    )
    if gain > _GAIN + sum(each.numel() for each in named.values()) and any(each.any() for each in changes):
        warn(
            f"training has ended far from the optimum: other constants raise the log-likelihood by {gain:.0f}. "
            "Gradient descent moves each by about the learning rate in a step, which suits only constants of size "
            "about 1. Use `fit`, which does not depend on their units; or, if they are of that size, "
            "train for longer",
            ConvergenceWarning,
        )
