"""The loops of each stage of a scheduled program, with a lane or a thread for each path."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tamed_torch.compiler.ir import nest
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Index
from tamed_torch.compiler.ir.memory import Memory
from tamed_torch.compiler.ir.nest import GROUP, ONE, ROW, SHORT, ZERO, Expression, I, Term, argument, call, select
from tamed_torch.compiler.ir.repeats import repeats
from tamed_torch.compiler.ir.schedule import Block, Section, schedule
from tamed_torch.compiler.ir.sweeps import VECTORS_A_BLOCK

_LIGHT_LOOP = 10  # Instructions an entry. In a heavier loop, a partial sum's trip to memory is hidden.
KEY, MEMBER, OPENING, TURN = map(Expression, ("key", "member", "opening", "turn"))
STEP, PATH = argument("first_step") + ROW, argument("first_path") + GROUP.field("first")


class Stages(nest.Builder):
    """`lanes` paths go together. A long sum takes its terms in turn into `ways` partial ones."""

    def __init__(
        self, program: ir.Program, lanes: int, ways: int, accumulators: int, most_in_variables: int = SHORT
    ) -> None:
        super().__init__()
        self._program, self.lanes, self.ways, self._accumulators = program, lanes, ways, accumulators
        self.plan = schedule(program, most_in_variables)
        self._draws_ahead = program.paths == 1 < lanes
        self.broken, self.arena_size, self.shares_work = Expression("broken"), self.plan.arena_size, False
        self.memory = Memory(program, self.plan)
        self.array = self.memory.array
        self._bodies: dict[str, list[nest.Statement]] = {}
        self._masks: dict[Expression, Expression] = {}  # These are the masks behind values that are 0 or 1.

    def stage(self, stage: str, declared: bool = False) -> None:
        sections = [section for section in self.plan.sections if section.stage == stage]
        for section in sections:
            if not (declared or section.is_turn):
                self._make_room(section)
        if stage not in self._bodies:
            bodies = list(map(self._section, sections))
            self._bodies[stage] = list(self._rolled(bodies, [section.is_turn for section in sections], "n"))
        self.add(*self._bodies[stage])

    def make_room(self, node: ir.Node) -> None:
        if node not in self.plan.offsets:
            self.declare("vreal", self.memory.name(node), sizes=[node.size])

    def make_room_for_noise(self, node: ir.Noise, groups: int) -> None:
        """For what is drawn in one step and used in later ones."""
        if self._draws_ahead:
            self.declare("Drawn", f"drawn_{self.memory.name(node)}")
        elif node.size <= 2:
            self.declare("vreal", f"block_{self.memory.name(node)}", call("zeros"), [groups, 4])

    def begin_checks(self) -> None:
        self.declare("vreal", self.broken.name, ZERO)

    def each_entry(self, size: int) -> contextlib.AbstractContextManager[object]:
        """A loop of `I`, in any order."""
        return self.loop("i", size)

    def fill(self, node: ir.Node, value: Expression) -> None:
        """`value` is entry `I`."""
        with self.each_entry(node.size):
            self.assign(self.array(node)[I], value)

    def load(self, node: ir.Node, port: Expression, row: Term) -> None:
        self.fill(node, call("load", port, row, I, GROUP))

    def store(self, node: ir.Node, port: Expression, row: Term) -> None:
        with self.each_entry(node.size):
            self.do("store", port, row, I, GROUP, self.array(node)[I])

    # Sections

    def _make_room(self, section: Section) -> None:
        for node in section.nodes:
            if node in self.plan.stored:
                self.make_room(node)

    def _section(self, section: Section) -> list[nest.Statement]:
        body: list[nest.Statement] = []
        with self.into(body):
            if section.is_turn:
                self._make_room(section)
            for block in section.blocks:
                if block.size is None:
                    self._standalone(block.nodes[0])
                else:
                    self._fused(block, block.size)
        return [nest.Scope(body)] if section.is_turn else body

    def _rolled(
        self, bodies: Sequence[list[nest.Statement]], alike: Sequence[bool], name: str
    ) -> Iterator[nest.Statement]:
        """Of the bodies that may be `alike`, those become a loop whose code is the same but for places in memory."""
        offsets, done = [list[int]() for _ in bodies], 0
        outlines = [nest.outline(body, offsets[at]) if alike[at] else at for at, body in enumerate(bodies)]
        for repeat in repeats(outlines, fewest_turns=3, fewest_items=3):
            yield from _joined(bodies[done : repeat.start])
            table = np.concatenate(offsets[repeat.start : repeat.stop]).astype(int).reshape(repeat.turns, -1)
            turn, done = Expression(name), repeat.stop
            places = (self.memory.position(Index.of(column), [turn]) for column in table.T)
            body = nest.with_offsets(_joined(bodies[repeat.start :][: repeat.period]), places)
            yield nest.For(turn, 0, turn < repeat.turns, 1, "never", body)
        yield from _joined(bodies[done:])

    # Loops shared by several nodes

    def _fused(self, block: Block, size: int) -> None:
        rows = block.rows or 1
        shape = (rows, size // rows)
        with self.loop("r", rows) as row:
            folds = {
                node: RunningFold(self, self.memory.name(node), node.primitive, node.start, shape[1], shape[1] > SHORT)
                for node in block.nodes
                if isinstance(node, ir.Reduce)
            }
            is_light = sum(node.cost for node in block.nodes) <= _LIGHT_LOOP * size
            in_rounds = folds and is_light and shape[1] > SHORT and self.lanes > 1
            with self._in_rounds(shape[1]) if in_rounds else self.loop("i", shape[1]):
                self._fused_body(block, shape, (row, I), folds)
            for node, fold in folds.items():
                self.assign(self.array(node)[row], fold.result())

    @contextlib.contextmanager
    def _in_rounds(self, count: int) -> Iterator[None]:
        """A loop of `I`, unrolled once through the partial sums, so that those stay in registers."""
        with self.loop("lap", -(-count // self.ways), unroll=False) as lap, self.loop("way", self.ways, True) as way:
            self.declare("const index", I.name, lap * self.ways + way)
            with self.when(count > I) if count % self.ways else contextlib.nullcontext():
                yield

    def _fused_body(
        self, block: Block, shape: Sequence[int], entry: Sequence[Term], folds: dict[ir.Reduce, "RunningFold"]
    ) -> None:
        here, stores = self.memory.position(Index.dense(shape), entry), []
        values: dict[ir.Node, Expression] = {}
        for node in block.nodes:
            operands = [values.get(read.node) or self.memory.entry(read, shape, entry) for read in node.reads]
            if isinstance(node, ir.Total):
                total = self.memory.total(node, node.size)[here]
                self.assign(total, total + self._counted(operands[0]))
            elif isinstance(node, ir.Reduce):
                folds[node].add(I, operands[0])
            else:
                assert isinstance(node, ir.Map)
                values[node] = value = self._applied(self.memory.name(node), node.primitive, operands)
                if node in self.plan.stored or node in self.plan.in_place:
                    stores.append(nest.Assign(self.array(self.plan.in_place.get(node, node))[here], value))
        self.add(*stores)  # Last, since an update in place must follow every read of the old entry.

    def _applied(self, name: str, primitive: str, operands: Sequence[Expression]) -> Expression:
        if primitive == "where":
            value = select(self._mask(operands[0]), *operands[1:])
        elif primitive == "assume":
            self._break_unless(self._mask(operands[1]))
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
        return self._masks.get(value) or value.differs(ZERO)

    def _break_unless(self, holds: Expression) -> None:
        self.assign(self.broken, select(holds, self.broken, ONE))

    # Nodes with loops of their own

    def _standalone(self, node: ir.Node) -> None:
        self._of_its_kind(node)

    @functools.singledispatchmethod
    def _of_its_kind(self, node: ir.Node) -> None:
        raise TypeError(f"a {type(node).__name__} has no loops of its own")

    @_of_its_kind.register
    def _feed(self, node: ir.PathFeed) -> None:
        self.load(node, self.memory.port("feeds", node.position), ROW)

    @_of_its_kind.register
    def _noise(self, node: ir.Noise) -> None:
        if not node.operands or node.size <= 2:  # So few share their block with the next step's.
            self._draw(node)
            return
        with self.when(nest.anywhere(self.memory.at(node.operands[0].node, 0).differs(ZERO))):
            self._draw(node)
        with self.otherwise():
            self.fill(node, ZERO)

    def _draw(self, node: ir.Noise) -> None:
        name, array, where = self.memory.name(node), self.array(node), noise_address(node)
        if self._draws_ahead:
            self.do("draw_ahead", array, Expression(f"drawn_{name}"), *where, sizes=[node.size])
        elif node.size > 2:
            self.do("draw", array, *where, sizes=[node.size])
        else:
            block, empty = Expression(f"block_{name}")[MEMBER], TURN.equals(OPENING)
            self.do("draw_few", array, block, empty, argument("backward"), *where, sizes=[node.size])

    @_of_its_kind.register
    def _assemble(self, node: ir.Assemble) -> None:
        bodies = [list[nest.Statement]() for _ in node.operands]
        for part, (read, targets) in enumerate(zip(node.operands, node.targets, strict=True)):
            with self.into(bodies[part]):
                self._patch(node, read, targets, node.adds and part > 0)
        self.add(*self._rolled(bodies, [len(bodies) > 2 * SHORT] * len(bodies), "part"))

    def _patch(self, node: ir.Assemble, read: ir.Read, targets: Index, adds: bool) -> None:
        shape = (math.prod(targets.shape[:-1]), *targets.shape[-1:]) if targets.size > SHORT else (1, targets.size)
        with self.loop("r", shape[0]) as row, self.loop("i", shape[1]):
            target, value = (self.memory.entry(each, shape, (row, I)) for each in (ir.Read(node, targets), read))
            self.assign(target, target + value if adds else value)

    @_of_its_kind.register
    def _scan(self, node: ir.Scan) -> None:
        (read,) = node.operands
        rows, count = shape = read.index.shape
        with self.loop("r", rows) as row:
            running = self.declare("vreal", "running", self.memory.entry(read, shape, (row, 0)))
            self.assign(self.array(node)[row * count], running)
            with self.loop("i", count - 1):
                self.assign(running, call(node.primitive, running, self.memory.entry(read, shape, (row, I + 1))))
                self.assign(self.array(node)[row * count + I + 1], running)

    @_of_its_kind.register
    def _gather(self, node: ir.Gather) -> None:
        source, positions = node.operands
        stride = source.index.axes[-1].stride
        with self.loop("i", node.size):
            start = self.memory.position(source.index.once([source.index.ndim - 1]).reshape([node.size]), [I])
            at = self.memory.entry(positions, [node.size], [I])
            if node.uniform:
                value = self.memory.at(source.node, start + call("first_lane", at) * stride)
            else:
                value = call("gather", self.array(source.node) + start, at, stride)
            self.assign(self.array(node)[I], value)

    @_of_its_kind.register
    def _scatter(self, node: ir.Scatter) -> None:
        base, positions, source = node.operands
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

    @_of_its_kind.register
    def _contract(self, node: ir.Contract) -> None:
        first, second = node.operands
        groups, columns, terms = second.index.shape
        width = math.ceil(columns / math.ceil(columns / self._accumulators))
        whole = columns // width * width
        with self.loop("g", groups) as group:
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

    @_of_its_kind.register
    def _outer_total(self, node: ir.OuterTotal) -> None:
        rows, columns = sizes = [read.index.size for read in node.operands]
        total = self.memory.total(node, rows * -(-columns // self.lanes))
        sides = (self._counted(self.memory.entry(read, [read.index.size], [I])) for read in node.operands)
        self.do("add_outer", total, *(call("function", I, side) for side in sides), sizes=sizes)

    def _counted(self, term: Expression) -> Expression:
        """Nothing from a spare lane, nor from a path that sits the node out."""
        if verdict := self._program.told.get("verdict"):
            term = select(self.array(verdict)[0].differs(ZERO), term, ZERO)
        return call("active", term, GROUP)


class RunningFold:
    """A sum, or another fold, of `count` terms, in the one order that both mappings keep.

    If `interleaved`, term k goes to partial sum k mod `ways`, as it would in a vector. After each block of terms, those
    are added by halves into the total. That also hides the latency of an addition, and loses less to rounding.
    """

    def __init__(self, out: Stages, name: str, primitive: str, start: float, count: int, interleaved: bool) -> None:
        self._out, self._primitive, self._start, self._count = out, primitive, nest.splat(start), count
        self._ways = out.ways if interleaved else 1
        self._block = VECTORS_A_BLOCK * self._ways if interleaved else count
        self._partial = out.declare("vreal", f"{name}_partial", sizes=[self._ways])
        self._total = out.declare("vreal", f"{name}_total", self._start) if count > self._block else None
        self._clear()

    def add(self, k: Expression, *term: Expression) -> None:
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
    return KEY, STEP + node.normal.ahead, PATH, node.normal.stream


def _joined(bodies: Sequence[list[nest.Statement]]) -> list[nest.Statement]:
    return [statement for body in bodies for statement in body]
