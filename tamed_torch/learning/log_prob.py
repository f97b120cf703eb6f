"""The log-likelihood of a series under any `TamedEulerSDE`, which is the work of its method `log_prob`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tamed_torch.learning.conventions import are_other_names, days_ahead
from tamed_torch.learning.filtering import HALF_LOG_TWO_PI, whiten
from tamed_torch.learning.likelihood import Likelihood, losses
from tamed_torch.learning.model import evaluating
from tamed_torch.learning.moments import Propagator, in_double
from tamed_torch.learning.observations import Ordered, Transitions, Windows, pair_up, select
from tamed_torch.learning.runs import as_runs, conventions_of
from tamed_torch.learning.timing import at_own_times, reads_time
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.solving.bounds import Bounds
from tamed_torch.solving.functions import Function, noise_shape
from tamed_torch.support.errors import ConvergenceWarning, warn
from tamed_torch.support.precision import home_of_float64
from tamed_torch.support.tensors import on_the_host

# These are judgements. The first is the log-likelihood that a Gaussian may lose on a transition, and the others are the
# starts and the pairs of paths that estimate that loss.
_NOT_GAUSSIAN, _STARTS, _PAIRS = 0.05, 32, 512
_NEAR_A_BOUND = 3.0  # In standard deviations of a transition, beyond which a bound changes about 0.1% of its law.


@torch.no_grad()
def log_prob(sde: TamedEulerSDE, series: Any, dt: float | None, times: Any) -> Tensor:
    """Return the log-density of the observations, given the first of each unbroken stretch."""
    with on_the_host(), evaluating(sde), torch.autocast("cpu", enabled=False):
        # A filter must go row by row, so the substeps are chosen on the transitions, which go side by side.
        pairwise, rows = _likelihood(sde, series, dt, times)
        pairwise, unresolved = pairwise.resolved()
        likelihood = replace(pairwise, rows=rows)
        total = torch.zeros((), dtype=torch.float64)
        for found in (chunk.innovations() for chunk in likelihood.chunks()):
            total -= losses(found).sum().cpu() + HALF_LOG_TWO_PI * found.residuals.numel()
            _refuse_near_bounds(sde, found.means, found.roots.norm(dim=2))
            if not (found.log_sds.exp() > 1e-14 * found.means.abs() + 1e-19).all():  # Less is only rounding.
                raise ValueError(
                    "the model gives these data no density: a variable gets no noise, or the drift or σ is not finite"
                )
        if not unresolved < 4 and likelihood.dynamics.reads_time:
            warn(
                "the model changes too fast for its likelihood to be computed across these intervals, so the value is "
                "only rough. If it has a short pulse in time, spread that over an eighth of an interval or more",
                ConvergenceWarning,
            )
        elif not unresolved < 4 or _loss_by_shape(pairwise) > _NOT_GAUSSIAN:
            warn(
                "log_prob takes each transition as Gaussian, but across these intervals the model's are far from that, "
                "so the value is only rough. Observe more often, or model a transform with a more even noise",
                ConvergenceWarning,
            )
    return total


def coefficients_of(sde: TamedEulerSDE) -> tuple[Function, Function]:
    """Return the drift and σ as functions of float64 states (rows, d) and their times (rows, 1)."""

    def sigma(t: Tensor, x: Tensor) -> Tensor:
        if not callable(sde.sigma) or sde._has_inertia:
            return sde.g(x.new_zeros(()), x)
        noise_shape(value := sde._sigma(t, x), x, per_path=True)
        return value

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return sde.f(t if sde.time_dependent else x.new_zeros(()), x)

    call = in_double(at_own_times)
    return (lambda x, t: call("the drift", drift, t[:, 0], x)), (lambda x, t: call("sigma", sigma, t[:, 0], x))


def _likelihood(sde: TamedEulerSDE, series: Any, dt: float | None, times: Any) -> tuple[Likelihood, Ordered]:
    """Return the likelihood of the transitions one by one, and the rows on which it is exact."""
    own = sde._conventions or {}
    runs = [run.in_order_of(own.get("names")) for run in as_runs(series, dt, times)]
    if other := next((run.names for run in runs if are_other_names(run.names, own.get("names"))), None):
        raise ValueError(
            f"the model was fitted to the variables {own['names']}, but the data have {other}; select or rename the "
            "columns"
        )
    start, end, interval, times, _, segments = pair_up(runs)
    if not len(start):
        raise ValueError("log_prob needs two consecutive observations, but the series has none; its shape is (time, d)")
    device = home_of_float64(next((each.device for each in (*sde.parameters(), *sde.buffers())), start.device))
    if is_timed := _depends_on_time(sde, start[:2].to(device)):
        times = times + days_ahead(conventions_of(runs), own)
    transitions = Transitions(start, end, interval[:, None], times[:, None])
    rows: Ordered = transitions
    error = torch.zeros_like(start[0]) if sde.measurement_noise is None else sde.measurement_noise.to(start)
    if error.any():  # The filter then runs along the whole of each stretch.
        lengths = segments.unique_consecutive(return_counts=True)[1]
        parts = end, interval[:, None], torch.ones_like(interval)
        ends, intervals, counted = (pad_sequence(list(each.split(lengths.tolist())), True) for each in parts)
        firsts = lengths.cumsum(0) - lengths
        ends = torch.where(counted[..., None] > 0, ends, start[firsts, None])
        rows = Windows(start[firsts], ends, intervals, counted, times[firsts, None])
    low, high = (each.to(device) for each in torch.cat([start, end]).aminmax(dim=0))
    dynamics = Propagator(*coefficients_of(sde), not callable(sde.sigma), low, high, is_timed)
    pairwise = Likelihood(dynamics, lambda: error.to(device), select(transitions, device=device))
    return pairwise, select(rows, device=device)


def _depends_on_time(sde: TamedEulerSDE, x: Tensor) -> bool:
    drift = (lambda t, x: sde.drift(t, x)) if sde.time_dependent else None  # Its own signature may not show the time.
    probe: Any = reads_time
    return any(in_double(probe)(each, x) for each in (drift, sde.sigma))


def _refuse_near_bounds(sde: TamedEulerSDE, means: Tensor, sds: Tensor) -> None:
    if bounds := Bounds.of(sde.bounds, means):
        reach = torch.cat([means - _NEAR_A_BOUND * sds, means + _NEAR_A_BOUND * sds])
        if (bounds.clamp(reach) != reach).any():
            raise ValueError(
                "log_prob has no density for transitions that meet the model's bounds, as some of these do. Model a "
                "transform that has no bounds, such as the logarithm"
            )


def _loss_by_shape(likelihood: Likelihood) -> float:
    """Estimate what a Gaussian loses on one transition, from the skewness and kurtosis of simulated ones."""
    some = likelihood.thinned(_STARTS)
    ends = some.simulate(_PAIRS, 0).ends
    z = whiten(some.innovations().roots, ends - ends.mean(2, keepdim=True))
    z = z / z.std(2, keepdim=True)
    return float(((z**3).mean(2).square() / 12 + ((z**4).mean(2) - 3).square() / 48).mean())
