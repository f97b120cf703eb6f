"""The eager engine's walk over the tree of one step. `compiler/ir/walk.py` writes the same walk for kernels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.brownian.tree import SOUND, SPLIT, Brownian, Noise, Tree, TreeNode, Walk, WalkTallies
from tamed_torch.carry import Layout
from tamed_torch.loop import State, StepFunction, accumulated, split
from tamed_torch.support import randomness, transforms
from tamed_torch.support.tensors import along_paths


@dataclass
class Walker:
    """Takes the steps of a loop that has a tree, and keeps its walk's tallies."""

    step: StepFunction
    tree: Tree
    brownian: Brownian
    parts: int
    like: Tensor

    def __post_init__(self) -> None:
        self._nobody = self.like.new_zeros(len(self.like))
        self._tallies = self._no_tallies = WalkTallies(self._nobody, self._nobody, self._nobody)
        self._layout = Layout({"state": (None,) * self.parts, "noise": (None,) * self.tree.noises})

    def tallies(self) -> WalkTallies:
        """Return the tallies since the last call."""
        tallies, self._tallies = self._tallies, self._no_tallies
        return tallies

    def take(self, step: int, inputs: Sequence[Tensor], fraction: float) -> Sequence[Tensor]:
        """Take one step, and return what the loop's step returns. A dense output is due at `fraction`, unless 0."""
        walk, (state, noise) = self.tree.walk, self._layout.unpack(inputs).values()
        if walk is None:
            return self.step(*inputs, self._node(step, 1, noise, fraction)[0])
        if walk.replays is None:
            return self._walk(walk, self._layout.positions["state"], step, list(inputs), fraction, None)
        trail: list[tuple[list[Tensor], TreeNode]] = []
        self._walk(walk, walk.replays, step, list(inputs), fraction, lambda *entry: trail.append(entry))
        totals: State = ()
        for seen, node in reversed(trail):
            assert node.verdict is not None
            new, terms = split(self.step(*state, *split(seen, self.parts)[1], node), self.parts)
            state, totals = _chosen(node.verdict != SPLIT, new, state), accumulated(totals, terms)
        return (*state, *totals)

    def _walk(
        self, walk: Walk, moving: range, step: int, inputs: list[Tensor], fraction: float,
        on_taken: Callable[[list[Tensor], TreeNode], object] | None,
    ) -> State:  # fmt: skip
        """Advance the inputs at the positions `moving` through the tree, depth first, and return their final values."""
        where, noise_at = (slice(each.start, each.stop) for each in (moving, self._layout.positions["noise"]))
        # Each node comes with the paths that need it, and the halvings that each still owes, which are NaN until it
        # has passed a test.
        pending: list[tuple[int, Noise, Tensor | None, Tensor | None]] = [(1, tuple(inputs[noise_at]), None, None)]
        splits, taken = self._nobody, 0
        while pending:
            number, noise, present, owed = pending.pop()
            inputs[noise_at] = noise
            node, halves = self._node(step, number, noise, fraction)
            spent = (splits >= (0 if number >> walk.depth else walk.budget)).to(splits.dtype)
            before = randomness.state(self.like.device) if torch.is_grad_enabled() else None
            attempt = walk.attempt(*inputs, node._replace(spent=spent))
            new, verdict = attempt.reviewed or attempt.proposal, attempt.verdict
            if present is not None or walk.refine or (verdict is not None and transforms.anywhere(verdict != SOUND)):
                verdict = torch.full_like(spent, SOUND) if verdict is None else verdict
                halving = verdict == SPLIT if present is None else present & (verdict == SPLIT)
                verdict = verdict if present is None else verdict * present
                so_far, splits = self._tallies, splits + halving
                self._tallies = WalkTallies(so_far.unsound + (verdict > SOUND), so_far.splits + halving, so_far.trail)
                if walk.refine and not number >> walk.depth:
                    owed = spent + math.nan if owed is None else owed - 1
                    owed = torch.where((verdict == SOUND) & owed.isnan(), walk.refine, owed)
                    forced = (verdict == SOUND) & (owed > 0)
                    verdict, halving = torch.where(forced, SPLIT, verdict), halving | forced
                if transforms.anywhere(halving):
                    left, right = halves or self.brownian.halves(step, number, noise)
                    pending += [(2 * number + 1, right, halving, owed), (2 * number, left, halving, owed)]
                if not transforms.anywhere(verdict != SPLIT):
                    continue
                if before is not None and not on_taken and any(part.requires_grad for part in new):
                    # The attempt may have overflowed for other paths, which would turn a weight's gradient to NaN.
                    with randomness.replaying(before, self.like.device):
                        new = tuple(self.step(*inputs, node._replace(verdict=verdict)))
                new = _chosen(verdict != SPLIT, new, inputs[where])
            if on_taken:
                known = torch.full_like(spent, SOUND) if verdict is None else verdict
                on_taken(list(inputs), node._replace(verdict=known))
            inputs[where], taken = new, taken + 1
        if taken > 1:
            self._tallies = self._tallies._replace(trail=self._tallies.trail.clamp_min(taken))
        return tuple(inputs[where])

    def _node(
        self, step: int, number: int, noise: Noise, fraction: float
    ) -> tuple[TreeNode, tuple[Noise, Noise] | None]:
        count = 1 << number.bit_length() - 1
        shared = {}
        if count > 1:
            shared = {"start": number / count - 1, "length": 1 / count, "root": math.sqrt(1 / count)}
            shared["last"] = float(number + 1 == 2 * count)
            fraction = (fraction - shared["start"]) * count
        if 0 < fraction <= 1:
            shared["output_fraction"] = fraction
        fields = {name: self._nobody.new_full((), value) for name, value in shared.items()}
        if self.tree.bridges and 0 < fraction < 1:
            fields["bridge"] = self.brownian.bridge(step, number, noise, fraction)
        halves = self.brownian.halves(step, number, noise) if self.tree.halves else None
        for side, half in zip(("left", "right"), halves or (), strict=False):
            fields |= dict(zip((side, f"{side}_area"), half, strict=False))
        return TreeNode(**fields), halves


def _chosen(mask: Tensor, new: Sequence[Tensor], old: Sequence[Tensor]) -> State:
    return tuple(torch.where(along_paths(mask, a), a, b) for a, b in zip(new, old, strict=True))
