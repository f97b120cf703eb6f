"""Refuses an energy that is not a fixed function of each chain's own point, for which no method here is right.

Every comparison is between batches of one shape, with a chain in the same row, so rounding is nearly always alike.
"""

import math
import pickle
import random
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from tamed_torch.effects.trial import lasting_effects
from tamed_torch.engines.normals import normals_like
from tamed_torch.sampling.targets.target import Target
from tamed_torch.solving.effect_policy import engine_for
from tamed_torch.support import randomness

_STREAM = 3
# The numbers below are judgements, which trade the cost of the checks and false refusals against missed faults.
_REPEATS, _REPEATS_IN_DOUBT = 3, 64
_MOVES = (1.0, 1e-2, 1e-4)  # These are in units of the chains' spread. The shorter ones are for a target with walls.
# A difference counts if it passes this share of what a chain's own move does, or this absolute amount.
_SHARE, _HARMFUL = 1e-3, 1e-2
# It must also pass this many roundings, and this many times the noise that is seen these numbers of roundings away.
_ROUNDINGS, _NOISES, _NUDGES = 32, 4, (2, -4, 8, -16)
_QUIET_SECONDS = 0.02  # The least time for which another thread's use of a generator is awaited.
_FIXED = (
    "Draw them once, outside the energy; use all the data rather than a minibatch; and call .eval() on a network "
    "with dropout"
)


def check(target: Target, x: Tensor, engine: str) -> str:
    """Refuse an impure energy, and return the engine to use.

    An effect that changes no value, such as a count of the calls, is allowed. Compiled code would skip that effect, so
    the usual policy for effects chooses the engine.
    """
    effects = lasting_effects(target.watcher, lambda: target.evaluate(x))
    _refuse_generators(lambda: target.energies(x), x.device)
    check_values(target, x, _REPEATS - 1)
    if effects:  # A few calls may happen to draw the same minibatch.
        _repeatable_energy(target, x, _REPEATS_IN_DOUBT, effects[0].text)
    return engine_for(effects, engine, target, "energy")


def check_values(target: Target, x: Tensor, repeats: int = 1) -> None:
    """Refuse an energy whose values change from call to call, or depend on other chains or on a chain's row."""
    cause = "draws random numbers or keeps state, such as its place in a list of minibatches"
    energy = _repeatable_energy(target, x, repeats, cause)
    if len(x) > 1:
        _refuse_mixing(target, x, energy)
        _refuse_rows(target, x, energy)


def _repeatable_energy(target: Target, x: Tensor, repeats: int, cause: str) -> Tensor:
    """Return the energies at `x`, or raise if `repeats` further calls do not all give the same."""
    energy = target.energies(x)
    # A GPU may add in another order at each call, so only a harmful difference counts there.
    allowed = _allowed(_typical(energy - energy.roll(1)) if x.is_cpu else math.inf, energy)
    for _ in range(repeats):
        if ((difference := _finite((target.energies(x) - energy).abs())) > allowed).any():
            change = f"changed by {float(difference.max()):.2g} between calls at the same point"
            raise ValueError(f"the energy {cause}, and {change}. {_FIXED}")
    return energy


def _refuse_generators(call: Callable[[], object], device: torch.device) -> None:
    """Raise if each of several calls draws from one of the global generators."""
    began, used = time.perf_counter(), _generators_used(call, device)
    if used:  # Another thread may be the one that draws, and then it also draws while this thread sleeps.
        used = used.intersection(*(_generators_used(call, device) for _ in range(_REPEATS - 1)))
        seconds = max(_QUIET_SECONDS, time.perf_counter() - began)
        used -= _generators_used(lambda: time.sleep(min(seconds, 1)), device)
    if used:
        raise ValueError(
            f"the energy draws random numbers from {' and '.join(sorted(used))}, but the sampler needs the same "
            f"energy whenever it returns to a point. {_FIXED}"
        )


def _generators_used(call: Callable[[], object], device: torch.device) -> set[str]:
    """Return the names of the global generators whose state changes during the call."""
    before = _generator_states(device)
    call()
    return {name for name, state in _generator_states(device).items() if state != before[name]}


def _generator_states(device: torch.device) -> dict[str, object]:
    return {
        "torch's generator": [state.numpy().tobytes() for state in randomness.state(device)],
        "NumPy's generator": pickle.dumps(np.random.get_state(legacy=False)),
        "Python's random": random.getstate(),
    }


def _refuse_mixing(target: Target, x: Tensor, energy: Tensor) -> None:
    """Raise if moving half of the chains changes the energies of the others."""
    spread = (x - x.roll(1, 0)).abs().mean(0)
    # The move has a mean of its own, so that the mean of many chains moves too.
    move = torch.where(spread > 0, spread, 1 + x.abs().mean(0) / 16) * (1 + normals_like(x, 0, stream=_STREAM))
    for half in (0, 1):
        moves = torch.arange(len(x), device=x.device) % 2 == half
        for length in _MOVES:
            try:
                change = (target.energies(torch.where(moves[:, None], x + length * move, x)) - energy).abs()
            except (ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError):
                continue  # The chains may never go there.
            difference = _finite(change).masked_fill(moves, 0)
            excess = difference - _allowed(_typical(change[moves]), energy)
            if (excess > 0).any() and (excess > _NOISES * _noise(target, x, energy)).any():
                raise ValueError(
                    f"the energy mixes chains: that of chain {int(difference.argmax())} changed by "
                    f"{float(difference.max()):.2g} when only other chains moved. The first axis holds the chains, so "
                    "reduce over the others alone, as in .sum(1) for .sum() or .mean(1) for .mean(), and call .eval() "
                    "on a network with batch normalisation. For an energy of one point, pass batched=False"
                )
            if change[~moves].isfinite().all() and change[moves].isfinite().any():
                break


def _refuse_rows(target: Target, x: Tensor, energy: Tensor) -> None:
    """Raise if a point's energy depends on its row, since warm-up pools the chains and restarts some from others."""
    difference = _finite((target.energies(x.roll(1, 0)).roll(-1) - energy).abs())
    excess = difference - _HARMFUL - _ROUNDINGS * torch.finfo(energy.dtype).eps * energy.abs()
    if (excess > 0).any() and (excess > _NOISES * _noise(target, x, energy)).any():
        raise ValueError(
            f"the energy of one point changed by {float(difference.max()):.2g} when it went to another chain's row, "
            "so the chains have different targets. Data with as many rows as there are chains may have been "
            "broadcast along the first axis: write the parameter as x[:, None]. Sample each target by its own call"
        )


def _allowed(own: float, energy: Tensor) -> Tensor:
    """Return the harmless difference for each energy. `own` is how much the energy varies between points."""
    return min(_SHARE * own or _HARMFUL, _HARMFUL) + _ROUNDINGS * torch.finfo(energy.dtype).eps * energy.abs()


def _noise(target: Target, x: Tensor, energy: Tensor) -> Tensor:
    """Measure rounding at points a few roundings away. Cancellation can make it far larger than the energy suggests."""
    nudged = torch.stack([target.energies(x * (1 + nudge * torch.finfo(x.dtype).eps)) for nudge in _NUDGES])
    noise = _finite((nudged - energy).abs()).amax(0)
    return noise.clamp_min(noise.mean())


def _finite(values: Tensor) -> Tensor:
    """Replace each value that is not finite by 0."""
    return values.nan_to_num(0, 0, 0)


def _typical(changes: Tensor) -> float:
    """Return the median size of the finite changes, or 0 if there are none."""
    sizes = changes.abs().cpu()
    return float(sizes[sizes.isfinite()].median().nan_to_num(0))
