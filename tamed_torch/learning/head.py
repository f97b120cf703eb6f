"""A `ConfiningDrift` is linear in its last weights, so they have a Gaussian posterior.

That gives a first fit in closed form, as much of the perceptron as the evidence asks for, a preconditioner for the rest
of the fit, and the drift's uncertainty. Each coordinate's weights are taken as independent of the others'.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.learning.losses import variances
from tamed_torch.networks import ConfiningDrift
from tamed_torch.solving.functions import Function

# The prior's sd, in standard units: for the affine part, and its limits for the rest.
_BROAD, _NARROWEST, _WIDEST = 30.0, 1e-3, 10.0
_EVIDENCE_TURNS = 40
_STARTS, _PATHS = 1024, 8


class Head:
    """Weights are (d, features), in float64 on the CPU."""

    def __init__(self, network: ConfiningDrift) -> None:
        self.network = network
        last, directions = network.free.layers[-1], len(network.directions)
        self.parameters: list[Tensor] = [last.get_parameter("weight"), last.get_parameter("bias"), network.coefficients]
        sizes = [self.parameters[0].shape[1], 1 + directions, 2 * directions]
        self._groups = torch.block_diag(*(torch.ones(size, 1, dtype=torch.float64) for size in sizes))
        self.precision = self._groups.new_full((len(network.scale), sum(sizes)), _BROAD**-2)

    @property
    def weights(self) -> Tensor:
        return self.joined([each.detach() for each in self.parameters])

    @staticmethod
    def joined(parts: list[Tensor]) -> Tensor:
        return torch.cat([parts[0], parts[1][:, None], parts[2].flatten(0, 1).T], 1).cpu().double()

    @torch.no_grad()
    def set(self, weights: Tensor) -> None:
        weight, bias, coefficients = self.parameters
        width = weight.shape[1]
        weight.copy_(weights[:, :width])
        bias.copy_(weights[:, width])
        coefficients.copy_(weights[:, width + 1 :].T.reshape(coefficients.shape))

    @torch.no_grad()
    def solve(self, sigma: Function, start: Tensor, end: Tensor, interval: Tensor) -> Tensor:
        """For the likelihood of one Euler step. Returns the residuals, for a unit of time."""
        features, variance = self.network._features(start), variances(sigma(start))
        pull = ((end - start) / variance).T.cpu().double() @ features.cpu().double()
        self.set(self.weigh_evidence(_weighted(features, features, interval / variance), pull))
        return (end - start - interval * (features @ self.weights.T.to(features))) / interval.sqrt()

    def weigh_evidence(self, information: Tensor, pull: Tensor, gently: bool = False) -> Tensor:
        """Sets the prior's width for each group of features by MacKay's rule, and returns the posterior's mean.

        Where the likelihood is only roughly this Gaussian, the prior should widen `gently`.
        """
        widest = self._groups.new_ones(len(pull), 3) * _WIDEST**2
        if gently:
            widest = 9 * (1 / self.precision @ self._groups / self._groups.sum(0)).clamp(0.01, 1)
        widths = widest.clamp_max(1)
        for _ in range(_EVIDENCE_TURNS):
            widths[:, 1] = _BROAD**2
            self.precision = 1 / widths @ self._groups.T
            covariance = self.covariance(information)
            mean = (covariance @ pull[..., None])[..., 0]
            used = (1 - self.precision * covariance.diagonal(0, 1, 2)) @ self._groups
            widths = (mean.square() @ self._groups / used.clamp_min(1e-9)).clamp_min(_NARROWEST**2).minimum(widest)
        return mean

    def leave_only_cubics(self) -> None:
        self.precision = self.precision + _NARROWEST**-2 * self._groups[:, 0]

    def covariance(self, information: Tensor) -> Tensor:
        return torch.linalg.inv(information + self.precision.diag_embed())

    @torch.no_grad()
    def information(
        self, drift: Function, sigma: Function, start: Tensor, interval: Tensor, substeps: int
    ) -> tuple[Tensor, Tensor]:
        """Fisher's, (d, features, features), in the transitions' means. A coarse one blurs and forgets the drift.

        Second, the variance that a gradient gains from having only one simulated path for each transition.
        """
        if not substeps:
            features = self.network._features(start)
            exact = _weighted(features, features, interval / variances(sigma(start)))
            return exact, torch.zeros_like(exact)
        rows = start[:, 0].argsort()[:: 1 + len(start) // (_STARTS * min(4, start.shape[1]))]
        x, step, size = start[rows].repeat(_PATHS, 1), interval[rows].repeat(_PATHS, 1) / substeps, start.shape[1]
        # The paths of a start share its rate of forgetting across the coordinates, where there are many.
        response, spread = x.new_zeros(()), x.new_zeros(())
        for number in range(substeps):
            shocks = variances(sigma(x))
            x = x + (shocks * step * (1 if number else 0.5)).sqrt() * normals_like(x, number)
            pull, signs = drift(x), normals_like(x, number, stream=1).sign()
            rate = ((drift(x + 0.01 * signs) - pull) * signs / 0.01).mean(1, keepdim=True)
            kept, move = (0.5 * step * rate).clamp(-2, 0.5).exp(), (step * pull).clamp(-1, 1)
            response = (response * kept + step * self.network._features(x + move * kept / 2)) * kept
            spread, x = (spread * kept**2 + step * shocks) * kept**2, x + move * kept
        # Two independent halves, so that the simulation's own noise does not count as information.
        first, second = response.view(2, _PATHS // 2, len(rows), -1).mean(1)
        scale = spread.view(_PATHS, len(rows), size).mean(0) / (interval[rows] * variances(sigma(start[rows])))
        weights = len(start) / len(rows) / (scale.mean(0) * interval[rows] * variances(sigma(start[rows])))
        crossed, scatter = _weighted(first, second, weights), _weighted(first - second, first - second, weights)
        values, axes = torch.linalg.eigh((crossed + crossed.mT) / 2)
        return (axes * values.abs()[:, None]) @ axes.mT, scatter * (_PATHS / 4)


@dataclass(frozen=True)
class Band:
    """The drift's standard error, in the data's units."""

    network: ConfiningDrift
    covariance: Tensor
    units: dict[str, list[float]]

    @torch.no_grad()
    def sd(self, states: Tensor) -> Tensor:
        """Of the mean drift over each group of `states` (groups, members, d)."""
        centre, scale = (torch.tensor(self.units[name], dtype=torch.float64) for name in ("centre", "scale"))
        z = ((states - centre) / scale).to(self.network.coefficients)
        features = self.network._features(z).mean(1).cpu().double()
        variance = ((features @ self.covariance) * features).sum(2).T
        return variance.clamp_min(0).sqrt() * scale / torch.tensor(self.units["time_unit"], dtype=torch.float64)


def _weighted(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    """Σ weight · first secondᵀ, for each column of weights."""
    first, second, weights = (each.cpu().double() for each in (first, second, weights))
    ratios = weights / weights[:, :1]
    if math.isclose(float((ratios.amax(0) / ratios.amin(0)).max()), 1, rel_tol=1e-4):
        return ratios[0, :, None, None] * ((first * weights[:, :1]).T @ second)
    return torch.stack([(first * column[:, None]).T @ second for column in weights.T])
