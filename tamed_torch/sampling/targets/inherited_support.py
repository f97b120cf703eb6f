"""Refuses a subclass that changes a distribution's density but inherits a `support` that no longer holds it."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any
from warnings import catch_warnings

import torch
from torch import Tensor
from torch.distributions import Distribution

from tamed_torch.sampling.targets import masking, membership
from tamed_torch.support import randomness, transforms
from tamed_torch.support.errors import ConvergenceWarning, warn

_NUMBERS, _FEWEST_SAMPLES = 4096, 8  # The size of a trial is a judgement, which keeps it cheap.
_DISTANCES = (1e-6, 1e-3, 1.0)  # The density is tried this far beyond an edge, relative to the edge's size.


def is_in_doubt(distribution: Distribution) -> bool:
    """Return whether the user's class overrides `log_prob` below the class that declares the support."""
    kind, declarer = type(distribution), masking.declarer(distribution)
    is_inherited = declarer is not Distribution and "support" not in vars(distribution)
    owner = next(each for each in kind.__mro__ if "log_prob" in vars(each))
    return is_inherited and not owner.__module__.startswith("torch.") and owner not in declarer.__mro__


def parts_in_doubt(thing: Any) -> Iterator[Distribution]:
    """Yield the distribution, and each distribution inside it, whose support is in doubt."""
    if isinstance(thing, Distribution):
        yield from [thing] * is_in_doubt(thing)
        for name in ("base_dist", "component_distribution"):
            yield from parts_in_doubt(vars(thing).get(name))


def refuse_samples_outside(distribution: Distribution, support: Any) -> None:
    """Raise if the distribution's own sampler gives values outside `support`."""
    # A class that narrows its parent's support may well keep the parent's sampler.
    kinds = type(distribution).__mro__
    sampler = next(each for each in kinds if vars(each).keys() & {"sample", "rsample"})
    is_parents = kinds.index(sampler) > kinds.index(masking.declarer(distribution))
    if is_parents or (samples := _samples(distribution)) is None:
        return
    for edge, side in _edges(support, samples):
        # The margin is for a sample that rounds past the edge.
        if transforms.anywhere(side * (samples - edge) > _DISTANCES[0] * edge.abs()):
            _refuse(distribution, support, "its own samples fall")


def refuse_density_outside(distribution: Distribution, support: Any) -> None:
    """Raise if `log_prob` is finite outside `support`.

    The caller must have the masks on, so that a `log_prob` that hands another value to its parent's is masked there.
    """
    if not masking.is_opted_out(distribution) and _is_finite_outside(distribution, support, distribution.log_prob):
        _refuse(distribution, support, "its log_prob is finite")


def warn_of_density_outside(distribution: Distribution, formula: Callable[[Tensor], Tensor]) -> None:
    """Warn if a formula that checks no value is finite outside the support. Only its author knows if that is meant."""
    if _is_finite_outside(distribution, distribution.support, formula):
        name, parent = type(distribution).__name__, masking.declarer(distribution).__name__
        warn(
            f"{name} has its own log_prob, which is finite outside the support that it inherits from {parent}, "
            f"{distribution.support}. The sampler takes its density to be 0 there. Give {name} its own `support`: "
            f"constraints.real if the formula holds everywhere, or else {parent}.support",
            ConvergenceWarning,
        )


def _is_finite_outside(distribution: Distribution, support: Any, log_prob: Callable[[Tensor], Tensor]) -> bool:
    if (samples := _samples(distribution)) is None:
        return False
    edges = _edges(support, samples)
    points = (edge + side * distance * (1 + edge.abs()) for edge, side in edges for distance in _DISTANCES)
    return any(transforms.anywhere(log_prob(point.expand_as(samples)) > -math.inf) for point in points)


def own_samples(distribution: Distribution, count: int, seed: int, device: torch.device) -> Tensor | None:
    """Return seeded samples, or None for a distribution that has only a `log_prob`. torch's warnings are dropped."""
    with contextlib.suppress(NotImplementedError), randomness.seeded(seed, device), catch_warnings(action="ignore"):
        return distribution.sample((count,))
    return None


def _samples(distribution: Distribution) -> Tensor | None:
    """Return samples for a trial, or None where the distribution cannot be sampled, as under vmap."""
    with contextlib.suppress(Exception), torch.no_grad():
        count = max(_FEWEST_SAMPLES, _NUMBERS // math.prod(distribution.batch_shape + distribution.event_shape))
        devices = [each.device for each in vars(distribution).values() if isinstance(each, Tensor)]
        return own_samples(distribution, count, 0, next(iter(devices), torch.get_default_device()))
    return None


def _edges(support: Any, like: Tensor) -> list[tuple[Tensor, int]]:
    """Return each bound of the support, with −1 for a lower bound and 1 for an upper one."""
    bounds = membership.bounds_of(support) or membership.EntryBounds()
    sides = ((bounds.low, -1), (bounds.high, 1))
    return [(torch.as_tensor(edge).detach().to(like), side) for edge, side in sides if edge is not None]


def _refuse(distribution: Distribution, support: Any, evidence: str) -> None:
    name = type(distribution).__name__
    raise ValueError(
        f"{name} overrides log_prob but inherits the support {support} from {masking.declarer(distribution).__name__}, "
        f"and {evidence} outside it, so the draws would miss that part. Give {name} its own `support`, as a "
        "class attribute or a property, such as constraints.greater_than(self.loc)"
    )
