"""The tamings. Each bounds the move m = Δt·f of a batch of states x, path by path."""

from collections.abc import Callable

import torch
from torch import Tensor

Taming = Callable[[Tensor, Tensor, float | Tensor], Tensor]
MOST_REMOVED = 0.25  # Of the typical path's drift, before a run warns.


def norm(move: Tensor, x: Tensor, alpha: float | Tensor) -> Tensor:
    """m / (1 + α‖m‖): the paper's scheme."""
    if move.numel() == len(move):
        return coordinate(move, x, alpha)
    scaled, unit, length = _rescaled(move)
    return scaled * (unit + alpha * length).reciprocal()


def coordinate(move: Tensor, x: Tensor, alpha: float | Tensor) -> Tensor:
    """mᵢ / (1 + α|mᵢ|): its bias does not grow with the dimension."""
    return move / (1 + alpha * move.abs())


def threshold(move: Tensor, x: Tensor, alpha: float | Tensor) -> Tensor:
    """m / max(1, α‖m‖): plain Euler until the move is large."""
    scaled, unit, length = _rescaled(move)
    return scaled * torch.maximum(unit, alpha * length).reciprocal()


def inward(move: Tensor, x: Tensor, alpha: float | Tensor) -> Tensor:
    """m / max(1, ‖m‖/c) with c = 1/α + max(0, −⟨x, m⟩) / (2‖m‖): a far start returns in few steps."""
    scaled, unit, length = _rescaled(move)
    direction = scaled * torch.where(length > 0, length, 1).reciprocal()
    reach = 1 / alpha + 0.5 * torch.relu(-_per_path_sum(x * direction))
    return scaled * torch.maximum(unit, length / reach).reciprocal()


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


def _rescaled(move: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """u·m, u and ‖u·m‖, for a u that keeps the squares finite. Every taming is the same for any u."""
    # Σ|m| may itself overflow, hence the upper bound; u stays a normal number, which is faster to multiply.
    unit = _length(move.detach(), 1).clamp(1, torch.finfo(move.dtype).max ** 0.75).reciprocal()
    scaled = move * unit
    return scaled, unit, _length(scaled)


def _length(x: Tensor, order: int = 2) -> Tensor:
    if x.ndim == 1:
        return x.abs()
    return torch.linalg.vector_norm(x, order, dim=tuple(range(1, x.ndim)), keepdim=True)


def _per_path_sum(x: Tensor) -> Tensor:
    return x if x.ndim == 1 else x.sum(tuple(range(1, x.ndim)), keepdim=True)
