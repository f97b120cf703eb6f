"""`sdeint` and `sdeint_adjoint`, with the signatures, results and errors of torchsde 0.2.6."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from tamed_torch.interop import protocol
from tamed_torch.interop.brownian import GivenBrownian
from tamed_torch.interop.request import METHOD_NAMES, Request
from tamed_torch.solving import saving
from tamed_torch.solving.audit import audit
from tamed_torch.solving.boundary import Boundary
from tamed_torch.solving.driver import Driver, widened
from tamed_torch.solving.equation import Equation
from tamed_torch.solving.grid import output_times
from tamed_torch.solving.linear import attach
from tamed_torch.solving.observers.integral import Integral
from tamed_torch.solving.problem import GivenNoise, Problem
from tamed_torch.solving.solver import Solver
from tamed_torch.support import checks
from tamed_torch.support.errors import warn
from tamed_torch.support.opaque import opaque

_LOGQP = Integral(name="logqp", integrand=lambda point: point.kl_rate)


@opaque
def sdeint(
    sde: Any,
    y0: Tensor,
    ts: Tensor | Sequence[float],
    bm: Any = None,
    method: str | None = None,
    dt: float | Tensor = 1e-3,
    adaptive: bool = False,
    rtol: float = 1e-5,
    atol: float = 1e-4,
    dt_min: float = 1e-5,
    options: dict[str, Any] | None = None,
    names: dict[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Any = None,
    **unused_kwargs: Any,
) -> Any:
    """Solve an SDE, with the arguments and the results of `torchsde.sdeint`.

    By default each step is split where it is too long for a path, so the solve stays finite where torchsde's blows up.
    Gradients are exact for the discrete scheme, and take memory that grows like the square root of the steps.

    Args:
        sde: An object with torchsde's protocol: the attributes `noise_type` and `sde_type`, and methods such as
            `f(t, y)` and `g(t, y)`.
        y0: The states at the time `ts[0]`, `(paths, d)`.
        ts: Strictly increasing output times.
        bm: One of torchsde's Brownian objects. Without one, the noise is this library's own, which is far faster.
        method: One of torchsde's methods, which then runs unguarded as it does there, or "tamed_euler" for the
            paper's scheme. By default, torchsde's default method runs under the guard.
        dt: The length of a step, before any splitting.
        adaptive: Whether to split each step until its local error meets `rtol` and `atol`.
        rtol: The relative tolerance for `adaptive`.
        atol: The absolute tolerance for `adaptive`.
        dt_min: The length below which `adaptive` splits no further.
        options: Further settings. `guard` turns the guard on or off. `seed` fixes the noise. `refine`, `bounds`,
            `boundary`, `linear`, `engine` and `check` are those of `TamedEulerSDE`, and so are `alpha` and `taming`,
            which select the paper's scheme. `grad_free` makes Milstein's method use differences in place of
            derivatives.
        names: Other names for the SDE's methods, such as `{"drift": "foo"}`.
        logqp: Whether to return the Kullback–Leibler divergence from the prior, whose drift is the method `h`.
        extra: Whether to return the solver's own final state, which only "reversible_heun" has.
        extra_solver_state: Such a state from an earlier call, to go on from.
        **unused_kwargs: Ignored with a warning, as in torchsde.

    Returns:
        The states `(len(ts), paths, d)`. With `logqp` or `extra`, a tuple of those states, then the divergence over
            each interval `(len(ts) - 1, paths)`, then the solver's state.

    Raises:
        ValueError: A shape, a time or an option is wrong, the method does not suit the SDE, or the result would not
            fit in memory.
        TypeError: An argument or a result of the SDE has the wrong type or dtype.
        AttributeError: `logqp` is set, and the SDE lacks `f`, `g` or `h`.
        FusionError: The engine is "fused", and the step cannot be compiled.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> class Cubic:
        ...     noise_type, sde_type = "diagonal", "ito"
        ...     def f(self, t, y):
        ...         return -y**3
        ...     def g(self, t, y):
        ...         return torch.ones_like(y)
        >>> ys = tt.sdeint(Cubic(), torch.full((8, 1), 30.0), [0.0, 0.5, 1.0], dt=0.01, options={"seed": 0})
        >>> ys.shape, bool(ys.isfinite().all())
        (torch.Size([3, 8, 1]), True)
    """
    request = Request(
        sde=sde, y0=y0, ts=ts, bm=bm, method=method, dt=dt, adaptive=adaptive, rtol=rtol, atol=atol, dt_min=dt_min,
        options=options, names=names, logqp=logqp, extra=extra, extra_solver_state=extra_solver_state,
    )  # fmt: skip
    return _answer("sdeint", request, {}, unused_kwargs, ())


@opaque
def sdeint_adjoint(
    sde: Any,
    y0: Tensor,
    ts: Tensor | Sequence[float],
    bm: Any = None,
    method: str | None = None,
    adjoint_method: str | None = None,
    dt: float | Tensor = 1e-3,
    adaptive: bool = False,
    adjoint_adaptive: bool = False,
    rtol: float = 1e-5,
    adjoint_rtol: float = 1e-5,
    atol: float = 1e-4,
    adjoint_atol: float = 1e-4,
    dt_min: float = 1e-5,
    options: dict[str, Any] | None = None,
    adjoint_options: dict[str, Any] | None = None,
    adjoint_params: Iterable[Tensor] | None = None,
    names: dict[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Any = None,
    **unused_kwargs: Any,
) -> Any:
    """Solve an SDE, with the arguments and the results of `torchsde.sdeint_adjoint`.

    No adjoint SDE is solved: the gradients are the exact ones of `sdeint`, which already need little memory. So the
    settings of the adjoint SDE matter only in the few calls that are handed to torchsde, as for the method "log_ode".

    Args:
        sde: An object with torchsde's protocol. It must be a module, unless `adjoint_params` is given.
        y0: The states at the time `ts[0]`, `(paths, d)`.
        ts: Strictly increasing output times.
        bm: One of torchsde's Brownian objects, as for `sdeint`.
        method: The method, as for `sdeint`.
        adjoint_method: The method for torchsde's adjoint SDE.
        dt: The length of a step, before any splitting.
        adaptive: Whether to split each step until its local error meets `rtol` and `atol`.
        adjoint_adaptive: Whether torchsde's adjoint SDE takes adaptive steps.
        rtol: The relative tolerance for `adaptive`.
        adjoint_rtol: The relative tolerance for torchsde's adjoint SDE.
        atol: The absolute tolerance for `adaptive`.
        adjoint_atol: The absolute tolerance for torchsde's adjoint SDE.
        dt_min: The length below which `adaptive` splits no further.
        options: Further settings, as for `sdeint`.
        adjoint_options: The options for torchsde's adjoint SDE.
        adjoint_params: The parameters of `sde` that get a gradient. By default all of them do.
        names: Other names for the SDE's methods, as for `sdeint`.
        logqp: Whether to return the Kullback–Leibler divergence from the prior.
        extra: Whether to return the solver's own final state.
        extra_solver_state: Such a state from an earlier call, to go on from.
        **unused_kwargs: Ignored with a warning, as in torchsde.

    Returns:
        What `sdeint` returns.

    Raises:
        ValueError: `sde` is no module and `adjoint_params` is missing. Whatever `sdeint` raises is raised here too.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> rate = torch.tensor(1.0, requires_grad=True)
        >>> sde = tt.TamedEulerSDE(lambda x: -rate * x, sigma=0.0)
        >>> tt.sdeint_adjoint(sde, torch.ones(1, 1), [0.0, 1.0], dt=0.01)[-1].sum().backward()
        >>> round(rate.grad.item(), 3)  # The derivative of exp(-rate).
        -0.368
    """
    request = Request(
        sde=sde, y0=y0, ts=ts, bm=bm, method=method, dt=dt, adaptive=adaptive, rtol=rtol, atol=atol, dt_min=dt_min,
        options=options, names=names, logqp=logqp, extra=extra, extra_solver_state=extra_solver_state,
    )  # fmt: skip
    if adjoint_params is None and not isinstance(sde, nn.Module):
        raise ValueError(
            "`sde` must be an instance of nn.Module to find the adjoint parameters; or pass `adjoint_params`, "
            "which may be `()`"
        )
    wanted = None if adjoint_params is None else list(adjoint_params)
    settings = {
        "adjoint_method": adjoint_method, "adjoint_adaptive": adjoint_adaptive, "adjoint_rtol": adjoint_rtol,
        "adjoint_atol": adjoint_atol, "adjoint_options": adjoint_options, "adjoint_params": wanted,
    }  # fmt: skip
    if adjoint_method is not None and request.is_named:
        checks.choice("adjoint_method", adjoint_method, METHOD_NAMES)
    frozen = []
    # A listed tensor that was computed from parameters must still pass its gradient on to them.
    if wanted is not None and isinstance(sde, nn.Module) and all(tensor.is_leaf for tensor in wanted):
        frozen = [weight for weight in sde.parameters() if not any(weight is tensor for tensor in wanted)]
    found = _answer("sdeint_adjoint", request, settings, unused_kwargs, frozen)
    return _in_a_graph(found, sde.parameters() if wanted is None else wanted)


def _in_a_graph(found: Any, weights: Iterable[Tensor]) -> Any:
    """Give zero gradients to weights of which the SDE has used none, so that `backward` works as in torchsde."""
    ys = found if isinstance(found, Tensor) else found[0]
    if ys.requires_grad or not torch.is_grad_enabled():
        return found
    zeros = [each.reshape(-1)[:0].sum().real.to(ys) for each in weights if each.requires_grad and not is_lazy(each)]
    ys = ys + sum(zeros) if zeros else ys
    return ys if isinstance(found, Tensor) else (ys, *found[1:])


def _answer(
    function: str, request: Request, settings: dict[str, Any], unused: dict[str, Any], frozen: Sequence[Tensor]
) -> Any:
    if request.needs_torchsde:
        return _hand_on(function, request, settings | unused)
    request.check_options()
    protocol.check_flat(request.sde, request.y0)
    y0, times = checks.state("y0", request.y0), _times(request)
    try:
        equation = protocol.equation_of(
            request.sde, y0, float(times[0]), request.names or {}, request.logqp, _channels(request)
        )
        if unused:
            warn(f"`{function}`: Unexpected arguments {unused}", UserWarning)
        return _solve(request, protocol.without_gradients(equation, frozen), times)
    except protocol.PromotionError:
        if not request.is_named:
            raise
        return _hand_on(function, request, settings | unused)


def _hand_on(function: str, request: Request, settings: Mapping[str, Any]) -> Any:
    import torchsde

    for name in ("guard", "refine", "bounds", "linear"):
        if request.option(name) is not None if name == "linear" else request.option(name):
            raise ValueError(
                f"method={request.method!r} runs in torchsde with these arguments, and that has no {name!r}; use "
                "another method, with one dtype throughout"
            )
    logging.getLogger("tamed_torch").info("%s hands this call of method=%r to torchsde", function, request.method)
    if request.option("seed") is not None and request.bm is None:
        request = replace(request, bm=_seeded_brownian(request))
    return getattr(torchsde, function)(**vars(request), **settings)


def _seeded_brownian(request: Request) -> Any:
    """Return the Brownian motion that torchsde would make for this call, but from the seed."""
    import torchsde

    sde, y0, times = request.sde, request.y0, _times(request)
    protocol.check_flat(sde, y0)
    channels = protocol.channels_of(sde, y0, float(times[0]), request.names or {})
    size = len(y0), channels + (request.logqp and sde.noise_type == "diagonal")
    areas = {"srk": "space-time", "log_ode": "foster"}.get(request.method or "", "none")
    start, end = (request.ts if isinstance(request.ts, Tensor) else y0.new_tensor(request.ts))[[0, -1]]
    return torchsde.BrownianInterval(
        start, end, size, y0.dtype, y0.device, request.seed(), levy_area_approximation=areas
    )


def _solve(request: Request, equation: Equation, times: np.ndarray) -> Any:
    y, precision = widened(request.y0), request.y0.dtype
    boundary = Boundary.of(request.option("bounds"), request.option("boundary"), y)
    equation = boundary.seen_by(request.with_linear(equation, t0 := y.new_full((), float(times[0])), y))
    solver, equation = request.solver_and_equation(equation, t0, y)
    solver = boundary.applied(solver, equation)
    if request.logqp:
        solver = solver._replace(observers=(*solver.observers, _LOGQP))
    problem = _problem(request, equation, solver, times, y)
    driver = Driver(problem, solver, request.option("engine", "auto"), request.option("check", True))
    attach.check_outputs(problem, times, y)
    carry = driver.start(y)
    outputs = {name: carry[name] for name in driver.outputs}
    extra = [name for name in carry if name not in outputs]
    if request.extra_solver_state is not None and extra:
        carry |= {name: part.to(y.dtype) for name, part in zip(extra, request.extra_solver_state, strict=True)}
    span = saving.span_for(problem.grid, times, outputs, request.seed())
    end, saved, _ = solved = driver.solve(carry, span)
    results: list[Any] = [equation.clamp(saved["y"]).to(precision)]
    if request.logqp:
        results.append(saved[_LOGQP.name].diff(dim=0).to(precision))
    if solver.controller or not request.is_named:
        audit(driver, solved, span, results)
    if request.extra:
        results.append(tuple(end[name].to(precision) for name in extra))
    return results[0] if len(results) == 1 else tuple(results)


def _problem(request: Request, equation: Equation, solver: Solver, times: np.ndarray, y: Tensor) -> Problem:
    grid, traits = request.grid(equation, solver, times), solver.stepper.traits
    if request.bm is None:
        return Problem(equation, grid)
    brownian = GivenBrownian(request.bm, grid, float(times[-1]), equation.noise_shape[0], y, traits.areas)
    # On its own Brownian object, a plain method of torchsde's gives its numbers, straight lines between steps included.
    return Problem(
        equation,
        grid,
        GivenNoise(brownian.over, brownian, traits.fixed_length or bool(solver.controller or equation.linear)),
    )


def _times(request: Request) -> np.ndarray:
    ts = request.ts
    if not isinstance(ts, Tensor):
        if not (isinstance(ts, list | tuple) and all(isinstance(t, int | float) for t in ts)):
            raise ValueError(f"`ts` must be a 1-d tensor or a list of numbers, but got {checks.describe(ts)}")
        if request.is_named and request.bm is not None and request.y0.dtype == torch.float32:
            ts = np.array(ts, np.float32)  # As torchsde rounds them.
    return output_times(ts)


def _channels(request: Request) -> int | None:
    if request.bm is None:
        return None
    shape, paths = tuple(request.bm.shape), len(request.y0)
    if len(shape) != 2 or shape[0] != paths:
        raise ValueError(f"`bm` must have shape ({paths}, channels) for {paths} paths, but has {shape}")
    has_spare = request.logqp and request.sde.noise_type == "diagonal" and shape[1] == request.y0.shape[1] + 1
    return shape[1] - has_spare
