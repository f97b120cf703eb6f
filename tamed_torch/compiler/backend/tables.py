"""This module lays out tables of any length for a kernel, and collects their gradients.

A port holds a table as (rows, paths, entries). A table that all paths share has one path. A gradient always has a copy
for each path, so that no two threads write to one place.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Index


def packed(table: ir.TableRow, values: Tensor, laid_out: Callable[..., Tensor]) -> Tensor:
    """Return a copy of a table's `values` for its port. `laid_out` orders the memory of one that has paths."""
    rows = values.movedim(table.axis, 0).reshape(values.shape[table.axis], -1)
    if table.index is None:
        return rows.clone(memory_format=torch.contiguous_format)[:, None]
    return laid_out(entries(rows, table.index).reshape(len(rows), -1, table.size), copy=True)


def zeros(table: ir.TableRow, length: int, paths: int, like: Tensor, path_minor: bool) -> Tensor:
    """Return the memory in which a kernel adds up a table's gradient."""
    return like.new_zeros(length, table.size, paths).mT if path_minor else like.new_zeros(length, paths, table.size)


def gradient(table: ir.TableRow, copies: Tensor) -> Tensor:
    """Return the sum of the paths' `copies` of a gradient, in the shape of its table."""
    length, index, axis = len(copies), table.index, table.axis
    shape = (length, *table.shape[:axis], *table.shape[axis + 1 :])
    if index is None:
        return copies.sum(1).reshape(shape).movedim(0, axis)
    total = copies.new_zeros(shape)
    if _is_a_view(index) and index.is_one_to_one():
        entries(total.view(length, -1), index).copy_(copies.reshape(length, *index.shape))
    else:
        places = torch.tensor(index.table().ravel(), device=copies.device)
        total.view(length, -1).index_add_(1, places, copies.reshape(length, -1))
    return total.movedim(0, axis)


def entries(values: Tensor, index: Index) -> Tensor:
    """Return the entries of the last axis of `values` that `index` picks, as a view if possible."""
    if not _is_a_view(index):
        return values[..., torch.tensor(index.table(), device=values.device)]
    *lead, step = values.stride()
    strides, start = [step * axis.stride for axis in index.axes], int(values.storage_offset()) + step * index.origin
    return values.as_strided((*values.shape[:-1], *index.shape), (*lead, *strides), start)


def _is_a_view(index: Index) -> bool:
    return index.is_affine and all(axis.stride >= 0 for axis in index.axes)
