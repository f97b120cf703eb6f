"""Finds the surfaces for which the law of the bridge fails. It takes `stop` to be linear, with noise across it."""

import contextlib
import math

import torch
from torch import Tensor

from tamed_torch.solving.derivatives import value_and_gradients
from tamed_torch.solving.driver import Solved
from tamed_torch.solving.equation import Point
from tamed_torch.solving.solver import Solver
from tamed_torch.solving.work import Work
from tamed_torch.solving.wrappers.walled import VANISHED
from tamed_torch.support.tensors import along_paths, is_plain, per_path_sum

# The most that a step's noise may be, in radii of the surface. A ball is then hit 3% too often, and at 3.3 radii 15%.
_MOST_RADII = 2.0
_MOST_LEFT = 0.18  # A judgement: the share of `stop` that a Newton step may leave. It leaves a quarter of a square.
_FEW_PATHS, _RESOLVING = 64, 0.1  # The advice for a stiff surface aims at this product of its rate and the step.
_MOST_DAMPED = 0.25  # A judgement: a mode loses so much if its rate times the step is 0.6.
# Judgements: the periodic coordinates that are tried, the share of a value of `stop` that is more than rounding, and
# the share of the paths that may go round the seam.
_FEW_COORDINATES, _CLEARLY_OPEN, _FEW_GO_ROUND = 4, 1e-4, 0.01
_HEADROOM = 100  # The law of the bridge compares with a multiple of the variance.
_PROBES = (0, -8, -2, 1, 2, 8)  # Places on the line through each path's two ends, at which `stop` is tried.


def problem(solved: Solved, solver: Solver) -> str | None:
    """Describe what is wrong with `stop`, or with its surface where most paths have stopped."""
    # The solve has succeeded, and the functions may well refuse other states.
    with solved.log.problem.equation.watcher.undone(solved.log.x0.device) as reach, contextlib.suppress(Exception):
        if not reach.iterators:
            found = _without_gradient(solved) or _sees_stiff_modes(solved, solver) or _open_at_the_seam(solved)
            found = found or _out_of_range(solved)
            return found or ("rest" in solved.carry and _where_paths_rest(solved, solver)) or None
    return None


def resting_on_the_surface(solved: Solved) -> Solved:
    """Move onto a fixed surface the paths that met it in a step in which a wall turned them round as well."""
    (end, _, log), problem = solved, solved.log.problem
    if not (problem.equation.bounds and "rest" in end and is_plain(log.x0)):
        return solved
    stop, rest = problem.equation.forms["stop"], end["rest"].detach()
    with problem.equation.watcher.undone(rest.device) as reach, torch.no_grad():
        if reach.iterators:
            return solved
        first, last = (
            problem.at(problem.grid.time_of(step), rest.clone()) for step in (log.steps.start, log.steps.stop)
        )
        values, *normals = value_and_gradients(stop, first.t, first.y, False)
        is_fixed = (stop(last.t, last.y) == values).all(1)
    (value, nearest), paths = values.min(1), torch.arange(len(rest), device=rest.device)
    normal = torch.stack(normals)[nearest, paths]
    has_moved = (end["survival"] == 0) & is_fixed & (rest != log.x0).reshape(len(rest), -1).any(1)
    move = (along_paths(has_moved * value / _dot(normal, normal), normal) * normal).nan_to_num(0, 0, 0)
    return solved._replace(carry=end | {"rest": end["rest"] - move})


def has_a_kink_at_the_start(solved: Solved) -> bool:
    """Tell whether the gradient of `stop` is not finite at some start."""
    problem, x0 = solved.log.problem, solved.log.x0.detach()
    with problem.equation.watcher.undone(x0.device) as reach, torch.no_grad():
        if reach.iterators:
            return False
        start = problem.at(problem.grid.t0, x0.clone())
        _, *normals = value_and_gradients(problem.equation.forms["stop"], start.t, start.y, False)
        return not all(each.isfinite().all() for each in normals)


def _without_gradient(solved: Solved) -> str | None:
    log, x0 = solved.log, solved.log.x0.detach()
    stop, way = log.problem.equation.forms["stop"], solved.carry["y"].detach() - x0
    is_flat, varies = torch.tensor(True), torch.tensor(False)
    for step in (log.steps[0], log.steps[len(log.steps) // 2], log.steps[-1]):
        first = None
        for share in _PROBES:
            point = log.problem.at(log.problem.grid.time_of(step), x0 + share * way)
            values, *normals = value_and_gradients(stop, point.t, point.y, False)
            if not (is_flat := is_flat & ~torch.stack([each.any() for each in normals]).cpu()).any():
                return None
            first = values if first is None else first
            varies = varies | ((values - first).abs() > 0).any(0).cpu()
    if not ((is_flat & varies).any() and log.problem.has_noise(x0, solved.carry["y"])):
        return None
    return (
        "`stop` changes with the state but has no gradient, so the paths that cross and come back within a step are "
        "missed. Return a signed distance in torch operations, such as `level - y`, with no comparison and no detach"
    )


def _sees_stiff_modes(solved: Solved, solver: Solver) -> str | None:
    """Find the share of the gradient of `stop` that the linear part damps away, on average over a step."""
    problem, y = solved.log.problem, solved.carry["y"].detach()
    if not (flow := problem.equation.linear) or not problem.has_noise(y):
        return None
    point, h = problem.at(problem.grid.t0, y.clone()), problem.grid.dt / 2**solver.refine
    _, *normals = value_and_gradients(problem.equation.forms["stop"], point.t, point.y, False)
    normal = torch.cat([each[:_FEW_PATHS] for each in normals]).nan_to_num(0, 0, 0)

    def worst(change: Tensor) -> float:
        shares = (_dot(normal, change) / _dot(normal, normal)).nan_to_num(0, 0, 0).abs()
        return float(shares.reshape(len(normals), -1).median(1).values.max())

    if worst(normal - flow.basis.applied(flow.steps(h, 0, False)(None, True).first, normal)) <= _MOST_DAMPED:
        return None
    return (
        "`stop` depends on modes that the linear part damps within a step, so a path is far from a Brownian bridge "
        f"there, and the crossings are wrong. Use dt={_RESOLVING / worst(flow.applied(normal)):.1g}, or stop on a "
        "smooth average of the state"
    )


def _out_of_range(solved: Solved) -> str | None:
    """The law of the bridge multiplies two values of `stop`, and squares the noise across the surface."""
    problem, x0 = solved.log.problem, solved.log.x0.detach()
    point, limits = problem.at(problem.grid.t0, x0.clone()), torch.finfo(x0.dtype)
    _, *normals = value_and_gradients(problem.equation.forms["stop"], point.t, point.y, False)
    for normal in normals:
        size = point.transposed_product(normal).reshape(len(x0), -1).abs().amax(1)
        variance = size * size * problem.grid.dt
        is_out = (size > 0) & size.isfinite() & ((variance < limits.tiny) | (variance > limits.max / _HEADROOM))
        if 2 * is_out.sum() > len(x0):
            return (
                f"the noise across `stop` is about {float(size.median()):.0e}, whose square {x0.dtype} cannot hold, so "
                "the paths that cross and come back within a step are missed. Use float64, or rescale the state"
            )
    return None


def _open_at_the_seam(solved: Solved) -> str | None:
    """Find a periodic coordinate whose noise carries paths across the seam, from an open side to one that stops."""
    problem, x0 = solved.log.problem, solved.log.x0.detach()
    if not (period := problem.equation.period):
        return None
    forms, grid = problem.equation.forms, problem.grid
    t, duration = problem.at(grid.t0, x0).t, len(solved.log.steps) * grid.dt
    starts = [x0, forms["reset"](t, x0.clone())] if "reset" in forms else [x0]
    least_open = _CLEARLY_OPEN * forms["stop"](t, x0.clone()).amin(1).abs()
    is_periodic = period.is_finite.expand(x0.shape[1:]).flatten()
    for index in is_periodic.nonzero()[:_FEW_COORDINATES, 0]:
        is_it = (torch.arange(len(is_periodic), device=x0.device) == index).reshape(x0.shape[1:])
        sides = [torch.where(is_it, side, x0) for side in (period.low, period.high)]
        low, high = (forms["stop"](t, side.clone()).amin(1) for side in sides)
        for side, inward, own, other in ((sides[0], 1, low, high), (sides[1], -1, high, low)):
            here = problem.at(grid.t0, side.clone())
            speed, variance = (inward * here.drift)[:, is_it][:, 0], here.noise_size[:, is_it][:, 0] ** 2
            gap = torch.stack([(period.wrap(each) - side)[:, is_it][:, 0].abs() for each in starts]).amin(0)
            # This bounds the chance that a Brownian motion with that drift covers the gap in the time of the run.
            exponent = (2 * speed * gap).maximum((gap + speed * duration).relu() ** 2 / (2 * duration) * (speed <= 0))
            is_open = (own > least_open) & (other <= _CLEARLY_OPEN * own)
            if (is_open * (variance > 0) * (-exponent / variance).exp().nan_to_num(0)).mean() > _FEW_GO_ROUND:
                return (
                    "noise carries paths backward across the periodic seam, where `stop` jumps from positive to not "
                    "positive, and such crossings are counted only in part. Put a surface on both sides, as in "
                    "`torch.cat([y - low, high - y], 1)`. To count forward laps only, leave out the bounds"
                )
    return None


def _where_paths_rest(solved: Solved, solver: Solver) -> str | None:
    end, grid, equation = solved.carry, solved.log.problem.grid, solved.log.problem.equation
    paths = torch.arange(len(end["y"]), device=end["y"].device)
    before, there = (solved.log.problem.at(grid.t0, end[name].detach().clone()) for name in ("y", "rest"))
    near, nearest = equation.forms["stop"](there.t, there.y).abs().min(1)
    values, *normals = value_and_gradients(equation.forms["stop"], before.t, before.y, False)
    value, normal = values[paths, nearest], torch.stack(normals)[nearest, paths]
    # A surface that moves with time is judged only by the paths that met it where it was at first.
    if not (stopped := (end["survival"] == 0) & (2 * near < value)).any():
        return None

    def holds_for_most(condition: Tensor) -> bool:
        return bool(2 * (condition & stopped).sum() > stopped.sum())

    earlier, last = (_dot(each, each) for each in (point.transposed_product(normal) for point in (before, there)))
    if holds_for_most((_dot(normal, there.drift) > 0) & (earlier > 0) & ~(last > VANISHED**2 * earlier)):
        return (
            "the noise vanishes where `stop` is 0 and the drift leads back in, so the SDE may never get there although "
            "its steps do, and shorter steps help only very slowly. Stop at a level a little inside, which the steps "
            "resolve"
        )
    if math.prod(equation.noise_shape) > 1:
        h = Work.of(solver, solved).mean_step(grid.dt, solver.refine)
        if (radii := float(_noise_in_radii(there, nearest, h)[stopped].median())) > _MOST_RADII:
            return (
                f"the surface of `stop` is too curved for the step: its radius is about 1/{radii:.2g} of one step's "
                f"noise, so too many paths stop. Use dt={h / radii**2:.1g}"
            )
    newton = before.y - along_paths((value / _dot(normal, normal)).nan_to_num(0, 0, 0), normal) * normal
    left = equation.forms["stop"](before.t, newton)[paths, nearest]
    if holds_for_most((left > _MOST_LEFT * value) & (earlier > 0)):
        return (
            "`stop` flattens towards its surface within one step's noise, as a squared distance does, so too many "
            "paths stop. Return the distance itself, such as `(y - centre).abs() - radius`"
        )
    return None


def _normal(point: Point, y: Tensor, nearest: Tensor) -> Tensor:
    _, *normals = value_and_gradients(point.equation.forms["stop"], point.t, y, False)
    return torch.stack(normals)[nearest, torch.arange(len(y), device=y.device)]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return per_path_sum(a * b, False)


def _noise_in_radii(there: Point, nearest: Tensor, h: float) -> Tensor:
    """Return the tangent of the angle by which the normal turns over one step's noise along the surface, or else 0."""

    def unit(v: Tensor) -> Tensor:
        return (v / along_paths(_dot(v, v).sqrt(), v)).nan_to_num(0, 0, 0)

    across = unit(there.transposed_product(_normal(there, there.y, nearest)))
    along = torch.randn(across.shape, generator=torch.Generator().manual_seed(0)).to(across)
    along = unit(along - along_paths(_dot(along, across), across) * across)
    further = there.y + math.sqrt(h) * there.diffusion_increment(along)
    turned = there.transposed_product(_normal(there, further, nearest))
    return (_dot(turned, along) / _dot(turned, across)).abs().nan_to_num(0, 0, 0)
