"""Finds the ways in which the exact gradient of the discrete paths is not that of the SDE."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from tamed_torch.solving.audit import truncation
from tamed_torch.solving.derivatives import with_autograd
from tamed_torch.solving.driver import Driver, Solved
from tamed_torch.solving.equation import Point
from tamed_torch.solving.work import Work
from tamed_torch.support.capture import reached
from tamed_torch.support.switches import Switches
from tamed_torch.support.tensors import along_paths

# These are judgements. A change by this share of a coefficient's size, within 2⁻¹⁸ of a path's way, is a jump, and it
# matters if more than this share of the paths have crossed one.
_BISECTIONS, _JUMP, _CROSSING_SHARE = 18, 0.05, 0.01
_ITERATIONS = 3  # The pairs of products with the Jacobian. A pair sees a rotation, as one product would not.
# A judgement: from here on a step distorts a perturbation's decay, and from 2 on it makes the perturbation grow.
_STIFF = 1.0


def problem(driver: Driver, solved: Solved) -> str | None:
    """Return a warning for the gradient of a solve, or None if nothing is found."""
    log, grid = solved.log, driver.problem.grid
    ends = [
        (grid.time_of(step), x.detach()) for step, x in ((log.steps[0], log.x0), (log.steps[-1], solved.carry["y"]))
    ]
    if names := _only_in_switches(driver, ends):
        return (
            f"{names} only through a comparison, a sign or a rounding, so the gradient leaves out its effect. Smooth "
            "the switch, as with torch.sigmoid((tau - t) / width) for t < tau, with a width of a few steps"
        )
    if not any(each.requires_grad for each in (*solved.carry.values(), *solved.saved.values())):
        return None
    if driver.problem.equation.inertia and driver.problem.equation.bounds:
        return (
            "a wall reverses the velocity, and the gradient leaves out the effect of moving that bounce in time. Put a "
            "steep, smooth wall into the energy in place of bounds"
        )
    if truncation.lingers(solved) and truncation.noise_is_a_root(solved):
        return (
            "the paths reach a bound on which the noise vanishes like a root. Its derivative is unbounded there, so "
            "a few paths can outweigh all others in the gradient. Use finite differences with one seed"
        )
    if crosses_a_jump(solved, lambda point: (point.drift, point.noise_size)):
        return (
            "the paths cross a jump of the drift or the noise, and the gradient leaves out the effect of moving them "
            "across it. Smooth the jump, as with torch.tanh(x / width) for x.sign(), with a width above a step's move"
        )
    h = Work.of(driver.solver, solved).mean_step(grid.dt, driver.solver.refine)
    if (stiffness := h * max(_rate_at_rest(driver, time, x) for time, x in ends)) <= _STIFF:
        return None
    refine = driver.solver.refine + math.ceil(math.log2(min(2 * stiffness, 2.0**20)))
    return (
        "a stiff coordinate is at rest, so no step was shortened for it, and the gradient through it is wrong. "
        f"Its time scale is {h / stiffness:.2g}. Use refine={refine} (in `options` for sdeint and solve)"
    )


def _only_in_switches(driver: Driver, ends: list[tuple[float, Tensor]]) -> str | None:
    """Name the tensors that need a gradient and reach a switch, but not the drift or the noise by any other way."""
    weights = {
        id(x): (x, name) for x, name in driver.problem.equation.watcher.snapshot().reach.tensors if x.requires_grad
    }
    if not weights:
        return None
    with Switches() as switches:
        values = [each for time, x in ends for each in driver.problem.at(time, x.clone()).evaluated()]
    tensors = [x for x, _ in weights.values()]
    found = zip(weights.values(), reached(switches.inputs, tensors), reached(values, tensors), strict=True)
    names = [f"`{name}`" for (_, name), switched, is_used in found if switched and not is_used]
    return f"{' and '.join(names[:3])} enter{'s' * (len(names) == 1)} the SDE" if names else None


@torch.no_grad()
def crosses_a_jump(solved: Solved, coefficients: Callable[[Point], Sequence[Tensor]]) -> bool:
    """Tell whether a coefficient is discontinuous between the two ends of some path, by bisection on its bend."""
    log = solved.log
    time, first, last = log.problem.grid.time_of(log.steps[0]), log.x0.detach(), solved.carry["y"].detach()

    def values(x: Tensor) -> Tensor:
        found = coefficients(log.problem.at(time, x.clone()))
        return torch.cat([each.reshape(len(x), -1) for each in found], 1).nan_to_num(0, 0, 0)

    with Switches() as switches:
        middle = values(torch.lerp(first, last, 0.5))
    if not any(each.ndim and len(each) == len(first) for each in switches.inputs):
        return False
    low, high, start, width = values(first), values(last), first.new_zeros(len(first)), 1.0
    scale = torch.stack([low, middle, high]).abs().mean((0, 1)).clamp_min(torch.finfo(first.dtype).tiny)
    for _ in range(_BISECTIONS):
        left, right = (
            values(torch.lerp(first, last, along_paths(start + share * width, first))) for share in (0.25, 0.75)
        )
        bends = (((a - 2 * b + c).abs() / scale).amax(1) for a, b, c in ((low, left, middle), (middle, right, high)))
        is_right, width = torch.lt(*bends), width / 2
        start, go = start + width * is_right, is_right.unsqueeze(1)
        low, middle, high = torch.where(go, middle, low), torch.where(go, right, left), torch.where(go, high, middle)
    return bool((((high - low).abs() / scale).amax(1) > _JUMP).sum() > _CROSSING_SHARE * len(first))


@torch.no_grad()
def _rate_at_rest(driver: Driver, time: float, x: Tensor) -> float:
    """Return the spectral radius of the drift's Jacobian among the coordinates that stay exactly where they are."""
    problem, dt = driver.problem, driver.problem.grid.dt
    here = problem.at(time, x.clone())
    size = here.noise_size
    # A coordinate that only passes through rest is moving a moment later, and the guard sees it then.
    later = problem.at(time + 1e-3 * dt, x + 1e-3 * (dt * here.drift + math.sqrt(dt) * size))
    spacing = torch.finfo(x.dtype).eps * x.abs()
    at_rest = (size == 0) & (dt * here.drift.abs() <= spacing) & (dt * later.drift.abs() <= spacing)
    if not at_rest.any():
        return 0

    def radius(y: Tensor) -> Tensor:
        drift = Point(problem.equation, here.t, y, alone=True).drift
        vector = torch.arange(1, y[0].numel() + 1, device=y.device).to(y).cos().reshape(y.shape[1:]) * at_rest
        growth = y.new_zeros(len(y))
        for _ in range(_ITERATIONS if drift.requires_grad else 0):
            for _ in range(2):
                (vector,) = torch.autograd.grad(drift, y, vector, retain_graph=True, materialize_grads=True)
                vector = (dt * vector * at_rest).nan_to_num(0, 0, 0)
            growth = vector.reshape(len(y), -1).abs().amax(1)
            vector = vector / growth.clamp_min(1e-30).reshape(-1, *[1] * (y.ndim - 1))
        return growth.sqrt().max() / dt

    return float(with_autograd(radius, x))
