"""Warm-up: pools the chains to learn the preconditioner, the step and the length of a trajectory."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.sampling.adaptation import whitening
from tamed_torch.sampling.adaptation.restarts import laggards, restart
from tamed_torch.sampling.chains import Chains, Pace, Report
from tamed_torch.sampling.metric import LARGEST_DENSE, Metric
from tamed_torch.sampling.nuts_chains import NutsChains
from tamed_torch.sampling.targets import rounding
from tamed_torch.sampling.transition import TARGET_ACCEPTANCE, WALL_CREDIT, ChainState
from tamed_torch.support.precision import in_float64

# The windows, in thirtieths of the planned length. The metric changes after each but the closing ones.
_EARLY, _LATE, _CLOSING = 15, (2, 2, 3, 4), (1, 1, 2)
_FEWEST_EARLY, _MOST_EARLY, _EXTRA_LATE = 5, 45, (6, 8, 12)
_FIRST_RESTART, _BETWEEN_RESTARTS = 8, 3
_TRAJECTORY = 1.5  # About a quarter of a period, after which a Gaussian's chain has forgotten its start.
_MOST_LEAPFROGS_EARLY, _MOST_LEAPFROGS = 10, 200
_MOST_OUTSIDE = 0.2
_JITTER = 0.2
# Where this share of the trajectories diverges, the curvature varies, and some of the draws take far shorter steps.
_ROUGH, _DEPTH = 5e-4, math.log(8)
_MOST_ROWS, _FEWEST_ROWS, _MOST_NUMBERS = 2048, 128, 1 << 22
_SETTLED_SCALES = math.log(2)


@dataclass
class Tuning:
    leapfrogs: float = 1.0
    jitter: float = 0.0
    restarts: int = 0
    saw_another_mode: bool = False
    depth: float = 0.0


class Plan(NamedTuple):
    iterations: int
    may_lengthen: bool = False  # While the estimates have not settled.
    may_shorten: bool = False

    @classmethod
    def default(cls, chains: int, size: int, hurried: bool) -> "Plan":
        """Few chains need longer windows to show the target's shape, and a dense metric needs the most rows."""
        is_dense = size <= LARGEST_DENSE
        rows = max(80, (3 if hurried else 6) * min(size, 200)) if is_dense else 80 if hurried else 240
        return cls(30 * min(200, max(10, math.ceil(rows / chains))), True, hurried)


class _Window(NamedTuple):
    before: ChainState
    x: Tensor
    slope: Tensor
    length: int


class WarmUp:
    """Without a metric to learn, the step is the user's, and only the trajectory's length is tuned."""

    def __init__(self, chains: Chains, plan: Plan, hamiltonian: bool, report: Report) -> None:
        self._chains, self._plan, self._hamiltonian, self._report = chains, plan, hamiltonian, report
        self._adapts, self._finds_lengths = bool(chains.metric.factors), isinstance(chains, NutsChains)
        self._tuning = Tuning(3.0 if hamiltonian else 1.0, _JITTER * self._adapts)
        self._thirtieths, self._trajectory, self._outside = 0, _TRAJECTORY, 0.0

    def run(self) -> Tuning:
        self._approach()
        self._refine()
        before, first = self._chains.state, self._chains.clock.iterations
        if self._adapts:
            self._share_step()
        for units in _CLOSING:
            if (window := self._window(units, 0.0)) and self._adapts:
                self._correct_shared_step(window)
            self._set_length(_MOST_LEAPFROGS)
        divergent = float((self._chains.state.divergent - before.divergent).mean())
        if self._adapts and self._hamiltonian and divergent > _ROUGH * (self._chains.clock.iterations - first):
            self._tuning.depth = _DEPTH
        return self._tuning

    def _approach(self) -> None:
        """Short windows of short trajectories, which bring the chains in and find the scales."""
        chains, plan, calm = self._chains, self._plan, 0
        for number in itertools.count():
            window = self._window(1, 1.0, early=True)
            typical = ~laggards(chains.state)
            restarts = number >= _FIRST_RESTART and (number - _FIRST_RESTART) % _BETWEEN_RESTARTS == 0
            if window and self._adapts and restarts:
                restarted, in_a_mode = restart(chains, window.before)
                self._tuning.restarts += restarted
                self._tuning.saw_another_mode |= in_a_mode
            change = self._learn(window, typical, early=True) if window else math.inf
            calm = (calm + 1) * (window is not None and change < _SETTLED_SCALES and self._is_level(window))
            if number + 1 < _EARLY:
                is_last = plan.may_shorten and number + 1 >= _FEWEST_EARLY and calm >= 2 and bool(typical.all())
            else:
                is_last = restarts and (not plan.may_lengthen or calm >= 1 or number + 1 >= _MOST_EARLY)
            if window and (is_last or number + 1 == _EARLY):
                rounding.review(chains.target, window.x[:, typical].flatten(0, 1))
            if window and is_last:
                self._measure_width(window, typical)
            self._set_length(_MOST_LEAPFROGS if is_last else _MOST_LEAPFROGS_EARLY)
            if is_last:
                return

    def _refine(self) -> None:
        chains, plan, window = self._chains, self._plan, None
        for number, units in enumerate(_LATE + _EXTRA_LATE * plan.may_lengthen, 1):
            before = self._tuning.leapfrogs
            window = self._window(units, 0.25) or window
            if window:
                change = self._learn(window, None, early=False)
                self._measure_width(window, None)
                self._set_length(_MOST_LEAPFROGS)
                is_settled = change < _SETTLED_SCALES and 0.7 * before - 1 < self._tuning.leapfrogs < 2 * before + 1
                if is_settled and number >= (2 if plan.may_shorten else len(_LATE)):
                    break
        if window:
            rounding.review(chains.target, window.x.flatten(0, 1))
        if self._adapts:
            self._adopt(whitening.pruned(chains.metric, chains.step_cost), -math.inf)

    def _window(self, units: int, gain: float, early: bool = False) -> _Window | None:
        chains, tuning, total = self._chains, self._tuning, self._plan.iterations
        length = (self._thirtieths + units) * total // 30 - self._thirtieths * total // 30
        self._thirtieths += units
        if not length:
            return None
        before, steps = chains.state, chains.clock.steps
        kept = min(length, math.ceil(_most_rows(before.x) / len(before.x)))
        keep = length - 1 - np.arange(kept)[::-1] * (1 if early else length // kept)
        longest = _MOST_LEAPFROGS_EARLY if early else math.inf
        pace = Pace(tuning.leapfrogs, tuning.jitter, gain * self._adapts, longest=longest)
        x, slope = chains.pass_time(length, pace, self._report, keep, 2)
        self._outside = float((chains.state.not_finite - before.not_finite).mean()) / length
        if self._finds_lengths:
            tuning.leapfrogs = (chains.clock.steps - steps) / length
        return _Window(before, x, slope, length)

    def _is_level(self, window: _Window) -> bool:
        """Whether the typical energy has stopped falling. A Gaussian's has standard deviation √(d/2)."""
        (chains, size), now = window.before.x.shape, self._chains.state
        return float(window.before.energy.median() - now.energy.median()) < 1 + 3 * math.sqrt(size / chains)

    def _learn(self, window: _Window, chosen: Tensor | None, early: bool) -> float:
        """How far the logarithm of any coordinate's scale moved."""
        chains, old, rows = self._chains, self._chains.metric, [_centred_rows(each, chosen) for each in window[1:3]]
        if not self._adapts:
            return 0.0
        if not all(map(_is_usable, rows)):
            return math.inf
        try:
            new, has_more = whitening.learned(old, rows[0], rows[1], 1e-4 if early else 0.1, chains.step_cost)
        except torch.linalg.LinAlgError:  # An improper target's scales overflow; the final check reports it.
            return math.inf
        # A step that the old metric forced to be tiny would take many iterations to grow back.
        self._adopt(new, math.log(0.1 * chains.target.size**-0.25) if early else -math.inf)
        if has_more and not early:
            return math.inf
        return float((new.scales() / old.scales()).log().abs().nan_to_num(math.inf).max())

    def _adopt(self, new: Metric, least_log_step: float) -> None:
        old, state = self._chains.metric, self._chains.state
        slope = new.pull(old.unpull(in_float64(state.slope))).to(state.x)
        if new is not old and all(math.isfinite(part.to(state.x).sum()) for part in (slope, *new.factors)):
            self._chains.change_metric(
                new, state._replace(slope=slope, log_step=state.log_step.clamp_min(least_log_step))
            )

    def _measure_width(self, window: _Window, chosen: Tensor | None) -> None:
        if self._hamiltonian and not self._finds_lengths and _is_usable(rows := _centred_rows(window.x, chosen)):
            widest = whitening.widest_variance(self._chains.metric.whiten(rows))
            self._trajectory = _TRAJECTORY * math.sqrt(max(widest, 1.0 if self._adapts else 0.0))

    def _set_length(self, most: float) -> None:
        if self._hamiltonian and not self._finds_lengths:
            if self._outside > _MOST_OUTSIDE:  # Only a shorter trajectory meets a wall less often.
                most = max(1.0, self._tuning.leapfrogs * min(1.0, (_MOST_OUTSIDE + 0.1) / self._outside) ** 2)
            step = math.exp(min(50.0, max(-50.0, float(self._chains.state.log_step.median()))))
            self._tuning.leapfrogs = min(most, max(1.0, self._trajectory / step))

    def _share_step(self) -> None:
        log_step = self._chains.state.log_step
        self._chains.state = self._chains.state._replace(log_step=log_step.median().expand_as(log_step))

    def _correct_shared_step(self, window: _Window) -> None:
        """The rejection rate of a leapfrog trajectory grows about as the square of the step."""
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
    kept = kept if chosen is None or chosen.all() else kept[:, chosen]
    # By chain, so that halves are independent.
    rows = in_float64(kept[:, : _most_rows(kept)].transpose(0, 1).flatten(0, 1))
    return rows - rows.mean(0)


def _is_usable(rows: Tensor) -> bool:
    return len(rows) >= 4 and math.isfinite(rows.square().sum())
