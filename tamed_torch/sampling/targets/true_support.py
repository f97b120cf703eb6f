"""Finds the support of a distribution that is itself the target, where torch declares another set."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, TransformedDistribution, constraints

from tamed_torch.sampling.targets import masking, membership
from tamed_torch.support.precision import home_of_float64

Edges = tuple[Tensor, Tensor]  # Both are float64, have a sample's shape, and are infinite where there is no bound.


def true_support(distribution: Distribution) -> Any:
    """Return the smallest box around the support, if one map serves every entry. Masks exclude the rest of the box."""
    declared, like = distribution.support, a_parameter(distribution)
    like = torch.empty(0) if like is None else like
    if not _is_composite(distribution) or (edges := _edges(distribution, like)) is None:
        return declared
    low, high = (_bound(edge, like) for edge in edges)
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than(low) if high is None else constraints.interval(low, high)


def _is_composite(distribution: Any) -> bool:
    """Return whether the distribution is a mixture or is transformed, so that torch may declare the wrong support."""
    declarer = masking.declarer(distribution)
    if declarer is Independent:
        return _is_composite(distribution.base_dist)
    return declarer in (MixtureSameFamily, TransformedDistribution)


def _edges(distribution: Any, like: Tensor) -> Edges | None:
    """Return the lower and upper edges of the support, or None if they cannot be found entry by entry."""
    shape, declarer = distribution.batch_shape + distribution.event_shape, masking.declarer(distribution)
    if declarer is Independent:
        return _edges(distribution.base_dist, like)
    if declarer is MixtureSameFamily:
        edges, axis = _edges(distribution.component_distribution, like), -1 - len(distribution.event_shape)
        return edges and (edges[0].amin(axis), edges[1].amax(axis))
    if declarer is not TransformedDistribution:
        return _box(None if declarer is Distribution else distribution.support, shape, like)
    edges = _edges(distribution.base_dist, like)
    for transform in masking.stages(distribution.transforms):
        edges = _image(transform, edges, _box(transform.codomain, shape if edges is None else edges[0].shape, like))
    return edges if edges is None or edges[0].shape == shape else None


def _image(transform: Any, edges: Edges | None, codomain: Edges | None) -> Edges | None:
    """Return the edges of a box's image under a transform, or None if they cannot be found."""
    try:
        sign = torch.as_tensor(transform.sign)
    except NotImplementedError:  # The transform is not monotone in each entry.
        return None
    if edges is None or codomain is None or (domain := _box(transform.domain, edges[0].shape, edges[0])) is None:
        return None
    # The edges of the domain go to those of the codomain, where a transform itself may clip or give NaN.
    rises = sign.to(edges[0].device) > 0
    first = torch.where(edges[0] <= domain[0], torch.where(rises, *codomain), transform(edges[0]))
    last = torch.where(edges[1] >= domain[1], torch.where(~rises, *codomain), transform(edges[1]))
    return torch.minimum(first, last), torch.maximum(first, last)


def _box(constraint: Any, shape: torch.Size, like: Tensor) -> Edges | None:
    """Return the edges of a constraint, or None if it is not a continuous box."""
    bounds = membership.bounds_of(constraint)
    if bounds is None or constraint.is_discrete or membership.entrywise(constraint).event_dim:
        return None
    low, high = -math.inf if bounds.low is None else bounds.low, math.inf if bounds.high is None else bounds.high
    zeros = torch.zeros(shape, dtype=torch.float64, device=home_of_float64(like.device))
    return zeros + torch.as_tensor(low, dtype=zeros.dtype), zeros + torch.as_tensor(high, dtype=zeros.dtype)


def _bound(edge: Tensor, like: Tensor) -> Any:
    """Return a finite edge as a constraint's bound, or None. A number is preferred, since it suits any precision."""
    if not edge.isfinite().all():
        return None
    return float(edge.detach().max()) if edge.min() == edge.max() else edge.detach().to(like)


def a_parameter(thing: Any) -> Tensor | None:
    """Return one of a distribution's floating-point tensors, for its dtype and device."""
    if isinstance(thing, Tensor):
        return thing if thing.is_floating_point() else None
    parts = vars(thing).values() if isinstance(thing, Distribution) else ()
    return next((found for part in parts if (found := a_parameter(part)) is not None), None)
