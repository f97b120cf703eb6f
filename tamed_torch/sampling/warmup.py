"""Warm-up: pools the chains to learn the preconditioner, the step and the length of a trajectory."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tamed_torch.sampling.chains import Chains, Pace
from tamed_torch.sampling.metric import widest_variance
from tamed_torch.sampling.restarts import laggards, restart
from tamed_torch.sampling.transition import TARGET_ACCEPTANCE, WALL_CREDIT, ChainState

# The windows, in thirtieths of the warm-up. The metric changes after each but the closing ones.
_EARLY, _LATE, _CLOSING = (1,) * 15, (2, 2, 3, 4), (1, 1, 2)
_RESTART_AFTER = (8, 11, 14)
_TRAJECTORY = 1.5  # About a quarter of a period, after which a Gaussian's chain has forgotten its start.
_MOST_LEAPFROGS_EARLY, _MOST_LEAPFROGS = 10, 200
_MOST_OUTSIDE = 0.2
_JITTER = 0.2
_MOST_ROWS = 2048


@dataclass
class Tuning:
    leapfrogs: float = 1.0
    jitter: float = 0.0
    restarts: int = 0
    saw_another_mode: bool = False


def default_length(chains: int, size: int) -> int:
    """Few chains need longer windows to show the target's shape."""
    return 30 * min(200, max(10, math.ceil(max(80, 6 * min(size, 200)) / chains)))


def warm_up(chains: Chains, iterations: int, hamiltonian: bool, update: Callable[[int], object]) -> Tuning:
    """Without a metric to learn, the step is the user's, and only the trajectory's length is tuned."""
    adapts = bool(chains.metric.factors)
    tuning = Tuning(3.0 if hamiltonian else 1.0, _JITTER * adapts)
    bounds = np.cumsum((0, *_EARLY, *_LATE, *_CLOSING)) * iterations // 30
    trajectory = _TRAJECTORY
    for window, length in enumerate(np.diff(bounds).tolist()):
        if not length:
            continue
        early, closing = window < len(_EARLY), window >= len(_EARLY) + len(_LATE)
        gain = 0.0 if closing or not adapts else 1.0 if early else 0.25
        before = chains.state
        kept = min(length, math.ceil(_MOST_ROWS / len(before.x)))
        keep = length - 1 - np.arange(kept)[::-1] * (length // kept if not early else 1)
        x, slope = chains.advance(length, Pace(tuning.leapfrogs, tuning.jitter, gain), keep, 2)
        update(length)
        outside = float((chains.state.not_finite - before.not_finite).mean()) / length
        acceptance = float((chains.state.acceptance - before.acceptance).mean()) / length + WALL_CREDIT * outside
        if closing:
            if adapts:
                # In few dimensions, a step with a good mean acceptance can still overshoot into light tails.
                diverged = float((chains.state.divergent - before.divergent).mean()) / length
                _correct_shared_step(chains, acceptance - min(0.15, 60 * diverged), length * len(before.x))
        else:
            typical = ~laggards(chains.state) if early else None
            if adapts and window in _RESTART_AFTER:
                restarted, in_a_mode = restart(chains, before)
                tuning.restarts += restarted
                tuning.saw_another_mode |= in_a_mode
            rows = _centred_rows(x, typical), _centred_rows(slope, typical)
            if len(rows[0]) >= 4 and all(math.isfinite(part.square().sum()) for part in rows):
                if adapts:
                    _learn_metric(chains, *rows, early)
                if hamiltonian and window >= len(_EARLY) - 1:
                    widest = widest_variance(chains.metric.whiten(rows[0]))
                    trajectory = _TRAJECTORY * math.sqrt(max(widest, 1.0 if adapts else 0.0))
            if adapts and window == len(_EARLY) + len(_LATE) - 1:
                _share_step(chains)
        if hamiltonian:
            most: float = _MOST_LEAPFROGS_EARLY if window < len(_EARLY) - 1 else _MOST_LEAPFROGS
            if outside > _MOST_OUTSIDE:  # Only a shorter trajectory meets a wall less often.
                most = max(1.0, tuning.leapfrogs * min(1.0, (_MOST_OUTSIDE + 0.1) / outside) ** 2)
            tuning.leapfrogs = min(most, max(1.0, trajectory / _typical_step(chains.state)))
    if adapts:
        _share_step(chains)
    return tuning


def _typical_step(state: ChainState) -> float:
    return math.exp(min(50.0, max(-50.0, float(state.log_step.median()))))


def _centred_rows(kept: Tensor, chosen: Tensor | None) -> Tensor:
    kept = kept if chosen is None or chosen.all() else kept[:, chosen]
    rows = kept[:, :_MOST_ROWS].transpose(0, 1).flatten(0, 1).double()  # By chain, so that halves are independent.
    return rows - rows.mean(0)


def _learn_metric(chains: Chains, x: Tensor, slope: Tensor, early: bool) -> None:
    old, state = chains.metric, chains.state
    try:
        new = old.learned(x, slope, 1e-4 if early else 0.1)
    except torch.linalg.LinAlgError:  # An improper target's scales overflow; the final check reports it.
        return
    slope = new.pull(old.unpull(state.slope.double())).to(state.x)
    if not all(math.isfinite(part.to(state.x).sum()) for part in (slope, *new.factors)):
        return
    # A step that the old metric forced to be tiny would take many iterations to grow back.
    least = math.log(0.1 * state.x.shape[1] ** -0.25) if early else -math.inf
    chains.metric, chains.state = new, state._replace(slope=slope, log_step=state.log_step.clamp_min(least))


def _share_step(chains: Chains) -> None:
    log_step = chains.state.log_step
    chains.state = chains.state._replace(log_step=log_step.median().expand_as(log_step))


def _correct_shared_step(chains: Chains, acceptance: float, trajectories: int) -> None:
    """The rejection rate of a leapfrog trajectory grows about as the square of the step."""
    ratio = (1 - TARGET_ACCEPTANCE) / max(1 - acceptance, 0.05)
    change = 0.4 * math.log(ratio) * trajectories / (trajectories + 50)
    chains.state = chains.state._replace(log_step=chains.state.log_step + change)
