"""Warns of a loss that is not periodic in a periodic coordinate. Its jump at the seam has no pathwise gradient."""

import torch
from torch import Tensor

from tamed_torch.solving.bounds import Period
from tamed_torch.support import transforms
from tamed_torch.support.errors import TamingWarning, warn

# These are judgements. The states must be so many, and come within this share of a period of both sides of the seam.
_FEWEST, _NEAR = 32, 0.02
_UNBALANCED = 0.5  # The derivative of a periodic loss sums to 0 around the circle, and that of θ itself to all of it.
_MOST = 1 << 16  # At most about so many states and this many coordinates are looked at.
_MOST_COORDINATES = 16


def watch(states: Tensor, period: Period, shape: torch.Size) -> None:
    """Look at the gradient that flows into `states`, whose last axes have one path's `shape`."""

    def rows(values: Tensor) -> Tensor:
        values = values.detach().reshape(-1, shape.numel())
        return values[:: 1 + len(values) // _MOST].float()

    periodic = period.is_finite.expand(shape).flatten().nonzero().flatten()[:_MOST_COORDINATES]
    shares = rows((states.detach() - period.low.detach()) / period.width.detach())[:, periodic]

    def check(gradient: Tensor | None) -> None:
        if gradient is None or transforms.is_batched(gradient):
            return
        if any(map(_jumps, shares.unbind(1), rows(gradient)[:, periodic].unbind(1))):
            warn(
                "the loss jumps where a periodic coordinate wraps around, and the gradient leaves that jump out. Use "
                "a periodic function of that coordinate, such as its sine and cosine",
                TamingWarning,
            )

    states.register_hook(check)


def _jumps(shares: Tensor, slopes: Tensor) -> bool:
    shares, order = shares[slopes != 0].sort()
    if len(shares) < _FEWEST or shares[0] > _NEAR or shares[-1] < 1 - _NEAR:
        return False
    slopes, gaps = slopes[slopes != 0][order], shares.diff()
    # A wide gap hides what the loss does there, unless the loss is a straight line.
    rises = 0.5 * (slopes[1:] + slopes[:-1]) * gaps
    is_seen = gaps.max() < 0.25 or bool((slopes == slopes[0]).all())
    return bool(is_seen and rises.sum().abs() > _UNBALANCED * rises.abs().sum())
