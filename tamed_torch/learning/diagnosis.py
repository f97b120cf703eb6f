"""Whether a fitted model explains its data. A check fails only if the misfit is both beyond chance and large."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.learning.data import SeriesDataModule
from tamed_torch.learning.learner import DriftLearner
from tamed_torch.learning.replicas import Replicas, replicate

_CHANCE = 4.5  # Standard errors.
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 2000, 10_000
_CORRELATION, _UNEVEN_NOISE, _FAR, _MANY_FAR = 0.1, 1.4, 3.5, 0.005
_DISTANCE, _MEMORY, _SHIFT = 0.2, 0.2, 0.3
# A run's summed squared increments over its variance. For a random walk it passes this once in two hundred.
_FEWEST_CROSSINGS = 33
_BINS = 5
_MISSED_PULL = 0.25  # The drift's error over σ, in standard time.
_FREER = "Try a freer drift (drift='confining'), more steps, or noise='state'"


@dataclass(frozen=True)
class Evidence:
    """In standard units. The residuals are whitened, and `expected` are those of the model's own transitions."""

    names: list[str]
    starts: Tensor
    intervals: Tensor
    residuals: Tensor
    expected: Tensor
    pairs: Tensor  # (2, pairs, d): residuals that follow each other.
    replicas: Replicas
    runs: list[Tensor]  # In the data's units.


@torch.no_grad()
def examine(learner: DriftLearner, data: SeriesDataModule) -> Evidence:
    """On the last part of each run; or on all of a short series, where a fifth would show nothing."""
    if learner.log_error is None:
        chosen = data._held_out if data._held_out.sum() >= _FEWEST_HELD_OUT else torch.ones_like(data._held_out)
        rows = chosen.nonzero()[-_MOST_HELD_OUT:, 0]
        start, end, interval = (column[rows].to(learner.device) for column in data._transitions)
        residuals = learner._innovations(start, end[:, None], interval[:, None]).residuals[:, 0].cpu()
        follows = (rows.diff() == 1) & (data._segments[rows].diff() == 0)
        pairs = torch.stack([residuals[:-1][follows], residuals[1:][follows]])
        own = learner._simulated(start, interval, 1, learner.hparams["seed"])[0, 0]
        expected = learner._innovations(start, own[:, None], interval[:, None]).residuals[:, 0].cpu()
    else:
        windows = data.validation_set
        if windows[3].sum() < _FEWEST_HELD_OUT:
            windows = tuple(map(torch.cat, zip(data.training_set, windows, strict=True)))
        *batch, counts = (part[-_MOST_HELD_OUT // 6 :].to(learner.device) for part in windows)
        found, counts = learner._innovations(*batch), counts > 0
        start, residuals, follows = found.states[counts], found.residuals[counts].cpu(), counts[:, 1:] & counts[:, :-1]
        pairs = torch.stack([found.residuals[:, :-1][follows], found.residuals[:, 1:][follows]]).cpu()
        interval = batch[2][counts]
        expected = torch.randn(residuals.shape, generator=torch.Generator().manual_seed(0))
    runs = [run.complete()[0] for run in data._runs]
    names, replicas = data._runs[0].labels(), replicate(learner, data)
    return Evidence(names, start.cpu(), interval.cpu(), residuals, expected, pairs, replicas, runs)


def problems(evidence: Evidence, noise: str, measurement_noise: bool) -> Iterator[str]:
    """A later check is left out where an earlier failure would trip it too."""
    if not evidence.residuals.isfinite().all():
        yield "its predictions are not finite. Check the drift module, and the data for outliers"
        return
    size = len(evidence.names)
    spreads, axes = torch.linalg.eigh(torch.cat(evidence.runs).T.corrcoef().reshape(size, size))
    if spreads[0] < 1e-9:
        yield f"{evidence.names[int(axes[:, 0].abs().argmax())]} is a linear function of the others. Leave it out"
        return
    found = list(_memory(evidence, measurement_noise))
    if not any("not Markov" in problem for problem in found):
        found += [*_trend(evidence), *_forgetting(evidence), *_between_variables(evidence, noise)]
        found += list(_uneven_noise(evidence, noise)) or _tails(evidence)
    yield from found or list(_drift(evidence)) or _law(evidence)


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    """Of each column with each, or 0 where chance could explain it. Outliers, which have their own check, are cut."""
    first, second = (each.clamp(-5, 5) - each.clamp(-5, 5).mean(0) for each in (first, second))
    products, errors = first.T @ second, (first.square().T @ second.square()).sqrt()
    correlation = products / (first.norm(dim=0)[:, None] * second.norm(dim=0))
    return torch.where((products.abs() > _CHANCE * errors) & (correlation.abs() > _CORRELATION), correlation, 0)


def _memory(evidence: Evidence, measurement_noise: bool) -> Iterator[str]:
    correlations = _correlation(*evidence.pairs)
    own, names = correlations.diagonal(), evidence.names
    if own.min() < 0 and not measurement_noise:
        yield (
            f"each residual of {names[int(own.argmin())]} tends to undo the last (correlation {own.min():.2f}), as "
            "errors of measurement make it do, and those inflate the drift and σ. Pass measurement_noise=True "
            "(--measurement_noise)"
        )
        correlations = own.clamp_min(0).diag()
    if correlations.any():
        earlier, later = divmod(int(correlations.abs().argmax()), len(names))
        last = "their own last value" if earlier == later else f"the last of {names[earlier]}"
        yield (
            f"the residuals of {names[later]} follow {last} "
            f"(correlation {correlations[earlier, later]:.2f}), so the series is not Markov. Add a variable "
            "that it lacks, such as its velocity; or, if it was smoothed or interpolated, use the raw values"
        )


def _between_variables(evidence: Evidence, noise: str) -> Iterator[str]:
    correlations = _correlation(evidence.residuals, evidence.residuals).triu(1)
    if correlations.any():
        first, second = divmod(int(correlations.abs().argmax()), len(evidence.names))
        remedy = "Their correlation may change with time" if noise == "full" else "Pass noise='full' (--noise full)"
        yield (
            f"the noises of {evidence.names[first]} and {evidence.names[second]} are correlated "
            f"({correlations[first, second]:.2f}). {remedy}"
        )


def _uneven_noise(evidence: Evidence, noise: str) -> Iterator[str]:
    if len(evidence.starts) < 40 * _BINS:
        return
    for position, name in enumerate(evidence.names):
        bins = evidence.starts[:, position].argsort().tensor_split(_BINS)
        found, expected = (
            torch.stack([each[rows].abs().mean(0) for rows in bins]) for each in (evidence.residuals, evidence.expected)
        )
        ratios = (found / expected).amax(0) / (found / expected).amin(0)
        if ratios.max() > _UNEVEN_NOISE * math.exp(_CHANCE / math.sqrt(len(bins[-1]))):
            remedy = (
                "It may change with time" if noise == "state" else "Pass noise='state' (--noise state), or try the log"
            )
            noisy = evidence.names[int(ratios.argmax())]
            yield f"the noise of {noisy} varies {ratios.max():.1f}-fold with {name}. {remedy}"
            return


def _drift(evidence: Evidence) -> Iterator[str]:
    count, misses = 2 * _BINS, evidence.residuals - evidence.expected
    for position, name in enumerate(evidence.names if len(misses) >= 40 * count else ()):
        bins = evidence.starts[:, position].argsort().tensor_split(count)
        squares = sum(misses[rows].sum(0).square() / misses[rows].square().sum(0) for rows in bins)
        excess = (torch.as_tensor(squares) - count).nan_to_num(0)
        size = (2 * excess.clamp_min(0) / evidence.intervals.sum()).sqrt()
        if (fails := (excess > 1.5 * _CHANCE * math.sqrt(2 * count)) & (size > _MISSED_PULL)).any():
            missed = evidence.names[int(fails.float().argmax())]
            yield f"the mean residual of {missed} varies with {name}, so the drift has the wrong shape. {_FREER}"
            return


def _tails(evidence: Evidence) -> Iterator[str]:
    """Beyond what the bulk of the residuals would allow, since the tails themselves have inflated σ."""
    count = len(evidence.residuals)
    found, expected = (
        (each.abs() > _FAR * each.abs().median(0).values / 0.6745).sum(0)
        for each in (evidence.residuals, evidence.expected)
    )
    excess = found - 2 * expected - _CHANCE * (expected + 2).sqrt() - _MANY_FAR * count
    gross = (evidence.residuals.square().amax(0) > max(100, 0.05 * count)) & (evidence.expected.abs().amax(0) < 6)
    if (fails := (excess > 0) | gross).any():
        worst = int(fails.float().argmax())
        yield (
            f"the residuals of {evidence.names[worst]} have heavy tails: {found[worst] / count:.2%} lie beyond {_FAR} "
            f"standard deviations, and the largest is {evidence.residuals[:, worst].abs().max():.0f}. Look for "
            "outliers, marks for gaps (--missing) and joined runs (--track); true jumps are beyond this model"
        )


def _trend(evidence: Evidence) -> Iterator[str]:
    runs = [run for run in evidence.runs if len(run) >= 4]
    if not runs:
        return
    everything = torch.cat(runs)
    is_positive = (everything > 0).all(0)
    crossings = _crossings(runs)
    crossings = torch.where(is_positive, crossings.fmin(_crossings([run.abs().log() for run in runs])), crossings)
    wanders = (crossings < _FEWEST_CROSSINGS) | (_late_shift(runs) > _SHIFT)
    if wanders.any():
        worst = int(wanders.float().argmax())
        remedy = "try the log (--transform log), and its increments" if is_positive[worst] else "try its increments"
        yield (
            f"{evidence.names[worst]} is not stationary, or the series is too short to tell, so the wells and the "
            f"invariant law are guesses. Take out a trend; if it grows or wanders, {remedy}"
        )


def _forgetting(evidence: Evidence) -> Iterator[str]:
    earlier, later = (torch.cat([run[rows] for run in evidence.runs]) for rows in (slice(None, -1), slice(1, None)))
    size = len(evidence.names)
    memory = torch.cat([earlier, later], 1).T.corrcoef()[:size, size:].abs().amax(0)
    if memory.min() < _CORRELATION:
        yield (
            f"{evidence.names[int(memory.argmin())]} all but forgets the last observation (correlation "
            f"{memory.min():.2f}), so the data show its law but not its speed, and the sizes of the drift and σ are "
            "guesses. Observe it more often, or fit the law alone with loss='score'"
        )


def _crossings(runs: list[Tensor]) -> Tensor:
    """About how often the data cross their own spread. Longer increments feel errors of measurement less."""
    strides = [max(1, len(run) // 2000) for run in runs]
    moved = sum(run[::stride].diff(dim=0).square().sum(0) for run, stride in zip(runs, strides, strict=True))
    return moved / torch.cat(runs).var(0)


def _late_shift(runs: list[Tensor]) -> Tensor:
    """Of the mean or the spread, from the runs' third quarters to their last. They may start out of equilibrium."""
    everything = torch.cat(runs)
    centre, scale = everything.mean(0), everything.std(0)
    if len(runs) < 8:
        return torch.zeros_like(scale)
    quarters = [((run - centre) / scale).tensor_split(4)[2:] for run in runs[:2000]]
    shifts = torch.stack(
        [torch.stack([(last**power).mean(0) - (third**power).mean(0) for power in (1, 2)]) for third, last in quarters]
    )
    mean, error = shifts.mean(0).abs(), shifts.std(0) / math.sqrt(len(shifts))
    return torch.where(mean > _CHANCE * error, mean, 0).amax(0)


def _law(evidence: Evidence) -> Iterator[str]:
    distance, by_chance = evidence.replicas.distances()
    if not ((excess := distance - (2 * by_chance).clamp_min(_DISTANCE)) <= 0).all():
        worst = int(excess.nan_to_num(math.inf).argmax())
        yield (
            f"its law of {evidence.names[worst]} is {distance[worst]:.2f} standard deviations from the data's. {_FREER}"
        )
    lags, found, replicas = evidence.replicas.autocorrelations()
    misses = (torch.cat([found[None], replicas]) - replicas.mean(0)).abs().nan_to_num(0)
    excess = misses[0] - (2 * misses[1:].amax(0)).clamp_min(_MEMORY)
    if excess.max() > 0:
        lag, worst = divmod(int(excess.argmax()), len(evidence.names))
        yield (
            f"at a lag of {lags[lag]:.3g}, the autocorrelation of {evidence.names[worst]} is {found[lag, worst]:.2f} "
            f"in the data and {replicas[:, lag, worst].mean():.2f} in the model. Something slower drives it, such as "
            "a season, a trend or a hidden variable: take that out, or add it as a variable"
        )
