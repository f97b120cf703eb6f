"""The preconditioner x = L z."""

from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.support.precision import home_of_float64

LARGEST_DENSE = 256


class Metric(NamedTuple):
    """`factors` is `()` for the identity, `(L,)`, a diagonal `(D,)`, or `(D, U, c)` for L = D (I + U diag(c) Uᵀ)."""

    factors: tuple[Tensor, ...] = ()
    # A copy of its matrix, transposed, so that a kernel's lanes run along memory in both products.
    transposed: Tensor | None = None

    @classmethod
    def initial(cls, size: int, device: torch.device) -> "Metric":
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
        return len(self.factors[2]) if len(self.factors) == 3 else 0

    @property
    def matrix(self) -> Tensor | None:
        return self.factors[0] if self.is_dense else self.factors[1] if self.rank else None

    def scales(self) -> Tensor:
        """The standard deviation that it gives each coordinate."""
        if self.is_dense:
            return self.factors[0].norm(dim=1)
        stretched = self.factors[1].square() @ ((1 + self.factors[2]).square() - 1) if self.rank else 0
        return self.factors[0] * (1 + stretched) ** 0.5

    def push(self, z: Tensor) -> Tensor:
        """L z, for each row."""
        if self.is_dense:
            return z @ self._transpose_of(self.factors[0])
        return self.factors[0] * self._stretched(z) if self.factors else z

    def pull(self, gradient: Tensor) -> Tensor:
        """Lᵀ g, for each row: the gradient with respect to z."""
        if self.is_dense:
            return gradient @ self.factors[0]
        return self._stretched(self.factors[0] * gradient) if self.factors else gradient

    def whiten(self, x: Tensor) -> Tensor:
        """The inverse of `push`."""
        return self._dual().pull(x)

    def unpull(self, whitened_gradient: Tensor) -> Tensor:
        """The inverse of `pull`."""
        return self._dual().push(whitened_gradient)

    def _dual(self) -> "Metric":
        """That of L⁻ᵀ."""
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
