"""Gradient descent on batches, with early stopping. A Lightning `Trainer` would double the time of so small a step."""

import copy
import math
from collections.abc import Callable, Sequence

import torch
from torch import nn
from torch.optim.lr_scheduler import LambdaLR

from tamed_torch.brownian import noise
from tamed_torch.learning.objective import Objective
from tamed_torch.learning.observations import Batches, select
from tamed_torch.networks import ConfiningDrift
from tamed_torch.support.errors import ConvergenceWarning, warn

# These numbers are judgements. Shorter epochs and less patience stop a useless run sooner, but may stop a slow one.
_EPOCH = 25  # The number of steps between two evaluations of the held-out loss.
_PATIENCE, _PATIENCE_WITH_A_CLOSED_FORM = 6, 3  # In epochs.
_WEIGHT_DECAY = 0.1  # More decay gives a smoother drift, which is closer to a cubic.


def adamw(whole: nn.Module, drift: nn.Module, learning_rate: float, steps: int) -> tuple[torch.optim.AdamW, LambdaLR]:
    """Return AdamW for the weights of `whole`, and a cosine schedule that ends at a fiftieth of the learning rate."""
    # Only the perceptron of the drift decays, so that it keeps only what the data insist on.
    free = list(drift.free.parameters()) if isinstance(drift, ConfiningDrift) else []
    rest = [p for p in whole.parameters() if p.requires_grad and not any(p is other for other in free)]
    groups = [{"params": rest, "weight_decay": 0.0}, {"params": free, "weight_decay": _WEIGHT_DECAY}]
    optimizer = torch.optim.AdamW(groups, learning_rate, (0.9, 0.99), foreach=True)
    return optimizer, LambdaLR(optimizer, lambda step: 0.51 + 0.49 * math.cos(math.pi * min(1, step / steps)))


def descend(
    objective: Objective, batches: Batches, steps: int, learning_rate: float, update: Callable[[int], object], *,
    training_layers: Sequence[nn.Module], with_occupation: bool = False,
    closed_form: Callable[[], object] | None = None,
) -> bool:  # fmt: skip
    """Train the model, and return whether it overfitted.

    The model keeps the latest weights whose held-out loss is the best to within its noise. It has overfitted if those
    are not the last weights.

    The `training_layers` are in training mode during a step, and in eval mode otherwise.

    `closed_form` solves for the last layer of the drift. If it is given, the earlier layers are trained only where
    that clearly lowers the held-out loss, and otherwise keep their first weights.
    """
    model = objective.model
    optimizer, schedule = adamw(model, model.network, learning_rate, steps)
    held_out = select(batches.validation_batch(), device=model.device)
    margin = 0.7 / math.sqrt(len(batches.validation.states))  # The loss z²/2 of a normal z has an sd of 0.7.

    @torch.no_grad()
    def held_out_loss() -> float:
        return float(objective.loss(held_out, noise.derived_seed(objective.seed, 0)))

    best, weights, worse, patience = math.inf, None, 0, _PATIENCE_WITH_A_CLOSED_FORM
    if closed_form:
        untrained = copy.deepcopy(model.state_dict())
        closed_form()
        to_beat, solved = held_out_loss() - 8 / held_out.states.numel() - 1e-3, copy.deepcopy(model.state_dict())
        model.load_state_dict(untrained | {"log_sigma": solved["log_sigma"]})
    for step in range(1, steps + 1):
        batch = select(batches.training_batch(step - 1), device=model.device)
        optimizer.zero_grad()
        for layer in training_layers:
            layer.training = True
        loss = objective.loss(batch, noise.derived_seed(objective.seed, step))
        (loss + objective.occupation_loss(batch) if with_occupation else loss).backward()
        for layer in training_layers:
            layer.training = False
        if nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            optimizer.step()
            schedule.step()
        update(1)
        if step % _EPOCH and step < steps:
            continue
        if (latest := held_out_loss()) < best + margin:
            best, worse, weights = min(latest, best), 0, copy.deepcopy(model.state_dict())
        elif (worse := worse + 1) >= _PATIENCE:
            break
        if closed_form and (step >= patience * _EPOCH or step == steps):
            trained = copy.deepcopy(model.state_dict())
            closed_form()
            if not held_out_loss() < to_beat:
                model.load_state_dict(solved)
                return False
            model.load_state_dict(trained)
            solved, to_beat, patience = trained, min(to_beat, held_out_loss()), 2 * patience
    if weights is None or not schedule.last_epoch:
        warn("the held-out loss or the gradient was never finite; check your module and the data", ConvergenceWarning)
    else:
        model.load_state_dict(weights)
    return worse > 0
