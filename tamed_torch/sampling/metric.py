"""The preconditioner x = L z, which maps whitened coordinates z to the target's free coordinates x."""

from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.support.precision import home_of_float64

LARGEST_DENSE = 256  # A judgement: beyond this size, a dense metric's d² cost outweighs that of most gradients.


class Metric(NamedTuple):
    """The matrix L in one of four forms.

    `factors` is `()` for the identity, `(L,)` for a dense matrix, `(D,)` for a diagonal, or `(D, U, c)` for the
    diagonal with a low-rank correction L = D (I + U diag(c) Uᵀ).
    """

    factors: tuple[Tensor, ...] = ()
    # This is a transposed copy of `matrix`, so that compiled code reads along memory in both products.
    transposed: Tensor | None = None

    @classmethod
    def initial(cls, size: int, device: torch.device) -> "Metric":
        """Return the identity, in the form that warm-up will learn for this size."""
        ones = torch.ones(size, dtype=torch.float64, device=home_of_float64(device))
        return cls((ones.diag() if size <= LARGEST_DENSE else ones,))

    @classmethod
    def from_named(cls, tensors: dict[str, Tensor]) -> "Metric":
        """Return the metric whose factors `named` put among these tensors, with any tensor called "transposed"."""
        factors = tuple(tensors[name] for name in sorted(tensors) if name.startswith("metric"))
        return cls(factors, tensors.get("transposed"))

    def named(self) -> dict[str, Tensor]:
        """Return the factors under the names that stored runs use."""
        return {f"metric{position}": factor for position, factor in enumerate(self.factors)}

    @property
    def is_dense(self) -> bool:
        return bool(self.factors) and self.factors[0].ndim == 2

    @property
    def rank(self) -> int:
        """The number of directions in the low-rank correction, which is 0 for the other forms."""
        return len(self.factors[2]) if len(self.factors) == 3 else 0

    @property
    def matrix(self) -> Tensor | None:
        """The factor that is a matrix, L or U, or None if there is none."""
        return self.factors[0] if self.is_dense else self.factors[1] if self.rank else None

    def to(self, like: Tensor) -> "Metric":
        """Return the metric in the dtype and on the device of `like`."""
        return Metric(tuple(factor.to(like) for factor in self.factors))

    def scales(self) -> Tensor:
        """Return the standard deviation of each coordinate of x, for a standard normal z."""
        if self.is_dense:
            return self.factors[0].norm(dim=1)
        stretched = self.factors[1].square() @ ((1 + self.factors[2]).square() - 1) if self.rank else 0
        return self.factors[0] * (1 + stretched) ** 0.5

    def push(self, z: Tensor) -> Tensor:
        """Return L z for each row."""
        if self.is_dense:
            return z @ self._transpose_of(self.factors[0])
        return self.factors[0] * self._stretched(z) if self.factors else z

    def pull(self, gradient: Tensor) -> Tensor:
        """Return the whitened gradient Lᵀ g, which is the gradient with respect to z, for each row."""
        if self.is_dense:
            return gradient @ self.factors[0]
        return self._stretched(self.factors[0] * gradient) if self.factors else gradient

    def whiten(self, x: Tensor) -> Tensor:
        """Return L⁻¹ x for each row, which undoes `push`."""
        return self._dual().pull(x)

    def unpull(self, whitened_gradient: Tensor) -> Tensor:
        """Return the gradient with respect to x for each row, which undoes `pull`."""
        return self._dual().push(whitened_gradient)

    def _dual(self) -> "Metric":
        """Return the metric whose matrix is L⁻ᵀ."""
        if self.is_dense:
            return Metric((torch.linalg.inv_ex(self.factors[0])[0].T,))
        if self.rank:
            return Metric((1 / self.factors[0], self.factors[1], 1 / (1 + self.factors[2]) - 1))
        return Metric(tuple(1 / factor for factor in self.factors))

    def _stretched(self, z: Tensor) -> Tensor:
        """Return (I + U diag(c) Uᵀ) z for each row."""
        return z + ((z @ self.factors[1]) * self.factors[2]) @ self._transpose_of(self.factors[1]) if self.rank else z

    def _transpose_of(self, matrix: Tensor) -> Tensor:
        return matrix.T if self.transposed is None else self.transposed
