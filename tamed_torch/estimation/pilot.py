"""The pilot finds what the paper leaves as unknown constants: a stable step, the law's size and the rate γ."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.estimation.simulator import Simulator

PATHS = 512
_MOST_ROUNDS, _MOST_STEPS = 80, 1 << 17
_CHECKPOINTS = 16
_FORGOTTEN = math.exp(-6)  # Coupled paths this much closer than at first have forgotten where they started.
_SEPARATION = 3.0  # Coupled paths that move apart by this factor do not contract.
_NO_LAW = (
    "the paths do not settle: {}. The SDE seems to have no invariant law; estimate needs a drift that pulls "
    "every coordinate back"
)


@dataclass(frozen=True)
class Pilot:
    """`pool` is near the invariant law. Coupled paths close in like `overshoot`·exp(−`rate`·t), if at all."""

    pool: Tensor
    dt: float
    rate: float | None
    overshoot: float
    # Paths from widely scattered starts, which may have found other wells.
    scouts: Tensor


def survey(simulator: Simulator, starts: Tensor) -> Pilot:
    x = starts[torch.arange(PATHS, device=starts.device) % len(starts)]
    dt, steps = _stable_step(simulator, x, simulator.integrator.dt), 2 * _CHECKPOINTS
    for _ in range(_MOST_ROUNDS):
        centre, spread = x.mean(0), _spread(x)
        partner = x.roll(1, 0) + 0.3 * spread * simulator.normals(x)
        keep = np.arange(1, _CHECKPOINTS + 1) * (steps // _CHECKPOINTS) - 1
        outcome = simulator.together((x, partner), dt, steps, keep)
        gaps = (torch.cat([(x - partner)[None], outcome.kept[0] - outcome.kept[1]]) / spread).reshape(
            -1, PATHS, x[0].numel()
        )
        x = outcome.state[0]
        if not x.isfinite().all() or not _spread(x).square().isfinite().all():
            raise ValueError(_NO_LAW.format("they overflow or turn NaN"))
        previous, dt = dt, _stable_step(simulator, x, 4 * dt)
        widened = _spread(x) / spread
        settled = ((x.mean(0) - centre).abs() < 0.5 * spread).all() and widened.log().abs().max() < math.log(1.25)
        if settled and 0.5 < dt / previous < 2:
            gaps = gaps.nan_to_num(0, 0, 0)  # A partner may have left the drift's domain.
            distance = gaps.norm(dim=2)
            separated = (distance.amax(0) > _SEPARATION * distance[0] + 0.01).sum() >= 2
            rate, overshoot = _contraction(gaps, previous, previous * steps / _CHECKPOINTS)
            if separated or rate or steps >= _MOST_STEPS:
                _refuse_coarse_precision(simulator, x, dt)
                return _scouted(simulator, Pilot(x, dt, None if separated else rate, overshoot, x), steps)
        if steps >= _MOST_STEPS:
            break
        steps *= 2 if dt < 2 * previous else 1
    raise ValueError(_NO_LAW.format("they are still spreading or drifting at the end of a long pilot"))


def _spread(x: Tensor) -> Tensor:
    """Each coordinate's mean absolute deviation, kept above what rounding can resolve."""
    centre = x.mean(0)
    deviation = (x - centre).abs().mean(0)
    return deviation + 1e-3 * deviation.mean() + 1e3 * torch.finfo(x.dtype).eps * centre.abs() + 1e-12


def _stable_step(simulator: Simulator, x: Tensor, most: float) -> float:
    """A step that resolves the fastest direction around `x`. It also sets the taming to the size of the law."""
    dW = simulator.normals(x, simulator.integrator.noise_shape)
    drift, shock = simulator.terms(x, dW)
    if not (drift.isfinite().all() and shock.isfinite().all()):
        raise ValueError("the drift or sigma is not finite on some paths; check x0, or use float64")

    def length(v: Tensor) -> Tensor:
        return v.double().reshape(PATHS, -1).norm(dim=1).reshape(PATHS, *[1] * (x.ndim - 1))

    # Power iteration on differences. They are wide, so that a kink or a jump counts as the paths feel it.
    width = 0.2 * length(_spread(x).expand_as(x)) + 1e-3 * length(x) * (x == x[0]).all()
    direction, speed = simulator.normals(x).double(), 1e-300
    for _ in range(4):
        offset = width * direction / length(direction).clamp_min(1e-300)
        moved = simulator.terms(x + offset.to(x), dW)
        direction, jolt = (
            (new - old).double().nan_to_num(0, 0, 0) for new, old in zip(moved, (drift, shock), strict=True)
        )
        squared, noisy = (float((length(change) / width).square().mean()) for change in (direction, jolt))
        pull = -float((direction * offset / width**2).sum()) / PATHS
        # Euler contracts for Δt < 2·pull/squared, which is the tighter limit where the drift mostly rotates.
        speed = max(speed, 2 * noisy + squared / max(abs(pull), 0.02 * math.sqrt(squared), 1e-300))
    dt = min(most, 0.5 / speed)
    reach = 2 * length(_spread(x).expand_as(x)).mean() + 3 * dt * length(drift).mean()
    simulator.integrator = replace(simulator.integrator, taming="inward", alpha=1 / float(reach))
    return dt


def _contraction(gaps: Tensor, dt: float, interval: float) -> tuple[float | None, float]:
    """The rate at which the slowest coordinate's gap closes, late in its decay, and the constant before it."""
    decay = gaps.square().mean(1).amax(1).sqrt().double().cpu().numpy()
    decay /= decay[0]
    if not (decay < _FORGOTTEN).any():
        return None, 1.0
    end = int(np.argmax(decay < _FORGOTTEN))
    rate = math.log(decay[end // 2] / max(decay[end], 1e-6)) / ((end - end // 2) * interval)
    rate = min(rate, -math.log(max(decay[end], 1e-6)) / (end * interval))
    overshoot = float((decay[: end + 1] * np.exp(rate * interval * np.arange(end + 1))).max())
    return -math.expm1(-rate * dt) / dt, overshoot  # Euler's factor 1 − γΔt closes the gap faster than the SDE.


def _scouted(simulator: Simulator, pilot: Pilot, steps: int) -> Pilot:
    """Paths in one well contract too, so send others in from all around and see whether they join them."""
    x, spread = pilot.pool, _spread(pilot.pool)
    far = 10 * (spread + x.mean(0).abs() + 1)
    shares = torch.linspace(0, 1, PATHS, dtype=x.dtype, device=x.device).reshape(PATHS, *[1] * (x.ndim - 1))
    scouts = x + spread * (far / spread) ** shares * simulator.normals(x)
    scouts = _brought_in(simulator, scouts, x, pilot.dt)
    if pilot.rate:
        steps = math.ceil((6 + math.log(pilot.overshoot * float((far / spread).max()))) / (pilot.rate * pilot.dt))
    for _ in range(4):
        x, scouts = simulator.together((x, scouts), pilot.dt, steps).state
        scouts = _where_defined(simulator, scouts, x)
        if pilot.rate and ((scouts - x).abs() < 0.1 * spread).all():
            return replace(pilot, pool=x, scouts=scouts)
        steps *= 2
    return replace(pilot, pool=x, scouts=scouts, rate=None)


def _brought_in(simulator: Simulator, scouts: Tensor, pool: Tensor, dt: float) -> Tensor:
    """Far out the drift is stiffer and the moves longer, so the scouts need a step and a taming of their own."""
    near = simulator.integrator
    for _ in range(_MOST_ROUNDS // 4):
        scouts = _where_defined(simulator, scouts, pool)
        step = _stable_step(simulator, scouts, dt)
        (scouts,) = simulator.together((scouts,), step, 256).state
        if step > dt / 2 and (_spread(scouts) < 4 * _spread(pool)).all():
            break
    simulator.integrator = near
    return scouts


def _where_defined(simulator: Simulator, scouts: Tensor, pool: Tensor) -> Tensor:
    """A scout that left the domain of the drift or of σ goes back to the pool."""
    terms = simulator.terms(scouts, scouts.new_ones(PATHS, *simulator.integrator.noise_shape))
    defined = (scouts + terms[0] + terms[1]).isfinite().reshape(PATHS, -1).all(1)
    return torch.where(defined.reshape(PATHS, *[1] * (pool.ndim - 1)), scouts, pool)


def _refuse_coarse_precision(simulator: Simulator, x: Tensor, dt: float) -> None:
    shock = simulator.terms(x, math.sqrt(dt) * simulator.normals(x, simulator.integrator.noise_shape))[1].abs().mean(0)
    if ((shock > 0) & (shock < 1e3 * torch.finfo(x.dtype).eps * x.abs().mean(0))).any():
        raise ValueError(f"{x.dtype} rounds away the steps at this distance from the origin; give x0 in float64")
