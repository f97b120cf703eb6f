"""Balances the wells of a one-dimensional fit.

Transitions say little about the wells' weights, which depend exponentially on a constant in the drift. The time
that a long series spends in each well says much more.
"""

import math

import torch

from tamed_torch.learning.data import SeriesDataModule
from tamed_torch.learning.learner import DriftLearner
from tamed_torch.networks import ConfiningDrift

# In standard errors of that constant. A series that needs more is not a sample of the invariant law.
_LARGEST_SHIFT = 5


@torch.no_grad()
def balance(learner: DriftLearner, data: SeriesDataModule) -> None:
    """Add the constant that gives the invariant law the data's mean, if the transitions allow it."""
    start, _, interval = data.training_set
    if not isinstance(learner.model, ConfiningDrift) or start.shape[1] != 1:
        return
    z = torch.linspace(data.units["low"][0] - 3, data.units["high"][0] + 3, 2001).to(learner.log_sigma)[:, None]
    variance = learner._standard_sigma(z) ** 2
    error = float((interval.to(z) / learner._standard_sigma(start.to(z)) ** 2).sum()) ** -0.5
    shifts = _LARGEST_SHIFT * error * torch.linspace(-1, 1, 401).to(z)
    # The invariant density is exp(∫2f/σ²)/σ², here for each shift.
    logarithm = (2 * (learner.model(z) + shifts) / variance).cumsum(0) * (z[1] - z[0]) - variance.log()
    means = (logarithm.softmax(0) * z).sum(0)  # In standard units, the data's mean is 0.
    if math.isfinite(error) and means[0] < 0 < means[-1]:
        learner.model.free.get_parameter("layers.2.bias").add_(shifts[means.abs().argmin()])
