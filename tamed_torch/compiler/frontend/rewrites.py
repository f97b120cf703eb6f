"""Calls that the recorder runs in another form, which has the same result and which a kernel can follow.

A rewrite takes a test of whether a tensor varies, and then the call. It returns None where it does not apply.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table

from tamed_torch.compiler.frontend import movement, windows
from tamed_torch.compiler.frontend.operations import RULES
from tamed_torch.compiler.frontend.tape import signature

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


def _decomposed(decomposition: Callable[..., Any], varies: Varies, func: Any, *args: Any, **kwargs: Any) -> Any:
    result = decomposition(*args, **kwargs)
    return None if result is NotImplemented else result


_OWN: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_TOWARDS, _compared),
    "linalg_solve_triangular": _solved_by_inverse,
    "convolution": functools.partial(_decomposed, windows.convolution),
    "convolution_backward": functools.partial(_decomposed, windows.convolution_backward),
    "_cdist_forward": functools.partial(_decomposed, windows.distances),
    "_cdist_backward": functools.partial(_decomposed, windows.distances_backward),
}


@functools.cache
def rewrite_for(func: Any) -> Callable[..., Any] | None:
    """Our own if there is one; else, for an operation without a rule, torch's decomposition into simpler ones."""
    facts = signature(func)
    if facts.name in _OWN:
        return None if facts.mutates else _OWN[facts.name]
    if facts.name in RULES or facts.name in movement.NAMES or func._schema.is_mutable:
        return None
    # Ops of this kind reach the recorder only from inside another decomposition.
    if func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
        return functools.partial(_decomposed, func.decompose)
    # Autograd must see a view come back as one.
    return (
        functools.partial(_decomposed, decomposition_table[func])
        if func in decomposition_table and not func.is_view
        else None
    )
