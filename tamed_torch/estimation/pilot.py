"""The pilot finds what the paper leaves as unknown constants: a stable step, the law's size and the rate γ."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.estimation.scheme import Scale
from tamed_torch.estimation.simulator import Simulator
from tamed_torch.estimation.tails import HOT_PATHS
from tamed_torch.support.precision import in_float64
from tamed_torch.support.tensors import along_paths

# All of these are judgements, whose result `experiments/coverage.py` measures.
PATHS = 512  # So many paths give a mean to 4% of a standard deviation.
_MOST_ROUNDS, _MOST_STEPS = 80, 1 << 17  # Paths that have not settled by then are taken to have no invariant law.
_CHECKPOINTS = 16  # The gap between coupled paths is measured this often in a round.
_FORGOTTEN = math.exp(-6)  # Coupled paths this much closer than at first have forgotten where they started.
_SEPARATION = 3.0  # Coupled paths that move apart by this factor do not contract.
_NEARBY, _FARTHEST = 20, 1000  # A scout counts as near, and starts at most so far away, in spreads of the law.
_LONGEST_CHAIN = 8  # Noise is followed from one coordinate to the next through at most this many.
_NO_LAW = (
    "the paths do not settle: {}. The SDE seems to have no invariant law; estimate needs a drift that pulls "
    "every coordinate back"
)


@dataclass(frozen=True)
class Pilot:
    """What the pilot runs found: a `pool` of states near the invariant law, and a stable step.

    Coupled paths approach each other like `overshoot`·exp(−`rate`·t). If they do not, the rate is None.
    """

    pool: Tensor
    dt: float
    rate: float | None
    overshoot: float
    # Paths from widely scattered starts, which may have found other wells.
    scouts: Tensor

    def spaced_states(self, simulator: Simulator) -> Tensor:
        """Return the states that the pool visits under `simulator`, about half of a time scale apart."""
        gap, count = math.ceil(0.5 / (self.rate * self.dt)) if self.rate else _CHECKPOINTS, HOT_PATHS // PATHS
        keep = np.arange(1, count + 1) * gap - 1
        return simulator.single(self.pool, self.dt, count * gap, keep).saved["y"].flatten(0, 1)


def survey(simulator: Simulator, starts: Tensor, dt: float) -> Pilot:
    """Run ever longer rounds until the paths have settled, and measure how fast coupled paths contract."""
    x = starts[torch.arange(PATHS, device=starts.device) % len(starts)]
    _examine_walls(simulator, x)
    units = _Units(simulator, x, dt)
    dt, steps = _stable_step(simulator, x, units.first, dt), 2 * _CHECKPOINTS
    for round_ in range(_MOST_ROUNDS):
        centre, spread = x.mean(0), units.spread(x) if round_ else units.first
        partner = simulator.scheme.inside(x.roll(1, 0) + 0.3 * spread * simulator.normals(x))
        keep = np.arange(1, _CHECKPOINTS + 1) * (steps // _CHECKPOINTS) - 1
        end, saved, _ = simulator.together(x, partner, dt, steps, keep)
        gaps = torch.cat([(x - partner)[None], saved["y"] - saved["partner"]]) / spread
        x, gaps = end["y"], gaps.reshape(-1, PATHS, x[0].numel())
        if not x.isfinite().all() or not (units.spread(x) / units.first).square().isfinite().all():
            raise ValueError(_NO_LAW.format("they overflow or turn NaN"))
        _examine_walls(simulator, x)
        previous, dt = dt, _stable_step(simulator, x, units.spread(x), 4 * dt)
        widened = units.spread(x) / spread
        settled = ((x.mean(0) - centre).abs() < 0.5 * spread).all() and widened.log().abs().max() < math.log(1.25)
        if round_ and settled and 0.5 < dt / previous < 2:
            gaps = gaps.nan_to_num(0, 0, 0)  # A partner may have left the drift's domain.
            distance = gaps.norm(dim=2)
            separated = (distance.amax(0) > _SEPARATION * distance[0] + 0.01).sum() >= 2
            rate, overshoot = _contraction(gaps, previous, previous * steps / _CHECKPOINTS)
            if separated or rate or steps >= _MOST_STEPS:
                _refuse_coarse_precision(simulator, x, dt)
                return _scouted(simulator, units, Pilot(x, dt, None if separated else rate, overshoot, x), steps)
        if steps >= _MOST_STEPS:
            break
        steps *= 2 if dt < 2 * previous else 1
    raise ValueError(_NO_LAW.format("they are still spreading or drifting at the end of a long pilot"))


class _Units:
    """Measures each coordinate in units of its own, so that no choice of units matters."""

    def __init__(self, simulator: Simulator, x: Tensor, dt: float) -> None:
        dW = math.sqrt(dt) * simulator.noise(x)
        drift, noise = simulator.terms(x, dW)
        noise_sd = noise.abs().mean(0)
        # Before the paths have spread: a little of the start, or else what one step would bring.
        size = _deviation(x) + 1e-3 * x.abs().mean(0)
        size = torch.where(size > 0, size, noise_sd + dt * drift.abs().mean(0))
        for _ in range(_LONGEST_CHAIN):
            if size.all():
                break
            drift, noise = simulator.terms(x + size * simulator.normals(x), dW)
            size = torch.where(size > 0, size, (dt * drift + noise).abs().nanmean(0))
        self.first = torch.where(size > 0, size, size.amax() if size.any() else 1)
        # A coordinate that no noise reaches may close in on a point for ever.
        self._floor = self.first * torch.where(noise_sd > 0, 1e-12, 1e-6) + torch.finfo(x.dtype).tiny ** 0.75

    def spread(self, x: Tensor) -> Tensor:
        """Return each coordinate's mean absolute deviation, kept above what rounding can resolve."""
        return _deviation(x) + 1e3 * torch.finfo(x.dtype).eps * x.mean(0).abs() + self._floor


def _deviation(x: Tensor) -> Tensor:
    return (x - x.mean(0)).abs().mean(0)


def _examine_walls(simulator: Simulator, x: Tensor) -> None:
    def coefficients(at: Tensor) -> tuple[Tensor, Tensor]:
        return simulator.terms(at, dW)[0], simulator.scheme.noise_size(at)

    walls, dW = simulator.scheme.walls, simulator.noise(x)
    simulator.scheme = replace(simulator.scheme, walls=walls.examined(x, simulator.normals(x) > 0, coefficients))


def _stable_step(simulator: Simulator, x: Tensor, unit: Tensor, most: float) -> float:
    """Return a step that resolves the fastest direction around `x`, and set the taming to the size of the law."""
    dW = simulator.noise(x)
    drift, noise = simulator.terms(x, dW)
    if not (drift.isfinite().all() and noise.isfinite().all()):
        raise ValueError("the drift or sigma is not finite on some paths; check x0 and bounds, or use float64")

    def length(v: Tensor) -> Tensor:
        return along_paths(v.reshape(PATHS, -1).norm(dim=1), x)

    # Power iteration on differences. They are wide, so that a kink or a jump counts as the paths feel it.
    size = math.sqrt(unit.numel())
    width, direction, speed = 0.2 * size, in_float64(simulator.normals(x)), 1e-300
    wide_unit = in_float64(unit)
    for _ in range(4):
        offset = width * direction / length(direction).clamp_min(1e-300)
        moved = simulator.terms(simulator.scheme.inside(x + unit * offset.to(x)), dW)
        changes = (in_float64(new - old) / wide_unit for new, old in zip(moved, (drift, noise), strict=True))
        direction, noise_change = (each.nan_to_num(0, 0, 0) for each in changes)
        squared, noisy = (float((length(change) / width).square().mean()) for change in (direction, noise_change))
        pull = -float((direction * offset / width**2).sum()) / PATHS
        # Euler contracts for Δt < 2·pull/squared, which is the tighter limit where the drift mostly rotates.
        speed = max(speed, 2 * noisy + squared / max(abs(pull), 0.02 * math.sqrt(squared), 1e-300))
    if simulator.scheme.boundary.bounds:  # Between walls the noise alone mixes, and must not cross the law in a step.
        speed = max(speed, float((in_float64(noise) / wide_unit).square().mean(0).max()))
    dt = min(most, 0.5 / speed)
    reach = 2 * size + 3 * dt * float(length(in_float64(drift) / wide_unit).mean())
    noise_sd = math.sqrt(dt) * float(length(in_float64(noise) / wide_unit).mean())
    simulator.scheme = replace(simulator.scheme, scale=Scale(x.mean(0), unit, reach, 2 * reach + 6 * noise_sd))
    return dt


def _contraction(gaps: Tensor, dt: float, interval: float) -> tuple[float | None, float]:
    """Return the rate at which the slowest coordinate's gap closes late in its decay, and its prefactor."""
    decay = gaps.square().mean(1).amax(1).sqrt().cpu().double().numpy()
    decay /= decay[0]
    if not (decay < _FORGOTTEN).any():
        return None, 1.0
    end = int(np.argmax(decay < _FORGOTTEN))
    rate = math.log(decay[end // 2] / max(decay[end], 1e-6)) / ((end - end // 2) * interval)
    rate = min(rate, -math.log(max(decay[end], 1e-6)) / (end * interval))
    overshoot = float((decay[: end + 1] * np.exp(rate * interval * np.arange(end + 1))).max())
    return -math.expm1(-rate * dt) / dt, overshoot  # Euler's factor 1 − γΔt closes the gap faster than the SDE.


def _scouted(simulator: Simulator, units: _Units, pilot: Pilot, steps: int) -> Pilot:
    """Send in scouts from all around and see whether they join the pool, since paths in one well contract too."""
    x, spread = pilot.pool, units.spread(pilot.pool)
    farthest = _FARTHEST + 10 * x.mean(0).abs() / spread
    shares = along_paths(torch.linspace(0, 1, PATHS, dtype=x.dtype, device=x.device), x)
    scouts = simulator.scheme.inside(x + spread * farthest**shares * simulator.normals(x))
    scouts = _brought_in(simulator, units, scouts, x, pilot.dt)
    if pilot.rate:
        steps = math.ceil((6 + math.log(pilot.overshoot * float(farthest.max()))) / (pilot.rate * pilot.dt))
    for _ in range(4):
        end = simulator.together(x, scouts, pilot.dt, steps).carry
        x, scouts = end["y"], end["partner"]
        scouts = _without_stragglers(simulator, _where_defined(simulator, scouts, x), x, spread)
        if pilot.rate and ((scouts - x).abs() < 0.1 * spread).all():
            return replace(pilot, pool=x, scouts=scouts)
        steps *= 2
    return replace(pilot, pool=x, scouts=scouts, rate=None)


def _brought_in(simulator: Simulator, units: _Units, scouts: Tensor, pool: Tensor, dt: float) -> Tensor:
    """Bring the scouts near, with a step and a taming of their own, since far out the drift is stiffer."""
    near = simulator.scheme
    for _ in range(_MOST_ROUNDS // 4):
        scouts = _where_defined(simulator, scouts, pool)
        step = _stable_step(simulator, scouts, units.spread(scouts), dt)
        scouts = simulator.single(scouts, step, 256).carry["y"]
        if step > dt / 2 and (units.spread(scouts) < 4 * units.spread(pool)).all():
            break
    simulator.scheme = near
    return scouts


def _where_defined(simulator: Simulator, scouts: Tensor, pool: Tensor) -> Tensor:
    """Send any scout that has left the domain of the drift or of σ back to the pool."""
    drift, noise = simulator.terms(scouts, simulator.noise(scouts))
    return torch.where(along_paths((scouts + drift + noise).isfinite().reshape(PATHS, -1).all(1), pool), scouts, pool)


def _without_stragglers(simulator: Simulator, scouts: Tensor, pool: Tensor, spread: Tensor) -> Tensor:
    """Send back a far scout whose drift leads home all the way. It has found no well, and is only slow."""
    centre, dW = pool.mean(0), simulator.noise(pool)
    away = (scouts - centre) / spread
    distance = away.abs().reshape(PATHS, -1).amax(1)
    slow = distance > _NEARBY
    for share in torch.linspace(0, 1, 64, device="cpu").tolist() if slow.any() else ():
        for reach in (distance ** (share - 1) * (_NEARBY / 4) ** (1 - share), 1 - 0.75 * share + 0 * distance):
            drift = simulator.terms(centre + along_paths(reach, pool) * (scouts - centre), dW)[0]
            slow &= (drift / spread * away).reshape(PATHS, -1).sum(1) < 0
    return torch.where(along_paths(slow, pool), pool, scouts)


def _refuse_coarse_precision(simulator: Simulator, x: Tensor, dt: float) -> None:
    noise = simulator.terms(x, math.sqrt(dt) * simulator.noise(x))[1].abs().mean(0)
    if ((noise > 0) & (noise < 1e3 * torch.finfo(x.dtype).eps * x.abs().mean(0))).any():
        raise ValueError(f"{x.dtype} rounds away the steps at this distance from the origin; give x0 in float64")
