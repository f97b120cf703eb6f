"""The intermediate form: what one path computes in one step.

A node is a flat array of numbers. It reads other nodes through tables of positions, so no view, slice or
broadcast ever becomes code of its own. Truth values are the numbers 0 and 1.
"""

import functools
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tamed_torch.brownian.tree import Tree
from tamed_torch.compiler.frontend.tape import Ref
from tamed_torch.loop import Normal


class Primitive(NamedTuple):
    code: str
    cost: float  # Roughly the vector instructions that it takes.
    predicate: bool = False

    @property
    def arity(self) -> int:
        return self.code.count("{")


_LANE_BY_LANE = ("tan", "asin", "acos", "atan", "asinh", "acosh", "atanh", "erfc", "lgamma")
PRIMITIVES = {
    "copy": Primitive("{0}", 0),
    "neg": Primitive("-{0}", 1),
    "add": Primitive("{0} + {1}", 1),
    "sub": Primitive("{0} - {1}", 1),
    "mul": Primitive("{0} * {1}", 1),
    "div": Primitive("{0} / {1}", 12),
    "where": Primitive("select({0}, {1}, {2})", 1),
    **{name: Primitive(f"tt_{name}({{0}})", cost) for name, cost in [
        ("abs", 1), ("floor", 6), ("round", 5), ("sqrt", 20), ("exp", 16), ("expm1", 24), ("log", 28),
        ("log1p", 40), ("tanh", 24), ("sin", 24), ("cos", 24), ("erf", 32), ("digamma", 600),
        ("exp2", 24), ("log2", 36), ("log10", 36),
        *((name, 600) for name in _LANE_BY_LANE),
    ]},
    **{name: Primitive(f"tt_{name}({{0}}, {{1}})", cost) for name, cost in [
        ("maximum", 3), ("minimum", 3), ("copysign", 2), ("pow", 60), ("hypot", 30),
        ("fmod", 600), ("atan2", 600),
    ]},
    **{name: Primitive(f"{{0}} {sign} {{1}}", 1, predicate=True) for name, sign in [
        ("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!="),
    ]},
}  # fmt: skip

_serials = itertools.count()


@dataclass(eq=False)
class Node:
    size: int
    # Nodes are made after what they read, so this number sorts them into a valid order.
    serial: int = field(default_factory=lambda: next(_serials), init=False)

    @property
    def reads(self) -> tuple["Read", ...]:
        return ()

    @property
    def cost(self) -> float:
        return 0


@dataclass(eq=False)
class Read:
    node: Node
    index: np.ndarray

    def in_order(self) -> bool:
        return self.index.size == self.node.size and np.array_equal(self.index.ravel(), np.arange(self.index.size))


class Shared(Node):
    """The same for all paths, so it is stored once and not in every lane."""


@dataclass(eq=False)
class Literal(Shared):
    value: float


@dataclass(eq=False)
class Constant(Shared):
    """One of the tape's constants or numbers, by its call; or numbers that follow from the structure."""

    source: int | np.ndarray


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


class Told(Node):
    """A field of the tree's `Node`, which the loop fills."""


@dataclass(eq=False)
class PathConstant(Node):
    """Row p of `index` holds path p's positions in `constant`."""

    constant: Constant
    index: np.ndarray


@dataclass(eq=False)
class Noise(Node):
    normal: Normal

    @property
    def cost(self) -> float:
        return 50 * self.size


@dataclass(eq=False)
class Computed(Node):
    operands: tuple[Read, ...]

    @property
    def reads(self) -> tuple[Read, ...]:
        return self.operands

    @property
    def cost(self) -> float:
        return sum(read.index.size for read in self.operands)


@dataclass(eq=False)
class Map(Computed):
    """out[i] = primitive(operand[i], ...)."""

    primitive: str

    @property
    def cost(self) -> float:
        return self.size * PRIMITIVES[self.primitive].cost


@dataclass(eq=False)
class Reduce(Computed):
    """out[i] = the primitive folded over operand[i, :], from `start`."""

    primitive: str
    start: float


class Contract(Computed):
    """out[g, n] = Σₖ first[g, k] · second[g, n, k]."""

    @property
    def cost(self) -> float:
        return self.operands[1].index.size


@dataclass(eq=False)
class Assemble(Computed):
    """out[targets[j][i]] = operand j[i]. With `adds`, operands after the first are added to what is there."""

    targets: tuple[np.ndarray, ...]
    adds: bool = False


class Total(Computed):
    """total[i] += operand[i], over all steps and paths."""


class OuterTotal(Computed):
    """total[m, n] += first[m] · second[n], over all steps and paths: a weight matrix's gradient."""

    @property
    def cost(self) -> float:
        return 1.3 * self.size


@dataclass(frozen=True)
class Summed:
    """Where a tape value's sum over the steps is found: in a total, or in an extra part of the state."""

    node: Node
    index: np.ndarray
    path_axis: int | None = None


@dataclass(frozen=True)
class Attempt:
    """A walk's attempt on a node: the parts that it advances, and its results."""

    parts: tuple[Node, ...]
    proposals: tuple[Map, ...]
    doubt: Map
    reviewed: tuple[Map, ...]
    verdict: Map


@dataclass(frozen=True, eq=False)
class Program:
    paths: int
    parts: int
    feeds: int
    # The state's parts, then sums for each path, of which the last are the tallies.
    updates: tuple[tuple[Carried, Map], ...]
    tallies: int
    # The tape's totals are linear in these sums, and are finished from them after the loop.
    totals: tuple[Ref, ...]
    sums: dict[Ref, Summed]
    # The nodes in the order in which they run. A stage reads only itself and those before it.
    stages: dict[str, tuple[Node, ...]]
    tree: Tree | None = None
    noise: tuple[Node, ...] = ()
    told: dict[str, Told] = field(default_factory=dict)
    attempt: Attempt | None = None

    @functools.cached_property
    def nodes(self) -> tuple[Node, ...]:
        return tuple(itertools.chain(*self.stages.values()))

    @functools.cached_property
    def cost(self) -> float:
        return sum(node.cost for node in self.nodes)
