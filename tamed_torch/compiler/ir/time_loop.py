"""A program's whole time loop as a nest, around the stages of either mapping."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from tamed_torch.compiler.ir import nest
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.memory import CONSTANTS, TABLES, Memory
from tamed_torch.compiler.ir.nest import GROUP, ROW, ZERO, Expression, For, I, anywhere, argument, call
from tamed_torch.compiler.ir.statements import KEY, MEMBER, OPENING, TURN, Stages
from tamed_torch.compiler.ir.walk import ALLOWANCE, TreeWalk
from tamed_torch.support.errors import FusionError

_MOST_STATEMENTS = 12_000  # A compiler's time grows faster than this number does.
_TASK, _FIRST, _SLOT, _STOP = map(Expression, ("task", "first", "slot", "stop"))


@dataclass(frozen=True)
class Mapped:
    """What one task does, and the memory that it expects."""

    program: ir.Program
    body: list[nest.Statement]
    memory: Memory
    arena_size: int
    shares_work: bool  # Whether several threads can work on one path.
    lanes: int
    tile: int  # Groups of paths that take turns.
    # Beyond `arena_size`, a walk needs this much for each level of depth, and for each node of its trail.
    level_size: int
    trail_size: int


def time_loop(program: ir.Program, stages: Stages) -> Mapped:
    mapped = _TimeLoop(program, stages).build()
    if (length := nest.length(mapped.body)) > _MOST_STATEMENTS:
        raise FusionError(
            f"its kernel would have {length:,} statements that do not repeat, and over {_MOST_STATEMENTS:,} take too "
            "long to build"
        )
    return mapped


class _TimeLoop:
    def __init__(self, program: ir.Program, out: Stages) -> None:
        self._program, self._lanes, self._out = program, out.lanes, out
        self._resident: dict[ir.Node, Expression] = {
            **{old: out.memory.port("carried", number) for number, (old, _) in enumerate(program.updates)},
            **{node: out.memory.port("path constants", at) for at, node in enumerate(out.memory.path_constants)},
        }
        self._in_variables = [node for node in self._resident if node not in out.plan.offsets]
        self._tree = TreeWalk(out, program) if program.tree else None
        # A short step is one chain of dependent instructions; several groups of paths in turn fill its gaps.
        # A second thread does more for it still, so there are two tiles wherever there are two groups.
        is_short = out.lanes > 1 and program.cost < 1000 and not out.plan.arena_size
        self._tile = max(1, min(4, -(-program.paths // out.lanes) // 2)) if is_short else 1

    def build(self) -> Mapped:
        out, tree, width = self._out, self._tree, self._tile * self._lanes
        out.declare("const real* __restrict__", CONSTANTS.name, argument("constants"))
        out.declare("const int* __restrict__", TABLES.name, argument("tables"))
        out.declare("const Key", KEY.name, call("make_key", argument("seed")))
        out.declare("index", _STOP.name, argument("stops")[_TASK] if self._program.assumes else argument("steps"))
        if self._program.attempt:
            out.declare("index", ALLOWANCE.name, argument("allowance"))
        start, stride = argument("begin") + _TASK * width, argument("tasks") * width
        with out.inside(For(_FIRST, start, argument("end") > _FIRST, stride, None, [])):
            self._tile_of_paths()
        if self._program.assumes:
            out.assign(argument("stops")[_TASK], _STOP)
        sizes = (tree.level_size, tree.trail_size) if tree else (0, 0)
        return Mapped(
            self._program, out.body, out.memory, out.arena_size, out.shares_work, self._lanes, self._tile, *sizes
        )

    def _tile_of_paths(self) -> None:
        out, name, walks = self._out, self._out.memory.name, self._program.attempt is not None
        # Nobody knows ahead what a walk costs, so a task stops when its allowance of nodes is used up.
        done = argument("turns_done")[(_FIRST - argument("begin")) // (self._tile * self._lanes)]
        out.declare("const index", OPENING.name, done if walks else 0)
        goes_on = (TURN < _STOP).and_then(ALLOWANCE >= 0) if walks else TURN < _STOP
        if walks:
            out.jump_if(call("not", (OPENING < _STOP).and_then(ALLOWANCE >= 0)), "continue")
        for node in self._in_variables:
            out.declare("vreal", f"tile_{name(node)}", sizes=[self._tile, node.size])
        for node in self._program.nodes:
            if isinstance(node, ir.Noise):
                out.make_room_for_noise(node, self._tile)
        with self._each_group():
            for node, port in self._resident.items():
                out.load(node, port, 0)
        out.declare("index", "reached", OPENING)
        with out.inside(For(TURN, OPENING, goes_on, 1, None, [])):
            from_the_end = argument("steps") - 1 - TURN
            out.declare("const index", ROW.name, call("choose", argument("backward"), from_the_end, TURN))
            out.declare("const index", _SLOT.name, call("choose", argument("slots"), argument("slots")[ROW], -1))
            with self._each_group():
                self._step()
            out.assign(Expression("reached"), TURN + 1)
        if walks:
            out.assign(done, Expression("reached"))
        with self._each_group():
            for old, _ in self._program.updates:
                out.store(old, self._resident[old], 0)

    @contextlib.contextmanager
    def _each_group(self) -> Iterator[None]:
        out, first = self._out, _FIRST + MEMBER * self._lanes
        with out.inside(For(MEMBER, 0, (self._tile > MEMBER).and_then(first < argument("end")), 1, "never", [])):
            out.declare("const Group", GROUP.name, call("make_group", first, argument("end")))
            for name in map(out.memory.name, self._in_variables):
                out.declare("auto&", name, Expression(f"tile_{name}")[MEMBER])
            yield

    def _step(self) -> None:
        out, program = self._out, self._program
        if program.assumes:
            out.begin_checks()
        if self._tree:
            self._tree.begin()
        if self._tree and program.attempt:
            self._tree.walk(program.attempt)
        else:
            out.stage("step")
            for old, new in program.updates:
                if new not in out.plan.in_place:
                    out.fill(old, out.array(new)[I])
        if program.assumes:
            with out.when(call("RARELY", anywhere(call("active", out.broken, GROUP).differs(ZERO)))):
                out.assign(_STOP, TURN)
        with out.when(_SLOT >= 0):
            for number, old in enumerate(program.state):
                port = out.memory.port("kept", number)
                with out.when(port.field("data")):
                    out.store(old, port, _SLOT)
