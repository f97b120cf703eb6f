"""The No-U-Turn sampler as a state machine that takes one gradient a turn, so that no chain waits for another.

It is the multinomial form (Betancourt, arXiv:1701.02434). A trajectory doubles, at a random end, by a branch as long
as itself. The branch is dropped if any of its aligned stretches of 2, 4, 8, … points turns back on itself.
As in Stan, each half of a stretch is also tested with the next point of the other half. Without that, a trajectory
on a whitened target can step over its turn again and again.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.sampling.transition import (
    DIVERGENT,
    TARGET_ACCEPTANCE,
    ChainState,
    Dynamics,
    Tip,
    Verdict,
    dot,
    either,
    kinetic,
)

_LEVELS = 9
LONGEST = 2 ** (_LEVELS + 1) - 1
COINS = 4  # The normals of a turn, beside a trajectory's momentum.


class Orders(NamedTuple):
    """Alike for all chains."""

    quota: Tensor  # Of trajectories, after which a chain rests.
    longest: Tensor
    jitter: Tensor
    gain: Tensor
    depth: Tensor


class Tree(NamedTuple):
    """A trajectory under way. The momentum at each end points outward, and all sums run toward the moving end."""

    begins: Tensor
    step: Tensor
    initial_total: Tensor
    log_weight: Tensor  # Of the points before the branch, of which the chain's state is the one chosen.
    branch_log_weight: Tensor
    branch_length: Tensor  # When it is complete.
    taken: Tensor  # Of the branch's steps.
    is_last: Tensor  # The trajectory had turned by the branch's first point.
    probabilities: Tensor
    credits: Tensor
    chosen_energy: Tensor
    # With an entry for each coordinate.
    chosen_x: Tensor
    chosen_slope: Tensor
    x: Tensor
    slope: Tensor
    momentum: Tensor
    far_x: Tensor
    far_slope: Tensor
    far_momentum: Tensor
    momentum_sum: Tensor
    # For the open stretch of each length: its first momentum, the one before that, and the sum up to there.
    first_momenta: Tensor
    earlier_momenta: Tensor
    earlier_sums: Tensor

    @classmethod
    def unplanted(cls, state: ChainState) -> "Tree":
        number, point = torch.zeros_like(state.energy), torch.zeros_like(state.x)
        levels = point[:, None].expand(-1, _LEVELS, -1)
        return cls._make([number + 1, *[number] * 10, *[point] * 9, *[levels] * 3])


def turn(
    dynamics: Dynamics, done: Tensor, now: ChainState, tree: Tree, orders: Orders, fresh: Tensor, coins: Tensor
) -> tuple[Tensor, ChainState, Tree]:
    """`done` counts each chain's trajectories. Its state is a draw just after that has risen."""
    for_jitter, for_side, for_point, for_branch = (0.5 + 0.5 * torch.erf(coins * math.sqrt(0.5))).split(1, 1)
    active = done < orders.quota
    stretch = (1 - orders.jitter * (2 * for_jitter - 1)) * (-orders.depth * for_jitter**2).exp()
    tree = _ready(now, tree, active, fresh, stretch, for_side < 0.5)
    tip, energy = dynamics.leapfrog(Tip(tree.x, tree.slope, tree.momentum), tree.step)
    verdict = Verdict.of(energy + kinetic(tip.momentum) - tree.initial_total)

    branch_log_weight = torch.logaddexp(tree.branch_log_weight, -verdict.error)
    chooses = for_point <= (-verdict.error - branch_log_weight).exp()
    tree, stretch_turns, seam_turns = _extended(tree, tip)
    tree = tree._replace(
        chosen_x=torch.where(chooses, tip.x, tree.chosen_x),
        chosen_slope=torch.where(chooses, tip.slope, tree.chosen_slope),
        chosen_energy=torch.where(chooses, energy, tree.chosen_energy),
        probabilities=tree.probabilities + verdict.probability,
        credits=tree.credits + verdict.credit,
    )
    fails = stretch_turns | (verdict.error > DIVERGENT)
    joins = (tree.taken == tree.branch_length) & ~fails
    # Favouring the new half moves the chain further, and leaves the law as it is.
    moves = active & joins & (for_branch < (branch_log_weight - tree.log_weight).exp())
    turns = _turned(tree.momentum_sum, -tree.far_momentum, tree.momentum)
    is_last = torch.where(tree.taken == 1, turns.to(done.dtype), tree.is_last)
    turns = turns | seam_turns | (is_last > 0)
    steps = tree.branch_length - 1 + tree.taken
    ends = active & (fails | (joins & (turns | (steps >= orders.longest))))

    state = ChainState(
        torch.where(moves, tree.chosen_x, now.x),
        torch.where(moves, tree.chosen_slope, now.slope),
        torch.where(moves, tree.chosen_energy, now.energy),
        now.log_step + torch.where(ends, orders.gain * (tree.credits / steps - TARGET_ACCEPTANCE), 0),
        now.acceptance + torch.where(ends, tree.probabilities / steps, 0),
        now.divergent + (ends & verdict.finite & (verdict.error > DIVERGENT)),
        now.not_finite + (ends & ~verdict.finite),
    )
    done = done + ends
    tree = tree._replace(
        begins=torch.where(active, (ends & (done < orders.quota)).to(done.dtype), tree.begins),
        log_weight=torch.where(joins, torch.logaddexp(tree.log_weight, branch_log_weight), tree.log_weight),
        branch_log_weight=torch.where(joins, -math.inf, branch_log_weight),
        branch_length=torch.where(joins, 2 * tree.branch_length, tree.branch_length),
        taken=torch.where(joins, 0, tree.taken),
        is_last=is_last,
    )
    return done, state, tree


def _ready(now: ChainState, tree: Tree, active: Tensor, fresh: Tensor, stretch: Tensor, other_side: Tensor) -> Tree:
    """For a step: planted where a trajectory begins, and facing a random end where a branch does."""
    begins = tree.begins > 0
    plants = begins | ~active  # A chain at rest stays on its state, where its energy is safe to take.
    fresh = torch.where(begins, fresh, 0)
    planted = {
        "step": torch.where(active, now.log_step.exp() * stretch, 0),
        "initial_total": now.energy + kinetic(fresh),
        "branch_log_weight": -math.inf,
        "branch_length": 1,
        **dict.fromkeys(("log_weight", "taken", "probabilities", "credits"), 0),
    }
    tree = tree._replace(**{name: torch.where(plants, value, getattr(tree, name)) for name, value in planted.items()})  # type: ignore[call-overload]
    near, far = Tip(tree.x, tree.slope, tree.momentum), Tip(tree.far_x, tree.far_slope, tree.far_momentum)
    swaps = other_side & (tree.taken == 0)
    tip = either(plants, Tip(now.x, now.slope, fresh), either(swaps, far, near))
    far = either(plants, Tip(now.x, now.slope, -fresh), either(swaps, near, far))
    momentum_sum = torch.where(plants, fresh, torch.where(swaps, -tree.momentum_sum, tree.momentum_sum))
    return tree._replace(
        **tip._asdict(), far_x=far.x, far_slope=far.slope, far_momentum=far.momentum, momentum_sum=momentum_sum
    )


def _extended(tree: Tree, tip: Tip) -> tuple[Tree, Tensor, Tensor]:
    """By a point. And whether a stretch of the branch has turned, and whether all of it with the point before has."""
    lengths = 2.0 ** torch.arange(1, _LEVELS + 1, dtype=tree.x.dtype, device=tree.x.device).unsqueeze(1)
    taken, momentum, momentum_sum = tree.taken + 1, tip.momentum[:, None], tree.momentum_sum + tip.momentum
    laps = taken[:, None] * (1 / lengths)
    place = (laps - laps.floor()) * lengths
    opens, closes = place == 1, place == 0
    spans = momentum_sum[:, None] - tree.earlier_sums
    turns = (closes | (place == lengths / 2 + 1)) & _turned(spans, tree.first_momenta, momentum)
    seams = closes & _turned(spans + tree.earlier_momenta, tree.earlier_momenta, momentum)
    is_second_half = laps / 2 == (laps / 2).floor()
    extended = tree._replace(
        **tip._asdict(),
        taken=taken,
        momentum_sum=momentum_sum,
        first_momenta=torch.where(opens, momentum, tree.first_momenta),
        earlier_momenta=torch.where(opens, tree.momentum[:, None], tree.earlier_momenta),
        earlier_sums=torch.where(opens, tree.momentum_sum[:, None], tree.earlier_sums),
    )
    return extended, (turns | (seams & is_second_half)).any(1), (seams & (laps == 1)).any(1)


def _turned(total: Tensor, first: Tensor, last: Tensor) -> Tensor:
    return (dot(total, first) <= 0) | (dot(total, last) <= 0)
