"""Finds the points at which the chains start, and explains why a start is unusable."""

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.engines.normals import normals_like
from tamed_torch.sampling.targets import false_walls, inherited_support, supports
from tamed_torch.sampling.targets.target import Target
from tamed_torch.solving.functions import energy_and_gradient

_STREAM = 1
# Judgements: the first attempts are standard normals, and the later ones try other scales to find the support.
_ATTEMPTS, _ATTEMPTS_AT_UNIT_SIZE = 100, 20
_OTHER_SIZES = (0.3, 3.0, 0.03, 10.0)
_REMEDY = "pass an init inside the support, or declare constraints through dim, as {name: constraint} or as a Polytope"


def given(target: Target, x: Tensor, chains: int | None) -> Tensor:
    """Return the user's starts with one for each chain, after checking that the energy is finite there."""
    if chains is not None and len(x) not in (1, chains):
        raise ValueError(f"init holds {len(x)} starts, but chains={chains}; give one start, or one for each chain")
    x = _sampled_in(x).expand(chains or len(x), -1).contiguous()
    _refuse_bad(target, x, "")
    return x


def drawn(target: Target, like: Tensor, seed: int) -> Tensor:
    """Return starts that are standard normals, or a distribution's own samples.

    A chain draws again until its energy and gradient are finite. If it never succeeds, it takes another chain's start.
    """
    x, good = _sampled_in(like), like.new_zeros(len(like), dtype=torch.bool)
    best = x  # A point with a finite energy, if there was one, shows that the fault is in the gradient.
    has_energy = torch.zeros_like(good)
    for attempt in range(_ATTEMPTS):
        own_seed = noise.derived_seed(seed, attempt) if attempt else seed
        is_early, own = attempt < _ATTEMPTS_AT_UNIT_SIZE, target.distribution
        if is_early and own and (samples := inherited_support.own_samples(own, len(x), own_seed, x.device)) is not None:
            new = target.unconstrained(samples).to(like)
        else:
            size = 1.0 if is_early else _OTHER_SIZES[attempt % len(_OTHER_SIZES)]
            new = target.start(size * normals_like(like, own_seed, stream=_STREAM))
        x = torch.where(good[:, None], x, new)
        value, gradient = target.evaluate(x)
        good = value.isfinite() & gradient.isfinite().all(1) & x.isfinite().all(1)
        if good.all():
            return x
        best, has_energy = torch.where(has_energy[:, None], best, x), has_energy | value.isfinite()
    if not good.any() and target.model is not None:  # Where supports depend on each other, chance may never meet them.
        return given(
            target,
            target.unconstrained({name: each[None] for name, each in target.model.example.items()}).to(like),
            len(like),
        )
    if not good.any():
        _refuse_bad(target, best, f", after {_ATTEMPTS} attempts")
    donors = good.nonzero()[:, 0]
    return torch.where(good[:, None], x, x[donors[torch.arange(len(x), device=x.device) % len(donors)]])


def _sampled_in(x: Tensor) -> Tensor:
    """Return `x`, after checking that the sampler supports its dtype."""
    if x.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"sampling needs float32 or float64, but got {x.dtype}")
    return x


def _refuse_bad(target: Target, x: Tensor, tried: str) -> None:
    """Raise an error that names the cause if a start, its energy or its gradient is not finite."""
    value, gradient = target.evaluate(x)
    for name, values in (("start", x), ("energy", value[:, None]), ("energy's gradient", gradient)):
        bad = (~values.isfinite()).any(1).nonzero()[:, 0]
        if len(bad):
            where = f"at the start of chain {int(bad[0])} ({len(bad)} of {len(x)} chains{tried})"
            try:
                with supports.enforced() as notes:
                    energy_and_gradient(target.energy, x[bad[:1]].expand_as(x))
            except Exception as error:
                raise ValueError(f"the energy fails {where}: {error}; {_REMEDY}") from error
            if notes and name == "energy":
                raise ValueError(
                    f"the energy is not finite {where}, where it meets {notes[0]}; {_REMEDY}. If the cause is in your "
                    "data, correct them; validate_args=False makes a distribution use its formula all the same"
                )
            if name == "energy's gradient":
                raise ValueError(
                    f"the energy's gradient is not finite {where}, though the energy is. {false_walls.NAN_GRADIENT}. "
                    f"If the start is on an edge, {_REMEDY}"
                )
            raise ValueError(f"the {name} is not finite {where}; {_REMEDY}")
