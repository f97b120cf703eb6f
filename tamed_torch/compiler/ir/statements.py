"""Writes the blocks of a scheduled program as C++ statements, and keeps the layout of the memory that they use.

Nothing of the user's reaches the text: it holds sizes, positions and the names of primitives.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.schedule import LOCAL_SIZE, Block, schedule


class Writer:
    def __init__(self, program: ir.Program, lanes: int, accumulators: int, first_feed: int) -> None:
        self._program, self._lanes, self._accumulators, self._first_feed = program, lanes, accumulators, first_feed
        self.plan = schedule(program)
        self.lines: list[str] = []
        self.constants: dict[ir.Constant, int] = {}
        self.totals: dict[ir.Node, slice] = {}
        self.totals_size = 0
        self._number = {node: number for number, node in enumerate(program.nodes)}
        self._depth = 0
        self._tables: dict[bytes, int] = {}
        self._table_size = 0

    def tables(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._tables), np.int32).copy()

    def stage(self, stage: str, declared: bool = False) -> None:
        for block in self.plan.blocks:
            if block.stage != stage:
                continue
            for node in block.nodes:
                if node in self.plan.stored and not declared:
                    self.declare(node)
            if block.size is None:
                self._standalone(block.nodes[0])
            else:
                self._fused(block, block.size)

    def assign(self, node: ir.Node, value: str) -> None:
        """`value` is code for entry `i`."""
        with self.loop("i", node.size):
            self.line(f"{self.name(node)}[i] = {value};")

    def load(self, node: ir.Node, port: int, row: str) -> None:
        self.assign(node, f"load(a.ports[{port}], {row}, i, group)")

    def store(self, node: ir.Node, port: int, row: str) -> None:
        with self.loop("i", node.size):
            self.line(f"store(a.ports[{port}], {row}, i, group, {self.name(node)}[i]);")

    # Loops shared by several nodes

    def _fused(self, block: Block, size: int) -> None:
        rows = block.rows or 1
        shape = (rows, size // rows)
        reductions = [node for node in block.nodes if isinstance(node, ir.Reduce)]
        # Four running sums, taken in turn, hide the latency of an addition and lose less to rounding.
        ways = 4 if shape[1] > LOCAL_SIZE else 1
        with self.loop("r", rows):
            for node in reductions:
                starts = ", ".join(f"{self.name(node)}_{way} = {_literal(node.start)}" for way in range(ways))
                self.line(f"vreal {starts};")
            with self.loop("i", shape[1]):
                self._fused_body(block, shape, ways)
            for node in reductions:
                partial = [f"{self.name(node)}_{way}" for way in range(ways)]
                combine = ir.PRIMITIVES[node.primitive].code.format
                self.line(f"{self.name(node)}[r] = {functools.reduce(lambda x, y: f'({combine(x, y)})', partial)};")

    def _fused_body(self, block: Block, shape: tuple[int, int], ways: int) -> None:
        here = self._position(np.arange(math.prod(shape)).reshape(shape), "ri")
        stores = []
        for node in block.nodes:
            name = self.name(node)
            operands = [
                f"{self.name(read.node)}_value"
                if read.node in block.nodes
                else self._entry(read.node, read.index.reshape(shape), "ri")
                for read in node.reads
            ]
            if isinstance(node, ir.Total):
                self.line(f"totals[{self._total(node, node.size)} + {here}] += {self._counted(operands[0])};")
            elif isinstance(node, ir.Reduce):
                folded = ir.PRIMITIVES[node.primitive].code.format(f"{name}_0", operands[0])
                turns = "".join(f"{name}_{way} = {name}_{way + 1}; " for way in range(ways - 1))
                self.line(f"{{ const vreal folded = {folded}; {turns}{name}_{ways - 1} = folded; }}")
            else:
                assert isinstance(node, ir.Map)
                self._map(node, operands, block)
                if node in self.plan.stored or node in self.plan.in_place:
                    stores.append(f"{self.name(self.plan.in_place.get(node, node))}[{here}] = {name}_value;")
        for line in stores:  # Last, since an update in place must follow every read of the old entry.
            self.line(line)

    def _map(self, node: ir.Map, operands: list[str], block: Block) -> None:
        name, primitive = self.name(node), ir.PRIMITIVES[node.primitive]
        if node.primitive == "where":
            test = node.operands[0].node
            has_mask = test in block.nodes and isinstance(test, ir.Map) and ir.PRIMITIVES[test.primitive].predicate
            operands[0] = f"{self.name(test)}_mask" if has_mask else f"{operands[0]} != splat(0)"
        code = primitive.code.format(*operands)
        if primitive.predicate:
            self.line(f"const auto {name}_mask = {code};")
            code = f"select({name}_mask, splat(1), splat(0))"
        self.line(f"const vreal {name}_value = {code};")

    # Nodes with loops of their own

    def _standalone(self, node: ir.Node) -> None:
        if isinstance(node, ir.PathFeed):
            self.load(node, self._first_feed + node.position, "row")
        elif isinstance(node, ir.Noise):
            self._noise(node)
        elif isinstance(node, ir.Contract):
            self._contract(node)
        elif isinstance(node, ir.OuterTotal):
            self._outer_total(node)
        else:
            assert isinstance(node, ir.Assemble)
            for part, (read, targets) in enumerate(zip(node.operands, node.targets, strict=True)):
                with self.loop("i", targets.size):
                    target, sign = self._position(targets, "i"), "+=" if node.adds and part else "="
                    self.line(f"{self.name(node)}[{target}] {sign} {self._entry(read.node, read.index, 'i')};")

    def _noise(self, node: ir.Noise) -> None:
        name = self.name(node)
        where = f"key, a.first_step + row + {node.normal.ahead}, a.first_path + group.first, {node.normal.stream}u"
        if node.size <= 2:
            self.line(f"draw_few<{node.size}>({name}, block_{name}[member], turn == opening, a.backward, {where});")
        else:
            self.line(f"draw<{node.size}>({name}, {where});")

    def _contract(self, node: ir.Contract) -> None:
        first, second = node.operands
        groups, columns, terms = second.index.shape
        width = math.ceil(columns / math.ceil(columns / self._accumulators))
        whole = columns // width * width
        with self.loop("g", groups):
            for start, stop, count in ((0, whole, width), (whole, columns, columns - whole)):
                if not count:
                    continue
                index = second.index[:, start:stop].reshape(groups, -1, count, terms)
                with self.loop("b", index.shape[1], unroll=index.shape[1] == 1):
                    self.line(f"vreal sums[{count}];")
                    with self.loop("j", count, unroll=True):
                        self.line("sums[j] = splat(0);")
                    with self.loop("k", terms, unroll=terms * node.size <= LOCAL_SIZE**2):
                        self.line(f"const vreal factor = {self._entry(first.node, first.index, 'gk')};")
                        with self.loop("j", count, unroll=True):
                            self.line(f"sums[j] = tt_fma(factor, {self._entry(second.node, index, 'gbjk')}, sums[j]);")
                    with self.loop("j", count, unroll=True):
                        self.line(f"{self.name(node)}[g * {columns} + {start} + b * {count} + j] = sums[j];")

    def _outer_total(self, node: ir.OuterTotal) -> None:
        rows, columns = (read.index.size for read in node.operands)
        offset = self._total(node, rows * -(-columns // self._lanes))
        with self.scope(""):
            for label, read in zip(("left", "right"), node.operands, strict=True):
                self.line(f"const auto {label} = [&](int i) {{")
                self.line(f"    return {self._counted(self._entry(read.node, read.index, 'i'))};")
                self.line("};")
            self.line(f"add_outer<{rows}, {columns}>(totals + {offset}, left, right);")

    def _counted(self, term: str) -> str:
        """Nothing from a spare lane, nor from a path that sits the node out."""
        if verdict := self._program.told.get("verdict"):
            term = f"select({self.name(verdict)}[0] != splat(0), {term}, splat(0))"
        return f"active({term}, group)"

    # Addresses

    def _entry(self, node: ir.Node, index: np.ndarray, variables: Sequence[str]) -> str:
        if isinstance(node, ir.Literal):
            return _literal(node.value)
        position = self._position(index, variables)
        if isinstance(node, ir.Constant):
            if node not in self.constants:
                self.constants[node] = sum(other.size for other in self.constants)
            return f"splat(constants[{self.constants[node]} + {position}])"
        if isinstance(node, ir.SharedFeed):
            return f"splat(shared(a.ports[{self._first_feed + node.position}], row)[{position}])"
        return f"{self.name(node)}[{position}]"

    def _position(self, index: np.ndarray, variables: Sequence[str]) -> str:
        """Code for index[variables]: arithmetic where the table is regular, and a lookup where it is not."""
        origin = int(index.flat[0])
        steps = [np.moveaxis(index, axis, -1)[(0,) * (index.ndim - 1)] - origin for axis in range(index.ndim)]
        if not np.array_equal(index, origin + sum(np.ix_(*steps))):
            return self._lookup(index.ravel(), self._position(np.arange(index.size).reshape(index.shape), variables))
        terms = [str(origin)] if origin else []
        for variable, offsets in zip(variables, steps, strict=True):
            if offsets.any():
                regular = np.array_equal(offsets, offsets[1] * np.arange(offsets.size))
                terms.append(f"{variable} * {offsets[1]}" if regular else self._lookup(offsets, variable))
        return " + ".join(terms) or "0"

    def _lookup(self, table: np.ndarray, position: str) -> str:
        if table.size <= LOCAL_SIZE:  # Spelled out, so that an unrolled loop has constant positions.
            return f"nth({position}, {', '.join(map(str, table.tolist()))})"
        data = table.astype(np.int32).tobytes()
        if data not in self._tables:
            self._tables[data] = self._table_size
            self._table_size += table.size
        return f"tables[{self._tables[data]} + {position}]"

    def _total(self, node: ir.Node, size: int) -> int:
        self.totals[node] = slice(self.totals_size, self.totals_size + size)
        self.totals_size += size
        return self.totals[node].start

    # Text

    def name(self, node: ir.Node) -> str:
        return f"v{self._number[node]}"

    def declare(self, node: ir.Node) -> None:
        if node in self.plan.offsets:
            self.line(f"const Array {self.name(node)} = arena + {self.plan.offsets[node]};")
        else:
            self.line(f"vreal {self.name(node)}[{node.size}];")

    def line(self, text: str) -> None:
        self.lines.append("    " * self._depth + text)

    @contextlib.contextmanager
    def scope(self, opening: str) -> Iterator[None]:
        self.line(f"{opening} {{".lstrip())
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")

    def loop(self, variable: str, count: int, unroll: bool | None = None) -> contextlib.AbstractContextManager[None]:
        if count > 1:
            self.line("UNROLL" if unroll else "UNROLL_SHORT" if unroll is None and count <= LOCAL_SIZE else "NO_UNROLL")
        return self.scope(f"for (index {variable} = 0; {variable} < {count}; ++{variable})")


def _literal(value: float) -> str:
    if math.isnan(value):
        return "splat(INFINITE - INFINITE)"
    if math.isinf(value):
        return "splat(INFINITE)" if value > 0 else "splat(-INFINITE)"
    return f"splat(real({value!r}))"
