"""Chooses the loss and the optimiser that suit a model and its data, and trains in two passes.

The first pass trains with the cheapest loss that the data allow, and holds out the end of each run. Its drift shows
how coarse the series is, which decides the loss of the second pass. That pass takes the default drift's last layer to
the mode of its posterior, and trains any other network by more gradient descent, both with the occupation term. A
user's formula starts with least squares, and ends at the maximum of the likelihood alone, since the occupation term can
pull it off its likeliest values.
"""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import nn

from tamed_torch.learning import sparse
from tamed_torch.learning.coarseness import coarseness_of
from tamed_torch.learning.descent import descend
from tamed_torch.learning.formula import has_constants, held_still, is_small, keep_the_better, solve_formula
from tamed_torch.learning.last_layer import ConfidenceBand, LastLayer
from tamed_torch.learning.mechanism import FittedConstants, Mechanism
from tamed_torch.learning.model import StandardModel, in_standard_units, untrained_model
from tamed_torch.learning.objective import Accurate, Objective, modes_to_match
from tamed_torch.learning.observations import BATCH_SIZE, Batches, Observations, Transitions, select
from tamed_torch.learning.refinement import information, polish, refine
from tamed_torch.networks import ConfiningDrift
from tamed_torch.support import progress as bars
from tamed_torch.support import randomness
from tamed_torch.support.precision import has_float64
from tamed_torch.support.tensors import on_the_host

# Limits on the coarseness, which is the interval over the drift's time scale. Up to the first, "auto" keeps one Euler
# step, whose relative bias is half of the coarseness. Up to the second, it takes a transition as Gaussian, and beyond
# that it simulates. Both are judgements that trade bias for time.
_FINE, _COARSE = 0.04, 0.4
# These two limits are judgements, which bound the time of one step of descent and of one pass of the refinement.
_SUBSTEPS_IN_A_BATCH, _MOST_TRANSITIONS = 1 << 13, 1 << 18
_MOST_COMPARED = 1 << 14  # The rows on which a pass must not raise the loss. This too is a judgement.


class Fitter:
    """One fit in progress. `asked` holds the checked arguments of `fit`.

    Attributes:
        is_formula: Whether the drift is a small module of the user's.
        coarseness: The interval over the drift's time scale, as the first pass sees it.
        constants: What the maximum of the likelihood has shown, if the model has constants.
        problem: A sentence on why the fit cannot be trusted, or None.
    """

    def __init__(self, data: Observations, asked: SimpleNamespace) -> None:
        self._data, self._asked, self._device = data, asked, asked.device
        drift, seed = asked.drift, asked.seed
        model = untrained_model(data.units, drift, asked.noise, not data.ordered, asked.measurement_noise, seed)
        self._model, self._is_own = model.to(asked.device), isinstance(drift, nn.Module)
        own = [each for each in (drift, asked.noise) if isinstance(each, nn.Module)]
        self._training_layers = [layer for module in own for layer in module.modules() if layer.training]
        for module in own:
            module.eval()
        self.objective = Objective(model, modes_to_match(data.units, model), substeps=1, seed=seed)
        self.is_formula = is_small(drift)
        self._rate = 0.05 if self.is_formula else 0.01  # A few parameters may have far to go, so they take long steps.
        # The user's own instance may have weights that are meant to stay as they are.
        is_default = type(model.network) is ConfiningDrift and all(x.requires_grad for x in model.network.parameters())
        self._layer = LastLayer(model.network) if is_default else None  # type: ignore[arg-type]
        self._transitions = data.batches(BATCH_SIZE, seed)
        self.batches = data.windows(BATCH_SIZE, seed) if asked.measurement_noise else self._transitions
        self._has_likelihood = data.ordered and has_float64(asked.device)
        self._solved = {"sigma": asked.noise} if self._has_likelihood and has_constants(asked.noise) else {}
        if not any(each.requires_grad for module in self._solved.values() for each in module.parameters()):
            self._solved = {}  # A noise that is known has nothing to solve for.
        small = {name: each for name, each in (("drift", drift), ("sigma", asked.noise)) if is_small(each)}
        named = nn.ModuleDict(small).named_parameters()
        self._given = {name: each.detach().clone() for name, each in named if each.requires_grad}
        self._is_drift_solved = self._has_overfitted = False
        self.coarseness = 0.0
        self.constants: FittedConstants | None = None
        self.problem: str | None = None

    def run(self) -> None:
        """Train the model."""
        with bars.counter("fitting", self._asked.steps, "step", self._asked.progress) as update:
            self._first_pass(update)
        self._choose_the_loss()
        if self._layer:
            self._fit_the_default_drift(self._layer)
        elif self._has_weights_to_train or not self._solved:
            self._descend_again()
        if self._solved and any(each.requires_grad for each in self._model.parameters()):
            self._maximise_the_likelihood()

    def band(self) -> ConfidenceBand:
        """Return the band of the default drift. Any other drift gets that of a cubic, which is only a rough guide."""
        units, layer = self._model.units, self._layer
        with on_the_host():
            if layer is None:
                with randomness.for_first_weights(0):
                    layer = LastLayer(in_standard_units(ConfiningDrift(len(units["scale"])), units).to(self._device))
                layer.leave_only_cubics()
            covariance = layer.covariance(information(self.objective, layer, self._everything()).effective)
        return ConfidenceBand(layer.network, covariance, units)

    @property
    def _has_weights_to_train(self) -> bool:
        """Tell whether the drift or the noise is a network, whose weights need gradient descent."""
        noise = (
            () if self._model.state_noise is None or "sigma" in self._solved else self._model.state_noise.parameters()
        )
        return "drift" not in self._solved or any(each.requires_grad for each in noise)

    def _first_pass(self, update: Callable[[int], object]) -> None:
        model, asked = self._model, self._asked
        descent = functools.partial(self._descend, self.batches, asked.steps, self._rate, update)
        is_sharp, given = False, copy.deepcopy(model.state_dict())
        if has_formula := self.is_formula and self._data.ordered:
            is_sharp = self._is_drift_solved = solve_formula(model, self._transitions.training, asked.seed)
            if self._has_likelihood and (is_sharp or has_constants(asked.drift)):
                self._solved, self._is_drift_solved = {"drift": asked.drift} | self._solved, True
        if "sigma" in self._solved or (self._solved and not is_sharp):
            self._mechanism().start()
            given |= {name: each.clone() for name, each in model.state_dict().items() if name.startswith("state_noise")}
        if has_formula and not self._is_drift_solved:
            self._is_drift_solved = keep_the_better(self.objective, given, self.batches.validation_batch(), descent)
            if not self._is_drift_solved:
                return
        has_noise_to_train = model.state_noise is not None or asked.measurement_noise
        if self._has_weights_to_train and (has_noise_to_train or not self._is_drift_solved):
            descent()

    def _choose_the_loss(self) -> None:
        objective, loss = self.objective, self._asked.loss
        self.coarseness = coarseness_of(self._model, self._data.transitions) if self._data.ordered else 0.0
        objective.raise_substeps(1.5 * self.coarseness)  # The first pass tends to underestimate the drift's rate.
        if loss == "simulation" or (loss == "auto" and self.coarseness > _COARSE):
            objective.transition = "simulation"
            size = min(self.batches.size, _SUBSTEPS_IN_A_BATCH // objective.substeps // 16 * 16)
            self.batches = self.batches._replace(size=size)
        elif loss == "auto" and self.coarseness > _FINE:
            objective.transition = "gaussian"

    def _fit_the_default_drift(self, layer: LastLayer) -> None:
        """Refine the network, or put a sparse polynomial in its place if the rows are too few for it to do better."""
        model, data, seed = self._model, self._data, self._asked.seed
        has_plain_noise = (
            not self._is_own and self._has_likelihood and model.state_noise is None and model.log_error is None
        )
        if not (has_plain_noise and sparse.suits(training := select(data.exact, ~data.held_out))):
            self._refine_the_last_layer(layer)
            return
        terms, is_network_better = sparse.terms_to_try(model, training, select(data.exact, data.held_out))
        simple = copy.deepcopy(model)
        substeps = sparse.fit_sparse(simple, data.exact, terms, self._asked.loss == "likelihood", seed)
        rival = Accurate(simple, None, substeps, seed, "gaussian") if substeps else Objective(simple, None, 1, seed)
        if is_network_better:
            self._refine_the_last_layer(layer)
            rows = _thinned(data.transitions, self._device, _MOST_COMPARED)
            own = replace(self.objective, transition=rival.transition)
            if own.yardstick(rows)() < rival.yardstick(rows)():
                return
        self.objective, self._model, self._layer = rival, simple, None

    def _refine_the_last_layer(self, layer: LastLayer) -> None:
        with bars.counter("refining", None, "pass", self._asked.progress) as update:
            refine(self.objective, layer, self._everything(), update)
            if self._solved and not self.objective.is_one_step:  # One Euler step has left the noise too weak.
                self._mechanism().fit(False, self._asked.seed)
                refine(self.objective, layer, self._everything(), update)

    def _descend_again(self) -> None:
        # Unless the model overfitted, the held-out time has done its job and may now be trained on as well.
        batches = self.batches if self._has_overfitted else self.batches._replace(training=self.batches.all_rows())
        # The first fit is near the answer, the more so the finer the series, and simulation's steps cost more.
        steps = math.ceil(self._asked.steps * min(0.4, 0.15 + 0.3 * self.coarseness))
        rate = self._rate * min(0.7, 0.3 + self.coarseness)
        can_polish = self.is_formula and any(each.requires_grad for each in self._model.network.parameters())
        with bars.counter("refining", steps, "step", self._asked.progress) as update:
            if not self._is_drift_solved:
                if self._solved and not self.objective.is_one_step:
                    self._mechanism().fit(False, self._asked.seed)
                self._descend(batches, steps, rate, update, with_occupation=True)
            elif (
                self._model.state_noise is not None
            ):  # The noise's shape is learned beside a drift that suits the loss.
                if can_polish:
                    polish(self.objective, self._everything())
                self._descend(batches, steps, rate, update)
            with _threads_for(self._model.network):
                distance = polish(self.objective, self._everything()) if can_polish else 0.0
        self.problem = _not_converged(distance, self._is_drift_solved) if distance else None

    def _maximise_the_likelihood(self) -> None:
        is_one_step = self._asked.loss == "likelihood" and not self._asked.measurement_noise
        mechanism, seed = self._mechanism(), self._asked.seed
        found = mechanism.fit(is_one_step, seed)
        if "drift" in self._solved and self._given and mechanism.finds_better(self._given, found, seed):
            found = mechanism.fit(is_one_step, seed)
        self.constants = found
        self.problem = found.problem or (None if "drift" in self._solved else self.problem)
        if "drift" in self._solved and found.substeps:
            self.objective = Accurate(self._model, None, found.substeps, self._asked.seed, "gaussian")

    def _descend(
        self, batches: Batches, steps: int, rate: float, update: Callable[[int], object], with_occupation: bool = False
    ) -> None:
        """Run gradient descent. It leaves a solved formula alone, and never leaves the user's module worse."""
        model, solve = self._model, None
        if self._layer:
            rows = _thinned(self._transitions.training, self._device)
            solve = functools.partial(_solve_one_step, model, self._layer, rows)
        with contextlib.ExitStack() as stack:
            stack.enter_context(_threads_for(model.network))
            if self._is_own:
                rows = _thinned(batches.training, self._device, _MOST_COMPARED)
                stack.enter_context(self.objective.no_worse(rows, with_occupation))
            for module in [model.network] * self._is_drift_solved + list(self._solved.values()):
                stack.enter_context(held_still(module))
            if any(each.requires_grad for each in model.parameters()):
                self._has_overfitted = descend(
                    self.objective, batches, steps, rate, update, training_layers=self._training_layers,
                    with_occupation=with_occupation, closed_form=solve,
                )  # fmt: skip

    def _mechanism(self) -> Mechanism:
        """Return the constants with all the data, under the names that the fitted model gives them."""
        named = {name: each for name, each in nn.ModuleDict(self._solved).named_parameters() if each.requires_grad}
        rows: Any = self._data.exact
        if self._asked.measurement_noise:
            rows = self._data.windows(BATCH_SIZE, 0, exact=True).all_rows()
        return Mechanism(self._model, named, _thinned(rows, self._device))

    def _everything(self) -> Any:
        return _thinned(self.batches.all_rows(), self._device)


def _not_converged(distance: float, is_solved: bool) -> str:
    """Return the warning for a formula that is `distance` standard errors from an optimum."""
    problem = f"is {distance:.0f} standard errors from an optimum"
    problem = problem if math.isfinite(distance) else "has a gradient that is not finite on some of the data"
    remedy = "Start its parameters nearer the answer, or hold fixed one that the data hardly determine"
    remedy += "" if is_solved else "; if it is a network, scale its inputs and outputs to a size of about 1"
    return f"the fit has not converged: your module {problem}. {remedy}"


@torch.no_grad()
def _solve_one_step(model: StandardModel, layer: LastLayer, transitions: Transitions) -> None:
    """Set the last layer and a constant noise to the values that are likeliest for one Euler step."""
    residuals = (transitions.next_states - transitions.states) / transitions.intervals.sqrt()
    varies = model.state_noise is not None and model.log_error is None
    variances = model.variances(transitions.states, transitions.times)
    for _ in range(2):
        sd = residuals.square().mean(0).sqrt().expand_as(residuals)
        residuals = layer.solve(transitions, variances if varies else sd.square())
    if model.log_error is not None:  # Measurement noise inflates the drift as it does the variance of an increment.
        layer.set(layer.weights * (1 - torch.tensor(model.units["error_share"], dtype=torch.float64))[:, None])
    else:
        model.set_constant_noise(residuals)


def _thinned(batch: Any, device: torch.device, most: int = _MOST_TRANSITIONS) -> Any:
    """Return evenly spaced rows on `device`, few enough for one pass."""
    count = getattr(batch, "intervals", batch.states[:, 0]).numel()
    return select(batch, slice(None, None, math.ceil(count / most)), device)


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
