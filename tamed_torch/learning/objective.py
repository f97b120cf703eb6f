"""The objective of a fit, which compares a model with a batch by the loss that suits the two."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.learning import losses
from tamed_torch.learning.batches import Batch, Ordered, Samples, Transitions, Windows
from tamed_torch.learning.filtering import Innovations, innovations
from tamed_torch.learning.model import StandardModel
from tamed_torch.learning.occupation import Modes
from tamed_torch.learning.simulation import simulated

LOSSES = ("likelihood", "simulation", "score")
# The antithetic pairs of simulations from each start. The energy score needs two; that a third is worth its time is a
# judgement.
PAIRS = 3
# The longest substep, times the drift's rate. The midpoint rule's relative bias is a tenth of the square of this
# product, or about 1%. That tolerance, and the limit that bounds the cost, are judgements.
_SUBSTEP, _MOST_SUBSTEPS = 0.35, 16


@dataclass
class Objective:
    """A model, and how its transitions are compared with the observed ones.

    Attributes:
        modes: The slow functions of the data for the occupation term, or None to leave that term out.
        substeps: The number of steps that a simulation or the filter takes across an interval.
        seed: The seed of the fit, from which the callers of `loss` derive theirs.
        transition: How the model crosses an interval: in one "euler" step, as a "gaussian" that the filter carries
            along, or by "simulation". With measurement noise the filter is always used.
    """

    model: StandardModel
    modes: Modes | None
    substeps: int
    seed: int
    transition: str = "euler"

    @property
    def is_one_step(self) -> bool:
        return self.transition == "euler" and self.model.log_error is None

    @property
    def simulates(self) -> bool:
        return self.transition == "simulation" and self.model.log_error is None

    def loss(self, batch: Batch, seed: int, stream: int = 0, pairs: int = PAIRS) -> Tensor:
        """Return the mean loss of a batch. Each `stream`, such as a process's rank, has its own random numbers."""
        if isinstance(batch, Samples):
            return losses.score_matching(self.model.forward, batch.states, seed ^ stream)
        if isinstance(batch, Windows):
            return losses.filtered(self.innovations(batch), batch.counted)
        start, end, interval = batch
        if self.is_one_step:
            return losses.one_step(self.model(start), self.model.sigma(start), start, end, interval)
        if not self.simulates:
            return losses.filtered(self.innovations(batch), None)
        ends = self.simulate(start, interval, pairs, noise.derived_seed(seed, stream))
        with torch.no_grad():
            unit = self.model.variances(start).mul(interval).sqrt()
            unit = unit * ((ends - end) / unit).square().mean((0, 1, 2)).div(2).sqrt()
        return losses.energy_score(ends, end, unit)

    def occupation_loss(self, batch: Batch) -> Tensor | float:
        """Return the term that makes the model spend its time where the data do, or 0 where that term is left out."""
        if not self.modes or not isinstance(batch, Transitions):
            return 0.0
        start, _, interval = batch
        flows = self.modes.flows(start, interval, self.model(start), self.model.sigma(start), not self.is_one_step)
        return self.modes.misfit(*flows) / start.shape[1]

    def simulate(self, start: Tensor, interval: Tensor, pairs: int, seed: int) -> Tensor:
        """Return antithetic pairs of the model's own next states, of shape (2, pairs, rows, d)."""
        return simulated(self.model.forward, self.model.sigma, start, interval, self.substeps, pairs, seed)

    def innovations(self, batch: Ordered) -> Innovations:
        """Run the filter along each row. A transition counts as a window of one observation."""
        model, ends, intervals = self.model, batch.next_states, batch.intervals
        if isinstance(batch, Transitions):
            ends, intervals = ends[:, None], intervals[:, None]
        error = torch.zeros_like(model.log_sigma) if model.log_error is None else model.log_error.exp()
        return innovations(model, model.sigma, error, batch.states, ends, intervals, self.substeps)

    def raise_substeps(self, coarseness: float) -> None:
        """Add substeps until they suit `coarseness`, which is the drift's rate times the interval."""
        if math.isfinite(coarseness):
            self.substeps = max(self.substeps, math.ceil(min(coarseness / _SUBSTEP, _MOST_SUBSTEPS)))


def modes_to_match(units: dict[str, Any], measurement_noise: bool) -> Modes | None:
    """Return the modes in `units`, if any. Measurement noise fills in the law between wells, so it rules them out."""
    if measurement_noise or not (stored := units.get("modes")):
        return None
    return Modes(**stored | {name: torch.tensor(stored[name]) for name in ("directions", "offsets", "coefficients")})
