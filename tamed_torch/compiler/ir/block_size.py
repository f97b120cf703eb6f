"""This module estimates the instructions that a GPU's block takes for a step, and chooses the size of that block.

The overheads here are read roughly off the PTX, and `experiments/serial_counts.py` compares the estimates with it.
"""

import math
from typing import NamedTuple

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.long_sums import MOST_WARPS, WARP
from tamed_torch.compiler.ir.vectorise import VectorLoop, block_length

SERIAL_COST = 10  # An entry of a scan, a gather or a scatter takes about this many instructions.
_LOOP, _ITEM, _SHUFFLES, _FOUR_NORMALS = 2, 4, 20, 250
# A smaller block is preferred unless its step is longer by this factor, since more of them fit on a multiprocessor.
_TOLERATED = 1.125


class BlockCost(NamedTuple):
    """This holds the instructions of one path's step."""

    serial: float  # These follow one another, since each barrier waits for the busiest thread.
    issued: float  # These are summed over the warps.

    def time(self, lanes: int, waves: float = 1) -> float:
        """Return the time of the step, in instructions, if a multiprocessor of `lanes` has `waves` paths to run."""
        return max(self.serial, waves * self.issued * WARP / lanes)


def block_size(program: ir.Program) -> int:
    """Return how many threads should carry a path of a vectorised program."""
    sizes = [WARP << doublings for doublings in range(MOST_WARPS.bit_length())]
    shortest = _cost(program, sizes[-1]).serial
    return next(size for size in sizes if _cost(program, size).serial <= _TOLERATED * shortest)


def block_cost(program: ir.Program) -> BlockCost:
    """Return the cost of a vectorised program's step, on the block that it gets."""
    return _cost(program, block_size(program))


def _cost(program: ir.Program, threads: int) -> BlockCost:
    serial = issued = 0.0
    for node in program.nodes:
        for items, each in _loops(node):
            work = each + _ITEM * (items > threads)  # A single round needs no counter.
            serial += _LOOP + math.ceil(items / threads) * work
            issued += _LOOP * threads / WARP + math.ceil(items / WARP) * work
    return BlockCost(serial, issued)


def term_cost(node: VectorLoop) -> float:
    """Return the instructions that one thread takes for one entry or term of a vector loop."""
    loads = sum(1 if read.index.is_affine else 4 for read in node.reads if not isinstance(read.node, ir.Literal))
    is_product = node.reduction is not None and node.reduction.primitive == "fma"
    return 1 + loads + (0 if is_product else sum(ir.PRIMITIVES[each.primitive].cost for each in node.code))


def _loops(node: ir.Node) -> list[tuple[int, float]]:
    """Return, for each loop of a node, the threads that it has work for, and the instructions that each takes."""
    if isinstance(node, VectorLoop):
        shape = node.reads[0].index.shape
        if node.reduction is None:
            return [(node.size, term_cost(node))]
        if node.lane_axis < len(shape) - 1:
            return [(node.size, shape[-1] * term_cost(node))]
        vectors = math.ceil(min(shape[-1], block_length(shape[-1], WARP, MOST_WARPS)) / WARP)
        return [(node.size * WARP, vectors * (term_cost(node) + 2) + _SHUFFLES)]
    if isinstance(node, ir.Noise):
        return [(math.ceil(node.size / 4), _FOUR_NORMALS)]
    if isinstance(node, ir.Gather | ir.PathFeed):
        return [(node.size, SERIAL_COST)]
    if isinstance(node, ir.Scan | ir.Scatter):
        rows, terms = node.reads[-1].index.shape
        return [(rows, terms * SERIAL_COST), *[(node.size, 2)] * isinstance(node, ir.Scatter)]
    if isinstance(node, ir.Assemble):
        return [(each.size, 3) if each.is_one_to_one() else (1, each.size * SERIAL_COST) for each in node.targets]
    return [(1, node.cost)] if node.cost else []
