"""The No-U-Turn sampler's step: a state machine that takes one gradient a step, so that no chain waits for another.

This is the multinomial form (Betancourt, arXiv:1701.02434). A trajectory doubles, at a random end, by a branch as long
as itself. The branch is dropped if any of its aligned stretches of 2, 4, 8, … points turns back on itself.
As in Stan, each half of a stretch is also tested together with the next point of the other half. Without that test, a
trajectory on a whitened target can step over its U-turn again and again.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.carry import Carry
from tamed_torch.sampling import transition
from tamed_torch.sampling.kernels.leapfrog import Dynamics, PhasePoint
from tamed_torch.sampling.transition import TARGET_ACCEPTANCE, ChainState, MetropolisTest, dot, either, kinetic

_LEVELS = 9  # This allows ten doublings, or 1,023 steps, which is Stan's default.
LONGEST = 2 ** (_LEVELS + 1) - 1
UNIFORMS = 4  # A step draws one each for the jitter, the side, the point and the branch.


class NutsTree(NamedTuple):
    """The bookkeeping of a trajectory under way. All sums of momenta run toward the moving end."""

    begins: Tensor  # This comes first, since it tells the engine whether the step needs a new momentum.
    step: Tensor
    initial_total: Tensor
    log_weight: Tensor  # The weight of the points before the branch, among which the chain's state has been chosen.
    branch_log_weight: Tensor
    branch_length: Tensor  # The steps that the branch will have when it is complete.
    taken: Tensor  # The steps that the branch has so far.
    is_last: Tensor  # Whether the trajectory had turned back by the branch's first point.
    probabilities: Tensor
    credits: Tensor
    momentum_sum: Tensor
    # For the open stretch of each length: its first momentum, the momentum before that, and the sum up to there.
    first_momenta: Tensor
    earlier_momenta: Tensor
    earlier_sums: Tensor


def opening(state: ChainState) -> Carry:
    """Return the carry before a round.

    "done" counts each chain's trajectories, and the chain's state is a draw just after that count has risen. "chosen"
    is the branch's candidate. "near" is the moving end and "far" the other, each with its momentum pointing outward.
    """
    number, vector = torch.zeros_like(state.energy), torch.zeros_like(state.x)
    levels, end = vector[:, None].expand(-1, _LEVELS, -1), PhasePoint(vector, vector, vector)
    tree = NutsTree._make([number + 1, *[number] * 9, vector, *[levels] * 3])
    return {"done": number, "chain": state, "tree": tree, "chosen": (vector, vector, number), "near": end, "far": end}


def step(dynamics: Dynamics, carry: Carry, inputs: Carry) -> Carry:
    """Add one point to the trajectory of each chain that has not yet completed its quota."""
    uniforms = 0.5 + 0.5 * torch.erf(inputs["for_uniforms"] * math.sqrt(0.5))
    for_jitter, for_side, for_point, for_branch = uniforms.split(1, 1)
    done, active = carry["done"], carry["done"] < inputs["quota"]
    stretch = (1 - inputs["jitter"] * (2 * for_jitter - 1)) * (-inputs["depth"] * for_jitter**2).exp()
    tree, previous, far = _ready(carry, active, inputs["momentum"], stretch, for_side < 0.5)
    near, energy = dynamics.leapfrog(previous, tree.step)
    test = MetropolisTest.of(energy + kinetic(near.momentum) - tree.initial_total)

    branch_log_weight = torch.logaddexp(tree.branch_log_weight, -test.error)
    chooses = for_point <= (-test.error - branch_log_weight).exp()
    tree, stretch_turns, seam_turns = _extended(tree, previous.momentum, near.momentum)
    chosen = either(chooses, (near.x, near.whitened_gradient, energy), carry["chosen"])
    tree = tree._replace(probabilities=tree.probabilities + test.probability, credits=tree.credits + test.credit)
    fails = stretch_turns | (test.error > transition.DIVERGENT)
    joins = (tree.taken == tree.branch_length) & ~fails
    # Favouring the new half moves the chain further, and leaves the law as it is.
    moves = active & joins & (for_branch < (branch_log_weight - tree.log_weight).exp())
    turns = _turned(tree.momentum_sum, -far.momentum, near.momentum)
    is_last = torch.where(tree.taken == 1, turns.to(done.dtype), tree.is_last)
    turns = turns | seam_turns | (is_last > 0)
    steps = tree.branch_length - 1 + tree.taken
    ends = active & (fails | (joins & (turns | (steps >= inputs["longest"]))))

    now = carry["chain"].moved(moves, *chosen)
    log_growth = torch.where(ends, inputs["gain"] * (tree.credits / steps - TARGET_ACCEPTANCE), 0)
    now, done = now.counted(ends, test, torch.where(ends, tree.probabilities / steps, 0), log_growth), done + ends
    tree = tree._replace(
        begins=torch.where(active, (ends & (done < inputs["quota"])).to(done.dtype), tree.begins),
        log_weight=torch.where(joins, torch.logaddexp(tree.log_weight, branch_log_weight), tree.log_weight),
        branch_log_weight=torch.where(joins, -math.inf, branch_log_weight),
        branch_length=torch.where(joins, 2 * tree.branch_length, tree.branch_length),
        taken=torch.where(joins, 0, tree.taken),
        is_last=is_last,
    )
    return {"done": done, "chain": now, "tree": tree, "chosen": chosen, "near": near, "far": far}


def _ready(
    carry: Carry, active: Tensor, momentum: Tensor, stretch: Tensor, other_side: Tensor
) -> tuple[NutsTree, PhasePoint, PhasePoint]:
    """Return the tree and its near and far ends. A new trajectory is reset, and a new branch faces a random end."""
    now, tree, begins = carry["chain"], carry["tree"], carry["tree"].begins > 0
    resets = begins | ~active  # A chain at rest stays on its state, where its energy is safe to evaluate.
    momentum = torch.where(begins, momentum, 0)
    fresh = {
        "step": torch.where(active, now.log_step.exp() * stretch, 0),
        "initial_total": now.energy + kinetic(momentum),
        "branch_log_weight": -math.inf,
        "branch_length": 1,
        **dict.fromkeys(("log_weight", "taken", "probabilities", "credits"), 0),
    }
    tree = tree._replace(**{name: torch.where(resets, value, getattr(tree, name)) for name, value in fresh.items()})
    swaps = other_side & (tree.taken == 0)
    near = either(resets, (now.x, now.whitened_gradient, momentum), either(swaps, carry["far"], carry["near"]))
    far = either(resets, (now.x, now.whitened_gradient, -momentum), either(swaps, carry["near"], carry["far"]))
    momentum_sum = torch.where(resets, momentum, torch.where(swaps, -tree.momentum_sum, tree.momentum_sum))
    return tree._replace(momentum_sum=momentum_sum), near, far


def _extended(tree: NutsTree, previous: Tensor, momentum: Tensor) -> tuple[NutsTree, Tensor, Tensor]:
    """Add a point's momentum to the tree, and return the tree and two tests for a U-turn.

    The first tells whether any stretch of the branch has turned back. The second tells whether the whole branch,
    together with the point before it, has.
    """
    lengths = 2.0 ** torch.arange(1, _LEVELS + 1, dtype=momentum.dtype, device=momentum.device).unsqueeze(1)
    taken, latest, momentum_sum = tree.taken + 1, momentum[:, None], tree.momentum_sum + momentum
    laps = taken[:, None] * (1 / lengths)
    place = (laps - laps.floor()) * lengths
    opens, closes = place == 1, place == 0
    spans = momentum_sum[:, None] - tree.earlier_sums
    turns = (closes | (place == lengths / 2 + 1)) & _turned(spans, tree.first_momenta, latest)
    seams = closes & _turned(spans + tree.earlier_momenta, tree.earlier_momenta, latest)
    is_second_half = laps / 2 == (laps / 2).floor()
    extended = tree._replace(
        taken=taken,
        momentum_sum=momentum_sum,
        first_momenta=torch.where(opens, latest, tree.first_momenta),
        earlier_momenta=torch.where(opens, previous[:, None], tree.earlier_momenta),
        earlier_sums=torch.where(opens, tree.momentum_sum[:, None], tree.earlier_sums),
    )
    return extended, (turns | (seams & is_second_half)).any(1), (seams & (laps == 1)).any(1)


def _turned(total: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """Return whether a stretch has turned back, from the sum of its momenta and the momenta at its ends."""
    return (dot(total, first) <= 0) | (dot(total, last) <= 0)
