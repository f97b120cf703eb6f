"""Networks for drifts, noise and energies. Each computes in the dtype of its input, and is saved by name."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from tamed_torch.support import checks
from tamed_torch.support.precision import WithConstants, constant

# The strength of the inward pull beyond the data, in standard units. It is a judgement: a stronger pull brings a stray
# path back sooner, but needs shorter steps.
_CONFINEMENT = 2.0


class Network(WithConstants):
    """The base of the package's networks, which holds their units.

    A network works on z = (x − centre) / scale and in a time unit of its own, so that its weights are of order 1. The
    data lie in the box `low` ≤ z ≤ `high`, and a confining term acts only outside that box.
    """

    centre: Tensor
    scale: Tensor
    time_unit: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        dim, width = checks.integer("dim", dim, 1), checks.integer("width", width, 1)
        self.settings: dict[str, Any] = {"dim": dim, "width": width}
        for name, value in (("centre", 0.0), ("scale", 1.0), ("low", -3.0), ("high", 3.0)):
            self.register_buffer(name, constant(value).repeat(dim))
        self.register_buffer("time_unit", constant(1.0))

    def _standard(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != self.scale.shape:
            raise ValueError(f"this network takes states (paths, {len(self.scale)}), but got {tuple(x.shape)}")
        return (x - self.centre.to(x)) * self.scale.reciprocal().to(x)

    def _beyond_the_data(self, z: Tensor) -> Tensor:
        # The data's extremes lie on the box, where the slope of `clamp` differs between releases of torch.
        return (z - self.high.to(z)).relu() - (self.low.to(z) - z).relu()


class _Perceptron(nn.Module):
    """Two hidden layers of tanh, which keep the output bounded. Pickles name this class."""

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
    """A drift that is free near the data and pulls inward far from them. It is the default drift of `fit`.

    It can hold several wells or a cycle. The free part is a sum of cubics along learned directions, which finds the
    broad shape from little data, plus a perceptron for the rest. That part is bounded, so the inward pull wins far away
    for any weights.

    Args:
        dim: The number of variables. A state has the shape `(paths, dim)`.
        width: The width of the perceptron's two hidden layers.
        directions: The number of directions for the cubics, beside the axes. The default is 2(dim − 1), up to `width`.

    Attributes:
        centre: The centre of the data. The network works on z = (x − centre) / scale, and `fit` sets both.
        scale: The standard deviation of each variable.
        time_unit: The network's own unit of time, in the data's units.
        low: The lower corner of the box that holds the data, in terms of z. It starts at −3.
        high: The upper corner of that box. It starts at 3.

    Raises:
        ValueError: If `dim` or `width` is below 1.
        TypeError: If an argument is not a number of the right kind.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> drift = tt.ConfiningDrift(2)
        >>> far = torch.tensor([[100.0, -100.0]])
        >>> drift(far).sign().tolist()
        [[-1.0, 1.0]]
    """

    def __init__(self, dim: int, width: int = 32, *, directions: int | None = None) -> None:
        super().__init__(dim, width)
        if directions is not None:
            self.settings["directions"] = checks.integer("directions", directions)
        self.free = _Perceptron(dim, width, dim)
        # With torch's usual start, its features would be nearly linear over the data and add nothing to the cubics.
        # So they start as steps that are spread over the data.
        first, second = (self.free.get_submodule(f"layers.{depth}").state_dict() for depth in (0, 1))
        sharpness = 1 + 2 / dim
        first["weight"].copy_(sharpness * functional.normalize(torch.randn(width, dim)))
        spread = first["weight"][:, 0].sign() if dim == 1 else 0.7
        first["bias"].copy_(sharpness * torch.linspace(-2.4, 2.4, width) * spread)
        second["weight"].mul_(0.1).add_(0.7 * torch.eye(width))
        mixed = functional.normalize(torch.randn(self.settings.get("directions", min(2 * (dim - 1), width)), dim))
        self.directions = nn.Parameter(torch.cat([torch.eye(dim), mixed]))
        self.coefficients = nn.Parameter(torch.zeros(3, len(self.directions), dim))

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the drift.

        Args:
            x: States of shape `(paths, dim)`.

        Returns:
            The drift at each state, of the same shape, in the dtype of `x`.

        Raises:
            ValueError: If the last axis of `x` does not have length `dim`.
        """
        z = self._standard(x)
        excess = self._beyond_the_data(z)
        cubics = self._cubics(z - excess) @ self.coefficients.to(x).flatten(0, 1)
        return (self.free(z) + cubics - _CONFINEMENT * excess) * (self.scale / self.time_unit).to(x)

    def _cubics(self, z: Tensor) -> Tensor:
        """Return Hermite polynomials, which are uncorrelated under a standard normal and so train independently."""
        u = z @ self.directions.to(z).T
        square = u * u
        return torch.cat([u, square - 1, u * (square - 3)], -1)


def last_layer_inputs(network: ConfiningDrift, z: Tensor) -> Tensor:
    """Return the features that the last weights of `network` multiply, at the standardised states `z`."""
    cubics = network._cubics(z - network._beyond_the_data(z))
    return torch.cat([network.free.hidden(z), torch.ones_like(z[..., :1]), cubics], -1)


class ContractiveDrift(Network):
    """A drift that brings any two paths together, whatever its weights, so that the SDE has one invariant law.

    It is −γz, minus the gradient of a convex network, plus a rotation and a constant. In standard units,
    ⟨f(y) − f(x), y − x⟩ ≤ −γ‖y − x‖², which is the assumption of the tamed scheme's theory. It cannot hold two wells.

    Args:
        dim: The number of variables. A state has the shape `(paths, dim)`.
        width: The number of ridge functions in the convex network.
        gamma: The least rate of contraction γ, in standard units.

    Attributes:
        centre: The centre of the data. The network works on z = (x − centre) / scale, and `fit` sets both.
        scale: The standard deviation of each variable.
        time_unit: The network's own unit of time, in the data's units.
        gamma: The least rate of contraction.

    Raises:
        ValueError: If `dim` or `width` is below 1, or `gamma` is not positive and finite.
        TypeError: If an argument is not a number of the right kind.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> drift = tt.ContractiveDrift(3, gamma=0.5)
        >>> x, y = torch.randn(2, 100, 3)
        >>> rates = -((drift(y) - drift(x)) * (y - x)).sum(1) / (y - x).square().sum(1)
        >>> bool(rates.min() >= 0.5)
        True
    """

    def __init__(self, dim: int, width: int = 32, gamma: float = 0.05) -> None:
        super().__init__(dim, width)
        self.gamma = self.settings["gamma"] = checks.positive("gamma", gamma)
        self.ridges = nn.Linear(dim, width)
        # For each ridge u, these weigh the convex function's terms in log cosh u, u²/2 and u⁴/4.
        self.log_weights = nn.Parameter(torch.tensor([[0.0], [-1.0], [-3.0]]).repeat(1, width) - math.log(width))
        self.rotation = nn.Parameter(torch.zeros(dim, dim))
        self.offset = nn.Parameter(torch.zeros(dim))

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the drift.

        Args:
            x: States of shape `(paths, dim)`.

        Returns:
            The drift at each state, of the same shape, in the dtype of `x`.

        Raises:
            ValueError: If the last axis of `x` does not have length `dim`.
        """
        z = self._standard(x)
        u = _affine(self.ridges, z)
        saturating, linear, cubic = self.log_weights.to(x).exp()
        gradient = (saturating * u.tanh() + linear * u + cubic * u**3) @ self.ridges.weight.to(x)
        rotation = z @ (self.rotation - self.rotation.T).to(x)
        return (self.offset.to(x) - self.gamma * z - gradient + rotation) * (self.scale / self.time_unit).to(x)


class StateNoise(Network):
    """A diagonal σ(x) that is positive, bounded and Lipschitz. `fit` learns one for `noise="state"`.

    It is the exponential of a perceptron whose output is bounded.

    Args:
        dim: The number of variables. A state has the shape `(paths, dim)`.
        width: The width of the perceptron's two hidden layers.

    Attributes:
        centre: The centre of the data. The network works on z = (x − centre) / scale, and `fit` sets both.
        scale: The standard deviation of each variable.
        time_unit: The network's own unit of time, in the data's units.

    Raises:
        ValueError: If `dim` or `width` is below 1.
        TypeError: If an argument is not a number of the right kind.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> sde = tt.TamedEulerSDE(torch.neg, tt.StateNoise(2))
        >>> tuple(sde(torch.zeros(5, 2), 10, seed=0).shape)
        (5, 2)
    """

    def __init__(self, dim: int, width: int = 16) -> None:
        super().__init__(dim, width)
        self.logarithm = _Perceptron(dim, width, dim)

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the noise.

        Args:
            x: States of shape `(paths, dim)`.

        Returns:
            The diagonal of σ at each state, of the same shape, in the dtype of `x`.

        Raises:
            ValueError: If the last axis of `x` does not have length `dim`.
        """
        return self.logarithm(self._standard(x)).exp() * (self.scale * self.time_unit.rsqrt()).to(x)


class EnergyNetwork(Network):
    """An energy for Langevin dynamics and for `sample`. `fit` learns one from unordered samples.

    It is a bounded perceptron plus a quadratic, and grows quadratically beyond the data in every direction. So
    exp(−energy) has a finite integral for any weights.

    Args:
        dim: The number of variables. A state has the shape `(paths, dim)`.
        width: The width of the perceptron's two hidden layers.

    Attributes:
        centre: The centre of the data. The network works on z = (x − centre) / scale, and `fit` sets both.
        scale: The standard deviation of each variable.
        low: The lower corner of the box that holds the data, in terms of z. It starts at −3.
        high: The upper corner of that box. It starts at 3.

    Raises:
        ValueError: If `dim` or `width` is below 1.
        TypeError: If an argument is not a number of the right kind.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> energy = tt.EnergyNetwork(2)
        >>> near, far = energy(torch.tensor([[0.0, 0.0], [10.0, 10.0]]))
        >>> bool(near < far)
        True
    """

    def __init__(self, dim: int, width: int = 32) -> None:
        super().__init__(dim, width)
        self.free = _Perceptron(dim, width, 1)
        self.root = nn.Parameter(torch.eye(dim))

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the energy.

        Args:
            x: States of shape `(paths, dim)`.

        Returns:
            The energy of each state, of shape `(paths,)`, in the dtype of `x`.

        Raises:
            ValueError: If the last axis of `x` does not have length `dim`.
        """
        z = self._standard(x)
        quadratic = 0.5 * (z @ self.root.to(x)) ** 2 + _CONFINEMENT * self._beyond_the_data(z) ** 2
        return 4 * self.free(z).sum(-1) + quadratic.sum(-1)


NETWORKS = {kind.__name__: kind for kind in (ConfiningDrift, ContractiveDrift, StateNoise, EnergyNetwork)}


def _affine(layer: Any, z: Tensor) -> Tensor:
    return functional.linear(z, layer.weight.to(z), layer.bias.to(z))
