"""Calls that the recorder runs in another form, which has the same result and which a kernel can follow.

A rewrite takes a test of whether a tensor varies, and then the call. It returns None where it does not apply.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Varies = Callable[[Tensor], bool]
# Which way to round the right-hand side. For == and !=, a number that would need rounding equals nothing.
_TOWARDS = {"lt": math.inf, "ge": math.inf, "gt": -math.inf, "le": -math.inf, "eq": math.nan, "ne": math.nan}


def _compared(varies: Varies, func: Any, *sides: Any) -> Tensor | None:
    """torch compares a float32 state with float64 knots in float64. Knots rounded the right way answer alike."""
    if not all(isinstance(side, Tensor) for side in sides) or torch.result_type(*sides) != torch.float64:
        return None
    for knots, other, sign in ((sides[1], sides[0], 1), (sides[0], sides[1], -1)):
        if other.dtype == torch.float32 and not varies(knots):
            near, towards = knots.float(), sign * _TOWARDS[func.overloadpacket.__name__.removesuffix("_")]
            fits = near == knots if math.isnan(towards) else near >= knots if towards > 0 else near <= knots
            rounded = torch.where(fits, near, near.nextafter(torch.full_like(near, towards)))
            return func(other, rounded) if sign > 0 else func(rounded, other)
    return None


def _solved_by_inverse(
    varies: Varies, func: Any, matrix: Tensor, right: Tensor, *, left: bool = True, **options: Any
) -> Tensor | None:
    """A constant triangular system, as in a Gaussian's density, becomes a matrix product."""
    if varies(matrix) or matrix.ndim != right.ndim or matrix.ndim > 3 or matrix.shape[:-2] != right.shape[:-2]:
        return None
    inverse = func(matrix, torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device), **options)
    return (torch.mm if right.ndim == 2 else torch.bmm)(*((inverse, right) if left else (right, inverse)))


REWRITES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_TOWARDS, _compared),
    "linalg_solve_triangular": _solved_by_inverse,
}
