"""Fits a user's formula by least squares, which does not depend on the units of its parameters.

Adam moves every parameter by about the same amount in a step, so it ruins one that is much smaller than 1, and never
reaches one that is much larger.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tamed_torch.learning.model import StandardModel
from tamed_torch.learning.objective import Objective
from tamed_torch.learning.observations import Batch, Transitions, select
from tamed_torch.learning.refinement import ARRIVED, UNSEEN, assign, flat
from tamed_torch.networks import Network

# These are judgements. The first three bound the time, most of which goes on a network that never arrives.
_MOST_ROWS, _ITERATIONS, _MOST_TRIED_ALONE = 1 << 14, 40, 10
_MOST_PARAMETERS, _MOST_CONSTANTS, _RESTARTS = 100, 30, 10
_CLEARLY = 2.0  # A restart must gain this much log-likelihood, so that the user's start decides between equal optima.
_DAMPINGS = [10.0**power for power in range(-8, 13)]


class _Linearised(NamedTuple):
    """What the residuals' Jacobian says about the optimum."""

    distance: float  # Squared, in standard errors.
    step: Callable[[float], Tensor]  # A function of the damping.
    is_sharp: bool  # Whether the data determine every parameter, as they do not on a plateau or in most networks.


def is_small(module: Any) -> bool:
    """Tell whether something is a module of the user's with few enough parameters to count as a formula."""
    is_own = isinstance(module, nn.Module) and not isinstance(module, Network)
    return is_own and sum(each.numel() for each in module.parameters()) <= _MOST_PARAMETERS


def has_constants(module: Any) -> bool:
    """Tell whether a module's form shows that each of its parameters has a meaning, as a network's weights do not."""
    if not is_small(module):
        return False
    matrices = [each for each in module.parameters() if each.ndim > 1 and each.requires_grad]
    return len(matrices) < 2 and sum(each.numel() for each in module.parameters()) <= _MOST_CONSTANTS


def solve_formula(model: StandardModel, training: Any, seed: int) -> bool:
    """Fit the formula to one Euler step by least squares, and return whether that found a sharp optimum.

    If it finds none for a module that has constants, it starts again with each constant at other orders of magnitude.
    """
    rows = select(training, slice(None, None, math.ceil(len(training.states) / _MOST_ROWS)), model.device)
    if not math.isfinite(model.stiffness(rows.states, rows.times)):
        raise ValueError(
            "the drift overflows or is NaN on the data, but a fit needs finite values to start from; start its "
            "parameters nearer the answer"
        )
    if not (weights := [each for each in model.network.parameters() if each.requires_grad]):
        with torch.no_grad():
            moves = rows.next_states - rows.states - rows.intervals * model(rows.states, rows.times)
        model.set_constant_noise(moves / rows.intervals.sqrt())
        return True
    given, generator = flat(weights), torch.Generator().manual_seed(seed)
    (is_sharp, least), best = _least_squares(model, rows), copy.deepcopy(model.state_dict())
    # A constant that starts at 0 has no magnitude, and the commonest such constant is a level among the data.
    levels = torch.tensor(model.units["centre"], dtype=torch.float64)
    for number in range(_RESTARTS if has_constants(model.network) else 0):
        if is_sharp:
            break
        start = given * 10 ** (1.5 * torch.randn(len(given), generator=generator, dtype=torch.float64))
        moved = torch.arange(len(given)) == number // 2 % len(given)
        assign(weights, start if number % 2 else torch.where(moved, levels[number // 2 % len(levels)], given))
        found, loss = _least_squares(model, rows)
        if loss < least - _CLEARLY or (found and loss < least + _CLEARLY):
            is_sharp, least, best = found, loss, copy.deepcopy(model.state_dict())
    model.load_state_dict(best)
    return is_sharp


def keep_the_better(objective: Objective, given: dict[str, Any], held_out: Batch, train: Callable[[], object]) -> bool:
    """Train from the `given` weights, and return to those of least squares if they clearly win on `held_out`.

    The result says whether they have won.
    """
    model = objective.model
    held_out, reached = select(held_out, device=model.device), copy.deepcopy(model.state_dict())
    loss = objective.yardstick(held_out)
    to_beat = loss() + 0.7 / math.sqrt(len(held_out.states))  # The loss z²/2 of a normal z has an sd of 0.7.
    model.load_state_dict(given)
    train()
    if has_won := math.isfinite(to_beat) and not loss() < to_beat:
        model.load_state_dict(reached)
    return has_won


@contextlib.contextmanager
def held_still(module: nn.Module) -> Iterator[None]:
    """Keep a module's parameters out of training for a while."""
    weights = [each.requires_grad_(False) for each in module.parameters() if each.requires_grad]
    for each in weights:
        each.grad = None  # An old gradient would count towards the norm that is clipped.
    try:
        yield
    finally:
        for each in weights:
            each.requires_grad_()


def _least_squares(model: StandardModel, rows: Transitions) -> tuple[bool, float]:
    """Run Levenberg–Marquardt and set a constant noise. Return whether the optimum is sharp, and the loss."""
    weights, root = [each for each in model.network.parameters() if each.requires_grad], rows.intervals.sqrt()
    increments = (rows.next_states - rows.states) / root
    if model.log_error is not None:  # Measurement noise inflates the drift as it does the variance of an increment.
        increments = increments * (1 - increments.new_tensor(model.units["error_share"]))

    def residuals(point: Tensor) -> Tensor:
        assign(weights, point)
        return increments - root * model(rows.states, rows.times)

    @torch.no_grad()
    def loss(point: Tensor) -> float:
        """Return the negative log-likelihood, with each variable's σ at its best."""
        return float(residuals(point).double().square().mean(0).log().sum()) * len(root) / 2

    def trials(point: Tensor, step: Callable[[float], Tensor]) -> Iterator[Tensor]:
        """Yield points to try, the boldest first."""
        yield point + (full := step(0.0))
        # In a product such as θ(μ − x), one step finds θ and the next finds μ, though the loss may rise in between.
        # Damped steps would crawl along the valley. Near θ = 0 the step in μ is wild, so each part is also tried alone.
        for part in [full, *(full.diag() if len(full) <= _MOST_TRIED_ALONE else ())]:
            yield point + part + _linearised(residuals(point + part), weights).step(0.0)
        yield from (point + step(damping) for damping in _DAMPINGS)

    here = _linearised(residuals(point := flat(weights)), weights)
    if here.distance < ARRIVED:  # A start at θ = 0 hides μ and may be a saddle, which even a tiny step leaves.
        here = _linearised(residuals(point := point + here.step(0.0)), weights)
    limit = ARRIVED
    for _ in range(_ITERATIONS):
        if not limit <= here.distance < math.inf:
            break
        to_beat = loss(point)
        for trial in (each for each in trials(point, here.step) if loss(each) < to_beat):
            # A step onto a plateau may lower the loss, but there would be no way back.
            if (there := _linearised(residuals(trial), weights)).is_sharp or not here.is_sharp:
                point, here = trial, there
                break
        else:
            limit = 1.0  # Rounding stops all progress near an optimum, so one standard error will do.
            break
    if (last := residuals(point).detach()).isfinite().all() and model.log_error is None:
        model.set_constant_noise(last + 1e-7 * increments)  # An exact fit must not give σ = 0.
    return here.distance < limit and here.is_sharp, loss(point)


def _linearised(residuals: Tensor, weights: list[nn.Parameter]) -> _Linearised:
    whitened = (residuals / residuals.detach().square().mean(0).sqrt().clamp_min(1e-12)).flatten()
    probe = torch.zeros_like(whitened, requires_grad=True)
    failed = _Linearised(math.inf, lambda damping: 0 * flat(weights), False)
    try:  # The gradient is linear in the probe, so differentiating it again gives a column of the Jacobian.
        parts = torch.autograd.grad(whitened, weights, probe, create_graph=True, materialize_grads=True)
        entries = torch.cat([each.flatten() for each in parts])
        columns = [torch.autograd.grad(each, probe, retain_graph=True, materialize_grads=True)[0] for each in entries]
    except RuntimeError:  # Some operations have no second derivative, and gradient descent needs none.
        return failed
    jacobian, target = torch.stack(columns, 1).cpu().double(), whitened.detach().cpu().double()
    if not (jacobian.isfinite().all() and target.isfinite().all() and jacobian.any()):
        return failed
    sizes = jacobian.norm(dim=0)
    sizes = torch.where(sizes > 0, sizes, math.inf)  # Marquardt's scaling. A parameter with no effect stays as it is.
    left, values, right = torch.linalg.svd(jacobian / sizes, full_matrices=False)
    seen = values > UNSEEN * values[0]
    along, values, right = (target @ left)[seen], values[seen], right[seen]
    return _Linearised(
        float(along.square().sum()),
        lambda damping: -(along * values / (values**2 + damping)) @ right / sizes,
        len(values) == len(sizes),
    )
