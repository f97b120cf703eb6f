"""A Bayesian last layer for a `ConfiningDrift`, which is linear in its last weights.

Those weights have a Gaussian posterior, under a prior whose widths the data choose. That gives a first fit in closed
form, as much of the perceptron as the marginal likelihood asks for, a preconditioner for the rest of the fit, and the
drift's uncertainty. Each coordinate's weights are taken as independent of the others'.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.learning.model import StandardModel, to_standard_units
from tamed_torch.learning.observations import Transitions
from tamed_torch.networks import ConfiningDrift, last_layer_inputs

# The prior's standard deviation for the affine part, and its limits for the other features. They are judgements: in
# standard units a weight is of order 1, so 30 leaves it free and 0.001 switches it off.
_BROAD, _NARROWEST, _WIDEST = 30.0, 1e-3, 10.0
# These counts are judgements too. More of each would give the prior and the information more precisely, at more cost.
_PRIOR_ITERATIONS = 40
_STARTS, _PATHS = 1024, 8  # The starts for each of up to four variables, and the simulated paths from each start.


class LastLayer:
    """The last weights of a `ConfiningDrift` as one matrix (d, features), in float64 on the CPU, with their prior.

    The features form three groups, each with its own prior width: the perceptron's, the affine ones, and the rest of
    the cubics.
    """

    def __init__(self, network: ConfiningDrift) -> None:
        self.network = network
        last, directions = network.free.layers[-1], len(network.directions)
        self.parameters: list[Tensor] = [last.get_parameter("weight"), last.get_parameter("bias"), network.coefficients]
        sizes = [self.parameters[0].shape[1], 1 + directions, 2 * directions]
        self._groups = torch.block_diag(*(torch.ones(size, 1, dtype=torch.float64) for size in sizes))
        self.precision = self._groups.new_full((len(network.scale), sum(sizes)), _BROAD**-2)

    @property
    def weights(self) -> Tensor:
        return self.as_matrix(*self.parameters)

    @staticmethod
    def as_matrix(weight: Tensor, bias: Tensor, coefficients: Tensor) -> Tensor:
        """Return the three parameters, or their gradients, as one matrix (d, features)."""
        return torch.cat([weight, bias[:, None], coefficients.flatten(0, 1).T], 1).detach().cpu().double()

    @torch.no_grad()
    def set(self, weights: Tensor) -> None:
        """Copy a matrix (d, features) into the network."""
        weight, bias, coefficients = self.parameters
        width = weight.shape[1]
        weight.copy_(weights[:, :width])
        bias.copy_(weights[:, width])
        coefficients.copy_(weights[:, width + 1 :].T.reshape(coefficients.shape))

    @torch.no_grad()
    def solve(self, transitions: Transitions, variance: Tensor) -> Tensor:
        """Set the weights to their posterior mean for one Euler step, given each row's σ², and return the residuals.

        The residuals are scaled to a unit of time.
        """
        start, end, interval, _ = transitions
        features = last_layer_inputs(self.network, start)
        information_vector = ((end - start) / variance).T.cpu().double() @ features.cpu().double()
        self.set(self.choose_prior(_weighted_products(features, features, interval / variance), information_vector))
        return (end - start - interval * (features @ self.weights.T.to(features))) / interval.sqrt()

    def choose_prior(self, information: Tensor, information_vector: Tensor, cautiously: bool = False) -> Tensor:
        """Set the prior's width for each group of features by MacKay's rule, and return the posterior's mean.

        The arguments describe a Gaussian likelihood in information form. Where that form is only a rough model, pass
        `cautiously`, which lets each width grow about threefold at most.
        """
        widest = self._groups.new_ones(len(information), 3) * _WIDEST**2
        if cautiously:
            widest = 9 * (1 / self.precision @ self._groups / self._groups.sum(0)).clamp(0.01, 1)
        widths = widest.clamp_max(1)
        for _ in range(_PRIOR_ITERATIONS):
            widths[:, 1] = _BROAD**2
            self.precision = 1 / widths @ self._groups.T
            covariance = self.covariance(information)
            mean = (covariance @ information_vector[..., None])[..., 0]
            used = (1 - self.precision * covariance.diagonal(0, 1, 2)) @ self._groups
            widths = (mean.square() @ self._groups / used.clamp_min(1e-9)).clamp_min(_NARROWEST**2).minimum(widest)
        return mean

    def leave_only_cubics(self) -> None:
        """Narrow the prior of the perceptron's weights to almost nothing."""
        self.precision = self.precision + _NARROWEST**-2 * self._groups[:, 0]

    def covariance(self, information: Tensor) -> Tensor:
        """Return the posterior covariance (d, features, features) that the prior and this information give."""
        return torch.linalg.inv(information + self.precision.diag_embed())

    @torch.no_grad()
    def fisher(
        self, model: StandardModel, start: Tensor, t: Tensor, interval: Tensor, substeps: int
    ) -> tuple[Tensor, Tensor]:
        """Return the Fisher information in the transitions' means, and the variance that simulation adds to a gradient.

        Both have the shape (d, features, features), and the variance is for one simulated path a transition. With no
        `substeps`, a transition is one Euler step. Otherwise it is simulated, because a coarse transition averages the
        drift along its way and forgets its own beginning.
        """
        if not substeps:
            features = last_layer_inputs(self.network, start)
            exact = _weighted_products(features, features, interval / model.variances(start, t))
            return exact, torch.zeros_like(exact)
        rows = start[:, 0].argsort()[:: 1 + len(start) // (_STARTS * min(4, start.shape[1]))]
        x, now, step = (each[rows].repeat(_PATHS, 1) for each in (start, t, interval / substeps))
        # These are the end's derivative in the weights, and its variance. Both decay at the drift's mean rate over the
        # coordinates, which one random direction estimates.
        sensitivity, spread = x.new_zeros(()), x.new_zeros(())
        for number in range(substeps):
            diffusion = model.variances(x, now)
            x = x + (diffusion * step * (1 if number else 0.5)).sqrt() * normals_like(x, number)
            drift, signs = model(x, now), normals_like(x, number, stream=1).sign()
            rate = ((model(x + 0.01 * signs, now) - drift) * signs / 0.01).mean(1, keepdim=True)
            decay, move = (0.5 * step * rate).clamp(-2, 0.5).exp(), (step * drift).clamp(-1, 1)
            sensitivity = (sensitivity * decay + step * last_layer_inputs(self.network, x + move * decay / 2)) * decay
            spread, x = (spread * decay**2 + step * diffusion) * decay**2, x + move * decay
        # The two halves of the paths are independent, so the simulation's own noise does not count as information.
        first, second = sensitivity.view(2, _PATHS // 2, len(rows), -1).mean(1)
        diffusion = model.variances(start[rows], t[rows])
        scale = spread.view(_PATHS, len(rows), -1).mean(0) / (interval[rows] * diffusion)
        weights = len(start) / len(rows) / (scale.mean(0) * interval[rows] * diffusion)
        crossed = _weighted_products(first, second, weights)
        values, axes = torch.linalg.eigh((crossed + crossed.mT) / 2)
        variance = _weighted_products(first - second, first - second, weights) * (_PATHS / 4)
        return (axes * values.abs()[:, None]) @ axes.mT, variance


class ConfidenceBand(NamedTuple):
    """The uncertainty of a fitted drift that comes from its last layer.

    It leaves out the occupation term, and the uncertainty of σ and of the earlier layers.
    """

    network: ConfiningDrift
    covariance: Tensor
    units: dict[str, Any]

    @torch.no_grad()
    def sd(self, states: Tensor) -> Tensor:
        """Return the standard error of the mean drift in each group of `states` (groups, members, d), in data units."""
        z = to_standard_units(states.double(), self.units).to(self.network.coefficients)
        features = last_layer_inputs(self.network, z).mean(1).cpu().double()
        sd = ((features @ self.covariance) * features).sum(2).T.clamp_min(0).sqrt()
        return sd * sd.new_tensor(self.units["scale"]) / self.units["time_unit"]


def _weighted_products(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    """Return the sum over rows of weight · first secondᵀ, for each column of `weights`."""
    first, second, weights = (each.cpu().double() for each in (first, second, weights))
    ratios = weights / weights[:, :1]
    if math.isclose(float((ratios.amax(0) / ratios.amin(0)).max()), 1, rel_tol=1e-4):  # One product then serves all.
        return ratios[0, :, None, None] * ((first * weights[:, :1]).T @ second)
    return torch.stack([(first * column[:, None]).T @ second for column in weights.T])
