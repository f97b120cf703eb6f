"""The preconditioner x = L z, and how it is learned from states and their gradients.

S = LLᵀ solves S·Cov(∇U)·S = Cov(x). For a Gaussian that is its covariance exactly, from any d + 1 points,
even before the chains have converged.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_LARGEST_DENSE = 256
_RANK = 16
_RIDGE = 1e-6
_WORTH_A_DIRECTION = 2.0  # How far a low-rank direction's variance must be from the diagonal's.


@dataclass(frozen=True)
class Metric:
    """`factors` is `()` for the identity, `(L,)`, or `(D, U, c)` for L = D (I + U diag(c) Uᵀ)."""

    factors: tuple[Tensor, ...] = ()

    @classmethod
    def initial(cls, size: int, device: torch.device) -> "Metric":
        if size <= _LARGEST_DENSE:
            return cls((torch.eye(size, dtype=torch.float64, device=device),))
        ones = torch.ones(size, dtype=torch.float64, device=device)
        return cls((ones, ones.new_zeros(size, _RANK), ones.new_zeros(_RANK)))

    def push(self, z: Tensor) -> Tensor:
        """L z, for each row."""
        if len(self.factors) == 3:
            return self.factors[0] * self._stretch(z, self.factors[2])
        return z @ self.factors[0].T if self.factors else z

    def pull(self, gradient: Tensor) -> Tensor:
        """Lᵀ g, for each row: the gradient with respect to z."""
        if len(self.factors) == 3:
            return self._stretch(self.factors[0] * gradient, self.factors[2])
        return gradient @ self.factors[0] if self.factors else gradient

    def whiten(self, x: Tensor) -> Tensor:
        """The inverse of `push`."""
        if len(self.factors) == 3:
            return self._stretch(x / self.factors[0], 1 / (1 + self.factors[2]) - 1)
        return x @ torch.linalg.inv_ex(self.factors[0])[0].T if self.factors else x

    def unpull(self, slope: Tensor) -> Tensor:
        """The inverse of `pull`."""
        if len(self.factors) == 3:
            return self._stretch(slope, 1 / (1 + self.factors[2]) - 1) / self.factors[0]
        return slope @ torch.linalg.inv_ex(self.factors[0])[0] if self.factors else slope

    def learned(self, x: Tensor, slope: Tensor, least_product: float) -> "Metric":
        """A better metric, from centred states and their centred whitened gradients, in float64."""
        if len(self.factors) == 3:
            return Metric(_low_rank(x, self.unpull(slope), self.factors[0], least_product))
        z = self.whiten(x)
        spread, steepness = z.T @ z / len(z), slope.T @ slope / len(z)
        scale, floor = _diagonal(spread.diagonal(), steepness.diagonal(), 1, least_product)
        outer = scale * scale[:, None]
        variances, axes = _balance(spread / outer, (steepness + floor.diag()) * outer)
        return Metric(((self.factors[0] * scale) @ (axes * variances.sqrt()) @ axes.T,))

    def _stretch(self, z: Tensor, by: Tensor) -> Tensor:
        return z + ((z @ self.factors[1]) * by) @ self.factors[1].T


def widest_variance(z: Tensor) -> float:
    """The largest variance of centred rows in any direction, found on one half and measured on the other."""
    first, second = z[: len(z) // 2], z[len(z) // 2 :]
    along = (second @ _leading_directions(first, 1)).square().mean()
    return float(torch.maximum(along, z.square().mean(0).max()))


def _diagonal(
    spread: Tensor, steepness: Tensor, otherwise: Tensor | float, least_product: float
) -> tuple[Tensor, Tensor]:
    """Each coordinate's scale, and what was added to its gradient's variance.

    A smooth density has Var(x)·Var(∇U) ≥ 1. Far less means a wall that the gradient does not show.
    """
    moved = spread > 0
    floor = torch.where(moved, (least_product / spread - steepness).clamp_min(0), 0)
    return torch.where(moved, (spread / (steepness + floor)) ** 0.25, otherwise), floor


def _balance(spread: Tensor, steepness: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and axes of S. The ridge leaves S = 1 in directions that the points do not span."""
    ridge = (_RIDGE * steepness.diagonal().clamp_min(1e-100)).diag()
    values, axes = torch.linalg.eigh(steepness + ridge)
    roots = values.clamp_min(1e-14 * values[-1]).sqrt()
    inner_values, inner_axes = torch.linalg.eigh((axes * roots).T @ (spread + ridge) @ (axes * roots))
    half = (axes / roots) @ (inner_axes * inner_values.clamp_min(0) ** 0.25)
    variances, axes = torch.linalg.eigh(half @ half.T)
    return variances.clamp(1e-4, 1e4), axes


def _low_rank(x: Tensor, gradient: Tensor, before: Tensor, least_product: float) -> tuple[Tensor, ...]:
    scale, _ = _diagonal(x.square().mean(0), gradient.square().mean(0), before, least_product)
    (z, held_z), (slope, held_slope) = (x / scale).chunk(2), (gradient * scale).chunk(2)
    # Directions picked from noise look extreme on the rows that picked them, so other rows measure them.
    basis = torch.linalg.qr(torch.cat([_leading_directions(rows, _RANK) for rows in (z, slope)], 1))[0]
    z, slope = held_z @ basis, held_slope @ basis
    variances, axes = _balance(z.T @ z, slope.T @ slope)
    chosen = variances.log().abs().argsort(descending=True)[:_RANK]
    stretch = torch.where(variances.maximum(1 / variances) > _WORTH_A_DIRECTION, variances.sqrt() - 1, 0)
    return scale, basis @ axes[:, chosen], stretch[chosen]


def _leading_directions(rows: Tensor, count: int) -> Tensor:
    """Subspace iteration, from a fixed start so that warm-up draws nothing from torch's generator."""
    entries = torch.arange(rows.shape[1] * count, dtype=rows.dtype, device=rows.device)
    basis = (entries * entries).cos().reshape(-1, count)
    for _ in range(4):
        basis = torch.linalg.qr(rows.T @ (rows @ basis))[0]
    return basis
