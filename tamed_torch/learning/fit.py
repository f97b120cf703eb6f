"""The `fit` function, which chooses the loss, trains in two passes, and checks the result.

The first pass trains with the cheapest loss that the data allow, and holds out the end of each run. Its drift shows
how coarse the series is, which decides the loss of the second pass. That pass adds the occupation term. It takes the
default drift's last layer to the mode of its posterior, and trains any other network by more gradient descent. A user's
formula starts with least squares, and ends at the optimum of the loss alone, since the occupation term can pull it off
its likeliest values.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import nn

from tamed_torch.learning.descent import descend
from tamed_torch.learning.diagnosis import FitDiagnostics, diagnose, problems
from tamed_torch.learning.formula import held_still, solve_formula
from tamed_torch.learning.last_layer import ConfidenceBand, LastLayer
from tamed_torch.learning.model import StandardModel, in_standard_units, untrained_model
from tamed_torch.learning.objective import LOSSES, Objective, modes_to_match
from tamed_torch.learning.observations import BATCH_SIZE, Batches, Observations, Transitions, select
from tamed_torch.learning.refinement import information, polish, refine
from tamed_torch.learning.runs import as_runs
from tamed_torch.networks import ConfiningDrift
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.support import checks
from tamed_torch.support import progress as bars
from tamed_torch.support.errors import ConvergenceWarning, FitWarning, warn
from tamed_torch.support.opaque import opaque
from tamed_torch.support.tensors import on_the_host

# Limits on the coarseness, which is the interval over the drift's time scale. Up to the first, "auto" keeps one Euler
# step, whose relative bias is half of the coarseness. Up to the second, it takes a transition as Gaussian, and beyond
# that it simulates. Both are judgements that trade bias for time.
_FINE, _COARSE = 0.04, 0.4
# These two limits are judgements, which bound the time of one step of descent and of one pass of the refinement.
_SUBSTEPS_IN_A_BATCH, _MOST_TRANSITIONS = 1 << 13, 1 << 18
_MOST_COMPARED = 1 << 14  # The rows on which a pass must not raise the loss. This too is a judgement.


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
    noise: str = "constant",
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
            `read_series`. A row that holds NaN is a gap.
        dt: The time between observations. The default is the series' own times, with dates counted in days, or 1 if
            it has none.
        drift: "confining" (the default) for a `ConfiningDrift`, which can hold several wells or a cycle;
            "contractive" for a `ContractiveDrift`, which has one invariant law for any weights; or your own module,
            which is trained in place and in the data's units, and should not depend on time.
        noise: "constant" for one σ for each variable, "state" for a diagonal `StateNoise` network, or "full" for a
            constant lower-triangular matrix, which lets the noises correlate.
        seed: The seed of the first weights, the batches and the simulations. By default torch's generator draws one.
        times: Uneven times in place of `dt`, of shape `(time,)`, or one such array for each run.
        loss: "likelihood" is that of one Euler step, for finely sampled series. "simulation" compares simulated
            transitions with the observed ones, for coarse series. "score" learns an energy from unordered samples of
            the invariant law; `.drift.energy` of that result can go into `sample`. "auto" takes "score" for rows that
            have neither times nor a correlation with their neighbours, and otherwise chooses by how coarse the series
            is.
        steps: The most steps of gradient descent in the first pass. A second pass then refines the fit. A formula that
            least squares can fit takes such steps only for `noise="state"` or measurement noise.
        device: The device to train on, which is also that of the result.
        progress: Whether to show a progress bar. By default, one appears on a terminal after two seconds.
        measurement_noise: Whether each observation has an independent Gaussian error. `.measurement_noise` of the
            result then holds the errors' standard deviations.

    Returns:
        A `TamedEulerSDE` with `taming="adaptive"` and a step that suits its drift. Unless you gave your own module,
        its weights are frozen; call `requires_grad_()` to train them further.

    Raises:
        ValueError: If there are fewer than ten observations or pairs of them, a column is constant, a value is
            infinite, the times do not increase, the runs do not match, an option is unknown or out of range, or
            your formula is not finite on the data.
        TypeError: If the series holds anything but numbers, `drift` is neither a name nor a module, or another
            option has the wrong type.

    Warns:
        FitWarning: If the model does not explain the data. The message says which check failed, and what to try.
        ConvergenceWarning: If the held-out loss or the gradient was never finite, or if a small module of your
            own has stopped short of an optimum. The data are not checked against a module that has stopped short.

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
    loss, drift = checks.choice("loss", asked.loss, ("auto", *LOSSES)), asked.drift
    seed, steps, device = checks.seed(asked.seed), checks.integer("steps", asked.steps, 1), checks.device(asked.device)
    is_own = isinstance(drift, nn.Module)
    with torch.inference_mode(False), torch.enable_grad(), on_the_host():
        ordered = None if loss == "auto" and not asked.measurement_noise else loss != "score"
        data = Observations(as_runs(series, dt, asked.times), ordered)
        model = untrained_model(data.units, drift, asked.noise, not data.ordered, asked.measurement_noise, seed)
        modes = modes_to_match(data.units, asked.measurement_noise)
        objective = Objective(model.to(device), modes, substeps=1, seed=seed)
        is_small = is_own and sum(weight.numel() for weight in drift.parameters()) <= 100
        is_formula = is_small and any(weight.requires_grad for weight in drift.parameters())
        rate = 0.05 if is_small else 0.01  # A few parameters may have far to go, so they take longer steps.
        # The user's own network may have weights that are meant to stay as they are.
        layer = LastLayer(model.network) if isinstance(model.network, ConfiningDrift) and not is_own else None

        batches = data.batches(BATCH_SIZE, seed)
        transitions = batches.training
        solve = functools.partial(_solve_one_step, model, layer, _thinned(transitions, device)) if layer else None
        batches = data.windows(BATCH_SIZE, seed) if asked.measurement_noise else batches
        is_solved, has_overfitted, distance = False, False, 0.0

        def train(batches: Batches, steps: int, rate: float, with_occupation: bool = False) -> None:
            """Run gradient descent. It leaves a solved formula alone, and never leaves the user's module worse."""
            nonlocal has_overfitted
            with contextlib.ExitStack() as stack:
                if is_own:
                    rows = _thinned(batches.training, device, _MOST_COMPARED)
                    stack.enter_context(objective.no_worse(rows, with_occupation))
                if is_solved:
                    stack.enter_context(held_still(drift))
                has_overfitted = descend(
                    objective, batches, steps, rate, update, with_occupation=with_occupation, closed_form=solve
                )

        with bars.counter("fitting", steps, "step", asked.progress) as update, _threads_for(model.network):
            first = functools.partial(train, batches, steps, rate)
            if is_formula and data.ordered:
                is_solved = solve_formula(objective, transitions, batches.validation_batch(), first)
                if is_solved and (asked.noise == "state" or asked.measurement_noise):
                    first()
            else:
                first()

        coarseness = _coarseness(model, data.transitions) if data.ordered else 0.0
        objective.raise_substeps(1.5 * coarseness)  # The first pass tends to underestimate the drift's rate.
        if loss == "simulation" or (loss == "auto" and coarseness > _COARSE):
            objective.transition = "simulation"
            batches = batches._replace(size=min(batches.size, _SUBSTEPS_IN_A_BATCH // objective.substeps // 16 * 16))
        elif loss == "auto" and coarseness > _FINE:
            objective.transition = "gaussian"
        everything = batches.all_rows()
        if layer:
            with bars.counter("refining", None, "pass", asked.progress) as update:
                refine(objective, layer, _thinned(everything, device), update)
        else:
            # Unless the model overfitted, the held-out time has done its job and may now be trained on as well.
            second = batches if has_overfitted else batches._replace(training=everything)
            # The first fit is near the answer, the more so the finer the series, and simulation's steps cost more.
            steps, rate = math.ceil(steps * min(0.4, 0.15 + 0.3 * coarseness)), rate * min(0.7, 0.3 + coarseness)
            with bars.counter("refining", steps, "step", asked.progress) as update, _threads_for(drift):
                if not is_solved:
                    train(second, steps, rate, with_occupation=True)
                elif asked.noise == "state":  # The noise's shape is learned beside a drift that suits the new loss.
                    polish(objective, _thinned(everything, device))
                    train(second, steps, rate)
                if is_formula:
                    distance = polish(objective, _thinned(everything, device))
        sde = model.sde().to(device)
        diagnostics = diagnose(objective, data, batches) if data.ordered else None
    if distance:  # The residuals of an unfinished fit say nothing about the data.
        warn(_not_converged(distance, is_solved), ConvergenceWarning)
    elif diagnostics and (found := list(problems(diagnostics, asked.noise, asked.measurement_noise, is_formula))):
        warn("the model does not explain the data: " + "; also, ".join(found), FitWarning)
    band = functools.partial(_confidence_band, objective, layer, everything)
    return Fit(sde if is_own else sde.requires_grad_(False), data, diagnostics, band)


def _not_converged(distance: float, is_solved: bool) -> str:
    """Return the warning for a formula that is `distance` standard errors from an optimum."""
    problem = f"is {distance:.0f} standard errors from an optimum"
    problem = problem if math.isfinite(distance) else "has a gradient that is not finite on some of the data"
    remedy = "Start its parameters nearer the answer, or hold fixed one that the data hardly determine"
    remedy += "" if is_solved else "; if it is a network, scale its inputs and outputs to a size of about 1"
    return f"the fit has not converged: your module {problem}. {remedy}"


def _confidence_band(objective: Objective, layer: LastLayer | None, rows: Any) -> ConfidenceBand:
    """Return the band of the default drift. Any other drift gets the band of a cubic, which is only a rough guide."""
    units, device = objective.model.units, objective.model.device
    with on_the_host():
        if layer is None:
            with torch.random.fork_rng(devices=[]):
                layer = LastLayer(in_standard_units(ConfiningDrift(len(units["scale"])), units).to(device))
            layer.leave_only_cubics()
        covariance = layer.covariance(information(objective, layer, _thinned(rows, device)).effective)
    return ConfidenceBand(layer.network, covariance, units)


@torch.no_grad()
def _solve_one_step(model: StandardModel, layer: LastLayer, transitions: Transitions) -> None:
    """Set the last layer and a constant noise to the values that are likeliest for one Euler step."""
    residuals = (transitions.next_states - transitions.states) / transitions.intervals.sqrt()
    varies = model.state_noise is not None and model.log_error is None
    for _ in range(2):
        sd = residuals.square().mean(0).sqrt().expand_as(residuals)
        residuals = layer.solve(transitions, model.variances(transitions.states) if varies else sd.square())
    if model.log_error is not None:  # Measurement noise inflates the drift as it does the variance of an increment.
        layer.set(layer.weights * (1 - torch.tensor(model.units["error_share"], dtype=torch.float64))[:, None])
    else:
        model.set_constant_noise(residuals)


def _thinned(batch: Any, device: torch.device, most: int = _MOST_TRANSITIONS) -> Any:
    """Return evenly spaced rows on `device`, few enough for one pass."""
    count = getattr(batch, "intervals", batch.states[:, 0]).numel()
    return select(batch, slice(None, None, math.ceil(count / most)), device)


def _coarseness(model: StandardModel, transitions: Transitions) -> float:
    """Estimate the drift's rate times the interval, c, from a one-step fit, in which it appears as 1 − exp(−c)."""
    seen = model.stiffness(transitions.states) * float(transitions.intervals.square().mean().sqrt())
    return -math.log(max(1 - seen, 0.05)) if math.isfinite(seen) else 0.0


@contextlib.contextmanager
def _threads_for(drift: Any) -> Iterator[None]:
    """Use one thread for a small network, whose operations take less time than handing them to a second thread."""
    threads = torch.get_num_threads()
    small = not isinstance(drift, nn.Module) or sum(weight.numel() for weight in drift.parameters()) < 5000
    torch.set_num_threads(1 if small else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
