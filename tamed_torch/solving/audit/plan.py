"""Chooses the engine, the steps and the paths that a check of the step can afford."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from tamed_torch.solving.audit.comparison import LATE
from tamed_torch.solving.audit.pairs import Pairs
from tamed_torch.solving.audit.price import Price, fused_price
from tamed_torch.solving.driver import Solved
from tamed_torch.solving.work import Work

# All of these are judgements. The usual number of paths fills a kernel's tiles as a large run does, so that the solve's
# own kernel serves, and the eager engine takes hardly longer over the many than over the few.
FEWEST_PATHS, _USUAL_PATHS, _MANY_PATHS, _MOST_PATHS = 16, 128, 1024, 1 << 14
_MOST_NUMBERS = 1 << 24  # This bounds the states that a check saves.
_SHARE_OF_THE_SOLVE = 0.2  # A check may take this share of the solve's own time, if that is more than it was given.
_BATCH = 0.01  # The seconds to set up the two runs of a batch, and to compare them.
_NEARLY = 0.8  # More paths are worth a run that is shorter by this factor, or dearer by its inverse.


class _Choice(NamedTuple):
    price: Price
    paths: int
    steps: int
    seconds: float


class Planner:
    """Hands out the batches of one check, and counts their predicted seconds in `spent`."""

    def __init__(self, pairs: Pairs, solved: Solved, seconds: float) -> None:
        log, self._solver, self._steps = solved.log, pairs.driver.solver, len(pairs.stretch.steps)
        self._work, self._most = Work.of(self._solver, solved), _MOST_NUMBERS // (2 * LATE * log.x0[0].numel())
        self._taken = self._work.steps / len(log.x0) / len(log.steps)  # Paths that stop take only some of the steps.
        self._sizes = [n for n in (FEWEST_PATHS, 2 * FEWEST_PATHS, _USUAL_PATHS, _MANY_PATHS) if n <= self._most]
        self._may_grow, self._prices, self.spent, self.seconds_of_the_solve = True, [], 0.0, 0.0
        if not self._sizes:
            return
        try:
            eager = pairs.eager_price(FEWEST_PATHS)
        except Exception:  # The functions may hold something for each path, and so need a batch of the same size.
            self._sizes, self._may_grow, eager = [len(log.x0)], False, pairs.eager_price(len(log.x0))
        assert log.runner is not None
        builds = (self._solver.controller is None) + (len(log.x0) < _USUAL_PATHS and self._may_grow)
        self._prices = [eager, *fused_price(log.runner, builds, pairs.driver.problem.equation.timed)]
        taken = math.ceil(len(log.steps) * self._taken)
        self.seconds_of_the_solve = self._prices[-1].seconds(len(log.x0), taken, self._work, self._solver.refine)
        self._budget = max(seconds, _SHARE_OF_THE_SOLVE * self.seconds_of_the_solve)

    def batches(self) -> Iterator[tuple[str, int, int]]:
        """Yield the engine, the paths and the steps of each batch, for as long as the budget lasts."""
        if (first := self._first()) is None:
            return
        (price, paths, steps, _), so_far, self.spent = first, 0, first.price.start
        while paths:
            self.spent, so_far = self.spent + self._seconds(price, paths, steps), so_far + paths
            yield price.engine, paths, steps
            sizes = [factor * so_far for factor in (8, 4, 2, 1)] if self._may_grow else [paths]
            sizes = [n for n in sizes if so_far + n <= min(self._most, _MOST_PATHS)]
            paths = next((n for n in sizes if self.spent + self._seconds(price, n, steps) <= self._budget), 0)

    def _first(self) -> _Choice | None:
        """Take as much of the stretch as possible, on the usual number of paths or more, and then as cheaply."""
        choices = [self._choice(price, paths) for price in self._prices for paths in self._sizes]
        longest = max((each.steps for each in choices), default=0)
        if longest < min(self._steps, LATE):
            return None
        choices = [each for each in choices if each.steps >= longest * (1 if longest == self._steps else _NEARLY)]
        enough = min(_USUAL_PATHS, max(each.paths for each in choices))
        choices = [each for each in choices if each.paths >= enough]
        cheapest = min(each.seconds for each in choices)
        return max((each for each in choices if _NEARLY * each.seconds <= cheapest), key=lambda each: each.paths)

    def _choice(self, price: Price, paths: int) -> _Choice:
        share = (self._budget - price.start) / self._seconds(price, paths, self._steps)
        steps = max(0, int(self._steps * min(1, share)))
        return _Choice(price, paths, steps, price.start + self._seconds(price, paths, steps))

    def _seconds(self, price: Price, paths: int, steps: int) -> float:
        steps, refine = math.ceil(steps * min(1, 8 * self._taken)), self._solver.refine  # The last path stops late.
        coarse = price.seconds(paths, steps, self._work, refine)
        return (
            _BATCH
            + coarse
            + (price.seconds(paths, steps, self._work, refine + 1) if self._solver.controller else 3 * coarse)
        )
