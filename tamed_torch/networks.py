"""Networks for drifts, noise and energies. Each computes in the dtype of its input, and is saved by name."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from tamed_torch.support import checks
from tamed_torch.support.precision import WithConstants, constant

_CONFINEMENT = 2.0


class Network(WithConstants):
    """Works on z = (x − centre) / scale and in a time unit of its own, so that its weights are of order 1.

    Inside the box `low` ≤ z ≤ `high`, where the data are, nothing confines it.
    """

    centre: Tensor
    scale: Tensor
    time_unit: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        self.settings: dict[str, Any] = {
            "dim": checks.integer("dim", dim, 1),
            "width": checks.integer("width", width, 1),
        }
        for name, value in (("centre", 0.0), ("scale", 1.0), ("low", -3.0), ("high", 3.0)):
            self.register_buffer(name, constant(value).repeat(dim))
        self.register_buffer("time_unit", constant(1.0))

    def _standard(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != self.scale.shape:
            raise ValueError(f"this network takes states (paths, {len(self.scale)}), but got {tuple(x.shape)}")
        return (x - self.centre.to(x)) * self.scale.reciprocal().to(x)

    def _beyond_the_data(self, z: Tensor) -> Tensor:
        return z - torch.clamp(z, self.low.to(z), self.high.to(z))


class _Perceptron(nn.Module):
    """Bounded, since its last hidden layer is."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList([nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)])
        with torch.no_grad():
            for weight in self.layers[-1].parameters():
                weight.mul_(0.1)

    def forward(self, z: Tensor) -> Tensor:
        return _affine(self.layers[2], self.hidden(z))

    def hidden(self, z: Tensor) -> Tensor:
        return _affine(self.layers[1], _affine(self.layers[0], z).tanh()).tanh()


class ConfiningDrift(Network):
    """Free near the data, so that it can hold several wells or a cycle, and pulling inward far from it.

    The free part is a sum of cubics along learned directions, which finds the broad shape from little data,
    plus a perceptron for the rest.
    """

    def __init__(self, dim: int, width: int = 32) -> None:
        super().__init__(dim, width)
        self.free = _Perceptron(dim, width, dim)
        # With torch's usual start, its features would be nearly linear over the data and add nothing to the cubics.
        # So they start as steps that are spread over the data.
        first, second = (self.free.get_submodule(f"layers.{depth}").state_dict() for depth in (0, 1))
        sharpness = 1 + 2 / dim
        first["weight"].copy_(sharpness * functional.normalize(torch.randn(width, dim)))
        first["bias"].copy_(
            sharpness * torch.linspace(-2.4, 2.4, width) * (first["weight"][:, 0].sign() if dim == 1 else 0.7)
        )
        second["weight"].mul_(0.1).add_(0.7 * torch.eye(width))
        mixed = functional.normalize(torch.randn(min(2 * (dim - 1), width), dim))
        self.directions = nn.Parameter(torch.cat([torch.eye(dim), mixed]))
        self.coefficients = nn.Parameter(torch.zeros(3, len(self.directions), dim))

    def forward(self, x: Tensor) -> Tensor:
        z = self._standard(x)
        excess = self._beyond_the_data(z)
        cubics = self._cubics(z - excess) @ self.coefficients.to(x).flatten(0, 1)
        return (self.free(z) + cubics - _CONFINEMENT * excess) * (self.scale / self.time_unit).to(x)

    def _features(self, z: Tensor) -> Tensor:
        """Those of which it is a linear function, inside the data."""
        return torch.cat(
            [self.free.hidden(z), torch.ones_like(z[..., :1]), self._cubics(z - self._beyond_the_data(z))], -1
        )

    def _cubics(self, z: Tensor) -> Tensor:
        """Hermite polynomials are uncorrelated under a standard normal, so their coefficients train apart."""
        u = z @ self.directions.to(z).T
        square = u * u
        return torch.cat([u, square - 1, u * (square - 3)], -1)


class ContractiveDrift(Network):
    """−γz, minus the gradient of a convex network, plus a rotation.

    For any weights, ⟨f(y) − f(x), y − x⟩ ≤ −γ‖y − x‖² in standard units, so there is one invariant law.
    """

    def __init__(self, dim: int, width: int = 32, gamma: float = 0.05) -> None:
        super().__init__(dim, width)
        self.gamma = self.settings["gamma"] = checks.positive("gamma", gamma)
        self.ridges = nn.Linear(dim, width)
        # For each ridge u, the convex function's terms in log cosh u, u²/2 and u⁴/4.
        self.log_weights = nn.Parameter(torch.tensor([[0.0], [-1.0], [-3.0]]).repeat(1, width) - math.log(width))
        self.rotation = nn.Parameter(torch.zeros(dim, dim))
        self.offset = nn.Parameter(torch.zeros(dim))

    def forward(self, x: Tensor) -> Tensor:
        z = self._standard(x)
        u = _affine(self.ridges, z)
        saturating, linear, cubic = self.log_weights.to(x).exp()
        gradient = (saturating * u.tanh() + linear * u + cubic * u**3) @ self.ridges.weight.to(x)
        turn = z @ (self.rotation - self.rotation.T).to(x)
        return (self.offset.to(x) - self.gamma * z - gradient + turn) * (self.scale / self.time_unit).to(x)


class StateNoise(Network):
    """A diagonal σ(x) that is positive, bounded and Lipschitz."""

    def __init__(self, dim: int, width: int = 16) -> None:
        super().__init__(dim, width)
        self.logarithm = _Perceptron(dim, width, dim)

    def forward(self, x: Tensor) -> Tensor:
        return self.logarithm(self._standard(x)).exp() * (self.scale * self.time_unit.rsqrt()).to(x)


class EnergyNetwork(Network):
    """A bounded network plus a quadratic, so that exp(−energy) always has a finite integral."""

    def __init__(self, dim: int, width: int = 32) -> None:
        super().__init__(dim, width)
        self.free = _Perceptron(dim, width, 1)
        self.root = nn.Parameter(torch.eye(dim))

    def forward(self, x: Tensor) -> Tensor:
        z = self._standard(x)
        quadratic = 0.5 * (z @ self.root.to(x)) ** 2 + _CONFINEMENT * self._beyond_the_data(z) ** 2
        return 4 * self.free(z).sum(-1) + quadratic.sum(-1)


NETWORKS = {kind.__name__: kind for kind in (ConfiningDrift, ContractiveDrift, StateNoise, EnergyNetwork)}


def _affine(layer: Any, z: Tensor) -> Tensor:
    return functional.linear(z, layer.weight.to(z), layer.bias.to(z))
