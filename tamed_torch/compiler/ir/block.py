"""This module emits a vectorised program for a GPU, on which a block of threads carries each path.

All threads run the time loop and the walk, on the same values. They share each loop over entries: an entry belongs to
one thread, or a block of a long sum to one warp, and a thread that has none skips the loop. Between two barriers, no
thread touches what another writes.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence

from tamed_torch.compiler.ir import barriers, loops
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.block_size import SERIAL_COST, term_cost
from tamed_torch.compiler.ir.emitter import Accumulator, Emitter, noise_address
from tamed_torch.compiler.ir.index import Index
from tamed_torch.compiler.ir.long_sums import MOST_WARPS, WARP
from tamed_torch.compiler.ir.loops import ONE, ZERO, Callback, Expression, I, Term, call, select
from tamed_torch.compiler.ir.vectorise import TotalLoop, VectorLoop, block_length, merged
from tamed_torch.compiler.ir.within_path import OnePathEmitter

# A loop is unrolled until it holds about this many instructions. The number is a judgement: more would hide more of a
# load's latency, but take registers and lengthen the build.
_UNROLLED = 200
_ITEM, _K = Expression("item"), Expression("k")
_BARRIER = "__syncthreads"


class BlockEmitter(OnePathEmitter):
    """This emitter maps the entries of one path to the threads of a block, which may have any number of warps."""

    def __init__(self, program: ir.Program) -> None:
        super().__init__(program, WARP, alignment=1, warps=MOST_WARPS)
        self.shares_work = True
        self._is_shared = False  # This is true inside a shared loop, where each thread has entries of its own.
        self._has_independent_rows = False
        # This holds the barrier after the latest vector loop, and what has been touched since the barrier before it.
        self._latest: tuple[loops.Statement | None, set[barriers.Access]] = (None, set())

    def assign(self, target: Expression, value: Term) -> None:
        (Emitter if self._is_shared else OnePathEmitter).assign(self, target, value)

    @contextlib.contextmanager
    def each_entry(self, size: int) -> Iterator[None]:
        with self._shared(_ITEM, size):
            self.declare("const Chunk", I.name, call("make_chunk", _ITEM))
            yield

    @contextlib.contextmanager
    def loop(self, name: str, count: int, unroll: bool | None = None) -> Iterator[Expression]:
        """Open a loop. Threads share the outermost loops of a scan, a gather or a scatter."""
        variable = Expression(name)
        opened: contextlib.AbstractContextManager[object]
        if self._has_independent_rows:
            opened = self._unrolled(variable, count, SERIAL_COST) if self._is_shared else self._shared(variable, count)
        else:
            opened = super().loop(name, count, unroll)
        with opened:
            yield variable

    @contextlib.contextmanager
    def _shared(self, variable: Expression, items: int, team: int = 1, kind: str = "index") -> Iterator[None]:
        """Open a loop whose items are dealt out to teams of `team` threads, between two barriers."""
        if not (self.body and isinstance(self.body[-1], Expression) and self.body[-1].name == _BARRIER):
            self.do(_BARRIER)  # A slower thread may still have to read what this loop overwrites.
        with self.inside(Callback(call("share", items, sizes=[team]), kind, variable, False, [])):
            self._is_shared = True
            yield
            self._is_shared = False
        self.do(_BARRIER)

    @contextlib.contextmanager
    def _entries(self, shape: Sequence[int], fastest: int, team: int = 1) -> Iterator[list[Term]]:
        """Open a shared loop over a shape, with neighbouring teams along `fastest`. Yield a variable for each axis."""
        entry: list[Term] = [0] * len(shape)
        order = [axis for axis in barriers.item_order(len(shape), fastest) if shape[axis] > 1]
        with self._shared(_ITEM, math.prod(shape), team, "unsigned"):  # A GPU divides 32-bit numbers far faster.
            for place, axis in enumerate(order):
                at = _ITEM // math.prod(shape[later] for later in order[place + 1 :])
                entry[axis] = self.declare("const index", f"entry{axis}", at % shape[axis] if place else at)
            yield entry

    def _unrolled(self, variable: Expression, count: int, cost: float) -> contextlib.AbstractContextManager[None]:
        """Open a loop that one thread runs in order, and in which each pass costs about `cost` instructions."""
        factor = math.ceil(count / math.ceil(count * cost / _UNROLLED)) if count else 1
        return self.inside(Callback(call("unrolled", count, sizes=[factor]), "index", variable, False, []))

    def _standalone(self, node: ir.Node) -> None:
        self._has_independent_rows = isinstance(node, ir.Scan | ir.Gather | ir.Scatter)
        super()._standalone(node)
        self._has_independent_rows = False

    def _draw(self, node: ir.Noise) -> None:
        if node.size <= 2:
            super()._draw(node)
            return
        with self.each_entry(-(-node.size // 4)):
            self.do("draw_chunk", self.array(node), I, *noise_address(node), sizes=[node.size])

    def _patch(self, node: ir.Assemble, read: ir.Read, targets: Index, adds: bool) -> None:
        source, places = merged([read.index.reshape(targets.shape), targets])
        if not places.is_one_to_one():  # The order of the entries matters, so one thread takes them all.
            with self._shared(_ITEM, 1):
                super()._patch(node, read, targets, adds)
            return
        with self._entries(places.shape, places.ndim - 1) as entry:
            self._store(self.array(node), places, entry, self._loaded(ir.Read(read.node, source), entry), adds)

    def _vector_loop(self, node: VectorLoop) -> None:
        """Emit a vector loop, and drop the barrier before it if that only parts it from loops that it cannot race."""
        (barrier, touched), own = self._latest, barriers.accesses(node, self.plan)
        before = len(self.body) - 1
        joins = before >= 0 and self.body[before] is barrier and not barriers.needs_a_barrier(touched, own)
        self._between_barriers(node)
        if joins:
            del self.body[before]
        self._latest = (self.body[-1], {*own, *(touched if joins else ())})

    def _between_barriers(self, node: VectorLoop) -> None:
        shape, axis, out = node.reads[0].index.shape, node.lane_axis, self._output(node)
        if node.reduction is None:
            adds = isinstance(node, TotalLoop)
            with self._entries(shape, axis) as entry:
                value = self._evaluated(node, entry)
                self._store(out, node.target, entry, self._masked(value) if adds else value, adds)
        elif axis == len(shape) - 1:
            self._sum_by_warps(node, out)
        else:
            with self._entries(shape[:-1], axis) as entry:
                running = Accumulator(self, "sum", node.reduction, shape[-1])
                with self._terms_in_order(node):
                    running.add(_K, *self._reduced_terms(node, [*entry, _K]))
                self._store(out, node.target, entry, running.result(), False)

    def _terms_in_order(self, node: VectorLoop) -> contextlib.AbstractContextManager[None]:
        assert node.reduction is not None
        count, cost = node.reads[0].index.shape[-1], term_cost(node)
        if node.reduction.interleaved and cost * WARP <= 2 * _UNROLLED:
            return self._through_the_ways(count)
        return self._unrolled(_K, count, cost)

    @contextlib.contextmanager
    def _through_the_ways(self, count: int) -> Iterator[None]:
        with self._unrolled_by_ways(count):
            self.declare("const index", _K.name, I)
            yield

    def _sum_by_warps(self, node: VectorLoop, out: Expression) -> None:
        """Emit a reduction in which a warp takes each block of terms, and combines its lanes by shuffles."""
        assert node.reduction is not None
        (*outputs, count), primitive = node.reads[0].index.shape, node.reduction.primitive
        length, vector, (x, y) = block_length(count, WARP, self.warps), Expression("vector"), map(Expression, "xy")
        with self._entries([*outputs, -(-count // length)], len(outputs), WARP) as entry:
            sums = self.declare("vreal", "sums", loops.splat(node.reduction.start))
            first = self.declare("const index", "first_term", call("own_lane") + call("mul", entry[-1], length))
            with self._unrolled(vector, -(-min(count, length) // WARP), term_cost(node)):
                self.declare("const index", _K.name, first + vector * WARP)
                with self.when(count > _K) if count % length else contextlib.nullcontext():
                    self.assign(sums, call(primitive, sums, self._evaluated(node, [*entry[:-1], _K])))
            self.assign(sums, call("reduce_lanes", sums, call("binary_function", x, y, call(primitive, x, y))))
            with self.when(call("own_lane").equals(0)):
                self._store(out, node.target, entry[: node.target.ndim], sums, False)

    def _fail_unless(self, holds: Expression) -> None:
        self.do("flag", *self.failed.operands or (), select(holds, ZERO, ONE))

    def _loaded(self, read: ir.Read, entry: Sequence[Term], axis: int = 0) -> Expression:
        return self.memory.at(read.node, self.memory.position(read.index, entry))

    def _store(self, out: Expression, target: Index, entry: Sequence[Term], value: Expression, adds: bool) -> None:
        place = out[self.memory.position(target, entry)]
        self.assign(place, place + value if adds else value)
