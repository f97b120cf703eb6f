"""Measures a series' interval against its drift's time scale, and warns if one Euler step cannot cross it."""

import math

from tamed_torch.learning.model import StandardModel
from tamed_torch.learning.observations import Transitions
from tamed_torch.support.errors import FitWarning, warn

_BIASED = 0.2  # Beyond this coarseness, one Euler step is off by a tenth in a rate and in σ.


def coarseness_of(model: StandardModel, transitions: Transitions) -> float:
    """Estimate the drift's rate times the interval, c, from a one-step fit, in which it appears as 1 − exp(−c)."""
    seen = model.stiffness(transitions.states, transitions.times) * float(transitions.intervals.square().mean().sqrt())
    return -math.log(max(1 - seen, 0.05)) if math.isfinite(seen) else 0.0


def warn_if_coarse(coarseness: float, remedy: str) -> None:
    """Warn if a fit by one Euler step is clearly biased at this `coarseness`."""
    if coarseness > _BIASED:
        warn(
            f"loss='likelihood' takes one Euler step across an interval of {coarseness:.2g} times the drift's time "
            f"scale, which biases the drift and σ towards 0, whatever the amount of data. {remedy}",
            FitWarning,
        )
