"""The model that is being learned, in standard units, and its conversion back to the data's units."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any, Final, Literal, get_args

import torch
from torch import Tensor, nn

from tamed_torch.learning.conventions import refuse_mixed_times, remembered
from tamed_torch.learning.filtering import cholesky, covariance_of
from tamed_torch.learning.moments import Propagator, in_double
from tamed_torch.learning.timing import at_own_times, reads_time
from tamed_torch.networks import ConfiningDrift, ContractiveDrift, EnergyNetwork, Network, StateNoise
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.solving.functions import energy_and_gradient, noise_shape, same_shape, takes_time
from tamed_torch.solving.taming import ADAPTIVE
from tamed_torch.support import checks, randomness
from tamed_torch.support.capture import Substitution
from tamed_torch.support.precision import has_float64, in_float64
from tamed_torch.support.tensors import along_paths

NoiseName = Literal["constant", "state", "full"]
DEFAULT_DRIFT: Final = "confining"
_DRIFTS = {"confining": ConfiningDrift, "contractive": ContractiveDrift}
# The fitted model's step, times its drift's rate. Euler's relative bias is about half of this product; that 1.25% is
# small enough is a judgement.
_STEP_TIMES_STIFFNESS = 0.025
_ROUNDING = 1e-3  # The share of an interval by which a time may be rounded. This too is a judgement.


class StandardModel(nn.Module):
    """A drift or an energy with its noises, as functions of states and times in standard units.

    Attributes:
        units: The `units` of the observations.
        network: The drift, or the energy if `is_energy`. One of the package's networks works in standard units while
            it is trained. A user's own module always works in the data's units, and is converted on each call.
        state_noise: The network or the user's module for a σ that depends on the state, or None.
        log_sigma: The logarithm of the diagonal of a constant σ.
        mixing: The entries of a full σ below its diagonal, each over its row's diagonal entry, or None.
        log_error: The logarithm of the measurement noise's standard deviations, or None.
    """

    def __init__(
        self, units: dict[str, Any], is_energy: bool, network: nn.Module, state_noise: nn.Module | None,
        log_sigma: Tensor, mixing: Tensor | None, log_error: Tensor | None,
    ) -> None:  # fmt: skip
        super().__init__()
        self.units, self.is_energy, self.network, self.state_noise = units, is_energy, network, state_noise
        self.log_sigma, self.mixing, self.log_error = log_sigma, mixing, log_error
        self._in_double = False

    @property
    def has_own_noise(self) -> bool:
        return not isinstance(self.state_noise, Network | None)

    @property
    def device(self) -> torch.device:
        return self.log_sigma.device

    def dynamics(self) -> Propagator:
        """Return the drift and the noise as functions that compute in float64, whatever the dtype of the weights."""
        view = copy.copy(self)
        view._in_double = True
        low, high = (
            torch.tensor(self.units[side], dtype=torch.float64, device=self.device) for side in ("low", "high")
        )
        is_constant = self.state_noise is None
        return Propagator(
            view.forward, lambda z, t: view.sigma(z, t).double(), is_constant, low, high, self.reads_time()
        )

    @torch.no_grad()
    def reads_time(self) -> bool:
        """Tell whether the drift or the noise depends on time."""
        own = [each for each in (self.network, self.state_noise) if each is not None and not isinstance(each, Network)]
        if not (modules := list(filter(takes_time, own))):
            return False
        x = to_data_units(self.log_sigma.new_zeros(2, len(self.log_sigma)), self.units)
        with evaluating(*modules):
            return any(reads_time(each, x.to(_dtype_of(each, x))) for each in modules)

    def rounds_times(self, dtype: torch.dtype) -> bool:
        """Tell whether the data's times need float64 in place of `dtype`, as seconds since 1970 do."""
        spacing = abs(self.units.get("origin", 0.0)) * torch.finfo(dtype).eps
        return has_float64(self.device) and spacing > _ROUNDING * (self.units.get("interval") or math.inf)

    def forward(self, z: Tensor, t: Tensor | None = None) -> Tensor:
        """Return the drift, or the energy, at the standardised states `z` and times `t`, by default the first time."""
        if isinstance(self.network, Network):
            return self.network(z)
        value = self._own("the drift", self.network, z, t)
        factor = self.units["time_unit"] / z.new_tensor(self.units["scale"])
        return value if self.is_energy else same_shape("the drift", value, z) * factor

    def sigma(self, z: Tensor, t: Tensor | None = None) -> Tensor:
        """Return σ at `z`: of shape (rows, d) if it is diagonal, and otherwise (rows, d, d) and lower-triangular."""
        if self.mixing is not None:
            matrix = self.log_sigma.exp()[:, None] * (self.mixing.tril(-1) + torch.eye(z.shape[1], device=z.device))
            return matrix.expand(len(z), -1, -1)
        if self.state_noise is None or isinstance(self.state_noise, Network):
            return self.log_sigma.exp().expand_as(z) if self.state_noise is None else self.state_noise(z)
        value = self._own("the noise", self.state_noise, z, t)
        noise_shape(value, z, per_path=True)
        factor = math.sqrt(self.units["time_unit"]) / z.new_tensor(self.units["scale"])
        return value.abs() * factor if value.ndim == 2 else cholesky(covariance_of(value * factor[:, None]))

    def error(self) -> Tensor:
        """Return the measurement noise's standard deviations, which are 0 if there is none."""
        return torch.zeros_like(self.log_sigma) if self.log_error is None else self.log_error.exp()

    def noises(self) -> dict[str, Tensor]:
        """Return a constant `sigma` and the `measurement_noise` in the data's units, if the model has them."""
        scale, found = torch.tensor(self.units["scale"], dtype=torch.float64), {}
        if self.state_noise is None:
            sigma = _at_least_float32(self.sigma(self.log_sigma[None])[0].detach())
            found["sigma"] = sigma * along_paths((scale / math.sqrt(self.units["time_unit"])).to(sigma), sigma)
        if self.log_error is not None:
            error = _at_least_float32(self.log_error.detach()).exp()
            found["measurement_noise"] = error * scale.to(error)
        return found

    def variances(self, z: Tensor, t: Tensor | None = None) -> Tensor:
        """Return the diagonal of σσᵀ at `z`, of shape (rows, d)."""
        squares = self.sigma(z, t).square()
        return squares if squares.ndim == 2 else squares.sum(2)

    @torch.no_grad()
    def set_constant_noise(self, residuals: Tensor) -> None:
        """Set a constant σ to its likeliest value, given one step's residuals over the roots of their intervals."""
        if self.has_own_noise:
            return
        if self.mixing is None:
            self.log_sigma.copy_(residuals.square().mean(0).log() / 2)
            return
        covariance = residuals.T @ residuals / len(residuals)
        root = torch.linalg.cholesky(covariance + 1e-6 * covariance.diagonal().diag())
        self.log_sigma.copy_(root.diagonal().log())
        self.mixing.copy_(root.tril(-1) / root.diagonal()[:, None])

    @torch.no_grad()
    def stiffness(self, z: Tensor, t: Tensor | None = None) -> float:
        """Return the root-mean-square rate of the drift along its fastest coordinate, by finite differences at `z`."""
        some = slice(None, None, 1 + len(z) // 1024)
        z, t = z[some].to(self.log_sigma), None if t is None else t[some].to(self.log_sigma)
        points = [z, *(z + shift for shift in 0.05 * torch.eye(z.shape[1]).to(z))]
        here, *shifted = (energy_and_gradient(self.forward, at)[1] if self.is_energy else self(at, t) for at in points)
        return float((torch.stack(shifted) - here).square().sum(2).mean(1).max().sqrt()) / 0.05

    def sde(self, substeps: int = 1) -> TamedEulerSDE:
        """Return the model in the data's units, under the guard, with at least `substeps` steps to an interval."""
        units, network = self.units, _copy_in_units(self.network, self.units)
        scale = torch.tensor(units["scale"], dtype=torch.float64)
        typical = torch.linspace(-1.5, 1.5, 256)[:, None].expand(-1, len(scale))
        if not isinstance(self.network, Network):  # A formula may not be defined beyond the data.
            typical = typical.clamp(typical.new_tensor(units["low"]), typical.new_tensor(units["high"]))
        dt = _STEP_TIMES_STIFFNESS / max(self.stiffness(typical), 1.0) * units["time_unit"]
        if self.is_energy:
            sde = TamedEulerSDE.langevin(network, dt * float(scale.min()) ** 2, taming=ADAPTIVE)
            sde._conventions = remembered(units, False)
            return sde
        noises, steps = self.noises(), max(math.ceil(units["interval"] / dt), substeps)
        sigma = noises.get("sigma", _copy_in_units(self.state_noise, units))
        kind = "general" if self.has_own_noise and self.sigma(typical.to(self.log_sigma)).ndim == 3 else None
        sde = TamedEulerSDE(network, sigma, units["interval"] / steps, taming=ADAPTIVE, noise_type=kind)
        sde._conventions = remembered(units, self.reads_time())
        if self.log_error is not None:
            sde.measurement_noise = noises["measurement_noise"]
        return sde

    def _own(self, name: str, module: nn.Module, z: Tensor, t: Tensor | None) -> Tensor:
        """Call one of the user's modules, in the data's units and in its own dtype."""
        dtype = torch.float64 if self._in_double else _dtype_of(module, z)
        x = to_data_units(z.to(torch.promote_types(z.dtype, dtype)), self.units)
        call = in_double(at_own_times) if self._in_double else at_own_times
        times = x[:, 0]  # A function of the state alone never sees them.
        if takes_time(module):
            times = torch.zeros_like(times) if t is None else t.squeeze(-1)
            times = self.units.get("origin", 0.0) + self.units["time_unit"] * in_float64(times)
            if self.rounds_times(dtype):
                try:
                    return call(name, module, times, x.to(dtype)).to(z.dtype)
                except RuntimeError:  # A formula takes a wider time, but a layer of weights must be widened too.
                    with Substitution(lambda each: each.double() if each.dtype == dtype else each):
                        value = call(name, module, times, x.double())
                    return value.to(z.dtype)
            times = times.to(x.device, dtype)
        return call(name, module, times, x.to(dtype)).to(z.dtype)


def untrained_model(
    units: dict[str, Any], drift: str | nn.Module | None, noise: str | nn.Module, is_energy: bool,
    measurement_noise: bool, seed: int,
) -> StandardModel:  # fmt: skip
    """Check the user's choice of a model, and build it without disturbing torch's random generator."""
    if not isinstance(noise, nn.Module):
        if callable(noise):
            raise TypeError(f"noise must be a name or an nn.Module, but got {checks.describe(noise)}")
        checks.choice("noise", noise, get_args(NoiseName))
    elif is_energy:
        raise ValueError("a noise of your own needs a series in time, but these rows are unordered; give dt or times")
    if is_energy and measurement_noise:
        raise ValueError("measurement_noise needs a series in time, but loss='score' takes unordered samples")
    if not isinstance(drift, str | nn.Module | None):
        raise TypeError(f"drift must be a name or an nn.Module, but got {checks.describe(drift)}")
    dim, kinds = len(units["centre"]), {DEFAULT_DRIFT: EnergyNetwork} if is_energy else _DRIFTS
    with randomness.for_first_weights(seed):
        if not isinstance(drift, nn.Module):
            drift = kinds[checks.choice("drift", drift or DEFAULT_DRIFT, kinds)](dim)
        state_noise: nn.Module | None = StateNoise(dim) if noise == "state" and not is_energy else None
    state_noise = noise if isinstance(noise, nn.Module) else state_noise
    log_sigma, log_error = nn.Parameter(torch.zeros(dim), requires_grad=state_noise is None and not is_energy), None
    mixing = nn.Parameter(torch.zeros(dim, dim)) if noise == "full" and not is_energy else None
    if measurement_noise:  # The two noises start by sharing the increments' variance as they would in a linear model.
        share, variance = torch.tensor(units["error_share"]), torch.tensor(units["increment_variance"])
        log_error = nn.Parameter((share * variance / 2).log() / 2)
        if not isinstance(noise, nn.Module):
            log_sigma.data = ((1 - share) * variance / variance.max()).log() / 2
    network, state_noise = in_standard_units(drift, units), in_standard_units(state_noise, units)
    model = StandardModel(units, is_energy, network, state_noise, log_sigma, mixing, log_error)
    if model.reads_time():
        refuse_mixed_times(units)
    return model


@contextlib.contextmanager
def evaluating(*modules: nn.Module) -> Iterator[None]:
    """Put modules in eval mode for a while, in which dropout is off and batch norm treats each row alone."""
    modes = [(each, each.training) for module in modules for each in module.modules()]
    for module in modules:
        module.eval()
    try:
        yield
    finally:
        for each, was_training in modes:
            each.training = was_training


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Return a context that turns autocast off. The increments of a series need every digit of its states."""
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type if is_on else "cpu", enabled=False)


def to_data_units(z: Tensor, units: dict[str, Any]) -> Tensor:
    return z.new_tensor(units["centre"]) + z.new_tensor(units["scale"]) * z


def to_standard_units(x: Tensor, units: dict[str, Any]) -> Tensor:
    return (x - x.new_tensor(units["centre"])) / x.new_tensor(units["scale"])


def in_standard_units(network: Any, units: dict[str, Any]) -> Any:
    """Set one of the package's networks to work in standard units, and return it. Anything else passes unchanged."""
    return _set_units(network, units | {"centre": 0.0, "scale": 1.0, "time_unit": 1.0})


def _copy_in_units(network: Any, units: dict[str, Any]) -> Any:
    """Return a copy of one of the package's networks that works in the data's units. Anything else passes unchanged."""
    if not isinstance(network, Network):
        return network
    network = copy.deepcopy(network)
    for weight in network.parameters():
        weight.data = _at_least_float32(weight.data)
    for name, buffer in list(network.named_buffers(recurse=False)):  # A cast of the learner has narrowed them too.
        setattr(network, name, buffer.double() if has_float64(buffer.device) else buffer.float())
    return _set_units(network, units)


def _at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def _dtype_of(module: nn.Module, default: Tensor) -> torch.dtype:
    return next((weight.dtype for weight in module.parameters()), default.dtype)


def _set_units(network: Any, units: dict[str, Any]) -> Any:
    for name in ("centre", "scale", "time_unit", "low", "high") if isinstance(network, Network) else ():
        getattr(network, name).copy_(torch.tensor(units[name], dtype=torch.float64))
    return network
