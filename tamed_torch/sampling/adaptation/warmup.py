"""The windowed warm-up, which pools the chains to learn the metric, the step and the length of a trajectory.

It has three phases. The approach brings the chains to the target in short windows, with a step for each chain, and
restarts those that lag far behind. The refinement learns the metric in longer windows. The closing windows keep that
metric, and correct one step that all chains share. Unless a comment derives it, each number here is a judgement, which
trades the length of warm-up against the efficiency of the draws.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from torch import Tensor, linalg

from tamed_torch.sampling.adaptation import descent, restarts, whitening
from tamed_torch.sampling.chains import Adaptation, Chains, Report
from tamed_torch.sampling.metric import LARGEST_DENSE, Metric
from tamed_torch.sampling.targets import rounding
from tamed_torch.sampling.transition import TARGET_ACCEPTANCE, WALL_CREDIT, ChainState
from tamed_torch.support.precision import in_float64

# The windows of the three phases, in thirtieths of the planned length. Each early window is one thirtieth.
_EARLY, _LATE, _CLOSING = 15, (2, 2, 3, 4), (1, 1, 2)
_FEWEST_EARLY, _MOST_EARLY, _EXTRA_LATE = 5, 45, (6, 8, 12)  # A plan may be shortened or lengthened this far.
_FIRST_RESTART, _BETWEEN_RESTARTS = 8, 3  # These count early windows.
# A trajectory lasts this many times the largest whitened standard deviation. That is about a quarter of a period, π/2,
# after which a Gaussian's chain has forgotten its start.
_TRAJECTORY = 1.5
_TRAJECTORY_WITHIN_FACES = 2.0  # Reflections turn a trajectory aside, so it needs longer to forget its start.
_MOST_LEAPFROGS_EARLY, MOST_LEAPFROGS = 10, 200  # These bound the mean number of steps in a trajectory.
_MOST_OUTSIDE = 0.2  # Trajectories are shortened while more than this share of them end outside the support.
_JITTER = 0.2
_MOST_DIVERGENT = 5e-4  # If more of the closing iterations diverge, the curvature varies too much for one step.
_MOST_ROWS, _FEWEST_ROWS, _MOST_NUMBERS = 2048, 32, 1 << 21  # These bound the states that one estimate uses.
_SQUARES_FIT = 1e15  # Sums of the squares of smaller numbers fit in float32.
_SETTLED_SCALES = math.log(2)  # The metric has settled once no coordinate's scale changes by more than a factor of 2.


def first_step(size: int) -> float:
    """Return a cautious step for a whitened target. A leapfrog step must shrink as the fourth root of the size."""
    return 0.1 * size**-0.25


class WarmUpPlan(NamedTuple):
    """The length of a warm-up."""

    iterations: int
    may_lengthen: bool = False  # Whether warm-up goes on while its estimates have not settled.
    may_shorten: bool = False  # Whether warm-up ends early once its estimates have settled.

    @classmethod
    def default(cls, chains: int, size: int, hurried: bool) -> "WarmUpPlan":
        """Plan 300 iterations, or up to 6,000 where few chains must supply the states that the metric needs."""
        is_dense, hurried = size <= LARGEST_DENSE, hurried or size > whitening.LARGE
        rows = max(80, (3 if hurried else 6) * min(size, 200)) if is_dense else 80 if hurried else 240
        return cls.of_rows(rows, chains, hurried)

    @classmethod
    def of_rows(cls, rows: int, chains: int, hurried: bool) -> "WarmUpPlan":
        """Plan for so many states in each early window."""
        return cls(30 * min(200, max(10, math.ceil(rows / chains))), True, hurried)


class _WarmUpWindow(NamedTuple):
    """A window's first state, and the points and gradients that it kept, with shape (kept, chains, size)."""

    before: ChainState
    x: Tensor
    whitened_gradient: Tensor
    length: int


class WindowedWarmUp:
    """Tunes chains in place. With the user's `dt` there is no metric, and only the trajectory's length is tuned.

    Without `tunes_length` the kernel decides on the steps in an iteration, and warm-up only measures their mean number.
    """

    def __init__(self, chains: Chains, plan: WarmUpPlan, report: Report, tunes_length: bool) -> None:
        self._chains, self._plan, self._report, self._tunes_length = chains, plan, report, tunes_length
        self._adapts, self._tuning = chains.dt is None, chains.tuning
        self._thirtieths, self._trajectory, self._outside = 0, _TRAJECTORY, 0.0

    def run(self) -> bool:
        """Run all three phases, and return whether iterations still diverged in the last."""
        chains, self._tuning.jitter = self._chains, _JITTER * self._adapts
        self._approach()
        self._refine()
        before, first = chains.state, chains.counters.iterations
        if self._adapts:
            chains.state = before._replace(log_step=before.log_step.median().expand_as(before.log_step))
        for units in _CLOSING:
            if (window := self._window(units, 0.0)) and self._adapts:
                self._correct_shared_step(window)
            self._set_length(MOST_LEAPFROGS)
        divergent = float((chains.state.divergent - before.divergent).mean())
        return divergent > _MOST_DIVERGENT * (chains.counters.iterations - first)

    def duration(self, whitened: Tensor) -> float:
        """Return the width that an iteration should cross, given centred and whitened points."""
        return math.sqrt(max(whitening.widest_variance(whitened), float(self._adapts)))

    def _approach(self) -> None:
        """Run short windows of short trajectories, which bring the chains in and find the scales."""
        chains, plan, calm = self._chains, self._plan, 0
        for number in itertools.count():
            window = self._window(1, 1.0, early=True)
            typical = ~restarts.laggards(chains.state)
            may_restart = number >= _FIRST_RESTART and (number - _FIRST_RESTART) % _BETWEEN_RESTARTS == 0
            if window and self._adapts and may_restart:
                restarts.restart(chains, window.before)
            change = self._learn(window, typical, early=True) if window else math.inf
            if self._adapts and chains.keeps_its_speed:
                descent.descend(chains)
            calm = (calm + 1) * (window is not None and change < _SETTLED_SCALES and self._is_level(window))
            if number + 1 < _EARLY:
                is_last = plan.may_shorten and number + 1 >= _FEWEST_EARLY and calm >= 2 and bool(typical.all())
            else:
                is_last = may_restart and (not plan.may_lengthen or calm >= 1 or number + 1 >= _MOST_EARLY)
            if window and (is_last or number + 1 == _EARLY):
                rounding.review(chains.target, window.x[:, typical].flatten(0, 1))
            if window and is_last:
                self._measure_width(window, typical)
            self._set_length(MOST_LEAPFROGS if is_last else _MOST_LEAPFROGS_EARLY)
            if is_last:
                return

    def _refine(self) -> None:
        """Run longer windows until the metric and the trajectory's length have settled, and then prune the metric."""
        chains, plan, window = self._chains, self._plan, None
        for number, units in enumerate(_LATE + _EXTRA_LATE * plan.may_lengthen, 1):
            before = self._tuning.leapfrogs
            window = self._window(units, 0.25) or window
            if window:
                change = self._learn(window, None, early=False)
                self._measure_width(window, None)
                self._set_length(MOST_LEAPFROGS)
                is_settled = change < _SETTLED_SCALES and 0.7 * before - 1 < self._tuning.leapfrogs < 2 * before + 1
                if is_settled and number >= (2 if plan.may_shorten else len(_LATE)):
                    break
        if window:
            rounding.review(chains.target, window.x.flatten(0, 1))
        if self._adapts and not chains.target.has_polytope:  # The faces cost as much as a dense metric.
            self._adopt(whitening.pruned(chains.metric, chains.step_cost), -math.inf)

    def _window(self, units: int, gain: float, early: bool = False) -> _WarmUpWindow | None:
        """Run `units` thirtieths of the plan. Return None if the plan is so short that they hold no iteration."""
        chains, total = self._chains, self._plan.iterations
        length = (self._thirtieths + units) * total // 30 - self._thirtieths * total // 30
        self._thirtieths += units
        if not length:
            return None
        before, steps = chains.state, chains.counters.steps
        count = min(length, math.ceil(_most_rows(before.x) / len(before.x)))
        keep = length - 1 - np.arange(count)[::-1] * (1 if early else length // count)
        adaptation = Adaptation(gain * self._adapts, _MOST_LEAPFROGS_EARLY if early else math.inf)
        kept = chains.iterate(length, adaptation, self._report, keep, through="whitened_gradient")
        self._outside = float((chains.state.not_finite - before.not_finite).mean()) / length
        if not self._tunes_length:
            self._tuning.leapfrogs = (chains.counters.steps - steps) / length
        return _WarmUpWindow(before, kept["x"], kept["whitened_gradient"], length)

    def _is_level(self, window: _WarmUpWindow) -> bool:
        """Return whether the median energy has stopped falling. A Gaussian's energy has standard deviation √(d/2)."""
        (chains, size), now = window.before.x.shape, self._chains.state
        return float(window.before.energy.median() - now.energy.median()) < 1 + 3 * math.sqrt(size / chains)

    def _learn(self, window: _WarmUpWindow, chosen: Tensor | None, early: bool) -> float:
        """Learn a metric from the `chosen` chains, and return how far the logarithm of any coordinate's scale moved."""
        if not self._adapts:
            return 0.0
        chains, old = self._chains, self._chains.metric
        x, gradient = _centred_rows(window.x, chosen), _centred_rows(window.whitened_gradient, chosen)
        x, gradient = (x, gradient) if x.dtype == gradient.dtype else (in_float64(x), in_float64(gradient))
        if not (_is_usable(x) and _is_usable(gradient)):
            return math.inf
        try:
            if chains.target.has_polytope:
                new, has_more = whitening.learned_within_faces(old, x, gradient), False
            else:
                new, has_more = whitening.learned(old, x, gradient, 1e-4 if early else 0.1, chains.step_cost)
        except linalg.LinAlgError:  # An improper target's scales overflow, which the final diagnosis reports.
            return math.inf
        # A step that the old metric forced to be tiny would take many iterations to grow back.
        self._adopt(new, math.log(first_step(chains.target.size)) if early else -math.inf)
        if has_more and not early:
            return math.inf
        return float((new.scales() / old.scales()).log().abs().nan_to_num(math.inf).max())

    def _adopt(self, new: Metric, least_log_step: float) -> None:
        """Give the chains a new metric, unless it overflows in their precision."""
        old, state = self._chains.metric, self._chains.state
        whitened = new.pull(old.unpull(in_float64(state.whitened_gradient))).to(state.x)
        if new is not old and all(math.isfinite(part.to(state.x).sum()) for part in (whitened, *new.factors)):
            log_step = state.log_step.clamp_min(least_log_step)
            self._chains.change_metric(new, state._replace(whitened_gradient=whitened, log_step=log_step))

    def _measure_width(self, window: _WarmUpWindow, chosen: Tensor | None) -> None:
        """Set the duration of a trajectory from the widest direction that the metric leaves."""
        if self._tunes_length and _is_usable(rows := _centred_rows(window.x, chosen)):
            across = _TRAJECTORY_WITHIN_FACES if self._chains.target.has_polytope else _TRAJECTORY
            self._trajectory = across * self.duration(self._chains.metric.to(rows).whiten(rows))

    def _set_length(self, most: float) -> None:
        """Set the mean number of steps in a trajectory from its duration and the median step."""
        if self._tunes_length:
            if self._outside > _MOST_OUTSIDE:  # Only a shorter trajectory meets a wall less often.
                most = max(1.0, self._tuning.leapfrogs * min(1.0, (_MOST_OUTSIDE + 0.1) / self._outside) ** 2)
            step = math.exp(min(50.0, max(-50.0, float(self._chains.state.log_step.median()))))
            self._tuning.leapfrogs = min(most, max(1.0, self._trajectory / min(step, self._chains.longest_step)))

    def _correct_shared_step(self, window: _WarmUpWindow) -> None:
        """Move the shared step toward the target acceptance, which rises to 0.95 while trajectories diverge.

        The rejection rate of a leapfrog trajectory grows about as the square of the step. The correction is a little
        smaller than that suggests, and smaller still when it rests on few trajectories.
        """
        state, before = self._chains.state, window.before
        acceptance = float((state.acceptance - before.acceptance).mean()) / window.length + WALL_CREDIT * self._outside
        # In few dimensions, a step with a good mean acceptance can still overshoot into light tails.
        acceptance -= min(0.15, 60 * float((state.divergent - before.divergent).mean()) / window.length)
        ratio, trajectories = (1 - TARGET_ACCEPTANCE) / max(1 - acceptance, 0.05), window.length * len(state.x)
        change = 0.4 * math.log(ratio) * trajectories / (trajectories + 50)
        self._chains.state = state._replace(log_step=state.log_step + change)


def _most_rows(x: Tensor) -> int:
    return min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_NUMBERS // x.shape[-1]))


def _centred_rows(kept: Tensor, chosen: Tensor | None) -> Tensor:
    """Return the chosen chains' vectors as centred rows, chain by chain so that the halves are independent."""
    kept = kept if chosen is None or chosen.all() else kept[:, chosen]
    rows = kept[:, : _most_rows(kept)].transpose(0, 1).flatten(0, 1)
    rows = rows if rows.shape[1] > whitening.LARGE and float(rows.abs().max()) < _SQUARES_FIT else in_float64(rows)
    return rows - rows.mean(0)


def _is_usable(rows: Tensor) -> bool:
    return len(rows) >= 4 and math.isfinite(rows.flatten() @ rows.flatten())
