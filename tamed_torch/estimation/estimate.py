"""The `estimate` function."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tamed_torch.effects.trial import lasting_effects
from tamed_torch.estimation.averages import time_averages
from tamed_torch.estimation.horizon import at_a_horizon
from tamed_torch.estimation.multilevel import multilevel, single_level
from tamed_torch.estimation.notice import LongRunNotice
from tamed_torch.estimation.pilot import Pilot, survey
from tamed_torch.estimation.result import Estimate, Finding
from tamed_torch.estimation.scheme import Scheme
from tamed_torch.estimation.simulator import BudgetError, Simulator
from tamed_torch.estimation.walls import Walls
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.solving.boundary import Boundary
from tamed_torch.solving.driver import widened
from tamed_torch.solving.effect_policy import engine_for
from tamed_torch.solving.equation import Point
from tamed_torch.solving.functions import Function
from tamed_torch.solving.linear import rough_noise
from tamed_torch.solving.taming import ADAPTIVE
from tamed_torch.support import checks
from tamed_torch.support import progress as bars
from tamed_torch.support.errors import ConvergenceWarning, warn
from tamed_torch.support.opaque import opaque
from tamed_torch.support.precision import has_float64
from tamed_torch.support.ranks import Ranks

METHODS = {"multilevel": multilevel, "single": single_level, "average": time_averages}
_DEFAULT_NUMBERS = 1e11  # A judgement: a kernel for a cheap drift updates this many numbers in a minute or two.
_SLOW_BETWEEN_WALLS = 0.005  # A judgement: the share of their distance that coupled paths lose in a step.


@opaque
def estimate(
    sde: TamedEulerSDE,
    phi: Function,
    x0: Tensor,
    *,
    tol: float,
    seed: int | None = None,
    method: str = "auto",
    budget: float | None = None,
    progress: bool | None = None,
    distributed: bool = True,
    horizon: float | None = None,
) -> Estimate:
    """Estimate the mean of φ under the invariant law of an SDE, or at a given time, to a tolerance.

    The result has a 95% bound on its error, which includes the bias of the time step and of the finite horizon. The
    function chooses the steps, the horizons and the numbers of paths itself.

    Args:
        sde: The model, which may depend on time only if there is a `horizon`. Its `dt` is where the search for a step
            begins, and with a `horizon` the finest step is at most that.
        phi: A function from states `(paths, *shape)` to `(paths,)`, or to several values for each path.
        x0: One or more starts, `(starts, *shape)`. With a `horizon`, the mean is over all of them alike.
        tol: The largest bound that is acceptable, for each value of φ.
        seed: The seed of the noise. By default it is drawn from torch's generator.
        method: "multilevel" is multilevel Monte Carlo, which needs paths on the same noise to approach each other.
            "average" takes time averages and extrapolates in Δt. "auto" picks the first of these where it applies.
            "single" is the paper's own plan, with one step and the taming of `sde`.
        budget: The most evaluations of the drift, by default 10¹¹ over the size of a state. If the budget ends first,
            the result has its true, larger bound, and there is a `ConvergenceWarning`.
        progress: Whether to show a progress bar. By default one appears after two seconds.
        distributed: Whether to split the paths over the ranks under `torchrun`. All ranks must then make this call.
        horizon: A time T, to estimate E φ(X_T) for paths that leave `x0` at time 0. The method is then "multilevel".

    Returns:
        The value, its bound, and what it cost.

    Raises:
        TypeError: `sde` is not a `TamedEulerSDE`, `phi` is not callable, or `x0` is not a floating-point tensor.
        ValueError: Without a `horizon`, the SDE depends on time or seems to have no invariant law; φ or a coefficient
            is not finite; or float32 is too coarse for the steps.
        FusionError: The engine of `sde` is "fused", and the step cannot be compiled.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> sde = tt.TamedEulerSDE(lambda x: -x, sigma=1.0)
        >>> result = tt.estimate(sde, lambda x: x[:, 0] ** 2, torch.zeros(1, 1), tol=0.02, seed=0, progress=False)
        >>> round(result.value, 1), result.error <= 0.02
        (0.5, True)
    """
    if not isinstance(sde, TamedEulerSDE) or not callable(phi):
        raise TypeError(
            f"estimate needs a TamedEulerSDE and a function, but got {checks.describe(sde)} and {checks.describe(phi)}"
        )
    tol, starts = checks.positive("tol", tol), widened(checks.state("x0", x0)).detach()
    checks.choice("method", method, ("auto", *METHODS) if horizon is None else ("auto", "multilevel"))
    horizon = horizon if horizon is None else checks.positive("horizon", horizon)
    budget = _DEFAULT_NUMBERS / starts[0].numel() if budget is None else checks.positive("budget", budget)
    ranks = Ranks(distributed)
    with torch.no_grad(), bars.counter("estimating", None, "eval", False if ranks.rank else progress) as update:
        equation = sde._driver(starts).problem.equation
        if equation.timed and horizon is None:
            raise ValueError(
                "a drift or sigma that depends on time has no invariant law; give functions of x alone, or a horizon"
            )
        # An estimate has no paths to keep, so a model that only inherited its truncation gets the default.
        boundary = sde._boundary(starts)
        boundary = Boundary(boundary.bounds) if boundary.is_inherited else boundary
        # Only the pilot for an invariant law can confirm a wall at 0, and a start on 0 suggests none.
        scheme = Scheme(
            equation, boundary, Walls.guessed(equation.bounds, starts * (horizon is None and not equation.inertia))
        )
        zeros = starts.new_zeros(len(starts), *equation.noise_shape)
        effects = lasting_effects(equation.watcher, lambda: scheme.terms(starts, zeros))
        _refuse_a_fixed_batch(scheme, starts, zeros)
        engine = engine_for(effects, sde.engine, sde, "drift or the noise")
        notice = update if ranks.rank else LongRunNotice(update, budget, tol)
        simulator = Simulator(scheme, engine, phi, ranks.first(checks.seed(seed)), budget, ranks, notice)
        known, rate, problems, cause = starts, None, [], ""
        try:
            if horizon is not None:
                method, found = "multilevel", at_a_horizon(simulator, starts, horizon, sde.dt, tol)
            else:
                pilot = survey(simulator, starts, sde.dt)
                known, rate = pilot.pool, pilot.rate
                simulator.scan_tails(pilot.spaced_states, tol)
                if rate is None and method in ("multilevel", "single"):
                    problems.append(f"coupled paths do not contract, so time averages replaced method={method!r}")
                method = _chosen(method, pilot, boundary)
                if method == "single" and sde.taming != ADAPTIVE and sde.alpha:
                    simulator.scheme = replace(simulator.scheme, own_taming=(sde.taming, sde.alpha))
                found = METHODS[method](simulator, pilot, tol)
            if rough := rough_noise.problem(Point(equation, known.new_zeros(()), known), found.dt):
                problems.append(f"the bound leaves out an error of the steps: {rough[1]}")
        except BudgetError as shortfall:
            cause = str(shortfall)
            guess = simulator.observe(known).mean(0).cpu()
            unknown = torch.full_like(guess, math.inf)
            found = Finding(guess, unknown, unknown, unknown, math.nan, math.nan)

    worst = float(found.error.max())
    if simulator.tamed_paths:
        problems.append(
            f"{simulator.tamed_paths} paths had a step that the guard could not make short enough, which the bound "
            "leaves out. Check that the SDE has a finite solution, and pass bounds= if the state must stay in a range"
        )
    if found.problem:
        problems.append(f"{found.problem}, so the bound is {worst:.3g}. Estimate each well apart, or raise sigma")
    elif cause:
        problems.append(cause)
    elif worst > tol:
        problems.append(
            f"the budget of {budget:.3g} drift evaluations ended with the bound at {worst:.3g}, above "
            f"tol={tol:g}. Raise budget or tol"
        )
    if problems:
        warn("; ".join(problems), ConvergenceWarning)
    shape, dtype = simulator.value_shape, torch.float64 if has_float64(starts.device) else torch.float32
    value, error, sampling, bias, transient = (
        part.reshape(shape).to(starts.device, dtype) if shape else float(part)
        for part in (found.value, found.error, found.sampling_error, found.step_bias, found.transient)
    )
    return Estimate(value, error, sampling, bias, transient, simulator.cost, method, rate, found.dt, found.horizon)


def _refuse_a_fixed_batch(scheme: Scheme, starts: Tensor, zeros: Tensor) -> None:
    try:
        with scheme.equation.watcher.undone(starts.device) as reach:
            if not reach.iterators:
                scheme.terms(torch.cat([starts, starts]), torch.cat([zeros, zeros]))
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"estimate chooses its own numbers of paths, but the SDE takes a batch of {len(starts)} and fails on one "
            f"of {2 * len(starts)} ({error}). Make whatever differs between the rows a coordinate of the state, with "
            "no drift and no noise"
        ) from error


def _chosen(method: str, pilot: Pilot, boundary: Boundary) -> str:
    """Return the method for an invariant law. A mirror keeps two paths apart, so walls can mix and not contract."""
    if pilot.rate is None:
        return "average"
    if method != "auto":
        return method
    return "average" if boundary.bounds and pilot.rate * pilot.dt < _SLOW_BETWEEN_WALLS else "multilevel"
