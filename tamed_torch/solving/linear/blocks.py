"""The flow of an operator that has a dense block for each mode, or is one dense block.

The factors of a step and of its halves come from a Taylor series for a tiny step, which is doubled again and again.
"""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tamed_torch.solving.linear.bases import Basis
from tamed_torch.solving.linear.flow import Factors, Flow, Steps
from tamed_torch.support import transforms
from tamed_torch.support.errors import FusionError

_TERMS, _SHORTEST = 8, 2.0**-4  # So many terms are exact in float64 for a step with this norm.
# These are judgements: the numbers in the table of one factor, and the fewest and most halvings that it allows.
_MOST_NUMBERS, _FEWEST_HALVINGS, _MOST_HALVINGS = 1 << 20, 3, 24
_HALVINGS_FOR_OUTPUTS = 6
_MOST_TURN = 1.0  # An output inside a step lies on a chord, which loses 3% of an oscillation that turns so far a step.
_MOST_WITH_GRADIENTS = 2048  # A kernel keeps the gradient of a table that it looks up for each path.


class Blocks(Flow):
    """With the `covariance` σσᵀ of a constant noise in each block, the law of a step is exact for any A."""

    def __init__(self, basis: Basis, symbol: Tensor, like: Tensor, covariance: Tensor | None) -> None:
        super().__init__(basis, symbol, like)
        self._covariance = None if covariance is None else covariance.to(symbol).expand_as(symbol)
        self.has_residual = covariance is not None
        self.most_halvings = min(_MOST_HALVINGS, max(_FEWEST_HALVINGS, _MOST_NUMBERS // symbol.numel()))

    def _steps(self, dt: float, halvings: int, has_outputs_inside: bool) -> Steps:
        if has_outputs_inside:
            halvings = max(halvings, _HALVINGS_FOR_OUTPUTS)
            if (turn := dt * float(self.rates.imag.abs().max())) > _MOST_TURN:
                raise ValueError(
                    f"linear turns the state by {turn:.3g} radians in a step, so an output inside a step would be "
                    f"wrong. Choose times on the grid of dt={dt:g}, or a dt below {dt * _MOST_TURN / turn:.3g}"
                )
        levels = [[*map(self._narrowed, each)] for each in self._doubled(dt, halvings)][::-1]
        if has_outputs_inside:  # A last row stands for a step of no length.
            one = torch.eye(self.basis.block).to(levels[0][0]).expand_as(levels[0][0])
            levels.append([0 * one, one, 0.5 * one, *(0 * each for each in levels[0][3:])])
        tables = [torch.stack(column) for column in zip(*levels, strict=True)] if len(levels) > 1 else []
        return functools.partial(_looked_up, Factors(*levels[0]), tables, halvings)

    def _doubled(self, dt: float, halvings: int) -> Iterator[tuple[Tensor, ...]]:
        """Yield the factors of each level, from the shortest step to `dt`."""
        norm = dt * float(self._symbol.detach().abs().sum(-1).max())
        start = max(halvings, math.ceil(math.log2(max(norm / _SHORTEST, 1))))
        h, one = dt / 2**start, torch.eye(self.basis.block).to(self._symbol).expand_as(self._symbol)
        z, second, variance = h * self._symbol, one, self._covariance
        for power in range(_TERMS, 0, -1):
            second = one + z @ second / (power + 2)
            if variance is not None:
                variance = self._covariance + ((product := z @ variance) + product.mH) / (power + 1)
        first = one + z @ (second := second / 2)
        growth = z @ first
        for level in range(start, -1, -1):
            if level <= halvings:
                yield growth, first, second, *self._noise(h, growth, first, variance)
            if level and variance is not None:
                variance = (variance + (one + growth) @ variance @ (one + growth).mH) / 2
            if level:
                second, first = (first @ first + 2 * second) / 4, first + growth @ first / 2
                h, growth = 2 * h, 2 * growth + growth @ growth

    def _noise(self, h: float, growth: Tensor, first: Tensor, variance: Tensor | None) -> tuple[Tensor, ...]:
        """Return the factors `noise`, `spread` and `residual`. The covariance of a step is h times `variance`."""
        if variance is None or self._covariance is None:
            # This is exact for a symmetric A and a noise of one size, and does not depend on the coordinates' units.
            factor = _square_root(first + growth @ first / 2)
            factor = first if factor is None else factor
            shares = factor.detach().abs().square().sum(-1).clamp_max(1)
            return math.sqrt(h) * factor, (h * self.basis.over_the_sites(shares)).sqrt()
        own, given = (each.detach().diagonal(dim1=-2, dim2=-1).real for each in (variance, self._covariance))
        shares = self.basis.over_the_sites(torch.where(given > 0, own / given, 1))
        residual = _factor(variance - first @ self._covariance @ first.mH, own)
        return math.sqrt(h) * first, (h * shares).sqrt(), math.sqrt(h) * residual


def _looked_up(whole: Factors, tables: list[Tensor], halvings: int, share: Tensor | None, is_a_node: bool) -> Factors:
    """Return the factors of a node. Those of any other share lie between the two nearest rows."""
    if share is None or not tables:
        return whole
    if transforms.is_recording() and any(x.requires_grad and x.numel() > _MOST_WITH_GRADIENTS for x in tables):
        raise FusionError("a kernel would keep the gradient of a dense linear part for each path")
    level = -share.log2()
    if is_a_node:
        return Factors(*(each[level.round().long()] for each in tables))
    level = level.floor().clamp(0, halvings)
    longer, row = torch.exp2(-level), level.long()
    shorter = 0.5 * longer * (level < halvings)
    # The factors of the noise grow like the root of the length.
    straight, rooted = (
        (share - shorter) / (longer - shorter),
        (share.sqrt() - shorter.sqrt()) / (longer.sqrt() - shorter.sqrt()),
    )
    rows = [(each[row + 1], each[row]) for each in tables]
    (growth, first, second), noises = rows[:3], [a + rooted * (b - a) for a, b in rows[3:]]
    # It is s·φ₁ and s²·φ₂ that a step uses, and that are nearly linear in s.
    weighted = (
        ((1 - straight) * shorter**power * a + straight * longer**power * b) / share**power
        for power, (a, b) in enumerate((growth, first, second))
    )
    return Factors(*weighted, *noises)


def _factor(covariance: Tensor, scale: Tensor) -> Tensor:
    """Return Cholesky's factor of a covariance that may be singular, to a tiny share of the variances `scale`."""
    sizes = scale.clamp_min(0).sqrt()
    divisors = torch.where(sizes > 0, sizes, 1)
    scaled = covariance / divisors.unsqueeze(-1) / divisors.unsqueeze(-2)
    for jitter in (1e-12, 1e-10, 1e-8, 1e-6, 1e-4):
        factor, failures = torch.linalg.cholesky_ex(scaled + jitter * torch.eye(scale.shape[-1]).to(scaled))
        if not failures.any():
            return sizes.unsqueeze(-1) * factor
    return covariance * math.nan  # The flow has overflowed.


def _square_root(matrix: Tensor) -> Tensor | None:
    """Return the principal root by Denman and Beavers's iteration, or None if that does not converge."""
    root, inverse = matrix, torch.eye(matrix.shape[-1]).to(matrix).expand_as(matrix)
    for _ in range(40):
        (first, failures), (second, others) = torch.linalg.inv_ex(inverse), torch.linalg.inv_ex(root)
        if failures.any() or others.any():
            return None
        before, root, inverse = root, (root + first) / 2, (inverse + second) / 2
        if torch.allclose(before, root, rtol=1e-6, atol=1e-9 * float(root.detach().abs().max())):
            return root
    return None
