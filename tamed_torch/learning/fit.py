"""The `fit` function: chooses the loss, and trains with a stock `Trainer`."""

import contextlib
import copy
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import nn

from tamed_torch.learning.balance import balance
from tamed_torch.learning.data import SeriesDataModule
from tamed_torch.learning.learner import LOSSES, DriftLearner
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.support import checks
from tamed_torch.support import progress as bars
from tamed_torch.support.errors import ConvergenceWarning, warn
from tamed_torch.support.tensors import on_the_host

# Euler's bias in σ is about half of (step × stiffness), and the same in the drift.
_STEP_TIMES_STIFFNESS = 0.04
_MOST_SUBSTEPS = 32
_PATH_STEPS_A_BATCH = 1 << 14
_PATIENCE = 6


def fit(
    series: Any,
    dt: float | None = None,
    *,
    drift: str | nn.Module | None = None,
    noise: str = "constant",
    seed: int | None = None,
    times: Any = None,
    loss: str = "auto",
    steps: int = 800,
    device: str | torch.device = "cpu",
    progress: bool | None = None,
) -> TamedEulerSDE:
    """Learn dX = f(X) dt + σ(X) dB from observations, and return it in their own units. It writes no files.

    Args:
        series: `(time, d)`, `(runs, time, d)`, a list of runs, a DataFrame or `read_series`' result. A row
            that holds NaN is a gap.
        dt: The time between observations. By default the series' own times, or 1 if it has none.
        drift: "confining" (the default: free near the data), "contractive" (one invariant law for any
            weights), or your own module, which is trained in place and in the data's units.
        noise: "constant" or "state".
        times: Uneven times: `(time,)`, or one such for each run.
        loss: "auto" starts with the one-step "likelihood", and goes on with "simulation" if the intervals
            are too long for it. Rows with no times and no correlation are samples of the invariant law, and
            get "score" matching; `.drift.energy` of that result goes into `sample`.
        steps: The optimiser's steps. A second pass, which refines the fit, adds up to 40% more.
    """
    checks.choice("loss", loss, ("auto", *LOSSES))
    seed, steps, device = checks.seed(seed), checks.integer("steps", steps, 1), checks.device(device)
    with torch.inference_mode(False), torch.enable_grad(), on_the_host(), _quiet_lightning(), _threads_for(drift):
        ordered = None if loss == "auto" else loss != "score"
        data = SeriesDataModule(
            series, dt, times=times, ordered=ordered, batch_size=2048, batches=min(25, steps), seed=seed
        )
        first = "likelihood" if data.ordered else "score"
        # A formula's few parameters may have far to go.
        rate = 0.01 if not isinstance(drift, nn.Module) or sum(p.numel() for p in drift.parameters()) > 100 else 0.05
        learner = DriftLearner(
            data.units, drift, noise=noise, loss=first, learning_rate=rate, decay_steps=steps, seed=seed
        )
        if _train(learner, data, steps, device, progress):
            # It did not overfit, so the held-out time has done its job and may now teach as well.
            data.training_set = tuple(map(torch.cat, zip(data.training_set, data.validation_set, strict=True)))
        coarseness = _coarseness(learner, data) if data.ordered else 0.0
        # The first fit is near the answer, the more so the finer the series, and simulation's steps cost more.
        steps = math.ceil(steps * min(0.4, 0.15 + 0.3 * coarseness))
        learner.hparams.update(learning_rate=rate * min(0.7, 0.3 + coarseness), decay_steps=steps)
        if loss == "simulation" or (loss == "auto" and coarseness > _STEP_TIMES_STIFFNESS):
            substeps = min(_MOST_SUBSTEPS, max(2, math.ceil(coarseness / _STEP_TIMES_STIFFNESS)))
            learner.hparams.update(loss="simulation", substeps=substeps)
            data.batch_size = min(data.batch_size, _PATH_STEPS_A_BATCH // substeps // 16 * 16)
        _train(learner, data, steps, device, progress)
        if data.ordered:
            balance(learner, data)
        sde = learner.sde().to(device)  # A trainer leaves its module on the CPU.
        return sde if isinstance(drift, nn.Module) else sde.requires_grad_(False)


def _coarseness(learner: DriftLearner, data: SeriesDataModule) -> float:
    """The drift's rate times the interval. A one-step fit shows 1 − exp(−that)."""
    start, _, interval = data.training_set
    seen = learner.stiffness(start) * float(interval.square().mean().sqrt())
    return -math.log(max(1 - seen, 0.05)) if math.isfinite(seen) else 0.0


def _train(learner: DriftLearner, data: SeriesDataModule, steps: int, device: torch.device, show: bool | None) -> bool:
    """Whether the last weights were as good on held-out data as any before."""
    with bars.counter(f"fitting ({learner.hparams['loss']})", steps, "step", show) as update:
        guard = _StopOverfitting(len(data.validation_set[0]), update)
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            max_epochs=math.ceil(steps / data.batches),
            callbacks=[guard],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            gradient_clip_val=1.0,
            plugins=[LightningEnvironment()],
        )
        try:
            trainer.fit(learner, datamodule=data)
        except SystemExit:  # Lightning's answer to Ctrl-C, which would end a notebook or a script's own handler.
            raise KeyboardInterrupt from None
    if guard.weights is None:
        warn(
            "the loss on held-out data was never finite; check the drift module and the data",
            ConvergenceWarning,
        )
    else:
        learner.load_state_dict(guard.weights)
    return guard.worse == 0


class _StopOverfitting(Callback):
    """Keeps the latest weights whose held-out loss is the best to within its own noise."""

    def __init__(self, held_out: int, update: Callable[[int], object]) -> None:
        self.weights: dict[str, Any] | None = None
        self._best, self._noise, self.worse, self._update = math.inf, 0.7 / math.sqrt(held_out), 0, update

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self._update(1)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loss = float(trainer.callback_metrics["val_loss"])
        if loss < self._best + self._noise:
            self._best, self.worse, self.weights = (
                min(loss, self._best),
                0,
                copy.deepcopy(pl_module.state_dict()),
            )
        else:
            self.worse += 1
            trainer.should_stop = self.worse >= _PATIENCE


@contextlib.contextmanager
def _threads_for(drift: Any) -> Iterator[None]:
    """A small network's operations take less time than handing them to a second thread."""
    threads = torch.get_num_threads()
    small = not isinstance(drift, nn.Module) or sum(weight.numel() for weight in drift.parameters()) < 5000
    torch.set_num_threads(1 if small else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its advice is about a Trainer that the caller of `fit` never sees."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
