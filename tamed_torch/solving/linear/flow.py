"""The exact flow of dX = AX dt + σ dB over a step, as factors on the modes of a basis, and that of a diagonal A."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.solving.linear.bases import Basis
from tamed_torch.solving.phi import phis

_WIDE_SPECTRUM = 100  # A judgement: the ratio of frequencies from which rounding can show in float32.


class Factors(NamedTuple):
    """The functions of z = hA that a step of length h multiplies its modes by."""

    growth: Tensor  # e^z − 1.
    first: Tensor  # φ₁(z).
    second: Tensor  # φ₂(z).
    noise: Tensor  # It turns g·ξ, for a standard normal ξ, into what the noise adds over the step.
    spread: Tensor  # For each entry of the state, the size of that over the size of g. It is √h where A is 0.
    residual: Tensor | None = None  # It turns a second normal into the part of the noise that the first leaves out.


# This gives the factors for a share of Δt, which is None for all of it, and is told whether that is a power of ½.
Steps = Callable[[Tensor | None, bool], Factors]


class Flow(ABC):
    """The flow for states like `like`, from the `symbol` of A in float64."""

    has_residual = False
    most_halvings: int | None = None  # The guard may halve a step only so often, if each level needs a table.

    def __init__(self, basis: Basis, symbol: Tensor, like: Tensor) -> None:
        self.basis, self._symbol, self._like = basis.like(like), symbol, like.new_empty(0)
        self._prepared: dict[object, Steps] = {}

    def steps(self, dt: float, halvings: int, has_outputs_inside: bool) -> Steps:
        """Prepare for steps of `dt` that may be halved so often. Call this outside a step, in the user's grad mode."""
        key = dt, halvings, has_outputs_inside, torch.is_grad_enabled()
        if key not in self._prepared:
            if len(self._prepared) > 3:
                self._prepared.clear()
            with (
                torch.inference_mode(False),
                torch.set_grad_enabled(torch.is_grad_enabled() and not torch.is_inference_mode_enabled()),
            ):
                self._prepared[key] = self._steps(dt, halvings, has_outputs_inside)
        return self._prepared[key]

    @functools.cached_property
    def rates(self) -> Tensor:
        """The eigenvalues of A, in no order."""
        symbol = self._symbol.detach()
        return (torch.linalg.eigvals(symbol) if self.basis.blocked else symbol).flatten()

    @property
    def amplifies_rounding(self) -> bool:
        """Whether fast waves may show rounding. A velocity holds that of the displacement, times the frequency."""
        if not self.rates.is_complex() or self._like.dtype == torch.float64 or not self.rates.imag.any():
            return False
        frequencies = self.rates.imag.abs()
        return bool(frequencies.max() > _WIDE_SPECTRUM * frequencies[frequencies > 0].min())

    @functools.cached_property
    def fingerprint(self) -> Tensor:
        """A number that changes with the operator."""
        return self._symbol.detach().abs().mean()

    def applied(self, x: Tensor) -> Tensor:
        """Return Ax."""
        return self.basis.applied(self._narrowed(self._symbol), x)

    @abstractmethod
    def _steps(self, dt: float, halvings: int, has_outputs_inside: bool) -> Steps: ...

    def _narrowed(self, x: Tensor) -> Tensor:
        return x.to(self._like.device, self._like.dtype.to_complex() if x.is_complex() else self._like.dtype)


class Diagonal(Flow):
    """Each mode is an Ornstein–Uhlenbeck process of its own. A part of a step computes its own factors."""

    def _steps(self, dt: float, halvings: int, has_outputs_inside: bool) -> Steps:
        whole = Factors(*map(self._narrowed, self._factors(dt * self._symbol, dt)))
        z = self._narrowed(dt * self._symbol)
        forms = {False: (z, whole), True: (z, whole)}
        if not z.requires_grad:  # A step that derives nothing from constants can skip its recording.
            forms[True] = (
                self.basis.for_cosines(z),
                Factors._make([*map(self.basis.for_cosines, whole[:4]), *whole[4:]]),
            )

        def factors(share: Tensor | None, is_a_node: bool) -> Factors:
            z, whole = forms[self.basis.takes_cosines]
            return whole if share is None else Factors(*self._factors(share * z, share * dt))

        return factors

    def _factors(self, z: Tensor, h: Tensor | float) -> tuple[Tensor, ...]:
        growth, first, second = phis(z)
        variance = h * (phis(2 * z.real)[1] if z.is_complex() else first * (0.5 * growth + 1))
        # Any phase keeps the law. That of the step's middle follows the Brownian path best.
        noise = torch.polar(variance.sqrt(), 0.5 * z.imag) if z.is_complex() else variance.sqrt()
        return growth, first, second, noise, self.basis.over_the_sites(variance.detach()).sqrt()
