"""Looks for proposals that are rejected for a NaN where the density is not zero, which cuts the target.

The sampler counts rejections but keeps no rejected point, so this module steps out from the draws to find such points.
"""

import contextlib
import math
import traceback
from collections.abc import Iterator

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.sampling.targets import context, supports
from tamed_torch.sampling.targets.target import Target
from tamed_torch.solving.functions import energy_and_gradient
from tamed_torch.support import torch_internals

_STREAM = 5
# The search's step lengths, its size and its bisections are judgements, which trade its cost against missed walls.
_LENGTHS, _POINTS, _MOST_ROUNDS, _HALVINGS = (0.3, 1.0, 3.0), 256, 8, 6
_WITHIN_REACH = 20.0  # A point matters if its energy is under this much above the draws' highest. It is a judgement.
NAN_GRADIENT = (
    "A formula probably meets NaN or inf, in the data or in a branch that torch.where drops, and 0 * NaN is NaN in the "
    "gradient. Replace the formula's input and its result, as in torch.where(ok, f(torch.where(ok, y, 1.0)), 0.0)"
)


def problems(target: Target, states: Tensor, chains: int) -> Iterator[str]:
    """Yield a problem if a wall near the draws is false. Each batch has a row for each chain, as an energy may need."""
    # The energy may fail far from the draws, where the chains never go.
    with contextlib.suppress(ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError):
        if (pairs := _across_walls(target, states, chains)) is None:
            return
        inside, outside = pairs
        reach = target.evaluate(inside)[0].max() + _WITHIN_REACH
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            is_bad = _is_suspect(target, middle)[:, None]
            inside, outside = torch.where(is_bad, inside, middle), torch.where(is_bad, middle, outside)
        energy = target.evaluate(outside)[0]
        with context.setting(impossible=-1e9, least=1e-6):  # A NaN that goes away under finite masks came from a mask.
            softened = target.evaluate(outside)[0]
        # Where the mask counts, or the NaN has another cause, the softened energy is huge or NaN, and the wall is real.
        if (energy.isnan() & (softened < reach)).any():
            yield (
                "proposals were rejected because the energy is NaN where a distribution gives -inf to an element "
                "outside its support, as 0 * inf or inf - inf is, so the draws miss that region. Drop such elements "
                "with torch.where(keep, log_prob, 0.0) before you weight or subtract them"
            )
        elif (energy < reach).logical_and(energy.isfinite()).any():
            yield (
                "proposals were rejected where the energy is finite but its gradient is not, so the draws miss that "
                f"region. {NAN_GRADIENT}"
            )
        elif energy.isnan().any() and (error := _refusal(target, outside)) and _has_a_mixture(target, inside):
            yield (
                f"whole proposals were rejected because a distribution could not be built ({error}). If it is part of "
                "a mixture, the draws miss the other parts there. Declare the argument's constraint through "
                "dim={name: constraint}, or give it a valid value with torch.where and set its log_prob to -inf"
            )


def _across_walls(target: Target, states: Tensor, chains: int) -> tuple[Tensor, Tensor] | None:
    """Return some draws and a suspect point near each, or None if there is none.

    The steps are differences of draws, which have the target's own shape.
    """
    insides, outsides, rows = [], [], torch.arange(chains, device=states.device)
    rounds = len(_LENGTHS) * min(math.ceil(_POINTS / chains), _MOST_ROUNDS)
    for number in range(rounds):
        places = rows + number * len(states) // rounds
        x, first, second = (states[(places + shift) % len(states)] for shift in (0, 1, len(states) // 2 + 2))
        length = _LENGTHS[number % len(_LENGTHS)] * normals_like(x[:, :1], number, stream=_STREAM)
        moved = x + length * (first - second)
        is_bad = _is_suspect(target, moved)
        insides.append(x[is_bad])
        outsides.append(moved[is_bad])
    inside, outside = torch.cat(insides), torch.cat(outsides)
    chosen = rows * len(inside) // chains
    return (inside[chosen], outside[chosen]) if len(inside) else None


def _is_suspect(target: Target, x: Tensor) -> Tensor:
    """Return where the energy is NaN, or is finite while its gradient is not."""
    energy, gradient = target.evaluate(x)
    return energy.isnan() | (energy.isfinite() & ~gradient.isfinite().all(1))


def _refusal(target: Target, x: Tensor) -> str | None:
    """Return a description of the error if a distribution's constructor raises one at these points."""
    try:
        energy_and_gradient(target.energy, x)
    except (torch.linalg.LinAlgError, ValueError) as error:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            built = frame.f_locals.get("self")
            if frame.f_code.co_name == "__init__" and isinstance(built, torch.distributions.Distribution):
                return f"a {type(built).__name__} with an invalid argument"
    return None


def _has_a_mixture(target: Target, x: Tensor) -> bool:
    """Return whether the energy adds densities, as a logsumexp does."""
    with torch.enable_grad():
        first = torch_internals.next_node_number()
        return any(supports.sums_of_densities(target.energy(x.detach().requires_grad_()), first))
