"""The tamed schemes, which differ in the Brownian increments that a step uses."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Scheme:
    """How a step combines the increments of `increments` consecutive steps into its own."""

    increments: int
    combine: Callable[..., Tensor]
    # Such a scheme follows no path of the SDE, so it has no interpolant and no state-dependent noise.
    invariant_law_only: bool


SCHEMES = {
    # Weak order 1; strong order 1 for additive noise and 1/2 for multiplicative.
    "euler": Scheme(1, lambda dW: dW, invariant_law_only=False),
    # Order 2 in the invariant law of a gradient drift, at one drift evaluation a step.
    "leimkuhler-matthews": Scheme(2, lambda dW, next_dW: 0.5 * (dW + next_dW), invariant_law_only=True),
}
