"""These rules read a table of any length, and add to its gradient. `tables` puts their calls on a tape.

A table's value is one of its rows, with a size of 1 along the table's axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tamed_torch.compiler.frontend import indexing
from tamed_torch.compiler.frontend.values import (
    MIXES_PATHS,
    Value,
    broadcast,
    like,
    whole,
    with_common_paths,
    without_broadcasts,
)
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.support.errors import FusionError


def table(source: int, shape: tuple[int, ...], axis: int, is_gradient: bool = False) -> Value:
    return whole(ir.TableRow(math.prod(shape), source, shape, axis, is_gradient), shape)


def _addressed(
    row: Value, length: Value, form: str, axis: int, positions: Value, others: Sequence[np.ndarray | None]
) -> tuple[Value, Value]:
    """Return the entries of a row that a lookup takes, and the positions, in shapes that broadcast to its result."""
    if positions.summed:
        raise FusionError(MIXES_PATHS)
    positions = indexing.in_bounds(positions, length, wraps=form == "index")
    if form == "gather":
        positions = positions.with_rank(row.ndim)
        return indexing.cropped(
            row, [1 if dim == axis else size for dim, size in enumerate(positions.shape)]
        ), positions
    if form == "select":
        positions, others = positions.flatten(), [None] * (axis + 1)
    indices = [np.zeros([1] * positions.ndim, int) if dim == axis else each for dim, each in enumerate(others)]
    given = {dim: each.ndim for dim, each in enumerate(indices) if each is not None}
    entries = indexing.index(row, indices)
    # The indices' own axes stay in place if the indices are neighbours, and otherwise come first.
    before = min(given) if max(given) - min(given) + 1 == len(given) else 0
    for _ in range(entries.ndim - before - max(given.values())):
        positions = positions.unsqueeze(-1)
    return entries, positions


def lookup(row: Value, length: Value, *address: Any) -> Value:
    entries, positions = _addressed(row, length, *address)
    return _entry_by_entry(ir.Lookup, [entries, positions], positions)


def search(row: Value, length: Value, x: Value, right: bool) -> Value:
    knots = row if row.ndim > 1 else row.select(0, 0)
    return _entry_by_entry(ir.Bisection, [knots, x, length], x, "gt" if right else "ge")


def count(row: Value, length: Value, x: Value, side: str) -> Value:
    return _entry_by_entry(ir.Count, [row, x, length], x, side)


def _entry_by_entry(kind: Callable[..., ir.Node], operands: Sequence[Value], key: Value, *fields: Any) -> Value:
    """Make a node that reads a table, which is the first operand, once for each entry of the second, which is `key`."""
    if key.summed:
        raise FusionError(MIXES_PATHS)
    full = broadcast(operands)
    values = without_broadcasts(full, range(full[0].ndim))
    uniform = key.axis is None and values[1].node is key.node
    node = kind(values[0].index.size, tuple(value.read() for value in values), uniform, *fields)
    return like(node, *values).expand(full[0].shape)


def accumulate(
    source: int, length: Value, form: str, axis: int, at: Value, others: Any, shape: tuple[int, ...], terms: Value
) -> Value:
    """Add `terms` to the gradient of a table. `source` is the number of the call that holds the length."""
    entries, positions = _addressed(table(source, shape, axis, True), length, form, axis, at, others)
    full = np.broadcast_shapes(entries.shape, positions.shape)
    terms = terms.reshape(terms.shape[max(terms.ndim - len(full), 0) :])
    if terms.axis is None and not terms.summed and terms.paths.number > 1:
        raise FusionError("one of its totals does not depend on the state")
    values = with_common_paths([each.expand(full) for each in (entries, positions, terms)])
    uniform = positions.axis is None and values[1].node is positions.node
    node = ir.AddToTable(values[0].index.size, tuple(value.read() for value in values), uniform)
    return whole(node, [node.size])


RULES: dict[str, Callable[..., Value]] = {"lookup": lookup, "search": search, "count": count}
