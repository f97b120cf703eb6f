"""Gradient descent on batches, for the weights of any model. A `Trainer` would double the time of so small a step."""

import copy
import math
from collections.abc import Callable

import torch

from tamed_torch.brownian import noise
from tamed_torch.learning.data import SeriesDataModule
from tamed_torch.learning.learner import DriftLearner
from tamed_torch.support.errors import ConvergenceWarning, warn

_PATIENCE, _PATIENCE_WITH_A_RIVAL = 6, 3  # Epochs.


def descend(
    learner: DriftLearner, data: SeriesDataModule, steps: int, update: Callable[[int], object], *, final: bool,
    rival: Callable[[], object] | None = None,
) -> bool:  # fmt: skip
    """Keeps the latest weights whose held-out loss is the best to within its noise, and says if those are the last.

    `rival` solves for the weights that have a closed form. The others then stay as they are, unless training clearly
    beats that.
    """
    learner.hparams["decay_steps"] = steps
    configured, seed, device = learner.configure_optimizers(), learner.hparams["seed"], learner.device
    optimizer, schedule = configured["optimizer"], configured["lr_scheduler"]["scheduler"]
    held_out = tuple(part.to(device) for part in data._validation_batch())
    margin = 0.7 / math.sqrt(len(data.validation_set[0]))

    @torch.no_grad()
    def judged() -> float:
        return float(learner.loss(held_out, noise.derived_seed(seed, 0)))

    best, weights, worse, patience = math.inf, None, 0, _PATIENCE
    if rival:
        untrained = copy.deepcopy(learner.state_dict())
        rival()
        to_beat = judged() - 8 / held_out[0].numel() - 1e-3
        solved, patience = copy.deepcopy(learner.state_dict()), _PATIENCE_WITH_A_RIVAL
        learner.load_state_dict(untrained | {"log_sigma": solved["log_sigma"]})
    for step in range(steps):
        batch = tuple(part.to(device) for part in data._batch(step))
        optimizer.zero_grad()
        loss = learner.loss(batch, noise.derived_seed(seed, step + 1))
        (loss + learner._occupation_loss(batch) if final else loss).backward()
        if torch.nn.utils.clip_grad_norm_(learner.parameters(), 1.0).isfinite():
            optimizer.step()
            schedule.step()
        update(1)
        if (step + 1) % data.batches and step + 1 < steps:
            continue
        if (verdict := judged()) < best + margin:
            best, worse, weights = min(verdict, best), 0, copy.deepcopy(learner.state_dict())
        elif (worse := worse + 1) >= _PATIENCE:
            break
        if rival and (step + 1 >= patience * data.batches or step + 1 == steps):
            trained = copy.deepcopy(learner.state_dict())
            rival()
            if not judged() < to_beat:
                learner.load_state_dict(solved)
                return True
            learner.load_state_dict(trained)
            solved, to_beat, patience = trained, min(to_beat, judged()), 2 * patience
    if weights is None:
        warn("the loss on held-out data was never finite; check the drift module and the data", ConvergenceWarning)
    else:
        learner.load_state_dict(weights)
    return worse == 0
