"""The pilot finds what the paper leaves as unknown constants: a stable step, the law's size and the rate γ."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.estimation.simulator import BudgetError, Simulator
from tamed_torch.estimation.stable_step import HEUNS_CAUTION, stable_step
from tamed_torch.estimation.tails import HOT_PATHS
from tamed_torch.support.precision import in_float64
from tamed_torch.support.tensors import along_paths

# All of these are judgements, whose result `experiments/coverage.py` measures.
PATHS = 512  # So many paths give a mean to 4% of a standard deviation.
_MOST_ROUNDS, _MOST_STEPS = 80, 1 << 17  # Beyond so many steps, a round needs a sign that the paths will settle.
_CHECKPOINTS = 16  # The gap between coupled paths is measured this often in a round.
_FORGOTTEN = math.exp(-6)  # Coupled paths this much closer than at first have forgotten where they started.
_SEPARATION = 3.0  # Coupled paths that move apart by this factor do not contract.
_NEARBY, _FARTHEST = 20, 1000  # A scout counts as near, and starts at most so far away, in spreads of the law.
_LONGEST_CHAIN = 8  # Noise is followed from one coordinate to the next through at most this many.
_STIFF = 4.0  # Halving a step changes the bias of a mode little if its rate times that step is more than this.
_MOST_CAUTION = 8 * HEUNS_CAUTION
_CLOSING = 0.99  # Coupled paths are closing in if they come this much closer in the second half of a round.
_RELAXATIONS = 200  # A pilot and the least estimate after it take about so many relaxation times of each path.
_FAR, _LEAST_PULL = 1e3, 1e-10  # A drift that pulls by this share a step, so many spreads out, confines the paths.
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
    # The sizes of a linear part's rates, and how fast the rest of the drift changes with the state.
    linear_rates: Tensor | None = None
    other_rate: float = 0

    def hidden_bias(self, dt: float) -> float:
        """Bound the relative bias of the modes that relax within a step, which halving that step does not show."""
        if self.linear_rates is None or not (is_stiff := self.linear_rates * dt > _STIFF).any():
            return 0
        return self.other_rate / float(self.linear_rates[is_stiff].min())

    def spaced_states(self, simulator: Simulator) -> Tensor:
        """Return the states that the pool visits under `simulator`, about half of a time scale apart."""
        gap, count = math.ceil(0.5 / (self.rate * self.dt)) if self.rate else _CHECKPOINTS, HOT_PATHS // PATHS
        keep = np.arange(1, count + 1) * gap - 1
        return simulator.single(self.pool, self.dt, count * gap, keep).saved["y"].flatten(0, 1)


class _UnsettledError(ValueError):
    """The paths have not settled. If `may_be_heated`, Euler's method may be to blame."""

    def __init__(self, what: str, may_be_heated: bool) -> None:
        super().__init__(_NO_LAW.format(what))
        self.may_be_heated = may_be_heated


def survey(simulator: Simulator, starts: Tensor, dt: float) -> Pilot:
    """Run ever longer rounds until the paths have settled, and measure how fast coupled paths contract."""
    scheme = simulator.scheme
    try:
        return _rounds(simulator, starts, dt)
    except _UnsettledError as error:
        if not error.may_be_heated or simulator.scheme.caution or scheme.equation.linear or scheme.equation.inertia:
            raise ValueError(*error.args) from None
    # A weakly damped oscillation can hide behind a faster decay.
    simulator.scheme = replace(scheme, caution=HEUNS_CAUTION)
    return survey(simulator, starts, dt)


def _rounds(simulator: Simulator, starts: Tensor, dt: float) -> Pilot:
    x = starts[torch.arange(PATHS, device=starts.device) % len(starts)]
    _examine_walls(simulator, x)
    units = _Units(simulator, x, dt)
    dt, steps = stable_step(simulator, x, units.first, dt), 2 * _CHECKPOINTS
    for round_ in range(_MOST_ROUNDS):
        centre, spread = x.mean(0), units.spread(x) if round_ else units.first
        partner = simulator.scheme.inside(x.roll(1, 0) + 0.3 * spread * simulator.normals(x))
        keep = np.arange(1, _CHECKPOINTS + 1) * (steps // _CHECKPOINTS) - 1
        end, saved, _ = simulator.together(x, partner, dt, steps, keep)
        gaps = torch.cat([(x - partner)[None], saved["y"] - saved["partner"]]) / spread
        x, gaps = end["y"], gaps.reshape(-1, PATHS, x[0].numel())
        if not x.isfinite().all() or not (units.spread(x) / units.first).square().isfinite().all():
            raise _UnsettledError("they overflow or turn NaN", may_be_heated=True)
        _examine_walls(simulator, x)
        previous, dt = dt, stable_step(simulator, x, units.spread(x), 4 * dt)
        widened = units.spread(x) / spread
        settled = ((x.mean(0) - centre).abs() < 0.5 * spread).all() and widened.log().abs().max() < math.log(1.25)
        gaps = gaps.nan_to_num(0, 0, 0)  # A partner may have left the drift's domain.
        closing = _closing(gaps)
        is_last = steps >= _MOST_STEPS and not _affords_to_wait(simulator, closing, steps, previous)
        if round_ and settled and 0.5 < dt / previous < 2:
            distance = gaps.norm(dim=2)
            separated = (distance.amax(0) > _SEPARATION * distance[0] + 0.01).sum() >= 2
            rate, overshoot = _contraction(gaps, previous, previous * steps / _CHECKPOINTS)
            if separated or rate or is_last:
                _refuse_coarse_precision(simulator, x, dt)
                flow, other = simulator.scheme.equation.linear, simulator.scheme.drift_rate
                pilot = Pilot(
                    x, dt, None if separated else rate, overshoot, x, flow.rates.abs() if flow else None, other
                )
                return _scouted(simulator, units, pilot, steps)
        if is_last:
            break
        if closing > 1 / _CLOSING and 0 < simulator.scheme.caution < _MOST_CAUTION and not settled:
            simulator.scheme = replace(simulator.scheme, caution=2 * simulator.scheme.caution)
        steps *= 2 if dt < 2 * previous else 1
    if widened.max() < 2 and _is_confined(simulator, x, gaps[-1].reshape(x.shape), spread, dt):
        raise BudgetError(_too_slow(f"they are still spreading after {steps:,} steps of {dt:.2g}", simulator))
    raise _UnsettledError("they are still spreading or drifting at the end of a long pilot", closing > 1 / _CLOSING)


def _closing(gaps: Tensor) -> float:
    """Return the factor by which the gaps between coupled paths changed in the second half of a round."""
    middle, end = (float(in_float64(each).square().mean(0).sum().sqrt()) for each in gaps[[_CHECKPOINTS // 2, -1]])
    return end / middle if middle else 1


def _affords_to_wait(simulator: Simulator, closing: float, steps: int, dt: float) -> bool:
    """Tell whether the paths are slowly forgetting their start. Raise `BudgetError` if they do so too slowly."""
    if not 0 < closing < _CLOSING:
        return False
    relaxation = steps / 2 / -math.log(closing)
    if (needed := _RELAXATIONS * PATHS * relaxation) > simulator.budget - simulator.cost:
        what = f"they forget their start only over a time of {relaxation * dt:.2g}, in steps of {dt:.2g}"
        raise BudgetError(_too_slow(what, simulator, f" to about {2 * needed:.0e}"))
    return True


def _is_confined(simulator: Simulator, x: Tensor, gap: Tensor, spread: Tensor, dt: float) -> bool:
    """Tell whether the drift pulls back from far out in the slowest direction, where coupled paths still differ."""
    size = along_paths(gap.reshape(PATHS, -1).norm(dim=1), gap)
    direction, dW = (gap / size).nan_to_num(0, 0, 0), simulator.noise(x)
    near, far = (simulator.terms(simulator.scheme.inside(x + far * spread * direction), dW)[0] for far in (0, _FAR))
    pulls = ((near - far) / spread * direction).reshape(PATHS, -1).sum(1) * (dt / _FAR)
    return bool((pulls > _LEAST_PULL).float().mean() > 0.99)


def _too_slow(what: str, simulator: Simulator, budget: str = "") -> str:
    stiff = (
        "" if simulator.scheme.equation.linear else ", or pass a stiff linear term as linear=, which allows long steps"
    )
    return f"the paths mix too slowly for the budget: {what}. The result has no bound. Raise budget{budget}{stiff}"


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
    for _ in range(_MOST_ROUNDS if near.equation.inertia else _MOST_ROUNDS // 4):
        scouts = _where_defined(simulator, scouts, pool)
        if near.equation.inertia:  # A weak friction would take long to remove a scout's energy.
            scouts = torch.stack([scouts[:, 0], pool[:, 1]], 1)
        step = stable_step(simulator, scouts, units.spread(scouts), dt)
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
            drift = torch.stack([drift[:, 1], 0 * drift[:, 0]], 1) if simulator.scheme.equation.inertia else drift
            slow &= (drift / spread * away).reshape(PATHS, -1).sum(1) < 0
    return torch.where(along_paths(slow, pool), pool, scouts)


def _refuse_coarse_precision(simulator: Simulator, x: Tensor, dt: float) -> None:
    noise = simulator.terms(x, math.sqrt(dt) * simulator.noise(x))[1].abs().mean(0)
    if ((noise > 0) & (noise < 1e3 * torch.finfo(x.dtype).eps * x.abs().mean(0))).any():
        raise ValueError(f"{x.dtype} rounds away the steps at this distance from the origin; give x0 in float64")
