"""Takes the few constants of a drift or a noise to the maximum of the likelihood, and gives their standard errors.

The likelihood treats a transition as Gaussian. That gives consistent estimates whatever its true shape, provided that
its mean and covariance are right. Sigma points give those exactly for a linear equation. For any other, the model's own
simulated transitions show the bias that is left.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tamed_torch.learning.bias import without_bias
from tamed_torch.learning.likelihood import MOST_SUBSTEPS, Likelihood
from tamed_torch.learning.magnitudes import search_magnitudes
from tamed_torch.learning.model import StandardModel
from tamed_torch.learning.observations import Ordered, select
from tamed_torch.learning.refinement import flat
from tamed_torch.learning.rivals import move_to_a_better_optimum
from tamed_torch.learning.scoring import Local, Scoring

# Every number here is a judgement. The counts bound the time of a fit that never arrives.
_EULER_ITERATIONS, _ITERATIONS, _ROUGH_ROWS = 100, 30, 4096
_SHORT = 0.25  # A fit has not converged if its squared distance from the optimum, in standard errors, is above this.
# Two standard errors from the optimum, the loss should have risen by 2. These are the limits of that rise.
_FLAT, _STEEP = 0.5, 1000.0
_HOPELESS = 1e36  # Only a noise that is below the rounding of the data gives so large a loss.
_ROWS_PROBED, _SINGULAR = 64, 1e4  # An Euler step whose loss is so many times that of substeps lacks some noise.


class FittedConstants(NamedTuple):
    """The standard errors by name, or None if the fit has not converged, with a sentence on any fault."""

    stderr: dict[str, Tensor] | None
    problem: str | None
    substeps: int


class Mechanism:
    """The `named` parameters of a user's modules, with any constant noise and measurement noise of the model."""

    def __init__(self, model: StandardModel, named: dict[str, nn.Parameter], rows: Ordered) -> None:
        self._model, self._named, self._rows = model, named, select(rows, device=model.device)
        noises = [model.log_sigma if model.state_noise is None else None, model.mixing, model.log_error]
        self._noises = [each for each in noises if each is not None]
        self._own = sum(each.numel() for each in named.values())

    def start(self) -> None:
        """Go to the optimum for one Euler step, which is cheap and finite from almost any start."""
        with self._scoring() as scoring:
            if not math.isfinite(scoring.loss(scoring.point)):
                raise ValueError(
                    "the drift or the noise overflows or is NaN on the data, but a fit needs finite values to start "
                    "from; start the parameters nearer the answer"
                )
            scoring.likelihood = scoring.likelihood.thinned(4 * _ROUGH_ROWS // self._rows.intervals[0].numel())
            given = scoring.point
            distance, reached = scoring.maximise(_EULER_ITERATIONS, arrived=1.0).distance, scoring.point
            names = [name for name, each in self._named.items() for _ in range(each.numel())]
            of_noise = [n for n, name in enumerate(names) if name.startswith("sigma.")]
            # A constant of the noise's shape may also have arrived, but on a plateau.
            if of_noise and (len(of_noise) > 1 or not distance < 1):
                scoring.move_to(given)
                search_magnitudes(scoring, of_noise)
                scoring.start_at(scoring.point)
                scoring.maximise(_EULER_ITERATIONS, arrived=1.0)
                scoring.move_to(min(reached, scoring.point, key=scoring.loss))

    def fit(self, is_one_step: bool, seed: int) -> FittedConstants:
        """Go to the optimum, and judge it."""
        with self._scoring() as scoring:
            if _HOPELESS < scoring.loss(scoring.point) < math.inf:  # No number of substeps would resolve such a loss.
                return FittedConstants(None, _NO_NOISE, 0)
            is_rough = not is_one_step and self._may_be_biased(scoring.likelihood)
            here, unresolved = (scoring.maximise(_EULER_ITERATIONS), 0.0) if is_one_step else _climb(scoring, is_rough)
            distance, substeps, corrected = here.distance, scoring.likelihood.substeps, None
            if not here.is_finite:
                return FittedConstants(None, _NOT_FINITE, substeps)
            loose = self._loose(scoring, here)
            if is_rough and distance < _SHORT and not loose.any():
                substeps, unresolved = 2 * substeps, unresolved if substeps >= MOST_SUBSTEPS else 0.0
                corrected = without_bias(scoring, here, substeps, seed)
            # The sandwich allows for transitions that are not Gaussian, but tends to be too small in a short series.
            inverse, distance = here.inverse(), corrected.distance if corrected else distance
            covariances = [corrected.covariance] if corrected else [inverse, inverse @ here.scatter @ inverse]
            stderr = self._by_name(scoring, covariances, loose)
            reached = scoring.point[: self._own]
        stderr = {name: each.to(self._named.get(name, self._model.log_sigma)) for name, each in stderr.items()}
        problem = self._problem(distance, unresolved, loose, reached, stderr)
        if problem and (is_flat := loose & (here.information.diagonal()[: self._own] == 0)).any():
            problem += (
                f". A small change of {self._labels(is_flat)} has no effect at all. If it is the place of a switch, as "
                "in t > t0, write torch.sigmoid((t - t0) / width), with a width of about one interval"
            )
        return FittedConstants(stderr if distance < _SHORT else None, problem, substeps)

    def finds_better(self, given: dict[str, Tensor], found: FittedConstants, seed: int) -> bool:
        """Go to a higher optimum than the one `found`, if the `given` constants or other starts lead to one."""
        with self._scoring() as scoring:
            scoring.likelihood = replace(scoring.likelihood, substeps=found.substeps)
            start, scatters = flat(given[name] for name in self._named), self._model.log_error is not None
            return move_to_a_better_optimum(scoring, start, found.stderr is None or bool(found.problem), scatters, seed)

    @contextlib.contextmanager
    def at_the_optimum(self, is_one_step: bool) -> Iterator[float]:
        """Go near the optimum for a while, and give the log-likelihood that this gains."""
        with self._scoring() as scoring:
            start = scoring.point
            try:
                if not is_one_step:
                    scoring.likelihood = scoring.likelihood.resolved(roughly=True)[0]
                scoring.maximise(_ITERATIONS, arrived=1.0)
                yield scoring.loss(start) - scoring.loss(scoring.point)
            finally:
                scoring.move_to(start)

    @contextlib.contextmanager
    def _scoring(self) -> Iterator[Scoring]:
        """Hold the weights in float64 for a while."""
        model, weights = self._model, [*self._named.values(), *self._noises]
        likelihood = Likelihood(model.dynamics(), lambda: model.error().double(), self._rows)
        free = flat(
            torch.ones_like(each).tril(-1) if each is model.mixing else torch.ones_like(each) for each in weights
        )
        held = [each.data for each in weights]
        try:
            for each in weights:
                each.grad, each.data = None, each.data.to(torch.float64, copy=True)
            with torch.no_grad():
                yield Scoring(_with_noise_everywhere(likelihood), list(weights), self._own, free > 0)
        finally:
            for each, data in zip(weights, held, strict=True):
                each.data = data.copy_(each.data)

    def _may_be_biased(self, likelihood: Likelihood) -> bool:
        """Tell whether the moments may be inexact, as they are unless the drift is affine and the noise constant."""
        if self._model.log_error is not None:
            return False
        x, t = (each[:: 1 + len(each) // 256] for each in (self._rows.states, self._rows.times))
        one, other, middle = (likelihood.dynamics.drift(at, t) for at in (x, x.flip(0), (x + x.flip(0)) / 2))
        is_affine = (one + other - 2 * middle).abs().max() <= 1e-7 * (one - other).abs().max()
        return not (is_affine and likelihood.dynamics.has_constant_noise)

    def _loose(self, scoring: Scoring, here: Local) -> Tensor:
        """Tell for each of the user's constants whether the data leave it undetermined."""
        loose, covariance, least = here.unseen()[: self._own], here.inverse(), scoring.loss(scoring.point)
        errors = covariance.diagonal().sqrt()
        for index in range(self._own):
            # Only a constant that is known poorly beside its size can feel the curvature of its own formula.
            if not loose[index] and errors[index] > 0.25 * scoring.point[index].abs():
                move = 2 * covariance[index] / errors[index]
                rise = min(scoring.loss(scoring.point + move), scoring.loss(scoring.point - move)) - least
                loose[index] = not _FLAT < rise < _STEEP
        return loose

    def _by_name(self, scoring: Scoring, covariances: list[Tensor], loose: Tensor) -> dict[str, Tensor]:
        """Return the largest standard errors that the covariances give, in the data's units."""
        point = scoring.point

        def reported(at: Tensor) -> dict[str, Tensor]:
            scoring.move_to(at)
            return {name: each.detach().clone() for name, each in (self._named | self._model.noises()).items()}

        jacobian = torch.eye(len(flat(reported(point).values())), len(point), dtype=torch.float64)
        for index, shift in list(enumerate(1e-6 * torch.eye(len(point), dtype=torch.float64)))[self._own :]:
            jacobian[:, index] = (
                flat(reported(point + shift).values()) - flat(reported(point - shift).values())
            ) / 2e-6
        values = reported(point)
        errors = torch.stack([(jacobian @ each * jacobian).sum(1) for each in covariances]).amax(0).sqrt()
        errors[(errors == 0) & (flat(values.values()) != 0)] = math.nan  # This noise has shrunk to nothing.
        errors[: self._own][loose] = math.inf
        parts = errors.split([each.numel() for each in values.values()])
        return {name: part.view(each.shape) for (name, each), part in zip(values.items(), parts, strict=True)}

    def _problem(
        self, distance: float, unresolved: float, loose: Tensor, reached: Tensor, stderr: dict[str, Tensor]
    ) -> str | None:
        if loose.any():
            return (
                f"{'' if distance < _SHORT else 'the fit has not converged, and '}the data do not identify "
                f"{self._labels(loose)}: other values fit about as well. If the formula has a redundant parameter, "
                "hold fixed one of these with requires_grad_(False). If it is on a plateau, start its parameters "
                "nearer the answer"
            )
        if not distance < _SHORT:
            return (
                f"the fit has not converged: it is {math.sqrt(distance):.2g} standard errors from an optimum. Start "
                "the parameters nearer the answer, or hold fixed one that the data hardly determine"
            )
        if not unresolved < 4:
            return (
                "the fitted model changes too fast for its likelihood to be computed across these intervals, so the "
                "constants may be off by more than their standard errors. Observe more often, or leave out the fastest "
                "variable"
            )
        if not self._named:  # The formula is known, and only the noise was fitted.
            return None
        errors = flat(stderr[name] for name in self._named)
        if (rounded := (flat(self._named.values()) - reached).abs() > errors / 2).any():
            return (
                f"the data determine {self._labels(rounded)} more finely than the parameter's dtype can hold. Call "
                ".double() on your module before the fit"
            )
        return None

    def _labels(self, chosen: Tensor) -> str:
        labels = [label for name, each in self._named.items() for label in entry_names(name, each)]
        labels = [label for label, is_chosen in zip(labels, chosen, strict=True) if is_chosen]
        return ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")


_NO_NOISE = (
    "the fit has not converged: the noise is next to 0 where the data still move. Start its parameters nearer the "
    "answer, so that it is positive on all of the data"
)
_NOT_FINITE = (
    "the fit has not converged: your module has a gradient that is not finite on some of the data. Start its "
    "parameters nearer the answer, and away from the edge of their range"
)


def entry_names(name: str, tensor: Tensor) -> list[str]:
    """Return a name for each entry of a tensor, in the order of `flatten`."""
    return [name] if tensor.numel() == 1 else [f"{name}{each}" for each in torch.ones(tensor.shape).nonzero().tolist()]


def _with_noise_everywhere(euler: Likelihood) -> Likelihood:
    """Add substeps if a variable gets its noise only through the drift, as a position does from its velocity."""
    some = euler.thinned(_ROWS_PROBED)
    if (loss := some.loss()) > _SINGULAR * some.rows.states.numel() and loss < math.inf:
        return euler.resolved(roughly=True)[0] if _SINGULAR * replace(some, substeps=4).loss() < loss else euler
    return euler


def _climb(scoring: Scoring, roughly: bool) -> tuple[Local, float]:
    """Maximise with as many substeps as the optimum needs. Return also what more substeps could be worth."""
    whole = scoring.likelihood
    if len(whole.rows.states) > 2 * (few := max(256, _ROUGH_ROWS // whole.rows.intervals[0].numel())):
        scoring.likelihood = whole.thinned(few).resolved(roughly=True)[0]
        scoring.maximise(_ITERATIONS, arrived=1.0)
    scoring.likelihood = whole.resolved(roughly)[0]
    while True:  # The drift shows how stiff it is only as the fit goes on.
        here, (finer, unresolved) = scoring.maximise(_ITERATIONS), scoring.likelihood.resolved(roughly)
        if finer.substeps == scoring.likelihood.substeps or not here.distance < _SHORT:
            return here, unresolved
        scoring.likelihood = finer
