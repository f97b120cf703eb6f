"""Writes a scheduled program as C++. The same text serves CPUs and GPUs, after the target's prelude.

Nothing of the user's reaches the text: it holds sizes, positions and the names of primitives.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import resources

import numpy as np
import torch

from tamed_torch.compiler import ir
from tamed_torch.compiler.schedule import LOCAL_SIZE, Block, schedule


@dataclass(frozen=True)
class Dialect:
    preludes: tuple[str, ...]
    entry: str
    vector_bytes: int | None  # None: one path a thread.
    accumulators: int  # Outputs of a matrix product that fit in registers together.

    def lanes(self, dtype: torch.dtype) -> int:
        return self.vector_bytes // dtype.itemsize if self.vector_bytes else 1


@dataclass(frozen=True)
class Rendered:
    """A kernel's source, and the layout of the memory that it expects."""

    source: str
    lanes: int
    tile: int
    arena_size: int
    tables: np.ndarray
    constants: dict[ir.Constant, int]
    totals: dict[ir.Node, slice]
    totals_size: int
    path_constants: list[ir.PathConstant]


def prelude(dialect: Dialect, dtype: torch.dtype) -> str:
    header = f"#define DOUBLE {int(dtype == torch.float64)}\n#define LANES {dialect.lanes(dtype)}\n"
    return header + "".join(map(header_text, dialect.preludes))


@functools.cache
def header_text(name: str) -> str:
    return resources.files(__package__).joinpath("preludes", name).read_text(encoding="utf-8")


def render(program: ir.Program, dialect: Dialect, dtype: torch.dtype, kept_parts: int, feeds: int) -> Rendered:
    """The kernel's ports are the state's parts, the kept parts, the feeds and the per-path constants."""
    return _Renderer(program, dialect, dtype, kept_parts, feeds).render()


class _Renderer:
    def __init__(self, program: ir.Program, dialect: Dialect, dtype: torch.dtype, kept_parts: int, feeds: int) -> None:
        self._program, self._dialect, self._dtype = program, dialect, dtype
        self._plan = schedule(program)
        self._lanes = dialect.lanes(dtype)
        self._kept_parts = kept_parts
        self._first_feed = len(program.updates) + kept_parts
        self._path_constants = [node for node in program.nodes if isinstance(node, ir.PathConstant)]
        self._resident: list[tuple[int, ir.Node]] = [*enumerate(old for old, _ in program.updates)]
        self._resident += enumerate(self._path_constants, self._first_feed + feeds)
        self._ports = self._first_feed + feeds + len(self._path_constants)
        self._number = {node: number for number, node in enumerate(program.nodes)}
        # A short step is one chain of dependent instructions; several groups of paths in turn fill its gaps.
        self._tile = 4 if dialect.vector_bytes and program.cost < 1000 and not self._plan.arena_size else 1
        self._lines: list[str] = []
        self._depth = 0
        self._tables: dict[bytes, int] = {}
        self._table_size = 0
        self._constants: dict[ir.Constant, int] = {}
        self._totals: dict[ir.Node, slice] = {}
        self._totals_size = 0

    def render(self) -> Rendered:
        with self._scope("DEVICE void run_task(const Arguments& a, index task, Array arena, Array totals)"):
            self._line("const real* __restrict__ constants = a.constants;")
            self._line("const int* __restrict__ tables = a.tables;")
            self._line("const Key key = make_key(a.seed);")
            stride = "a.tasks * TILE * LANES"
            with self._scope(f"for (index first = a.begin + task * TILE * LANES; first < a.end; first += {stride})"):
                self._tile_of_paths()
        sizes = f"#define PORTS {self._ports}\n#define TILE {self._tile}\n"
        body = "\n".join(self._lines) + "\n"
        source = prelude(self._dialect, self._dtype) + sizes + header_text("arguments.h") + body
        tables = np.frombuffer(b"".join(self._tables), np.int32).copy()
        return Rendered(
            source + header_text(self._dialect.entry), self._lanes, self._tile, self._plan.arena_size, tables,
            self._constants, self._totals, self._totals_size, self._path_constants,
        )  # fmt: skip

    # The time loop

    def _tile_of_paths(self) -> None:
        for _, node in self._resident:
            if node not in self._plan.offsets:
                self._line(f"vreal tile_{self._name(node)}[TILE][{node.size}];")
        for node in self._program.nodes:
            if isinstance(node, ir.Noise) and node.size <= 2:
                self._line(f"vreal block_{self._name(node)}[TILE][4] = {{}};")
        with self._each_group():
            for port, node in self._resident:
                self._load(node, port, "0")
        with self._scope("for (index turn = 0; turn < a.steps; ++turn)"):
            self._line("const index row = a.backward ? a.steps - 1 - turn : turn;")
            self._line("const index slot = a.slots ? a.slots[row] : -1;")
            with self._each_group():
                self._step()
        with self._each_group():
            for port, (old, _) in enumerate(self._program.updates):
                self._store(old, port, "0")

    @contextlib.contextmanager
    def _each_group(self) -> Iterator[None]:
        self._line("NO_UNROLL")
        with self._scope("for (int member = 0; member < TILE && first + member * LANES < a.end; ++member)"):
            self._line("const Group group = make_group(first + member * LANES, a.end);")
            for _, node in self._resident:
                if node in self._plan.offsets:
                    self._declare(node)
                else:
                    self._line(f"vreal (&{self._name(node)})[{node.size}] = tile_{self._name(node)}[member];")
            yield

    def _step(self) -> None:
        for block in self._plan.blocks:
            for node in block.nodes:
                if node in self._plan.stored:
                    self._declare(node)
            if block.size is None:
                self._standalone(block.nodes[0])
            else:
                self._fused(block, block.size)
        for old, new in self._program.updates:
            if new not in self._plan.in_place:
                with self._loop("i", old.size):
                    self._line(f"{self._name(old)}[i] = {self._name(new)}[i];")
        with self._scope("if (slot >= 0)"):
            for part, (old, _) in enumerate(self._program.updates[: self._kept_parts]):
                self._store(old, len(self._program.updates) + part, "slot")

    def _load(self, node: ir.Node, port: int, row: str) -> None:
        with self._loop("i", node.size):
            self._line(f"{self._name(node)}[i] = load(a.ports[{port}], {row}, i, group);")

    def _store(self, node: ir.Node, port: int, row: str) -> None:
        with self._loop("i", node.size):
            self._line(f"store(a.ports[{port}], {row}, i, group, {self._name(node)}[i]);")

    # Loops shared by several nodes

    def _fused(self, block: Block, size: int) -> None:
        rows = block.rows or 1
        shape = (rows, size // rows)
        reductions = [node for node in block.nodes if isinstance(node, ir.Reduce)]
        # Four running sums, taken in turn, hide the latency of an addition and lose less to rounding.
        ways = 4 if shape[1] > LOCAL_SIZE else 1
        with self._loop("r", rows):
            for node in reductions:
                starts = ", ".join(f"{self._name(node)}_{way} = {_literal(node.start)}" for way in range(ways))
                self._line(f"vreal {starts};")
            with self._loop("i", shape[1]):
                self._fused_body(block, shape, ways)
            for node in reductions:
                partial = [f"{self._name(node)}_{way}" for way in range(ways)]
                combine = ir.PRIMITIVES[node.primitive].code.format
                self._line(f"{self._name(node)}[r] = {functools.reduce(lambda x, y: f'({combine(x, y)})', partial)};")

    def _fused_body(self, block: Block, shape: tuple[int, int], ways: int) -> None:
        here = self._position(np.arange(math.prod(shape)).reshape(shape), "ri")
        stores = []
        for node in block.nodes:
            name = self._name(node)
            operands = [
                f"{self._name(read.node)}_value"
                if read.node in block.nodes
                else self._entry(read.node, read.index.reshape(shape), "ri")
                for read in node.reads
            ]
            if isinstance(node, ir.Total):
                self._line(f"totals[{self._total(node, node.size)} + {here}] += active({operands[0]}, group);")
            elif isinstance(node, ir.Reduce):
                folded = ir.PRIMITIVES[node.primitive].code.format(f"{name}_0", operands[0])
                turns = "".join(f"{name}_{way} = {name}_{way + 1}; " for way in range(ways - 1))
                self._line(f"{{ const vreal folded = {folded}; {turns}{name}_{ways - 1} = folded; }}")
            else:
                assert isinstance(node, ir.Map)
                self._map(node, operands, block)
                if node in self._plan.stored or node in self._plan.in_place:
                    stores.append(f"{self._name(self._plan.in_place.get(node, node))}[{here}] = {name}_value;")
        for line in stores:  # Last, since an update in place must follow every read of the old entry.
            self._line(line)

    def _map(self, node: ir.Map, operands: list[str], block: Block) -> None:
        name, primitive = self._name(node), ir.PRIMITIVES[node.primitive]
        if node.primitive == "where":
            test = node.operands[0].node
            has_mask = test in block.nodes and isinstance(test, ir.Map) and ir.PRIMITIVES[test.primitive].predicate
            operands[0] = f"{self._name(test)}_mask" if has_mask else f"{operands[0]} != splat(0)"
        code = primitive.code.format(*operands)
        if primitive.predicate:
            self._line(f"const auto {name}_mask = {code};")
            code = f"select({name}_mask, splat(1), splat(0))"
        self._line(f"const vreal {name}_value = {code};")

    # Nodes with loops of their own

    def _standalone(self, node: ir.Node) -> None:
        if isinstance(node, ir.PathFeed):
            self._load(node, self._first_feed + node.position, "row")
        elif isinstance(node, ir.Noise):
            self._noise(node)
        elif isinstance(node, ir.Contract):
            self._contract(node)
        elif isinstance(node, ir.OuterTotal):
            self._outer_total(node)
        else:
            assert isinstance(node, ir.Assemble)
            for part, (read, targets) in enumerate(zip(node.operands, node.targets, strict=True)):
                with self._loop("i", targets.size):
                    target, sign = self._position(targets, "i"), "+=" if node.adds and part else "="
                    self._line(f"{self._name(node)}[{target}] {sign} {self._entry(read.node, read.index, 'i')};")

    def _noise(self, node: ir.Noise) -> None:
        name = self._name(node)
        where = f"key, a.first_step + row + {node.normal.ahead}, a.first_path + group.first, {node.normal.stream}u"
        if node.size <= 2:
            self._line(f"draw_few<{node.size}>({name}, block_{name}[member], turn == 0, a.backward, {where});")
        else:
            self._line(f"draw<{node.size}>({name}, {where});")

    def _contract(self, node: ir.Contract) -> None:
        first, second = node.operands
        groups, columns, terms = second.index.shape
        width = math.ceil(columns / math.ceil(columns / self._dialect.accumulators))
        whole = columns // width * width
        with self._loop("g", groups):
            for start, stop, count in ((0, whole, width), (whole, columns, columns - whole)):
                if not count:
                    continue
                index = second.index[:, start:stop].reshape(groups, -1, count, terms)
                with self._loop("b", index.shape[1], unroll=index.shape[1] == 1):
                    self._line(f"vreal sums[{count}];")
                    with self._loop("j", count, unroll=True):
                        self._line("sums[j] = splat(0);")
                    with self._loop("k", terms, unroll=terms * node.size <= LOCAL_SIZE**2):
                        self._line(f"const vreal factor = {self._entry(first.node, first.index, 'gk')};")
                        with self._loop("j", count, unroll=True):
                            self._line(f"sums[j] = tt_fma(factor, {self._entry(second.node, index, 'gbjk')}, sums[j]);")
                    with self._loop("j", count, unroll=True):
                        self._line(f"{self._name(node)}[g * {columns} + {start} + b * {count} + j] = sums[j];")

    def _outer_total(self, node: ir.OuterTotal) -> None:
        rows, columns = (read.index.size for read in node.operands)
        offset = self._total(node, rows * -(-columns // self._lanes))
        with self._scope(""):
            for label, read in zip(("left", "right"), node.operands, strict=True):
                self._line(f"const auto {label} = [&](int i) {{")
                self._line(f"    return active({self._entry(read.node, read.index, 'i')}, group);")
                self._line("};")
            self._line(f"add_outer<{rows}, {columns}>(totals + {offset}, left, right);")

    # Addresses

    def _entry(self, node: ir.Node, index: np.ndarray, variables: Sequence[str]) -> str:
        if isinstance(node, ir.Literal):
            return _literal(node.value)
        position = self._position(index, variables)
        if isinstance(node, ir.Constant):
            if node not in self._constants:
                self._constants[node] = sum(other.size for other in self._constants)
            return f"splat(constants[{self._constants[node]} + {position}])"
        if isinstance(node, ir.SharedFeed):
            return f"splat(shared(a.ports[{self._first_feed + node.position}], row)[{position}])"
        return f"{self._name(node)}[{position}]"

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
        self._totals[node] = slice(self._totals_size, self._totals_size + size)
        self._totals_size += size
        return self._totals[node].start

    # Text

    def _name(self, node: ir.Node) -> str:
        return f"v{self._number[node]}"

    def _declare(self, node: ir.Node) -> None:
        if node in self._plan.offsets:
            self._line(f"const Array {self._name(node)} = arena + {self._plan.offsets[node]};")
        else:
            self._line(f"vreal {self._name(node)}[{node.size}];")

    def _line(self, text: str) -> None:
        self._lines.append("    " * self._depth + text)

    @contextlib.contextmanager
    def _scope(self, opening: str) -> Iterator[None]:
        self._line(f"{opening} {{".lstrip())
        self._depth += 1
        yield
        self._depth -= 1
        self._line("}")

    def _loop(self, variable: str, count: int, unroll: bool | None = None) -> contextlib.AbstractContextManager[None]:
        if count > 1:
            self._line(
                "UNROLL" if unroll else "UNROLL_SHORT" if unroll is None and count <= LOCAL_SIZE else "NO_UNROLL"
            )
        return self._scope(f"for (index {variable} = 0; {variable} < {count}; ++{variable})")


def _literal(value: float) -> str:
    if math.isnan(value):
        return "splat(INFINITE - INFINITE)"
    if math.isinf(value):
        return "splat(INFINITE)" if value > 0 else "splat(-INFINITE)"
    return f"splat(real({value!r}))"
