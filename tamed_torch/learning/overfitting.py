"""Checks the default network, as gradient descent has left it, against a regularised fit in closed form."""

import torch

from tamed_torch.learning.last_layer import LastLayer
from tamed_torch.learning.model import StandardModel, untrained_model, without_autocast
from tamed_torch.learning.observations import Transitions, select
from tamed_torch.networks import ConfiningDrift
from tamed_torch.support.errors import FitWarning, warn
from tamed_torch.support.tensors import on_the_host

_LARGE, _MOST_ROWS = 0.25, 1 << 16  # Judgements: a difference that matters, as a share of the drift, and a cost.


@torch.no_grad()
def warn_if_outdone(model: StandardModel, training: Transitions, held_out: Transitions) -> None:
    """Warn if the drift is far from a regularised fit that forecasts the held-out rows better."""
    if type(model.network) is not ConfiningDrift:
        return
    with on_the_host(), without_autocast(model.device):
        training, held_out = _some(training, model), _some(held_out, model)
        rival = untrained_model(model.units, None, "constant", False, False, 0).to(model.log_sigma)
        assert isinstance(rival.network, ConfiningDrift)
        LastLayer(rival.network).solve(training, model.variances(training.states, training.times))

        def lead(rows: Transitions) -> float:
            start, end, interval, t = rows
            ours, theirs = ((end - start - interval * each(start)).square() for each in (model, rival))
            return float(((theirs - ours) / (interval * model.variances(start, t))).sum())

        own, regularised = (each(training.states) for each in (model, rival))
        distance = float((own - regularised).norm() / regularised.norm())
        if not (distance > _LARGE and lead(held_out) < 0):
            return
        has_overfitted = lead(training) > 0
    warn(
        f"training has {'overfitted' if has_overfitted else 'not settled'}: the drift differs by {distance:.0%} from a "
        "regularised fit, which forecasts the held-out rows better. Use `fit`, which regularises the network, or "
        + ("give more data" if has_overfitted else "train for all of `decay_steps`"),
        FitWarning,
    )


def _some(rows: Transitions, model: StandardModel) -> Transitions:
    thinned = select(rows, slice(None, None, 1 + len(rows.states) // _MOST_ROWS))
    return Transitions(*(each.to(model.log_sigma) for each in thinned))
