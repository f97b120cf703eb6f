"""What `estimate` returns."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

Z95 = 1.96  # A standard normal lies within this bound with probability 0.95.


@dataclass(frozen=True)
class Estimate:
    """The result of `estimate`. The first five fields are floats, or tensors if φ returns several values a path.

    Attributes:
        value: The estimate of the mean of φ under the invariant law, or at the horizon.
        error: A 95% bound on its error, which is the sum of the next three fields.
        sampling_error: 1.96 standard errors of the Monte Carlo mean, or 2.33 with a `horizon`.
        step_bias: A bound on the bias from the time step.
        transient: A bound on the bias from stopping at a finite time. It is 0 for a given horizon.
        cost: The evaluations of the drift, counted for each path, with those of the pilot runs.
        method: The method that was used: "multilevel", "single" or "average".
        rate: The rate γ at which paths on the same noise approached each other, or None if they did not or were not
            asked to.
        dt: The finest step.
        horizon: The longest time that a path ran.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> sde = tt.TamedEulerSDE(lambda x: -x, sigma=1.0)
        >>> result = tt.estimate(sde, lambda x: x[:, 0] ** 2, torch.zeros(1, 1), tol=0.05, seed=0, progress=False)
        >>> result.method, round(result.rate)
        ('multilevel', 1)
    """

    value: float | Tensor
    error: float | Tensor
    sampling_error: float | Tensor
    step_bias: float | Tensor
    transient: float | Tensor
    cost: int
    method: str
    rate: float | None
    dt: float
    horizon: float


class Finding(NamedTuple):
    """A method's answer, with one entry for each of φ's values."""

    value: Tensor
    sampling_error: Tensor
    step_bias: Tensor
    transient: Tensor
    dt: float
    horizon: float
    problem: str | None = None

    @property
    def error(self) -> Tensor:
        return self.sampling_error + self.step_bias + self.transient
