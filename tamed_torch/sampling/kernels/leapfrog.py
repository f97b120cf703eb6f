"""The leapfrog integrator with tamed kicks, which all the built-in kernels share.

A tamed kick depends on the position alone. So the integrator still keeps volume and is reversible, and a Metropolis
test on its energy error is exact.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from tamed_torch.compiler.frontend.splicing import recorded_once
from tamed_torch.sampling.metric import Metric
from tamed_torch.solving.taming import tame


class PhasePoint(NamedTuple):
    """A position and a momentum, with the whitened gradient at that position."""

    x: Tensor
    whitened_gradient: Tensor
    momentum: Tensor


class TamedForce(NamedTuple):
    """The force tame(−weight·g) / weight of a whitened gradient g. The weight turns a force into a move."""

    taming: str
    alpha: float
    weight: float = 1.0

    def at(self, whitened_gradient: Tensor, x: Tensor) -> Tensor:
        return _tamed_force(whitened_gradient, x, *self)[0]


@recorded_once
def _tamed_force(whitened_gradient: Tensor, x: Tensor, taming: str, alpha: float, weight: float) -> tuple[Tensor]:
    return (tame(whitened_gradient * -weight, x, taming, alpha) * (1 / weight),)


class Dynamics(NamedTuple):
    """A Hamiltonian system whose momenta are in whitened coordinates."""

    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]  # Maps points to their energies and gradients.
    force: Callable[[Tensor, Tensor], Tensor]
    metric: Metric

    def leapfrog(self, point: PhasePoint, step: Tensor) -> tuple[PhasePoint, Tensor]:
        """Return the point after one leapfrog step, and its potential energy."""
        momentum = point.momentum + 0.5 * step * self.force(point.whitened_gradient, point.x)
        x = point.x + self.metric.push(step * momentum)
        energy, gradient = self.evaluate(x)
        whitened = self.metric.pull(gradient)
        return PhasePoint(x, whitened, momentum + 0.5 * step * self.force(whitened, x)), energy.unsqueeze(-1)
