"""A linear drift with only those squares, products and cubes that the data insist on, for many variables and few rows.

A network has thousands of weights there, and forecasts worse than a line. With no term beyond the linear ones, this
fit gives the forecasts of a vector autoregression. The result is a `ConfiningDrift` whose perceptron is switched off.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tamed_torch.learning.likelihood import Likelihood
from tamed_torch.learning.model import StandardModel, in_standard_units
from tamed_torch.learning.moments import Propagator
from tamed_torch.learning.observations import Transitions
from tamed_torch.networks import ConfiningDrift
from tamed_torch.support import randomness

# Every number here is a judgement. Few variables or many rows suit the network, and the other limits bound the cost.
_FEWEST_VARIABLES, _MOST_ROWS, _MOST_ENTRIES, _MOST_TERMS = 3, 1 << 15, 1 << 24, 8
_ROUNDS, _CHOOSING_ROUNDS, _NOISE_ROUNDS = 30, 4, 6
_FALSE_TERMS = 0.05  # About this many terms enter a whole model by chance.
_TOGETHER = 5.0  # A family of terms must be this many standard deviations of its chi-squared statistic beyond chance.
_CLEARLY = 2.0  # The network must win on the held-out rows by this many standard errors.
_FASTEST = 6.0  # The data cannot show a rate times an interval beyond this, and it would need more substeps.
# The box reaches beyond the data by this share of their range: far for a linear variable, and a little for any other.
_LINEAR_MARGIN, _MARGIN = 2.0, 0.1


@dataclass(frozen=True)
class Polynomial:
    """A drift whose features are 1, each z, and products of three entries of (1, z)."""

    terms: Tensor  # (terms, 3): the entries in each product, in increasing order.
    weights: Tensor  # (1 + d + terms, d)

    def __call__(self, z: Tensor, t: Any = None) -> Tensor:
        return _features(z, self.terms) @ self.weights

    @property
    def matrix(self) -> Tensor:
        """Return the mean Jacobian under a standard normal, which acts on rows from the right."""
        matrix = self.weights[1 : 1 + self.weights.shape[1]].clone()
        cubes = self.terms[:, 0] > 0
        return matrix.index_add_(0, self.terms[cubes, 0] - 1, 3 * self.weights[1 + len(matrix) :][cubes])


def suits(rows: Transitions) -> bool:
    """Tell whether the data have enough variables, and few enough rows, for this fit to be tried."""
    count, size = rows.states.shape
    return size >= _FEWEST_VARIABLES and 2 * size + 4 < count <= _MOST_ROWS


@torch.no_grad()
def terms_to_try(model: StandardModel, training: Transitions, held_out: Transitions) -> tuple[Tensor, bool]:
    """Return the terms to choose from, and whether the model's network clearly forecasts the held-out rows better.

    All three drifts are compared as they come from one Euler step on the `training` rows.
    """
    every = _candidates(*training.states.shape)
    slopes = (training.next_states - training.states) / training.intervals
    linear, sparse = (_regress(training.states, slopes, training.intervals, each) for each in (every[:0], every))
    root = torch.linalg.cholesky_ex(_covariance((slopes - sparse(training.states)) * training.intervals.sqrt()))[0]

    def losses(drift: Tensor) -> Tensor:
        misses = (held_out.next_states - held_out.states - held_out.intervals * drift) / held_out.intervals.sqrt()
        return torch.linalg.solve_triangular(root, misses.T, upper=False).square().sum(0)

    of_linear, of_sparse = losses(linear(held_out.states)), losses(sparse(held_out.states))
    is_linear = bool(of_linear.sum() < of_sparse.sum())
    # The network's linear part is fitted anew, so that it can win only by its shape, and not by early stopping.
    seen, unseen = (model(each.states.to(model.log_sigma)).cpu().double() for each in (training, held_out))
    correction = _regress(training.states, slopes - seen, training.intervals, every[:0])
    gains = (of_linear if is_linear else of_sparse) - losses(unseen + correction(held_out.states))
    return every[:0] if is_linear else every, bool(gains.mean() > _CLEARLY * gains.std() / math.sqrt(len(gains)))


@torch.no_grad()
def fit_sparse(model: StandardModel, rows: Transitions, candidates: Tensor, is_one_step: bool, seed: int) -> int:
    """Give the model a sparse drift and its constant noise. Return the substeps that an interval needs, or 0."""
    slopes = (rows.next_states - rows.states) / rows.intervals
    drift = _regress(rows.states, slopes, rows.intervals, candidates)
    residuals = (slopes - drift(rows.states)) * rows.intervals.sqrt()
    if not is_one_step:
        drift, residuals = _across_intervals(drift, rows, candidates, residuals, seed)
    model.units = model.units | _box(drift, model.units)
    model.network = in_standard_units(_as_network(drift), model.units).to(model.device)
    # Each weight that was fitted has taken one row's share out of its variable's residuals.
    spare = len(residuals) - (1 + residuals.shape[1] + _chosen(drift).sum(0))
    allowance = (len(residuals) / spare.double()).sqrt()
    model.set_constant_noise((allowance * residuals).to(model.log_sigma))
    if is_one_step:
        return 0
    substeps = _substeps(drift, rows)
    for _ in range(_NOISE_ROUNDS):  # The drift shrinks and turns the noise on its way across an interval.
        sigma = model.sigma(model.log_sigma[None])[0].cpu().double()
        found = Likelihood(_dynamics(drift, sigma, rows), torch.zeros(len(sigma)).double, rows, substeps)
        scaled = torch.cat([_as_noise(chunk, sigma, allowance) for chunk in found.chunks()])
        if not scaled.isfinite().all():
            break
        before = model.log_sigma.clone()
        model.set_constant_noise(scaled.to(model.log_sigma))
        if (model.log_sigma - before).abs().max() < 0.1 / math.sqrt(len(scaled)):
            break
    return substeps


def _as_noise(likelihood: Likelihood, sigma: Tensor, allowance: Tensor) -> Tensor:
    """Return the residuals in the units of `sigma`, so that their covariance is σσᵀ if the noise is right."""
    seen = likelihood.innovations()
    if sigma.ndim == 2:
        return seen.residuals @ sigma.T * allowance
    return (likelihood.rows.next_states - seen.means) / seen.roots.norm(dim=2) * sigma * allowance


def _across_intervals(
    drift: Polynomial, rows: Transitions, candidates: Tensor, residuals: Tensor, seed: int
) -> tuple[Polynomial, Tensor]:
    """Correct a drift until the mean of its own transitions fits, and return it with its residuals for unit time.

    A change of the drift acts, to second order, at the middle of an interval. So each round takes the residuals back
    to there, and regresses them on the features there.
    """
    start, end, interval, t = rows

    def examined(drift: Polynomial, sigma: Tensor) -> tuple[Tensor, Tensor, float]:
        """Return the middle of each transition, the residuals there, and the loss."""
        if not _coarseness(drift, rows) < _FASTEST:
            return start, start, math.inf
        dynamics, substeps = _dynamics(drift, sigma, rows), _substeps(drift, rows)
        middles = dynamics.simulate(substeps // 2, start, t, interval / 2, 1, seed).ends.mean(0)
        misses = (end - dynamics.simulate(substeps, start, t, interval, 2, seed).ends.mean(0)) / interval.sqrt()
        back = torch.linalg.matrix_exp(-drift.matrix * interval.median() / 2)
        return middles, misses @ back, len(start) / 2 * float(_covariance(misses).logdet().nan_to_num(math.inf))

    sigma, length = torch.linalg.cholesky_ex(_covariance(residuals))[0], 1.0
    middles, found, loss = examined(drift, sigma)
    for number in range(_ROUNDS if math.isfinite(loss) else 0):
        residuals, is_choosing = found, number < _CHOOSING_ROUNDS
        if is_choosing and number:
            sigma = torch.linalg.cholesky_ex(_covariance(residuals))[0]
            loss = examined(drift, sigma)[2]
        slopes = drift(middles) + length * residuals / interval.sqrt()
        if is_choosing and length == 1:
            trial = _regress(middles, slopes, interval, candidates)
        else:
            trial = _regress(middles, slopes, interval, drift.terms, _chosen(drift))
        *there, reached = examined(trial, sigma)
        # A term that is dropped may cost as much as it needed to enter.
        dropped = max(0, int(_chosen(drift).sum() - _chosen(trial).sum()))
        if reached < loss + dropped * _threshold(candidates, start.shape[1]) / 2:
            is_settled = abs(loss - reached) < 0.01
            drift, (middles, found), loss, length = trial, there, reached, min(1.0, 2 * length)
            if is_settled:
                break
        elif (length := length / 2) < 0.1:
            break
    return drift, found if math.isfinite(loss) else residuals


def _regress(z: Tensor, slopes: Tensor, interval: Tensor, terms: Tensor, chosen: Tensor | None = None) -> Polynomial:
    """Fit each variable's slope by least squares, on the linear features and on the terms that are `chosen` for it."""
    features, targets, size = _features(z, terms) * interval.sqrt(), slopes * interval.sqrt(), z.shape[1]
    linear, others = features[:, : 1 + size], features[:, 1 + size :]
    inverse = torch.linalg.pinv(linear, rtol=1e-7)
    free, left = others - linear @ (inverse @ others), targets - linear @ (inverse @ targets)
    if chosen is None:
        chosen = torch.stack([_stepwise(free, each, _threshold(terms, size)) for each in left.T], 1)
        chosen |= _shared_powers(free, left, terms)
    weights = torch.zeros(chosen.shape, dtype=z.dtype)
    for variable, own in enumerate(chosen.T):
        weights[own, variable] = torch.linalg.pinv(free[:, own]) @ left[:, variable]
    used = chosen.any(1)
    return Polynomial(terms[used], torch.cat([inverse @ (targets - others @ weights), weights[used]]))


def _shared_powers(features: Tensor, targets: Tensor, terms: Tensor) -> Tensor:
    """Choose every variable's own square, or its own cube, if together they are beyond chance though none is alone."""
    size = targets.shape[1]
    chosen = torch.zeros(len(terms), size, dtype=torch.bool)
    for is_cube in (False, True):
        (own,) = ((terms[:, 1] == terms[:, 2]) & ((terms[:, 0] > 0) == is_cube)).nonzero(as_tuple=True)
        if len(own) == size:
            scores = features[:, own] * targets
            square = scores.sum(0) @ torch.linalg.pinv(scores.T @ scores) @ scores.sum(0)
            chosen[own, torch.arange(size)] = square > size + _TOGETHER * math.sqrt(2 * size)
    return chosen


def _stepwise(features: Tensor, target: Tensor, threshold: float) -> Tensor:
    """Choose features one at a time, while the best one's squared t statistic is above the threshold."""
    chosen = torch.zeros(features.shape[1], dtype=torch.bool)
    for _ in range(min(_MOST_TERMS, len(chosen), len(target) // 20)):
        products, sizes = target @ features, features.square().sum(0)
        gains = torch.where(chosen | (sizes < 1e-12 * len(target)), 0, products.square() / sizes)
        best = int(gains.argmax())
        column = features[:, best]
        left = target - column * products[best] / sizes[best]
        # The second variance allows for a noise that grows with the state, and the first for a few far rows.
        variance = torch.maximum(left.square().mean(), (left * column).square().sum() / sizes[best])
        if not gains[best] > threshold * variance:
            break
        chosen[best], target = True, left
        features = features - column[:, None] * (column @ features / sizes[best])
    return chosen


def _threshold(candidates: Tensor, size: int) -> float:
    """Return the square that the largest of all the candidates' normal statistics seldom exceeds."""
    share = torch.tensor(_FALSE_TERMS / 2 / max(1, len(candidates) * size), dtype=torch.float64)
    return float(torch.special.ndtri(share)) ** 2


def _chosen(drift: Polynomial) -> Tensor:
    return drift.weights[1 + drift.weights.shape[1] :] != 0


def _candidates(count: int, size: int) -> Tensor:
    """Return every square and cube, and every product of two variables unless there are too many."""
    each = torch.arange(1, size + 1)
    has_products = count * size**2 // 2 <= _MOST_ENTRIES
    pairs = torch.combinations(each, with_replacement=True) if has_products else each[:, None].expand(-1, 2)
    return torch.cat([torch.nn.functional.pad(pairs, (1, 0)), each[:, None].expand(-1, 3)])


def _features(z: Tensor, terms: Tensor) -> Tensor:
    linear = torch.cat([torch.ones_like(z[:, :1]), z], 1)
    return torch.cat([linear, linear[:, terms[:, 0]] * linear[:, terms[:, 1]] * linear[:, terms[:, 2]]], 1)


def _covariance(residuals: Tensor) -> Tensor:
    covariance = residuals.T @ residuals / len(residuals)
    return covariance + (1e-9 * covariance.diagonal() + 1e-30).diag()


def _coarseness(drift: Polynomial, rows: Transitions) -> float:
    if not drift.weights.isfinite().all():
        return math.inf
    return float(torch.linalg.eigvals(drift.matrix).abs().max() * rows.intervals.median())


def _substeps(drift: Polynomial, rows: Transitions) -> int:
    longest = _coarseness(drift, rows) * float(rows.intervals.max() / rows.intervals.median())
    return 4 * min(max(1, math.ceil(longest / 2)), 8)


def _dynamics(drift: Polynomial, sigma: Tensor, rows: Transitions) -> Propagator:
    """Return the drift, held within its box as the network's cubics are, with a constant noise."""
    low, high = rows.states.aminmax(dim=0)
    low, high = (low.new_tensor(each) for each in _box(drift, {"low": low.tolist(), "high": high.tolist()}).values())
    return Propagator(
        lambda z, t: drift(z.clamp(low, high)), lambda z, t: sigma.expand(len(z), *sigma.shape), True, low, high, False
    )


def _box(drift: Polynomial, units: dict[str, Any]) -> dict[str, list[float]]:
    low, high = (torch.tensor(units[side], dtype=torch.float64) for side in ("low", "high"))
    is_linear = ~torch.isin(torch.arange(1, len(low) + 1), drift.terms)
    margin = torch.where(is_linear, _LINEAR_MARGIN, _MARGIN) * (high - low)
    return {"low": (low - margin).tolist(), "high": (high + margin).tolist()}


def _as_network(drift: Polynomial) -> ConfiningDrift:
    """Write the polynomial in the network's features, which are u, u² − 1 and u³ − 3u along each direction."""
    size, terms = drift.weights.shape[1], (drift.terms - 1).tolist()
    products = [(i, j) for _, i, j in terms if i != j]
    with randomness.for_first_weights(0):
        network = ConfiningDrift(size, directions=len(products))
    coefficients, bias = torch.zeros(network.coefficients.shape, dtype=torch.float64), drift.weights[0].clone()
    coefficients[0, :size] = drift.weights[1 : 1 + size]
    for (first, i, j), weight in zip(terms, drift.weights[1 + size :], strict=True):
        if first >= 0:
            coefficients[2, i] += weight
            coefficients[0, i] += 3 * weight
        elif i == j:
            coefficients[1, i] += weight
            bias += weight
        else:  # A product is half of what the square of a sum has beyond the two squares.
            place = size + products.index((i, j))
            network.directions[place] = torch.eye(size)[[i, j]].sum(0)
            coefficients[1, place] += weight / 2
            coefficients[1, [i, j]] -= weight / 2
            bias -= weight / 2
    last = network.free.layers[-1]
    last.get_parameter("weight").zero_()
    last.get_parameter("bias").copy_(bias)
    network.coefficients.copy_(coefficients)
    return network
