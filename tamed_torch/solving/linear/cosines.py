"""The basis of cosines and sines as one or two products with small matrices, which suit a kernel better than an FFT.

With j = j₁n₂ + j₂, a first product transforms over j₁. Its rows for the wave numbers ±k₁ then hold all that the wave
numbers k ≡ ±k₁ (mod n₁) need, so the second product is one small matrix for each such pair of rows.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

# These are judgements: one matrix serves up to the first length, and torch's FFT wins beyond so many terms a site.
_SHORT, _MOST_TERMS = 48, 100


class Cosines(NamedTuple):
    """An orthogonal transform along one axis, with the wave number of each of its modes."""

    numbers: Tensor
    outer: Tensor  # (n₁, n₁).
    inner: Tensor | None  # (n₁/2, 2n₂, 2n₂).

    @classmethod
    def of(cls, size: int, device: torch.device) -> "Cosines | None":
        """Return the transform in float64, or None if it would cost too much."""
        found = _on_the_host(size)
        return found and found.like(torch.empty(0, dtype=torch.float64, device=device))

    def like(self, x: Tensor) -> "Cosines":
        return Cosines(self.numbers.to(x.device), self.outer.to(x), None if self.inner is None else self.inner.to(x))

    def modes(self, x: Tensor, dim: int) -> Tensor:
        x = _by_one(self.outer, x, dim)
        return x if self.inner is None else _by_several(self.inner, x, dim)

    def sites(self, x: Tensor, dim: int) -> Tensor:
        return _by_one(self.outer.T, x if self.inner is None else _by_several(self.inner.mT, x, dim), dim)


def _by_one(matrix: Tensor, x: Tensor, dim: int) -> Tensor:
    rows = x.reshape(math.prod(x.shape[:dim]), len(matrix), -1)
    product = rows.squeeze(2) @ matrix.T if rows.shape[2] == 1 else torch.bmm(matrix.expand(len(rows), -1, -1), rows)
    return product.reshape(x.shape)


def _by_several(matrices: Tensor, x: Tensor, dim: int) -> Tensor:
    rows = x.reshape(math.prod(x.shape[:dim]), *matrices.shape[:2], -1)
    if rows.shape[3] == 1:
        return torch.bmm(rows.squeeze(3).transpose(0, 1), matrices.mT).transpose(0, 1).reshape(x.shape)
    # For several rows, `matmul` would copy the matrices.
    return (matrices @ rows if len(rows) == 1 else torch.einsum("goi,lgir->lgor", matrices, rows)).reshape(x.shape)


@functools.lru_cache(maxsize=8)
def _on_the_host(size: int) -> Cosines | None:
    splits = [(first + 2 * size // first, first) for first in range(2, size, 2) if size % first == 0]
    terms, first = min([(size, size), *(splits if size > _SHORT else ())])
    if terms > _MOST_TERMS:
        return None
    rows, numbers = _waves(size)
    if first == size:
        return Cosines(numbers, rows, None)
    order = (torch.minimum(numbers % first, -numbers % first) % (first // 2)).argsort(stable=True)
    outer, own = _waves(first)
    outer = outer[(own % (first // 2)).argsort(stable=True)]
    rows, pairs = rows[order].reshape(first // 2, -1, first, size // first), outer.reshape(first // 2, 2, first)
    return Cosines(numbers[order], outer, torch.einsum("goab,gpa->gopb", rows, pairs).flatten(2).contiguous())


def _waves(size: int) -> tuple[Tensor, Tensor]:
    """Return orthonormal rows of cosines and sines, with the wave number of each."""
    sites, cosines = torch.arange(size, device="cpu"), size // 2 + 1
    numbers = torch.cat([sites[:cosines], sites[1 : size - cosines + 1]])
    angles = (numbers[:, None] * sites % size).double() * (2 * math.pi / size)
    rows = torch.cat([angles[:cosines].cos(), angles[cosines:].sin()])
    return rows / rows.norm(dim=1, keepdim=True), numbers
