"""The `LightningModule`."""

import copy
import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from tamed_torch.brownian import noise as noises
from tamed_torch.learning import losses
from tamed_torch.learning.data import Batch
from tamed_torch.networks import ConfiningDrift, ContractiveDrift, EnergyNetwork, Network, StateNoise
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.stepping.functions import energy_and_gradient, evaluate, same_shape, takes_time
from tamed_torch.support import checks

LOSSES = ("likelihood", "simulation", "score")
_DRIFTS = {"confining": ConfiningDrift, "contractive": ContractiveDrift}
_STEP_TIMES_STIFFNESS = 0.025
_DECAY = 0.1


class DriftLearner(LightningModule):
    """Learns dX = f(X) dt + σ(X) dB from a `SeriesDataModule`. It logs `train_loss` and `val_loss`.

    Args:
        units: The data module's `units`.
        drift: "confining" (the default), "contractive", one of the package's networks, or your own module,
            which works in the data's units. With `loss="score"` it is the energy.
        noise: "constant" or "state". Either is diagonal.
        loss: "likelihood" for finely sampled series, "simulation" for coarse ones, "score" for samples.
        substeps: The steps that "simulation" takes across an interval.
        decay_steps: The learning rate falls to a fiftieth over this many steps.
    """

    def __init__(
        self,
        units: dict[str, Any],
        drift: str | nn.Module | None = None,
        *,
        noise: str = "constant",
        loss: str = "likelihood",
        substeps: int = 10,
        learning_rate: float = 0.01,
        decay_steps: int = 1000,
        seed: int = 0,
    ) -> None:
        super().__init__()
        checks.choice("loss", loss, LOSSES)
        checks.choice("noise", noise, ("constant", "state"))
        checks.integer("substeps", substeps, 1)
        self.save_hyperparameters(ignore=["drift"] if isinstance(drift, nn.Module) else None, logger=False)
        self._units, dim = units, len(units["centre"])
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
        self.log_sigma = nn.Parameter(torch.zeros(dim), requires_grad=learns_noise and noise == "constant")
        for network in (self.model, self.state_noise):
            _set_units(network, units | {"centre": 0.0, "scale": 1.0, "time_unit": 1.0})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["tamed_torch_version"] = 1

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss = self.loss(batch, noises.derived_seed(self.hparams["seed"], self.global_step + 1), self.global_rank)
        self.log("train_loss", loss, batch_size=len(batch[0]))
        return loss

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        # The same noise each time, so that a change in the loss is a change in the model.
        loss = self.loss(batch, noises.derived_seed(self.hparams["seed"], 0), self.global_rank)
        self.log("val_loss", loss, batch_size=len(batch[0]), sync_dist=True, prog_bar=True)

    def loss(self, batch: Batch, seed: int, rank: int = 0) -> Tensor:
        kind = self.hparams["loss"]
        if (kind == "score") != (len(batch) == 1):
            raise ValueError(f"loss={kind!r} needs a SeriesDataModule with ordered={kind != 'score'}")
        if kind == "score":
            return losses.score_matching(self._standard_model, batch[0], seed ^ rank)
        start, end, interval = batch
        if kind == "likelihood":
            return losses.one_step(self._standard_model, self._standard_sigma, start, end, interval)
        return losses.energy_score(
            self._standard_model,
            self._standard_sigma,
            start,
            end,
            interval,
            self.hparams["substeps"],
            seed,
            rank,
        )

    def configure_optimizers(self) -> Any:
        # Decay on the drift's perceptron leaves it only what the data insist on.
        free = list(self.model.free.parameters()) if isinstance(self.model, ConfiningDrift) else []
        rest = [p for p in self.parameters() if p.requires_grad and not any(p is other for other in free)]
        groups = [{"params": rest, "weight_decay": 0.0}, {"params": free, "weight_decay": _DECAY}]
        optimizer = torch.optim.AdamW(groups, self.hparams["learning_rate"], (0.9, 0.99))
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
        """The model so far, in the data's units, with a step and a taming that suit it."""
        units = self._units
        scale = torch.tensor(units["scale"], dtype=torch.float64)
        model = _set_units(copy.deepcopy(self.model), units) if isinstance(self.model, Network) else self.model
        typical = torch.linspace(-1.5, 1.5, 256)[:, None].expand(-1, len(scale))
        dt = _STEP_TIMES_STIFFNESS / max(self.stiffness(typical), 1.0) * units["time_unit"]
        # Only a move across the whole of the data is tamed.
        options: dict[str, Any] = {"alpha": 1 / float(scale.norm()), "taming": "threshold"}
        if self.hparams["loss"] == "score":
            return TamedEulerSDE.langevin(model, dt * float(scale.min()) ** 2, **options)
        dt = units["interval"] / math.ceil(units["interval"] / dt)
        if self.state_noise is not None:
            return TamedEulerSDE(model, _set_units(copy.deepcopy(self.state_noise), units), dt, **options)
        sigma = self.log_sigma.detach().exp() * (scale / math.sqrt(units["time_unit"])).to(self.log_sigma)
        return TamedEulerSDE(model, sigma, dt, **options)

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
        return self.log_sigma.exp().expand_as(z) if self.state_noise is None else self.state_noise(z)


def _set_units(network: Any, units: dict[str, Any]) -> Any:
    for name in ("centre", "scale", "time_unit", "low", "high") if isinstance(network, Network) else ():
        getattr(network, name).copy_(torch.tensor(units[name], dtype=torch.float64))
    return network
