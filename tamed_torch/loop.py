"""The contract between whatever defines a step and the engines that run it. Everything here is a flat tuple."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.brownian.tree import Tree
from tamed_torch.support import transforms
from tamed_torch.support.tensors import is_plain

State = tuple[Tensor, ...]
StepFunction = Callable[..., Sequence[Tensor]]


@dataclass(frozen=True)
class Normal:
    """Normals (paths, *shape) with the standard deviation `scale`, which are new at each step.

    With `ahead`, a step gets the normals of the step that comes so many later.

    `needed` is the position of one of the step's arguments, or its name in a `Signature`. Where the first entry of
    that argument is 0, the step must make no use of these normals, so that a kernel need not draw them.
    """

    shape: tuple[int, ...]
    stream: int = 0
    ahead: int = 0
    needed: int | str | None = None
    scale: float = field(default=1.0, compare=False)  # Eager applies this to many steps at once.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def scaled(self, standard: Tensor) -> Tensor:
        return standard if self.scale == 1 else self.scale * standard


@dataclass(frozen=True)
class Feed:
    """An input that varies by step: `values(steps)` has one row for each of those consecutive steps."""

    values: Callable[[range], Tensor]
    per_path: bool = False


@dataclass(frozen=True)
class Loop:
    """`step(*state, *normals, *feeds)` returns the next state, each part of it (paths, ...).

    Whatever it returns after the state is a total, which the loop sums over the steps. A total may also
    be a sum over the paths, as the gradient for a weight is.

    With a `tally`, those extra results are its arguments instead. It maps them to numbers (paths,) without a
    gradient, whose sums go to `Span.watch`. It is apart from the step so that eager can apply it to many at once.
    """

    step: StepFunction
    normals: tuple[Normal, ...] = ()
    feeds: tuple[Feed, ...] = ()
    # This is the user's object behind the step. Once it has shown no hidden state, one recording a call is enough.
    owner: object = None
    tally: StepFunction | None = None
    tree: Tree | None = None
    # From this loop, this makes one that agrees with it to rounding, and costs eager less. It is for plain CPU tensors.
    lean: Callable[["Loop"], "Loop"] | None = None
    # The step catches the error of a factorisation that fails, and gives that path NaN. So a kernel need not stop.
    forgiving: bool = False
    # The user's functions have been tried for hidden state, so a second recording of the step would show nothing.
    is_tried: bool = False
    # The position of a part (paths,) of the state. Once it is 0 for a path, an engine may skip that path's steps.
    runs_while: int | None = None
    # The engine that "auto" should take for a long run, and why, where the two do different work and no count can tell.
    advice: tuple[str, str] | None = None

    def wrapped(self, decorator: Callable[[Any], Any]) -> "Loop":
        """Return the loop with `decorator` around each function that may call the user's."""
        tree = self.tree
        if tree and tree.walk:
            tree = replace(tree, walk=replace(tree.walk, attempt=decorator(tree.walk.attempt)))
        return replace(self, step=decorator(self.step), tree=tree, lean=None)

    def has_ended(self, state: Sequence[Tensor]) -> bool:
        """Return whether every path has ended."""
        return self.runs_while is not None and not transforms.anywhere(state[self.runs_while] != 0)

    def for_eager(self, like: Tensor) -> "Loop":
        return self.lean(self) if self.lean and like.is_cpu and is_plain(like) else self

    def shallow(self, depth: int) -> "Loop":
        """Return a loop whose walk stops at `depth`, for trial runs.

        Eager visits each node that any path needs with the whole batch, so a full walk could take minutes.
        """
        if not (self.tree and self.tree.walk):
            return self
        walk = replace(self.tree.walk, depth=min(self.tree.walk.depth, depth), trail=2 << depth)
        return replace(self, tree=replace(self.tree, walk=walk))


@dataclass(frozen=True)
class DenseOutputs:
    """In each of `steps`, an output is wanted at a fraction of it in (0, 1].

    An engine takes at most one output in a step, and for all paths. `solving/saving.py` serves any other request.
    """

    steps: np.ndarray
    fractions: np.ndarray
    owners: np.ndarray | None = None  # The one path for which each output is wanted.

    @property
    def crowded(self) -> np.ndarray:
        """The step of each output that lies later than another output in the same step."""
        return self.steps[1:][(np.diff(self.steps) == 0) & (np.diff(self.fractions) > 0)]

    def part(self, rows: np.ndarray) -> "DenseOutputs":
        return DenseOutputs(self.steps[rows], self.fractions[rows], None if self.owners is None else self.owners[rows])

    def at(self, steps: range) -> np.ndarray:
        """Return the fraction for each of these consecutive steps, or 0 where no output is due."""
        rows, dense = slice(*np.searchsorted(self.steps, (steps.start, steps.stop))), np.zeros(len(steps))
        dense[self.steps[rows] - steps.start] = self.fractions[rows]
        return dense


@dataclass(frozen=True)
class Span:
    """A stretch of a loop: its steps, its noise and the states to keep on the way."""

    steps: range
    seed: int
    first_path: int = 0
    # Keep the first `kept_parts` parts of the state after each of these steps, which increase.
    keep: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    kept_parts: int = 1
    backward: bool = False
    on_progress: Callable[[int], object] | None = None
    dense: DenseOutputs | None = None
    # This gets each piece's steps and its tallies. No piece has steps on both sides of `cut`.
    watch: Callable[[range, Sequence[Tensor]], object] | None = None
    cut: int = 0
    # This returns a function that makes `watch` forget all that it gets from now on.
    mark: Callable[[], Callable[[], object]] | None = None

    def source(self, like: Tensor) -> noise.Source:
        return noise.Source(self.seed, self.first_path, len(like), like.dtype, like.device)

    def pieces(self, length: int) -> Iterator[range]:
        """Yield the steps in runs of at most `length`, in the order in which they are taken."""
        before = max(0, self.cut - self.steps.start)
        sides = [self.steps[:before], self.steps[before:]]
        for side in reversed(sides) if self.backward else sides:
            for start in reversed(side[::length]) if self.backward else side[::length]:
                yield range(start, min(start + length, side.stop))

    def unseen(self) -> "Span":
        """Return the span without its callbacks, for steps that are run again and must not be counted again."""
        return replace(self, on_progress=None, watch=None, cut=0, mark=None)

    def output_fractions(self, steps: range) -> np.ndarray:
        return self.dense.at(steps) if self.dense else np.zeros(len(steps))

    def slots(self, steps: range) -> slice:
        """Return the positions of the kept states that come from `steps`."""
        return slice(*self.keep.searchsorted((steps.start, steps.stop)).tolist()) if len(self.keep) else slice(0, 0)

    def part(self, steps: range) -> "Span":
        return replace(self, steps=steps, keep=self.keep[self.slots(steps)])

    def until(self, length: int) -> "Span":
        """Return the first `length` steps, with any kept slot that comes before them."""
        if length == len(self.steps):
            return self
        steps = self.steps[:length]
        return replace(self, steps=steps, keep=self.keep[: self.slots(steps).stop])

    def after(self, length: int) -> "Span":
        return self.part(self.steps[length:])

    def opening(self, length: int) -> "Span":
        """Return the `length` steps that are taken first, which in a backward span are the last."""
        return self.part(self.steps[-length:] if self.backward else self.steps[:length])

    def empty_kept(self, state: State) -> State:
        return tuple(part.new_empty((len(self.keep), *part.shape)) for part in state[: self.kept_parts])


@dataclass(frozen=True)
class Outcome:
    """The state at the end of a span, the states that were kept on the way, and the loop's totals."""

    state: State
    kept: State
    totals: State = ()
    untaken: range = range(0)  # The steps from the one at which an assumption of a kernel failed.


def split(values: Sequence[Tensor], parts: int) -> tuple[State, State]:
    """Separate a state of so many parts from what follows it, in the arguments or the results of a step."""
    return tuple(values[:parts]), tuple(values[parts:])


def accumulated(totals: State, terms: State) -> State:
    """Add a step's terms to the totals, which are empty before the first step."""
    return tuple(map(torch.add, totals, terms)) if totals else terms


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """Return the outcome of consecutive spans together."""
    if len(outcomes) == 1:
        return outcomes[0]
    kept = tuple(map(torch.cat, zip(*(each.kept for each in outcomes), strict=True)))
    totals = tuple(torch.stack(terms).sum(0) for terms in zip(*(each.totals for each in outcomes), strict=True))
    return replace(outcomes[-1], kept=kept, totals=totals)
