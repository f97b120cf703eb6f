"""This module decides where a scheduled program keeps each number, and builds the expressions that reach it."""

import math
from collections.abc import Sequence

import numpy as np

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.index import MAX_TABULATED, Axis, Index
from tamed_torch.compiler.ir.loops import ARENA, ROW, SHORT, Expression, Offset, Term, argument, call, splat
from tamed_torch.compiler.ir.schedule import Schedule

CONSTANTS, TABLES, TOTALS = map(Expression, ("constants", "tables", "totals"))


class MemoryLayout:
    """The layout gives each node a name and an address, and collects the constants, tables and totals as they are used.

    A port is a tensor that a launch passes to the kernel as an address and three strides.
    """

    def __init__(self, program: ir.Program, plan: Schedule) -> None:
        self.plan = plan
        self.path_constants = [node for node in program.nodes if isinstance(node, ir.PathConstant)]
        self.row_tables = [node for node in program.nodes if isinstance(node, ir.TableRow)]
        # This counts the ports of each kind, in the order in which a launch passes them.
        self.ports = {
            "carried": len(program.updates),
            "kept": len(program.state),
            "feeds": program.feeds,
            "path constants": len(self.path_constants),
            "tallies": int(program.attempt is not None),
            "row tables": len(self.row_tables),
        }
        self.constants: dict[ir.Constant, int] = {}
        self.totals: dict[ir.Node, slice] = {}
        self.constants_size = self.totals_size = self._tables_size = 0
        self._tables: dict[bytes, int] = {}
        self._names = {node: f"v{number}" for number, node in enumerate(program.nodes)}
        for region in (each for each in plan.regions if each.is_iteration):
            self._names |= {node: f"u{number}" for number, node in enumerate(region.nodes)}

    def tables(self) -> np.ndarray:
        """Return all the lookup tables, laid end to end."""
        return np.frombuffer(b"".join(self._tables), np.int32).copy()

    def name(self, node: ir.Node) -> str:
        return self._names[node]

    def port(self, kind: str, number: int = 0) -> Expression:
        before = list(self.ports.values())[: list(self.ports).index(kind)]
        return argument("ports")[sum(before) + number]

    def table_port(self, table: ir.TableRow) -> Expression:
        return self.port("row tables", self.row_tables.index(table))

    def array(self, node: ir.Node) -> Expression:
        """Return a node's array. An entry is one real if the node is shared, and otherwise one real for each lane."""
        if isinstance(node, ir.Constant):
            if node not in self.constants:
                self.constants[node] = self.constants_size
                self.constants_size += node.size
            return CONSTANTS + Offset(self.constants[node])
        if isinstance(node, ir.SharedFeed):
            port = self.port("feeds", node.position)
            return port.field("data") + ROW * port.field("row")
        return ARENA + Offset(self.plan.offsets[node]) if node in self.plan.offsets else Expression(self.name(node))

    def at(self, node: ir.Node, position: Term) -> Expression:
        """Return the entry of a node at a flat position, with a value in every lane."""
        if isinstance(node, ir.Literal):
            return splat(node.value)
        return splat(self.array(node)[position]) if isinstance(node, ir.Shared) else self.array(node)[position]

    def entry(self, read: ir.Read, shape: Sequence[int], variables: Sequence[Term]) -> Expression:
        """Return the entry of a read, reshaped to `shape`, that the loop variables select."""
        return self.at(read.node, self.position(read.index.reshape(shape), variables))

    def total(self, node: ir.Node, size: int) -> Expression:
        """Reserve `size` entries among the totals for this node, and return their address."""
        self.totals[node] = slice(self.totals_size, self.totals_size + size)
        self.totals_size += size
        return TOTALS + Offset(self.totals[node].start)

    def position(self, index: Index, variables: Sequence[Term]) -> Term:
        """Return the flat position that `index` gives to the loop variables, of which there is one for each axis."""
        if not index.is_affine and index.size <= MAX_TABULATED:
            index = Index.of(index.table())
        position: Term = Offset(index.origin)
        for axis, variable in zip(index.axes, variables, strict=True):
            if axis.size > 1 and not axis.is_broadcast:
                position = call("add", position, self._offset(axis, variable))
        if index.inner is None:
            return position
        shape = index.inner.shape
        entries = [call("div", position, math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
        entries[1:] = [entry % size for entry, size in zip(entries[1:], shape[1:], strict=True)]
        if index.inner.inner is None and len(shape) == 1 and index.inner.axes[0].lookup is not None:
            return index.inner.origin + self.lookup(index.inner.axes[0].lookup, position)
        return self.position(index.inner, entries)

    def _offset(self, axis: Axis, variable: Term) -> Expression:
        if axis.lookup is not None:
            return self.lookup(axis.lookup, variable)
        return call("mul", call("add", variable, axis.shift) % axis.size if axis.shift else variable, axis.stride)

    def lookup(self, table: np.ndarray, position: Term) -> Expression:
        """Return an expression for `table[position]`."""
        if table.size <= SHORT:  # A short table is spelt out, so that an unrolled loop has constant positions.
            return call("nth", position, *table.tolist())
        data = table.astype(np.int32).tobytes()
        if data not in self._tables:
            self._tables[data] = self._tables_size
            self._tables_size += table.size
        return TABLES[call("add", Offset(self._tables[data]), position)]
