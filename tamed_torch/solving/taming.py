"""The tamings. Each bounds the move m = Δt·f of a batch of states x, path by path."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from tamed_torch.support import transforms
from tamed_torch.support.tensors import is_plain, per_path_sum

# A taming returns the tamed move, and then the arguments for `lengths`.
Taming = Callable[[Tensor, Tensor, float], tuple[Tensor, ...]]


def norm(move: Tensor, x: Tensor, alpha: float) -> tuple[Tensor, ...]:
    """Return m / (1 + α‖m‖), which is the paper's taming."""
    if move.numel() == len(move):
        return coordinate(move, x, alpha)
    scaled, unit, length = _rescaled(move)
    return _divided(scaled, unit, length, unit + _times(alpha, length))


def coordinate(move: Tensor, x: Tensor, alpha: float) -> tuple[Tensor, ...]:
    """Return mᵢ / (1 + α|mᵢ|), whose bias does not grow with the dimension."""
    length = move.abs()
    tamed = move / (1 + _times(alpha, length))
    return tamed, length, tamed


def threshold(move: Tensor, x: Tensor, alpha: float) -> tuple[Tensor, ...]:
    """Return m / max(1, α‖m‖), which is plain Euler until the move is large."""
    scaled, unit, length = _rescaled(move)
    return _divided(scaled, unit, length, (alpha * length).clamp_min(unit))


def inward(move: Tensor, x: Tensor, alpha: float) -> tuple[Tensor, ...]:
    """Return m / max(1, ‖m‖/c) with c = 1/α + max(0, −⟨x, m⟩) / (2‖m‖), so that a far start returns in few steps."""
    scaled, unit, length = _rescaled(move)
    direction = scaled * torch.where(length > torch.finfo(x.dtype).tiny, length, 1).reciprocal()
    reach = 1 / alpha + 0.5 * torch.relu(-per_path_sum(x * direction))
    return _divided(scaled, unit, length, (length / reach).clamp_min(unit))


TAMINGS: dict[str, Taming] = {"norm": norm, "coordinate": coordinate, "threshold": threshold, "inward": inward}
ADAPTIVE = "adaptive"  # This name stands for no formula, but for an untamed method under the guard.
TAMING_NAMES = (*TAMINGS, ADAPTIVE)


def tame(move: Tensor, x: Tensor, taming: str, alpha: float) -> Tensor:
    return TAMINGS[taming](move, x, alpha)[0] if alpha else move


def lengths(before: Tensor, *factors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the length of each path's move before and after taming. By coordinate, a length is a sum of sizes."""
    after = functools.reduce(torch.mul, factors).abs()
    return per_path_sum(before, keepdim=False), per_path_sum(after, keepdim=False)


def removed_fraction(move: Tensor, x: Tensor, taming: str, alpha: float) -> Tensor:
    """Return the share of each path's move that taming takes away."""
    before, after = lengths(*TAMINGS[taming](move, x, alpha)[1:]) if alpha else (move.new_zeros(len(move)),) * 2
    return torch.where(before > 0, 1 - after / before, 0)


def _divided(scaled: Tensor, unit: Tensor | float, length: Tensor, divisor: Tensor) -> tuple[Tensor, ...]:
    factor, before = divisor.reciprocal(), length
    if isinstance(unit, Tensor):  # length / unit, but the divider is what a short step waits for.
        before = torch.where(unit < 1, length * (1 / _powers_of_two(unit.dtype)[1]), length)
    return scaled * factor, before, length, factor


def _rescaled(move: Tensor) -> tuple[Tensor, Tensor | float, Tensor]:
    """Return u·m, u and ‖u·m‖, for a u that keeps the squares finite. As a power of two, u changes no bit."""
    large, shrink = _powers_of_two(move.dtype)
    # Where looking at a value is free and is not being recorded, that spares several operations.
    if move.is_cpu and not transforms.is_recording() and is_plain(move):
        length = _length(move)
        shortest, longest = torch.aminmax(length) if move.requires_grad else (1, length.max())
        if longest.item() < large and shortest > 0:
            return move, 1.0, length
    size = _length(move.detach(), 1)
    unit = torch.ones_like(size).masked_fill(size > large, shrink)
    scaled = move * unit
    if transforms.is_recording() or (is_plain(move) and not move.requires_grad):
        return scaled, unit, _length(scaled)
    moves = _length(scaled.detach()) != 0  # At 0, torch's second derivative of a norm is NaN.
    return scaled, unit, _length(torch.where(moves, scaled, 1)) * moves


@functools.cache
def _powers_of_two(dtype: torch.dtype) -> tuple[float, float]:
    """Return the size from which a move is scaled down, and the factor.

    With 2^e the largest number, squares overflow from 2^(e/2). Both the size 2^(0.39e) and the largest scaled number
    2^(0.41e) leave room for a sum of many squares, and a scaled move stays far above underflow.
    """
    exponent = math.frexp(torch.finfo(dtype).max)[1]
    return 2.0 ** round(0.39 * exponent), 2.0 ** -round(0.59 * exponent)


def _length(x: Tensor, order: int = 2) -> Tensor:
    if x.ndim == 1:
        return x.abs()
    return torch.linalg.vector_norm(x, order, dim=tuple(range(1, x.ndim)), keepdim=True)


def _times(alpha: float, x: Tensor) -> Tensor:
    return x if alpha == 1 else alpha * x
