"""The binary tree of halves inside each step of a loop, and the walk over it.

Node 1 is the whole step, and node n has the halves 2n and 2n + 1. Noise is standardised on every node: over a
length h, the increment is √h times its normal, and the space–time Lévy area √(h/12) times its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from torch import Tensor

# A path's verdict on a node: leave it to its halves, or take it, as a sound step, a strained one or a tamed one.
SPLIT, SOUND, STRAINED, TAMED = 0, 1, 2, 3
MOST_DEPTH = 52  # A node's start stays exact in a double.

Noise = tuple[Tensor, ...]  # The increment, and the area if the tree has areas.


class TreeNode(NamedTuple):
    """What a step is told about the node that it is on. An engine leaves out what it knows to be of no use."""

    # As shares of the step, the same for all paths. Left out, they mean the whole step.
    start: Tensor | None = None
    length: Tensor | None = None
    root: Tensor | None = None  # Of the length.
    last: Tensor | None = None  # 1 if the node ends where the step does.
    # The share of the node at which an output is wanted, or 0; and a standard Brownian bridge there.
    output_fraction: Tensor | None = None
    bridge: Tensor | None = None
    left: Tensor | None = None
    left_area: Tensor | None = None
    right: Tensor | None = None
    right_area: Tensor | None = None
    # For each path. An attempt hears who may split no further, and a step what its attempt decided.
    spent: Tensor | None = None
    verdict: Tensor | None = None


class Attempt(NamedTuple):
    """The result of trying a node. It holds tensors, or in the compiler the references to them."""

    proposal: tuple[Any, ...]  # The state after the node.
    doubt: Any  # For each path, whether the cheap first test objects.
    # The state after the second test, and each path's verdict. Both are left out if no path doubts.
    reviewed: tuple[Any, ...] = ()
    verdict: Any = None

    def flat(self) -> tuple[Any, ...]:
        """Return the tensors in the order in which a tape lists them, with the next state first."""
        return *self.proposal, *self.reviewed, self.doubt, self.verdict

    @classmethod
    def split_off(cls, outputs: tuple[Any, ...], parts: int) -> tuple[tuple[Any, ...], "Attempt"]:
        """Separate the outputs of a step from the flat attempt that follows them, for a state of so many parts."""
        count = len(cls((None,) * parts, None, (None,) * parts).flat())
        *states, doubt, verdict = outputs[-count:]
        return outputs[:-count], cls(tuple(states[:parts]), doubt, tuple(states[parts:]), verdict)


class Brownian(Protocol):
    """The Brownian motion below a node whose own noise is known."""

    def halves(self, step: int, node: int, noise: Noise) -> tuple[Noise, Noise]: ...

    def bridge(self, step: int, node: int, noise: Noise, fraction: float) -> Tensor: ...


@dataclass(frozen=True)
class Walk:
    """Paths walk the tree together, depth first, and each sits out the nodes that it does not need.

    `attempt` takes what the loop's step takes. The loop's step repeats an attempt whose verdicts are known, so that
    it can be differentiated.

    A walk tallies, for each path, the nodes that were not sound, the splits, and the longest trail: the most
    nodes that it and its neighbours in a kernel took in one step.
    """

    attempt: Callable[..., Attempt] = field(compare=False)
    depth: int = field(compare=False)
    budget: int = field(compare=False)  # The splits of one path in one step.
    # Going back, the attempts advance these inputs in place of the state. The loop's step then runs on the nodes
    # that they took, the last one first.
    replays: range | None = None
    trail: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Tree:
    """The first inputs after the state are the node's noise, and the last one is the `TreeNode`."""

    shape: tuple[int, ...]
    areas: bool = False
    halves: bool = False  # Whether a node tells the noise of its halves.
    dense_output: bool = False
    bridges: bool = False
    walk: Walk | None = None
    brownian: Brownian | None = None  # In place of Philox's, which a kernel cannot follow.

    @property
    def noises(self) -> int:
        return 1 + self.areas

    def told(self) -> dict[str, tuple[int, ...] | None]:
        """The fields that a kernel fills, each with the shape of one path's share, or None if all paths share it."""
        fields: dict[str, tuple[int, ...] | None] = {}
        if self.walk:
            fields |= {"start": None, "length": None, "root": None, "last": None, "spent": ()}
            fields |= {"verdict": ()} if self.walk.replays else {}
        if self.dense_output:
            fields |= {"output_fraction": None} | ({"bridge": self.shape} if self.bridges else {})
        if self.halves:
            fields |= dict.fromkeys(("left", "right", *("left_area", "right_area") * self.areas), self.shape)
        return fields
