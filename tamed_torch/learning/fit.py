"""The `fit` function, which reads the data, has a model trained, and checks the result."""

import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import nn

from tamed_torch.learning.coarseness import warn_if_coarse
from tamed_torch.learning.diagnosis import FitDiagnostics, diagnose, problems, too_few_rows
from tamed_torch.learning.last_layer import ConfidenceBand
from tamed_torch.learning.model import without_autocast
from tamed_torch.learning.objective import LOSSES
from tamed_torch.learning.observations import Observations
from tamed_torch.learning.runs import as_runs
from tamed_torch.learning.short_series import too_short
from tamed_torch.learning.training import Fitter
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.support import checks, randomness
from tamed_torch.support.errors import ConvergenceWarning, FitWarning, warn
from tamed_torch.support.opaque import opaque
from tamed_torch.support.tensors import on_the_host


class Fit(NamedTuple):
    """A fitted model, with all that a report on it needs."""

    sde: TamedEulerSDE
    data: Observations
    diagnostics: FitDiagnostics | None  # Unordered samples have none.
    band: Callable[[], ConfidenceBand]  # It costs a pass over the data, so it is computed on demand.


@opaque
def fit(
    series: Any,
    dt: float | None = None,
    *,
    drift: str | nn.Module | None = None,
    noise: str | nn.Module = "constant",
    seed: int | None = None,
    times: Any = None,
    loss: str = "auto",
    steps: int = 800,
    device: str | torch.device = "cpu",
    progress: bool | None = None,
    measurement_noise: bool = False,
) -> TamedEulerSDE:
    """Learn dX = f(X) dt + σ(X) dB from observations, and return the model in their own units.

    The function chooses a loss that suits the interval between observations, trains, and then checks the model against
    the data. It writes no files. For callbacks, checkpoints or several devices, use `DriftLearner` instead.

    Args:
        series: An array `(time,)`, `(time, d)` or `(runs, time, d)`, a list of runs, a DataFrame, or the result of
            `read_series`. A row that holds NaN or a masked value is a gap. A frame that is indexed by track and time
            holds a run for each track.
        dt: The time between observations. The default is the series' own times, with dates counted in days, or 1 if
            it has none.
        drift: "confining" (the default) for a `ConfiningDrift`, which can hold several wells or a cycle;
            "contractive" for a `ContractiveDrift`, which has one invariant law for any weights; or your own module
            of `x` or `(t, x)`, which is trained in place and in the data's units, and is left in eval mode.
        noise: "constant" for one σ for each variable, "state" for a diagonal `StateNoise` network, "full" for a
            constant lower-triangular matrix, which lets the noises correlate, or your own module, as for `drift`.
        seed: The seed of the first weights, the batches and the simulations. By default torch's generator draws one.
        times: Uneven times in place of `dt`, of shape `(time,)`, or one such array for each run. Dates count in
            days since the earliest.
        loss: "likelihood" is that of one Euler step, for finely sampled series. "simulation" compares simulated
            transitions with the observed ones, for coarse series. "score" learns an energy from unordered samples of
            the invariant law; `.drift.energy` of that result can go into `sample`. "auto" takes "score" for rows that
            have neither times nor a correlation with their neighbours, and otherwise chooses by how coarse the series
            is.
        steps: The most steps of gradient descent in the first pass. A second pass then refines the fit. A formula takes
            such steps only if the noise is a network.
        device: The device to train on, which is also that of the result.
        progress: Whether to show a progress bar. By default, one appears on a terminal after two seconds.
        measurement_noise: Whether each observation has an independent Gaussian error. `.measurement_noise` of the
            result then holds the errors' standard deviations.

    Returns:
        A `TamedEulerSDE` with `taming="adaptive"` and a step that suits its drift. Unless you gave your own module,
        its weights are frozen; call `requires_grad_()` to train them further. If your module is a formula with a
        few constants, they are at the maximum of the likelihood, and `.stderr` holds their standard errors.

    Raises:
        ValueError: If there are fewer than ten observations or pairs of them, a column is constant, a value is
            infinite, the times do not increase, the runs do not match, an option is unknown or out of range, or
            your formula is not finite on the data.
        TypeError: If the series holds anything but numbers, `drift` is neither a name nor a module, or another
            option has the wrong type.

    Warns:
        FitWarning: If the model does not explain the data, or the rows are too few for the variables. The message says
            which check failed, and what to try.
        ConvergenceWarning: If the held-out loss or the gradient was never finite, a small module of your own has
            stopped short of an optimum, or the data do not identify a constant. The data are then not checked.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> truth = tt.TamedEulerSDE(torch.neg, 0.7, dt=0.02, alpha=0)
        >>> x0 = torch.linspace(-1, 1, 100)[:, None]
        >>> runs = truth.path(x0, 0.02 * torch.arange(60), seed=0).transpose(0, 1)  # (runs, time, d)
        >>> model = tt.fit(runs, dt=0.02, steps=25, seed=0, progress=False)
        >>> round(float(model.sigma), 1)
        0.7
    """
    return fitted(**locals()).sde


# The signature of `fit` is the one place that states these defaults.
DEFAULTS = inspect.unwrap(fit).__kwdefaults__


def fitted(series: Any, dt: float | None = None, **options: Any) -> Fit:
    """Run `fit`, whose arguments this function takes, and return the model with its data and diagnostics."""
    asked = SimpleNamespace(**DEFAULTS | inspect.signature(fit).bind(series, dt, **options).kwargs)
    checks.choice("loss", asked.loss, ("auto", *LOSSES))
    asked.seed, asked.steps = checks.seed(asked.seed), checks.integer("steps", asked.steps, 1)
    device = asked.device = checks.device(asked.device)
    has_own_drift, has_own_noise = (isinstance(each, nn.Module) for each in (asked.drift, asked.noise))
    with torch.inference_mode(False), torch.enable_grad(), on_the_host(), without_autocast(device):
        ordered = None if asked.loss == "auto" and not asked.measurement_noise else asked.loss != "score"
        data = Observations(as_runs(series, dt, asked.times), ordered)
        with randomness.seeded(asked.seed, device):  # Dropout draws from torch's own generator.
            training = Fitter(data, asked)
            training.run()
        objective, constants = training.objective, training.constants
        sde = objective.model.sde(constants.substeps if constants else 1).to(device)
        if constants and constants.stderr:
            sde.stderr = constants.stderr
        diagnostics = diagnose(objective, data, training.batches) if data.ordered else None
    noise = "own" if has_own_noise else asked.noise
    if training.problem:  # The residuals of an unfinished fit say nothing about the data.
        warn(training.problem, ConvergenceWarning)
    elif data.ordered and (few := too_few_rows(data, objective.model, training.is_formula, has_own_drift)):
        warn(few, FitWarning)  # The residuals of such a fit are too small to be checked.
    elif diagnostics and (found := list(problems(diagnostics, noise, objective.model, training.is_formula))):
        warn("the model does not explain the data: " + "; also, ".join(found), FitWarning)
    elif data.ordered and not training.is_formula and (short := too_short(data.exact)):
        warn(short, FitWarning)
    elif constants and asked.loss == "likelihood":
        warn_if_coarse(training.coarseness, "The standard errors do not allow for that. Leave out `loss`")
    for part in (sde.drift, sde.sigma):
        if isinstance(part, nn.Module) and not has_own_drift and part is not asked.noise:
            part.requires_grad_(False)
    has_own_module = has_own_noise or has_own_drift
    return Fit(sde.eval() if has_own_module else sde, data, diagnostics, training.band)
