"""Solves a batch in which each path has its own times, on one grid.

A path runs only within its window, from its first time to its last. Where a window opens inside a step, the path takes
that whole step with its equation slowed down, so that the step stands for the share of it that lies in the window.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.loop import DenseOutputs, Span
from tamed_torch.solving.driver import Driver, Solved
from tamed_torch.solving.grid import as_column
from tamed_torch.solving.interpolation import picked
from tamed_torch.solving.path_times import PathTimes
from tamed_torch.solving.wrappers.windowed import can_be_slowed
from tamed_torch.support import checks

_KEPT_IN_A_STEP = 5  # An output, and what interpolation keeps beside it.


class PathWindows:
    """The windows of a batch on the grid of `driver`. A place on that grid is counted in steps.

    A path finishes the step that holds its last time, as it would in a solve of the merged times. If it must
    `end_exactly`, that step is slowed down as well.
    """

    def __init__(self, times: PathTimes, driver: Driver, y0: Tensor, end_exactly: bool) -> None:
        self._times, self._grid, self._y0 = times, driver.problem.grid, y0
        merged, inverse = np.unique(times.values, return_inverse=True)
        steps, fractions = (each[inverse.reshape(times.values.shape)] for each in self._grid.locate(merged))
        is_slowed = can_be_slowed(driver.problem.equation, driver.solver.stepper.traits)
        if not (is_slowed or times.starts_together):
            raise ValueError(
                "linear=, friction= and method='reversible_heun' cannot start paths at different times if a function "
                "reads the time. Solve the paths of each start in a call of their own, or use the default method"
            )
        self.ends_inside = (fractions[-1] < 1) & (not (end_exactly and is_slowed))
        self._opens, self._closes = steps[0] + fractions[0], steps[-1] + np.where(self.ends_inside, 1, fractions[-1])
        self._steps = range(self._grid.first, int(steps.max()) + 1)
        low, share = self._within(steps)
        is_start = steps + fractions <= self._opens
        fractions = np.minimum((fractions - low) / np.where(is_start, 1, share), 1)
        self._outputs = np.where(is_start, self._grid.first - 1, steps), np.where(is_start, 1, fractions)
        self.driver = replace(driver, problem=driver.problem._replace(shares=self._shares))

    def started(self, carry: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the first carry. `stop` was tried at the earliest start, so a later path's first step must decide."""
        is_later = as_column(self._opens > self._grid.first, self._y0)
        return carry | {"survival": carry["survival"].maximum(is_later)} if "survival" in carry else carry

    def solve(self, carry: dict[str, Tensor], seed: int) -> tuple[Solved, Span]:
        """Return the run, with outputs (T, paths, ...) and the user's own times, and the span that it took."""
        steps, fractions = (each.ravel() for each in self._outputs)
        order = np.lexsort((fractions, steps))
        dense = DenseOutputs(steps[order], fractions[order], order % len(self._y0))
        size = sum(carry[name].numel() for name in self.driver.outputs)
        kept = _KEPT_IN_A_STEP * min(len(self._steps), len(steps)) * size
        checks.fits_in_memory("a solve with times for each path", kept, self._y0, "use fewer paths a call")
        solved = self.driver.solve(carry, span := Span(self._steps, seed, keep=dense.steps, dense=dense))
        back, shape = order.argsort(), self._times.values.shape
        saved = {name: picked(part, back, None).squeeze(1).unflatten(0, shape) for name, part in solved.saved.items()}
        times = {name: self._users_time(part) for name, part in solved.carry.items() if name == "stop_time"}
        return solved._replace(carry=solved.carry | times, saved=saved), span

    @torch.no_grad()
    def spoils_gradients(self, solved: Solved) -> bool:
        """Tell whether a function is not finite for a path that waits at the first time, or has ended by the last."""
        problem, last = self.driver.problem, float(self._times.values.max())
        ends = (
            (self._grid.t0, self._y0, self._opens > self._grid.first),
            (last, solved.carry["y"], self._times.values[-1] < last),
        )
        with problem.equation.watcher.undone(self._y0.device) as reach:
            for time, y, is_idle in () if reach.iterators else ends:
                for value in problem.at(time, y.detach().clone()).evaluated():
                    is_lost = ~value.reshape(len(y), -1).isfinite().all(1) & y.reshape(len(y), -1).isfinite().all(1)
                    if (is_lost.cpu().numpy() & is_idle).any():
                        return True
        return False

    def _within(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fraction of each step at which each path's window opens, and the share of the step within it."""
        low = (self._opens - steps).clip(0, 1)
        return low, (self._closes - steps).clip(0, 1) - low

    def _shares(self, steps: range) -> Tensor:
        return as_column(self._within(np.arange(steps.start, steps.stop)[:, None])[1], self._y0)

    def _users_time(self, time: Tensor) -> Tensor:
        """Return the time that a time on the grid stands for, which differs from it in a step that is slowed down."""
        start = self._times.values[0] + self._times.origins
        if not self._steps:
            return as_column(start, time)
        edges, first = self._grid.points(self._steps), self._steps.start
        position = np.searchsorted(edges, np.array(time.tolist()), "right") - 1 + first
        earliest = np.floor(self._opens)
        steps = np.minimum(np.maximum(np.minimum(position, np.ceil(self._closes) - 1), earliest), self._steps[-1])
        steps = steps.astype(np.int64)
        (low, share), begin, end = self._within(steps), edges[steps - first], edges[steps - first + 1]
        opening = as_column(self._times.origins + begin + low * (end - begin), time)
        found = opening + as_column(share, time) * (time - as_column(begin, time))
        return torch.where(as_column(position >= earliest, time) > 0, found, as_column(start, time))
