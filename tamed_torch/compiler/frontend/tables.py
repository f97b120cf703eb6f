"""Takes the lengths of tables out of a tape's structure, so that one kernel serves tables of any length.

A table is a constant that a step searches, or indexes by a computed position, along one axis. Each such call becomes
one of `lookups.RULES`, which knows the shape of a row and takes the length as a number. Every call keeps its number, so
a reference means the same in both tapes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from tamed_torch.compiler.frontend.tape import LEAVES, Call, Indices, Ref, Tape, ancestors

_LONGEST = 1 << 23  # A search adds two positions, and float32 holds every integer up to 2²⁴.
# Each path has its own copy of a table's gradient. With more paths and more numbers than these, the gradient of a table
# that they share is left to the kernel's totals, which have fewer copies. Both are judgements, which bound memory.
_MANY_PATHS, _MOST_COPIED = 512, 1 << 26
_READS = {"index": "index", "_unsafe_index": "index", "index_select": "select", "gather": "gather"}
_ADDS = {"index_add": "select", "scatter_add": "gather"}
_ADDS |= dict.fromkeys(("index_put", "_index_put_impl", "_unsafe_index_put"), "index")
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
# These are linear in all their tensors together. The second kind is linear in one, if the others are constants.
_SUMS = {"add", "sub", "cat", "stack"}
_LINEAR = {
    "view", "_unsafe_view", "squeeze", "unsqueeze", "expand", "alias", "detach", "clone", "t", "transpose", "permute",
    "select", "slice", "flip", "roll", "select_backward", "slice_backward", "constant_pad_nd", "sum", "cumsum", "neg",
    "mul", "mm", "_to_copy",
}  # fmt: skip
_DROPPED = Call("dropped", None, (), ())


class _Address(NamedTuple):
    """Says how a call finds its entries: by `positions` along `axis`, and by the constant indices `others`."""

    form: str
    axis: int
    positions: Ref
    others: tuple[Indices | None, ...] = ()


def without_lengths(tape: Tape, totals: slice) -> Tape | None:
    """Return the tape with tables of any length, or None if it has no table.

    The outputs `totals` are gradients. In the new tape, their place is taken by the terms that a kernel must add up,
    from which the old tape can compute them.
    """
    rewriter = _Rewriter(tape)
    for number, call in enumerate(tape.calls):
        if call.name in _READS:
            rewriter.lookup(number, call)
        elif call.name in ("searchsorted", "bucketize"):
            rewriter.search(number, call)
        elif call.name == "sum":
            rewriter.count(number, call)
    if len(rewriter.calls) == len(tape.calls):
        return None
    outputs = list(tape.outputs)
    outputs[totals] = []
    outputs[totals.start : totals.start] = rewriter.terms(tape.outputs[totals], [*outputs, *tape.assumptions])
    calls = rewriter.calls
    needed = {ref.call for ref in ancestors(calls, [*outputs, *tape.assumptions])}
    calls = [call if number in needed or call.name == "input" else _DROPPED for number, call in enumerate(calls)]
    return replace(
        tape, calls=tuple(calls), outputs=tuple(outputs), constants=rewriter.constants, numbers=rewriter.numbers
    )


class _Rewriter:
    """Holds a copy of a tape, in which it replaces calls. The tables and their lengths are new leaves at the end."""

    def __init__(self, tape: Tape) -> None:
        self._old = tape.calls
        self.calls, self.constants, self.numbers = list(tape.calls), dict(tape.constants), dict(tape.numbers)
        (self._paths, *_), self._real = tape.calls[0].results[0]
        self._tables: dict[tuple[Ref, int], tuple[Ref, Ref]] = {}

    def lookup(self, number: int, call: Call) -> None:
        source = call.args[0]
        if (address := self._address(_READS[call.name], call)) and self._is_table(source, address.axis):
            self.calls[number] = Call("lookup", None, (*self._table(source, address.axis), *address), call.results)

    def search(self, number: int, call: Call) -> None:
        knots, x = call.args[:2] if call.name == "searchsorted" else call.args[1::-1]
        _, right, side, sorter = (*call.args[2:], None, None)[:4]
        if sorter is None and self._are_comparable(knots, x):
            table = self._table(knots, len(self._shape(knots)) - 1)
            self.calls[number] = Call("search", None, (*table, x, right or side == "right"), call.results)

    def count(self, number: int, call: Call) -> None:
        """Replace the count of the knots on one side of a number, as in `(ts <= t).sum()`."""
        test, dims = self._old[call.args[0].call], call.args[1] if len(call.args) > 2 else None
        if test.name not in _MIRRORED or call.results[0][1] != torch.int64:
            return
        rank = len(test.results[0][0])
        if not rank or [dim % rank for dim in dims or range(rank)] != [rank - 1]:
            return
        left, right = test.args
        for knots, x, side in ((left, right, test.name), (right, left, _MIRRORED[test.name])):
            if self._are_comparable(knots, x) and math.prod(self._shape(x)[-1:]) == 1:
                table = self._table(knots, len(self._shape(knots)) - 1)
                self.calls[number] = Call("count", None, (*table, x, side), call.results)
                return

    def terms(self, totals: Sequence[Ref], others: Sequence[Ref]) -> list[Ref]:
        """Return what a kernel must sum to give `totals`, and replace the calls that add to a table's gradient.

        The work that follows those calls is as long as the table, but it is linear, and so can follow the loop.
        """
        long: dict[int, Call | None] = {}
        used = [ref.call for ref in ancestors(self._old, totals)] if totals else []
        for number in used:
            call = self._old[number]
            if call.name in _ADDS and (new := self._accumulation(call)):
                long[number] = new
            elif self._is_linear(call) and (
                call.name == "select_backward" or any(ref.call in long for ref in call.refs())
            ):
                long[number] = None
        in_the_loop = {ref.call for ref in ancestors(self._old, others)} if long else set()
        for number in reversed(used if long else ()):
            if number in in_the_loop:
                long.pop(number, None)
            if number not in long or long[number]:
                in_the_loop.update(ref.call for ref in self._old[number].refs())
        for number, new in long.items():
            if new:
                length = self._length(self._shape(Ref(number))[new.args[1]])
                self.calls[number] = new._replace(args=(length.call, length, *new.args))
        later = {number for number, new in long.items() if not new}
        refs = ancestors(self._old, totals, lambda ref: ref.call in later)
        return [ref for ref in refs if ref.call not in later and self._old[ref.call].name not in LEAVES]

    def _accumulation(self, call: Call) -> Call | None:
        """Return the call's other form, without the length, if it adds rows to zeros as a lookup's gradient does."""
        form, (shape, dtype) = _ADDS[call.name], call.results[0]
        source = call.args[2 if form == "index" else 3]
        if self._old[call.args[0].call].name != "zeros" or not (address := self._address(form, call)):
            return None
        if form == "gather":
            is_plain = self._shape(source) == self._shape(address.positions)
        else:
            is_plain = call.args[3] is True if form == "index" else call.args[4] == 1
        row = _row(shape, address.axis)
        is_huge = self._paths > _MANY_PATHS and self._paths not in row and math.prod(shape) * self._paths > _MOST_COPIED
        if is_huge or not is_plain or not _fits(shape, address.axis, dtype):
            return None
        return Call("accumulate", None, (*address, row, source), ((row, dtype),))

    def _is_linear(self, call: Call) -> bool:
        varying = sum(self._old[ref.call].name not in LEAVES for ref in call.refs())
        if call.name in _SUMS:
            return varying == len(call.refs())
        is_padded = call.name == "constant_pad_nd" and call.args[2] != 0
        return varying == 1 and not is_padded and (call.name in _LINEAR or self._divides_by_a_constant(call))

    def _divides_by_a_constant(self, call: Call) -> bool:
        return call.name == "div" and len(call.args) == 2 and self._old[call.args[1].call].name in LEAVES

    def _address(self, form: str, call: Call) -> _Address | None:
        """Return the address that a call uses, if exactly one of its indices is computed."""
        rank = len(self._shape(call.args[0]))
        if form != "index":
            address = _Address(form, call.args[1] % max(rank, 1), call.args[2])
        else:
            indices = call.args[1]
            computed = [axis for axis, each in enumerate(indices) if isinstance(each, Ref)]
            if len(computed) != 1 or any(isinstance(each, Indices) and "i" not in each.dtype for each in indices):
                return None
            others = tuple(None if isinstance(each, Ref) else each for each in indices)
            address = _Address(form, computed[0], indices[computed[0]], others)
        if not rank or not isinstance(address.positions, Ref) or not math.prod(call.results[0][0]):
            return None
        shape, dtype = self._old[address.positions.call].results[address.positions.position]
        return address if math.prod(shape) and dtype in (torch.int32, torch.int64) else None

    def _are_comparable(self, knots: Any, x: Any) -> bool:
        """Return whether `knots` is a table along its last axis, which a kernel compares with `x` as torch does."""
        if not isinstance(knots, Ref) or not isinstance(x, Ref) or not self._is_table(knots, -1):
            return False
        own, (shape, dtype) = self._old[knots.call].results[0][1], self._old[x.call].results[x.position]
        return dtype == self._real and (own == dtype or not own.is_floating_point) and math.prod(shape) > 0

    def _is_table(self, ref: Ref, axis: int) -> bool:
        shape, dtype = self._old[ref.call].results[ref.position]
        return self._old[ref.call].name == "constant" and _fits(shape, axis, dtype)

    def _table(self, constant: Ref, axis: int) -> tuple[Ref, Ref]:
        """Return the leaves for a table and its length."""
        if (constant, axis) not in self._tables:
            shape, dtype = self._old[constant.call].results[0]
            length = self._length(shape[axis])
            self.constants[len(self.calls)] = self.constants[constant.call].expand(shape)
            self._tables[constant, axis] = Ref(len(self.calls)), length
            self.calls.append(Call("table", None, (axis,), ((_row(shape, axis), dtype),)))
        return self._tables[constant, axis]

    def _length(self, length: int) -> Ref:
        self.numbers[len(self.calls)] = length
        self.calls.append(Call("number", None, (), (((), torch.int64),)))
        return Ref(len(self.calls) - 1)

    def _shape(self, ref: Ref) -> tuple[int, ...]:
        return self._old[ref.call].results[ref.position][0]


def _fits(shape: Sequence[int], axis: int, dtype: torch.dtype) -> bool:
    return bool(shape) and math.prod(shape) > 0 and shape[axis] <= _LONGEST and not dtype.is_complex


def _row(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return (*shape[:axis], 1, *shape[axis + 1 :])
