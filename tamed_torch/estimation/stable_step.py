"""Finds the longest step that resolves the drift around some paths, and whether Euler's method suits that drift."""

import math
from dataclasses import replace

from torch import Tensor

from tamed_torch.estimation.methods import Scale
from tamed_torch.estimation.simulator import Simulator
from tamed_torch.support.precision import in_float64
from tamed_torch.support.tensors import along_paths

# These are judgements. The drift rotates if it pulls by under the first share of its rate of change. Heun's step is
# then a fifth of Euler's usual one, and heats an oscillation of frequency ω at the rate ω/4000.
_ROTATES, HEUNS_CAUTION = 0.02, 5.0
_LEAST_PULL, _LEAST_PULL_BESIDE_A_LINEAR_PART = 0.02, 0.25


def stable_step(simulator: Simulator, x: Tensor, unit: Tensor, most: float) -> float:
    """Return a step that resolves the fastest direction around `x`, and set the taming to the size of the law."""
    dW = simulator.noise(x)
    (drift, noise), equation, caution = (
        simulator.terms(x, dW, False),
        simulator.scheme.equation,
        simulator.scheme.caution,
    )
    if not (drift.isfinite().all() and noise.isfinite().all()):
        raise ValueError("the drift or sigma is not finite on some paths; check x0 and bounds, or use float64")

    def length(v: Tensor) -> Tensor:
        return along_paths(v.reshape(len(x), -1).norm(dim=1), x)

    # Power iteration on differences. They are wide, so that a kink or a jump counts as the paths feel it.
    size = math.sqrt(unit.numel())
    width, direction = 0.2 * size, in_float64(simulator.normals(x))
    eulers = others = noisiest = 0.0
    pulls: list[float] = []
    wide_unit = in_float64(unit)
    for _ in range(4):
        offset = width * direction / length(direction).clamp_min(1e-300)
        moved = simulator.terms(simulator.scheme.inside(x + unit * offset.to(x)), dW, False)
        changes = (in_float64(new - old) / wide_unit for new, old in zip(moved, (drift, noise), strict=True))
        direction, noise_change = (each.nan_to_num(0, 0, 0) for each in changes)
        squared, noisy = (float((length(change) / width).square().mean()) for change in (direction, noise_change))
        pull = -float((direction * offset / width**2).sum()) / len(x)
        rate, least = math.sqrt(squared), _LEAST_PULL_BESIDE_A_LINEAR_PART if equation.linear else _LEAST_PULL
        # Euler contracts for Δt < 2·pull/squared, which is the tighter limit where the drift mostly rotates.
        eulers, others = max(eulers, 2 * noisy + squared / max(abs(pull), least * rate, 1e-300)), max(others, rate)
        noisiest, pulls = (
            max(noisiest, 2 * noisy),
            [*pulls, float((direction * offset).reshape(len(x), -1).sum(1).abs().mean()) / width**2],
        )
    if (
        not (caution or equation.linear or equation.inertia)
        and max(pulls) < 2.5 * _ROTATES * others
        and abs(pull) < _ROTATES * others
    ):
        caution = HEUNS_CAUTION
    speed = noisiest + max(caution, 1) * others if caution or equation.inertia else eulers
    speed = max(speed, 1e-300, 0.5 * _slowest_rate(equation.linear.rates) if equation.linear else 0)
    if simulator.scheme.boundary.bounds:  # Between walls the noise alone mixes, and must not cross the law in a step.
        speed = max(speed, float((in_float64(noise) / wide_unit).square().mean(0).max()))
    dt = min(most, 0.5 / speed)
    reach = 2 * size + 3 * dt * float(length(in_float64(drift) / wide_unit).mean())
    noise_sd = math.sqrt(dt) * float(length(in_float64(noise) / wide_unit).mean())
    simulator.scheme = replace(
        simulator.scheme,
        caution=caution,
        drift_rate=others,
        scale=Scale(x.mean(0), unit, reach, 2 * reach + 6 * noise_sd),
    )
    return dt


def _slowest_rate(rates: Tensor) -> float:
    """Return the least rate that is not 0. Beyond its time scale, halving a step would not show that step's bias."""
    sizes = rates.abs()
    return float(sizes[sizes > 1e-12 * sizes.max()].min()) if sizes.any() else 0
