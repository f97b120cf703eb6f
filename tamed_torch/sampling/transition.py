"""The state of a chain between iterations, and the Metropolis test that decides where the chain goes next.

A point's coordinates lie along the last axis. A number that belongs to a point, such as its energy, has a last axis of
length 1, so that it broadcasts against the coordinates.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

TARGET_ACCEPTANCE = 0.8  # This is Stan's default. A lower rate is cheaper on a Gaussian, but less robust.
# A proposal outside the support counts as this probability of acceptance when the step is tuned. At 0, a wall would
# drive the step to nothing, and at the target it would not shorten the step at all. The value between is a judgement.
WALL_CREDIT = 0.55
# An energy error above this is a divergence. The value is a judgement: such a move is never accepted, and a lower
# one would count ordinary rejections.
DIVERGENT = 50.0
# An energy error below `_PLUNGE` means that taming holds a far chain back. The extra credit lengthens that chain's
# step, which frees it. Both values are judgements.
_PLUNGE, _PLUNGE_CREDIT = -10.0, 0.3
_STORED_NAMES = ("x", "energy", "acceptance", "divergent", "slope", "log_step", "not_finite")
STATISTICS = ("energy", "acceptance", "divergent")  # These parts of a chain's state are stored with each draw.


class MetropolisTest(NamedTuple):
    """What the Metropolis test makes of a proposal, for each chain."""

    error: Tensor  # Minus the log of the Metropolis ratio, or infinity where that is not finite.
    finite: Tensor
    probability: Tensor
    credit: Tensor  # The probability that the proposal counts as when the step is tuned.

    @classmethod
    def of(cls, error: Tensor) -> "MetropolisTest":
        """Return the test of proposals that change the total energy by `error`."""
        finite = error.abs() < math.inf
        error = torch.where(finite, error, math.inf)
        probability = (-error).clamp_max(0).exp()
        credit = torch.where(finite, probability, WALL_CREDIT) + _PLUNGE_CREDIT * (error < _PLUNGE).to(error.dtype)
        return cls(error, finite, probability, credit)


class ChainState(NamedTuple):
    """What every sampler kernel carries from one iteration to the next, with a row for each chain.

    An engine keeps the first parts of a state, so those that a draw needs come first. `acceptance`, `divergent` and
    `not_finite` are diagnostics, summed over the iterations so far.
    """

    x: Tensor
    energy: Tensor
    acceptance: Tensor
    divergent: Tensor
    whitened_gradient: Tensor
    log_step: Tensor
    not_finite: Tensor

    @classmethod
    def at(cls, x: Tensor, whitened_gradient: Tensor, energy: Tensor, log_step: Tensor) -> "ChainState":
        """Return the state of chains that stand at `x` and have counted nothing yet."""
        zeros = torch.zeros_like(energy)
        return cls(x, energy, zeros, zeros, whitened_gradient, log_step, zeros)

    @classmethod
    def from_named(cls, tensors: Mapping[str, Tensor], prefix: str = "") -> "ChainState":
        """Return the state whose parts `named` put among these tensors."""
        return cls._make(tensors[prefix + name] for name in _STORED_NAMES)

    def named(self, prefix: str = "") -> dict[str, Tensor]:
        """Return the parts under the names that stored runs use."""
        return {prefix + name: part for name, part in zip(_STORED_NAMES, self, strict=True)}

    def moved(self, accepted: Tensor, x: Tensor, whitened_gradient: Tensor, energy: Tensor) -> "ChainState":
        """Return the state in which the `accepted` chains stand at the proposal."""
        new = {"x": x, "whitened_gradient": whitened_gradient, "energy": energy}
        return self._replace(**{name: torch.where(accepted, new[name], getattr(self, name)) for name in new})

    def counted(self, ends: Tensor, test: MetropolisTest, acceptance: Tensor, log_growth: Tensor) -> "ChainState":
        """Add `acceptance` to its sum, lengthen the step, and count a failed `test` where an iteration `ends`."""
        return self._replace(
            log_step=self.log_step + log_growth,
            acceptance=self.acceptance + acceptance,
            divergent=self.divergent + (ends & test.finite & (test.error > DIVERGENT)),
            not_finite=self.not_finite + (ends & ~test.finite),
        )


def either(test: Tensor, yes: Any, no: Any) -> Any:
    """Apply `torch.where` to each part of two tuples, and return a tuple of the same type as `no`."""
    return getattr(no, "_make", tuple)(torch.where(test, *pair) for pair in zip(yes, no, strict=True))


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def kinetic(momentum: Tensor) -> Tensor:
    """Return half the squared length. For two standard normals, that is a standard exponential variable."""
    return 0.5 * dot(momentum, momentum)
