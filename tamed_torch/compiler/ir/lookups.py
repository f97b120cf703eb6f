"""This module emits the nodes that read or add to a table, whose length is known only when the kernel runs."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.loops import GROUP, ONE, ZERO, Expression, For, I, call, select, splat

if TYPE_CHECKING:
    from tamed_torch.compiler.ir.emitter import Emitter

_LEFT, _KNOT = Expression("left"), Expression("knot")


class TableEmitter:
    """This emitter adds the loop of one node, in either mapping."""

    def __init__(self, out: "Emitter", node: ir.TableAccess) -> None:
        self._out, self._node, table = out, node, node.table
        self._port, self._is_shared = out.memory.table_port(table), table.index is None
        self._entry = out.memory.position(node.reads[0].index.reshape([node.size]), [I])
        self._has_one_row = out.lanes == 1 or node.uniform  # All lanes then need the same row.

    def emit(self, masked: Callable[[Expression], Expression]) -> None:
        """Emit the node. `masked` zeroes a term for the paths that must not add it."""
        out, node = self._out, self._node
        with out.loop("i", node.size):
            operands = [out.memory.entry(read, [node.size], [I]) for read in node.reads[1:]]
            if isinstance(node, ir.AddToTable):
                self._add(operands[0], masked(operands[1]))
                return
            if isinstance(node, ir.Bisection):
                value = self._searched(node.primitive, operands)
            elif isinstance(node, ir.Count):
                value = self._counted(node.primitive, operands)
            else:
                value = self._read(operands[0], self._has_one_row)
            out.assign(out.array(node)[I], value)

    def _read(self, rows: Expression, is_one_row: bool) -> Expression:
        port, entry = self._port, self._entry
        if self._is_shared:
            data, stride = port.field("data"), port.field("row")
            if is_one_row:
                return splat(data[call("first_lane", rows) * stride + entry])
            return call("gather", data + entry, rows, stride)
        if is_one_row:
            return call("load", port, call("first_lane", rows), entry, GROUP)
        return call("load_rows", port, rows, entry, GROUP)

    def _add(self, rows: Expression, term: Expression) -> None:
        out = self._out
        if self._has_one_row:
            where = (self._port, call("first_lane", rows), self._entry, GROUP)
            out.do("store", *where, call("load", *where) + term)
        else:
            out.do("add_to_rows", self._port, rows, self._entry, GROUP, term)

    def _searched(self, is_beyond: str, operands: Sequence[Expression]) -> Expression:
        """Emit the same bisection as torch's, so that the results agree on NaN too."""
        out, (x, length) = self._out, operands
        start, end = out.declare("vreal", "start", ZERO), out.declare("vreal", "end", length)
        # Each pass halves the range that is left, rounding down.
        with out.inside(For(_LEFT, call("first_lane", length), _LEFT > 0, _LEFT // 2 - _LEFT, "never", [])):
            middle = out.declare("const vreal", "middle", call("floor", (start + end) * splat(0.5)))
            is_one_row = out.lanes == 1 or (self._node.uniform and self._is_shared)
            knot = self._read(call("minimum", middle, length - ONE), is_one_row)
            before = out.declare("const auto", "before", call("bitwise_or", call(is_beyond, knot, x), middle >= end))
            out.assign(start, select(before, start, middle + ONE))
            out.assign(end, select(before, middle, end))
        return start

    def _counted(self, holds: str, operands: Sequence[Expression]) -> Expression:
        out, (x, length) = self._out, operands
        count = out.declare("vreal", "count", ZERO)
        with out.inside(For(_KNOT, 0, call("first_lane", length) > _KNOT, 1, "never", [])):
            out.assign(count, count + select(call(holds, self._read(splat(_KNOT), True), x), ONE, ZERO))
        return count
