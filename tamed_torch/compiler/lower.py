"""From a tape to a program, and from the program's sums back to the tape's totals."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.compiler import ir, movement
from tamed_torch.compiler.loop import Normal
from tamed_torch.compiler.operations import RULES, truth
from tamed_torch.compiler.tape import Call, Indices, Ref, Tape, invoke
from tamed_torch.compiler.values import Value, lift, whole
from tamed_torch.errors import FusionError

_MOST_ENTRIES = 1 << 22
_LEAVES = ("constant", "number")


def lower(tape: Tape, parts: int, normals: Sequence[Normal], per_path_feeds: Sequence[bool]) -> ir.Program:
    """The tape's inputs are `parts` parts of the state, the normals and the feeds, in that order."""
    lowering = _Lowering(tape, parts, normals, per_path_feeds)
    paths = lowering.paths
    updates = []
    for position, ref in enumerate(tape.outputs[:parts]):
        old, new = lowering.value(Ref(position)), lowering.value(ref)
        if new.shape != old.shape:
            raise FusionError(f"it turns a state of shape {old.shape} into one of shape {new.shape}")
        new = new.along_paths(0, paths) if paths > 1 else new
        assert isinstance(old.node, ir.Carried)
        updates.append((old.node, ir.Map(old.node.size, (new.read(),), "copy")))

    sums = {}
    for ref in lowering.summed_refs(tape.outputs[parts:]):
        value = lowering.value(ref)
        if value.axis is not None:
            carried = ir.Carried(value.index.size)
            updates.append((carried, ir.Map(carried.size, (whole(carried, [-1]).read(), value.read()), "add")))
            sums[ref] = ir.Summed(carried, whole(carried, value.index.shape).index, value.axis)
        elif value.summed or paths == 1:
            sums[ref] = _total(value)
        else:
            raise FusionError("one of its totals does not depend on the state")
    roots = [node for pair in updates for node in pair] + [entry.node for entry in sums.values()]
    return ir.Program(paths, tuple(updates), sums, _reachable(roots))


def finish_totals(tape: Tape, refs: Sequence[Ref], sums: dict[Ref, Tensor], device: torch.device) -> list[Tensor]:
    """Apply, once, the linear operations that the step applies to its sums over the paths."""

    def evaluate(ref: Ref) -> Any:
        call = tape.calls[ref.call]
        if ref in sums:
            return sums[ref]
        if call.name == "number":
            return tape.numbers[ref.call]
        if call.name == "constant":
            return tape.constants[ref.call].expand(call.results[0][0])
        result = invoke(call.func, _substitute(call.args, evaluate, lambda indices: indices.tensor().to(device)))
        return result[ref.position] if isinstance(result, list | tuple) else result

    return [evaluate(ref) for ref in refs]


class _Lowering:
    def __init__(self, tape: Tape, parts: int, normals: Sequence[Normal], per_path_feeds: Sequence[bool]) -> None:
        self._tape = tape
        (self.paths, *_), self._dtype = tape.calls[0].results[0]
        self._values: dict[int, list[Value]] = {}
        # Calls that only transform sums over the paths. They can wait until the loop has ended.
        self._deferred: set[int] = set()

        for number in range(parts + len(normals) + len(per_path_feeds)):
            shape, dtype = tape.calls[number].results[0]
            feed, size = number - parts - len(normals), math.prod(shape[1:])
            self._check_dtype(dtype)
            if feed >= 0 and not per_path_feeds[feed]:
                self._values[number] = [whole(ir.SharedFeed(math.prod(shape), feed), shape)]
                continue
            node = (
                ir.Carried(size)
                if number < parts
                else ir.Noise(size, normals[number - parts])
                if feed < 0
                else ir.PathFeed(size, feed)
            )
            # One path needs no path axis: nothing can mix it with another.
            self._values[number] = [whole(node, (1, *shape[1:]), 0 if self.paths > 1 else None, self.paths)]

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

    def summed_refs(self, totals: Iterable[Ref]) -> list[Ref]:
        """What the kernel must sum for the totals to be finished afterwards."""
        found: dict[Ref, None] = {}
        for ref in totals:
            call = self._tape.calls[ref.call]
            if ref.call in self._deferred:
                found.update(dict.fromkeys(self.summed_refs(call.refs())))
            elif call.name not in _LEAVES:
                found[ref] = None
        return list(found)

    def _can_wait(self, ref: Ref) -> bool:
        return self._tape.calls[ref.call].name in _LEAVES or ref.call in self._deferred or self.value(ref).summed

    def _live_calls(self) -> list[int]:
        live = {ref.call for ref in self._tape.outputs}
        for number in reversed(range(len(self._tape.calls))):
            if number in live:
                live.update(ref.call for ref in self._tape.calls[number].refs())
        return sorted(live)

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


def _reachable(roots: Iterable[ir.Node]) -> tuple[ir.Node, ...]:
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(read.node for read in node.reads)
    return tuple(sorted(seen, key=lambda node: node.serial))
