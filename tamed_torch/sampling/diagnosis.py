"""The cheap check that ends each call of `sample`. It holds the tests that apply to every sampler kernel."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.kernels.base import SamplerKernel
from tamed_torch.sampling.statistics import FEWEST_DRAWS, effective_size, r_hat, split
from tamed_torch.sampling.stopping import MOST_R_HAT, StoppingRule
from tamed_torch.sampling.targets import false_walls, rounding
from tamed_torch.sampling.targets.target import Target
from tamed_torch.support.errors import ConvergenceWarning, NonFiniteWarning, warn

# All the numbers in this module are judgements. These bound the cost of the check.
_NUMBERS_EXAMINED, _MOST_CHAINS = 1 << 18, 512
_SUSPECTS, _FEWEST_FOR_AN_ESS, _MOST_CHAINS_FOR_AN_ESS = 8, 100, 8
# These trade missed faults against false alarms.
_OFTEN_AT_A_WALL = 0.1  # A wall is named as a cause of disagreement if it stops this share of the proposals.
_SLOW, _FEW_EFFECTIVE = 0.1, 400  # Mixing is slow below this ESS for each draw, and this ESS in all is too small.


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
    problems = [*_disagreement(draws, kernel), *_sameness(draws, target)]
    if not problems and not state.x.abs().max() < torch.finfo(state.x.dtype).max ** 0.45:
        problems.append("the chains ran off toward infinity. Check that exp(-energy) has a finite integral")
    problems += kernel.problems(draws, states)
    if draws.info["not_finite"]:
        problems += false_walls.problems(target, states, len(state.x))
    problems += rounding.problems(target, states, state.energy, draws._flat()[:, -100:].flatten(0, 1)[:_MOST_CHAINS])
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


def _sameness(draws: Draws, target: Target) -> Iterator[str]:
    """Yield a problem if all the draws of a coordinate are equal.

    R-hat passes over a constant, since some entries of a constrained matrix are constant by definition.
    """
    if math.prod(draws.values.shape[:2]) < 2:
        return
    values = draws._flat()
    if (values[0, 0] != values[-1, -1]).all():  # The usual case, with no pass over all the draws.
        return
    low, high = values.amin((0, 1)), values.amax((0, 1))
    sizes = [math.prod(shape) for shape in target.shapes.values()]
    for name, indices in zip(target.shapes, torch.arange(len(low), device=low.device).split(sizes), strict=True):
        constants = indices[(low == high)[indices]].tolist()
        if len(constants) == len(indices) or (constants and target.is_entrywise(name)):
            index = constants[0]
            yield (
                f"every draw of {draws.names[index]} equals {float(low[index]):g}, so the chains never moved, or moved "
                f"by less than {draws.values.dtype} resolves. Leave dt unset, check that the energy is finite around "
                "that point and that exp(-energy) has a finite integral, or shift the parameter nearer to 0"
            )
            return


def _disagreement(draws: Draws, kernel: SamplerKernel) -> Iterator[str]:
    """Yield a problem if the chains still drift, disagree with each other, or mix slowly."""
    chains, count = draws.values.shape[:2]
    if count < FEWEST_DRAWS:
        return
    values = draws.values.reshape(chains, count, -1)[:: math.ceil(chains / _MOST_CHAINS)]
    # Thinning loses little, since what matters here is slow; few chains need all their draws, though.
    wanted = max(100, 4000 // len(values), _NUMBERS_EXAMINED // values[:, 0].numel())
    values = values[:, :: max(1, count // wanted)]
    columns = max(1, 4 * _NUMBERS_EXAMINED // values[:, :, 0].numel())
    found = [_scores(split(block.permute(2, 0, 1))) for block in values.split(columns, 2)]
    disagreement, trend = (torch.cat(scores) for scores in zip(*found, strict=True))
    # Short chains differ by chance, by about their autocorrelation time over their length.
    limit = math.sqrt(1.1 + 12 / values.shape[1])
    if trend.max() > 1:
        yield (
            f"the chains are still drifting in {draws.names[int(trend.argmax())]}. Lengthen warmup, and check that "
            "exp(-energy) has a finite integral"
        )
    elif disagreement.max() > limit:
        cause = kernel.disagreement_advice
        if (outside := draws.info["not_finite"] / (draws.info["iterations"] * chains)) > _OFTEN_AT_A_WALL:
            cause = (
                f"{outside:.0%} of the proposals ended where the energy is not finite, and such a wall slows the "
                f"chains; declare it through dim={{name: constraint}} if you can. {cause}"
            )
        name = draws.names[int(disagreement.argmax())]
        yield f"the chains disagree in {name} (R-hat {disagreement.max():.2f}). {cause}"
    elif kernel.decorrelates and kernel.dt is None and count >= _FEWEST_FOR_AN_ESS:
        yield from _slowness(draws, disagreement.topk(min(len(disagreement), _SUSPECTS)).indices)


def _slowness(draws: Draws, suspects: Tensor) -> Iterator[str]:
    """Yield a problem if one of the suspect coordinates has a small effective sample size.

    A tuned trajectory should forget its start. Where it does not, the chains can agree and yet all miss a funnel's
    neck.
    """
    values = draws._flat()[:_MOST_CHAINS_FOR_AN_ESS, :, suspects].permute(2, 0, 1).cpu().double()
    sizes = effective_size(split(values)) * (len(draws.values) / values.shape[1])
    size, total, divergent = float(sizes.min()), math.prod(draws.values.shape[:2]), draws.info["divergent"]
    if size < _SLOW * total and (divergent or size < min(_FEW_EFFECTIVE, _SLOW * total / 2)):
        yield (
            f"{draws.names[int(suspects[sizes.argmin()])]} mixes slowly (an ESS of {size:,.0f} from {total:,} draws, "
            f"with {divergent:,} divergent), so the chains may miss a region of high curvature, such as a funnel's "
            "neck. Reparametrise (non-centred, for a hierarchy)"
        )


def _scores(halves: Tensor) -> tuple[Tensor, Tensor]:
    """Return each coordinate's R-hat, and its shift from the chains' first halves to their second over its limit.

    Each score is the worse of those for the location and for the scale.
    """
    halves = halves - halves[..., ::8].mean((1, 2), keepdim=True)
    halves = halves / halves[..., ::8].abs().mean((1, 2), keepdim=True).clamp_min(torch.finfo(halves.dtype).tiny)
    disagreement, trend = [], []
    for quantity in (halves, halves.abs()):
        disagreement.append(r_hat(quantity))
        first, second = quantity.mean(2).T.chunk(2)
        shift = second - first
        noise = shift.std(0) / math.sqrt(len(shift)) if len(shift) >= 16 else torch.full_like(shift[0], math.inf)
        trend.append(shift.mean(0).abs() / (6 * noise).clamp_min(0.05))
    # A constant, such as the diagonal of a correlation matrix, has no R-hat.
    return torch.maximum(*disagreement).nan_to_num(1, math.inf), torch.maximum(*trend).nan_to_num(0)
