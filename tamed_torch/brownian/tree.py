"""The binary tree of halves inside each step of a loop, and the walk over it.

Node 1 is the whole step, and node n has the halves 2n and 2n + 1. Noise is standardised on every node: over a
length h, the increment is √h times its normal, and the space–time Lévy area √(h/12) times its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

from torch import Tensor

# A path's verdict on a node: leave it to its halves, or take it, as a sound step, a strained one or a tamed one.
SPLIT, SOUND, STRAINED, TAMED = 0, 1, 2, 3
MOST_DEPTH = 52  # A node's start stays exact in a double.

Noise = tuple[Tensor, ...]  # It holds the increment, and then the area if the tree has areas.


class TreeNode(NamedTuple):
    """What a step is told about the node that it is on. An engine leaves out what it knows to be of no use."""

    # These are shares of the step, and the same for all paths. If they are left out, the node is the whole step.
    start: Tensor | None = None
    length: Tensor | None = None
    root: Tensor | None = None  # The square root of the length.
    last: Tensor | None = None  # It is 1 if the node ends where the step does.
    # The fraction of the node at which a dense output is due, or 0, and a standard Brownian bridge at that fraction.
    output_fraction: Tensor | None = None
    bridge: Tensor | None = None
    # The noise of the node's two halves.
    left: Tensor | None = None
    left_area: Tensor | None = None
    right: Tensor | None = None
    right_area: Tensor | None = None
    # These have a number for each path. An attempt is told who may split no further, and a step what was decided.
    spent: Tensor | None = None
    verdict: Tensor | None = None


class Attempt(NamedTuple):
    """The result of trying a node. It holds tensors, or in the compiler references to them."""

    proposal: Any  # The state after the node.
    doubt: Any  # For each path, whether the cheap first test objects.
    # The state after the second test, and each path's verdict. Both are left out if no path doubts.
    reviewed: Any = ()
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


class WalkTallies(NamedTuple):
    """What a walk counts for each path."""

    unsound: Tensor  # The nodes that it took although they failed the test.
    splits: Tensor
    trail: Tensor  # The most nodes that it and its neighbours in a kernel took in one step.


class Brownian(Protocol):
    """The Brownian motion below a node whose own noise is known."""

    def halves(self, step: int, node: int, noise: Noise) -> tuple[Noise, Noise]: ...

    def bridge(self, step: int, node: int, noise: Noise, fraction: float) -> Tensor: ...


@dataclass(frozen=True)
class Walk:
    """Paths walk the tree together, depth first, and each sits out the nodes that it does not need.

    `attempt` takes what the loop's step takes. The loop's step repeats an attempt whose verdicts are known, so that
    it can be differentiated.
    """

    attempt: Callable[..., Attempt] = field(compare=False)
    depth: int = field(compare=False)
    budget: int = field(compare=False)  # The most splits of one path in one step.
    # Going back, the attempts advance these inputs in place of the state. The loop's step then runs on the nodes
    # that they took, the last one first.
    replays: range | None = None
    trail: int = field(default=0, compare=False)
    # A path that passes the test on a node goes on to halve it so many times. These splits are outside the budget.
    refine: int = field(default=0, compare=False)

    def refined(self, times: int) -> "Walk":
        return replace(self, depth=min(self.depth + times, MOST_DEPTH), refine=times) if times else self


@dataclass(frozen=True)
class Tree:
    """Describes what a loop's step needs from the inside of a step, for a Brownian motion of this `shape`.

    The first arguments after the state are then the node's noise, and the last one is the `TreeNode`.
    """

    shape: tuple[int, ...]
    areas: bool = False
    halves: bool = False  # Whether a node tells the noise of its halves.
    dense_output: bool = False
    bridges: bool = False
    walk: Walk | None = None
    brownian: Brownian | None = None  # The user's own, in place of Philox's. A kernel cannot follow it.

    @property
    def noises(self) -> int:
        return 1 + self.areas

    def told(self) -> dict[str, tuple[int, ...] | None]:
        """Return the fields that a kernel fills, each with one path's shape, or None if all paths share it."""
        fields: dict[str, tuple[int, ...] | None] = {}
        if self.walk:
            fields |= {"start": None, "length": None, "root": None, "last": None, "spent": ()}
            fields |= {"verdict": ()} if self.walk.replays else {}
        if self.dense_output:
            fields |= {"output_fraction": None} | ({"bridge": self.shape} if self.bridges else {})
        if self.halves:
            fields |= dict.fromkeys(("left", "right", *("left_area", "right_area") * self.areas), self.shape)
        return fields
