"""The losses that compare a model with a batch, and the choice between them.

Each loss is a mean over the rows and the variables.
"""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.engines.normals import normals_like
from tamed_torch.learning.filtering import HALF_LOG_TWO_PI, Innovations, by_midpoints, innovations, whiten
from tamed_torch.learning.model import StandardModel
from tamed_torch.learning.observations import Batch, Observations, Ordered, Samples, Transitions, Windows, as_batch
from tamed_torch.learning.occupation import Modes
from tamed_torch.learning.simulation import simulated
from tamed_torch.solving.functions import Function, energy_and_gradient

LOSSES = ("likelihood", "simulation", "score")
# The antithetic pairs of simulations from each start. The energy score needs two; that a third is worth its time is a
# judgement.
PAIRS = 3
# The longest substep, times the drift's rate. The midpoint rule's relative bias is a tenth of the square of this
# product, or about 1%. That tolerance, and the limit that bounds the cost, are judgements.
_SUBSTEP, _MOST_SUBSTEPS = 0.35, 16
# Up to this dimension the Laplacian is exact, which takes a backward pass for each coordinate. The limit is a judgement
# that trades the gradient's noise for time.
_EXACT_LAPLACIAN = 4
# The curvature of the simulation's loss in the mean, where a Gaussian's negative log-likelihood has 1. In one dimension
# the squared error gives 2 and the energy score 1/√π.
_SIMULATIONS_CURVATURE = 2.6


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
            return _score_matching(self.model.forward, batch.states, seed ^ stream)
        if isinstance(batch, Windows):
            return _filtered_loss(self.innovations(batch), batch.counted)
        start, end, interval, t = batch
        if self.is_one_step:
            return _one_step_loss(self.model(start, t), self.model.sigma(start, t), start, end, interval)
        if not self.simulates:
            return _filtered_loss(self.innovations(batch), None)
        ends = self.simulate(batch, pairs, noise.derived_seed(seed, stream))
        return _energy_score(ends, end, self._unit(batch, ends))

    @torch.no_grad()
    def _unit(self, batch: Transitions, ends: Tensor) -> Tensor:
        """Return about the standard deviation of each coordinate's end, given simulated `ends`."""
        unit = self.model.variances(batch.states, batch.times).mul(batch.intervals).sqrt()
        return unit * ((ends - batch.next_states) / unit).square().mean((0, 1, 2)).div(2).sqrt()

    def yardstick(self, batch: Batch) -> Callable[[], float]:
        """Return a function that gives the loss as the model changes. It keeps the energy score's present unit."""
        if not (self.simulates and isinstance(batch, Transitions)):
            return torch.no_grad()(lambda: float(self.loss(batch, self.seed)))
        ends = torch.no_grad()(lambda: self.simulate(batch, PAIRS, self.seed))
        unit = self._unit(batch, ends())
        return lambda: float(_energy_score(ends(), batch.next_states, unit))

    @contextlib.contextmanager
    def no_worse(self, batch: Batch, with_occupation: bool = False) -> Iterator[None]:
        """Put the model back if the enclosed pass has raised its loss on `batch`."""
        loss, weights = self.yardstick(batch), copy.deepcopy(self.model.state_dict())
        total = torch.no_grad()(lambda: loss() + (float(self.occupation_loss(batch)) if with_occupation else 0.0))
        before = total()
        yield
        if math.isfinite(before) and not total() <= before:
            self.model.load_state_dict(weights)

    def occupation_loss(self, batch: Batch) -> Tensor | float:
        """Return the term that makes the model spend its time where the data do, or 0 where that term is left out."""
        if not self.modes or not isinstance(batch, Transitions):
            return 0.0
        start, _, interval, _ = batch
        flows = self.modes.flows(start, interval, self.model(start), self.model.sigma(start), not self.is_one_step)
        return self.modes.misfit(*flows) / start.shape[1]

    def simulate(self, batch: Transitions, pairs: int, seed: int) -> Tensor:
        """Return antithetic pairs of the model's own next states, of shape (2, pairs, rows, d)."""
        return simulated(self.model.forward, self.model.sigma, batch, self.substeps, pairs, seed)

    def innovations(self, batch: Ordered) -> Innovations:
        """Run the filter along each row. A transition counts as a window of one observation."""
        return innovations(by_midpoints(self.model, self.model.sigma, self.substeps), self.model.error(), batch)

    def transitions_of(self, data: Observations) -> Transitions:
        """Return the transitions in the precision in which this objective crosses them."""
        return data.transitions

    def raise_substeps(self, coarseness: float) -> None:
        """Add substeps until they suit `coarseness`, which is the drift's rate times the interval."""
        if math.isfinite(coarseness):
            self.substeps = max(self.substeps, math.ceil(min(coarseness / _SUBSTEP, _MOST_SUBSTEPS)))


class Accurate(Objective):
    """Crosses an interval as the likelihood of a mechanism does, so that the checks see no error of the integrator."""

    def transitions_of(self, data: Observations) -> Transitions:
        return data.exact  # A rounded time may lie on the wrong side of a switch.

    def simulate(self, batch: Transitions, pairs: int, seed: int) -> Tensor:
        start, _, interval, t = (each.double() for each in batch)
        ends = self.model.dynamics().simulate(self.substeps, start, t, interval, pairs, seed).ends
        return ends.to(batch.states.dtype).unflatten(0, (2, pairs))

    def innovations(self, batch: Ordered) -> Innovations:
        predict = functools.partial(self.model.dynamics().predict, self.substeps)
        found = innovations(predict, self.model.error().double(), as_batch([each.double() for each in batch]))
        return Innovations(*(each.float() for each in found))


def modes_to_match(units: dict[str, Any], model: StandardModel) -> Modes | None:
    """Return the modes in `units`, if any.

    Measurement noise fills in the law between wells, so it rules them out. So does a model that may have no invariant
    law, because it depends on time or has a noise of the user's.
    """
    if model.log_error is not None or model.has_own_noise or model.reads_time() or not (stored := units.get("modes")):
        return None
    return Modes(**stored | {name: torch.tensor(stored[name]) for name in ("directions", "offsets", "coefficients")})


def _one_step_loss(drift: Tensor, sigma: Tensor, start: Tensor, end: Tensor, interval: Tensor) -> Tensor:
    """Return the negative log-likelihood of one Euler step, which suits intervals far below the drift's time scale.

    `sigma` is diagonal, or a lower-triangular matrix for each row.
    """
    residuals, root = end - start - interval * drift, interval.sqrt()
    if sigma.ndim == 3 and sigma.stride(0):
        whitened, sigma = whiten(sigma, residuals[..., None])[..., 0], sigma.diagonal(0, 1, 2)
    elif sigma.ndim == 3:  # All rows share one matrix.
        whitened = torch.linalg.solve_triangular(sigma[0].T, residuals, upper=True, left=False)
        sigma = sigma[0].diagonal()
    else:
        whitened = residuals / sigma
    return (0.5 * (whitened / root) ** 2 + (sigma * root).log()).mean() + HALF_LOG_TWO_PI


def _filtered_loss(found: Innovations, counted: Tensor | None) -> Tensor:
    """Return the negative log-likelihood of the observations that are `counted`, each given those before it."""
    each = (0.5 * found.residuals**2 + found.log_sds).mean(2)
    return (each.mean() if counted is None else (each * counted).sum() / counted.sum()) + HALF_LOG_TWO_PI


def _energy_score(ends: Tensor, end: Tensor, unit: Tensor) -> Tensor:
    """Return the energy score of simulated `ends`, plus the squared error of their mean.

    The score is E‖X − end‖ − ½E‖X − X′‖ for independent simulations X and X′. It is proper, and needs no density.
    `unit` is about the standard deviation of each coordinate's end, so that all coordinates count alike.
    """
    misses, pairs = (ends - end) / unit, ends.shape[1]
    others = misses.roll(1, 1)
    apart = (_lengths(misses - others) + _lengths(misses - others.flip(0))) / 2
    score = (_lengths(misses) - 0.5 * apart).mean() / math.sqrt(end.shape[1])
    # The score alone discounts rare jumps, as a median does, and would shift mass between wells. Products of
    # distinct pairs estimate the squared error of the mean without the simulations' own variance.
    means = misses.mean(0)
    products = (means.sum(0).square() - means.square().sum(0)) / (pairs * (pairs - 1))
    return (score + products.mean()) / _SIMULATIONS_CURVATURE


def _lengths(vectors: Tensor) -> Tensor:
    return vectors[..., 0].abs() if vectors.shape[-1] == 1 else (vectors.square().sum(-1) + 1e-12).sqrt()


def _score_matching(energy: Function, x: Tensor, seed: int) -> Tensor:
    """Return Hyvärinen's loss ½‖∇U‖² − ΔU. In high dimension, one random direction estimates the Laplacian."""
    training = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = x.clone().requires_grad_()
        size, gradient = x.shape[1], energy_and_gradient(energy, x)[1]
        axes = torch.eye(size, dtype=x.dtype, device=x.device)[:, None].expand(size, *x.shape)
        probes = axes if size <= _EXACT_LAPLACIAN else normals_like(x.detach(), seed).sign()[None]
        terms = (torch.autograd.grad(gradient, x, v, retain_graph=True, create_graph=training)[0] * v for v in probes)
        return (0.5 * gradient.square() - sum(terms)).mean()
