"""The emitter turns each stage of a scheduled program into loops, with a lane or a thread for each path."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tamed_torch.compiler.ir import loops
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Index
from tamed_torch.compiler.ir.lookups import TableEmitter
from tamed_torch.compiler.ir.loops import GROUP, ONE, ROW, SHORT, ZERO, Expression, I, Term, argument, call, select
from tamed_torch.compiler.ir.memory import MemoryLayout
from tamed_torch.compiler.ir.reroll import find_repetitions
from tamed_torch.compiler.ir.schedule import FusionGroup, Region, schedule
from tamed_torch.compiler.ir.vectorise import LoopReduction, block_length

# A reduction's loop is unrolled if it takes at most this many instructions for each entry. The limit is a judgement: in
# a heavier loop, other work hides a partial sum's trip to memory, and unrolling only lengthens the build.
_LIGHT_LOOP = 10
_TINY = 4  # A loop over so few entries is always unrolled, which keeps a small state in registers.
KEY, GROUP_INDEX, RESUME_AT, ITERATION = map(Expression, ("key", "group_index", "resume_at", "iteration"))
STEP, PATH = argument("first_step") + ROW, argument("first_path") + GROUP.field("first")


class Emitter(loops.Builder):
    """This emitter maps paths to lanes, and is the base of the emitter that maps one path's entries to lanes.

    A group has `lanes` paths. A long sum deals its terms out to `ways` partial sums, and a matrix product keeps at most
    `accumulators` outputs in registers. `warps` is as in `block_length`.
    """

    def __init__(
        self,
        program: ir.Program,
        lanes: int,
        ways: int,
        accumulators: int,
        max_in_variables: int = SHORT,
        alignment: int = 1,
        warps: int = 1,
    ) -> None:
        super().__init__()
        self._program, self.lanes, self.ways, self._accumulators = program, lanes, ways, accumulators
        self.plan, self.warps = schedule(program, max_in_variables, alignment), warps
        self._draws_ahead = program.paths == 1 < lanes
        # A lone group waits for each step's result, and a single block of noise is drawn while it waits.
        self._blocks_held: Term = Expression("TOGETHER") if program.paths > 2 * lanes else 1
        self.failed, self.arena_size, self.shares_work = Expression("failed"), self.plan.arena_size, False
        self.memory = MemoryLayout(program, self.plan)
        self.array = self.memory.array
        self._bodies: dict[str, list[loops.Statement]] = {}
        self._masks: dict[Expression, Expression] = {}  # These are the masks behind values that are 0 or 1.

    def stage(self, stage: str, declared: bool = False) -> None:
        """Emit a stage. Pass `declared` if an earlier copy of it has declared its variables in this scope."""
        regions = [region for region in self.plan.regions if region.stage == stage]
        for region in regions:
            if not (declared or region.is_iteration):
                self._allocate_region(region)
        if stage not in self._bodies:
            bodies = list(map(self._region, regions))
            self._bodies[stage] = list(self._rerolled(bodies, [region.is_iteration for region in regions], "n"))
        self.add(*self._bodies[stage])

    def allocate(self, node: ir.Node) -> None:
        """Declare a local array for a node, unless the node lies in the arena."""
        if node not in self.plan.offsets:
            self.declare("vreal", self.memory.name(node), sizes=[node.size])

    def allocate_noise(self, node: ir.Noise, groups: int) -> None:
        """Declare a buffer for normals that are drawn in one step and used in later ones."""
        if self._draws_ahead:
            self.declare("NoiseBuffer", f"buffer_{self.memory.name(node)}")
        elif self._shares_blocks(node):
            self.declare("vreal", f"block_{self.memory.name(node)}", call("zeros"), [groups, self._blocks_held * 4])

    def _shares_blocks(self, node: ir.Noise) -> bool:
        """Tell whether one draw serves several steps. Normals that a step may not need are drawn on demand."""
        return node.size <= (4 if self.lanes > 1 and not node.reads else 2)

    def begin_checks(self) -> None:
        """Clear the flag that records whether an assumption has failed in this step."""
        self.declare("vreal", self.failed.name, ZERO)

    def each_entry(self, size: int) -> contextlib.AbstractContextManager[object]:
        """Open a loop of `I` over `size` entries, whose iterations may run in any order."""
        return self.loop("i", size, size <= _TINY or None)

    def fill(self, node: ir.Node, value: Expression) -> None:
        """Emit a loop that sets entry `I` of a node to `value`."""
        with self.each_entry(node.size):
            self.assign(self.array(node)[I], value)

    def load(self, node: ir.Node, port: Expression, row: Term) -> None:
        self.fill(node, call("load", port, row, I, GROUP))

    def store(self, node: ir.Node, port: Expression, row: Term) -> None:
        with self.each_entry(node.size):
            self.do("store", port, row, I, GROUP, self.array(node)[I])

    # Regions

    def _allocate_region(self, region: Region) -> None:
        for node in region.nodes:
            if node in self.plan.stored:
                self.allocate(node)

    def _region(self, region: Region) -> list[loops.Statement]:
        body: list[loops.Statement] = []
        with self.into(body):
            if region.is_iteration:
                self._allocate_region(region)
            for group in region.groups:
                if group.size is None:
                    self._standalone(group.nodes[0])
                else:
                    self._fused(group, group.size)
        return [loops.Scope(body)] if region.is_iteration else body

    def _rerolled(
        self, bodies: Sequence[list[loops.Statement]], alike: Sequence[bool], name: str
    ) -> Iterator[loops.Statement]:
        """Yield the bodies' statements, with a loop in place of each run of bodies that differ only in offsets.

        Only the bodies that `alike` marks are candidates.
        """
        offsets, done = [list[int]() for _ in bodies], 0
        skeletons = [loops.skeleton(body, offsets[at]) if alike[at] else at for at, body in enumerate(bodies)]
        for repeat in find_repetitions(skeletons, min_iterations=3, min_items=3):
            yield from itertools.chain(*bodies[done : repeat.start])
            table = np.concatenate(offsets[repeat.start : repeat.stop]).astype(int).reshape(repeat.iterations, -1)
            iteration, done = Expression(name), repeat.stop
            places = (self.memory.position(Index.of(column), [iteration]) for column in table.T)
            body = loops.with_offsets(list(itertools.chain(*bodies[repeat.start :][: repeat.period])), places)
            yield loops.For(iteration, 0, iteration < repeat.iterations, 1, "never", body)
        yield from itertools.chain(*bodies[done:])

    # Loops shared by several nodes

    def _fused(self, group: FusionGroup, size: int) -> None:
        rows = group.rows or 1
        shape = (rows, size // rows)
        with self.loop("r", rows) as row:
            running = {
                node: Accumulator(self, self.memory.name(node), LoopReduction.of(node), shape[1])
                for node in group.nodes
                if isinstance(node, ir.Reduce)
            }
            is_light = sum(node.cost for node in group.nodes) <= _LIGHT_LOOP * size
            unrolls = running and is_light and shape[1] > SHORT and self.lanes > 1
            with self._unrolled_by_ways(shape[1]) if unrolls else self.loop("i", shape[1], size <= _TINY or None):
                self._fused_body(group, shape, (row, I), running)
            for node, accumulator in running.items():
                self.assign(self.array(node)[row], accumulator.result())

    @contextlib.contextmanager
    def _unrolled_by_ways(self, count: int) -> Iterator[None]:
        """Open a loop of `I` that is unrolled once through the partial sums, so that those stay in registers."""
        trips = -(-count // self.ways)
        with self.loop("trip", trips, unroll=False) as trip, self.loop("way", self.ways, unroll=True) as way:
            self.declare("const index", I.name, trip * self.ways + way)
            with self.when(count > I) if count % self.ways else contextlib.nullcontext():
                yield

    def _fused_body(
        self, group: FusionGroup, shape: Sequence[int], entry: Sequence[Term], running: dict[ir.Reduce, "Accumulator"]
    ) -> None:
        here, stores = self.memory.position(Index.dense(shape), entry), []
        values: dict[ir.Node, Expression] = {}
        for node in group.nodes:
            operands = [values.get(read.node) or self.memory.entry(read, shape, entry) for read in node.reads]
            if isinstance(node, ir.Total):
                total = self.memory.total(node, node.size)[here]
                self.assign(total, total + self._masked(operands[0]))
            elif isinstance(node, ir.Reduce):
                running[node].add(I, operands[0])
            else:
                assert isinstance(node, ir.Map)
                values[node] = value = self._applied(self.memory.name(node), node.primitive, operands)
                if node in self.plan.stored or node in self.plan.in_place:
                    stores.append(loops.Assign(self.array(self.plan.in_place.get(node, node))[here], value))
        self.add(*stores)  # The stores come last, since an update in place must follow every read of the old entry.

    def _applied(self, name: str, primitive: str, operands: Sequence[Expression]) -> Expression:
        """Declare a variable for the result of a primitive, and return it."""
        if primitive == "where":
            value = select(self._mask(operands[0]), *operands[1:])
        elif primitive == "assume":
            self._fail_unless(self._mask(operands[1]))
            value = operands[0]
        else:
            value = call(primitive, *operands)
        if not ir.PRIMITIVES[primitive].predicate:
            return self.declare("const vreal", f"{name}_value", value)
        mask = self.declare("const auto", f"{name}_mask", value)
        value = self.declare("const vreal", f"{name}_value", select(mask, ONE, ZERO))
        self._masks[value] = mask
        return value

    def _mask(self, value: Expression) -> Expression:
        """Return the mask of the lanes in which `value` is not 0. A predicate's own mask saves the comparison."""
        return self._masks.get(value) or value.not_equal(ZERO)

    def _fail_unless(self, holds: Expression) -> None:
        self.assign(self.failed, select(holds, self.failed, ONE))

    # Nodes with loops of their own

    def _standalone(self, node: ir.Node) -> None:
        """Emit a node that shares its loops with no other. A subclass overrides this to add kinds of node."""
        self._emit(node)

    @functools.singledispatchmethod
    def _emit(self, node: ir.Node) -> None:
        raise TypeError(f"a {type(node).__name__} has no loops of its own")

    @_emit.register
    def _feed(self, node: ir.PathFeed) -> None:
        self.load(node, self.memory.port("feeds", node.position), ROW)

    @_emit.register
    def _noise(self, node: ir.Noise) -> None:
        if not node.reads or node.size <= 2:  # One or two normals share a Philox block with later steps.
            self._draw(node)
            return
        with self.when(loops.anywhere(self.memory.at(node.reads[0].node, 0).not_equal(ZERO))):
            self._draw(node)
        with self.otherwise():
            self.fill(node, ZERO)

    def _draw(self, node: ir.Noise) -> None:
        name, array, where = self.memory.name(node), self.array(node), noise_address(node)
        if self._draws_ahead:
            self.do("draw_ahead", array, Expression(f"buffer_{name}"), *where, sizes=[node.size])
        elif not self._shares_blocks(node):
            self.do("draw", array, *where, sizes=[node.size])
        else:
            block, empty = Expression(f"block_{name}")[GROUP_INDEX], ITERATION.equals(RESUME_AT)
            self.do("draw_few", array, block, empty, argument("backward"), *where, sizes=[node.size, self._blocks_held])

    @_emit.register
    def _assemble(self, node: ir.Assemble) -> None:
        bodies = [list[loops.Statement]() for _ in node.reads]
        for part, (read, targets) in enumerate(zip(node.reads, node.targets, strict=True)):
            with self.into(bodies[part]):
                self._patch(node, read, targets, node.adds and part > 0)
        self.add(*self._rerolled(bodies, [len(bodies) > 2 * SHORT] * len(bodies), "part"))

    def _patch(self, node: ir.Assemble, read: ir.Read, targets: Index, adds: bool) -> None:
        """Emit the loop that writes or adds one operand of an `Assemble` to its targets."""
        shape = (math.prod(targets.shape[:-1]), *targets.shape[-1:]) if targets.size > SHORT else (1, targets.size)
        with self.loop("r", shape[0]) as row, self.loop("i", shape[1]):
            target, value = (self.memory.entry(each, shape, (row, I)) for each in (ir.Read(node, targets), read))
            self.assign(target, target + value if adds else value)

    @_emit.register
    def _scan(self, node: ir.Scan) -> None:
        (read,) = node.reads
        rows, count = shape = read.index.shape
        with self.loop("r", rows) as row:
            running = self.declare("vreal", "running", self.memory.entry(read, shape, (row, 0)))
            self.assign(self.array(node)[row * count], running)
            with self.loop("i", count - 1):
                self.assign(running, call(node.primitive, running, self.memory.entry(read, shape, (row, I + 1))))
                self.assign(self.array(node)[row * count + I + 1], running)

    @_emit.register
    def _gather(self, node: ir.Gather) -> None:
        source, positions = node.reads
        stride = source.index.axes[-1].stride
        with self.loop("i", node.size):
            start = self.memory.position(source.index.first_along([source.index.ndim - 1]).reshape([node.size]), [I])
            at = self.memory.entry(positions, [node.size], [I])
            if node.uniform:
                value = self.memory.at(source.node, start + call("first_lane", at) * stride)
            else:
                value = call("gather", self.array(source.node) + start, at, stride)
            self.assign(self.array(node)[I], value)

    @_emit.register
    def _scatter(self, node: ir.Scatter) -> None:
        base, positions, source = node.reads
        (rows, width), shape = base.index.shape, positions.index.shape
        if node not in self.plan.in_place:
            with self.loop("i", node.size):
                self.assign(self.array(node)[I], self.memory.entry(base, [node.size], [I]))
        with self.loop("r", rows) as row, self.loop("i", shape[1]):
            at, value = (self.memory.entry(read, shape, (row, I)) for read in (positions, source))
            into = self.array(self.plan.in_place.get(node, node)) + row * width
            if node.uniform:
                target = into[call("first_lane", at)]
                self.assign(target, target + value if node.adds else value)
            else:
                self.do("scatter", into, at, value, sizes=[node.adds])

    @_emit.register
    def _table_access(self, node: ir.TableAccess) -> None:
        TableEmitter(self, node).emit(self._masked)

    @_emit.register
    def _contract(self, node: ir.Contract) -> None:
        first, second = node.reads
        groups, columns, terms = second.index.shape
        width = math.ceil(columns / math.ceil(columns / self._accumulators))
        whole = columns // width * width
        with self.loop("g", groups, None if node.size <= SHORT else False) as group:  # A long result is in memory.
            for start, stop, count in ((0, whole, width), (whole, columns, columns - whole)):
                if not count:
                    continue
                part = ir.Read(second.node, second.index.slice(1, range(start, stop)))
                shape = (groups, (stop - start) // count, count, terms)
                with self.loop("b", shape[1], unroll=shape[1] == 1) as block:
                    sums = self.declare("vreal", "sums", sizes=[count])
                    with self.loop("j", count, unroll=True) as j:
                        self.assign(sums[j], ZERO)
                    with self.loop("k", terms, unroll=terms * node.size <= SHORT**2) as k:
                        factor = self.memory.entry(first, (groups, terms), (group, k))
                        factor = self.declare("const vreal", "factor", factor)
                        with self.loop("j", count, unroll=True):
                            other = self.memory.entry(part, shape, (group, block, j, k))
                            self.assign(sums[j], call("tt_fma", factor, other, sums[j]))
                    with self.loop("j", count, unroll=True):
                        self.assign(self.array(node)[group * columns + start + block * count + j], sums[j])

    @_emit.register
    def _outer_total(self, node: ir.OuterTotal) -> None:
        rows, columns = sizes = [read.index.size for read in node.reads]
        total = self.memory.total(node, rows * -(-columns // self.lanes))
        sides = (self._masked(self.memory.entry(read, [read.index.size], [I])) for read in node.reads)
        self.do("add_outer", total, *(call("function", I, side) for side in sides), sizes=sizes)

    def _masked(self, term: Expression) -> Expression:
        """Return a term of a total, with 0 in spare lanes and for the paths that skip this node of the tree."""
        if verdict := self._program.tree_fields.get("verdict"):
            term = select(self.array(verdict)[0].not_equal(ZERO), term, ZERO)
        return call("active", term, GROUP)


class Accumulator:
    """An accumulator emits a reduction of `count` terms, in the one order that both mappings keep.

    In an interleaved reduction, term k goes to partial sum k mod `ways`, as it would in a vector. After each block of
    terms, the partial sums are added pairwise into the total. That also hides the latency of an addition, and loses
    less to rounding.
    """

    def __init__(self, out: Emitter, name: str, reduction: LoopReduction, count: int) -> None:
        primitive, start, interleaved = reduction
        self._out, self._primitive, self._start, self._count = out, primitive, loops.splat(start), count
        self._ways = out.ways if interleaved else 1
        self._block = block_length(count, out.ways, out.warps) if interleaved else count
        self._partial = out.declare("vreal", f"{name}_partial", sizes=[self._ways])
        self._total = out.declare("vreal", f"{name}_total", self._start) if count > self._block else None
        self._clear()

    def add(self, k: Expression, *term: Expression) -> None:
        """Emit the code that takes in term `k`, which is one value or the two factors of a product."""
        partial = self._partial[k & self._ways - 1]
        self._out.assign(partial, call("tt_fma", *term, partial) if term[1:] else call(self._primitive, partial, *term))
        if self._total is not None:
            with self._out.when(call("RARELY", ((k + 1) % self._block).equals(0))):
                self._out.assign(self._total, call(self._primitive, self._total, self._by_halves()))
                self._clear()

    def result(self) -> Expression:
        if self._total is None:
            return self._by_halves()
        return call(self._primitive, self._total, self._by_halves()) if self._count % self._block else self._total

    def _clear(self) -> None:
        with self._out.loop("way", self._ways, unroll=True) as way:
            self._out.assign(self._partial[way], self._start)

    def _by_halves(self) -> Expression:
        sums = [self._partial[way] for way in range(self._ways)]
        while half := len(sums) // 2:
            sums = [call(self._primitive, *pair) for pair in zip(sums[:half], sums[half:], strict=True)]
        return sums[0]


def noise_address(node: ir.Noise) -> tuple[Term, ...]:
    """Return the key, step, path and stream that identify a node's normals."""
    return KEY, STEP + node.normal.ahead, PATH, node.normal.stream
