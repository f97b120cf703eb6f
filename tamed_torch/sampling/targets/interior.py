"""Finds coordinates in which a polytope has an interior and is roughly round, by linear programs and Newton's method.

Everything here is NumPy in float64. The columns and the rows are scaled first, so that no tolerance depends on units.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from tamed_torch.sampling.targets.polytope import Polytope

# The numbers in this module are judgements. A linear program is trusted down to this share of its unit. A thinner body
# is solved again in a smaller unit, at most this many times.
_RESOLUTION, _REFINEMENTS = 1e-6, 5
_FAR = 1e9  # In those units, a face is never further away than this.
_ROUNDINGS, _LEAST_RANK_TOLERANCE = 8, 1e-12
_SCALINGS, _WEIGHT_OF_BOUNDS = 30, 0.05
_NEWTON_STEPS = 200
_EMPTY = "the Polytope is empty: no point meets {}. Check the signs, since each row of A means A·x ≤ b"


class Frame(NamedTuple):
    """Coordinates y with x = centre + axes·y, in which the body is faces·y ≤ 1 and holds the unit ball."""

    centre: np.ndarray
    axes: np.ndarray
    faces: np.ndarray


class _Slice(NamedTuple):
    """The affine set x = origin + basis·z of the equalities, and the inequalities `rows` as unit normals·z ≤ bounds."""

    origin: np.ndarray
    basis: np.ndarray
    rows: np.ndarray
    normals: np.ndarray
    bounds: np.ndarray
    sizes: np.ndarray  # The size of the terms that make up each bound, which tells its rounding.


def frame(body: Polytope, is_uniform: bool) -> Frame:
    """Return the Dikin ellipsoid at the body's analytic centre, or raise `ValueError` if the body cannot be sampled.

    With an energy the body may be unbounded, or far larger than the law. The ellipsoid is then at most a unit wide, and
    lies as near to the origin as it can, like the start of a chain that has no constraints.
    """
    A, b, A_eq, b_eq = (each.numpy() for each in (body.A, body.b, body.A_eq, body.b_eq))
    if (b == -np.inf).any():
        raise ValueError(_EMPTY.format("a bound of -inf"))
    A, b = A[b < np.inf], b[b < np.inf]
    units = _column_units(np.vstack([A, A_eq]), np.r_[b, b_eq])
    (A, b), (A_eq, b_eq) = _unit_rows(A * units, b), _unit_rows(A_eq * units, b_eq)
    while True:
        part = _sliced(A, b, A_eq, b_eq, body._eps)
        z, tight = _deepest(part, body._eps)
        if not len(tight):
            break
        A_eq, b_eq = np.vstack([A_eq, A[tight]]), np.r_[b_eq, b[tight]]
    basis = units[:, None] * part.basis
    if is_uniform:
        _refuse_unbounded(part.normals)
    else:
        z = _nearest(part, z, basis)
    z, root = _analytic_centre(part, z, basis[:0] if is_uniform else basis)
    axes = linalg.solve_triangular(root, np.eye(len(z)))
    faces = part.normals / (part.bounds - part.normals @ z)[:, None] @ axes
    return Frame(units * part.origin + basis @ z, basis @ axes, faces)


def _column_units(matrix: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return each coordinate's unit, a power of two, so that the entries of a row are of one size (Curtis and Reid)."""
    entries = np.abs(np.c_[matrix, bounds])
    # Entries that are the rounding errors of a zero would mislead, but cannot be told from odd units, except by a
    # median.
    weights, logs = (
        (entries > 0) * np.r_[np.ones(matrix.shape[1]), _WEIGHT_OF_BOUNDS],
        np.log2(np.where(entries > 0, entries, 1)),
    )
    # The fit is reweighted, since a few entries may be far off: the rounding error of a 0, or a bound of 10³⁰.
    columns, trust = np.zeros(entries.shape[1]), weights
    for _ in range(_SCALINGS):
        shares = trust / np.maximum(trust.sum(1, keepdims=True), 1e-300)
        laplacian = np.diag(trust.sum(0)) - trust.T @ shares + 1e-9 * np.eye(len(columns))
        columns, before = (
            np.linalg.solve(laplacian, -(trust * (logs - (shares * logs).sum(1, keepdims=True))).sum(0)),
            columns,
        )
        if np.abs(columns - before).max() < 0.5:
            break
        scaled = logs + columns
        trust = weights / np.maximum(1, np.abs(scaled - (shares * scaled).sum(1, keepdims=True)) / 4) ** 2
    return 2.0 ** np.round(columns[:-1] - columns[-1])


def _unit_rows(matrix: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1
    return matrix / lengths[:, None], bounds / lengths


def _sliced(A: np.ndarray, b: np.ndarray, A_eq: np.ndarray, b_eq: np.ndarray, eps: float) -> _Slice:
    """Remove the equalities, and the inequalities that they make constant."""
    tolerance, size = max(_ROUNDINGS * eps, _LEAST_RANK_TOLERANCE), A.shape[1]
    # A coordinate that no equality involves is left as it is, so that it takes no rounding error from the others.
    origin, basis, involved = np.zeros(size), np.eye(size), A_eq.any(0)
    if involved.any():
        origin[involved] = linalg.lstsq(A_eq[:, involved], b_eq, cond=tolerance)[0]
        null = linalg.null_space(A_eq[:, involved], rcond=tolerance)
        null[np.linalg.norm(null, axis=1) < _LEAST_RANK_TOLERANCE] = 0  # A coordinate that is fixed stays so.
        basis = np.c_[basis[:, ~involved], basis[:, involved] @ null]
    if (np.abs(A_eq @ origin - b_eq) > 4 * tolerance * (np.linalg.norm(origin) + np.abs(b_eq))).any():
        raise ValueError(_EMPTY.format("all the equalities"))
    normals, bounds = A @ basis, b - A @ origin
    sizes = np.abs(b) + np.linalg.norm(A[:, involved], axis=1) * np.linalg.norm(origin)
    lengths = np.linalg.norm(normals, axis=1)
    varies = lengths > tolerance
    if (bounds < -4 * tolerance * sizes)[~varies].any():
        raise ValueError(_EMPTY.format("all the inequalities" + " and equalities" * bool(len(A_eq))))
    if not basis.shape[1]:
        raise ValueError(
            "the Polytope is a single point, so there is nothing to sample; check its equalities and bounds"
        )
    lengths = lengths[varies]
    return _Slice(
        origin,
        basis,
        varies.nonzero()[0],
        normals[varies] / lengths[:, None],
        bounds[varies] / lengths,
        sizes[varies] / lengths,
    )


def _deepest(part: _Slice, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre of a large ball in the body. If there is none, also return rows that hold only as equalities.

    Those are the rows with a positive multiplier: their weighted sum reads 0 ≤ 0.
    """
    (count, size), z = part.normals.shape, np.zeros(part.normals.shape[1])
    distances = np.abs(part.bounds[part.bounds != 0])
    unit = max(np.median(distances), -part.bounds.min()) if len(distances) else 1.0
    for _ in range(_REFINEMENTS if count else 0):
        # The margin keeps the point off a far face, where the rounding of its slack would hide a thin body's depth.
        slack = np.clip((part.bounds - part.sizes * _LEAST_RANK_TOLERANCE / 32 - part.normals @ z) / unit, -_FAR, _FAR)
        limits = [(None, None)] * size + [(None, 1)]
        result = _solved(np.r_[np.zeros(size), -1], A_ub=np.c_[part.normals, np.ones(count)], b_ub=slack, bounds=limits)
        z, weights = z + unit * result.x[:-1], -result.ineqlin.marginals
        depth, size_of_terms = (
            (part.bounds - part.normals @ z).min(),
            weights @ (part.sizes + np.abs(part.normals) @ np.abs(z)),
        )
        rounding = _LEAST_RANK_TOLERANCE * size_of_terms
        if depth > max(_RESOLUTION * unit, rounding):
            return z, part.rows[:0]
        if depth < -max(_RESOLUTION * unit, rounding, _ROUNDINGS * eps * size_of_terms):
            raise ValueError(_EMPTY.format("all the inequalities"))
        if (unit := unit * _RESOLUTION) < max(rounding, -depth):
            break
    return z, part.rows[weights > _RESOLUTION * weights.max()] if count else part.rows


def _refuse_unbounded(normals: np.ndarray) -> None:
    """Raise unless the normals span the space, and some positive combination of them is 0."""
    count, size = normals.shape
    if count > size and np.linalg.matrix_rank(normals) == size:
        # In an orthonormal basis of the columns, a long and thin body is as easy to judge as a round one.
        rounded = _unit_rows(linalg.qr(normals, mode="economic")[0], np.zeros(count))[0]
        if optimize.linprog(np.ones(count), A_eq=rounded.T, b_eq=np.zeros(size), bounds=(1, None)).status != 2:
            return
    raise ValueError("the Polytope is unbounded, so it has no uniform law; add the missing bounds, or give an energy")


def _nearest(part: _Slice, z: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return a point near the origin that is a unit inside each face, or else half as far inside as `z` is."""
    if not len(part.bounds):
        return z
    one_unit = np.linalg.norm(part.normals @ np.linalg.pinv(basis), axis=1)
    margins = np.minimum((part.bounds - part.normals @ z).min() / 2, one_unit)
    unit = max(np.abs(np.minimum(part.bounds - margins, 0)).max(), 1e-300)
    result = optimize.linprog(
        np.ones(2 * len(z)), np.c_[part.normals, -part.normals], np.minimum((part.bounds - margins) / unit, _FAR)
    )
    near = z if result.x is None else unit * (result.x[: len(z)] - result.x[len(z) :])
    return near if (part.bounds - part.normals @ near > margins / 2).all() else z


def _analytic_centre(part: _Slice, start: np.ndarray, spring: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise −Σ log(slack) + ‖spring·(z − start)‖²/2, and return the minimum and the Hessian's Cholesky factor."""
    z, shares = start, 2.0 ** -np.arange(0, 40, 0.5)
    for _ in range(_NEWTON_STEPS):
        rows, stretch = part.normals / (part.bounds - part.normals @ z)[:, None], spring @ (z - start)
        orthogonal, root = linalg.qr(np.vstack([rows, spring]), mode="economic")
        gradient = orthogonal.T @ np.r_[np.ones(len(rows)), stretch]
        if gradient @ gradient < 1e-16:
            break
        move = -linalg.solve_triangular(root, gradient)
        rates, pull = rows @ move, spring @ move
        lengths = np.r_[1, shares * 1e3][np.r_[1, shares * 1e3] * rates.max(initial=0) < 0.99]
        changes = (
            -np.log1p(-lengths[:, None] * rates).sum(1) + lengths * (stretch @ pull) + lengths**2 * (pull @ pull) / 2
        )
        if not changes.min() < 0 or np.array_equal(moved := z + lengths[changes.argmin()] * move, z):
            break
        z = moved
    else:
        root = linalg.qr(
            np.vstack([part.normals / (part.bounds - part.normals @ z)[:, None], spring]), mode="economic"
        )[1]
    return z, root * np.sign(root.diagonal())[:, None]


def _solved(cost: np.ndarray, **problem: Any) -> Any:
    result = optimize.linprog(cost, **problem)
    if result.x is None:
        raise ValueError(f"no point inside the Polytope could be found ({result.message}); rescale its coordinates")
    return result
