"""The `fit` function: chooses the loss, trains, and checks the result."""

import contextlib
import functools
import inspect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from tamed_torch.learning.data import Batch, SeriesDataModule
from tamed_torch.learning.descent import descend
from tamed_torch.learning.diagnosis import Evidence, examine, problems
from tamed_torch.learning.head import Band, Head
from tamed_torch.learning.learner import LOSSES, DriftLearner, in_standard_units
from tamed_torch.learning.refinement import information, refine
from tamed_torch.networks import ConfiningDrift
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.support import checks
from tamed_torch.support import progress as bars
from tamed_torch.support.errors import FitWarning, warn
from tamed_torch.support.opaque import opaque
from tamed_torch.support.tensors import on_the_host

# Of an interval times the drift's rate. Euler's bias is half of that; and up to the second, a transition is Gaussian.
_FINE, _COARSE = 0.04, 0.4
_PATH_STEPS_A_BATCH = 1 << 13
_MOST_TRANSITIONS = 1 << 18  # In one pass. Of more, it takes an even selection.


@dataclass(frozen=True)
class Fit:
    sde: TamedEulerSDE
    evidence: Evidence | None  # None for unordered samples.
    data: SeriesDataModule
    _learner: DriftLearner
    _head: Head | None
    _batch: Batch

    def band(self) -> Band:
        """Another kind of drift borrows that of a cubic."""
        learner, head = self._learner, self._head
        with on_the_host():
            if head is None:
                with torch.random.fork_rng(devices=[]):
                    head = Head(
                        in_standard_units(ConfiningDrift(len(learner.log_sigma)), learner._units).to(learner.device)
                    )
                head.leave_only_cubics()
            return Band(head.network, head.covariance(information(learner, head, self._batch).certain), learner._units)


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
    measurement_noise: bool = False,
) -> TamedEulerSDE:
    """Learn dX = f(X) dt + σ(X) dB from observations, and return it in their own units. It writes no files.

    If the model does not explain the data, a `FitWarning` says which check failed, and what to try.

    Args:
        series: `(time, d)`, `(runs, time, d)`, a list of runs, a DataFrame or `read_series`' result. A row
            that holds NaN is a gap.
        dt: The time between observations. By default the series' own times, or 1 if it has none.
        drift: "confining" (the default: free near the data), "contractive" (one invariant law for any
            weights), or your own module, which is trained in place and in the data's units.
        noise: "constant" or "state", which are diagonal; or "full" for a constant matrix.
        times: Uneven times: `(time,)`, or one such for each run.
        loss: "auto" starts with the one-step "likelihood", and goes on with "simulation" if the intervals
            are too long for it. Rows with no times and no correlation are samples of the invariant law, and
            get "score" matching; `.drift.energy` of that result goes into `sample`.
        steps: The most steps of gradient descent. A second pass then refines the fit.
        measurement_noise: Whether each observation has an error of its own. `.measurement_noise` of the result
            then holds its standard deviations.
    """
    return _fitted(series, dt, drift, noise, seed, times, loss, steps, device, progress, measurement_noise).sde


def fitted(*args: Any, **options: Any) -> Fit:
    """`fit`, with all that a report needs."""
    given = inspect.signature(fit).bind(*args, **options)
    given.apply_defaults()
    return _fitted(**given.arguments)


@opaque
def _fitted(
    series: Any, dt: float | None, drift: str | nn.Module | None, noise: str, seed: int | None, times: Any, loss: str,
    steps: int, device: str | torch.device, progress: bool | None, measurement_noise: bool,
) -> Fit:  # fmt: skip
    checks.choice("loss", loss, ("auto", *LOSSES))
    seed, steps, device = checks.seed(seed), checks.integer("steps", steps, 1), checks.device(device)
    with torch.inference_mode(False), torch.enable_grad(), on_the_host():
        ordered = None if loss == "auto" and not measurement_noise else loss != "score"
        data = SeriesDataModule(series, dt, times=times, ordered=ordered, batches=min(25, steps), seed=seed)
        # A formula's few parameters may have far to go.
        rate = 0.01 if not isinstance(drift, nn.Module) or sum(p.numel() for p in drift.parameters()) > 100 else 0.05
        learner = DriftLearner(
            data.units, drift, noise=noise, loss="likelihood" if data.ordered else "score", substeps=1,
            learning_rate=rate, seed=seed, measurement_noise=measurement_noise,
        ).to(device)  # fmt: skip
        # The user's own network may have weights that are meant to stay as they are.
        head = (
            Head(learner.model)
            if isinstance(learner.model, ConfiningDrift) and not isinstance(drift, nn.Module)
            else None
        )
        has_overfitted = _first_pass(learner, head, data, steps, progress)
        coarseness = _coarseness(learner, data) if data.ordered else 0.0
        learner._suit_substeps(1.5 * coarseness)
        learner._propagates = loss == "auto" and coarseness > _FINE
        if loss == "simulation" or (loss == "auto" and coarseness > _COARSE):
            learner.hparams["loss"] = "simulation"
            data.batch_size = min(data.batch_size, _PATH_STEPS_A_BATCH // learner.hparams["substeps"] // 16 * 16)
        everything = tuple(map(torch.cat, zip(data.training_set, data.validation_set, strict=True)))
        batch = _at_most(everything, device)
        if head:
            with bars.counter("refining", None, "pass", progress) as update:
                refine(learner, head, batch, update)
        else:
            # If it did not overfit, the held-out time has done its job and may now teach as well.
            data.training_set = data.training_set if has_overfitted else everything
            # The first fit is near the answer, the more so the finer the series, and simulation's steps cost more.
            steps = math.ceil(steps * min(0.4, 0.15 + 0.3 * coarseness))
            learner.hparams["learning_rate"] = rate * min(0.7, 0.3 + coarseness)
            with bars.counter("refining", steps, "step", progress) as update, _threads_for(drift):
                descend(learner, data, steps, update, final=True)
        sde = learner.sde().to(device)
        sde = sde if isinstance(drift, nn.Module) else sde.requires_grad_(False)
        evidence = examine(learner, data) if data.ordered else None
    if evidence and (found := list(problems(evidence, noise, measurement_noise))):
        warn("the model does not explain the data: " + "; also, ".join(found), FitWarning)
    return Fit(sde, evidence, data, learner, head, batch)


def _first_pass(
    learner: DriftLearner, head: Head | None, data: SeriesDataModule, steps: int, show: bool | None
) -> bool:
    """Whether it overfitted."""
    rival = functools.partial(_solve, learner, head, _at_most(data.training_set, learner.device)) if head else None
    if learner.log_error is not None:
        data._in_windows()
    with bars.counter("fitting", steps, "step", show) as update, _threads_for(learner.model):
        return not descend(learner, data, steps, update, final=False, rival=rival)


@torch.no_grad()
def _solve(learner: DriftLearner, head: Head, transitions: Batch) -> None:
    """The weights and a constant noise that are likeliest for one Euler step."""
    start, end, interval = transitions
    residuals = (end - start) / interval.sqrt()
    for _ in range(2):
        sd = residuals.square().mean(0).sqrt()
        varies = learner.state_noise is not None and learner.log_error is None
        residuals = head.solve(learner._standard_sigma if varies else sd.expand_as, start, end, interval)
    if learner.log_error is not None:  # Such errors inflate the drift as they do the variance of an increment.
        head.set(head.weights * (1 - torch.tensor(learner._units["error_share"], dtype=torch.float64))[:, None])
    elif learner.mixing is not None:
        covariance = residuals.T @ residuals / len(residuals)
        root = torch.linalg.cholesky(covariance + 1e-6 * covariance.diagonal().diag())
        learner.log_sigma.copy_(root.diagonal().log())
        learner.mixing.copy_(root.tril(-1) / root.diagonal()[:, None])
    else:
        learner.log_sigma.copy_(residuals.square().mean(0).log() / 2)


def _at_most(batch: Batch, device: torch.device) -> Batch:
    stride = math.ceil(batch[-1].numel() / _MOST_TRANSITIONS)
    return tuple(column[::stride].to(device) for column in batch)


def _coarseness(learner: DriftLearner, data: SeriesDataModule) -> float:
    """The drift's rate times the interval. A one-step fit shows 1 − exp(−that)."""
    start, _, interval = data._transitions
    seen = learner.stiffness(start) * float(interval.square().mean().sqrt())
    return -math.log(max(1 - seen, 0.05)) if math.isfinite(seen) else 0.0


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
