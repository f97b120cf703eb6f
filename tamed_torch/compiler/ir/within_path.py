"""This module emits a vectorised program: lanes run along one path's arrays, and threads share each long loop.

Everything lies in the arena, with one real for each entry. A read at a single position fills all lanes, so the walk and
the nodes that were not vectorised run as they do across paths. A chunk is the consecutive entries that one vector
holds, and a segment is the consecutive chunks that one thread takes at a time. `block.py` does the same job on a GPU.
"""

import abc
import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from tamed_torch.compiler.ir import loops
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.emitter import Accumulator, Emitter, noise_address
from tamed_torch.compiler.ir.index import Index
from tamed_torch.compiler.ir.loops import ARENA, ONE, ZERO, Callback, Expression, I, Term, argument, call, select
from tamed_torch.compiler.ir.vectorise import VECTORS_PER_BLOCK, TotalLoop, VectorLoop, access_cost, merged

# Threads share a loop of more than this many vector instructions. The limit is a judgement, set at about ten times the
# cost of handing work to another core.
_WORTH_SHARING = 5000
# The sums of this many vectors advance together. The number is a judgement: more would hide more latency, but take more
# registers.
_IN_FLIGHT = 4
_ITEM, _LANE, _K = map(Expression, ("item", "lane", "k"))
_IN_MEMORY = ("arena", "halves", "totals", "a")


class OnePathEmitter(Emitter, abc.ABC):
    """This emitter holds what a CPU's lanes and a GPU's block share when they work on one path."""

    def __init__(self, program: ir.Program, width: int, alignment: int, warps: int) -> None:
        super().__init__(program, 1, width, 0, max_in_variables=0, alignment=alignment, warps=warps)
        self.failed = ARENA[self.plan.arena_size]
        self.arena_size = self.plan.arena_size + 1

    def assign(self, target: Expression, value: Term) -> None:
        """Emit an assignment. A store to memory goes through `put`, which knows which threads and lanes must write."""
        root = target
        while root.operands and isinstance(root.operands[0], Expression):
            root = root.operands[0]
        if target.operands and root.name in _IN_MEMORY:
            self.do("put", *target.operands, value)
        else:
            super().assign(target, value)

    def begin_checks(self) -> None:
        self.assign(self.failed, ZERO)

    def _standalone(self, node: ir.Node) -> None:
        if isinstance(node, VectorLoop):
            self._vector_loop(node)
        else:
            super()._standalone(node)

    def _output(self, node: VectorLoop) -> Expression:
        """Return the array that a vector loop writes or adds to."""
        if isinstance(node, TotalLoop):
            return self.memory.total(node, node.size)
        return self.array(self.plan.in_place.get(node, node))

    def _reduced_terms(self, node: VectorLoop, entry: Sequence[Term]) -> list[Expression]:
        """Return the two factors of a contraction's term, or the one term of any other reduction."""
        if node.reduction and node.reduction.primitive == "fma":
            return [self._loaded(read, entry, node.lane_axis) for read in node.reads]
        return [self._evaluated(node, entry)]

    def _evaluated(self, node: VectorLoop, entry: Sequence[Term]) -> Expression:
        """Emit the loads and instructions of a vector loop at one entry, and return the result."""
        values: list[Expression] = []
        for read in node.reads:
            values.append(self.declare("const vreal", f"e{len(values)}", self._loaded(read, entry, node.lane_axis)))
        for primitive, places in node.code:
            values.append(self._applied(f"e{len(values)}", primitive, [values[at] for at in places]))
        return values[-1]

    @abc.abstractmethod
    def _vector_loop(self, node: VectorLoop) -> None:
        """Emit a vector loop."""

    @abc.abstractmethod
    def _loaded(self, read: ir.Read, entry: Sequence[Term], axis: int) -> Expression:
        """Return a read's value at an entry of a loop whose lanes run along `axis`."""


class WithinPathEmitter(OnePathEmitter):
    """This emitter maps the entries of one path to the `width` lanes of a CPU's vectors."""

    def __init__(self, program: ir.Program, width: int) -> None:
        # A vector that straddles two lines of the cache takes twice as long to load.
        super().__init__(program, width, alignment=width, warps=1)
        self._segment = width * VECTORS_PER_BLOCK

    def each_entry(self, size: int) -> contextlib.AbstractContextManager[object]:
        return self._entries([size], 0, self._segment, 3 * size / self.ways)

    @contextlib.contextmanager
    def _items(self, shape: Sequence[int], lane_axis: int, length: int, cost: float) -> Iterator[list[Term]]:
        """Open a loop over a shape, which threads share if its `cost` is high enough.

        Yield a variable for each axis. That of `lane_axis` counts segments of `length` entries.
        """
        counts = [-(-size // length) if axis == lane_axis else size for axis, size in enumerate(shape)]
        total = math.prod(counts)
        shares = cost > _WORTH_SHARING and total > 1
        self.shares_work |= shares
        shared = Callback(call("parallel_for", argument("team"), total), "index", _ITEM, True, [])
        with self.inside(shared) if shares else self.loop(_ITEM.name, total, unroll=False):
            yield [
                _ITEM // math.prod(counts[axis + 1 :]) % count if count > 1 else 0 for axis, count in enumerate(counts)
            ]

    def _chunks(self, size: int, length: int, part: Term) -> contextlib.AbstractContextManager[None]:
        """Open a loop of `I` over the chunks in segment number `part` of an axis of `size` entries."""
        return self.inside(Callback(call("each_chunk", part, sizes=[size, length]), "Chunk", I, False, []))

    @contextlib.contextmanager
    def _entries(self, shape: Sequence[int], axis: int, length: int, cost: float) -> Iterator[list[Term]]:
        """Open the loop of `_items`, and inside it the loop over each segment's chunks along `axis`."""
        with self._items(shape, axis, length, cost) as entry, self._chunks(shape[axis], length, entry[axis]):
            yield entry

    def _draw(self, node: ir.Noise) -> None:
        if node.size <= 2:
            super()._draw(node)
            return
        blocks, cost = -(-node.size // 4), replace(node, reads=()).cost / self.ways
        with self._entries([blocks], 0, self._segment // _IN_FLIGHT, cost):
            self.do("draw_chunk", self.array(node), I, *noise_address(node), sizes=[node.size])

    def _patch(self, node: ir.Assemble, read: ir.Read, targets: Index, adds: bool) -> None:
        source, targets = merged([read.index.reshape(targets.shape), targets])
        if targets.size < self.ways or not targets.is_one_to_one():
            super()._patch(node, read, targets, adds)
            return
        accesses = (
            access_cost(source, at, self.ways) + access_cost(targets, at, self.ways) for at in range(source.ndim)
        )
        costs = [cost * -(-size // self.ways) / size for cost, size in zip(accesses, targets.shape, strict=True)]
        axis = costs.index(min(costs))
        with self._entries(targets.shape, axis, self._segment, min(costs) * targets.size) as entry:
            value = self._loaded(ir.Read(read.node, source), entry, axis)
            self._stored(self.array(node), targets, entry, axis, value, adds)

    def _vector_loop(self, node: VectorLoop) -> None:
        shape, axis, reduction = node.reads[0].index.shape, node.lane_axis, node.reduction
        out, adds = self._output(node), isinstance(node, TotalLoop)
        if reduction is None:
            with self._entries(shape, axis, self._segment, node.cost) as entry:
                value = self._evaluated(node, entry)
                self._stored(out, node.target, entry, axis, self._masked(value) if adds else value, adds)
        elif axis == len(shape) - 1:
            self._horizontal_reduction(node, out)
        elif reduction.primitive == "fma" and shape[axis] > self.ways:
            self._products(node, out)
        else:
            with self._entries(shape[:-1], axis, self._segment, node.cost) as entry:
                running = Accumulator(self, "sum", reduction, shape[-1])
                with self.loop(_K.name, shape[-1]):
                    running.add(_K, *self._reduced_terms(node, [*entry, _K]))
                self._stored(out, node.target, entry, axis, running.result(), False)

    def _horizontal_reduction(self, node: VectorLoop, out: Expression) -> None:
        """Emit a reduction whose lanes run along the reduced axis, and are combined at the end of each block."""
        assert node.reduction is not None
        shape, length = node.reads[0].index.shape, VECTORS_PER_BLOCK * self.ways
        with self._items(shape, node.lane_axis, length, node.cost) as entry:
            sums = self.declare("vreal", "sums", loops.splat(node.reduction.start))
            with self._chunks(shape[-1], length, entry[-1]):
                combined = call(node.reduction.primitive, sums, *self._reduced_terms(node, entry))
                self.assign(sums, call("mask_tail", I, combined, sums))
            a, b = map(Expression, "xy")
            total = call("reduce_lanes", sums, call("binary_function", a, b, call(node.reduction.primitive, a, b)))
            self.do("put_one", out, self.memory.position(node.target, entry[: node.target.ndim]), total)

    def _products(self, node: VectorLoop, out: Expression) -> None:
        """Emit a contraction whose lanes run along its outputs, with several vectors of sums in flight."""
        (*outputs, count), axis = node.reads[0].index.shape, node.lane_axis
        in_flight = min(_IN_FLIGHT, -(-outputs[axis] // self.ways))
        length = in_flight * self.ways
        with self._items(outputs, axis, length, node.cost) as entry:
            sums = self.declare("vreal", "sums", call("zeros"), [in_flight])

            @contextlib.contextmanager
            def each_vector() -> Iterator[Expression]:
                with self.loop("j", in_flight, unroll=True) as j:
                    start = call("add", call("mul", entry[axis], length), j * self.ways)
                    self.declare("const Chunk", I.name, call("chunk_from", start, sizes=[outputs[axis], length]))
                    yield sums[j]

            with self.loop(_K.name, count, unroll=False), each_vector() as running:
                self.assign(running, call("tt_fma", *self._reduced_terms(node, [*entry, _K]), running))
            with each_vector() as running:
                self._stored(out, node.target, entry, axis, running, False)

    def _fail_unless(self, holds: Expression) -> None:
        self.do("flag", *self.failed.operands or (), call("mask_tail", I, select(holds, ZERO, ONE), ZERO))

    def _loaded(self, read: ir.Read, entry: Sequence[Term], axis: int) -> Expression:
        """Return the cheapest load of chunk `I` along `axis`: a broadcast, a plain or rolled load, or a gather."""
        node, index, own = read.node, read.index, read.index.axes[axis]
        if isinstance(node, ir.Literal) or (own.lookup is None and (not own.stride or own.size == 1)):
            return self.memory.at(node, self._start(index, entry, axis))
        array = call("scalars", self.array(node)) if isinstance(node, ir.Shared) else self.array(node)
        if access_cost(index, axis, self.ways) > 2:
            return call("gather_chunk", array, I, self._by_lane(index, entry, axis))
        if own.shift:
            row = array + self._start(index.roll(axis, own.shift), entry, axis)  # This roll undoes the shift.
            return call("rolled_chunk", row, I, sizes=[own.shift, own.size])
        return (array + self._start(index, entry, axis))[I]

    def _stored(
        self, out: Expression, target: Index, entry: Sequence[Term], axis: int, value: Expression, adds: bool
    ) -> None:
        if access_cost(target, axis, self.ways) == 1:
            place = (out + self._start(target, entry, axis))[I]
            self.assign(place, place + value if adds else value)
        else:
            positions = self._by_lane(target, entry, axis)
            value = call("gather_chunk", out, I, positions) + value if adds else value
            self.do("scatter_chunk", out, I, positions, value)

    def _start(self, index: Index, entry: Sequence[Term], axis: int) -> Term:
        """Return the position of the first entry along `axis`."""
        return self.memory.position(index.first_along([axis]), [*entry[:axis], 0, *entry[axis + 1 :]])

    def _by_lane(self, index: Index, entry: Sequence[Term], axis: int) -> Expression:
        """Return a lambda that maps an entry along `axis` to its position."""
        return call("function", _LANE, self.memory.position(index, [*entry[:axis], _LANE, *entry[axis + 1 :]]))
