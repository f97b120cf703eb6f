"""The model that is being learned, in standard units, and its conversion back to the data's units."""

import copy
import math
from typing import Any, Final, Literal, get_args

import torch
from torch import Tensor, nn

from tamed_torch.networks import ConfiningDrift, ContractiveDrift, EnergyNetwork, Network, StateNoise
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.solving.functions import energy_and_gradient, evaluate, same_shape, takes_time
from tamed_torch.solving.taming import ADAPTIVE
from tamed_torch.support import checks
from tamed_torch.support.tensors import along_paths

NoiseName = Literal["constant", "state", "full"]
DEFAULT_DRIFT: Final = "confining"
_DRIFTS = {"confining": ConfiningDrift, "contractive": ContractiveDrift}
# The fitted model's step, times its drift's rate. Euler's relative bias is about half of this product; that 1.25% is
# small enough is a judgement.
_STEP_TIMES_STIFFNESS = 0.025


class StandardModel(nn.Module):
    """A drift or an energy with its noises, as functions of states and times in standard units.

    Attributes:
        units: The `units` of the observations.
        network: The drift, or the energy if `is_energy`. One of the package's networks works in standard units while
            it is trained. A user's own module always works in the data's units, and is converted on each call.
        state_noise: The network for a σ that depends on the state, or None.
        log_sigma: The logarithm of the diagonal of a constant σ.
        mixing: The entries of a full σ below its diagonal, each over its row's diagonal entry, or None.
        log_error: The logarithm of the measurement noise's standard deviations, or None.
    """

    def __init__(
        self, units: dict[str, Any], is_energy: bool, network: nn.Module, state_noise: StateNoise | None,
        log_sigma: Tensor, mixing: Tensor | None, log_error: Tensor | None,
    ) -> None:  # fmt: skip
        super().__init__()
        self.units, self.is_energy, self.network, self.state_noise = units, is_energy, network, state_noise
        self.log_sigma, self.mixing, self.log_error = log_sigma, mixing, log_error

    @property
    def device(self) -> torch.device:
        return self.log_sigma.device

    def forward(self, z: Tensor) -> Tensor:
        """Return the drift, or the energy, at the standardised states `z`."""
        if isinstance(self.network, Network):
            return self.network(z)
        x, dtype = to_data_units(z, self.units), next((weight.dtype for weight in self.network.parameters()), z.dtype)
        inputs = (x.new_zeros(()), x) if takes_time(self.network) else (x,)
        value = evaluate("the drift", self.network, *(each.to(dtype) for each in inputs)).to(z.dtype)
        factor = self.units["time_unit"] / z.new_tensor(self.units["scale"])
        return value if self.is_energy else same_shape("the drift", value, z) * factor

    def sigma(self, z: Tensor) -> Tensor:
        """Return σ at `z`: of shape (rows, d) if it is diagonal, and otherwise (rows, d, d) and lower-triangular."""
        if self.mixing is not None:
            matrix = self.log_sigma.exp()[:, None] * (self.mixing.tril(-1) + torch.eye(z.shape[1], device=z.device))
            return matrix.expand(len(z), -1, -1)
        return self.log_sigma.exp().expand_as(z) if self.state_noise is None else self.state_noise(z)

    def variances(self, z: Tensor) -> Tensor:
        """Return the diagonal of σσᵀ at `z`, of shape (rows, d)."""
        return self.sigma(z).square() if self.mixing is None else self.sigma(z).square().sum(2)

    @torch.no_grad()
    def set_constant_noise(self, residuals: Tensor) -> None:
        """Set a constant σ to its likeliest value, given one step's residuals over the roots of their intervals."""
        if self.mixing is None:
            self.log_sigma.copy_(residuals.square().mean(0).log() / 2)
            return
        covariance = residuals.T @ residuals / len(residuals)
        root = torch.linalg.cholesky(covariance + 1e-6 * covariance.diagonal().diag())
        self.log_sigma.copy_(root.diagonal().log())
        self.mixing.copy_(root.tril(-1) / root.diagonal()[:, None])

    @torch.no_grad()
    def stiffness(self, z: Tensor) -> float:
        """Return the root-mean-square rate of the drift along its fastest coordinate, by finite differences at `z`."""
        z = z[:: 1 + len(z) // 1024].to(self.log_sigma)
        points = [z, *(z + shift for shift in 0.05 * torch.eye(z.shape[1]).to(z))]
        here, *shifted = (energy_and_gradient(self.forward, at)[1] if self.is_energy else self(at) for at in points)
        return float((torch.stack(shifted) - here).square().sum(2).mean(1).max().sqrt()) / 0.05

    def sde(self) -> TamedEulerSDE:
        """Return the model in the data's units, under the guard, with a step that divides the data's interval."""
        units, network = self.units, _copy_in_units(self.network, self.units)
        scale = torch.tensor(units["scale"], dtype=torch.float64)
        typical = torch.linspace(-1.5, 1.5, 256)[:, None].expand(-1, len(scale))
        dt = _STEP_TIMES_STIFFNESS / max(self.stiffness(typical), 1.0) * units["time_unit"]
        if self.is_energy:
            return TamedEulerSDE.langevin(network, dt * float(scale.min()) ** 2, taming=ADAPTIVE)
        if (sigma := _copy_in_units(self.state_noise, units)) is None:
            sigma = self.sigma(self.log_sigma[None])[0].detach()
            sigma = sigma * along_paths((scale / math.sqrt(units["time_unit"])).to(sigma), sigma)
        sde = TamedEulerSDE(network, sigma, units["interval"] / math.ceil(units["interval"] / dt), taming=ADAPTIVE)
        if self.log_error is not None:
            sde.measurement_noise = self.log_error.detach().exp() * scale.to(self.log_error)
        return sde


def untrained_model(
    units: dict[str, Any], drift: str | nn.Module | None, noise: str, is_energy: bool, measurement_noise: bool,
    seed: int,
) -> StandardModel:  # fmt: skip
    """Check the user's choice of a model, and build it without disturbing torch's random generator."""
    checks.choice("noise", noise, get_args(NoiseName))
    if is_energy and measurement_noise:
        raise ValueError("measurement_noise needs a series in time, but loss='score' takes unordered samples")
    if not isinstance(drift, str | nn.Module | None):
        raise TypeError(f"drift must be a name or an nn.Module, but got {checks.describe(drift)}")
    dim, kinds = len(units["centre"]), {DEFAULT_DRIFT: EnergyNetwork} if is_energy else _DRIFTS
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if not isinstance(drift, nn.Module):
            drift = kinds[checks.choice("drift", drift or DEFAULT_DRIFT, kinds)](dim)
        state_noise = StateNoise(dim) if noise == "state" and not is_energy else None
    log_sigma, log_error = nn.Parameter(torch.zeros(dim), requires_grad=noise != "state" and not is_energy), None
    mixing = nn.Parameter(torch.zeros(dim, dim)) if noise == "full" and not is_energy else None
    if measurement_noise:  # The two noises start by sharing the increments' variance as they would in a linear model.
        share, variance = torch.tensor(units["error_share"]), torch.tensor(units["increment_variance"])
        log_error = nn.Parameter((share * variance / 2).log() / 2)
        log_sigma.data = ((1 - share) * variance / variance.max()).log() / 2
    network, state_noise = in_standard_units(drift, units), in_standard_units(state_noise, units)
    return StandardModel(units, is_energy, network, state_noise, log_sigma, mixing, log_error)


def to_data_units(z: Tensor, units: dict[str, Any]) -> Tensor:
    return z.new_tensor(units["centre"]) + z.new_tensor(units["scale"]) * z


def to_standard_units(x: Tensor, units: dict[str, Any]) -> Tensor:
    return (x - x.new_tensor(units["centre"])) / x.new_tensor(units["scale"])


def in_standard_units(network: Any, units: dict[str, Any]) -> Any:
    """Set one of the package's networks to work in standard units, and return it. Anything else passes unchanged."""
    return _set_units(network, units | {"centre": 0.0, "scale": 1.0, "time_unit": 1.0})


def _copy_in_units(network: Any, units: dict[str, Any]) -> Any:
    """Return a copy of one of the package's networks that works in the data's units. Anything else passes unchanged."""
    return _set_units(copy.deepcopy(network), units) if isinstance(network, Network) else network


def _set_units(network: Any, units: dict[str, Any]) -> Any:
    for name in ("centre", "scale", "time_unit", "low", "high") if isinstance(network, Network) else ():
        getattr(network, name).copy_(torch.tensor(units[name], dtype=torch.float64))
    return network
