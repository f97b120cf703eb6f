"""Maximises a `Likelihood` by Fisher scoring, which does not depend on the units of the parameters.

With whitened residuals r and their log standard deviations s, the sum of ∇r∇rᵀ + ∇s∇sᵀ has the Fisher information as
its mean. Far from the optimum it grows with the residuals, which keeps a step in the noise short. The derivatives are
central differences in float64, so a formula needs no second derivative.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.learning.likelihood import Likelihood, losses
from tamed_torch.learning.refinement import assign, flat

# A difference aims to change a residual by the first number. Below the second, it is lost in rounding. A direction is
# unseen if it changes the residuals by the third, as a share of what its parameters do alone.
_CHANGE, _ROUNDING, _UNSEEN = 1e-5, 1e-11, 3e-7
# The other numbers are judgements. This is the squared distance from the optimum, in standard errors, at which to stop.
ARRIVED = 1e-3
_DAMPINGS = [10.0**power for power in range(-8, 9)]
# Differences take all rows if rows × parameters × d² is below the first number, and never fewer rows than the second.
_MOST_WORK, _FEWEST_ROWS = 1 << 21, 2048
_PATHS, _FEWEST_PAIRS, _MOST_PAIRS = 1 << 16, 4, 32  # The simulated pairs in all, and from each start.
_SWITCHED_OFF = 0.03  # A noise whose logarithm has less than the square of this as its information has reached 0.


class Local(NamedTuple):
    """The derivatives of the negative log-likelihood at one point."""

    gradient: Tensor
    information: Tensor
    scatter: Tensor  # The sum of the outer products of the observations' gradients.
    bias: Tensor  # The mean gradient on the model's own transitions, if they were simulated. It is 0 for exact moments.
    bias_scatter: Tensor  # The covariance that the simulations leave in `bias`.

    def inverse(self, damping: float = 0.0) -> Tensor:
        """Return the inverse of the information over the directions that the data see, with Marquardt's damping."""
        sizes, values, axes = self._spectrum()
        seen, axes = values > _UNSEEN**2, axes / sizes[:, None]
        return (axes[:, seen] / (values[seen] + damping)) @ axes[:, seen].T

    def unseen(self) -> Tensor:
        """Tell for each parameter whether it can change, alone or with others, without changing the likelihood."""
        _, values, axes = self._spectrum()
        return axes[:, values <= _UNSEEN**2].norm(dim=1) > 1e-3

    @property
    def is_finite(self) -> bool:
        return all(bool(each.isfinite().all()) for each in self)

    @property
    def distance(self) -> float:
        """Return the squared distance to the optimum, in standard errors."""
        return float(self.gradient @ self.inverse() @ self.gradient) if self.is_finite else math.inf

    def _spectrum(self) -> tuple[Tensor, Tensor, Tensor]:
        sizes = self.information.diagonal().sqrt()
        sizes = torch.where(sizes > 0, sizes, math.inf)
        values, axes = torch.linalg.eigh(self.information / sizes / sizes[:, None])
        return sizes, values, axes


class Scoring:
    """Moves float64 `weights` in place. Their first `own` entries are in any units, and the others describe a noise.

    Entries that are not `free` stay as they are.
    """

    def __init__(self, likelihood: Likelihood, weights: list[Tensor], own: int, free: Tensor) -> None:
        self.likelihood, self._weights, self._own, self._free = likelihood, weights, own, free
        self.point = flat(weights)
        self._steps = torch.where(self.point == 0, 1, self.point.abs()) * _CHANGE
        self._steps[own:] = _CHANGE

    def move_to(self, point: Tensor) -> None:
        self.point = point
        assign(self._weights, point)

    def loss(self, point: Tensor) -> float:
        assign(self._weights, point)
        loss = self.likelihood.loss()
        assign(self._weights, self.point)
        return loss

    def maximise(self, iterations: int, arrived: float = ARRIVED) -> Local:
        """Go towards the optimum, and return the derivatives at the point reached."""
        here, loss, first = self.local(), self.loss(self.point), 0
        for _ in range(iterations):
            if not arrived <= here.distance < math.inf:
                break
            start, full = self.point, self._step(here)
            if not (reached := self.loss(start + full)) < loss and math.isfinite(reached):
                # In a curved valley, the next step comes back down from where this one has left the floor.
                self.move_to(start + full)
                full = full + self._step(there) if (there := self.local()).is_finite else full
                reached = self.loss(start + full)
            for number in range(max(0, first - 2), len(_DAMPINGS)):
                if reached < loss:
                    break
                first, reached = number, self.loss(start + (full := self._step(here, _DAMPINGS[number])))
            if not reached < loss:
                self.move_to(start)
                break
            self.move_to(start + full)
            here, loss = self.local(), reached
        return here

    def local(self, seed: int | None = None) -> Local:
        """Return the derivatives at the present point. With a `seed`, they include the bias."""
        (count, size), total = self.likelihood.rows.states.shape, len(self.point)
        observations = self.likelihood.rows.intervals[0].numel()
        some = self.likelihood.thinned(max(_FEWEST_ROWS, _MOST_WORK // (total * size**2)) // observations)
        pairs, share = min(max(_PATHS // count, _FEWEST_PAIRS), _MOST_PAIRS), count / len(some.rows.states)
        self._calibrate(replace(some.thinned(_FEWEST_ROWS // observations), substeps=0))
        parts = [self._differences(chunk, _ends(chunk, pairs, seed, n)) for n, chunk in enumerate(some.chunks())]
        found = Local(*(share * torch.stack(each).sum(0) for each in zip(*parts, strict=True)))
        if share > 1:  # The curvature may come from some of the rows, but the optimum is that of all.
            chunks = enumerate(self.likelihood.chunks())
            gradient, bias = sum(self._gradients(chunk, _ends(chunk, pairs, seed, n)) for n, chunk in chunks)  # type: ignore[misc]
            found = found._replace(gradient=gradient, bias=bias)
        is_on = (found.information.diagonal() > _SWITCHED_OFF**2) | (torch.arange(total) < self._own)
        return found._replace(information=found.information * is_on * is_on[:, None])

    def _step(self, here: Local, damping: float = 0.0) -> Tensor:
        step = -here.inverse(damping) @ here.gradient
        return torch.cat([step[: self._own], step[self._own :].clamp(-2, 2)])

    def _shifted(self, index: int, sign: int) -> None:
        assign(self._weights, self.point + sign * self._steps * (torch.arange(len(self.point)) == index))

    def _calibrate(self, likelihood: Likelihood) -> None:
        """Suit each difference to its parameter's effect, since a value near 0 says nothing about its units."""
        here = likelihood.innovations()
        unit = _CHANGE * max(1.0, float(here.residuals.square().mean().sqrt()))
        for index in range(self._own):
            before = float(self._steps[index])
            for _ in range(6):
                self._shifted(index, 1)
                change = float((likelihood.innovations().residuals - here.residuals).square().mean().sqrt()) / unit
                if 0.1 < change < 10:
                    break
                self._steps[index] *= 1e-3 if math.isnan(change) else 1 / min(max(change, 1e-3), 1e3)
            else:
                self._steps[index] = before
            if value := abs(float(self.point[index])):  # A longer step could leave a plateau, and show a false slope.
                self._steps[index] = self._steps[index].clamp_max(max(1e-3 * value, before))
        assign(self._weights, self.point)

    def _differences(self, chunk: Likelihood, ends: Tensor | None) -> Local:
        here, total = chunk.innovations(), len(self.point)
        columns = here.residuals.new_zeros(total, 2, *here.residuals.shape)
        simulated = here.residuals.new_zeros(total, len(here.residuals))
        for index in self._free.nonzero()[:, 0].tolist():
            for sign in (1, -1):
                self._shifted(index, sign)
                found = chunk.innovations()
                columns[index] += sign * torch.stack([found.residuals, found.log_sds])
                simulated[index] += 0 if ends is None else sign * losses(found, ends)
        assign(self._weights, self.point)
        scale = (~(columns.flatten(1).abs().amax(1) < _ROUNDING) / (2 * self._steps.to(columns)))[:, None]
        scores, simulated = (columns[:, 0] * here.residuals + columns[:, 1]).sum(2) * scale, simulated * scale
        jacobian = columns.flatten(1) * scale
        products = scores.sum(1), jacobian @ jacobian.T, scores @ scores.T, simulated.sum(1), simulated @ simulated.T
        return Local(*(each.cpu() for each in products))

    def _gradients(self, chunk: Likelihood, ends: Tensor | None) -> Tensor:
        """Return two rows, by autograd: the gradient on the observations, and that on the simulated `ends`."""
        rows = self.point.new_zeros(2, len(self.point))
        with torch.enable_grad(), contextlib.suppress(RuntimeError):
            found = chunk.innovations()
            for row, each in enumerate([None] if ends is None else [None, ends]):
                total = losses(found, each).sum()
                rows[row] = flat(torch.autograd.grad(total, self._weights, retain_graph=True, materialize_grads=True))
            if rows.isfinite().all():
                return rows
        slowly = self._differences(chunk, ends)
        return torch.stack([slowly.gradient, slowly.bias])


def _ends(chunk: Likelihood, pairs: int, seed: int | None, number: int) -> Tensor | None:
    return None if seed is None else chunk.simulate(pairs, (seed + number) % 2**63)
