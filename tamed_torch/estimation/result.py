"""What `estimate` returns."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

Z95 = 1.96


@dataclass(frozen=True)
class Estimate:
    """∫φ dμ⋆. The first five fields are floats, or tensors if φ returns several values a path.

    Attributes:
        error: A 95% bound, which is the sum of the next three.
        cost: Drift evaluations, one for each path and step, the pilot's included.
        rate: The contraction rate γ that coupled paths showed, or None if they did not contract.
        dt: The finest step.
        horizon: The longest time that a path ran.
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
