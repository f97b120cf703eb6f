"""Checks whether a fitted model explains its data. A check fails only if the misfit is both beyond chance and large.

Each check yields a sentence for the `FitWarning`, which says what it found and what to try.
"""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.learning.model import StandardModel
from tamed_torch.learning.objective import Accurate, Objective
from tamed_torch.learning.observations import Batches, Observations, Windows, select
from tamed_torch.learning.recording import RecordingSigns, averaging, clock, examine
from tamed_torch.learning.replicates import Replicates, replicate
from tamed_torch.networks import ConfiningDrift, StateNoise

# Except where a comment derives one, these limits are judgements: lower ones find smaller faults, but raise more false
# alarms. `python -m experiments.fitting` counts the alarms on models that are right.
_CHANCE = 4.5  # In standard errors. A normal variable goes beyond it about once in 150,000 draws.
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 2000, 10_000
# A correlation; a ratio of noises; a residual, in standard deviations; and a share of such residuals.
_CORRELATION, _UNEVEN_NOISE, _FAR, _MANY_FAR = 0.1, 1.4, 3.5, 0.005
# A distance between laws; a difference of autocorrelations; and a shift of a moment. All are in standard units.
_DISTANCE, _MEMORY, _SHIFT = 0.2, 0.2, 0.3
# A run's summed squared increments over its variance. A random walk exceeds this limit once in two hundred runs.
_FEWEST_CROSSINGS = 33
_BINS = 5
_EDGE, _WRONG_EDGE = 0.02, 1.2  # The share of the rows at each end of a variable's range, and a ratio of noises there.
_EDGE_CHANCE = 4.0  # Few rows lie at an edge, so a lower limit serves there.
_ROUNDED = 1e-6  # Below this share of its largest value, the sign of a drift may be that of a rounded state.
_MANY_RUNS, _STRONG_DRIFT = 8, 30.0
_DRIFT_ERROR = 0.25  # The drift's error over σ, in standard time.
# The fewest transitions for each weight of a variable's drift. With fewer, σ is over a tenth too small unless it
# allows for the weights, and even then the drift's errors can halve that of a single variable.
_ROWS_A_WEIGHT, _MANY_VARIABLES = 5, 3
_ROWS_A_CUBIC_WEIGHT = 8  # With fewer, the network left a σ off by a fifth or more in trials with 3 to 8 variables.
_ELSEWHERE = (
    "your formula may lack a term, or have stopped at a local optimum, such as a wrong frequency, which leaves the "
    "same trace. Before you change the data, start its parameters elsewhere, with any amplitude near its true size, "
    "and compare the fits by `log_prob`"
)
_FREER = "Try a freer drift (drift='confining'), more steps, or noise='state'"
_RESTART = (
    "Your module may have stopped at a local optimum or on a plateau: start its parameters nearer the answer, or scale "
    "a network's inputs to a size of about 1. Otherwise try a freer drift (drift='confining'), or noise='state'"
)


class FitDiagnostics(NamedTuple):
    """What the checks and the figure need. All but `runs` are in standard units."""

    names: list[str]
    starts: Tensor
    times: Tensor
    intervals: Tensor
    residuals: Tensor  # They are whitened, so they are standard normal if a transition is Gaussian and the model right.
    expected: Tensor  # The residuals of the model's own transitions from the same starts.
    pairs: Tensor  # (2, pairs, d): residuals that follow each other.
    replicates: Replicates
    runs: list[Tensor]
    edges: Tensor | None = None  # (2, d, d): what `_noise_at_the_edges` found, if σ is a network.
    recording: RecordingSigns | None = None  # A fit with measurement noise has none.


@torch.no_grad()
def diagnose(objective: Objective, data: Observations, batches: Batches) -> FitDiagnostics:
    """Compute the residuals of the held-out end of each run, or of all of a series that is too short for that."""
    device = objective.model.device
    if isinstance(windows := batches.validation, Windows):
        windows = windows if windows.counted.sum() >= _FEWEST_HELD_OUT else batches.all_rows()
        windows = select(windows, slice(-_MOST_HELD_OUT // 6, None), device)  # Each counts at least six observations.
        found, counted = objective.innovations(windows), windows.counted > 0
        start, interval, residuals = found.states[counted], windows.intervals[counted], found.residuals[counted]
        times, follows = windows.time_of_each()[counted], counted[:, 1:] & counted[:, :-1]
        pairs = torch.stack([found.residuals[:, :-1][follows], found.residuals[:, 1:][follows]])
        expected = torch.randn(residuals.shape, generator=torch.Generator().manual_seed(0))
    else:
        chosen = data.held_out if data.held_out.sum() >= _FEWEST_HELD_OUT else torch.ones_like(data.held_out)
        rows = chosen.nonzero()[-_MOST_HELD_OUT:, 0]
        start, _, interval, times = select(data.transitions, rows, device)
        observed = select(objective.transitions_of(data), rows, device)
        own = observed._replace(next_states=objective.simulate(observed, 1, objective.seed)[0, 0])
        residuals, expected = (objective.innovations(each).residuals[:, 0].cpu() for each in (observed, own))
        follows = (rows.diff() == 1) & (data.segments[rows].diff() == 0)
        pairs = torch.stack([residuals[:-1][follows], residuals[1:][follows]])
    names, runs = data.runs[0].labels(), [run.complete()[0] for run in data.runs]
    replicates = replicate(objective.model, data, objective.seed, isinstance(objective, Accurate))
    has_edges = isinstance(objective.model.state_noise, StateNoise) and not isinstance(windows, Windows)
    edges = _noise_at_the_edges(objective, data) if has_edges else None
    recording = None if isinstance(windows, Windows) else examine(objective, data)
    return FitDiagnostics(
        names,
        start.cpu(),
        times.cpu(),
        interval.cpu(),
        residuals.cpu(),
        expected,
        pairs.cpu(),
        replicates,
        runs,
        edges,
        recording,
    )


def _noise_at_the_edges(objective: Objective, data: Observations) -> Tensor:
    """Return the log of the model's noise over the data's at both ends of each variable, or 0 if chance explains it.

    A smooth σ errs most where the data end. All rows count, since the held-out ones miss where the runs began.
    """
    states, device = data.transitions.states, objective.model.device
    count, order = min(math.ceil(_EDGE * len(states)), _MOST_HELD_OUT // 10), states.argsort(0)

    def log_ratio(rows: Tensor) -> Tensor:
        observed = select(data.transitions, rows.repeat(8), device)
        own = observed._replace(next_states=objective.simulate(observed, 1, objective.seed)[0, 0])
        expected, found = (objective.innovations(each).residuals[:, 0].square().mean(0) for each in (own, observed))
        ratio = 0.5 * (expected / found).log().cpu()
        # The log of a root mean square has the variance 1/2n, and the simulated ends add an eighth to that.
        return torch.where(ratio.abs() > _EDGE_CHANCE * 0.75 / math.sqrt(len(rows)), ratio, 0)

    def at_the_ends(count: int) -> Tensor:
        return torch.stack([torch.stack([*map(log_ratio, end.T)]) for end in (order[:count], order[-count:])])

    wide, narrow = at_the_ends(count), at_the_ends(math.ceil(count / 2))
    return torch.where(narrow.abs() > wide.abs(), narrow, wide)


def too_few_rows(data: Observations, model: StandardModel, is_formula: bool, is_own: bool) -> str | None:
    """Return a warning if the drift of many variables has weights enough to follow the noise."""
    count, size = data.transitions.states.shape
    own = sum(each.numel() for each in model.network.parameters() if each.requires_grad)
    weights = own / size if is_formula else size + 1
    needed = math.ceil(weights * _ROWS_A_WEIGHT)
    remedy = "fit fewer variables at a time"
    has_plain_noise = model.log_error is None and model.state_noise is None
    if isinstance(model.network, ConfiningDrift) and (is_own or not has_plain_noise):  # No polynomial could stand in.
        needed = max(needed, _ROWS_A_CUBIC_WEIGHT * (1 + 3 * len(model.network.directions)))
        remedy = "fit the default drift with noise='constant' or 'full' and no measurement_noise"
    if size < _MANY_VARIABLES or count >= needed:
        return None
    return (
        f"{count} transitions are too few for {size} variables: the drift follows the noise, so it forecasts poorly, "
        f"and σ may be far too small. Give at least {needed} transitions, {remedy}, or pass a "
        "formula with few constants as the drift"
    )


def problems(seen: FitDiagnostics, noise: str, model: StandardModel, is_formula: bool) -> Iterator[str]:
    """Yield a sentence for each check that fails. A check is left out if an earlier failure would trip it too."""
    if not seen.residuals.isfinite().all():
        yield "its predictions are not finite. Check the drift module, and the data for outliers"
        return
    spreads, axes = torch.linalg.eigh(torch.atleast_2d(torch.cat(seen.runs).T.corrcoef()))
    if spreads[0] < 1e-9:
        yield f"{seen.names[int(axes[:, 0].abs().argmax())]} is a linear function of the others. Leave it out"
        return
    moves = torch.cat([run.diff(dim=0) for run in seen.runs])
    if not is_formula and (counts := moves.std(0) < 1e-6 * moves.mean(0).abs()).any():
        yield (
            f"{seen.names[int(counts.float().argmax())]} changes by the same amount in every row, as a counter does. "
            "Such a column can spoil the drift and the noise of the others, so leave it out"
        )
        return
    found = list(_memory(seen, model.log_error is not None))
    if seen.recording and not found:
        found = [*clock(seen.recording, seen.names), *averaging(seen.recording, seen.names)]
    has_memory = any("not Markov" in problem for problem in found)
    if is_formula and (has_memory or (found and model.reads_time())):  # A missed forcing may correlate either way.
        found.append(_ELSEWHERE)
    if not has_memory:
        # Many runs, or a strong drift, determine a formula even while it relaxes. The replicates then test for a trend.
        is_determined = is_formula and (len(seen.runs) >= _MANY_RUNS or _signal(seen, model) > _STRONG_DRIFT)
        found += [] if is_determined or model.reads_time() else _trend(seen, _may_settle(seen, model, is_formula))
        found += [*_forgetting(seen), *_between_variables(seen, noise)]
        found += list(_uneven_noise(seen, noise)) or list(_tails(seen)) or _edges(seen)
    remedy = _RESTART if is_formula else _FREER
    yield from found or list(_drift(seen, remedy)) or _law(seen, remedy)


@torch.no_grad()
def _signal(seen: FitDiagnostics, model: StandardModel) -> float:
    """Return the square of the weakest variable's drift, in standard errors."""
    z, t = seen.starts.to(model.device), seen.times.to(model.device)
    return float((model(z, t).square().div(model.variances(z, t)).cpu() * seen.intervals).sum(0).min())


@torch.no_grad()
def _may_settle(seen: FitDiagnostics, model: StandardModel, is_formula: bool) -> Tensor:
    """Tell for each variable whether the model may give it a well.

    A formula whose drift keeps one sign, as that of a geometric Brownian motion does, makes no claim of stationarity.
    """
    drift = model(seen.starts.to(model.device), seen.times.to(model.device)).cpu()
    least = _ROUNDED * drift.abs().amax(0)
    return ((drift > least).any(0) & (drift < -least).any(0)) | (not is_formula)


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    """Return the correlations between columns, with 0 for those that are small or that chance could explain.

    Outliers have their own check, so they are clipped here.
    """
    first, second = (each.clamp(-5, 5) - each.clamp(-5, 5).mean(0) for each in (first, second))
    products, errors = first.T @ second, (first.square().T @ second.square()).sqrt()
    correlation = products / (first.norm(dim=0)[:, None] * second.norm(dim=0))
    chance = _CHANCE + math.log(max(len(products) / 2, 1)) / 4  # Each pair of variables is another chance of an alarm.
    return torch.where((products.abs() > chance * errors) & (correlation.abs() > _CORRELATION), correlation, 0)


def _memory(seen: FitDiagnostics, measurement_noise: bool) -> Iterator[str]:
    """Check that a residual is uncorrelated with the one before it."""
    correlations = _correlation(*seen.pairs)
    own, names = correlations.diagonal(), seen.names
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
            "that it lacks, such as its velocity; or, if it comes from averaging over frames, smoothing or "
            "interpolation, use the raw values"
        )


def _between_variables(seen: FitDiagnostics, noise: str) -> Iterator[str]:
    """Check that the residuals of different variables are uncorrelated."""
    correlations = _correlation(seen.residuals, seen.residuals).triu(1)
    if correlations.any():
        first, second = divmod(int(correlations.abs().argmax()), len(seen.names))
        remedies = {"full": "Their correlation may change with time", "own": "Let your noise return a matrix for that"}
        remedy = remedies.get(noise, "Pass noise='full' (--noise full)")
        yield (
            f"the noises of {seen.names[first]} and {seen.names[second]} are correlated "
            f"({correlations[first, second]:.2f}). {remedy}"
        )


def _uneven_noise(seen: FitDiagnostics, noise: str) -> Iterator[str]:
    """Check that the size of the residuals does not vary with the state."""
    found, expected = seen.residuals.abs(), seen.expected.abs()
    chance = _CHANCE + math.log(len(seen.names)) / 2  # Each pair of variables is another chance of a false alarm.
    remedies = {"state": "It may change with time", "own": "Your noise has the wrong shape; noise='state' learns one"}
    remedy = remedies.get(noise, "Pass noise='state' (--noise state), or try the log")
    for position, name in enumerate(seen.names if len(found) >= 40 * _BINS else ()):
        bins = seen.starts[:, position].argsort().tensor_split(_BINS)
        sizes = torch.stack([found[rows].mean(0) / expected[rows].mean(0) for rows in bins])
        ratios = sizes.amax(0) / sizes.amin(0)
        if ratios.max() > _UNEVEN_NOISE * math.exp(chance / math.sqrt(len(bins[-1]))):
            noisy = seen.names[int(ratios.argmax())]
            yield f"the noise of {noisy} varies {ratios.max():.1f}-fold with {name}. {remedy}"
            return


def _edges(seen: FitDiagnostics) -> Iterator[str]:
    if seen.edges is not None and (sizes := seen.edges.abs()).max() > math.log(_WRONG_EDGE):
        end, position, noisy = (sizes == sizes.max()).nonzero()[0].tolist()
        yield (
            f"where {seen.names[position]} is {('lowest', 'highest')[end]}, the model's noise of {seen.names[noisy]} "
            f"is {seen.edges[end, position, noisy].exp():.2f} times the data's. Fit a transform whose noise is more "
            "even, such as the log or the root"
        )


def _drift(seen: FitDiagnostics, remedy: str) -> Iterator[str]:
    """Check that the mean of the residuals does not vary with the state, by a chi-squared test over bins."""
    count, misses = 2 * _BINS, seen.residuals - seen.expected
    for position, name in enumerate(seen.names if len(misses) >= 40 * count else ()):
        bins = seen.starts[:, position].argsort().tensor_split(count)
        squares = sum(misses[rows].sum(0).square() / misses[rows].square().sum(0) for rows in bins)
        excess = (torch.as_tensor(squares) - count).nan_to_num(0)
        size = (2 * excess.clamp_min(0) / seen.intervals.sum()).sqrt()
        if (fails := (excess > 1.5 * _CHANCE * math.sqrt(2 * count)) & (size > _DRIFT_ERROR)).any():
            missed = seen.names[int(fails.float().argmax())]
            yield f"the mean residual of {missed} varies with {name}, so the drift has the wrong shape. {remedy}"
            return


def _tails(seen: FitDiagnostics) -> Iterator[str]:
    """Check for heavy tails. The scale comes from the median, because the tails themselves have inflated σ."""
    count, sizes, own = len(seen.residuals), seen.residuals.abs(), seen.expected.abs()
    # The median of a standard normal's size is 0.6745.
    found, expected = ((each > _FAR * each.median(0).values / 0.6745).sum(0) for each in (sizes, own))
    excess = found - 2 * expected - _CHANCE * (expected + 2).sqrt() - _MANY_FAR * count
    gross = (sizes.square().amax(0) > max(100, 0.05 * count)) & (own.amax(0) < 6)
    if (fails := (excess > 0) | gross).any():
        worst = int(fails.float().argmax())
        yield (
            f"the residuals of {seen.names[worst]} have heavy tails: {found[worst] / count:.2%} lie beyond {_FAR} "
            f"standard deviations, and the largest is {sizes[:, worst].max():.0f}. Look for "
            "outliers, marks for gaps (--missing) and joined runs (--track); true jumps are beyond this model"
        )


def _trend(seen: FitDiagnostics, examined: Tensor) -> Iterator[str]:
    """Check that the data are stationary: that they neither wander like a random walk nor shift late in the runs."""
    runs = [run for run in seen.runs if len(run) >= 4]
    if not runs:
        return
    is_positive, crossings = (torch.cat(runs) > 0).all(0), _crossings(runs)
    crossings = torch.where(is_positive, crossings.fmin(_crossings([run.abs().log() for run in runs])), crossings)
    if (wanders := examined & ((crossings < _fewest(crossings)) | (_late_shift(runs) > _SHIFT))).any():
        worst = int(wanders.float().argmax())
        remedy = "try the log (--transform log), and its increments" if is_positive[worst] else "try its increments"
        yield (
            f"{seen.names[worst]} is not stationary, or the series is too short to tell, so the wells and the "
            f"invariant law are guesses. Take out a trend; if it grows or wanders, {remedy}"
        )


def _fewest(crossings: Tensor) -> float:
    """Return the fewest crossings that show a variable to be stationary.

    If most of many variables are, then one of them may fall short by chance. The log of c crossings has an error of
    about 2/√c.
    """
    typical = float(crossings.median())
    if len(crossings) < _MANY_VARIABLES or not typical >= _FEWEST_CROSSINGS:
        return _FEWEST_CROSSINGS
    chance = -NormalDist().inv_cdf(0.005 / len(crossings))
    return min(_FEWEST_CROSSINGS, typical * math.exp(-2 * chance / math.sqrt(typical)))


def _forgetting(seen: FitDiagnostics) -> Iterator[str]:
    """Check that an observation says something about the next, without which the data cannot show a speed."""
    neighbours, size = torch.cat([torch.cat([run[:-1], run[1:]], 1) for run in seen.runs]), len(seen.names)
    memory = neighbours.T.corrcoef()[:size, size:].abs().amax(0)
    if memory.min() < _CORRELATION:
        yield (
            f"{seen.names[int(memory.argmin())]} all but forgets the last observation (correlation "
            f"{memory.min():.2f}), so the data show its law but not its speed, and the sizes of the drift and σ are "
            "guesses. Observe it more often, or fit the law alone with loss='score'"
        )


def _crossings(runs: list[Tensor]) -> Tensor:
    """Estimate how often the data cross their own spread, from long increments, which feel measurement noise less."""

    def moved(count: int) -> Tensor:
        return torch.stack([run[:: max(1, len(run) // count)].diff(dim=0).square().sum(0) for run in runs]).sum(0)

    # A smooth oscillation has short increments, so fewer and longer ones count too, less their sampling error.
    return moved(2000).maximum(moved(100) / 1.4) / torch.cat(runs).var(0)


def _late_shift(runs: list[Tensor]) -> Tensor:
    """Return the shift of the first or second moment from the runs' third quarters to their last, if beyond chance.

    The first half of each run is ignored, because a run may start out of equilibrium.
    """
    everything = torch.cat(runs)
    centre, scale = everything.mean(0), everything.std(0)
    if len(runs) < _MANY_RUNS:
        return torch.zeros_like(scale)
    quarters = [((run - centre) / scale).tensor_split(4)[2:] for run in runs[:2000]]
    moments = torch.stack([torch.stack([part.mean(0), (part**2).mean(0)]) for pair in quarters for part in pair])
    shifts = moments[1::2] - moments[::2]
    mean, error = shifts.mean(0).abs(), shifts.std(0) / math.sqrt(len(shifts))
    return torch.where(mean > _CHANCE * error, mean, 0).amax(0)


def _law(seen: FitDiagnostics, remedy: str) -> Iterator[str]:
    """Check the data's law and autocorrelation against those of the replicated data sets."""
    distance, by_chance = seen.replicates.distances()
    if not ((excess := distance - (2 * by_chance).clamp_min(_DISTANCE)) <= 0).all():
        worst = int(excess.nan_to_num(math.inf).argmax())
        yield f"its law of {seen.names[worst]} is {distance[worst]:.2f} standard deviations from the data's. {remedy}"
    lags, found, replicates = seen.replicates.autocorrelations()
    misses = (torch.cat([found[None], replicates]) - replicates.mean(0)).abs().nan_to_num(0)
    factor = 2.3 + 0.25 * math.log(len(seen.names))  # Each variable is another chance of a false alarm.
    excess = misses[0] - (factor * misses[1:].amax(0)).clamp_min(_MEMORY)
    if excess.max() > 0:
        lag, worst = divmod(int(excess.argmax()), len(seen.names))
        yield (
            f"at a lag of {lags[lag]:.3g}, the autocorrelation of {seen.names[worst]} is {found[lag, worst]:.2f} "
            f"in the data and {replicates[:, lag, worst].mean():.2f} in the model. Something slower drives it, such as "
            "a season, a trend or a hidden variable: take that out, or add it as a variable"
        )
