"""Learns the preconditioner from states and their gradients, which come as centred rows.

S = LLᵀ solves S·Cov(∇U)·S = Cov(x) (Seyboldt et al., arXiv:2603.18845). For a Gaussian that is its covariance
exactly, from any d + 1 points, even before the chains have converged.
"""

import math

import torch
from torch import Tensor

from tamed_torch.sampling.metric import Metric
from tamed_torch.support.precision import in_float64

# The numbers in this module are judgements, which trade the quality of a metric against its cost and its noise.
_RIDGE = 1e-6  # This share of each variance is added, so that too few rows still give an invertible matrix.
_HARMLESS = 2.0  # A variance within this factor of the diagonal's is not worth a direction.
_RANKS = (0, 8, 16, 32, 64, 128)  # There are few, since each rank is compiled separately.
_ALTERNATIONS = 3  # The diagonal and the directions are fitted in alternation this many times.
_SMALLEST_TO_PRUNE = 32  # A smaller dense metric costs too little to be worth replacing.
_ROWS_FOR_A_TRACE = 256
# Beyond this size the search for directions costs more than the chains do, so a cheap test must first call for it. The
# rows then come in the chains' own precision.
LARGE, _FEW_DIRECTIONS, _OUTLIER = 4096, 64, 8
_COST_OF_A_DIRECTION = 8  # In multiply-adds for each coordinate: four products, doubled since they wait for memory.


def learned(old: Metric, x: Tensor, whitened: Tensor, least_product: float, step_cost: float) -> tuple[Metric, bool]:
    """Return a better metric than `old`, and whether more rows would reveal more directions.

    `whitened` holds gradients whitened by `old`. `least_product` is a floor for Var(x)·Var(∇U), and `step_cost` is the
    cost of a step without a metric, in multiply-adds.
    """
    if not old.is_dense:
        if x.shape[1] > LARGE and not old.rank and (diagonal := _if_enough(old, x, whitened, least_product)):
            return diagonal, False
        # In the units of the old diagonal, the rows suit any precision.
        unit = old._replace(factors=(torch.ones_like(old.factors[0]), *old.factors[1:])).to(x)
        new, has_more = _low_rank(unit, x / old.factors[0].to(x), unit.unpull(whitened.to(x)), least_product, step_cost)
        scale, *rest = new.to(old.factors[0]).factors
        return Metric((old.factors[0] * scale, *rest)), has_more
    z = old.whiten(x)
    spread, gradient_variance = z.T @ z / len(z), whitened.T @ whitened / len(z)
    scale, floor = _diagonal(spread.diagonal(), gradient_variance.diagonal(), least_product)
    outer = scale * scale[:, None]
    variances, axes = _balance(spread / outer, (gradient_variance + floor.diag()) * outer)
    return Metric(((old.factors[0] * scale) @ (axes * variances.sqrt()) @ axes.T,)), False


def learned_within_faces(old: Metric, x: Tensor, whitened: Tensor) -> Metric:
    """Return a better metric for a target on a polytope, whose faces hold the chains back as a gradient would.

    The inverse of the points' covariance stands in for the faces. So a uniform law is rounded by its covariance, whose
    correlations are trusted only as far as two halves of the rows agree on them.
    """
    if not old.is_dense:
        x, whitened = in_float64(x), in_float64(whitened)
        return Metric((_diagonal(x.square().mean(0), old.unpull(whitened).square().mean(0), 1.0)[0],))
    z = old.whiten(x)
    scale = z.square().mean(0).sqrt().clamp_min(1e-2)
    z, whitened, identity = z / scale, whitened * scale, torch.ones_like(scale).diag()
    first, second = ((half.T @ half / len(half)).fill_diagonal_(0) for half in z.chunk(2))
    both = (first + second) / 2
    spread = identity + both * ((first * second).sum() / both.square().sum()).nan_to_num(0).clamp(0, 0.999)
    variances, axes = _balance(spread, whitened.T @ whitened / len(z) + torch.linalg.inv(spread))
    return Metric(((old.factors[0] * scale) @ (axes * variances.sqrt()) @ axes.T,))


def pruned(metric: Metric, step_cost: float) -> Metric:
    """Replace a dense metric by a diagonal with a low-rank correction, if that makes a trajectory cheaper."""
    size = len(metric.factors[0])
    if not metric.is_dense or size < _SMALLEST_TO_PRUNE:
        return metric
    factor, dual = metric.factors[0], torch.linalg.inv(metric.factors[0]).T
    scale, axes = factor.new_ones(size), factor.new_zeros(size, 0)
    for _ in range(_ALTERNATIONS):
        scale = scale * _bulk_scale(factor.T / scale, dual.T * scale, axes, 0)
        variances, axes = _by_strength(*torch.linalg.eigh((factor.T / scale).T @ (factor.T / scale)))
        rank, cost = _cheapest_rank(variances, size, step_cost, 1.0, 0.0)
        best, axes = _assembled(scale, variances, axes, rank), axes[:, : max(rank, _RANKS[1])]
    return best if cost < (step_cost + 2 * size**2) * size**0.25 else metric


def widest_variance(z: Tensor) -> float:
    """Return the largest variance of the rows in any direction, found on one half and measured on the other."""
    first, second = z.chunk(2)
    along = (second @ _leading_directions(first, 1, 4)).square().mean()
    return max(float(along), float(z.square().mean(0).max()), weighted_variance(z))


def _squared_trace(rows: Tensor) -> float:
    """Estimate tr(C²) for the rows' covariance C. Unlike an eigenvalue, this needs far fewer rows than columns."""
    first, second = (half - half.mean(0) for half in rows[:: math.ceil(len(rows) / _ROWS_FOR_A_TRACE)].chunk(2))
    return float((first @ second.T).square().mean())


def weighted_variance(rows: Tensor) -> float:
    """Return tr(C²)/tr(C), a mean eigenvalue that sees many wide directions even if none of them stands out."""
    return _squared_trace(rows) / max(float(rows.square().sum(1).mean()), 1e-300)


def _directions_that_matter(rows: Tensor) -> float:
    """Return tr(C)²/tr(C²), which is the number of columns if all eigenvalues are equal, and 1 if one dominates."""
    return float(rows.square().sum(1).mean()) / max(weighted_variance(rows), 1e-300)


def _diagonal(spread: Tensor, gradient_variance: Tensor, least_product: Tensor | float) -> tuple[Tensor, Tensor]:
    """Return the factor for each coordinate's scale, and what was added to its gradient's variance.

    A smooth density has Var(x)·Var(∇U) ≥ 1. A far smaller product means a wall that the gradient does not show.
    """
    moved = spread > 0
    floor = torch.where(moved, (least_product / spread - gradient_variance).clamp_min(0), 0)
    return torch.where(moved, (spread / (gradient_variance + floor)) ** 0.25, 1), floor


def _balance(spread: Tensor, gradient_variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and axes of S. The ridge leaves S = 1 in directions that the points do not span."""
    ridge = (_RIDGE * gradient_variance.diagonal().clamp_min(1e-100)).diag()
    values, axes = torch.linalg.eigh(gradient_variance + ridge)
    roots = values.clamp_min(1e-14 * values[-1]).sqrt()
    inner_values, inner_axes = torch.linalg.eigh((axes * roots).T @ (spread + ridge) @ (axes * roots))
    half = (axes / roots) @ (inner_axes * inner_values.clamp_min(0) ** 0.25)
    variances, axes = torch.linalg.eigh(half @ half.T)
    return variances.clamp(1e-4, 1e4), axes


def _if_enough(old: Metric, x: Tensor, whitened: Tensor, least_product: float) -> Metric | None:
    """Return a better diagonal metric, or None if a direction stands out and should be searched for."""
    z = old.to(x).whiten(x)
    spread, gradient_variance = (in_float64(rows.square().mean(0)) for rows in (z, whitened))
    factor = _diagonal(spread, gradient_variance, least_product)[0]
    if _stands_out(z.div_(factor.to(z))) or _stands_out(whitened * factor.to(z)):
        return None
    return Metric((old.factors[0] * factor,))


def _stands_out(rows: Tensor) -> bool:
    """Return whether a few directions hold much of the rows' variance, or one is far wider than the usual ones.

    The products of the rows tell all this, and cost one pass.
    """
    products, half = in_float64(rows @ rows.T), len(rows) // 2
    first, across, total = products[:half, :half], products[half:, :half], float(products.diagonal().mean())
    squared_trace = float((across - across.mean(0) - across.mean(1, keepdim=True) + across.mean()).square().mean())
    if not math.isfinite(squared_trace) or total**2 < _FEW_DIRECTIONS * squared_trace:
        return True
    values, axes = torch.linalg.eigh(first)
    widest = float((across @ axes[:, -1]).var() / values[-1])
    return widest > _OUTLIER * max(squared_trace / total, total / rows.shape[1])


def _low_rank(old: Metric, x: Tensor, gradient: Tensor, least_product: float, step_cost: float) -> tuple[Metric, bool]:
    """Do the work of `learned` for a diagonal with a low-rank correction.

    Where the diagonal is right, a Gaussian's whitened point and whitened gradient are equal. So their differences span
    the directions that the diagonal misses.
    """
    scale, size = old.factors[0], x.shape[1]
    axes = old.factors[1][:, old.factors[2] != 0] if old.rank else x.new_zeros(size, 0)
    count = max(2 * _RANKS[1], 2 * axes.shape[1])
    for _ in range(_ALTERNATIONS):
        scale = scale * _bulk_scale(x / scale, gradient * scale, axes, least_product)
        # Directions picked from noise look extreme on the rows that picked them, so other rows measure them.
        (z, held_z), (whitened, held_whitened) = (x / scale).chunk(2), (gradient * scale).chunk(2)
        basis = _leading_directions(z - whitened, max(1, min(count, len(z) // 2, 3 * _RANKS[-1] // 2)), 2)
        z, whitened = held_z @ basis, held_whitened @ basis
        rest = held_z - z @ basis.T, held_whitened - whitened @ basis.T
        # Where a few directions stand out of the rest, later rows will find them. Until then, each one found helps.
        has_more = min(map(_directions_that_matter, rest)) < min(_RANKS[-1], size / 8) and basis.shape[1] < _RANKS[-1]
        unseen = (1.0, 0.0) if has_more else (weighted_variance(rest[0]), _squared_trace(rest[1]))
        variances, within = _by_strength(
            *(each.to(x) for each in _balance(*(in_float64(rows).T @ in_float64(rows) for rows in (z, whitened))))
        )
        strong = int((variances.log().abs() > math.log(_HARMLESS)).sum())
        new = _assembled(scale, variances, basis @ within, _cheapest_rank(variances, size, step_cost, *unseen)[0])
        if not new.rank and strong < len(variances):
            break
        axes, count = (basis @ within)[:, :strong], max(count, 2 * strong)
    return new, has_more


def _bulk_scale(z: Tensor, whitened: Tensor, axes: Tensor, least_product: float) -> Tensor:
    """Return the factors for the diagonal, ignoring these axes, along which a few extremes would drown the rest."""
    spread, gradient_variance = ((rows - rows @ axes @ axes.T).square().mean(0) for rows in (z, whitened))
    left = (1 - axes.square().sum(1)).clamp_min(0)
    return torch.where(left > 0.1, _diagonal(spread, gradient_variance, least_product * left**2)[0], 1)


def _by_strength(variances: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Sort the directions so that those whose variances are furthest from 1 come first."""
    order = variances.log().abs().argsort(descending=True)
    return variances[order], axes[:, order]


def _cheapest_rank(
    variances: Tensor, size: int, step_cost: float, widest: float, stiffness: float
) -> tuple[int, float]:
    """Return the rank that makes a trajectory cheapest, the metric's own cost included, and that cost.

    A trajectory lasts as long as the widest scale, in steps of (Σ curvature²)^(−1/4). `widest` and `stiffness` are the
    widest variance and that sum in the directions that `variances` leaves out.
    """

    def cost(rank: int) -> float:
        rest = torch.cat([variances[rank:], variances.new_ones(max(rank, 1))])
        steps = math.sqrt(max(widest, float(rest.max()))) * max(stiffness + float(rest.pow(-2).sum()), size) ** 0.25
        return (step_cost + _COST_OF_A_DIRECTION * size * rank) * steps

    rank = min((rank for rank in _RANKS if rank <= len(variances)), key=cost)
    return rank, cost(rank)


def _assembled(scale: Tensor, variances: Tensor, axes: Tensor, rank: int) -> Metric:
    """Return the metric with this diagonal and the first `rank` directions. Those close to 1 are left unstretched."""
    stretch = torch.where(variances.log().abs() > math.log(_HARMLESS) / 2, variances.sqrt() - 1, 0)
    return Metric((scale, axes[:, :rank].contiguous(), stretch[:rank]) if rank else (scale,))


def _leading_directions(rows: Tensor, count: int, iterations: int) -> Tensor:
    """Return the rows' leading directions, by subspace iteration from a fixed start that uses no generator."""
    entries = torch.arange(len(rows) * count, dtype=rows.dtype, device=rows.device)
    basis = torch.linalg.qr(rows.T @ (entries * entries).cos().reshape(-1, count))[0]
    for _ in range(iterations):
        basis = torch.linalg.qr(rows.T @ torch.linalg.qr(rows @ basis)[0])[0]
    return basis
