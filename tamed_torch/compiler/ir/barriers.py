"""This module decides which vector loops of a GPU's block need a barrier between them.

Two loops need one if a thread may touch a cell of the arena that another thread writes. Item t of every loop goes to
the same thread, so a loop that reads an array entry by entry need not wait for the loop that wrote it so.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Index
from tamed_torch.compiler.ir.long_sums import WARP
from tamed_torch.compiler.ir.schedule import Schedule
from tamed_torch.compiler.ir.vectorise import VectorLoop


class Access(NamedTuple):
    """A loop reads or writes these cells of the arena. With `in_turn`, only the thread of item t touches cell t."""

    cells: range
    writes: bool
    in_turn: bool


def item_order(ndim: int, fastest: int) -> list[int]:
    """Return the axes of a shared loop, from the slowest to the one along which neighbouring items lie."""
    return sorted(range(ndim), key=lambda axis: axis == fastest)


def accesses(node: VectorLoop, plan: Schedule) -> list[Access]:
    """Return what a vector loop does to the arena."""
    shape = node.reads[0].index.shape
    by_warps = node.reduction is not None and node.lane_axis == len(shape) - 1
    # A lone warp with one term in each lane takes them as the threads of any other loop take its items.
    reads_in_turn = node.reduction is None or (by_warps and math.prod(shape) == shape[-1] <= WARP)

    def access(array: ir.Node, index: Index, writes: bool, by_items: bool) -> Access:
        start, flat = plan.offsets[array], index.transpose(item_order(index.ndim, node.lane_axis))
        if by_items and flat.is_affine and Index(flat.axes).is_identity():
            return Access(range(start + flat.origin, start + flat.origin + flat.size), writes, True)
        return Access(range(start, start + array.size), writes, False)

    found = [access(read.node, read.index, False, reads_in_turn) for read in node.reads if read.node in plan.offsets]
    if (out := plan.in_place.get(node, node)) in plan.offsets:  # A total lies elsewhere, and no other loop touches it.
        found.append(access(out, node.target, True, not by_warps or node.size == 1))
    return found


def needs_a_barrier(earlier: Iterable[Access], later: Sequence[Access]) -> bool:
    """Return whether any of the later accesses could race with any of the earlier ones."""
    return any(_may_race(first, second) for first in earlier for second in later)


def _may_race(a: Access, b: Access) -> bool:
    overlap = max(a.cells.start, b.cells.start) < min(a.cells.stop, b.cells.stop)
    same_threads = a.in_turn and b.in_turn and a.cells.start == b.cells.start
    return overlap and (a.writes or b.writes) and not same_threads
