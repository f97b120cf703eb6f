"""The tamings. Each bounds the move m = Δt·f of a batch of states x, path by path."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from tamed_torch.graphs import is_plain

Taming = Callable[[Tensor, Tensor, float], Tensor]
MOST_REMOVED = 0.25  # Of the typical path's drift, before a run warns.


def norm(move: Tensor, x: Tensor, alpha: float) -> Tensor:
    """m / (1 + α‖m‖): the paper's scheme."""
    if move.numel() == len(move):
        return coordinate(move, x, alpha)
    scaled, unit, length = _rescaled(move)
    return scaled * (unit + _times(alpha, length)).reciprocal()


def coordinate(move: Tensor, x: Tensor, alpha: float) -> Tensor:
    """mᵢ / (1 + α|mᵢ|): its bias does not grow with the dimension."""
    return move / (1 + _times(alpha, move.abs()))


def threshold(move: Tensor, x: Tensor, alpha: float) -> Tensor:
    """m / max(1, α‖m‖): plain Euler until the move is large."""
    scaled, unit, length = _rescaled(move)
    return scaled * (alpha * length).clamp_min(unit).reciprocal()


def inward(move: Tensor, x: Tensor, alpha: float) -> Tensor:
    """m / max(1, ‖m‖/c) with c = 1/α + max(0, −⟨x, m⟩) / (2‖m‖): a far start returns in few steps."""
    scaled, unit, length = _rescaled(move)
    direction = scaled * torch.where(length > 0, length, 1).reciprocal()
    reach = 1 / alpha + 0.5 * torch.relu(-_per_path_sum(x * direction))
    return scaled * (length / reach).clamp_min(unit).reciprocal()


TAMINGS: dict[str, Taming] = {
    "norm": norm,
    "coordinate": coordinate,
    "threshold": threshold,
    "inward": inward,
}


def tame(move: Tensor, x: Tensor, taming: str, alpha: float) -> Tensor:
    return TAMINGS[taming](move, x, alpha) if alpha else move


def removed_fraction(move: Tensor, x: Tensor, taming: str, alpha: float) -> Tensor:
    """The share of each path's move that taming takes away, (paths,)."""
    _, unit, length = _rescaled(move)
    lost = _length((move - tame(move, x, taming, alpha)) * unit)
    return torch.where(length > 0, lost / length, 0).flatten()


def _rescaled(move: Tensor) -> tuple[Tensor, Tensor | float, Tensor]:
    """u·m, u and ‖u·m‖, for a u that keeps the squares finite. It is a power of two, so it changes no bit."""
    large, shrink = _powers_of_two(move.dtype)
    # Where looking at a value is free and is not being recorded, that spares several operations.
    if move.is_cpu and not torch._C._len_torch_dispatch_stack() and is_plain(move):
        length = _length(move)
        if length.max().item() < large:
            return move, 1.0, length
    size = _length(move.detach(), 1)
    unit = torch.ones_like(size).masked_fill(size > large, shrink)
    scaled = move * unit
    return scaled, unit, _length(scaled)


@functools.cache
def _powers_of_two(dtype: torch.dtype) -> tuple[float, float]:
    exponent = math.frexp(torch.finfo(dtype).max)[1]
    return 2.0 ** round(0.39 * exponent), 2.0 ** -round(0.59 * exponent)


def _length(x: Tensor, order: int = 2) -> Tensor:
    if x.ndim == 1:
        return x.abs()
    return torch.linalg.vector_norm(x, order, dim=tuple(range(1, x.ndim)), keepdim=True)


def _per_path_sum(x: Tensor) -> Tensor:
    return x if x.ndim == 1 else x.sum(tuple(range(1, x.ndim)), keepdim=True)


def _times(alpha: float, x: Tensor) -> Tensor:
    return x if alpha == 1 else alpha * x
