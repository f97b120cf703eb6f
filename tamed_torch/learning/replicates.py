"""Replicated data for predictive checks: data sets that the fitted model makes from the data's starts and times."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.learning.formula import is_small
from tamed_torch.learning.model import StandardModel, to_standard_units
from tamed_torch.learning.observations import Observations
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.solving.functions import Function
from tamed_torch.solving.taming import ADAPTIVE

# Every number here is a judgement, which trades the power of the checks for their time.
_COUNT = 16  # The number of replicated data sets.
_MOST_KEPT, _MOST_STEPS = 1 << 13, 1 << 17  # The states kept and the steps taken, over all runs of one data set.
_MOST_RUNS, _LAGS = 256, 24
_STEP_TIMES_STIFFNESS = 0.1  # Euler's bias is then about 5%, which is below what the checks call large.


class Replicates(NamedTuple):
    """The data and their replicates in standard units on an even grid, with NaN where the data have no observation."""

    data: Tensor  # (time, runs, d)
    model: Tensor  # (replicates, time, runs, d)
    spacing: float  # The grid's step, in the data's units of time.

    def distances(self) -> tuple[Tensor, Tensor]:
        """Return each coordinate's Wasserstein distance from the model's law: the data's, and the worst replicate's."""
        known = ~self.data[..., 0].isnan()
        ordered = torch.cat([self.data[None], self.model])[:, known].sort(1).values
        pooled = ordered[1:].flatten(0, 1).sort(0).values[_COUNT // 2 :: _COUNT]
        found = (ordered - pooled).abs().mean(1)
        return found[0], found[1:].amax(0)

    def autocorrelations(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the lags in the data's time, the data's autocorrelations (lags, d), and those of each replicate."""
        both = torch.cat([self.data[None], self.model])
        both = both - both.nanmean((1, 2), keepdim=True)
        longest = max(1, len(self.data) // 4)
        lags = torch.logspace(0, math.log10(longest), _LAGS).round().long().unique().tolist()
        pairs = [(both[:, lag:] - both[:, :-lag]).square().nanmean((1, 2)) for lag in lags]
        found = 1 - torch.stack(pairs, 1) / (2 * both.square().nanmean((1, 2)))[:, None]
        found = found.clamp_min(-1)  # The pairs of a long lag may vary more than the whole series does.
        return self.spacing * torch.tensor(lags), found[0], found[1:]


@torch.no_grad()
def replicate(model: StandardModel, data: Observations, seed: int, of_order_two: bool) -> Replicates:
    """Simulate the data sets, with the model's measurement noise and the data's gaps."""
    units, start = data.units, data.transitions.states
    runs = [run.complete() for run in data.runs if (~run.values.isnan().any(1)).sum() > 1]
    runs = runs[:: math.ceil(len(runs) / _MOST_RUNS)]
    durations = torch.tensor([float(times[-1] - times[0]) for _, times in runs], dtype=torch.float64)
    # One run that is far longer than the others would set the cost for all.
    duration, interval = min(float(durations.max()), 4 * float(durations.mean())), units["interval"]
    spacing = interval * max(1, math.floor(duration / interval * len(runs) / _MOST_KEPT))
    spacing = min(spacing, interval * max(1, math.floor(duration / interval / 16)))
    longest_step = _STEP_TIMES_STIFFNESS / max(model.stiffness(start, data.transitions.times), 0.1) * units["time_unit"]
    substeps = math.ceil(spacing / (min(longest_step, interval) if model.reads_time() else longest_step))
    length = max(2, min(round(duration / spacing) + 1, _MOST_STEPS // (substeps * len(runs))))

    observed = torch.full((length, len(runs), start.shape[1]), math.nan)
    for number, (values, times) in enumerate(runs):
        wanted = times[0] + spacing * torch.arange(length, dtype=torch.float64)
        nearest = torch.searchsorted(times, wanted - interval / 2).clamp_max(len(times) - 1)
        is_near = (times[nearest] - wanted).abs() <= interval
        observed[is_near, number] = to_standard_units(values[nearest[is_near]], units).float()

    dt, x0 = spacing / substeps / units["time_unit"], observed[0].repeat(_COUNT, 1).to(model.device)
    t0 = x0.new_tensor([[float(times[0] - units["origin"]) / units["time_unit"]] for _, times in runs] * _COUNT)
    t0 = t0 if model.reads_time() and (t0 != t0[0]).any() else t0[0, 0]
    low, high = x0.new_tensor(units["low"]), x0.new_tensor(units["high"])

    def defined(function: Function, is_own: bool) -> Function:
        """Return a function of (t, x) that has the value of the data's box where a root or a logarithm has none."""

        def anywhere(t: Tensor, x: Tensor) -> Tensor:
            value = function(x, t0 + t)
            return torch.where(value.isnan(), function(x.clamp(low, high), t0 + t), value) if is_own else value

        return anywhere

    sigma = model.sigma(x0)[0] if model.state_noise is None else defined(model.sigma, model.has_own_noise)
    # Euler's steps feed an oscillator with energy, which a formula's weak damping cannot hide.
    engine = "eager" if t0.ndim or (model.reads_time() and model.rounds_times(x0.dtype)) else "auto"
    options: Any = {"taming": ADAPTIVE if of_order_two else "threshold", "engine": engine}
    sde = TamedEulerSDE(defined(model, is_small(model.network)), sigma, dt, check=False, **options)
    paths = sde.path(x0, dt * substeps * torch.arange(length, dtype=torch.float64), seed=seed)
    if model.log_error is not None:
        paths = paths + model.log_error.exp() * normals_like(paths, seed, stream=1)
    paths = paths.cpu().view(length, _COUNT, *observed.shape[1:]).transpose(0, 1)
    return Replicates(observed, paths + 0 * observed, spacing)  # The sum copies the data's NaNs.
