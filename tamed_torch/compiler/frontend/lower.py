"""Lowering turns a tape, which works on the whole batch, into a program of what one path computes."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch

from tamed_torch.brownian.tree import Attempt, Tree
from tamed_torch.compiler.frontend import factorisations, lookups, rules
from tamed_torch.compiler.frontend.pairs import Pair
from tamed_torch.compiler.frontend.primitives import assuming, equal
from tamed_torch.compiler.frontend.tape import LEAVES, Call, Indices, Ref, Tape, ancestors, substituted
from tamed_torch.compiler.frontend.values import Paths, PathsFoundLateError, Value, lift, whole
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import Axis, Index
from tamed_torch.loop import Loop, Normal
from tamed_torch.support.errors import FusionError

# A tensor may have this many entries for each path, which is 256 MB in each lane of float32. The limit is a judgement,
# which gives up fusing larger steps to bound a kernel's memory.
_MOST_ENTRIES = 1 << 26
# The results of these operations do not show the dtype in which they work.
_COMPARING = {
    "lt", "le", "gt", "ge", "eq", "ne", "searchsorted", "bucketize", "argmax", "argmin", "any", "all", "isnan", "isinf",
    "isposinf", "isneginf", "logical_not",
}  # fmt: skip
_ON_TABLES = {*lookups.RULES, "accumulate"}
_Input = TypeVar("_Input", bound=ir.Node)


@dataclass(frozen=True)
class LoopSpec:
    """This is what lowering needs to know about a loop. It holds nothing of the user's, so it can key a cache."""

    parts: int
    normals: tuple[Normal, ...]
    per_path_feeds: tuple[bool, ...]
    tallies: bool
    tree: Tree | None
    retraces: bool  # This is true if the loop goes back over steps whose assumptions have already held.
    forgiving: bool
    runs_while: int | None

    @classmethod
    def of(cls, loop: Loop, parts: int, retraces: bool) -> "LoopSpec":
        tree, feeds = loop.tree and loop.wrapped(lambda _: tuple).tree, tuple(feed.per_path for feed in loop.feeds)
        return cls(parts, loop.normals, feeds, loop.tally is not None, tree, retraces, loop.forgiving, loop.runs_while)

    def gradients(self, tape: Tape) -> slice:
        """Return the places of a tape's outputs that are terms of gradients."""
        outputs = tape.outputs if self.retraces else ()
        if outputs and self.tree and self.tree.walk:
            outputs, _ = Attempt.split_off(outputs, len(self.tree.walk.replays or range(self.parts)))
        return slice(self.parts, max(self.parts, len(outputs)))


class Lowered(NamedTuple):
    """This pairs a program with the tape's values that the engine needs after a run.

    The program's sums are the values `summed`, added up over the steps. The loop's `totals` are linear in those.
    """

    program: ir.Program
    summed: Sequence[Ref]
    totals: Sequence[Ref]


def lower(tape: Tape, spec: LoopSpec) -> Lowered:
    """Return the program for a tape, or raise `FusionError` if there can be none.

    The tape's inputs are the state, the normals, the feeds and the fields of a tree's node, in that order. Its outputs
    are the step's and then the attempt's. A forward walk has only the attempt's.
    """
    try:
        return _lowered(_Lowering(tape, spec, guesses_paths=False), tape, spec)
    except PathsFoundLateError:
        return _lowered(_Lowering(tape, spec, guesses_paths=True), tape, spec)


def _lowered(lowering: "_Lowering", tape: Tape, spec: LoopSpec) -> Lowered:
    parts, tree, outputs, attempt = spec.parts, spec.tree, tape.outputs, None
    noise = tuple(lowering.normals[: tree.noises]) if tree else ()
    roots: dict[str, list[Any]] = {}
    checks = lowering.checks
    if tree and tree.walk:
        moving = tree.walk.replays or range(parts)
        outputs, tried = Attempt.split_off(outputs, len(moving))
        attempt, doubt = lowering.attempt(moving, tried), tried.doubt.call
        roots["attempt"] = [*attempt.proposals, attempt.doubt, *(node for at, node in checks.items() if at < doubt)]
        roots["review"] = [*attempt.reviewed, attempt.verdict, *checks.values()]
    next_state, extras = outputs[:parts], outputs[parts:]
    new = [lowering.like_input(part, ref) for part, ref in enumerate(next_state)]
    updates: list[tuple[ir.Carried, ir.Map | ir.Scatter]] = []
    updates += zip(lowering.carried, attempt.proposals if attempt and not new else new, strict=True)

    def summed_by_path(value: Value) -> ir.SumLocation:
        node = value.node
        if isinstance(node, ir.Scatter) and node.adds and ir.is_zero(node.reads[0].node):
            # The gradient of a lookup touches few entries, which are added where the sum is kept.
            carried = ir.Carried(node.size)
            base = whole(carried, node.reads[0].index.shape).read()
            updates.append((carried, replace(node, reads=(base, *node.reads[1:]))))
            return ir.SumLocation(carried, value.index, value.axis)
        carried = ir.Carried(value.index.size)
        so_far = whole(carried, value.index.shape)
        updates.append((carried, ir.Map(carried.size, (so_far.read(), value.read()), "add")))
        return ir.SumLocation(carried, so_far.index, value.axis)

    totals, tallied = ((), extras) if spec.tallies else (extras, ())
    summed, sums = lowering.summed_refs(totals), []
    for value in map(lowering.value, summed):
        if isinstance(value.node, ir.AddToTable):
            sums.append(ir.SumLocation(value.node, value.index))
            continue
        if value.axis is None and not value.summed and lowering.paths > 1:
            raise FusionError("one of its totals does not depend on the state")
        if value.axis is not None and value.paths.outer > 1:
            raise FusionError("one of its totals holds the paths more than once")
        sums.append(_total(value) if value.axis is None else summed_by_path(value))
    tallies = tuple(summed_by_path(lowering.by_path(ref)).node for ref in tallied)
    roots["step"] = [*itertools.chain(*updates), *(entry.node for entry in sums), *checks.values()]
    if tree:  # The inputs must be ready before the tree's own code runs.
        needed = _reachable([*itertools.chain(*roots.values()), *noise, *(attempt.parts if attempt else ())])
        roots = {"inputs": [node for node in needed if not node.reads] + list(lowering.tree_fields.values()), **roots}
    stages = _staged(roots)
    assumes = any(isinstance(node, ir.Map) and node.primitive == "assume" for node in itertools.chain(*stages.values()))
    program = ir.Program(
        paths=lowering.paths, state=lowering.carried, feeds=len(spec.per_path_feeds), updates=tuple(updates),
        tallies=tallies, sums=tuple(sums), stages=stages, assumes=assumes, tree=tree, noise=noise,
        tree_fields=lowering.tree_fields, attempt=attempt, runs_while=spec.runs_while,
    )  # fmt: skip
    return Lowered(program, summed, totals)


class _Lowering:
    """This applies the rules to the calls of a tape, and holds the value of each.

    With `guesses_paths`, a first axis as long as the batch is taken for the path axis even before it meets the state.
    """

    def __init__(self, tape: Tape, spec: LoopSpec, guesses_paths: bool) -> None:
        self._tape, self._guesses_paths = tape, guesses_paths
        (self.paths, *_), self._real = tape.calls[0].results[0]
        self._values: dict[int, Sequence[rules.RealOrComplex]] = {}
        # These calls only transform sums over the paths, so they can wait until the loop has ended.
        self._deferred: set[int] = set()
        self.inputs: list[ir.Node] = []

        self.carried = tuple(self._input(ir.Carried) for _ in range(spec.parts))
        self.normals = [self._input(ir.Noise, (), normal) for normal in spec.normals]
        for position, per_path in enumerate(spec.per_path_feeds):
            self._input(ir.PathFeed if per_path else ir.SharedFeed, position, per_path=per_path)
        fields = spec.tree.told().items() if spec.tree else ()
        self.tree_fields = {name: self._input(ir.TreeField, per_path=shape is not None) for name, shape in fields}
        for number, node in enumerate(self.normals):
            # The node is made again, since it must be younger than what it reads.
            if isinstance(node.normal.needed, int):
                at, flag = self.inputs.index(node), ir.Read(self.inputs[node.normal.needed], Index.dense([1]))
                self.normals[number] = self.inputs[at] = replace(node, reads=(flag,))
                self._values[at] = [replace(self.value(Ref(at)), node=self.inputs[at])]

        checked = {ref: tape.calls[ref.call].args[0].call for ref in tape.assumptions}
        raising = {ref: call for ref, call in checked.items() if tape.calls[call].name in factorisations.CHECKED}
        self._forgiven = set(raising.values() if spec.forgiving else ())
        assumed = [ref for ref in tape.assumptions if not spec.retraces and checked[ref] not in self._forgiven]
        for number in sorted({ref.call for ref in ancestors(tape.calls, (*tape.outputs, *assumed))}):
            call = tape.calls[number]
            if call.func is not None and all(self._can_wait(ref) for ref in call.refs()):
                self._deferred.add(number)
            elif call.name not in LEAVES:
                self._results(number)
        self.checks = {ref.call: self.value(ref).node for ref in assumed}

    def value(self, ref: Ref) -> Value:
        if isinstance(value := self._result(ref), Pair):
            raise FusionError("one of its results is complex")
        return value

    def by_path(self, ref: Ref) -> Value:
        """Return a value with the paths on its first axis."""
        return self.value(ref).along_paths(0, Paths(self.paths)) if self.paths > 1 else self.value(ref)

    def like_input(self, position: int, ref: Ref) -> ir.Map:
        """Return a new node for the next value of an input, whose shape and dtype that value must keep."""
        old, new = self.value(Ref(position)), self.value(ref)
        if new.shape != old.shape:
            raise FusionError(f"it turns a state of shape {old.shape} into one of shape {new.shape}")
        if new.dtype != old.dtype:
            raise FusionError(f"it computes in {new.dtype} as well as {old.dtype}")
        return self._copy(ref)

    def attempt(self, moving: range, tried: Attempt) -> ir.AttemptNodes:
        """Lower an attempt that advances the inputs at the positions `moving`."""
        proposals, reviewed = (tuple(map(self.like_input, moving, refs)) for refs in (tried.proposal, tried.reviewed))
        proposals = _without_needless_copies(proposals)
        parts = tuple(self.inputs[position] for position in moving)
        return ir.AttemptNodes(parts, proposals, self._copy(tried.doubt), reviewed, self._copy(tried.verdict))

    def summed_refs(self, totals: Iterable[Ref]) -> list[Ref]:
        """Return the values that the kernel must sum, so that torch can finish the totals from them afterwards."""
        calls = self._tape.calls
        refs = ancestors(calls, totals, lambda ref: ref.call in self._deferred)
        return [ref for ref in refs if ref.call not in self._deferred and calls[ref.call].name not in LEAVES]

    def _input(self, kind: type[_Input], *fields: Any, per_path: bool = True) -> _Input:
        """Make a node of this kind for the tape's next input."""
        shape, dtype = self._tape.calls[len(self.inputs)].results[0]
        if dtype != self._real:
            raise FusionError(f"it computes in {dtype} as well as {self._real}")
        shape = (1, *shape[1:]) if per_path else shape
        node = kind(math.prod(shape), *fields)
        # One path needs no path axis: nothing can mix it with another.
        axis = 0 if per_path and self.paths > 1 else None
        self._values[len(self.inputs)] = [Value(node, Index.dense(shape), axis, Paths(self.paths), dtype=dtype)]
        self.inputs.append(node)
        return node

    def _copy(self, ref: Ref) -> ir.Map:
        value = self.by_path(ref)
        return ir.Map(value.index.size, (value.read(),), "copy")

    def _can_wait(self, ref: Ref) -> bool:
        """Return whether a value is still available after the loop, as a constant or as a sum over the paths."""
        if self._tape.calls[ref.call].name in LEAVES or ref.call in self._deferred:
            return True
        value = self._result(ref)
        return isinstance(value, Value) and value.summed

    def _result(self, ref: Ref) -> rules.RealOrComplex:
        results = self._results(ref.call)
        if ref.position >= len(results):
            name = self._tape.calls[ref.call].name
            raise FusionError(f"the compiler has no rule for result {ref.position} of {name}")
        return results[ref.position]

    def _results(self, number: int) -> Sequence[rules.RealOrComplex]:
        if number not in self._values:
            call = self._tape.calls[number]
            is_leaf = call.name in LEAVES
            self._values[number] = [_leaf(number, call)] if is_leaf else self._lower(call, number in self._forgiven)
        return self._values[number]

    def _lower(self, call: Call, forgiven: bool) -> Sequence[rules.RealOrComplex]:
        """Apply the rule for a call. A `forgiven` factorisation gives NaN on failure, and does not stop the kernel."""
        args = substituted(call.args, self._result, Indices.array)
        if forgiven:
            args[-1] = factorisations.NAN_ON_FAILURE
        if call.name == "assume":
            if args[0].summed:
                raise FusionError("it branches on a sum over the paths")
            return [assuming(0, equal(*args))]
        for shape, _ in call.results:
            if math.prod(shape) > _MOST_ENTRIES * self.paths:
                raise FusionError(f"a tensor of shape {shape} is too large for a kernel")
        working = self._working_dtype(call)
        for guess in self._guesses(call, args):
            try:
                return rules.lowered(call, guess, working, self._real)
            except FusionError:
                continue
        return rules.lowered(call, args, working, self._real)

    def _guesses(self, call: Call, args: list[Any]) -> Iterable[list[Any]]:
        """Yield the arguments with the paths on each tensor's first axis, and then with the last tensor left alone.

        The last tensor may hold weights whose first axis only happens to be as long as the batch.
        """

        def batched(arg: Any) -> Any:
            if type(arg) is tuple:
                return tuple(map(batched, arg))
            fits = isinstance(arg, Value) and arg.axis is None and not arg.summed and arg.shape[:1] == (self.paths,)
            return arg.along_paths(0, Paths(self.paths)) if fits and arg.ndim == len(call.results[0][0]) else arg

        if self._guesses_paths and call.name not in _ON_TABLES and call.results[0][0][:1] == (self.paths,):
            last = max(at for at, arg in enumerate(args) if isinstance(arg, Value | Pair) or type(arg) is tuple)
            for spared in (None, last):
                try:
                    yield [arg if at == spared else batched(arg) for at, arg in enumerate(args)]
                except FusionError:
                    continue

    def _working_dtype(self, call: Call) -> torch.dtype:
        """Return the dtype in which torch computes a call."""
        if call.name not in _COMPARING:
            return call.results[0][1]
        sides: list[Any] = []
        for ref in call.refs()[:2]:
            shape, dtype = self._tape.calls[ref.call].results[ref.position]
            stand_in = torch.zeros([1] * bool(shape or "search" in call.name), dtype=dtype, device="cpu")
            sides.append(stand_in.item() if self._tape.calls[ref.call].name == "number" else stand_in)
        return torch.result_type(sides[0], sides[-1])


def _leaf(number: int, call: Call) -> rules.RealOrComplex:
    """Return the value of a captured tensor or number, or of zeros."""
    shape, dtype = call.results[0]
    if call.name == "table":
        return replace(lookups.table(number, shape, *call.args), dtype=dtype)
    stored = call.args[0] if call.args else ()
    if call.name == "zeros" or not math.prod(shape):
        parts = [lift(0)] * 2
    elif dtype.is_complex:
        both = whole(ir.Constant(2 * math.prod(stored), number), (*stored, 2))
        parts = [both.select(-1, 0), both.select(-1, 1)]
    else:
        parts = [whole(ir.Constant(math.prod(stored), number), stored)]
    parts = [replace(part.expand(shape), dtype=dtype.to_real()) for part in parts]
    return Pair(*parts) if dtype.is_complex else parts[0]


def _without_needless_copies(copies: Sequence[ir.Map]) -> tuple[ir.Map, ...]:
    """Replace each copy of a whole map by that map, as long as the nodes stay distinct."""
    nodes: list[ir.Map] = []
    for copy in copies:
        (read,) = copy.reads
        source = read.node
        nodes.append(source if isinstance(source, ir.Map) and read.is_identity() and source not in nodes else copy)
    return tuple(nodes)


def _total(value: Value) -> ir.SumLocation:
    """Make the total that sums a value over all steps and paths."""
    node = value.node
    if isinstance(node, ir.Contract):
        first, second = node.reads
        rows, columns, terms = second.index.shape
        if terms == 1 and second.index.is_constant_along(0):
            reads = (first, ir.Read(second.node, second.index.first_along([0])))
            # The 8 is a judgement: a smaller outer product would not repay the transposes in `add_outer`.
            if min(rows, columns) >= 8:
                return ir.SumLocation(ir.OuterTotal(node.size, reads), value.index)
            node = ir.Map(node.size, (ir.Read(first.node, first.index.expand((rows, columns))), second), "mul")
    return ir.SumLocation(ir.Total(node.size, (ir.Read(node, Index((Axis(node.size, 1),))),)), value.index)


def _staged(roots: dict[str, list[Any]]) -> dict[str, tuple[ir.Node, ...]]:
    """Assign each node to the first stage that needs it."""
    stages, placed = {}, set[ir.Node]()
    for name, wanted in roots.items():
        stages[name] = tuple(node for node in _reachable(wanted) if node not in placed)
        placed.update(stages[name])
    return stages


def _reachable(roots: Iterable[ir.Node]) -> tuple[ir.Node, ...]:
    """Return the roots and all that they read, in an order in which they can run."""
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(read.node for read in node.reads)
    return tuple(sorted(seen, key=lambda node: node.serial))
