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
_BATCH = 0.015  # The seconds to set up the two runs of a batch, and to compare them.
_SUMMED_NOISE = 3e-9  # The seconds to draw a normal outside a kernel, and to add it to a sum.
_CLOSE_PIECES = 1024  # A closer look cuts a run into at most so many pieces.
_NEARLY = 0.8  # More paths are worth a run that is shorter by this factor, or dearer by its inverse.


class _Option(NamedTuple):
    """A way to run batches. Unless they `may_grow`, all have the same number of paths."""

    price: Price
    paths: int
    may_grow: bool
    steps: int = 0
    seconds: float = 0  # The cost of as many batches as make the fewest paths.


class Planner:
    """Hands out the batches of one check, and counts their predicted seconds in `spent`."""

    def __init__(self, pairs: Pairs, solved: Solved, seconds: float, may_fuse: bool) -> None:
        log, self._solver, self._steps = solved.log, pairs.driver.solver, len(pairs.stretch.steps)
        self._work, self._most = Work.of(self._solver, solved), _MOST_NUMBERS // (2 * LATE * log.x0[0].numel())
        self._taken = self._work.steps / len(log.x0) / len(log.steps)  # Paths that stop take only some of the steps.
        self._noises = math.prod(pairs.driver.problem.equation.noise_shape)
        self._options = list(self._offered(pairs, solved)) if self._most >= FEWEST_PATHS else []
        self.spent = self.seconds_of_the_solve = 0.0
        if self._options:  # The last option has the solve's own engine.
            taken, price = math.ceil(len(log.steps) * self._taken), self._options[-1].price
            self.seconds_of_the_solve = price.seconds(len(log.x0), taken, self._work, self._solver.refine)
        self._budget = max(seconds, _SHARE_OF_THE_SOLVE * self.seconds_of_the_solve)
        self._options = [each for each in self._options if may_fuse or each.price.engine == "eager"]
        self._chosen = self._first()

    def batches(self) -> Iterator[tuple[str, int, int]]:
        """Yield the engine, the paths and the steps of each batch, for as long as the budget lasts."""
        if (first := self._chosen) is None:
            return
        (price, paths, may_grow, steps, _), so_far, self.spent = first, 0, first.price.start
        while paths:
            self.spent, so_far = self.spent + self._seconds(price, paths, steps), so_far + paths
            yield price.engine, paths, steps
            sizes = [factor * so_far for factor in (8, 4, 2, 1)] if may_grow else [paths]
            sizes = [n for n in sizes if so_far + n <= min(self._most, _MOST_PATHS)]
            paths = next((n for n in sizes if self.spent + self._seconds(price, n, steps) <= self._budget), 0)

    def closer_look(self, at_the_start: bool) -> tuple[str, int, int, int] | None:
        """Return the engine, paths, steps and halvings of one far finer batch, if a short run can afford that.

        If what the step may miss shows `at_the_start`, the first few steps of a long run serve.
        """
        steps = min(self._steps, LATE) if at_the_start else self._steps
        if self._chosen is None or self._chosen.steps < steps:
            return None
        price, paths, may_grow = self._chosen[:3]
        paths = min(paths, _USUAL_PATHS) if may_grow else paths
        for halvings in range(int(math.log2(_CLOSE_PIECES / steps / 2**self._solver.refine)), 1, -1):
            if self.spent + (seconds := self._seconds(price, paths, steps, halvings)) <= self._budget:
                self.spent += seconds
                return price.engine, paths, steps, halvings
        return None

    def _offered(self, pairs: Pairs, solved: Solved) -> Iterator[_Option]:
        runner, own = solved.log.runner, len(solved.log.x0)
        sizes = [n for n in (FEWEST_PATHS, 2 * FEWEST_PATHS, _USUAL_PATHS, _MANY_PATHS) if n <= self._most]
        try:
            eager = pairs.eager_price(FEWEST_PATHS)
        except Exception:  # The functions may hold something for each path, and so need a batch of the same size.
            sizes, eager = [], pairs.eager_price(own)
        yield from [_Option(eager, n, True) for n in sizes] or [_Option(eager, own, False)]
        # A fixed step's coarse run always needs a kernel of its own, and so may any run of another number of paths.
        builds, is_timed = int(self._solver.controller is None), pairs.driver.problem.equation.timed
        assert runner is not None
        for n in sizes:
            for price in fused_price(runner, builds + (min(n, own) < _USUAL_PATHS), is_timed):
                yield _Option(price, n, True)
        if own < _USUAL_PATHS or not sizes:
            yield from (_Option(price, own, False) for price in fused_price(runner, builds, is_timed))

    def _first(self) -> _Option | None:
        """Take as much of the stretch as possible, on the usual number of paths or more, and then as cheaply."""
        options = list(map(self._within_budget, self._options))
        longest = max((each.steps for each in options), default=0)
        if longest < min(self._steps, LATE):
            return None
        options = [each for each in options if each.steps >= longest * (1 if longest == self._steps else _NEARLY)]
        enough = min(_USUAL_PATHS, max(each.paths for each in options))
        options = [each for each in options if each.paths >= enough]
        cheapest = min(each.seconds for each in options)
        return max((each for each in options if _NEARLY * each.seconds <= cheapest), key=lambda each: each.paths)

    def _within_budget(self, option: _Option) -> _Option:
        price, paths, batches = option.price, option.paths, math.ceil(FEWEST_PATHS / option.paths)
        affordable = 0.999 * (self._budget - price.start) / batches - _BATCH
        share = affordable / (self._seconds(price, paths, self._steps) - _BATCH)
        steps = max(0, int(self._steps * min(1, share)))
        return option._replace(steps=steps, seconds=price.start + batches * self._seconds(price, paths, steps))

    def _seconds(self, price: Price, paths: int, steps: int, halvings: int = 1) -> float:
        steps, refine = math.ceil(steps * min(1, 8 * self._taken)), self._solver.refine  # The last path stops late.
        coarse = price.seconds(paths, steps, self._work, refine)
        if self._solver.controller:
            return _BATCH + coarse + price.seconds(paths, steps, self._work, refine + halvings)
        return _BATCH + coarse + 2**halvings * (coarse + steps * paths * _SUMMED_NOISE * self._noises)
