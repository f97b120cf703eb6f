"""The vectoriser rewrites a program for lanes that run within one path.

Elementwise nodes are inlined into the loop that reads them. Each loop picks the axis that its lanes run along, and an
array that only such loops read is laid out with that axis innermost.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Axis, Index
from tamed_torch.compiler.ir.loops import SHORT

# The constants of this file, and the overheads in its counts of instructions, are judgements. A reduction of up to this
# many terms is unrolled, which lets it be inlined but lengthens the code.
_MOST_UNROLLED = 4
# Inlining stops at this depth, which costs a store but keeps the rewrite within Python's limit on recursion.
_DEEPEST = 60
# A node of _LARGE entries or more is computed again by each reader if an entry takes at most _CHEAP instructions. That
# trades arithmetic against traffic to memory.
_CHEAP, _LARGE = 3, 4096
# A strided operand is copied into contiguous memory if a loop reads each entry this often, which repays the copy.
_REUSE_TO_PACK = 4
# A long sum is added up in blocks of this many vectors, so that threads can share it. Smaller blocks would share better
# but leave more partial sums to add. Changing the number changes how sums round.
VECTORS_PER_BLOCK = 128
# A shorter block than this would cost a warp more in shuffles than in terms.
_FEWEST_VECTORS = 4


class Instruction(NamedTuple):
    """An instruction applies a primitive. Its operands number the loop's reads, and then the earlier instructions."""

    primitive: str
    operands: tuple[int, ...]


Code = tuple[Instruction, ...]


class LoopReduction(NamedTuple):
    """This describes a reduction over a loop's last axis. Unless it is `interleaved`, it takes the terms in order."""

    primitive: str
    start: float
    interleaved: bool

    @classmethod
    def of(cls, node: ir.Reduce) -> "LoopReduction":
        return cls(node.primitive, node.start, node.reads[0].index.size // node.size > SHORT)


@dataclass(eq=False)
class VectorLoop(ir.Computed):
    """A vector loop runs `code` on its operands at each entry i, and writes the last result to out[target[i]].

    With a `reduction`, it combines the results along the last axis first. If the lanes run along that axis too, there
    is one output for each block of terms.
    """

    code: Code
    target: Index
    lane_axis: int
    reduction: LoopReduction | None
    cost: float = 0  # This is the estimated number of vector instructions.


class TotalLoop(VectorLoop, ir.Total):
    """This vector loop adds to its target, which lies among the totals."""


def block_length(count: int, width: int, warps: int) -> int:
    """Return how many terms make a block of a sum of `count`, so that `warps` vectors can share the sum."""
    return width * min(max(-(-count // (width * warps)), _FEWEST_VECTORS), VECTORS_PER_BLOCK)


def within_a_path(program: ir.Program, width: int, warps: int = 1) -> ir.Program:
    """Return the program with vector loops of `width` lanes in place of its maps, reductions and products."""
    return _Vectoriser(program, width, warps).rewritten()


def restaged(
    program: ir.Program, stages: dict[str, tuple[ir.Node, ...]], successor: Callable[[ir.Node], ir.Node]
) -> ir.Program:
    """Return the program with new stages, in which the `successor` of each of its results stands for that result."""

    def new(old: Any) -> Any:
        return tuple(map(new, old)) if isinstance(old, tuple) else successor(old)

    attempt = program.attempt and ir.AttemptNodes(*map(new, vars(program.attempt).values()))
    sums = tuple(replace(entry, node=new(entry.node)) for entry in program.sums)
    return replace(program, stages=stages, updates=new(program.updates), sums=sums, attempt=attempt)


def cost_within(program: ir.Program, width: int) -> float:
    """Return the cost of one path's step in a vectorised program.

    Vector loops, copies and draws use all lanes, and other nodes go entry by entry. Each node also pays an overhead.
    """
    return sum(
        20 + node.cost / (width if isinstance(node, ir.Noise | ir.PathFeed | ir.Assemble) else 1)
        for node in program.nodes
        if node.cost
    )


def merged(indices: Sequence[Index], keeps_last: bool = False) -> list[Index]:
    """Reshape indices of one shape to the fewest axes that leave each of them as regular as it is."""
    counts, previous = [0], None
    for axis, size in enumerate(indices[0].shape):
        is_last = keeps_last and axis == indices[0].ndim - 1
        is_apart = size > 1 and previous is not None and not all(_follow(each, previous, axis) for each in indices)
        if is_last or is_apart:
            counts.append(0)
        counts[-1] += 1
        previous = axis if size > 1 else previous
    return [index.grouped(*counts) for index in indices]


def _follow(index: Index, outer: int, inner: int) -> bool:
    """Return whether two axes are contiguous with each other, so that one stride can describe both."""
    first, second = index.axes[outer], index.axes[inner]
    return first.is_affine and second.is_affine and first.stride == second.stride * second.size


def access_cost(index: Index, axis: int, width: int) -> float:
    """Return the instructions that it takes to load or store a vector along this axis."""
    own = index.axes[axis]
    if own.lookup is None and (not own.stride or (own.stride == 1 and index.inner is None)):
        return 2 if own.shift else 1
    return 2 * width


class _Vectoriser:
    def __init__(self, program: ir.Program, width: int, warps: int) -> None:
        self._program, self._width, self._warps = program, width, warps
        self._made: list[ir.Node] = []
        self._new: dict[ir.Node, ir.Read] = {}  # This says where the entries of each old node now lie.
        self._packs: dict[Any, ir.Read] = {}
        attempt = program.attempt
        roots = [*attempt.proposals, *attempt.reviewed, attempt.doubt, attempt.verdict] if attempt else []
        # Pinned nodes keep their order of entries, since code other than vector loops reads them.
        self._pinned: set[ir.Node] = {*roots, *itertools.chain(*program.updates)}
        for node in program.nodes:
            self._pinned.update(() if _is_vectorisable(node) else (read.node for read in node.reads))
        self._inlined = self._worth_inlining()

    def rewritten(self) -> ir.Program:
        program, stages = self._program, {}
        for name, nodes in program.stages.items():
            self._made = []
            self._packs = {}  # Going back over a walk, the inputs change between the stages.
            for node in nodes:
                if node not in self._inlined:
                    self._stored(node)
            stages[name] = tuple(self._made)
        return restaged(program, stages, lambda old: self._new[old].node)

    def _worth_inlining(self) -> set[ir.Node]:
        """Return the nodes to compute inside the loops that read them.

        Those are the nodes that a single loop needs once at each entry, and large ones that cost less than a load.
        """
        nodes, readers = self._program.nodes, self._program.readers()
        effort: dict[ir.Node, float] = {}
        for node in nodes:
            if isinstance(node, ir.Map) and node.size >= _LARGE:
                below = sum(effort.get(read.node, math.inf if read.node.size >= _LARGE else 0) for read in node.reads)
                effort[node] = below + node.cost / node.size
        homes: dict[ir.Node, set[ir.Node]] = {}
        depths: dict[ir.Node, int] = {}
        for node in reversed(nodes):
            near = readers[node]
            around = set[ir.Node]().union(*(homes[reader] for reader, _ in near))
            depth = 1 + max((depths[reader] for reader, _ in near), default=0)
            alike = len({_key(read.index) for _, read in near} | {reader for reader, _ in near}) == 2
            once = len(around) == 1 and all(
                read.is_identity() or (alike and read.index.size <= node.size) for _, read in near
            )
            may = near and _is_elementwise(node) and node not in self._pinned and depth < _DEEPEST
            is_inlined = may and (once or effort.get(node, math.inf) <= _CHEAP)
            homes[node], depths[node] = (around, depth) if is_inlined else ({node}, 0)
        return {node for node in nodes if depths[node]}

    def _stored(self, node: ir.Node) -> ir.Read:
        """Rewrite a node unless that has been done, and return where its entries lie."""
        if node not in self._new:
            if _is_vectorisable(node):
                self._new[node] = self._vectorised(node)
            else:
                new = replace(node, reads=tuple(map(self.moved, node.reads))) if node.reads else node
                self._new[node] = self._kept(ir.Read(new, Index.dense([node.size])))
        return self._new[node]

    def _kept(self, read: ir.Read) -> ir.Read:
        """Append the node of `read` to the current stage, and return `read`."""
        self._made.append(read.node)
        return read

    def inlines(self, node: ir.Node) -> bool:
        """Return whether a node is worth inlining and has not been stored yet."""
        return node in self._inlined and node not in self._new

    def moved(self, read: ir.Read) -> ir.Read:
        """Return the read of the rewritten program that gives the same entries as `read`."""
        stored = self._stored(read.node)
        return ir.Read(stored.node, read.index if stored.index.is_identity() else stored.index.compose(read.index))

    def _vectorised(self, node: ir.Node) -> ir.Read:
        """Replace a node by a vector loop, and return where its entries lie."""
        body, reads, reduction = _LoopBody(self), node.reads, None
        if isinstance(node, ir.Contract | ir.OuterTotal):
            first, second = (read.index for read in reads)
            if isinstance(node, ir.OuterTotal):
                shape: tuple[int, ...] = first.size, second.size
                second = second.reshape((1, second.size))
            else:
                shape, reduction = second.shape, LoopReduction("fma", 0.0, False)
            spread = first.reshape((shape[0], 1, *shape[2:])), second
            factors = [ir.Read(read.node, index.expand(shape)) for read, index in zip(reads, spread, strict=True)]
            result = body.emit("mul", *(body.stored(read) for read in factors))
        elif _is_elementwise(node):
            result = body.of(node, Index.dense(_shape(node)))
        elif isinstance(node, ir.Reduce):
            (read,), axes = reads, len(_shape(node))
            groups = (*[1] * axes, read.index.ndim - axes)
            result, reduction = body.value(read), LoopReduction.of(node)
            if any(each.index.grouped(*groups).axes[-1].lookup is not None for each in body.reads):
                body = _LoopBody(self)  # Inlining would make the reduced axes irregular, so store the operand.
                result = body.stored(read)
            body.reads = [ir.Read(each.node, each.index.grouped(*groups)) for each in body.reads]
        else:
            result = body.value(reads[0])
        is_total = isinstance(node, ir.Total | ir.OuterTotal)
        return self._arranged(body.reads, body.code(result), reduction, is_total or node in self._pinned, is_total)

    def _arranged(
        self, reads: Sequence[ir.Read], code: Code, reduction: LoopReduction | None, pinned: bool, adds: bool = False
    ) -> ir.Read:
        """Make a vector loop with its lanes along the cheapest axis, and return where its results lie."""
        width, indices = self._width, merged([read.index for read in reads], keeps_last=bool(reduction))
        shape = indices[0].shape
        outputs = shape[: len(shape) - bool(reduction)]
        work = 2 + sum(ir.PRIMITIVES[each.primitive].cost for each in code)

        def vectors(axis: int) -> float:
            loads = sum(
                1 if self._packs_well(read.node, index) else access_cost(index, axis, width)
                for read, index in zip(reads, indices, strict=True)
            )
            each, once = work + loads, 8 + 8 * (axis == len(outputs))
            scattered = pinned and axis < len(outputs) - 1
            is_vertical = reduction is not None and axis < len(outputs)
            each += 2 * width * scattered / (shape[-1] if reduction else 1) + 2 * is_vertical
            return math.prod(shape) / shape[axis] * (once + math.ceil(shape[axis] / width) * each)

        lane_axis = min(reversed(range(len(outputs) + bool(reduction and reduction.interleaved))), key=vectors)
        cost = vectors(lane_axis)
        operands = tuple(
            self._packed(ir.Read(r.node, index), lane_axis) for r, index in zip(reads, indices, strict=True)
        )
        blocks = -(-shape[-1] // block_length(shape[-1], width, self._warps)) if lane_axis == len(outputs) else 1
        if reduction and blocks > 1:
            target = Index.dense((*outputs, blocks))
            sums = VectorLoop(target.size, operands, code, target, lane_axis, reduction, cost)
            return self._arranged(
                [self._kept(ir.Read(sums, target))], (), reduction._replace(interleaved=False), pinned
            )
        target = Index.dense(outputs) if pinned or lane_axis == len(outputs) else _innermost(outputs, lane_axis)
        kind = TotalLoop if adds else VectorLoop
        return self._kept(ir.Read(kind(target.size, operands, code, target, lane_axis, reduction, cost), target))

    def _packs_well(self, node: ir.Node, index: Index) -> bool:
        reuse = math.prod(axis.size for axis in index.axes if axis.is_broadcast)
        return reuse >= _REUSE_TO_PACK or (isinstance(node, ir.Constant) and index.size // reuse <= 2 * node.size)

    def _packed(self, read: ir.Read, lane_axis: int) -> ir.Read:
        """Redirect a read to a copy that is contiguous along the lanes, if that pays.

        A constant is copied once for each call, outside the kernel.
        """
        node, index = read.node, read.index
        if access_cost(index, lane_axis, self._width) <= 2 or not self._packs_well(node, index):
            return read
        needed = index.first_along([at for at, axis in enumerate(index.axes) if axis.is_broadcast])
        order = [*(axis for axis in range(index.ndim) if axis != lane_axis), lane_axis]
        source = needed.transpose(order).reshape([size for size in needed.transpose(order).shape if size > 1] or [1])
        if (key := (node, _key(source))) not in self._packs:
            if isinstance(node, ir.Constant):
                self._packs[key] = self._kept(ir.Read(ir.Rearranged(source.size, node.source, source), source))
            else:
                dense, cost = Index.dense(source.shape), 2 * source.size
                copy = VectorLoop(source.size, (ir.Read(node, source),), (), dense, source.ndim - 1, None, cost)
                self._packs[key] = self._kept(ir.Read(copy, dense))
        return ir.Read(self._packs[key].node, _innermost(needed.shape, lane_axis).expand(index.shape))


class _LoopBody:
    """This collects the reads and instructions of one vector loop.

    Its methods return the number of a value. Reads have negative numbers until `code` renumbers them.
    """

    def __init__(self, vectoriser: _Vectoriser) -> None:
        self._vectoriser = vectoriser
        self.reads: list[ir.Read] = []
        self._code: list[Instruction] = []
        self._known: dict[Any, int] = {}

    def value(self, read: ir.Read) -> int:
        """Return the number of a read's value, and inline its node unless that makes an index less regular."""
        key = (read.node, _key(read.index))
        if key not in self._known:
            inlines = self._vectoriser.inlines(read.node)
            composed = _composed(read.node, read.index) if inlines else []
            inlines = inlines and all(_irregularity(new.index) <= _irregularity(old.index) for old, new in composed)
            self._known[key] = self.of(read.node, read.index) if inlines else self.stored(read)
        return self._known[key]

    def stored(self, read: ir.Read) -> int:
        """Add a load from memory, and return its number."""
        self.reads.append(self._vectoriser.moved(read))
        return -len(self.reads)

    def of(self, node: ir.Node, index: Index) -> int:
        """Add the instructions that compute an elementwise node at `index`, and return the number of the result."""
        operands = [self.value(new) for _, new in _composed(node, index)]
        if isinstance(node, ir.Map):
            return self.emit(node.primitive, *operands)
        assert isinstance(node, ir.Reduce)
        result = self.stored(ir.Read(ir.Literal(1, node.start), Index(tuple(map(Axis, index.shape)))))
        for operand in operands:
            result = self.emit(node.primitive, result, operand)
        return result

    def emit(self, primitive: str, *operands: int) -> int:
        self._code.append(Instruction(primitive, operands))
        return len(self._code) - 1

    def code(self, result: int) -> Code:
        """Return the finished instructions, of which the last gives `result`."""
        code = self._code if result == len(self._code) - 1 >= 0 else [*self._code, Instruction("copy", (result,))]
        count = len(self.reads)
        return tuple(Instruction(name, tuple(count + at if at >= 0 else -at - 1 for at in ats)) for name, ats in code)


def _is_vectorisable(node: ir.Node) -> bool:
    return isinstance(node, ir.Map | ir.Reduce | ir.Contract | ir.Total | ir.OuterTotal)


def _is_elementwise(node: ir.Node) -> bool:
    return isinstance(node, ir.Map) or (isinstance(node, ir.Reduce) and node.cost <= _MOST_UNROLLED * node.size)


def _shape(node: ir.Node) -> tuple[int, ...]:
    """Return the shape of a map or a reduction, which is that of the leading axes of its operand."""
    shape = node.reads[0].index.shape
    return next(shape[:axes] for axes in reversed(range(len(shape) + 1)) if math.prod(shape[:axes]) == node.size)


def _composed(node: ir.Node, index: Index) -> list[tuple[ir.Read, ir.Read]]:
    """Pair each read of an elementwise node with the same read restricted to the node's entries at `index`."""
    reads = node.reads
    if isinstance(node, ir.Reduce):
        axes, (read,) = len(_shape(node)), reads
        rows = read.index.grouped(*[1] * axes, read.index.ndim - axes)
        reads = tuple(ir.Read(read.node, rows.slice(axes, range(at, at + 1))) for at in range(rows.shape[-1]))
    return [(read, ir.Read(read.node, read.index.compose(index))) for read in reads]


def _irregularity(index: Index) -> int:
    """Return 2 for a nested index, 1 for an index with a lookup table, and otherwise 0."""
    return 2 if index.inner else any(axis.lookup is not None for axis in index.axes)


def _innermost(shape: Sequence[int], axis: int) -> Index:
    """Return the index of a dense array in which `axis` varies fastest."""
    axes = list(Index.dense([*shape[:axis], *shape[axis + 1 :], shape[axis]]).axes)
    axes.insert(axis, axes.pop())
    return Index(tuple(axes))


def _key(index: Index) -> Any:
    """Return a key that is equal for regular indices with the same positions."""
    if _irregularity(index):
        return index
    return index.origin, *(axis if axis.size > 1 else None for axis in index.axes)
