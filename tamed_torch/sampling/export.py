"""Converts draws for ArviZ, with the sampler's statistics and a model's log likelihood."""

from typing import Any

import torch
from torch import Tensor


def sampler_statistics(statistics: Tensor, info: dict[str, Any]) -> dict[str, Tensor]:
    """Return ArviZ's `sample_stats`, from each draw's energy and the chain's running sums at that draw."""
    energy, acceptance, divergent = statistics.unbind(2)
    accepted, diverged = (sums.diff(dim=1, prepend=torch.zeros_like(sums[:, :1])) for sums in (acceptance, divergent))
    iterations_a_draw = info["iterations"] / max(1, statistics.shape[1])
    found = {"lp": -energy, "diverging": diverged > 0, "step_size": torch.full_like(energy, info["dt"])}
    return found | {"acceptance_rate": (accepted / iterations_a_draw).clamp(0, 1)}


def to_arviz(groups: dict[str, dict[str, Tensor]]) -> Any:
    """Return ArviZ's container for these groups of named tensors. Empty groups are left out."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'tamed-torch[arviz]'") from error
    arrays = {
        label: {name: each.detach().cpu().numpy() for name, each in group.items()}
        for label, group in groups.items()
        if group
    }
    return arviz.from_dict(**arrays) if arviz.__version__.startswith("0.") else arviz.from_dict(arrays)
