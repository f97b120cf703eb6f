"""From a tape to a program, and from the program's sums back to the tape's totals."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian.tree import Tree
from tamed_torch.compiler.frontend import movement
from tamed_torch.compiler.frontend.operations import RULES, truth
from tamed_torch.compiler.frontend.tape import Call, Indices, Ref, Tape, invoke
from tamed_torch.compiler.frontend.values import Value, lift, whole
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.loop import Loop, Normal
from tamed_torch.support.errors import FusionError

_MOST_ENTRIES = 1 << 22
_LEAVES = ("constant", "number")
_Input = TypeVar("_Input", bound=ir.Node)


@dataclass(frozen=True)
class Outline:
    """What lowering needs to know about a loop. It holds nothing of the user's, so it may key a cache."""

    parts: int
    normals: tuple[Normal, ...]
    per_path_feeds: tuple[bool, ...]
    tallies: bool
    tree: Tree | None

    @classmethod
    def of(cls, loop: Loop, parts: int) -> "Outline":
        tree = loop.tree and loop.wrapped(lambda _: tuple).tree
        return cls(parts, loop.normals, tuple(feed.per_path for feed in loop.feeds), loop.tally is not None, tree)


def lower(tape: Tape, outline: Outline) -> ir.Program:
    """The tape's inputs are the state, the normals, the feeds and what a tree tells, in that order.

    Its outputs are the step's and then the attempt's. Going forward, a walk has no need of the step.
    """
    lowering, parts, tree = _Lowering(tape, outline), outline.parts, outline.tree
    outputs, attempt, stages = tape.outputs, None, {}
    noise = tuple(lowering.inputs[parts : parts + tree.noises]) if tree else ()
    if tree and tree.walk:
        moving = tree.walk.replays or range(parts)
        first = len(outputs) - 2 * len(moving) - 2
        attempt, outputs = lowering.attempt(moving, outputs[first:]), outputs[:first]
        stages = {"attempt": [*attempt.proposals, attempt.doubt], "review": [*attempt.reviewed, attempt.verdict]}
    new = [lowering.like_input(part, ref) for part, ref in enumerate(outputs[:parts])]
    updates = list(zip(lowering.carried, attempt.proposals if attempt and not new else new, strict=True))

    def summed_by_path(value: Value) -> ir.Carried:
        carried = ir.Carried(value.index.size)
        updates.append((carried, ir.Map(carried.size, (whole(carried, [-1]).read(), value.read()), "add")))
        return carried

    sums, (totals, tallies) = {}, ((), outputs[parts:]) if outline.tallies else (outputs[parts:], ())
    for ref in lowering.summed_refs(totals):
        value = lowering.value(ref)
        if value.axis is not None:
            carried = summed_by_path(value)
            sums[ref] = ir.Summed(carried, whole(carried, value.index.shape).index, value.axis)
        elif value.summed or lowering.paths == 1:
            sums[ref] = _total(value)
        else:
            raise FusionError("one of its totals does not depend on the state")
    for ref in tallies:
        summed_by_path(lowering.by_path(ref))
    roots: dict[str, list[Any]] = {
        **stages,
        "step": [node for pair in updates for node in pair] + [entry.node for entry in sums.values()],
    }
    if tree:  # What comes from outside is there before the tree's own code runs.
        needed = _reachable([*itertools.chain(*roots.values()), *noise, *(attempt.parts if attempt else ())])
        roots = {"inputs": [node for node in needed if not node.reads] + list(lowering.told.values()), **roots}
    return ir.Program(
        lowering.paths, parts, len(outline.per_path_feeds), tuple(updates), len(tallies), totals, sums,
        _staged(roots), tree, noise, lowering.told, attempt,
    )  # fmt: skip


def finish_totals(tape: Tape, refs: Sequence[Ref], sums: dict[Ref, Tensor], device: torch.device) -> list[Tensor]:
    """Apply, once, the linear operations that the step applies to its sums over the paths."""

    known: dict[Ref, Any] = dict(sums)
    for ref in _ancestors(tape, refs, lambda ref: ref not in sums):
        call = tape.calls[ref.call]
        if call.name == "number":
            known[ref] = tape.numbers[ref.call]
        elif call.name == "constant":
            known[ref] = tape.constants[ref.call].expand(call.results[0][0])
        elif ref not in sums:
            result = invoke(call.func, _substitute(call.args, known.get, lambda indices: indices.tensor().to(device)))
            known[ref] = result[ref.position] if isinstance(result, list | tuple) else result
    return [known[ref] for ref in refs]


def _ancestors(tape: Tape, refs: Iterable[Ref], looks_behind: Callable[[Ref], bool]) -> list[Ref]:
    """Each once, in the tape's order, and `refs` among them."""
    seen, pending = set(), list(refs)
    while pending:
        if (ref := pending.pop()) not in seen:
            seen.add(ref)
            pending += tape.calls[ref.call].refs() if looks_behind(ref) else ()
    return sorted(seen)


class _Lowering:
    def __init__(self, tape: Tape, outline: Outline) -> None:
        self._tape = tape
        (self.paths, *_), self._dtype = tape.calls[0].results[0]
        self._values: dict[int, list[Value]] = {}
        # Calls that only transform sums over the paths. They can wait until the loop has ended.
        self._deferred: set[int] = set()
        self.inputs: list[ir.Node] = []

        self.carried = [self._input(ir.Carried) for _ in range(outline.parts)]
        for normal in outline.normals:
            self._input(ir.Noise, normal)
        for position, per_path in enumerate(outline.per_path_feeds):
            self._input(ir.PathFeed if per_path else ir.SharedFeed, position, per_path=per_path)
        told = outline.tree.told() if outline.tree else {}
        self.told = {name: self._input(ir.Told, per_path=shape is not None) for name, shape in told.items()}

        for number in self._live_calls():
            call = tape.calls[number]
            if call.func is not None and all(self._can_wait(ref) for ref in call.refs()):
                self._deferred.add(number)
            elif call.name not in _LEAVES:
                self.value(Ref(number))

    def value(self, ref: Ref) -> Value:
        if ref.call not in self._values:
            self._values[ref.call] = self._lower(ref.call, self._tape.calls[ref.call])
        return self._values[ref.call][ref.position]

    def by_path(self, ref: Ref) -> Value:
        return self.value(ref).along_paths(0, self.paths) if self.paths > 1 else self.value(ref)

    def like_input(self, position: int, ref: Ref) -> ir.Map:
        """A node of its own for the next value of an input."""
        old, new = self.value(Ref(position)).shape, self.value(ref).shape
        if new != old:
            raise FusionError(f"it turns a state of shape {old} into one of shape {new}")
        return self._copy(ref)

    def attempt(self, moving: range, outputs: Sequence[Ref]) -> ir.Attempt:
        proposals, reviewed = (tuple(map(self.like_input, moving, outputs[at:])) for at in (0, len(moving) + 1))
        proposals = _without_needless_copies(proposals)
        parts = tuple(self.inputs[position] for position in moving)
        return ir.Attempt(parts, proposals, self._copy(outputs[len(moving)]), reviewed, self._copy(outputs[-1]))

    def summed_refs(self, totals: Iterable[Ref]) -> list[Ref]:
        """What the kernel must sum for the totals to be finished afterwards."""
        refs, calls = _ancestors(self._tape, totals, lambda ref: ref.call in self._deferred), self._tape.calls
        return [ref for ref in refs if ref.call not in self._deferred and calls[ref.call].name not in _LEAVES]

    def _input(self, kind: type[_Input], *fields: Any, per_path: bool = True) -> _Input:
        shape, dtype = self._tape.calls[len(self.inputs)].results[0]
        self._check_dtype(dtype)
        shape = (1, *shape[1:]) if per_path else shape
        node = kind(math.prod(shape), *fields)
        # One path needs no path axis: nothing can mix it with another.
        self._values[len(self.inputs)] = [whole(node, shape, 0 if per_path and self.paths > 1 else None, self.paths)]
        self.inputs.append(node)
        return node

    def _copy(self, ref: Ref) -> ir.Map:
        value = self.by_path(ref)
        return ir.Map(value.index.size, (value.read(),), "copy")

    def _can_wait(self, ref: Ref) -> bool:
        return self._tape.calls[ref.call].name in _LEAVES or ref.call in self._deferred or self.value(ref).summed

    def _live_calls(self) -> list[int]:
        return sorted({ref.call for ref in _ancestors(self._tape, self._tape.outputs, lambda _: True)})

    def _lower(self, number: int, call: Call) -> list[Value]:
        if call.name == "number":
            return [whole(ir.Constant(1, number), ())]
        if call.name == "constant":
            if call.results[0][1].is_complex:
                raise FusionError("it uses complex numbers")
            return [whole(ir.Constant(math.prod(call.args[0]), number), call.args[0]).expand(call.results[0][0])]
        for shape, dtype in call.results:
            self._check_dtype(dtype)
            if math.prod(shape) > _MOST_ENTRIES * self.paths:
                raise FusionError(f"a tensor of shape {shape} is too large for a kernel")
        args = _substitute(call.args, self.value, lambda indices: indices)
        self._check_integers(call)
        if call.name in movement.NAMES:
            return movement.lower(call, args)
        if call.name not in RULES:
            raise FusionError(f"the compiler has no rule for the operation {call.name}")
        try:
            result = RULES[call.name](*args)
        except (TypeError, ValueError) as error:
            raise FusionError(f"the compiler has no rule for this form of {call.func} ({error})") from error
        values = []
        for item, (shape, dtype) in zip(result if isinstance(result, list) else [result], call.results, strict=False):
            value = lift(item)
            if dtype == torch.bool and not _is_predicate(value.node):
                value = truth(value)
            values.append(value.expand(shape) if math.prod(shape) else value)
        return values

    def _check_dtype(self, dtype: torch.dtype) -> None:
        if (dtype.is_floating_point or dtype.is_complex) and dtype != self._dtype:
            raise FusionError(f"it computes in {dtype} as well as {self._dtype}")

    def _check_integers(self, call: Call) -> None:
        """Kernels hold integers as reals, which is exact for counts and positions but not for casts or bits."""
        dtype = call.results[0][1]
        if dtype.is_floating_point or dtype == torch.bool or call.name in ("max", "min"):
            return
        operands = [self._tape.calls[ref.call].results[ref.position :][:1] for ref in call.refs()]
        if call.name.startswith("bitwise") or any(result[0][1].is_floating_point for result in operands if result):
            raise FusionError(f"it computes integers from the state ({call.name})")


def _substitute(args: Iterable[Any], ref: Callable[[Ref], Any], indices: Callable[[Indices], Any]) -> list[Any]:
    def convert(arg: Any) -> Any:
        if type(arg) is tuple:
            return tuple(map(convert, arg))
        return ref(arg) if isinstance(arg, Ref) else indices(arg) if isinstance(arg, Indices) else arg

    return [convert(arg) for arg in args]


def _without_needless_copies(copies: Sequence[ir.Map]) -> tuple[ir.Map, ...]:
    nodes: list[ir.Map] = []
    for copy in copies:
        (read,) = copy.operands
        source = read.node
        nodes.append(source if isinstance(source, ir.Map) and read.in_order() and source not in nodes else copy)
    return tuple(nodes)


def _is_predicate(node: ir.Node) -> bool:
    return isinstance(node, ir.Map) and ir.PRIMITIVES[node.primitive].predicate


def _total(value: Value) -> ir.Summed:
    node = value.node
    if isinstance(node, ir.Contract):
        first, second = node.operands
        rows, columns, terms = second.index.shape
        if terms == 1 and (second.index == second.index[0]).all():
            reads = (ir.Read(first.node, first.index[:, 0]), ir.Read(second.node, second.index[0, :, 0]))
            if min(rows, columns) >= 8:
                return ir.Summed(ir.OuterTotal(node.size, reads), value.index)
            spread = (
                replace(reads[0], index=reads[0].index.repeat(columns)),
                replace(reads[1], index=np.tile(reads[1].index, rows)),
            )
            node = ir.Map(node.size, spread, "mul")
    return ir.Summed(ir.Total(node.size, (whole(node, [-1]).read(),)), value.index)


def _staged(roots: dict[str, list[Any]]) -> dict[str, tuple[ir.Node, ...]]:
    """Each node goes to the first stage that needs it."""
    stages, placed = {}, set[ir.Node]()
    for name, wanted in roots.items():
        stages[name] = tuple(node for node in _reachable(wanted) if node not in placed)
        placed.update(stages[name])
    return stages


def _reachable(roots: Iterable[ir.Node]) -> tuple[ir.Node, ...]:
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(read.node for read in node.reads)
    return tuple(sorted(seen, key=lambda node: node.serial))
