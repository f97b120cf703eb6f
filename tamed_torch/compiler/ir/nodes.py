"""The first intermediate representation is a graph of what one path computes in one step.

A node is a flat array of numbers. It reads other nodes through index expressions, so no view, slice or broadcast ever
becomes code of its own. Booleans are the numbers 0 and 1, and integers are whole reals.

The cost of a node is a rough count of the vector instructions that it takes. The costs in this file are estimates by
judgement, and no measurement is on record. They steer the choice of engine, mapping and launch size.
"""

import functools
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tamed_torch.brownian.tree import Tree
from tamed_torch.compiler.ir.index import Index
from tamed_torch.loop import Normal


class Primitive(NamedTuple):
    """A primitive is an elementwise operation that every back end implements. A predicate gives 0 or 1."""

    arity: int
    cost: float  # This is roughly the number of vector instructions that it takes.
    predicate: bool = False


# This is the cost of a function that calls the C library once for each lane.
_LANE_BY_LANE = 600
PRIMITIVES = {
    **{name: Primitive(1, cost) for name, cost in {
        "copy": 0, "neg": 1, "abs": 1, "single": 2, "floor": 6, "round": 5, "sqrt": 20, "exp": 16, "expm1": 24,
        "exp2": 24, "log": 28, "log1p": 40, "log2": 36, "log10": 36, "tanh": 24, "sin": 24, "cos": 24, "erf": 32,
        "log1p_exp": 36, "bfloat16": 6, "float16": 10,
        **dict.fromkeys(("tan", "asin", "acos", "atan", "asinh", "acosh", "atanh"), _LANE_BY_LANE),
        **dict.fromkeys(("erfc", "lgamma", "digamma"), _LANE_BY_LANE),
    }.items()},
    **{name: Primitive(2, cost) for name, cost in {
        "add": 1, "sub": 1, "mul": 1, "div": 12, "maximum": 3, "minimum": 3, "copysign": 2, "pow": 60, "hypot": 30,
        "fmod": _LANE_BY_LANE, "atan2": _LANE_BY_LANE,
    }.items()},
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), Primitive(2, 1, predicate=True)),
    "where": Primitive(3, 1),
    "multiply_add": Primitive(3, 1),
    # "assume" returns its first operand. If the second is false for any path, the kernel stops before this step.
    "assume": Primitive(2, 2),
}  # fmt: skip

_serials = itertools.count()


@dataclass(eq=False)
class Node:
    """A node is an array of `size` numbers that one path needs in one step."""

    size: int
    reads: tuple["Read", ...] = field(default=(), init=False)  # These are its operands, so an input has none.
    # Nodes are made after what they read, so this number sorts them into a valid order.
    serial: int = field(default_factory=lambda: next(_serials), init=False)
    is_read: bool = field(default=False, init=False)
    # If the node holds all paths side by side, this caches one path's slice of it, keyed by the positions read.
    per_path_reads: dict[object, "Read"] = field(default_factory=dict, init=False, repr=False)

    @property
    def cost(self) -> float:
        return 0


@dataclass(eq=False)
class Read:
    """A read views a node through an index."""

    node: Node
    index: Index

    def is_identity(self) -> bool:
        """Return whether this reads every entry of the node once, in order."""
        return self.index.size == self.node.size and self.index.is_identity()


Readers = dict[Node, list[tuple[Node, Read]]]


class Shared(Node):
    """A shared node is the same for all paths, so it is stored once and not in every lane."""


@dataclass(eq=False)
class Literal(Shared):
    """A literal is a number that is written into the kernel's source."""

    value: float


def is_zero(node: Node) -> bool:
    return isinstance(node, Literal) and not node.value


@dataclass(eq=False)
class Constant(Shared):
    """A constant is passed to the kernel, and stays the same for a whole run.

    Its `source` is the number of the tape's call that captured it, or an array that follows from the tape's structure.
    """

    source: int | np.ndarray


@dataclass(eq=False)
class Rearranged(Constant):
    """This constant is a copy of the entries of its source that `index` picks, in their order."""

    index: Index


@dataclass(eq=False)
class TableRow(Shared):
    """This node is a row of a table that stays in torch's memory, and whose length is an argument of the kernel.

    The table has the given `shape`, but for its length along `axis`. Its `source` is the number of the tape's call that
    holds it, or that holds its length if it is a gradient. With an `index`, the node is one path's part of a row, and
    row p of that index holds path p's positions in the whole row. Only a `TableAccess` may read the node.
    """

    source: int
    shape: tuple[int, ...]
    axis: int
    is_gradient: bool
    index: Index | None = None


@dataclass(eq=False)
class SharedFeed(Shared):
    """This node is the current row of the loop's feed number `position`, which all paths share."""

    position: int


@dataclass(eq=False)
class PathFeed(Node):
    """This node is one path's part of the current row of the loop's feed number `position`."""

    position: int

    @property
    def cost(self) -> float:
        return 32 * self.size


class Carried(Node):
    """A carried node keeps its value from one step to the next. It is a part of the state, or a running sum."""


class TreeField(Node):
    """This node is a field of the `TreeNode` that a step receives. The code of the walk fills it."""


@dataclass(eq=False)
class PathConstant(Node):
    """This node is one path's part of a constant. Row p of `index` holds path p's positions in `constant`."""

    constant: Constant
    index: Index


@dataclass(eq=False)
class Computed(Node):
    """A computed node is produced anew in each step from its operands."""

    reads: tuple[Read, ...] = field()

    def __post_init__(self) -> None:
        for read in self.reads:
            read.node.is_read = True

    @property
    def cost(self) -> float:
        return sum(read.index.size for read in self.reads)


@dataclass(eq=False)
class Noise(Computed):
    """This node holds a step's normals. If it has an operand, they need be drawn only where that is not 0."""

    normal: Normal

    @property
    def cost(self) -> float:
        return (15 if self.reads else 50) * self.size


@dataclass(eq=False)
class Map(Computed):
    """A map computes out[i] = primitive(first[i], second[i], ...)."""

    primitive: str

    @property
    def cost(self) -> float:
        return self.size * PRIMITIVES[self.primitive].cost


@dataclass(eq=False)
class Reduce(Computed):
    """A reduction combines `start` and operand[i, :] by the primitive into out[i]."""

    primitive: str
    start: float


@dataclass(eq=False)
class Scan(Computed):
    """A scan combines operand[r, : i + 1] by the primitive into out[r, i]."""

    primitive: str


@dataclass(eq=False)
class Gather(Computed):
    """A gather computes out[i] = first[i, second[i]].

    The last axis of the first operand must be affine, and the positions must be in bounds.
    """

    uniform: bool  # This is true if all paths have the same positions.

    @property
    def cost(self) -> float:
        return self.size * (2 if self.uniform else 30)


@dataclass(eq=False)
class Scatter(Computed):
    """A scatter copies its first operand, and then writes third[r, k] to out[r, second[r, k]].

    With `adds`, it adds to those entries. It is `uniform` if all paths have the same positions.
    """

    uniform: bool
    adds: bool

    @property
    def cost(self) -> float:
        return self.size + self.reads[1].index.size * (3 if self.uniform else 40)


@dataclass(eq=False)
class TableAccess(Computed):
    """This node works entry by entry on a table, of which its first operand gives the entry within a row.

    It is `uniform` if its second operand is the same for all paths.
    """

    uniform: bool

    @property
    def table(self) -> TableRow:
        table = self.reads[0].node
        assert isinstance(table, TableRow)
        return table

    @property
    def cost(self) -> float:
        return self.size * (30 if not self.uniform else 2 if self.table.index is None else 16)


class Lookup(TableAccess):
    """A lookup computes out[i] = table[second[i]][first[i]]. The positions must be in bounds."""


class AddToTable(TableAccess):
    """This node adds third[i] to table[second[i]][first[i]], and so sums a lookup's gradient over the steps."""


@dataclass(eq=False)
class Bisection(TableAccess):
    """This node searches third[i] rows for the first whose entry compares with second[i] as the primitive says."""

    primitive: str

    @property
    def cost(self) -> float:
        return 8 * (16 * self.size + super().cost)  # A table is taken to have a few hundred rows.


@dataclass(eq=False)
class Count(TableAccess):
    """This node counts those of third[i] rows whose entry compares with second[i] as the primitive says."""

    primitive: str

    @property
    def cost(self) -> float:
        return 1000 * self.size


class Contract(Computed):
    """A contraction computes the batched product out[g, n] = Σₖ first[g, k] · second[g, n, k]."""

    @property
    def cost(self) -> float:
        return self.reads[1].index.size


@dataclass(eq=False)
class Assemble(Computed):
    """This node writes entry i of its operand j to out[targets[j][i]].

    With `adds`, the operands after the first are added to what is there.
    """

    targets: tuple[Index, ...]
    adds: bool = False


class Total(Computed):
    """A total adds up its operand, entry by entry, over all steps and paths."""


class OuterTotal(Computed):
    """This total adds up first[m] · second[n] over all steps and paths, as a weight matrix's gradient does."""

    @property
    def cost(self) -> float:
        return 1.3 * self.size


@dataclass(frozen=True)
class SumLocation:
    """This says where to find a tape value's sum over the steps: in a total, or in a carried node of each path."""

    node: Node
    index: Index
    path_axis: int | None = None


@dataclass(frozen=True)
class AttemptNodes:
    """These nodes are the `parts` that a walk advances, and the results of its `Attempt` on one node of the tree."""

    parts: tuple[Node, ...]
    proposals: tuple[Map, ...]
    doubt: Map
    reviewed: tuple[Map, ...]
    verdict: Map


@dataclass(frozen=True, eq=False)
class Program:
    """A program is the graph of one step, with what the time loop around it needs to know."""

    paths: int
    state: tuple[Carried, ...]
    feeds: int
    # Each carried node has its next value here: first the state, and then the sums that are kept for each path.
    updates: tuple[tuple[Carried, Map | Scatter], ...]
    tallies: tuple[Node, ...]  # These are the sums for each path that go to `Span.watch`.
    sums: tuple[SumLocation, ...]
    # Each stage lists its nodes in the order in which they run. A stage reads only itself and earlier stages.
    stages: dict[str, tuple[Node, ...]]
    assumes: bool  # This is true if the kernel checks assumptions, and so may stop before a step.
    tree: Tree | None = None
    noise: tuple[Node, ...] = ()
    tree_fields: dict[str, TreeField] = field(default_factory=dict)
    attempt: AttemptNodes | None = None
    runs_while: int | None = None  # As in `Loop`.

    @functools.cached_property
    def nodes(self) -> tuple[Node, ...]:
        return tuple(itertools.chain(*self.stages.values()))

    def readers(self) -> Readers:
        """Return, for each node, the nodes that read it and how each of them does."""
        readers: Readers = {node: [] for node in self.nodes}
        for node in self.nodes:
            for read in node.reads:
                readers[read.node].append((node, read))
        return readers

    @functools.cached_property
    def cost(self) -> float:
        return sum(node.cost for node in self.nodes)

    @property
    def usual_cost(self) -> float:
        """The cost of a step in which no path is in doubt."""
        return self.cost - sum(node.cost for node in self.stages.get("review", ()))

    @functools.cached_property
    def listed(self) -> int:
        """Return how many numbers the program holds in lookup tables and fixed arrays."""
        indices = [read.index for node in self.nodes for read in node.reads]
        indices += [node.index for node in self.nodes if isinstance(node, PathConstant)]
        indices += [node.index for node in self.nodes if isinstance(node, TableRow) and node.index]
        indices += [target for node in self.nodes if isinstance(node, Assemble) for target in node.targets]
        fixed = [node for node in self.nodes if isinstance(node, Constant) and isinstance(node.source, np.ndarray)]
        return sum(index.table_entries for index in indices) + sum(node.size for node in fixed)
