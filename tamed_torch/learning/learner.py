"""`DriftLearner`, which presents a model and its objective to a Lightning `Trainer`."""

import warnings
from collections.abc import Sequence
from typing import Any

from lightning import LightningModule
from torch import Tensor, nn

from tamed_torch.brownian.noise import derived_seed
from tamed_torch.learning.coarseness import coarseness_of, warn_if_coarse
from tamed_torch.learning.data import SeriesDataModule, Served, without_times
from tamed_torch.learning.descent import adamw
from tamed_torch.learning.model import StandardModel, evaluating, in_standard_units, untrained_model, without_autocast
from tamed_torch.learning.objective import LOSSES, PAIRS, Objective, modes_to_match
from tamed_torch.learning.observations import BATCH_SIZE, Samples, Windows, as_batch, select
from tamed_torch.learning.overfitting import warn_if_outdone
from tamed_torch.learning.shortfall import constants_of, warn_if_short
from tamed_torch.learning.units import converted, differ, extended, reach_further
from tamed_torch.networks import ConfiningDrift, Network
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.support import checks

_MOST_ROWS = 1 << 16  # This judgement bounds the time that it takes to meet new data.


class DriftLearner(LightningModule):
    """Learns dX = f(X) dt + σ(X) dB from a `SeriesDataModule`, under your own Lightning `Trainer`.

    Use this class in place of `fit` when you need callbacks, checkpoints or several devices. It logs `train_loss` and
    `val_loss`. Unlike `fit`, it does not choose the loss, refine the result or check it against the data. It
    gives a `ConvergenceWarning` if training leaves the constants of your own formula far from their optimum, and a
    `FitWarning` if the series is too coarse for `loss="likelihood"`, or if that loss has overfitted the default
    network.

    Args:
        units: The data module's `units`. The batches of any other `SeriesDataModule` are converted into them.
        drift: "confining" (the default), "contractive", one of the package's networks, or your own module, which
            works in the data's units. With `loss="score"` it is the energy, by default an `EnergyNetwork`.
        noise: "constant" or "state" for a diagonal σ, "full" for a constant lower-triangular matrix, or your own
            module, which works in the data's units.
        loss: "likelihood" for finely sampled series, "simulation" for coarse ones, or "score" for unordered samples.
        substeps: The number of steps across an interval. The default is 10 for "simulation", and 2 for the filter.
        learning_rate: The first learning rate of the AdamW optimiser.
        decay_steps: The number of steps over which the learning rate falls to a fiftieth.
        seed: The seed of the first weights and of the simulations.
        measurement_noise: Whether each observation has an independent Gaussian error. The loss is then the likelihood
            that a sigma-point filter gives.

    Attributes:
        model: The drift or the energy. One of the package's networks works in standard units here; `sde()` returns a
            copy in the data's units.
        state_noise: The `StateNoise` network if `noise="state"`, your own module, or None.
        log_sigma: The logarithm of the diagonal of a constant σ, in standard units.
        mixing: The weights that correlate the noises if `noise="full"`, and otherwise None.
        log_error: The logarithm of the measurement noise's standard deviations in standard units, or None.

    Raises:
        ValueError: If `drift`, `noise` or `loss` is an unknown name, `substeps` is below 1, or `measurement_noise` is
            combined with `loss="score"`.
        TypeError: If `drift` is neither a name nor a module, or `substeps` is not an integer.

    Example:
        >>> import lightning
        >>> import torch
        >>> import tamed_torch as tt
        >>> runs = tt.TamedEulerSDE(torch.neg).path(torch.randn(20, 1), 0.1 * torch.arange(20), seed=0)
        >>> data = tt.SeriesDataModule(runs.transpose(0, 1), dt=0.1, batches=5)
        >>> learner = tt.DriftLearner(data.units, "contractive")
        >>> quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        >>> trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, enable_checkpointing=False, **quiet)
        >>> trainer.fit(learner, datamodule=data)
        >>> type(learner.sde().drift).__name__
        'ContractiveDrift'
    """

    _is_finding_a_rate = False

    def __init__(
        self,
        units: dict[str, Any],
        drift: str | nn.Module | None = None,
        *,
        noise: str | nn.Module = "constant",
        loss: str = "likelihood",
        substeps: int | None = None,
        learning_rate: float = 0.01,
        decay_steps: int = 1000,
        seed: int = 0,
        measurement_noise: bool = False,
    ) -> None:
        super().__init__()
        checks.choice("loss", loss, LOSSES)
        substeps = (2 if measurement_noise else 10) if substeps is None else checks.integer("substeps", substeps, 1)
        given = {
            "units": units, "drift": drift, "noise": noise, "loss": loss, "substeps": substeps, "seed": seed,
            "learning_rate": learning_rate, "decay_steps": decay_steps, "measurement_noise": measurement_noise,
        }  # fmt: skip
        modules = [name for name, value in given.items() if isinstance(value, nn.Module)]
        # Lightning gathers the arguments of every `__init__` on the stack, also those of a module that is building this
        # one. Only a subclass needs that, for arguments of its own.
        if type(self) is not DriftLearner:
            self.save_hyperparameters(ignore=modules, logger=False)
        self.hparams.update({name: value for name, value in given.items() if name not in modules})
        # The weights are attributes of this class, because checkpoints know them by these names.
        parts = untrained_model(units, drift, noise, loss == "score", measurement_noise, seed)
        self._units, self.modes = units, modes_to_match(units, parts)
        self.model, self.state_noise = parts.network, parts.state_noise
        self.log_sigma, self.mixing, self.log_error = parts.log_sigma, parts.mixing, parts.log_error

    def setup(self, stage: str) -> None:
        """Check the precision, and ask the data module for any windows or times. Lightning calls this hook.

        Args:
            stage: Lightning's name for what is about to run, which makes no difference here.

        Raises:
            ValueError: If the model has measurement noise, but the data are unordered or too short for windows; or
                if the `Trainer` keeps the weights in 16 bits.
        """
        if self.trainer.precision in ("bf16-true", "16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} keeps three digits of each observation, which loses the "
                "increments that a DriftLearner learns from; use '32-true' or a mixed precision"
            )
        if not isinstance(data := getattr(self.trainer, "datamodule", None), SeriesDataModule):
            return
        # Lightning remarks that it will call this class's hook and not the data module's, which is as intended.
        warnings.filterwarnings("ignore", "You have overridden `on_after_batch_transfer` in `LightningModule` but")
        if self.log_error is not None:
            data.use_windows()
        if self._objective().model.reads_time():
            data._use_times()

    def on_train_start(self) -> None:
        """Widen the model's range to data that have other units than the learner's. Lightning calls this hook."""
        callbacks = getattr(self.trainer, "callbacks", ())
        self._is_finding_a_rate = any(hasattr(each, "early_stop_threshold") for each in callbacks)
        if isinstance(served := getattr(self.trainer.train_dataloader, "dataset", None), Served):
            served.trainer = self.trainer
        if (data := self._source_of(self.trainer.train_dataloader)) is None or data.units == self._units:
            return
        differ(data.units, self._units)
        self._units = self.hparams["units"] = extended(self._units, data.units)
        # After a resumption, only the weights know how far the model has reached.
        before = {
            side: getattr(self.model, side).tolist() for side in ("low", "high") if isinstance(self.model, Network)
        }
        for network in (self.model, self.state_noise):
            in_standard_units(network, self._units)
        model = self._objective().model
        self.modes = modes_to_match(self._units, model)
        if isinstance(self.model, ConfiningDrift) and data.ordered:
            rows = converted(data._observations.batches(1, 0).training, data.units, self._units)
            reach_further(
                model, before, select(rows, slice(None, None, 1 + len(rows.states) // _MOST_ROWS), self.device)
            )

    def on_train_end(self) -> None:
        """Check that the loss suits the interval, and that a formula is near its optimum. Lightning calls this hook.

        Warns:
            ConvergenceWarning: If other constants explain the data module's training rows far better.
            FitWarning: If the intervals are too long for one Euler step, or the default network has overfitted or not
                settled.
        """
        model, data = self._objective().model, self._source_of(self.trainer.train_dataloader)
        is_a_trial = self._is_finding_a_rate or getattr(self.trainer, "fast_dev_run", False)
        if is_a_trial or data is None or not self.trainer.is_global_zero or model.is_energy:
            return
        seen, is_filtered = data._observations, self.log_error is not None
        rows: Any = (
            seen.windows(BATCH_SIZE, 0, exact=True).training if is_filtered else select(seen.exact, ~seen.held_out)
        )
        rows = converted(rows, data.units, self._units, model.reads_time())
        is_one_step = self.hparams["loss"] == "likelihood" and not is_filtered
        if constants_of(model):
            warn_if_short(model, rows, is_one_step)
        if is_one_step:
            with evaluating(model):
                warn_if_coarse(coarseness_of(model, rows), "Pass loss='simulation', or use `fit`")
                held_out: Any = converted(
                    select(seen.exact, seen.held_out), data.units, self._units, model.reads_time()
                )
                warn_if_outdone(model, rows, held_out)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Put a batch into the learner's units. Lightning calls this hook.

        Args:
            batch: A batch, in the units of the data module that made it.
            dataloader_idx: The number of its loader, if there are several.

        Returns:
            The batch in the learner's units.

        Raises:
            ValueError: If the data have another number or order of variables than the learner, or the model depends on
                time and their times cannot be put on its clock.
        """
        loaders: Any = self.trainer.train_dataloader if self.trainer.training else self.trainer.val_dataloaders
        data = self._source_of(loaders[dataloader_idx] if isinstance(loaders, list | tuple) else loaders)
        if data is None or not differ(data.units, self._units):
            return batch
        rows = converted(as_batch(batch), data.units, self._units, self._objective().model.reads_time())
        return rows if len(rows) == len(batch) else without_times(rows)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Record the version of the checkpoint's format. Lightning calls this hook.

        Args:
            checkpoint: The dictionary that is about to be saved.
        """
        checkpoint["tamed_torch_version"] = 2

    def training_step(self, batch: Sequence[Tensor], batch_index: int) -> Tensor:
        """Compute and log `train_loss`. Lightning calls this hook.

        Args:
            batch: A batch of the data module.
            batch_index: The batch's number in its epoch. The noise depends on the global step instead.

        Returns:
            The `loss` of the batch, plus a term that makes the model spend as much time in each well as the data do.
        """
        loss = self.loss(batch, derived_seed(self.hparams["seed"], self.global_step + 1), self.global_rank)
        with without_autocast(self.device):
            loss = loss + self._objective().occupation_loss(as_batch(batch))
        self.log("train_loss", loss, batch_size=len(batch[0]))
        if self.hparams["loss"] == "score":  # The score ignores an energy's constant, but DDP wants every gradient.
            loss = loss + 0 * sum(each.sum() for each in self.parameters() if each.requires_grad)
        if self._is_finding_a_rate:
            # `lr_find` stops at a multiple of its best loss, so it gets a positive loss with the same gradient.
            return nn.functional.softplus(loss.detach()) + (loss - loss.detach())
        return loss

    def validation_step(self, batch: Sequence[Tensor], batch_index: int) -> None:
        """Compute and log `val_loss`. Lightning calls this hook.

        The noise is the same each time, so a change in this loss is a change in the model.

        Args:
            batch: A batch of held-out rows.
            batch_index: The batch's number, which makes no difference here.
        """
        loss = self.loss(batch, derived_seed(self.hparams["seed"], 0), self.global_rank)
        self.log("val_loss", loss, batch_size=len(batch[0]), sync_dist=True, prog_bar=True)

    def loss(self, batch: Sequence[Tensor], seed: int, rank: int = 0, *, pairs: int = PAIRS) -> Tensor:
        """Compute the loss of a batch, without the term for the time spent in each well.

        Args:
            batch: A batch of the data module.
            seed: The seed of the random numbers that "simulation" and "score" use.
            rank: The process's rank. Each rank has its own random numbers.
            pairs: The number of antithetic pairs of paths that "simulation" runs from each state, by default 3.

        Returns:
            The mean loss over the rows and the variables, as a scalar tensor.

        Raises:
            ValueError: If the kind of batch does not suit the loss, or the choice of `measurement_noise`.
        """
        kind, rows = self.hparams["loss"], as_batch(batch)
        if (kind == "score") != isinstance(rows, Samples):
            raise ValueError(f"loss={kind!r} needs a SeriesDataModule with ordered={kind != 'score'}")
        if (self.log_error is not None) != isinstance(rows, Windows):
            raise ValueError("measurement_noise=True needs batches of windows: give the Trainer the data module itself")
        objective = self._objective()
        if len(rows) > len(batch) and objective.model.reads_time():
            raise ValueError("a model that depends on time needs batches with times: give the Trainer the data module")
        with without_autocast(self.device):
            return objective.loss(rows, seed, rank, pairs)

    def configure_optimizers(self) -> Any:
        """Build the optimiser. Lightning calls this hook.

        Returns:
            Lightning's description of AdamW, with a learning rate that falls along a cosine at every step.
        """
        optimizer, schedule = adamw(self, self.model, self.hparams["learning_rate"], self.hparams["decay_steps"])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def stiffness(self, z: Tensor) -> float:
        """Measure how fast the drift changes with the state, which limits the length of a step.

        Args:
            z: States in standard units, of shape `(rows, d)`, such as those of a batch.

        Returns:
            The typical rate of the fastest coordinate, in standard units of time.
        """
        return self._objective().model.stiffness(z)

    def sde(self) -> TamedEulerSDE:
        """Return the model that has been learned so far.

        Returns:
            A `TamedEulerSDE` in the data's units, with `taming="adaptive"` and a step that suits its drift. It holds
            copies of the package's networks, but shares your own module.
        """
        return self._objective().model.sde()

    def _source_of(self, loader: Any) -> SeriesDataModule | None:
        """Return the data module that a loader's batches come from, if there is one."""
        served = getattr(loader, "dataset", None)
        data = served.module if isinstance(served, Served) else getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, SeriesDataModule) else None

    def _objective(self) -> Objective:
        """Return the objective around the current weights. It is built on demand, so it is never stored or stale."""
        loss, noises = self.hparams["loss"], (self.state_noise, self.log_sigma, self.mixing, self.log_error)
        model = StandardModel(self._units, loss == "score", self.model, *noises)
        transition = "simulation" if loss == "simulation" else "euler"
        return Objective(model, self.modes, self.hparams["substeps"], self.hparams["seed"], transition)
