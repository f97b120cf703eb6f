"""These are the rules for discrete Fourier transforms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tamed_torch.compiler.frontend.assembly import cat
from tamed_torch.compiler.frontend.contractions import matmul
from tamed_torch.compiler.frontend.pairs import Pair, conjugate, each_part, multiply, pair, product
from tamed_torch.compiler.frontend.values import Value, fixed

# Up to this length, a transform is one matrix product. The length is a judgement, which trades that product's extra
# arithmetic against the extra loops of a split.
_LONGEST_DIRECT_TRANSFORM = 16


def _twiddles(rows: int, columns: int, length: int, sign: int) -> Pair:
    """Return the matrix of twiddle factors exp(sign · 2πi · row · column / length)."""
    angles = sign * 2 * math.pi / length * (np.outer(np.arange(rows), np.arange(columns)) % length)
    return Pair(fixed(np.cos(angles)), fixed(np.sin(angles)))


def _transformed(z: Pair | Value, sign: int) -> Pair:
    """Transform the last axis, by Cooley and Tukey's splitting down to small matrices."""
    *lead, length = z.shape
    first = max(factor for factor in range(1, math.isqrt(length) + 1) if length % factor == 0)
    if length <= _LONGEST_DIRECT_TRANSFORM or first == 1:
        matrix = _twiddles(length, length, length, sign)
        return product(lambda x, y: matmul(x.unsqueeze(-2), y).select(-2, 0), z, matrix)
    grid = each_part(z, lambda x: x.reshape((*lead, first, length // first)).transpose())
    twisted = multiply(_transformed(grid, sign), _twiddles(length // first, first, length, sign))
    return _transformed(twisted.each(Value.transpose), sign).each(lambda x: x.transpose().reshape(z.shape))


def fourier(z: Any, dims: Sequence[int], normalization: int, forward: bool) -> Pair:
    for dim in dims:
        rows = each_part(z, lambda x, dim: x.movedim(x.within(dim), -1), dim)
        z = _transformed(rows, -1 if forward else 1).each(Value.movedim, -1, dim)
    return multiply(pair(z), math.prod(z.shape[dim] for dim in dims) ** (-normalization / 2))


def fourier_of_reals(x: Value, dims: Sequence[int], normalization: int, one_sided: bool) -> Pair:
    length = x.shape[dims[-1]]
    half = fourier(x, dims[-1:], normalization, True)
    half = half.each(Value.narrow, dims[-1], range(length // 2 + 1 if one_sided else length))
    return fourier(half, dims[:-1], normalization, True)


def fourier_to_reals(z: Pair, dims: Sequence[int], normalization: int, length: int) -> Value:
    last, mirrored = dims[-1], range((length - 1) // 2, 0, -1)
    z = fourier(z.each(Value.narrow, last, range(length // 2 + 1)), dims[:-1], normalization, False)
    halves = zip(z, conjugate(z.each(Value.narrow, last, mirrored)), strict=True)
    return fourier(Pair(*(cat(each, last) for each in halves)), [last], normalization, False).real


RULES: dict[str, Callable[..., Any]] = {"_fft_c2c": fourier, "_fft_r2c": fourier_of_reals, "_fft_c2r": fourier_to_reals}
