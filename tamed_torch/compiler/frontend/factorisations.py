"""These rules factorise a small matrix for each path, by Cholesky or by LU with partial pivoting, and solve with it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tamed_torch.compiler.frontend import views
from tamed_torch.compiler.frontend.assembly import cat, constant_pad
from tamed_torch.compiler.frontend.contractions import reduce, smallest, total
from tamed_torch.compiler.frontend.operations import sign
from tamed_torch.compiler.frontend.ordering import position_of
from tamed_torch.compiler.frontend.primitives import absolute, assuming, equal, log, sqrt, unequal, where
from tamed_torch.compiler.frontend.values import Value, fixed, iota
from tamed_torch.support.errors import FusionError

# Each column adds its own nodes to the program. This limit is a judgement, which keeps the build short.
_LARGEST = 32
# The last argument of these says whether to raise on failure. In its place, NAN_ON_FAILURE asks for results of NaN.
CHECKED = ("linalg_cholesky_ex", "linalg_lu_factor_ex", "_linalg_solve_ex", "linalg_inv_ex")
NAN_ON_FAILURE = "nan"


def _size(matrix: Value) -> int:
    """Return the size of a square matrix, and refuse any matrix that a kernel cannot factorise."""
    rows, columns = matrix.shape[matrix.within(-2)], matrix.shape[matrix.within(-1)]
    if rows != columns or not 0 < rows <= _LARGEST:
        raise FusionError(f"it factorises a {rows}×{columns} matrix, and a kernel only square ones up to {_LARGEST}")
    return rows


def _rest(x: Value, *dims: int) -> Value:
    """Drop the first entry along each of these axes."""
    for dim in dims:
        x = x.narrow(dim, range(1, x.shape[dim]))
    return x


def _diagonal(matrix: Value) -> Value:
    return views.diagonal(matrix, 0, -2, -1)


def _no_failure(pivots_are_good: Value, check: bool | str) -> Value:
    """Return LAPACK's `info`, assuming success. The eager engine takes any step in which a factorisation fails."""
    succeeds = smallest(pivots_are_good, -1, False)
    return where(succeeds, 0, math.nan) if check == NAN_ON_FAILURE else assuming(0, succeeds)


def cholesky(matrix: Value, upper: bool, check: bool | str = False) -> list[Value]:
    size, columns = _size(matrix), []
    matrix = matrix.transpose() if upper else matrix
    for done in range(size):
        column = matrix.entry(-1, 0) / sqrt(matrix.entry(-1, 0).entry(-2, 0))
        columns.append(constant_pad(column, (0, 0, done, 0), 0))
        if done < size - 1:
            matrix = _rest(matrix, -1, -2) - _rest(column, -2) * _rest(column, -2).transpose()
    factor = cat(columns, -1)
    info = _no_failure(_diagonal(factor) > 0, check)
    factor = factor + info.unsqueeze(-1).unsqueeze(-1)
    return [factor.transpose() if upper else factor, info]


def solve_triangular(matrix: Value, right: Value, upper: bool, left: bool = True, unit: bool = False) -> Value:
    if not left:
        return solve_triangular(matrix.transpose(), right.transpose(), not upper, True, unit).transpose()
    if upper:
        flipped = solve_triangular(views.flip(matrix, (-2, -1)), views.flip(right, [-2]), False, True, unit)
        return views.flip(flipped, [-2])
    shape, rows = (*np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2]), 1, right.shape[-1]), []
    for remaining in reversed(range(_size(matrix))):
        column = matrix.entry(-1, 0)
        rows.append((right.entry(-2, 0) if unit else right.entry(-2, 0) / column.entry(-2, 0)).expand(shape))
        if remaining:
            matrix, right = _rest(matrix, -1, -2), _rest(right, -2) - _rest(column, -2) * rows[-1]
    return cat(rows, -2)


def cholesky_solve(right: Value, factor: Value, upper: bool) -> Value:
    lower = factor.transpose() if upper else factor
    return solve_triangular(lower.transpose(), solve_triangular(lower, right, upper=False), upper=True)


def _swapped(matrix: Value, row: int, other: Value) -> Value:
    """Swap the rows `row` and `other`, where `other` has the shape (..., 1, 1) and holds a position for each matrix."""
    rows = iota(matrix, -2)
    chosen = equal(rows, other)
    return where(equal(rows, row), total(where(chosen, matrix, 0), -2), where(chosen, matrix.entry(-2, row), matrix))


def lu_factor(matrix: Value, pivoting: bool = True, check: bool | str = False) -> list[Value]:
    if not pivoting:
        raise FusionError("LU is compiled only with pivoting")
    size, pivots = _size(matrix), []
    rows, columns = iota(matrix, -2), iota(matrix, -1)
    for at in range(size):
        pivots.append(position_of("maximum", absolute(matrix.entry(-1, at).narrow(-2, range(at, size))), -2, True) + at)
        if at < size - 1:
            matrix = _swapped(matrix, at, pivots[-1])
            factors = matrix.entry(-1, at) / matrix.entry(-1, at).entry(-2, at)
            below = where(
                columns > at, matrix - factors * matrix.entry(-2, at), where(equal(columns, at), factors, matrix)
            )
            matrix = where(rows > at, below, matrix)
    info = _no_failure(absolute(_diagonal(matrix)) > 0, check)
    return [matrix + info.unsqueeze(-1).unsqueeze(-1), cat(pivots, -1).select(-2, 0) + 1, info]


def lu_solve(factors: Value, pivots: Value, right: Value, left: bool = True, adjoint: bool = False) -> Value:
    if not left:
        return lu_solve(factors, pivots, right.transpose(), True, not adjoint).transpose()

    def permuted(x: Value, order: Sequence[int]) -> Value:
        for at in order:
            x = _swapped(x, at, pivots.entry(-1, at).unsqueeze(-1) - 1)
        return x

    swaps = range(_size(factors) - 1)
    if adjoint:
        halfway = solve_triangular(factors.transpose(), right, upper=False)
        return permuted(solve_triangular(factors.transpose(), halfway, upper=True, unit=True), swaps[::-1])
    return solve_triangular(factors, solve_triangular(factors, permuted(right, swaps), False, unit=True), upper=True)


def is_vector(matrix: Any, right: Any) -> bool:
    """Return whether `torch.linalg.solve` reads this right-hand side as a batch of vectors."""
    return right.ndim == 1 or tuple(right.shape) == tuple(matrix.shape[:-1])


def solve(matrix: Value, right: Value, left: bool, check: bool | str) -> list[Value]:
    factors, pivots, info = lu_factor(matrix, True, check)
    if is_vector(matrix, right):
        return [lu_solve(factors, pivots, right.unsqueeze(-1)).select(-1, 0), factors, pivots, info]
    return [lu_solve(factors, pivots, right, left), factors, pivots, info]


def inverse(matrix: Value, check: bool | str) -> list[Value]:
    factors, pivots, info = lu_factor(matrix, True, check)
    return [lu_solve(factors, pivots, fixed(np.eye(_size(matrix)))), info]


def _signed_pivots(matrix: Value) -> list[Value]:
    """Return the diagonal of U, negated where rows were swapped, and then the LU factors and pivots."""
    factors, pivots, _ = lu_factor(matrix)
    return [where(unequal(pivots, iota(pivots, -1) + 1), -1, 1) * _diagonal(factors), factors, pivots]


def determinant(matrix: Value) -> list[Value]:
    diagonal, *factorisation = _signed_pivots(matrix)
    return [reduce("mul", diagonal, -1), *factorisation]


def log_determinant(matrix: Value) -> list[Value]:
    diagonal, *factorisation = _signed_pivots(matrix)
    return [reduce("mul", sign(diagonal), -1), total(log(absolute(diagonal)), -1, False), *factorisation]


RULES: dict[str, Callable[..., Any]] = {
    "linalg_cholesky_ex": cholesky,
    "linalg_solve_triangular": solve_triangular,
    "cholesky_solve": cholesky_solve,
    "cholesky_inverse": lambda factor, upper: cholesky_solve(fixed(np.eye(_size(factor))), factor, upper),
    "linalg_lu_factor_ex": lu_factor,
    "linalg_lu_solve": lu_solve,
    "_linalg_solve_ex": solve,
    "linalg_inv_ex": inverse,
    "_linalg_det": determinant,
    "_linalg_slogdet": log_determinant,
}
