"""The cheap check that ends each call of `sample`. It holds the tests that apply to every sampler kernel."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tamed_torch.sampling import agreement, barriers
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.kernels.base import SamplerKernel
from tamed_torch.sampling.moments import DrawMoments
from tamed_torch.sampling.statistics import FEWEST_DRAWS, effective_size, split
from tamed_torch.sampling.stopping import MOST_R_HAT, StoppingRule
from tamed_torch.sampling.targets import false_walls, rounding
from tamed_torch.sampling.targets.target import Target, by_name, labels
from tamed_torch.support.errors import ConvergenceWarning, NonFiniteWarning, warn

# All the numbers in this module are judgements. These bound the cost of the check.
_ROWS_FOR_ROUNDING = 512
_SUSPECTS, _FEWEST_FOR_AN_ESS, _MOST_CHAINS_FOR_AN_ESS = 8, 100, 8
# These trade missed faults against false alarms.
_OFTEN_AT_A_WALL = 0.1  # A wall is named as a cause of disagreement if it stops this share of the proposals.
_SLOW, _FEW_EFFECTIVE = 0.1, 400  # Mixing is slow below this ESS for each draw, and this ESS in all is too small.
_WALL = (
    "{:.0%} of the proposals ended where the energy is not finite, and such a wall slows the chains. Declare it "
    "through dim: as a Polytope if it is Ax ≤ b, or else as dim={{name: constraint}}."
)
_MODES = (
    "The target may have several modes, between which tempering moves (method='tempered'), or no finite integral; if "
    "not, lengthen warmup and raise draws or thin"
)
_SLOW_CHAINS = (
    "No barrier lies between the two that differ most, so they mix slowly: raise draws or thin, or pass ess, and check "
    "that exp(-energy) has a finite integral"
)


def check(draws: Draws, kernel: SamplerKernel, states: Tensor, stopping: StoppingRule | None) -> None:
    """Issue one warning that lists every reason to distrust the draws. `states` are some draws in free coordinates."""
    state, target = kernel.state, kernel.target
    lost = (~state.x.isfinite()).any(1).nonzero()[:, 0]
    if len(lost) and not kernel.is_exact:
        warn(
            f"{len(lost)} of {len(state.x)} chains are not finite; the first is chain {int(lost[0])}. Use "
            "method='auto', which rejects such moves, or a smaller dt",
            NonFiniteWarning,
        )
        return
    moments = DrawMoments.from_named(draws._tensors)
    problems = [*_disagreement(draws, kernel, moments), *_sameness(draws, target, moments)]
    if not problems and not state.x.abs().max() < torch.finfo(state.x.dtype).max ** 0.45:
        problems.append("the chains ran off toward infinity. Check that exp(-energy) has a finite integral")
    own = list(kernel.problems(draws, states))
    problems = problems + own if kernel.is_exact else own + problems  # An inexact kernel's fault may cause the others.
    if draws.info["not_finite"]:
        problems += false_walls.problems(target, states, len(state.x))
    values = target.constrained(states[-_ROWS_FOR_ROUNDING:], draws.values.dtype)
    problems += rounding.problems(target, states, state.energy, values)
    if stopping and not stopping.is_met:
        problems.append(
            f"after {draws.values.shape[1]:,} draws a chain, the smallest ESS is {stopping.smallest_ess:,.0f} and the "
            f"largest R-hat {stopping.largest_r_hat:.3f}, where ess={stopping.ess:,} needs that many and {MOST_R_HAT}. "
            "Allow more with draws, or reparametrise"
        )
    if kernel.tuning.saw_another_mode:
        problems.append(
            "warm-up restarted chains that had come to rest at a much higher energy than the "
            "others, so there may be another mode. Use method='tempered' to weigh it"
        )
    if problems:
        warn("; also, ".join(problems), ConvergenceWarning)


def _sameness(draws: Draws, target: Target, moments: DrawMoments | None) -> Iterator[str]:
    """Yield a problem if all the draws of a coordinate are equal.

    R-hat passes over a constant, since some entries of a constrained matrix are constant by definition.
    """
    if math.prod(draws.values.shape[:2]) < 2:
        return
    if moments:
        level, sd = (each.flatten() for each in moments.mean_and_sd())
        is_constant = sd <= torch.finfo(draws.values.dtype).eps * level.abs() / 64
    elif (draws.values[0, 0] != draws.values[-1, -1]).all():  # The usual case, with no pass over all the draws.
        return
    else:
        level = draws._flat().amin((0, 1))
        is_constant = level == draws._flat().amax((0, 1))
    for name, indices in by_name(torch.arange(len(level), device=level.device), target.shapes).items():
        constants = indices[is_constant[indices]].tolist()
        if len(constants) == indices.numel() or (constants and target.is_entrywise(name)):
            yield (
                f"every draw of {labels(target.shapes)[constants[0]]} equals {float(level[constants[0]]):g}, so the "
                f"chains never moved, or moved by less than {draws.values.dtype} resolves. Leave dt unset, check that "
                "the energy is finite around that point and that exp(-energy) has a finite integral, or shift the "
                "parameter nearer to 0"
            )
            return


def _disagreement(draws: Draws, kernel: SamplerKernel, moments: DrawMoments | None) -> Iterator[str]:
    """Yield a problem if the chains still drift, disagree with each other, or mix slowly."""
    if (count := draws.values.shape[1]) < FEWEST_DRAWS:
        return
    stored = agreement.of_draws(draws._flat())
    found, names = agreement.of_moments(moments) if moments else stored, kernel.target.shapes
    if found.trend.max() > 1:
        yield (
            f"the chains are still drifting in {labels(names)[int(found.trend.argmax())]}. Lengthen warmup, and "
            "check that exp(-energy) has a finite integral"
        )
    elif not found.holds:
        worst = int(found.r_hat.argmax())
        cause = _cause(draws, kernel, *found.extremes[worst].tolist())
        yield f"the chains disagree in {labels(names)[worst]} (R-hat {found.r_hat[worst]:.2f}). {cause}"
    elif kernel.decorrelates and kernel.dt is None and count >= _FEWEST_FOR_AN_ESS:
        yield from _slowness(draws, stored.r_hat.topk(min(len(stored.r_hat), _SUSPECTS)).indices)


def _cause(draws: Draws, kernel: SamplerKernel, first: int, second: int) -> str:
    """Return the likely cause of the disagreement between these two chains, and its remedy."""
    outside = draws.info["not_finite"] / (draws.info["iterations"] * len(draws.values))
    wall = _WALL.format(outside) if outside > _OFTEN_AT_A_WALL and not kernel.target.has_polytope else ""
    if kernel.disagreement_advice or first == second or barriers.lies_between(kernel, first, second):
        return f"{wall} {kernel.disagreement_advice or _MODES}".strip()
    return wall.removesuffix(".") or _SLOW_CHAINS


def _slowness(draws: Draws, suspects: Tensor) -> Iterator[str]:
    """Yield a problem if one of the suspect coordinates has a small effective sample size.

    A tuned trajectory should forget its start. Where it does not, the chains can agree and yet all miss a funnel's
    neck.
    """
    values = draws._flat()[:_MOST_CHAINS_FOR_AN_ESS, :, suspects].permute(2, 0, 1).cpu().double()
    sizes = effective_size(split(values - values[:, :1, :1])) * (len(draws.values) / values.shape[1])
    size, total, divergent = float(sizes.min()), math.prod(draws.values.shape[:2]), draws.info["divergent"]
    if size < _SLOW * total and (divergent or size < min(_FEW_EFFECTIVE, _SLOW * total / 2)):
        yield (
            f"{draws.names[int(suspects[sizes.argmin()])]} mixes slowly (an ESS of {size:,.0f} from {total:,} draws, "
            f"with {divergent:,} divergent), so the chains may miss a region of high curvature, such as a funnel's "
            "neck. Reparametrise (non-centred, for a hierarchy)"
        )
