"""Finds the surfaces for which the law of the bridge fails, since that takes them to be flat and noisy."""

import math

import torch
from torch import Tensor

from tamed_torch.solving.derivatives import value_and_gradients
from tamed_torch.solving.driver import Solved
from tamed_torch.solving.equation import Point
from tamed_torch.solving.solver import Solver
from tamed_torch.solving.work import Work
from tamed_torch.support.tensors import along_paths, per_path_sum

_VANISHED = 0.1  # A judgement: the noise on the surface has vanished below this share of the noise one step earlier.
# The most that a step's noise may be, in radii of the surface. A ball is then hit 3% too often, and at 3.3 radii 15%.
_MOST_RADII = 2.0


def problem(solved: Solved, solver: Solver) -> str | None:
    """Describe what is wrong with the surface where most paths have stopped."""
    end, grid, equation = solved.carry, solved.log.problem.grid, solved.log.problem.equation
    has_moved = (end["rest"] != end["y"]).reshape(len(end["y"]), -1).any(1)
    if not (stopped := (end["survival"] == 0) & has_moved).any():
        return None
    with equation.watcher.undone(stopped.device) as reach:
        if reach.iterators:
            return None
        before, there = (solved.log.problem.at(grid.t0, end[name].detach().clone()) for name in ("y", "rest"))
        nearest = equation.forms["stop"](there.t, there.y).reshape(len(stopped), -1).abs().argmin(1)
        if equation.constant is None and 2 * _is_quiet(before, there, nearest)[stopped].sum() > stopped.sum():
            return (
                "the noise vanishes where `stop` is 0 and the drift leads back in, so the SDE may never get there "
                "although its steps do, and shorter steps help only very slowly. Stop at a level a little inside, "
                "which the steps resolve"
            )
        if math.prod(equation.noise_shape) == 1:
            return None
        work = Work.of(solver, solved)
        h = grid.dt / 2**solver.refine * work.steps / max(1, work.steps + work.splits)
        radii = float(_noise_in_radii(there, nearest, h)[stopped].median())
    if radii <= _MOST_RADII:
        return None
    return (
        f"the surface of `stop` is too curved for the step: its radius is about 1/{radii:.2g} of one step's noise, so "
        f"too many paths stop. Use dt={h / radii**2:.1g}"
    )


def _normal(point: Point, y: Tensor, nearest: Tensor) -> Tensor:
    _, *normals = value_and_gradients(point.equation.forms["stop"], point.t, y, False)
    return torch.stack(normals)[nearest, torch.arange(len(y), device=y.device)]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return per_path_sum(a * b, False)


def _is_quiet(before: Point, there: Point, nearest: Tensor) -> Tensor:
    normal = _normal(before, before.y, nearest)
    earlier, last = (per_path_sum(point.transposed_product(normal).square(), False) for point in (before, there))
    return (_dot(normal, there.drift) > 0) & (earlier > 0) & ~(last > _VANISHED**2 * earlier)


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
