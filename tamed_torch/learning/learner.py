"""The `LightningModule`."""

import copy
import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from tamed_torch.brownian import noise as noises
from tamed_torch.learning import losses
from tamed_torch.learning.data import Batch, SeriesDataModule
from tamed_torch.learning.filtering import Innovations, innovations
from tamed_torch.learning.occupation import Modes
from tamed_torch.learning.simulation import simulated
from tamed_torch.networks import ConfiningDrift, ContractiveDrift, EnergyNetwork, Network, StateNoise
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.solving.functions import energy_and_gradient, evaluate, same_shape, takes_time
from tamed_torch.solving.taming import ADAPTIVE
from tamed_torch.support import checks

LOSSES = ("likelihood", "simulation", "score")
NOISES = ("constant", "state", "full")
_DRIFTS = {"confining": ConfiningDrift, "contractive": ContractiveDrift}
_STEP_TIMES_STIFFNESS = 0.025
# Of a step times the drift's rate. The midpoint rule's bias is a tenth of its square.
_SUBSTEP, _MOST_SUBSTEPS = 0.35, 16
_DECAY = 0.1


class DriftLearner(LightningModule):
    """Learns dX = f(X) dt + σ(X) dB from a `SeriesDataModule`. It logs `train_loss` and `val_loss`.

    Args:
        units: The data module's `units`.
        drift: "confining" (the default), "contractive", one of the package's networks, or your own module,
            which works in the data's units. With `loss="score"` it is the energy.
        noise: "constant" or "state", which are diagonal; or "full" for a constant matrix.
        measurement_noise: Whether each observation has an error of its own. The loss is then a filter's likelihood.
        loss: "likelihood" for finely sampled series, "simulation" for coarse ones, "score" for samples.
        substeps: The steps that "simulation" or the filter takes across an interval; by default 10 and 2.
        decay_steps: The learning rate falls to a fiftieth over this many steps.
    """

    def __init__(
        self,
        units: dict[str, Any],
        drift: str | nn.Module | None = None,
        *,
        noise: str = "constant",
        loss: str = "likelihood",
        substeps: int | None = None,
        learning_rate: float = 0.01,
        decay_steps: int = 1000,
        seed: int = 0,
        measurement_noise: bool = False,
    ) -> None:
        super().__init__()
        checks.choice("loss", loss, LOSSES)
        checks.choice("noise", noise, NOISES)
        if loss == "score" and measurement_noise:
            raise ValueError("measurement_noise needs a series in time, but loss='score' takes unordered samples")
        self.save_hyperparameters(ignore=["drift"] if isinstance(drift, nn.Module) else None, logger=False)
        self.hparams["substeps"] = (
            (2 if measurement_noise else 10) if substeps is None else checks.integer("substeps", substeps, 1)
        )
        self._units, dim = units, len(units["centre"])
        # Noise on the observations fills in the law between its wells.
        self.modes = Modes.of(units["modes"]) if units.get("modes") and not measurement_noise else None
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            if isinstance(drift, nn.Module):
                self.model = drift
            elif drift is not None and not isinstance(drift, str):
                raise TypeError(f"drift must be a name or an nn.Module, but got {checks.describe(drift)}")
            else:
                name = checks.choice("drift", drift or "confining", ["confining"] if loss == "score" else _DRIFTS)
                self.model = EnergyNetwork(dim) if loss == "score" else _DRIFTS[name](dim)
            learns_noise = loss != "score"
            self.state_noise = StateNoise(dim) if noise == "state" and learns_noise else None
        self.log_sigma = nn.Parameter(torch.zeros(dim), requires_grad=learns_noise and noise != "state")
        self.mixing = nn.Parameter(torch.zeros(dim, dim)) if noise == "full" and learns_noise else None
        self._propagates = False  # Whether the likelihood carries a Gaussian across an interval, as the filter does.
        self.log_error = None
        if measurement_noise:
            share, variance = torch.tensor(units["error_share"]), torch.tensor(units["increment_variance"])
            self.log_error = nn.Parameter((share * variance / 2).log() / 2)
            self.log_sigma.data = ((1 - share) * variance / variance.max()).log() / 2
        for network in (self.model, self.state_noise):
            in_standard_units(network, units)

    def setup(self, stage: str) -> None:
        if self.log_error is not None and isinstance(
            data := getattr(self.trainer, "datamodule", None), SeriesDataModule
        ):
            data._in_windows()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["tamed_torch_version"] = 2

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss = self.loss(batch, noises.derived_seed(self.hparams["seed"], self.global_step + 1), self.global_rank)
        loss = loss + self._occupation_loss(batch)
        self.log("train_loss", loss, batch_size=len(batch[0]))
        return loss

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        # The same noise each time, so that a change in the loss is a change in the model.
        loss = self.loss(batch, noises.derived_seed(self.hparams["seed"], 0), self.global_rank)
        self.log("val_loss", loss, batch_size=len(batch[0]), sync_dist=True, prog_bar=True)

    def loss(self, batch: Batch, seed: int, rank: int = 0, *, pairs: int = losses.PAIRS) -> Tensor:
        """Of the transitions or the samples. Training adds a term for the time that the data spend in each well."""
        kind = self.hparams["loss"]
        if (kind == "score") != (len(batch) == 1):
            raise ValueError(f"loss={kind!r} needs a SeriesDataModule with ordered={kind != 'score'}")
        if (self.log_error is not None) != (len(batch) == 4):
            raise ValueError("measurement_noise=True needs batches of windows: give the Trainer the data module itself")
        if kind == "score":
            return losses.score_matching(self._standard_model, batch[0], seed ^ rank)
        if self.log_error is not None:
            return losses.filtered(self._innovations(*batch[:3]), batch[3])
        start, end, interval = batch
        if self._is_one_step:
            return losses.one_step(self._standard_model(start), self._standard_sigma(start), start, end, interval)
        if kind == "likelihood":
            return losses.filtered(self._innovations(start, end[:, None], interval[:, None]), None)
        ends = self._simulated(start, interval, pairs, noises.derived_seed(seed, rank))
        with torch.no_grad():
            unit = losses.variances(self._standard_sigma(start)).mul(interval).sqrt()
            unit = unit * ((ends - end) / unit).square().mean((0, 1, 2)).div(2).sqrt()
        return losses.energy_score(ends, end, unit)

    def _occupation_loss(self, batch: Batch) -> Tensor | float:
        if not self.modes or self.hparams["loss"] == "score":
            return 0.0
        start, _, interval = batch
        return self.modes.misfit(*self._flows(start, interval, self._standard_model(start))) / start.shape[1]

    def configure_optimizers(self) -> Any:
        # Decay on the drift's perceptron leaves it only what the data insist on.
        free = list(self.model.free.parameters()) if isinstance(self.model, ConfiningDrift) else []
        rest = [p for p in self.parameters() if p.requires_grad and not any(p is other for other in free)]
        groups = [{"params": rest, "weight_decay": 0.0}, {"params": free, "weight_decay": _DECAY}]
        optimizer = torch.optim.AdamW(groups, self.hparams["learning_rate"], (0.9, 0.99), foreach=True)
        steps = self.hparams["decay_steps"]
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: 0.51 + 0.49 * math.cos(math.pi * min(1, step / steps))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    @torch.no_grad()
    def stiffness(self, z: Tensor) -> float:
        """The typical rate of the fastest coordinate at the standardised states `z`, in standard time."""
        z = z[:: 1 + len(z) // 1024].to(self.log_sigma)
        shifts = 0.05 * torch.eye(z.shape[1]).to(z)
        if self.hparams["loss"] == "score":
            changes = [energy_and_gradient(self._standard_model, z + shift)[1] for shift in (0 * shifts[0], *shifts)]
        else:
            changes = [self._standard_model(z + shift) for shift in (0 * shifts[0], *shifts)]
        return float((torch.stack(changes[1:]) - changes[0]).square().sum(2).mean(1).max().sqrt()) / 0.05

    def sde(self) -> TamedEulerSDE:
        """The model so far, in the data's units, with a step that suits it, under the guard."""
        units = self._units
        scale = torch.tensor(units["scale"], dtype=torch.float64)
        model = _set_units(copy.deepcopy(self.model), units) if isinstance(self.model, Network) else self.model
        typical = torch.linspace(-1.5, 1.5, 256)[:, None].expand(-1, len(scale))
        dt = _STEP_TIMES_STIFFNESS / max(self.stiffness(typical), 1.0) * units["time_unit"]
        if self.hparams["loss"] == "score":
            return TamedEulerSDE.langevin(model, dt * float(scale.min()) ** 2, taming=ADAPTIVE)
        dt = units["interval"] / math.ceil(units["interval"] / dt)
        if self.state_noise is not None:
            sigma = _set_units(copy.deepcopy(self.state_noise), units)
        else:
            sigma = self._standard_sigma(self.log_sigma[None])[0].detach()
            sigma = (
                (sigma.movedim(0, -1) * (scale / math.sqrt(units["time_unit"])).to(sigma)).movedim(-1, 0).contiguous()
            )
        sde = TamedEulerSDE(model, sigma, dt, taming=ADAPTIVE)
        sde.measurement_noise = (
            None if self.log_error is None else self.log_error.detach().exp() * scale.to(self.log_error)
        )
        return sde

    @property
    def _is_one_step(self) -> bool:
        return self.hparams["loss"] == "likelihood" and self.log_error is None and not self._propagates

    @property
    def _simulates(self) -> bool:
        """With measurement noise, the filter takes the place of either loss."""
        return self.hparams["loss"] == "simulation" and self.log_error is None

    def _suit_substeps(self, coarseness: float) -> None:
        """To the drift's rate times the interval. They never become fewer."""
        needed = math.ceil(min(coarseness / _SUBSTEP, _MOST_SUBSTEPS)) if math.isfinite(coarseness) else 1
        self.hparams["substeps"] = max(self.hparams["substeps"], needed)

    def _flows(self, z: Tensor, interval: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
        assert self.modes
        return self.modes.flows(z, interval, drift, self._standard_sigma(z), with_fast=not self._is_one_step)

    def _simulated(self, start: Tensor, interval: Tensor, pairs: int, seed: int) -> Tensor:
        substeps = self.hparams["substeps"]
        return simulated(self._standard_model, self._standard_sigma, start, interval, substeps, pairs, seed)

    def _innovations(self, start: Tensor, ends: Tensor, intervals: Tensor) -> Innovations:
        error = torch.zeros_like(self.log_sigma) if self.log_error is None else self.log_error.exp()
        substeps = self.hparams["substeps"]
        return innovations(self._standard_model, self._standard_sigma, error, start, ends, intervals, substeps)

    def _standard_model(self, z: Tensor) -> Tensor:
        """The drift, or the energy, in standard units."""
        if isinstance(self.model, Network):
            return self.model(z)
        scale = z.new_tensor(self._units["scale"])
        x = z.new_tensor(self._units["centre"]) + scale * z
        precision = next((weight.dtype for weight in self.model.parameters()), z.dtype)
        inputs = (x.new_zeros(()), x) if takes_time(self.model) else (x,)
        value = evaluate("the drift", self.model, *(each.to(precision) for each in inputs)).to(z.dtype)
        return (
            value
            if self.hparams["loss"] == "score"
            else same_shape("the drift", value, z) * (self._units["time_unit"] / scale)
        )

    def _standard_sigma(self, z: Tensor) -> Tensor:
        """(rows, d) if it is diagonal, and else (rows, d, d) and lower-triangular."""
        if self.mixing is not None:
            matrix = self.log_sigma.exp()[:, None] * (self.mixing.tril(-1) + torch.eye(z.shape[1], device=z.device))
            return matrix.expand(len(z), -1, -1)
        return self.log_sigma.exp().expand_as(z) if self.state_noise is None else self.state_noise(z)


def in_standard_units(network: Any, units: dict[str, Any]) -> Any:
    return _set_units(network, units | {"centre": 0.0, "scale": 1.0, "time_unit": 1.0})


def _set_units(network: Any, units: dict[str, Any]) -> Any:
    for name in ("centre", "scale", "time_unit", "low", "high") if isinstance(network, Network) else ():
        getattr(network, name).copy_(torch.tensor(units[name], dtype=torch.float64))
    return network
