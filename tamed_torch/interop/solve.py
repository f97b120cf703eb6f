"""`solve`, which adds stops, resets and integrals to a solve, and says what ran."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.interop import batch_checks, event_checks, protocol, surfaces
from tamed_torch.interop.events import Events
from tamed_torch.interop.request import Request
from tamed_torch.interop.sdeint import sdeint
from tamed_torch.interop.solution import Solution
from tamed_torch.interop.structure import StateStructure, needs_flattening
from tamed_torch.loop import Span
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.solving import saving
from tamed_torch.solving.audit import audit
from tamed_torch.solving.boundary import Boundary
from tamed_torch.solving.controllers.guard import Guard, cost_of_splitting
from tamed_torch.solving.driver import Driver, Solved, widened
from tamed_torch.solving.equation import Equation
from tamed_torch.solving.grid import Grid, as_times, output_times
from tamed_torch.solving.linear import attach, probing
from tamed_torch.solving.methods.tamed import check_times, follows_no_path
from tamed_torch.solving.path_times import PathTimes, TimeWasReadError
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.solver import Solver, module_solver
from tamed_torch.solving.taming import TAMING_NAMES
from tamed_torch.solving.windows import PathWindows
from tamed_torch.solving.work import Work
from tamed_torch.support import checks, transforms
from tamed_torch.support.opaque import opaque
from tamed_torch.support.tensors import along_outputs

_OfTimeAndState = Callable[[Tensor, Any], Any]


@opaque
def solve(
    sde: Any,
    y0: Any,
    ts: Tensor | Sequence[float],
    dt: float | None = None,
    method: str | None = None,
    seed: int | None = None,
    first_step: int = 0,
    options: Mapping[str, Any] | None = None,
    stop: _OfTimeAndState | None = None,
    reset: _OfTimeAndState | None = None,
    soft: bool = False,
    integrals: Mapping[str, _OfTimeAndState] | None = None,
) -> Solution:
    """Solve an SDE, with first passages, resets and integrals along the paths, and report what ran.

    A path can cross a surface and come back between two steps. The solve allows for that by the law of the Brownian
    bridge, so a passage time has an error of order Δt, and not √Δt. Each function takes a 0-d time and the states.

    Args:
        sde: A `TamedEulerSDE`, which brings its own solver, or any object with torchsde's protocol, which is solved as
            `sdeint` would solve it.
        y0: The states at the first time: a tensor `(paths, *shape)`, or a tuple or dict of such tensors. The SDE's
            functions then take and return that structure.
        ts: Strictly increasing output times: `(T,)` for all paths, or `(T, paths)` for each path, padded with NaN.
            Each path then runs from its own first time to its own last.
        dt: The length of a step, before any splitting. The default is the module's own, or else 0.001.
        method: A method of `sdeint`, in place of the module's own solver or the default.
        seed: The seed of the noise. By default it is drawn from torch's generator.
        first_step: The index of the first step's noise. Give the number of steps so far to go on with the same seed.
        options: The options of `sdeint`, such as `refine`, `bounds` and `linear`. They override a module's settings.
        stop: A function of `(t, y)` that returns `(paths,)` or `(paths, k)`, and is positive where paths go on. A path
            stops where any value first reaches 0. It should be smooth near there, as a distance is.
        reset: A function of `(t, y)` that returns the state from which a path goes on, in place of stopping. It gets
            the state on the surface, and the time at the end of that step.
        soft: If True, no path stops, and `survival` is each path's chance of not having stopped. Use this for
            gradients, which a hard stop loses.
        integrals: Functions of `(t, y)` that return `(paths, ...)`, by name, to be integrated over time.

    Returns:
        The states, stop times and integrals, with a report of the solve.

    Raises:
        ValueError: A shape, a time or an option is wrong, `reset` or `soft` comes without `stop`, or the method does
            not suit the SDE.
        TypeError: An argument or the result of a function has the wrong type or dtype.
        FusionError: The engine is "fused", and the step cannot be compiled.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> sde = tt.TamedEulerSDE(torch.ones_like, sigma=1.0, dt=0.01, taming="adaptive")
        >>> solution = tt.solve(sde, torch.zeros(50_000, 1), [0, 20], seed=0, stop=lambda t, y: 1 - y[:, 0].abs())
        >>> round(solution.stop_time.mean().item(), 2)  # The true mean is tanh 1.
        0.76
    """
    events = Events(stop, reset, bool(soft), {} if integrals is None else integrals)
    request, first_step = _request(sde, y0, ts, dt, method, seed, options), checks.integer("first_step", first_step)
    if not needs_flattening(sde, y0):
        return _solution(request, sde, events, first_step)
    structure = StateStructure.of(y0)
    if request.option("linear") is not None:
        raise ValueError("linear= needs a state that is one tensor, under diagonal noise; add that term to the drift")
    y0 = structure.flat(y0, "y0")
    flat = {"bounds": structure.flat_bounds(request.option("bounds"), widened(y0))}
    request = replace(request, y0=y0, options=request.options | flat)
    found = _solution(request, structure.flat_sde(sde), events.for_flat_states(structure), first_step)
    return replace(found, ys=structure.restored(found.ys))


def _solution(request: Request, source: Any, events: Events, first_step: int) -> Solution:
    """Solve the equation of `source`, which is the SDE of the request or its form for flat states."""
    if request.needs_torchsde:
        return _handed_on(replace(request, sde=source), bool(events or first_step))
    request.check_options()
    y = widened(checks.state("y0", request.y0))
    table = PathTimes.of(ts := as_times(request.ts), len(y))
    times = table.merged if table else output_times(ts)
    try:
        equation = replace(_equation(request, source, float(times[0])), owner=request.sde)
    except protocol.PromotionError:
        if not request.is_named:
            raise
        return _handed_on(replace(request, sde=source), bool(events or first_step))
    equation = events.added_to(equation) if events else equation
    if table and (aligned := table.aligned(equation, y))[0] is not table:
        before = equation.watcher.snapshot()
        try:
            return _solved(request, aligned[1], events, aligned[0], aligned[0].merged, first_step)
        except TimeWasReadError:
            before.restore()
    return _solved(request, equation, events, table, times, first_step)


def _solved(
    request: Request, equation: Equation, events: Events, table: PathTimes | None, times: np.ndarray, first_step: int
) -> Solution:
    """Solve at the shared `times`, which are all those of the `table` if there is one."""
    y = widened(request.y0)
    driver = _driver(request, equation, events, times, first_step)
    attach.check_outputs(driver.problem, table.values if table else times, y)
    carry, ends_inside = driver.start(y), None
    if table:
        windows = PathWindows(table, driver, y, end_exactly=events.reset is not None)
        carry, times, ends_inside = windows.started(carry), table.values + table.origins, windows.ends_inside
    event_checks.check_the_start(carry)
    if table:
        solved, span = windows.solve(carry, request.seed())
    else:
        span = saving.span_for(
            driver.problem.grid, times, {name: carry[name] for name in driver.outputs}, request.seed()
        )
        solved = driver.solve(carry, span)
    found = events.solution(surfaces.resting_on_the_surface(solved), times, ends_inside)
    found = _checked(request, events, driver, solved, span, found, times)
    if table and driver.check:
        batch_checks.check_the_windows(windows, solved, found)
    return _padded(found, table.is_given) if table and not table.is_given.all() else found


def _checked(
    request: Request, events: Events, driver: Driver, solved: Solved, span: Span, found: Solution, times: np.ndarray
) -> Solution:
    """Give the warnings that a solve deserves, and return its result in the user's dtype, with the report."""
    cast = [each.to(request.y0.dtype) for each in (found.ys, found.survival, *found.integrals.values())]
    results = [*cast, found.stop_time]
    event_checks.check_the_end(events, driver, solved, found, results, times)
    totals = dict(zip(found.integrals, cast[2:], strict=True))
    if driver.check:
        event_checks.check_the_integrals(solved, totals)
    is_audited = driver.solver.controller or not request.is_named
    has_met = transforms.anywhere(found.stop_time.isfinite() | (found.survival[-1] < 1))
    readout = functools.partial(event_checks.compared, events, has_met)
    error = audit(driver, solved, span, results, readout) if is_audited else None
    info = _info(request, driver, solved) | {"step_error": error}
    return Solution(cast[0], found.stop_time, cast[1], found.resets, totals, info)


def _padded(found: Solution, is_given: np.ndarray) -> Solution:
    """Return the result with NaN wherever a path has no time."""
    mask = torch.from_numpy(is_given).to(found.ys.device)

    def padded(values: Tensor) -> Tensor:
        return torch.where(along_outputs(mask, values), values, torch.nan)

    integrals = {name: padded(values) for name, values in found.integrals.items()}
    return replace(found, ys=padded(found.ys), survival=padded(found.survival), integrals=integrals)


def _request(
    sde: Any, y0: Tensor, ts: Any, dt: Any, method: str | None, seed: int | None, options: Mapping[str, Any] | None
) -> Request:
    """Return the call in the terms of `sdeint`, with a module's settings as the defaults of its options."""
    given = dict(options or {})
    given["seed"] = checks.seed(given.get("seed") if seed is None else seed)
    if isinstance(sde, TamedEulerSDE):
        sde._validate()
        given = {name: getattr(sde, name) for name in ("bounds", "refine", "engine", "check")} | given
        if sde._linear is not None:
            given.setdefault("linear", sde._linear)
        if "boundary" in vars(sde) and given["bounds"] is not None:
            given.setdefault("boundary", sde.boundary)
    dt = (sde.dt if isinstance(sde, TamedEulerSDE) else 1e-3) if dt is None else dt
    return Request(sde, y0, ts, None, method, dt, options=given)


def _equation(request: Request, sde: Any, t0: float) -> Equation:
    y = widened(request.y0)
    if not isinstance(sde, TamedEulerSDE):
        protocol.check_kinds(sde)
        return request.with_linear(protocol.equation_of(sde, request.y0, t0, {}, False, None), y.new_full((), t0), y)
    if (linear := probing.checked(request.option("linear"))) is not None and sde._has_inertia:
        raise ValueError("friction and linear= cannot be combined; put the linear force's energy into `energy`")
    if request.is_named and linear is not None:
        equation = attach.in_the_drift(sde._own_equation(request.y0, t0), linear)
    else:
        equation = sde._own_equation(request.y0, t0) if linear is None else sde._equation(request.y0, t0, linear)
    return equation if _has_own_solver(request) else replace(equation, timed=True)  # Its last step may be short.


def _has_own_solver(request: Request) -> bool:
    return isinstance(request.sde, TamedEulerSDE) and request.method is None and request.option("guard") is None


def _driver(request: Request, equation: Equation, events: Events, times: np.ndarray, first_step: int) -> Driver:
    sde, y = request.sde, widened(request.y0)
    bounds, kind = request.option("bounds"), request.option("boundary")
    is_inherited = isinstance(sde, TamedEulerSDE) and "boundary" not in {*vars(sde), *request.options}
    if equation.inertia:
        boundary = Boundary.on_positions(bounds, kind, y)
        if boundary.bounds and not _has_own_solver(request):
            raise ValueError("only BAOAB keeps bounds under friction; leave out `method` and the option `guard`")
    else:
        boundary = Boundary.of(bounds, "truncate" if is_inherited else kind, y, is_inherited)
    equation = boundary.seen_by(equation)
    if _has_own_solver(request):
        grid = Grid(float(times[0]), checks.positive("dt", request.dt), first=first_step)
        solver = _own_solver(request, equation, events, grid, times)
    else:
        solver, equation = request.solver_and_equation(equation, y.new_full((), float(times[0])), y)
        grid = request.grid(equation, solver, times, first_step)
    problem = Problem(equation, grid)
    solver = boundary.applied(
        solver._replace(stepper=events.around(solver.stepper, problem, y, request.seed())), equation
    )
    return Driver(problem, solver, request.option("engine", "auto"), request.option("check", True))


def _own_solver(request: Request, equation: Equation, events: Events, grid: Grid, times: np.ndarray) -> Solver:
    sde, refine = request.sde, request.refine
    taming = checks.choice("taming", request.option("taming", sde.taming), TAMING_NAMES)
    scheme, alpha = vars(sde)["scheme"], checks.positive("alpha", request.option("alpha", sde.alpha), or_zero=True)
    if follows_no_path(scheme) and (events.stop or refine or equation.linear or taming != sde.taming):
        raise ValueError(
            f"scheme={scheme!r} follows no Brownian path, so it can take no `stop`, `refine`, `linear` or other "
            "taming; use a module with the default scheme"
        )
    check_times(scheme, grid, times)
    return module_solver(equation, taming, alpha, scheme).refined(refine)


def _handed_on(request: Request, needs_ours: bool) -> Solution:
    if needs_ours or as_times(request.ts).ndim == 2:
        raise ValueError(
            f"method={request.method!r} runs in torchsde with these arguments, and that has no `stop`, `integrals`, "
            "`first_step` or times for each path; use another method, with one floating-point dtype throughout"
        )
    ys = sdeint(
        request.sde, request.y0, request.ts, method=request.method, dt=request.dt, options=dict(request.options)
    )
    reason = f"only torchsde runs method={request.method!r} with these arguments"
    info = {"engine": "torchsde", "reason": reason, "handed_off": True, "method": request.method, "dt": request.dt}
    info |= dict.fromkeys(("steps", "splits", "cost_of_splitting", "drift_evaluations", "step_error"))
    never = ys.new_full(ys.shape[1:2], torch.inf)
    return Solution(ys, never, ys.new_ones(ys.shape[:2]), torch.zeros_like(never, dtype=torch.int64), {}, info)


def _info(request: Request, driver: Driver, solved: Solved) -> dict[str, Any]:
    runner, work = solved.log.runner, Work.of(driver.solver, solved)
    assert runner is not None
    return {
        "engine": runner.name, "reason": runner.reason, "handed_off": False, "method": driver.solver.name,
        "dt": driver.problem.grid.dt, "steps": len(solved.log.steps), "splits": work.splits,
        "cost_of_splitting": cost_of_splitting(solved.log) if isinstance(driver.solver.controller, Guard) else None,
        "drift_evaluations": work.drift_evaluations,
    }  # fmt: skip
