"""Data sets that the fitted model makes from the data's own starts and at their times, to compare the data with."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.learning.data import SeriesDataModule
from tamed_torch.learning.learner import DriftLearner
from tamed_torch.sde import TamedEulerSDE

_COUNT = 16
_MOST_KEPT, _MOST_STEPS = 1 << 13, 1 << 17  # For one replica, over all its runs.
_MOST_RUNS, _LAGS = 256, 24
_STEP_TIMES_STIFFNESS = 0.1


@dataclass(frozen=True)
class Replicas:
    """In standard units on an even grid, with NaN where the data have no observation."""

    data: Tensor  # (time, runs, d)
    model: Tensor  # (replicas, time, runs, d)
    spacing: float  # In the data's time.

    def distances(self) -> tuple[Tensor, Tensor]:
        """Wasserstein's, for each coordinate, from the model's law: the data's, and the largest of the replicas'."""
        known = ~self.data[..., 0].isnan()
        ordered = torch.cat([self.data[None], self.model])[:, known].sort(1).values
        pooled = ordered[1:].flatten(0, 1).sort(0).values[_COUNT // 2 :: _COUNT]
        found = (ordered - pooled).abs().mean(1)
        return found[0], found[1:].amax(0)

    def autocorrelations(self) -> tuple[Tensor, Tensor, Tensor]:
        """The lags in the data's time; the data's (lags, d); and each replica's."""
        both = torch.cat([self.data[None], self.model])
        both = both - both.nanmean((1, 2), keepdim=True)
        longest = max(1, len(self.data) // 4)
        lags = torch.logspace(0, math.log10(longest), _LAGS).round().long().unique().tolist()
        pairs = [(both[:, lag:] - both[:, :-lag]).square().nanmean((1, 2)) for lag in lags]
        found = 1 - torch.stack(pairs, 1) / (2 * both.square().nanmean((1, 2)))[:, None]
        return self.spacing * torch.tensor(lags), found[0], found[1:]


@torch.no_grad()
def replicate(learner: DriftLearner, data: SeriesDataModule) -> Replicas:
    units, start = data.units, data._transitions[0]
    runs = [run.complete() for run in data._runs if (~run.values.isnan().any(1)).sum() > 1]
    runs = runs[:: math.ceil(len(runs) / _MOST_RUNS)]
    durations = torch.tensor([float(times[-1] - times[0]) for _, times in runs], dtype=torch.float64)
    # One run that is far longer than the others would set the cost for all.
    duration, interval = min(float(durations.max()), 4 * float(durations.mean())), units["interval"]
    spacing = interval * max(1, math.floor(duration / interval * len(runs) / _MOST_KEPT))
    spacing = min(spacing, interval * max(1, math.floor(duration / interval / 16)))
    longest_step = _STEP_TIMES_STIFFNESS / max(learner.stiffness(start), 0.1) * units["time_unit"]
    substeps = math.ceil(spacing / longest_step)
    length = max(2, min(round(duration / spacing) + 1, _MOST_STEPS // (substeps * len(runs))))

    centre, scale = (torch.tensor(units[name], dtype=torch.float64) for name in ("centre", "scale"))
    observed = torch.full((length, len(runs), len(centre)), math.nan)
    for number, (values, times) in enumerate(runs):
        wanted = times[0] + spacing * torch.arange(length)
        nearest = torch.searchsorted(times, wanted - interval / 2).clamp_max(len(times) - 1)
        is_near = (times[nearest] - wanted).abs() <= interval
        observed[is_near, number] = ((values[nearest[is_near]] - centre) / scale).float()

    dt, seed = spacing / substeps / units["time_unit"], learner.hparams["seed"]
    x0 = observed[0].repeat(_COUNT, 1).to(learner.device)
    sigma = learner.state_noise or learner._standard_sigma(x0)[0]
    sde = TamedEulerSDE(learner._standard_model, sigma, dt, taming="threshold", check=False)
    paths = sde.path(x0, dt * substeps * torch.arange(length, dtype=torch.float64), seed=seed)
    if learner.log_error is not None:
        paths = paths + learner.log_error.exp() * normals_like(paths, seed, stream=1)
    model = paths.cpu().view(length, _COUNT, *observed.shape[1:]).transpose(0, 1) + 0 * observed
    return Replicas(observed, model, spacing)
