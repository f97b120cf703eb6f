"""This module emits the depth-first walk over one step's tree. `engines/walk.py` is the same walk in Python.

The lanes of a vector walk together. Each holds the depth of the next node that it needs, and is masked on the other
nodes. After the schedule's arena, a walk keeps a stack with the noise of the pending right half at each depth. A
backward walk also keeps its trail there, which is the inputs of every node that it has taken.
"""

import math
from collections.abc import Callable, Iterator, Sequence

from tamed_torch.brownian.tree import MOST_DEPTH, SOUND
from tamed_torch.compiler.ir import loops
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.emitter import PATH, STEP, Emitter
from tamed_torch.compiler.ir.loops import GROUP, ONE, ZERO, Expression, I, anywhere, argument, call, select, splat

# These name the rows of the port "tallies", in the order that `Walk` documents.
TALLIES = ("unsound nodes", "splits", "longest trail")
ALLOWANCE = Expression("allowance")
# Up to this cost, the attempt on the root gets a copy of the code to itself. The limit is a judgement: a costlier step
# gains less from the copy than compiling it takes.
_WORTH_REPEATING = 5000
_AT, _PLACE, _HALVES, _WANTED, _SPLITS, _TAKEN, _PRESENT, _VERDICT = map(
    Expression, ("at", "place", "halves", "wanted_depth", "splits", "taken", "present", "verdict")
)
# A lane that refines holds the depth of the node that passed its test. Any other lane holds a depth beyond the tree's.
_PASSED, _NOT_PASSED = Expression("passed_depth"), splat(MOST_DEPTH + 1)
_REFINES = argument("refine") > 0
_DEPTH = _PLACE.field("depth")


class WalkEmitter:
    """This emitter adds the code for a step's tree: the fields of a `TreeNode`, and the walk if the tree has one."""

    def __init__(self, out: Emitter, program: ir.Program) -> None:
        assert program.tree is not None
        self._out, self._program, self._tree = out, program, program.tree
        self._fields = {field: out.array(node) for field, node in program.tree_fields.items()}
        self._size = math.prod(self._tree.shape)
        self._sizes = (self._size, self._tree.areas)
        self._noise = [out.array(node) for node in program.noise]
        self._trail: list[ir.Node] = []
        if program.attempt and "verdict" in program.tree_fields:
            self._trail = [*program.attempt.parts, *program.noise, *program.tree_fields.values()]
        self.level_size = self._size * self._tree.noises
        self.trail_size = sum(node.size for node in self._trail)

    def begin(self) -> None:
        """Emit the step's inputs, and set up the root of the tree."""
        out = self._out
        out.stage("inputs")
        for node in self._program.tree_fields.values():
            out.allocate(node)
        out.declare("const NoiseAddress", _AT.name, call("make_noise_address", argument("seed"), STEP, PATH))
        out.declare("Place", _PLACE.name, call("root_place"))
        self._fill_fields()

    def walk(self, attempt: ir.AttemptNodes) -> None:
        out = self._out
        if self._trail or self._program.usual_cost > _WORTH_REPEATING:
            self._descend(attempt, root_is_tried=False)
            return
        # The root is peeled off the loop, so the C++ compiler knows its place and skips the walk's bookkeeping.
        out.stage("attempt")
        with out.when(call("RARELY", call("either", _REFINES, anywhere(self._holds(attempt.doubt))))):
            self._descend(attempt, root_is_tried=True)
        with out.otherwise():
            for part, proposal in zip(attempt.parts, attempt.proposals, strict=True):
                out.fill(part, out.array(proposal)[I])

    def _descend(self, attempt: ir.AttemptNodes, root_is_tried: bool) -> None:
        """Emit the loop over the nodes of the tree. With `root_is_tried`, the first attempt has been made."""
        out = self._out
        out.declare("const Array", _HALVES.name, loops.ARENA + out.arena_size)
        out.declare("vreal", _WANTED.name, ZERO)
        out.declare("vreal", _SPLITS.name, ZERO)
        out.declare("vreal", _PASSED.name, _NOT_PASSED)
        out.declare("index", _TAKEN.name, 0)
        with out.inside(loops.Forever([])):
            if not root_is_tried:
                out.stage("attempt")
            doubted = self._judge(attempt)
            with out.when(call("RARELY", _REFINES)):
                self._refine()
            takes = out.declare("const auto", "takes", _VERDICT.not_equal(ZERO))
            if self._trail:
                # The forward run measured the trail, so it cannot be longer. This test only keeps the memory safe.
                with out.when(anywhere(takes).logical_and(argument("trail") > _TAKEN)):
                    out.assign(self._fields["verdict"][0], _VERDICT)
                    for node, entry in self._trail_entries():
                        with out.each_entry(node.size):
                            out.assign(entry, out.array(node)[I])
                    out.assign(_TAKEN, _TAKEN + 1)
            self._commit(list(zip(attempt.parts, attempt.proposals, strict=True)), takes)
            out.jump_if(_DEPTH.equals(0).logical_and(call("not", call("either", _REFINES, doubted))), "break")
            self._move_on(takes)
            self._fill_fields()
            if root_is_tried:
                out.stage("attempt", declared=True)
        if self._trail:
            self._retrace()

    def _retrace(self) -> None:
        """Emit the loop that runs the backward step on each node of the trail, the last one first."""
        out = self._out
        with out.inside(loops.Forever([])):
            out.jump_if(_TAKEN.equals(0), "break")
            out.assign(_TAKEN, _TAKEN - 1)
            for node, entry in self._trail_entries():
                out.fill(node, entry)
            out.stage("step")
            self._commit(self._program.updates, self._fields["verdict"][0].not_equal(ZERO))

    def _judge(self, attempt: ir.AttemptNodes) -> Expression:
        """Emit each lane's verdict on the node, and return the test of whether any lane was in doubt."""
        out = self._out
        out.declare("const auto", _PRESENT.name, _WANTED.equals(splat(_DEPTH)))
        out.declare("vreal", _VERDICT.name, select(_PRESENT, splat(SOUND), ZERO))
        doubted = out.declare("const bool", "doubted", anywhere(_PRESENT & self._holds(attempt.doubt)))
        with out.when(call("RARELY", doubted)):
            budget = splat(call("conditional", argument("depth") > _DEPTH, argument("budget"), 0))
            out.assign(self._fields["spent"][0], select(budget <= _SPLITS, ONE, ZERO))
            out.stage("review")
            out.assign(_VERDICT, select(_PRESENT, out.array(attempt.verdict)[0], ZERO))
            for proposal, reviewed in zip(attempt.proposals, attempt.reviewed, strict=True):
                out.fill(proposal, out.array(reviewed)[I])
        return doubted

    def _refine(self) -> None:
        """Emit the split of a sound node that is less than `refine` levels below the first sound node above it."""
        out = self._out
        sound = out.declare("const auto", "sound", _VERDICT.equals(splat(SOUND)))
        out.assign(_PASSED, select(sound, call("minimum", _PASSED, splat(_DEPTH)), _PASSED))
        wanted = call("minimum", _PASSED + splat(argument("refine")), splat(argument("depth")))
        forced = out.declare("const auto", "forced", sound & (splat(_DEPTH) < wanted))
        out.assign(_VERDICT, select(forced, ZERO, _VERDICT))
        out.assign(_SPLITS, _SPLITS - select(forced, ONE, ZERO))

    def _move_on(self, takes: Expression) -> None:
        """Emit the move to the left half if any lane splits, and otherwise to the next node or out of the loop."""
        out = self._out
        halving = out.declare("const auto", "halving", _PRESENT & _VERDICT.equals(ZERO))
        after = out.declare("const Place", "next", call("successor", _PLACE))
        out.assign(_WANTED, select(halving, splat(_DEPTH + 1), select(_PRESENT, splat(after.field("depth")), _WANTED)))
        out.assign(_SPLITS, _SPLITS + select(halving, ONE, ZERO))
        if not self._trail:
            out.assign(_TAKEN, _TAKEN + anywhere(takes))
            with out.when(anywhere(unsound := splat(SOUND) < _VERDICT)):
                self._tally("unsound nodes", lambda count: count + select(unsound, ONE, ZERO))
        with out.when(anywhere(halving)):
            self._enter_left_half()
        with out.otherwise():
            with out.when(after.field("depth").equals(0)):
                if not self._trail:
                    with out.when(_TAKEN > 1):
                        self._tally("splits", lambda count: count + _SPLITS)
                        self._tally("longest trail", lambda longest: call("maximum", longest, splat(_TAKEN)))
                out.add(loops.Jump("break"))
            out.assign(_PLACE, after)
            out.assign(_PASSED, select(splat(_DEPTH) > _PASSED, _PASSED, _NOT_PASSED))
            for number, node in enumerate(self._program.noise):
                out.fill(node, _HALVES[(_DEPTH - 1) * self.level_size + number * self._size + I])
        out.assign(ALLOWANCE, ALLOWANCE - 1)

    def _enter_left_half(self) -> None:
        out = self._out
        rights = [_HALVES + (_DEPTH * self.level_size + number * self._size) for number in range(len(self._noise))]
        if self._tree.halves:
            for noise, right, suffix in zip(self._noise, rights, ("", "_area"), strict=False):
                with out.each_entry(self._size):
                    out.assign(noise[I], self._fields["left" + suffix][I])
                    out.assign(right[I], self._fields["right" + suffix][I])
        else:
            self._halve(self._noise, rights)
        out.assign(_PLACE, call("left_half", _PLACE))

    def _fill_fields(self) -> None:
        """Emit the fields of the `TreeNode` that follow from its place in the tree."""
        out, fields = self._out, self._fields
        if self._tree.walk:
            for field in ("start", "length", "root", "last"):
                out.assign(fields[field][0], splat(call(f"{field}_of", _PLACE)))
        if self._tree.dense_output:
            with out.inside(loops.Scope([])):
                within = call("fraction_within", _PLACE, argument("output_fractions")[loops.ROW])
                fraction = out.declare("const double", "fraction", within)
                out.assign(fields["output_fraction"][0], splat(fraction))
                if self._tree.bridges:
                    out.do("draw_bridge", fields["bridge"], _AT, _PLACE, self._noise[-1], fraction, sizes=self._sizes)
        if self._tree.halves:
            self._halve(*([fields[side], fields.get(f"{side}_area", fields[side])] for side in ("left", "right")))

    def _halve(self, lefts: Sequence[Expression], rights: Sequence[Expression]) -> None:
        arrays = (pair[end] for pair in (self._noise, lefts, rights) for end in (0, -1))
        self._out.do("halve", _AT, _PLACE, *arrays, sizes=self._sizes)

    def _holds(self, predicate: ir.Node) -> Expression:
        return self._out.array(predicate)[0].not_equal(ZERO)

    def _commit(self, updates: Sequence[tuple[ir.Node, ir.Node]], mask: Expression) -> None:
        """Emit the assignment of each new value to its old node, in the lanes of `mask`."""
        for old, new in updates:
            self._out.fill(old, select(mask, self._out.array(new)[I], self._out.array(old)[I]))

    def _trail_entries(self) -> Iterator[tuple[ir.Node, Expression]]:
        """Yield each node that the trail saves, and the address of its entry `I` in the current record."""
        offset = 0
        for node in self._trail:
            yield node, _HALVES[argument("depth") * self.level_size + _TAKEN * self.trail_size + offset + I]
            offset += node.size

    def _tally(self, name: str, update: Callable[[Expression], Expression]) -> None:
        where = (self._out.memory.port("tallies"), TALLIES.index(name), 0, GROUP)
        self._out.do("store", *where, update(call("load", *where)))
