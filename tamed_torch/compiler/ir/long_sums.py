"""This module splits each long sum of a program into parts, so that the threads of a GPU's block can share it.

Term k goes to part k mod P, so neighbouring threads read neighbouring terms. P follows from the sum's shape alone, and
both mappings run the split program. A path therefore has the same bits in any batch, and on any size of block.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Axis, Index
from tamed_torch.compiler.ir.vectorise import restaged

# The sums are laid out for a block of at most this many warps. One more doubling would leave a thread 64 registers.
WARP, MOST_WARPS = 32, 16
# A sum is split if it has _LONG terms, and each part keeps at least _FEWEST_TERMS. Both are judgements: adding up the
# parts takes a barrier in a block, and traffic to memory where a thread carries the path. They change how sums round.
_LONG, _FEWEST_TERMS = 128, 32
_EXACT_POSITIONS = 1 << 24  # A kernel holds a position as a real, which may be a float32.


def with_sums_split(program: ir.Program) -> ir.Program:
    """Return the program with its long products and scattered additions taken in parts."""
    new: dict[ir.Node, ir.Node] = {}
    stages = {}
    for name, nodes in program.stages.items():
        splitter = _Splitter()
        for old in nodes:
            node = old
            if any(new[read.node] is not read.node for read in old.reads):
                node = replace(old, reads=tuple(ir.Read(new[read.node], read.index) for read in old.reads))
            new[old] = splitter.split(node)
        stages[name] = tuple(splitter.made)
    return restaged(program, stages, new.__getitem__)


class _Splitter:
    def __init__(self) -> None:
        self.made: list[ir.Node] = []

    def split(self, node: ir.Node) -> ir.Node:
        """Append the nodes that compute `node`, and return the one that holds its entries."""
        if isinstance(node, ir.Contract):
            return self._products(node)
        if isinstance(node, ir.Scatter) and node.adds:
            return self._additions(node)
        if isinstance(node, ir.Assemble) and node.adds and len(node.reads) > 1:
            return self._known_additions(node)
        return self._kept(node)

    def _products(self, node: ir.Contract) -> ir.Node:
        groups, _, terms = node.reads[1].index.shape
        if (parts := _parts(terms, node.size, terms)) == 1:
            return self._kept(node)
        partial = self._kept(ir.Contract(parts * node.size, _dealt(node.reads, parts)))
        total = self._summed(partial, groups, parts)
        if not terms % parts:
            return total
        return self._added(total, self._kept(ir.Contract(node.size, _left_over(node.reads, parts))))

    def _additions(self, node: ir.Scatter) -> ir.Node:
        """Give each part a table of zeros to add to, and add the tables up."""
        base, *operands = node.reads
        (rows, width), terms = base.index.shape, operands[0].index.shape[1]
        if (parts := _parts(terms, rows, 2 * terms // width)) == 1:  # The tables must not outweigh the terms.
            return self._kept(node)
        zeros = ir.Read(self._kept(ir.Literal(1, 0.0)), Index((Axis(rows * parts), Axis(width))))
        partial = self._kept(replace(node, size=parts * node.size, reads=(zeros, *_dealt(operands, parts))))
        total = self._summed(partial, rows, parts)
        if terms % parts:
            return self._added(total, self._kept(replace(node, reads=(base, *_left_over(operands, parts)))))
        return self._kept(ir.Map(node.size, (ir.Read(total, Index.dense((rows, width))), base), "add"))

    def _known_additions(self, node: ir.Assemble) -> ir.Node:
        """Treat the last operand as a scattered addition, if many of its terms share a target."""
        (*reads, source), (*targets, positions) = node.reads, node.targets
        terms = positions.size
        if node.size > _EXACT_POSITIONS or _parts(terms, 1, 2 * terms // node.size) == 1 or positions.is_one_to_one():
            return self._kept(node)
        base = self.split(replace(node, reads=tuple(reads), targets=tuple(targets)))
        table = self._kept(ir.Constant(terms, positions.table().ravel().astype(np.float64)))
        operands = (_as_a_row(base), _as_a_row(table), ir.Read(source.node, source.index.reshape((1, terms))))
        return self._additions(ir.Scatter(node.size, operands, uniform=True, adds=True))

    def _summed(self, partial: ir.Node, groups: int, parts: int) -> ir.Node:
        """Return the sum over the middle axis of an array of shape (groups, parts, entries)."""
        index = Index.dense((groups, parts, partial.size // (groups * parts))).transpose((0, 2, 1))
        return self._kept(ir.Reduce(partial.size // parts, (ir.Read(partial, index),), "add", 0.0))

    def _added(self, first: ir.Node, second: ir.Node) -> ir.Node:
        return self._kept(ir.Map(first.size, (_as_a_row(first), _as_a_row(second)), "add"))

    def _kept(self, node: ir.Node) -> ir.Node:
        self.made.append(node)
        return node


def _parts(terms: int, sums: int, most: int) -> int:
    """Return how many parts, up to `most`, leave a thread the fewest terms of `sums` sums that have `terms` each."""
    most = min(most, WARP * MOST_WARPS // sums, terms // _FEWEST_TERMS) if terms >= _LONG else 1
    return min(range(1, max(most, 1) + 1), key=lambda parts: terms // parts + terms % parts)


def _dealt(reads: Sequence[ir.Read], parts: int) -> tuple[ir.Read, ...]:
    """Turn reads of shape (groups, ..., terms) into reads of shape (groups · parts, ..., terms // parts)."""
    dealt = []
    for read in reads:
        *outer, terms = read.index.shape
        last = len(outer)
        index = read.index.slice(last, range(terms - terms % parts)).reshape((*outer, terms // parts, parts))
        dealt.append(ir.Read(read.node, index.transpose((0, last + 1, *range(1, last + 1))).grouped(2, *[1] * last)))
    return tuple(dealt)


def _left_over(reads: Sequence[ir.Read], parts: int) -> tuple[ir.Read, ...]:
    """Return the reads of the terms that `_dealt` leaves out."""
    terms = reads[0].index.shape[-1]
    rest = range(terms - terms % parts, terms)
    return tuple(ir.Read(read.node, read.index.slice(read.index.ndim - 1, rest)) for read in reads)


def _as_a_row(node: ir.Node) -> ir.Read:
    return ir.Read(node, Index.dense((1, node.size)))
