"""Finds a basis in which a linear operator is diagonal or has small blocks, and its symbol in that basis.

Each axis is classified by itself, with nudged parameters, since a structure must hold for their gradient too. The
result counts only if it reproduces the operator, and the operator's gradient, on a random state.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.solving.linear.bases import BLOCK, PERIODIC, SITES, Axis, Basis, Matrices, Mirrored
from tamed_torch.solving.linear.probing import Operator
from tamed_torch.support.capture import leaves_behind

# These limits are judgements. The factors of a dense operator take seconds at the first, and eigenvectors at the
# second.
MOST_DENSE, _MOST_EIGENVECTORS = 1024, 4096
_MOST_AS_MATRICES = 512  # Up to here, a product with a matrix is faster than a Fourier transform of twice the length.
# A short axis holds species or components, whose units may differ by far more than any tolerance. So it is left to a
# block unless it is exactly diagonal, and so is all of a tiny state.
_SHORT, _TINY, _SMALL_BLOCK, _MOST_READ_WHOLE = 4, 8, 16, 32
_TOLERANCE, _GRADIENT_TOLERANCE = 1e-12, 1e-3


class Structure(NamedTuple):
    """The operator multiplies the modes of the `basis` by the `symbol`, which is in float64 and has its graph."""

    basis: Basis
    symbol: Tensor


def structure_of(operator: Operator, needs_gradient: bool, noise: Tensor | float | None) -> Structure:
    """Return the cheapest structure. Where that can be afforded, it is one in which a constant `noise` is exact."""
    inexact = None
    for basis in _candidates(operator, needs_gradient):
        if inexact and (operator.size > MOST_DENSE or not _is_exact(basis, noise)):
            continue
        if found := _verified(operator, basis):
            if _is_exact(basis, noise) or operator.size > MOST_DENSE:
                return found
            inexact = found
    if inexact:
        return inexact
    learnable = ", for every value of its learnable parameters," * needs_gradient
    raise ValueError(
        f"linear acts on {operator.size:,} numbers, and over {MOST_DENSE:,} it needs a structure. It must{learnable} "
        "be the same at every site, with periodic, fixed or free ends, or act along each axis by itself. Put a uniform "
        "operator in `linear` and the rest in the drift, and write a fixed end as padding, not as a site that is held"
    )


def _is_exact(basis: Basis, noise: Tensor | float | None) -> bool:
    """Tell whether the modes have independent noises. A `noise` has the shape (size,), or (size, K) for a matrix."""
    if noise is None or basis.block == math.prod(basis.shape) or not torch.as_tensor(noise).any():
        return True
    if not isinstance(noise, Tensor) or not basis.is_orthogonal:
        return basis.is_orthogonal
    if noise.ndim == 2:
        return False
    sizes = noise.detach().reshape(1, *basis.shape)
    return all(bool((sizes == sizes.narrow(dim, 0, 1)).all()) for dim in basis.mixed)


def _candidates(operator: Operator, nudged: bool) -> Iterator[Basis]:
    size, larger = operator.size, []
    for with_eigenvectors, shape in itertools.product((False, True), _shapes(operator)):
        with torch.no_grad():
            axes = [_AxisProbe(operator, shape, dim, nudged).classified(with_eigenvectors) for dim in range(len(shape))]
        # An axis may look diagonal by itself although its modes are coupled differently at each wave number.
        for more in ((), *(((0,), (len(shape) - 1,)) * (len(shape) > 1))):
            basis = Basis(shape, tuple(BLOCK if dim in more else axis for dim, axis in enumerate(axes)))
            if not basis.blocked or basis.block <= min(_SMALL_BLOCK, size - 1):
                yield basis
            elif basis.block < size and size * basis.block <= MOST_DENSE**2:
                larger.append(basis)
    yield from sorted(larger, key=lambda basis: basis.block)
    if size <= MOST_DENSE:
        yield Basis((size,), (BLOCK,))


def _shapes(operator: Operator) -> list[tuple[int, ...]]:
    """List the grids that a state may stand for. A flat one may hold a square, a cube, or a few fields in a row."""
    size, own = operator.size, tuple(each for each in operator.shape if each > 1) or (1,)
    if size <= _TINY:
        return [(size,)]
    guesses = [(round(size ** (1 / count)),) * count for count in (2, 3)]
    guesses += [(count, size // count) for count in range(2, _SHORT + 1)]
    shapes = [own, *operator.shapes, *(guesses if len(own) == 1 else [(size,)])]
    return [shape for shape in dict.fromkeys(shapes) if math.prod(shape) == size]


class _AxisProbe:
    """The operator along one axis, between states that have one random profile along the others."""

    def __init__(self, operator: Operator, shape: tuple[int, ...], dim: int, nudged: bool) -> None:
        self._operator, self._nudged, self._size = operator, nudged, shape[dim]
        self._profile = operator.random(math.prod(shape[:dim]), 1, math.prod(shape[dim + 1 :]))

    def classified(self, with_eigenvectors: bool) -> Axis:
        size, rows = self._size, self._operator.random(3, self._size)
        if size <= _MOST_READ_WHOLE:
            matrix = self._matrix()
            if torch.equal(matrix, matrix.diagonal().diag()):
                return SITES
            if size <= _SHORT or self._operator.size <= _TINY:
                return BLOCK
        values, tolerance = self._applied(rows), 100 * _tolerance(self._operator)
        axes: list[Axis] = [*[SITES] * (size > _MOST_READ_WHOLE), PERIODIC]
        for axis in itertools.chain(axes, Mirrored.all_of(size, rows.device)):
            basis = Basis((size,), (axis,))
            given, found = basis.modes(rows), basis.modes(values)
            if (_ratio(found, given) * given - found).abs().max() <= tolerance * found.abs().max():
                return (isinstance(axis, Mirrored) and size <= _MOST_AS_MATRICES and axis.as_matrices(size)) or axis
        if with_eigenvectors and size <= _MOST_EIGENVECTORS:
            may_be_skew = self._operator.size > MOST_DENSE and size <= _MOST_EIGENVECTORS // 2
            return Matrices.of(self._matrix(), may_be_skew) or BLOCK
        return BLOCK

    def _matrix(self) -> Tensor:
        units = torch.eye(self._size, dtype=torch.float64, device=self._profile.device)
        return torch.cat([self._applied(rows) for rows in units.split(1 + (1 << 22) // self._operator.size)]).T

    def _applied(self, rows: Tensor) -> Tensor:
        states = rows[:, None, :, None] * self._profile
        values = self._operator(states.flatten(1), self._nudged)
        if self._nudged and not values.isfinite().all():  # The nudge has left the domain of a parameter.
            values = self._operator(states.flatten(1))
        return (values.reshape(states.shape) * self._profile).sum((1, 3))


def _ratio(found: Tensor, given: Tensor) -> Tensor:
    """Return found / given by least squares over the first axis, and 0 for a mode that no state has."""
    weights = given.abs().square().sum(0)
    is_present = weights > 1e-20 * weights.max()
    return (found * given.conj()).sum(0) * (is_present / torch.where(is_present, weights, 1))


def _symbol(operator: Operator, basis: Basis) -> Tensor:
    if not basis.blocked:
        rows = operator.random(3, operator.size)
        return _ratio(basis.modes(operator(rows)), basis.modes(rows))
    # Each probe is one profile in one entry of the blocks, and gives one column of every block.
    others = [size for size, axis in zip(basis.shape, basis.axes, strict=True) if axis != BLOCK]
    units = torch.eye(basis.block, dtype=torch.float64, device=operator.device)
    if not others:
        return operator(units).T
    rows = operator.random(3, 1, *others, 1) * units.reshape(basis.block, *[1] * len(others), basis.block)
    rows = basis.out_of_blocks(rows.flatten(0, 1)).flatten(1)
    given, found = (basis.modes(each).unflatten(0, (3, -1)) for each in (rows, operator(rows)))
    return _ratio(found, given[:, :1, ..., :1]).movedim(0, -1)


def _verified(operator: Operator, basis: Basis) -> Structure | None:
    symbol, (row, weights) = _symbol(operator, basis), operator.random(2, 1, operator.size)
    expected, real = operator(row), basis.with_cosines(operator.device)
    tolerance = _tolerance(operator) * (100 if any(isinstance(axis, Matrices) for axis in basis.axes) else 1)
    forms = [(basis, symbol)]
    if symbol.is_complex():
        forms = [*([(real, symbol.real)] if real else []), (basis, symbol.real), *forms]
    for form, each in forms:
        found = form.applied(each, row)
        if (found - expected).abs().max() <= tolerance * expected.abs().max() and _same_gradients(
            (weights * found).sum(), (weights * expected).sum()
        ):
            return Structure(replace(form, always_real=False), each.contiguous())
    return None


def _tolerance(operator: Operator) -> float:
    return max(_TOLERANCE, 30 * operator.rounding)


def _same_gradients(found: Tensor, expected: Tensor) -> bool:
    if not (leaves := leaves_behind([expected])):
        return True

    def gradients(value: Tensor) -> list[Tensor]:
        return [x.to_dense().double() for x in torch.autograd.grad(value, leaves, None, True, materialize_grads=True)]

    ours, true = gradients(found), gradients(expected)
    floor = 1e-9 * max(float(each.norm()) for each in true)
    return not any((a - b).norm() > _GRADIENT_TOLERANCE * b.norm() + floor for a, b in zip(ours, true, strict=True))
