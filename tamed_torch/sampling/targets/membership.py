"""Finds the entries of a tensor that meet a constraint, by operations that fuse, or by none if that is known ahead.

Only inequalities count. Whole numbers are not enforced, since soft labels are of use, and nor are sums and norms,
since rounding breaks them.
"""

import contextlib
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints, transform_to

from tamed_torch.compiler.frontend import recorder
from tamed_torch.support import torch_internals, transforms

_PROMISE = "tamed_torch.constraint"
_RANGES = {"Exp": constraints.positive, "Softplus": constraints.positive, "Sigmoid": constraints.unit_interval}
# Each entry of the result of these operations is an entry of their argument.
_REARRANGEMENTS = {"Alias", "Clone", "Expand", "Index", "IndexSelect", "Permute", "Repeat", "ReshapeAlias", "Select"}
_REARRANGEMENTS |= {"Slice", "Squeeze", "T", "Transpose", "Unbind", "UnsafeView", "Unsqueeze", "View"}
_KEEPING_SIGN = {"Div", "Mul", "Reciprocal", "Sqrt"}
_DEEPEST = 8  # A judgement: a range is traced through this many operations. Giving up only costs a check.
_LARGEST_ELIMINATED = 32  # The compiler factorises no larger matrix.
_FACTORS = (type(constraints.lower_cholesky), type(constraints.corr_cholesky))
_DEFINITE = type(constraints.positive_definite)
_BOUNDED = (
    constraints.greater_than, constraints.greater_than_eq, constraints.less_than, constraints.interval,
    constraints.half_open_interval, constraints.integer_interval, type(constraints.nonnegative_integer),
)  # fmt: skip
_UNCHECKED = (constraints.real, constraints.lower_triangular, constraints.square, constraints.symmetric)


class EntryBounds(NamedTuple):
    """The bounds on each entry of a tensor. A bound is a number, a tensor, or None if there is none."""

    low: Any = None
    high: Any = None
    excludes_low: bool = False
    excludes_high: bool = False


class Checked(NamedTuple):
    """The result of checking a value against a constraint."""

    inside: Tensor  # This mask lacks the value's last `axes` axes.
    axes: int
    safe: Tensor  # The value, with a point of the set wherever it is outside, so that no gradient is NaN there.


def bounds_of(constraint: Any) -> EntryBounds | None:
    """Return the constraint's bounds, or None for a set that bounds on each entry do not describe."""
    constraint = entrywise(constraint)
    if constraint is constraints.real:
        return EntryBounds()
    if constraint is constraints.boolean or constraint is constraints.one_hot:
        return EntryBounds(0, 1)
    if constraint is constraints.simplex or isinstance(constraint, constraints.multinomial):
        return EntryBounds(0)
    if type(constraint) not in _BOUNDED:
        return None
    low, high = getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)
    excludes_high = isinstance(constraint, constraints.less_than | constraints.half_open_interval)
    return EntryBounds(low, high, isinstance(constraint, constraints.greater_than), excludes_high)


def entrywise(constraint: Any) -> Any:
    """Return the constraint without any wrappers that only group its entries into events."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def promise(value: Tensor, constraint: Any) -> Tensor:
    """Record on its autograd node that `value` meets the constraint. A change in place replaces that node."""
    if (node := transforms.unwrapped(value).grad_fn) is not None:
        node.metadata[_PROMISE] = entrywise(constraint)  # type: ignore[index]
    return value


def check(value: Tensor, constraint: Any) -> Checked | None:
    """Check a value against a constraint. Return None if every entry is known to meet it."""
    constraint = entrywise(constraint)
    # A mixture's constraint has a base too. Its components are checked one by one.
    is_unchecked = constraint is None or constraint in _UNCHECKED or hasattr(constraint, "base_constraint")
    if is_unchecked or constraints.is_dependent(constraint) or _is_promised(value, constraint):
        return None
    bounds = bounds_of(constraint)
    if bounds is not None:
        inside, axes = _between(value, bounds), 0
    elif isinstance(constraint, _FACTORS):
        inside, axes = (value.diagonal(0, -2, -1) > 0).all(-1), 2
    elif isinstance(constraint, _DEFINITE):
        inside, axes = _is_definite(value.detach()), 2
    else:
        inside, axes = constraint.check(value.detach()), constraint.event_dim
    if is_readable(inside) and not transforms.anywhere(~inside):
        return None
    safe = torch.where(inside[(..., *[None] * axes)], value, _interior(value.detach(), constraint, bounds))
    return Checked(inside, axes, promise(safe, constraint))


def is_readable(tensor: Tensor) -> bool:
    """Return whether Python can read the values without freezing a branch into compiled code or a CUDA graph."""
    if (recording := recorder.current()) is not None:
        return not recording.varies(tensor)
    return tensor.is_cpu and not transforms.is_recording()


def _is_positive_constant(operand: Any) -> bool:
    if not isinstance(operand, Tensor):
        return operand > 0
    if not is_readable(operand):
        return False
    with torch_internals.without_dispatch_modes():  # A saved Python number would reach the recorder as no tensor.
        return not transforms.anywhere(~(operand > 0))


def _between(value: Tensor, bounds: EntryBounds) -> Tensor:
    low, high, excludes_low, excludes_high = bounds
    if high is None:
        return value > low if excludes_low else value >= low
    below = value < high if excludes_high else value <= high
    return below if low is None else below & (value >= low)


def _is_definite(matrix: Tensor) -> Tensor:
    """Return which matrices are positive definite.

    Compiled code leaves a failed factorisation to the eager engine, so while a step is recorded this finds the pivots
    by elimination instead.
    """
    if recorder.current() is None or matrix.shape[-1] > _LARGEST_ELIMINATED:
        return torch.linalg.cholesky_ex(matrix).info == 0
    definite = matrix[..., 0, 0] > 0
    while matrix.shape[-1] > 1:
        column = matrix[..., 1:, :1]
        matrix = matrix[..., 1:, 1:] - column * (column * matrix[..., :1, :1].reciprocal()).mT
        definite = definite & (matrix[..., 0, 0] > 0)
    return definite


def _interior(value: Tensor, constraint: Any, bounds: EntryBounds | None) -> Tensor:
    """Return a point well inside the constraint's set, to stand in for entries that are outside."""
    if isinstance(constraint, (*_FACTORS, _DEFINITE)):
        return torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
    if bounds is None:
        with contextlib.suppress(NotImplementedError):
            onto = transform_to(constraint)
            return onto(value.new_zeros(onto.inverse_shape(value.shape))).detach()
        return value
    low, high = (each.detach() if isinstance(each, Tensor) else each for each in bounds[:2])
    point: Any
    if constraint is constraints.simplex:
        point = 1 / value.shape[-1]
    elif constraint.is_discrete:
        point = low
    elif low is None or (not isinstance(low, Tensor) and low == -math.inf):
        point = high - (1 + abs(high))
    else:
        point = low + (1 + abs(low))
        if high is not None:
            middle = (low + high) / 2  # This is infinite where there is no upper bound.
            point = middle.clamp(max=point) if isinstance(middle, Tensor) else min(middle, point)
    dtype = value.dtype if value.is_floating_point() or constraint.is_discrete else None
    return point.to(value.device, dtype) if isinstance(point, Tensor) else value.new_full((), point, dtype=dtype)


def _is_promised(value: Tensor, constraint: Any) -> bool:
    """Return whether the way in which the value was computed shows that it meets the constraint, underflow aside."""
    known, wanted = _range(transforms.unwrapped(value).grad_fn, _DEEPEST), bounds_of(constraint)
    return known is constraint if wanted is None else _implies(bounds_of(known), wanted)


def _range(node: Any, depth: int) -> Any:
    """Return a constraint that the result of this autograd node meets, or None if none is known."""
    if node is None or not depth:
        return None
    kind = node.name().partition("Backward")[0]
    if (known := node.metadata.get(_PROMISE, _RANGES.get(kind))) is not None:
        return known
    sources = [source for source, _ in node.next_functions]
    if kind in _REARRANGEMENTS:
        known = _range(sources[0], depth - 1)
        return known if kind == "Expand" or bounds_of(known) is not None else None
    if kind not in _KEEPING_SIGN:
        return None
    for position, source in enumerate(sources):
        if source is not None and not _implies(bounds_of(_range(source, depth - 1)), EntryBounds(0)):
            return None
        if source is None and not _is_positive_constant(torch_internals.saved_operand(node, position)):
            return None
    return constraints.positive


def _implies(known: EntryBounds | None, wanted: EntryBounds) -> bool:
    """Return whether every number within the `known` bounds is within the `wanted` ones."""
    if known is None or any(isinstance(bound, Tensor) for bound in (*known, *wanted)):
        return False
    is_above = wanted.low is None or (known.low is not None and known.low >= wanted.low)
    return is_above and (wanted.high is None or (known.high is not None and known.high <= wanted.high))
