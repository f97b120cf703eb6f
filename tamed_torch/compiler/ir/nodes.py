"""The first form of a program: a graph of what one path computes in one step.

A node is an array of numbers. It reads other nodes through index expressions, which have its axes, so no view, slice
or broadcast ever becomes code of its own. Truth values are the numbers 0 and 1, and integers are whole numbers.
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
    arity: int
    cost: float  # Roughly the vector instructions that it takes.
    predicate: bool = False


_LANE_BY_LANE = 600
PRIMITIVES = {
    **{name: Primitive(1, cost) for name, cost in {
        "copy": 0, "neg": 1, "abs": 1, "single": 2, "floor": 6, "round": 5, "sqrt": 20, "exp": 16, "expm1": 24,
        "exp2": 24, "log": 28, "log1p": 40, "log2": 36, "log10": 36, "tanh": 24, "sin": 24, "cos": 24, "erf": 32,
        "log1p_exp": 36,
        **dict.fromkeys(("tan", "asin", "acos", "atan", "asinh", "acosh", "atanh"), _LANE_BY_LANE),
        **dict.fromkeys(("erfc", "lgamma", "digamma"), _LANE_BY_LANE),
    }.items()},
    **{name: Primitive(2, cost) for name, cost in {
        "add": 1, "sub": 1, "mul": 1, "div": 12, "maximum": 3, "minimum": 3, "copysign": 2, "pow": 60, "hypot": 30,
        "fmod": _LANE_BY_LANE, "atan2": _LANE_BY_LANE,
    }.items()},
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), Primitive(2, 1, predicate=True)),
    "where": Primitive(3, 1),
    # Its first operand. Where the second is false, the kernel stops before this step, which it cannot do rightly.
    "assume": Primitive(2, 2),
}  # fmt: skip

_serials = itertools.count()


@dataclass(eq=False)
class Node:
    size: int
    # Nodes are made after what they read, so this number sorts them into a valid order.
    serial: int = field(default_factory=lambda: next(_serials), init=False)
    is_read: bool = field(default=False, init=False)
    # For a node that holds all paths side by side: one path's share of it, by the positions that were asked for.
    per_path_reads: dict[object, "Read"] = field(default_factory=dict, init=False, repr=False)

    @property
    def reads(self) -> tuple["Read", ...]:
        return ()

    @property
    def cost(self) -> float:
        return 0


@dataclass(eq=False)
class Read:
    node: Node
    index: Index

    def is_identity(self) -> bool:
        return self.index.size == self.node.size and self.index.is_identity()


Readers = dict[Node, list[tuple[Node, Read]]]


class Shared(Node):
    """The same for all paths, so it is stored once and not in every lane."""


@dataclass(eq=False)
class Literal(Shared):
    value: float


def is_zero(node: Node) -> bool:
    return isinstance(node, Literal) and not node.value


@dataclass(eq=False)
class Constant(Shared):
    """One of the tape's constants or numbers, by its call; or numbers that follow from the structure."""

    source: int | np.ndarray


@dataclass(eq=False)
class Rearranged(Constant):
    """These entries of its source, in order."""

    index: Index


@dataclass(eq=False)
class SharedFeed(Shared):
    position: int


@dataclass(eq=False)
class PathFeed(Node):
    position: int

    @property
    def cost(self) -> float:
        return 32 * self.size


@dataclass(eq=False)
class Carried(Node):
    """A part of the state."""


class TreeField(Node):
    """A field of the tree's `Node`, which the loop fills."""


@dataclass(eq=False)
class PathConstant(Node):
    """Row p of `index` holds path p's positions in `constant`."""

    constant: Constant
    index: Index


@dataclass(eq=False)
class Computed(Node):
    operands: tuple[Read, ...]

    def __post_init__(self) -> None:
        for read in self.operands:
            read.node.is_read = True

    @property
    def reads(self) -> tuple[Read, ...]:
        return self.operands

    @property
    def cost(self) -> float:
        return sum(read.index.size for read in self.operands)


@dataclass(eq=False)
class Noise(Computed):
    """With an operand, it is drawn only in steps in which that is not 0."""

    normal: Normal

    @property
    def cost(self) -> float:
        return (15 if self.operands else 50) * self.size


@dataclass(eq=False)
class Map(Computed):
    """out[i] = primitive(operand[i], ...)."""

    primitive: str

    @property
    def is_predicate(self) -> bool:
        return PRIMITIVES[self.primitive].predicate

    @property
    def cost(self) -> float:
        return self.size * PRIMITIVES[self.primitive].cost


@dataclass(eq=False)
class Reduce(Computed):
    """out[i] = the primitive folded over operand[i, :], from `start`."""

    primitive: str
    start: float


@dataclass(eq=False)
class Scan(Computed):
    """out[r, i] = the primitive folded over operand[r, : i + 1]."""

    primitive: str


@dataclass(eq=False)
class Gather(Computed):
    """out[i] = first[i, second[i]]. The last axis of the first is affine, and the second lies within it."""

    uniform: bool  # Whether all paths have the same positions.

    @property
    def cost(self) -> float:
        return self.size * (2 if self.uniform else 30)


@dataclass(eq=False)
class Scatter(Computed):
    """out[r, :] = first[r, :]; and then out[r, second[r, k]] is set to third[r, k], or with `adds` raised by it."""

    uniform: bool
    adds: bool

    @property
    def cost(self) -> float:
        return self.size + self.operands[1].index.size * (3 if self.uniform else 40)


class Contract(Computed):
    """out[g, n] = Σₖ first[g, k] · second[g, n, k]."""

    @property
    def cost(self) -> float:
        return self.operands[1].index.size


@dataclass(eq=False)
class Assemble(Computed):
    """out[targets[j][i]] = operand j[i]. With `adds`, operands after the first are added to what is there."""

    targets: tuple[Index, ...]
    adds: bool = False


class Total(Computed):
    """total[i] += operand[i], over all steps and paths."""


class OuterTotal(Computed):
    """total[m, n] += first[m] · second[n], over all steps and paths: a weight matrix's gradient."""

    @property
    def cost(self) -> float:
        return 1.3 * self.size


@dataclass(frozen=True)
class SumLocation:
    """Where a tape value's sum over the steps is found: in a total, or in an extra part of the state."""

    node: Node
    index: Index
    path_axis: int | None = None


@dataclass(frozen=True)
class AttemptNodes:
    """A walk's attempt on a node: the parts that it advances, and its results."""

    parts: tuple[Node, ...]
    proposals: tuple[Map, ...]
    doubt: Map
    reviewed: tuple[Map, ...]
    verdict: Map


@dataclass(frozen=True, eq=False)
class Program:
    paths: int
    state: tuple[Carried, ...]
    feeds: int
    # Each carried node has its next value here: first the state, and then the sums that are kept for each path.
    updates: tuple[tuple[Carried, Map | Scatter], ...]
    tallies: tuple[Node, ...]  # These are the sums for each path that go to `Span.watch`.
    sums: tuple[SumLocation, ...]
    # The nodes in the order in which they run. A stage reads only itself and those before it.
    stages: dict[str, tuple[Node, ...]]
    assumes: bool  # Whether it may stop before a step.
    tree: Tree | None = None
    noise: tuple[Node, ...] = ()
    tree_fields: dict[str, TreeField] = field(default_factory=dict)
    attempt: AttemptNodes | None = None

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

    @functools.cached_property
    def listed(self) -> int:
        """The positions that it holds in tables."""
        indices = [read.index for node in self.nodes for read in node.reads]
        indices += [node.index for node in self.nodes if isinstance(node, PathConstant)]
        indices += [target for node in self.nodes if isinstance(node, Assemble) for target in node.targets]
        fixed = [node for node in self.nodes if isinstance(node, Constant) and isinstance(node.source, np.ndarray)]
        return sum(index.table_entries for index in indices) + sum(node.size for node in fixed)
