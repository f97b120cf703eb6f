"""Gives some calls another form, which has the same result and which a kernel can follow.

A rewrite takes a test of whether a tensor varies, and then the call and its arguments. It returns None where it does
not apply.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tamed_torch.compiler.frontend import cells, rules, windows
from tamed_torch.compiler.frontend.factorisations import is_vector
from tamed_torch.compiler.frontend.tape import signature
from tamed_torch.support import torch_internals

_VariesTest = Callable[[Tensor], int]
# This says which way to round the right-hand side. For == and !=, a number that would need rounding equals nothing.
_TOWARDS = {"lt": math.inf, "ge": math.inf, "gt": -math.inf, "le": -math.inf, "eq": math.nan, "ne": math.nan}

# This gives the position of the right-hand side among each solver's arguments.
_SOLVERS = {"cholesky_solve": 0, "linalg_solve_triangular": 1, "linalg_lu_solve": 2}


def _rounded(knots: Tensor, towards: float) -> Tensor:
    """Return float64 `knots` in float32, rounded in the direction of `towards` where they are not exact."""
    near = knots.float()
    fits = near == knots if math.isnan(towards) else near >= knots if towards > 0 else near <= knots
    return torch.where(fits, near, near.nextafter(torch.full_like(near, towards)))


def _are_wide(varies: _VariesTest, knots: Any, other: Any) -> bool:
    """Return whether `knots` is a float64 constant and `other` is float32."""
    dtypes = [getattr(each, "dtype", None) for each in (knots, other)]
    return dtypes == [torch.float64, torch.float32] and not varies(knots)


def _compared(varies: _VariesTest, func: Any, left: Any, right: Any) -> Tensor | None:
    """Compare a float32 state with float64 knots in float32, by rounding the knots so that the answer is the same."""
    towards = _TOWARDS[func.overloadpacket.__name__]
    if _are_wide(varies, right, left) and torch.result_type(left, right) == torch.float64:
        return func(left, _rounded(right, towards))
    if _are_wide(varies, left, right) and torch.result_type(left, right) == torch.float64:
        return func(_rounded(left, -towards), right)
    return None


def _searched(at: int, varies: _VariesTest, func: Any, *args: Any, **options: Any) -> Tensor | None:
    """Search float64 knots, which are the argument at position `at`, for float32 values in float32."""
    if not _are_wide(varies, args[at], args[1 - at]):
        return None
    knots = _rounded(args[at], math.inf if options.get("right") or options.get("side") == "right" else -math.inf)
    return func(*(knots if position == at else arg for position, arg in enumerate(args)), **options)


def _solved_by_inverse(at: int, varies: _VariesTest, func: Any, *args: Any, **options: Any) -> Any:
    """Solve a constant system by multiplying with its inverse. The right-hand side is argument `at`.

    Such a system, as in a Gaussian's density, is then factorised once for each solve and not in each step.
    """
    right, matrix = args[at], args[at == 0]
    if any(varies(arg) for arg in args if isinstance(arg, Tensor) and arg is not right) or right is matrix:
        return None
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device).expand_as(matrix)
    results = func(*args[:at], identity, *args[at + 1 :], **options)
    inverse, *others = results if isinstance(results, tuple) else [results]
    if others and is_vector(matrix, right):
        solution = (inverse * right.unsqueeze(-2)).sum(-1)
    else:
        solution = _product(*((inverse, right) if options.get("left", True) else (right, inverse)))
    return (solution, *others) if others else solution


@functools.cache
def _factorises_transposes(func: Any, operands: int) -> bool:
    """Return whether `func` factorises the transpose of a contiguous real matrix.

    Some releases of torch do so, and their gradients count on it.
    """
    with torch_internals.without_dispatch_modes():
        matrix = torch.tensor([[2.0, 1.0], [0.0, 1.0]], dtype=torch.float32, device="cpu")
        return bool(next(each for each in func(*[matrix] * operands)[1:] if each.ndim == 2)[1, 0] != 0)


def _determinant(varies: _VariesTest, func: Any, matrix: Tensor) -> Any:
    return func(matrix.mT) if matrix.is_contiguous() and _factorises_transposes(func, 1) else None


def _solved(varies: _VariesTest, func: Any, matrix: Tensor, right: Tensor, **options: Any) -> Any:
    by_inverse = _solved_by_inverse(1, varies, func, matrix, right, **options)
    if by_inverse or not matrix.is_contiguous() or matrix.is_complex() or not _factorises_transposes(func, 2):
        return by_inverse
    factors, pivots, info = torch.ops.aten.linalg_lu_factor_ex(
        matrix.mT, check_errors=options.get("check_errors", False)
    )
    columns = right.unsqueeze(-1) if is_vector(matrix, right) else right
    solution = torch.ops.aten.linalg_lu_solve(factors, pivots, columns, left=options.get("left", True), adjoint=True)
    return solution if columns is right else solution.squeeze(-1), factors, pivots, info


def _trilinear(varies: _VariesTest, func: Any, *args: Any) -> Tensor:
    factors = [functools.reduce(torch.unsqueeze, sorted(new), x) for x, new in zip(args[:3], args[3:6], strict=True)]
    product = factors[0] * factors[1] * factors[2]
    return product.sum(args[6]) if args[6] else product


def _product(a: Tensor, b: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (each.expand(*batch, -1, -1).reshape(math.prod(batch), *each.shape[-2:]) for each in (a, b))
    return torch.bmm(a, b).view(*batch, a.shape[1], b.shape[2])


def _sparse_product(varies: _VariesTest, func: Any, *args: Any, beta: float = 1, alpha: float = 1) -> Tensor | None:
    """Multiply by a constant sparse matrix, by gathering and adding rows."""
    *base, left, right = args
    if left.layout == right.layout:
        return None
    flipped = left.layout == torch.strided
    matrix, dense = (right.to_sparse_coo().t(), left.t()) if flipped else (left.to_sparse_coo(), right)
    matrix = matrix.coalesce()
    (rows, columns), weights = matrix.indices(), matrix.values()
    terms = dense.index_select(0, columns) * weights.view(-1, *[1] * (dense.ndim - 1))
    product = dense.new_zeros(len(matrix), *dense.shape[1:]).index_add(0, rows, terms)
    product = product.t().contiguous() if flipped else product
    return product if not base else alpha * product + beta * base[0] if beta else alpha * product


def _decomposed(decomposition: Callable[..., Any], varies: _VariesTest, func: Any, *args: Any, **kwargs: Any) -> Any:
    result = decomposition(*args, **kwargs)
    return None if result is NotImplemented else result


_OWN: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_TOWARDS, _compared),
    **{name: functools.partial(_searched, at) for at, name in enumerate(("searchsorted", "bucketize"))},
    **{name: functools.partial(_solved_by_inverse, at) for name, at in _SOLVERS.items()},
    **dict.fromkeys(("mm", "mv", "addmm", "addmv", "_sparse_addmm"), _sparse_product),
    **dict.fromkeys(("_linalg_det", "_linalg_slogdet"), _determinant),
    "_linalg_solve_ex": _solved,
    "_trilinear": _trilinear,
    "convolution": functools.partial(_decomposed, windows.convolution),
    "convolution_backward": functools.partial(_decomposed, windows.convolution_backward),
    "_cdist_forward": functools.partial(_decomposed, windows.distances),
    "_cdist_backward": functools.partial(_decomposed, windows.distances_backward),
    **{name: functools.partial(_decomposed, cell) for name, cell in cells.DECOMPOSITIONS.items()},
}


@functools.cache
def rewrite_for(func: Any) -> Callable[..., Any] | None:
    """Return our rewrite of `func`, or else torch's decomposition if the compiler has no rule, or else None."""
    info = signature(func)
    if info.name in _OWN:
        return None if info.mutates else _OWN[info.name]
    if info.name in rules.NAMES or torch_internals.schema(func).is_mutable:
        return None
    if func.namespace == "prims":  # torch's decompositions end in these, which are ATen's by other names.
        return functools.partial(_decomposed, func.impl_aten)
    # Ops of this kind reach the recorder only from inside another decomposition.
    if func.has_kernel_for_dispatch_key(torch_internals.COMPOSITE_KEY):
        return functools.partial(_decomposed, func.decompose)
    # Autograd must see a view come back as one.
    decomposition = None if func.is_view else torch_internals.decompositions.get(func)
    return decomposition and functools.partial(_decomposed, decomposition)
