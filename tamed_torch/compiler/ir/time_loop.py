"""This module emits the loop over time that surrounds a program's stages, in either mapping.

A group is the paths that one vector carries, and a tile is a few groups that advance together. A task is the unit of
work that one thread takes, and it runs every step of the launch on each of its tiles.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from tamed_torch.compiler.ir import loops
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.emitter import GROUP_INDEX, ITERATION, KEY, RESUME_AT, Emitter
from tamed_torch.compiler.ir.loops import GROUP, ROW, ZERO, Expression, For, I, anywhere, argument, call
from tamed_torch.compiler.ir.memory import CONSTANTS, TABLES, MemoryLayout
from tamed_torch.compiler.ir.walk import ALLOWANCE, WalkEmitter
from tamed_torch.support.errors import FusionError

# A C++ compiler's time grows faster than the number of statements. The limit is a judgement, which trades the size of
# the largest step that fuses against the wait for its build.
_MOST_STATEMENTS = 12_000
# A step that costs less than _SHORT_STEP gets tiles of up to _MOST_GROUPS groups. Both are judgements: more groups hide
# more latency, but leave fewer tiles for the threads.
_SHORT_STEP, _MOST_GROUPS = 1000, 4
_FEW_CONSTANTS = 128
_TASK, _FIRST, _SLOT, _STOP = map(Expression, ("task", "first", "slot", "stop"))


@dataclass(frozen=True)
class TaskCode:
    """This holds the statements that one task runs, and the sizes of the memory that they expect."""

    program: ir.Program
    body: list[loops.Statement]
    memory: MemoryLayout
    arena_size: int
    shares_work: bool  # This is true if several threads can work on one path.
    lanes: int
    tile: int  # This many groups of paths take each step one after another.
    # Beyond `arena_size`, a walk needs this much for each level of depth, and for each node of its trail.
    level_size: int
    trail_size: int

    @property
    def runs_on_a_list(self) -> bool:
        """Whether lanes carry paths that can end, and so take them from a list of those that have not."""
        return self.program.runs_while is not None and self.lanes > 1 and self.program.paths > 1


def time_loop(program: ir.Program, emitter: Emitter) -> TaskCode:
    """Emit the code of a task, and raise `FusionError` if it would take too long to build."""
    code = _TimeLoopEmitter(program, emitter).build()
    if (length := loops.length(code.body)) > _MOST_STATEMENTS:
        raise FusionError(
            f"its kernel would have {length:,} statements that do not repeat, and over {_MOST_STATEMENTS:,} take too "
            "long to build"
        )
    return code


class _TimeLoopEmitter:
    def __init__(self, program: ir.Program, out: Emitter) -> None:
        self._program, self._lanes, self._out = program, out.lanes, out
        self._resident: dict[ir.Node, Expression] = {
            **{old: out.memory.port("carried", number) for number, (old, _) in enumerate(program.updates)},
            **{node: out.memory.port("path constants", at) for at, node in enumerate(out.memory.path_constants)},
        }
        self._in_variables = [node for node in self._resident if node not in out.plan.offsets]
        self._tree = WalkEmitter(out, program) if program.tree else None
        # A short step is one chain of dependent instructions, and interleaving several groups hides its latency. A
        # second thread gains more still, so there are at least two tiles wherever there are two groups.
        is_short = out.lanes > 1 and program.usual_cost < _SHORT_STEP and not out.plan.arena_size
        self._tile = max(1, min(_MOST_GROUPS, -(-program.paths // out.lanes) // 2)) if is_short else 1

    def build(self) -> TaskCode:
        out, tree, width = self._out, self._tree, self._tile * self._lanes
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
        body = [*self._constants(), *out.body]
        return TaskCode(
            self._program, body, out.memory, out.arena_size, out.shares_work, self._lanes, self._tile, *sizes
        )

    def _constants(self) -> list[loops.Statement]:
        """Declare the constants. No store can alias a local copy, so the work on a few is hoisted out of the loop."""
        out, source, count = loops.Builder(), argument("constants"), self._out.memory.constants_size
        if self._lanes > 1 and 0 < count <= _FEW_CONSTANTS:
            out.declare("real", CONSTANTS.name, sizes=[count])
            with out.loop("i", count, unroll=True):
                out.assign(CONSTANTS[I], source[I])
        else:
            out.declare("const real* __restrict__", CONSTANTS.name, source)
        return out.body

    def _tile_of_paths(self) -> None:
        """Emit the code that loads a tile's state, takes its steps, and stores the state again."""
        out, name, walks = self._out, self._out.memory.name, self._program.attempt is not None
        # The cost of a walk is not known ahead, so a task stops when it has used up its allowance of tree nodes, and
        # the next launch resumes from there.
        done = argument("iterations_done")[(_FIRST - argument("begin")) // (self._tile * self._lanes)]
        out.declare("const index", RESUME_AT.name, done if walks else 0)
        goes_on = (ITERATION < _STOP).logical_and(ALLOWANCE >= 0) if walks else ITERATION < _STOP
        if walks:
            out.jump_if(call("not", (RESUME_AT < _STOP).logical_and(ALLOWANCE >= 0)), "continue")
        for node in self._in_variables:
            out.declare("vreal", f"tile_{name(node)}", sizes=[self._tile, node.size])
        for node in self._program.nodes:
            if isinstance(node, ir.Noise):
                out.allocate_noise(node, self._tile)
        with self._each_group():
            for node, port in self._resident.items():
                out.load(node, port, 0)
        out.declare("index", "reached", RESUME_AT)
        with out.inside(For(ITERATION, RESUME_AT, goes_on, 1, None, [])):
            from_the_end = argument("steps") - 1 - ITERATION
            out.declare("const index", ROW.name, call("conditional", argument("backward"), from_the_end, ITERATION))
            out.declare("const index", _SLOT.name, call("conditional", argument("slots"), argument("slots")[ROW], -1))
            with self._each_group():
                with self._while_running():
                    self._step()
                self._keep()
            out.assign(Expression("reached"), ITERATION + 1)
        if walks:
            out.assign(done, Expression("reached"))
        with self._each_group():
            for old, _ in self._program.updates:
                out.store(old, self._resident[old], 0)

    @contextlib.contextmanager
    def _each_group(self) -> Iterator[None]:
        out, first = self._out, _FIRST + GROUP_INDEX * self._lanes
        has_paths = (self._tile > GROUP_INDEX).logical_and(first < argument("end"))
        with out.inside(For(GROUP_INDEX, 0, has_paths, 1, "never", [])):
            out.declare("const Group", GROUP.name, call("make_group", first, argument("end")))
            for name in map(out.memory.name, self._in_variables):
                out.declare("auto&", name, Expression(f"tile_{name}")[GROUP_INDEX])
            yield

    def _while_running(self) -> contextlib.AbstractContextManager[object]:
        """Skip a group whose paths have all ended. A flag in memory that threads share could change under a reader."""
        at = self._program.runs_while
        if at is None or self._program.state[at] not in self._in_variables:
            return contextlib.nullcontext()
        flag = self._out.array(self._program.state[at])[0]
        return self._out.when(anywhere(call("active", flag, GROUP).not_equal(ZERO)))

    def _step(self) -> None:
        """Emit one step for one group."""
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
            with out.when(call("RARELY", anywhere(call("active", out.failed, GROUP).not_equal(ZERO)))):
                out.assign(_STOP, ITERATION)

    def _keep(self) -> None:
        """Save the new state if the step has a slot among the kept states."""
        out, program = self._out, self._program
        with out.when(call("RARELY", _SLOT >= 0)):
            for number, old in enumerate(program.state):
                port = out.memory.port("kept", number)
                with out.when(port.field("data")):
                    out.store(old, port, _SLOT)
