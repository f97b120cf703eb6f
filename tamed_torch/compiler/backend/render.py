"""Writes a program's time loop as C++. The same text serves CPUs and GPUs, after the target's prelude."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources

import numpy as np
import torch

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.statements import Writer
from tamed_torch.compiler.ir.walk import TreeWriter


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
    # A walk needs this much more for each level of depth, and for each node of its trail.
    level_size: int
    trail_size: int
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


def render(program: ir.Program, dialect: Dialect, dtype: torch.dtype) -> Rendered:
    """The ports are what it carries, the kept parts, the feeds, the per-path constants and a walk's tallies."""
    return _TimeLoop(program, dialect, dtype).render()


class _TimeLoop:
    def __init__(self, program: ir.Program, dialect: Dialect, dtype: torch.dtype) -> None:
        self._program, self._dialect, self._dtype = program, dialect, dtype
        first_feed = len(program.updates) + program.parts
        self._out = out = Writer(program, dialect.lanes(dtype), dialect.accumulators, first_feed)
        self._path_constants = [node for node in program.nodes if isinstance(node, ir.PathConstant)]
        self._resident: list[tuple[int, ir.Node]] = [*enumerate(old for old, _ in program.updates)]
        self._resident += enumerate(self._path_constants, first_feed + program.feeds)
        self._ports = first_feed + program.feeds + len(self._path_constants) + bool(program.attempt)
        self._tree = TreeWriter(out, program, self._ports - 1) if program.tree else None
        # A short step is one chain of dependent instructions; several groups of paths in turn fill its gaps.
        self._tile = 4 if dialect.vector_bytes and program.cost < 1000 and not out.plan.arena_size else 1

    def render(self) -> Rendered:
        out, tree = self._out, self._tree
        with out.scope("DEVICE void run_task(const Arguments& a, index task, Array arena, Array totals)"):
            out.line("const real* __restrict__ constants = a.constants;")
            out.line("const int* __restrict__ tables = a.tables;")
            out.line("const Key key = make_key(a.seed);")
            if self._program.attempt:
                out.line("index allowance = a.allowance;")
            stride = "a.tasks * TILE * LANES"
            with out.scope(f"for (index first = a.begin + task * TILE * LANES; first < a.end; first += {stride})"):
                self._tile_of_paths()
        sizes = f"#define PORTS {self._ports}\n#define TILE {self._tile}\n"
        headers = header_text("arguments.h") + (header_text("tree.h") if tree else "")
        source = prelude(self._dialect, self._dtype) + sizes + headers + "\n".join(out.lines) + "\n"
        return Rendered(
            source + header_text(self._dialect.entry), self._dialect.lanes(self._dtype), self._tile,
            out.plan.arena_size, tree.level_size if tree else 0, tree.trail_size if tree else 0, out.tables(),
            out.constants, out.totals, out.totals_size, self._path_constants,
        )  # fmt: skip

    def _tile_of_paths(self) -> None:
        out, walks = self._out, self._program.attempt is not None
        if walks:
            # Nobody knows ahead what a walk costs, so a task stops when its allowance of nodes is used up.
            out.line("int& turns_done = a.turns_done[(first - a.begin) / (TILE * LANES)];")
            out.line("if (allowance < 0 || turns_done == a.steps) continue;")
        out.line(f"const index opening = {'turns_done' if walks else 0};")
        for _, node in self._resident:
            if node not in out.plan.offsets:
                out.line(f"vreal tile_{out.name(node)}[TILE][{node.size}];")
        for node in self._program.nodes:
            if isinstance(node, ir.Noise) and node.size <= 2:
                out.line(f"vreal block_{out.name(node)}[TILE][4] = {{}};")
        with self._each_group():
            for port, node in self._resident:
                out.load(node, port, "0")
        out.line("index turn = opening;")
        with out.scope(f"for (; turn < a.steps{' && allowance >= 0' * walks}; ++turn)"):
            out.line("const index row = a.backward ? a.steps - 1 - turn : turn;")
            out.line("const index slot = a.slots ? a.slots[row] : -1;")
            with self._each_group():
                self._step()
        if walks:
            out.line("turns_done = int(turn);")
        with self._each_group():
            for port, (old, _) in enumerate(self._program.updates):
                out.store(old, port, "0")

    @contextlib.contextmanager
    def _each_group(self) -> Iterator[None]:
        out = self._out
        out.line("NO_UNROLL")
        with out.scope("for (int member = 0; member < TILE && first + member * LANES < a.end; ++member)"):
            out.line("const Group group = make_group(first + member * LANES, a.end);")
            for _, node in self._resident:
                if node in out.plan.offsets:
                    out.declare(node)
                else:
                    out.line(f"vreal (&{out.name(node)})[{node.size}] = tile_{out.name(node)}[member];")
            yield

    def _step(self) -> None:
        out, program = self._out, self._program
        if self._tree:
            self._tree.begin()
        if self._tree and program.attempt:
            self._tree.walk(program.attempt)
        else:
            out.stage("step")
            for old, new in program.updates:
                if new not in out.plan.in_place:
                    out.assign(old, f"{out.name(new)}[i]")
        with out.scope("if (slot >= 0)"):
            for port, (old, _) in enumerate(program.updates[: program.parts], len(program.updates)):
                with out.scope(f"if (a.ports[{port}].data)"):
                    out.store(old, port, "slot")
