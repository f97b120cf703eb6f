"""Watches a whole run, and warns at its end if the result should not be trusted."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tamed_torch.loop import Span
from tamed_torch.solving import rounding
from tamed_torch.solving.solver import Solver
from tamed_torch.solving.stepper import Problem, Stepper
from tamed_torch.solving.tamed import Tamed
from tamed_torch.solving.taming import TAMINGS, lengths
from tamed_torch.support import transforms
from tamed_torch.support.errors import NonFiniteWarning, TamingWarning, warn
from tamed_torch.support.tensors import is_plain

_MOST_REMOVED = 0.05
_APPROACH = 8  # A first approach is long over if it ends within this part of the way to the first output.
_BOUNDS = "if the state must stay in a range, as a variance must, pass bounds=(low, high)"


class Report:
    def __init__(self, problem: Problem, stepper: Stepper, x0: Tensor, until_first_output: range) -> None:
        self._problem, self._stepper, self._x0 = problem, stepper, x0
        self._cut = until_first_output.start + len(until_first_output) // _APPROACH
        self._moves: tuple[list[Tensor], ...] = ([], [])  # Before the cut, and after it.
        self._unsound: Tensor | None = None

    def watching(self, span: Span) -> Span:
        if isinstance(self._stepper, Tamed):
            return replace(span, watch=self._weigh, cut=self._cut, mark=self._mark) if self._stepper.alpha else span
        return replace(span, watch=self._count, mark=self._mark)

    @torch.no_grad()
    def finish(self, x: Tensor, steps: range) -> None:
        if math.isnan(transforms.total(x - x)):
            self._warn_of_lost_paths(x)
        if isinstance(self._stepper, Tamed):
            self._warn_of_bias(self._stepper)
        elif isinstance(self._stepper, Solver) and self._unsound is not None:
            self._warn_of_unsound_steps(self._stepper, self._unsound > 0)
        for loss in rounding.losses(self._problem, steps, self._x0, x) if is_plain(x) else ():
            warn(loss, TamingWarning)

    def _mark(self) -> Callable[[], None]:
        moves, unsound = tuple(map(list, self._moves)), self._unsound

        def rewind() -> None:
            self._moves, self._unsound = moves, unsound

        return rewind

    def _weigh(self, steps: range, tallies: Sequence[Tensor]) -> None:
        moves = self._moves[steps.start >= self._cut]
        moves[:] = [functools.reduce(torch.add, moves, _pooled(tallies))]

    def _count(self, steps: range, tallies: Sequence[Tensor]) -> None:
        self._unsound = tallies[0] + (0 if self._unsound is None else self._unsound)

    def _warn_of_bias(self, stepper: Tamed) -> None:
        early, late = map(_summed, self._moves)
        removed = _removed(*late)
        if removed <= _MOST_REMOVED:
            removed = _removed(early[0] + late[0], early[1] + late[1])
            if removed <= _MOST_REMOVED or self._starts_far(stepper):
                return
        warn(
            f"taming removed {removed:.0%} of the drift over this run, so the result is biased. Use "
            f"taming='adaptive', which splits a step where it is too long and suits any units; or a dt below "
            f"{self._problem.grid.dt:g}, or an alpha below {stepper.alpha:g}",
            TamingWarning,
        )

    def _starts_far(self, stepper: Tamed) -> bool:
        """Whether the start itself is tamed. It is asked at a later time, so that an early pulse does not count."""
        grid, x0 = self._problem.grid, self._x0
        later = grid.points(range(self._cut, self._cut))[0]
        with self._problem.equation.watcher.undone(x0.device) as reach:
            if reach.iterators:
                return False
            move = grid.dt * self._problem.at(later, x0.clone()).drift
        moves = lengths(*TAMINGS[stepper.taming](move, x0, stepper.alpha)[1:])
        return _removed(*_summed([_pooled(moves)])) > _MOST_REMOVED

    def _warn_of_unsound_steps(self, solver: Solver, paths: Tensor) -> None:
        if not transforms.anywhere(paths):
            return
        if solver.tolerance:
            what = f"missed rtol and atol at the shortest step, dt_min={solver.tolerance.dt_min:g}"
            remedy = "Lower dt_min, or loosen the tolerances"
        else:
            what = "had a step that no splitting within the budget made short enough, and were tamed there"
            remedy = f"Use a dt below {self._problem.grid.dt:g}, and check that the SDE has a finite solution"
        bounds = "" if self._problem.equation.bounds else f"; {_BOUNDS}"
        warn(f"{_counted(paths, what)}. Those paths are not accurate. {remedy}{bounds}", TamingWarning)

    def _warn_of_lost_paths(self, x: Tensor) -> None:
        stepper, remedy = self._stepper, "start nearer the origin or use float64"
        if isinstance(stepper, Tamed) and not stepper.alpha:
            remedy = "use taming='adaptive', alpha > 0 or a smaller dt"
        elif isinstance(stepper, Solver) and not (stepper.guarded or stepper.tolerance):
            remedy = "use options={'guard': True} or a smaller dt"
        bounds = "" if self._problem.equation.bounds else f"; {_BOUNDS}"
        lost = (~x.isfinite()).reshape(len(x), -1).any(1)
        warn(
            f"{_counted(lost, 'are not finite')}. The drift or the noise overflowed or gave NaN there: check their "
            f"domain, or {remedy}{bounds}",
            NonFiniteWarning,
        )


def _pooled(moves: Sequence[Tensor]) -> Tensor:
    """The lengths before and after taming, over the paths that are not lost."""
    return torch.stack(tuple(moves)).nansum(1)


def _summed(pieces: Sequence[Tensor]) -> list[float]:
    if not pieces:
        return [0, 0]
    both = functools.reduce(torch.add, pieces)
    return both.tolist() if is_plain(both) else [transforms.total(each) for each in both.unbind()]


def _removed(before: float, after: float) -> float:
    return 1 - after / before if before else 0


def _counted(paths: Tensor, what: str) -> str:
    values = transforms.bare(paths)
    assert values is not None
    first = f"; the first is path {int(paths.nonzero()[0])}" if values.ndim == 1 and is_plain(paths) else ""
    return f"{transforms.total(paths)} of {values.numel()} paths {what}{first}"
