"""Maximises a `Likelihood` by Fisher scoring, which does not depend on the units of the parameters.

With whitened residuals r and their log standard deviations s, the sum of ∇r∇rᵀ + ∇s∇sᵀ has the Fisher information as
its mean. Far from the optimum it grows with the residuals, which keeps a step in the noise short. The derivatives are
central differences in float64, so a formula needs no second derivative.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tamed_torch.learning.filtering import Innovations
from tamed_torch.learning.likelihood import Likelihood, losses
from tamed_torch.learning.refinement import assign, flat

# A difference aims to change a residual by the first number. Below the second, it is lost in rounding. A direction is
# unseen if it changes the residuals by the third, as a share of what its parameters do alone.
_CHANGE, _ROUNDING, _UNSEEN = 1e-5, 1e-11, 3e-7
# The other numbers are judgements. This is the squared distance from the optimum, in standard errors, at which to stop.
ARRIVED = 1e-3
_DAMPINGS, _MOST_SIGNS = [10.0**power for power in range(-8, 9)], 8
# Differences take all rows if rows × parameters × d² is below the first number, and never fewer rows than the second.
_MOST_WORK, _FEWEST_ROWS = 1 << 21, 2048
_SWITCHED_OFF = 0.03  # A noise whose logarithm has less than the square of this as its information has reached 0.


class Local(NamedTuple):
    """The derivatives of the negative log-likelihood at one point."""

    gradient: Tensor
    information: Tensor
    scatter: Tensor  # The sum of the outer products of the observations' gradients.

    def inverse(self, damping: float = 0.0) -> Tensor:
        """Return the inverse of the information over the directions that the data see, with Marquardt's damping."""
        return (root := self.root(damping)) @ root.T

    def root(self, damping: float = 0.0) -> Tensor:
        """Return a root of that inverse, whose columns are independent moves of one standard error."""
        sizes, values, axes = self._spectrum()
        seen, axes = values > _UNSEEN**2, axes / sizes[:, None]
        return axes[:, seen] / (values[seen] + damping).sqrt()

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
        self.start_at(flat(weights))

    def start_at(self, point: Tensor) -> None:
        """Go to `point` with fresh differences, since those of a far point may suit nothing here."""
        self.move_to(point)
        self._steps = torch.where(point == 0, 1, point.abs()) * _CHANGE
        self._steps[self._own :] = _CHANGE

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
            self.move_to(self._with_signs_of(start, start + full, reached))
            here, loss = self.local(), reached
        return here

    def neighbours(self, chunk: Likelihood) -> Iterator[tuple[Innovations, Innovations, float]]:
        """Yield for each parameter the results just above and just below its value, and the distance between them."""
        unmoved = None if self._free.all() else chunk.innovations()
        for index, width in enumerate((2 * self._steps).tolist()):
            if unmoved is not None and not self._free[index]:
                yield unmoved, unmoved, width
                continue
            self._shifted(index, 1)
            above = chunk.innovations()
            self._shifted(index, -1)
            yield above, chunk.innovations(), width
        assign(self._weights, self.point)

    def local(self) -> Local:
        """Return the derivatives at the present point."""
        (count, size), total = self.likelihood.rows.states.shape, len(self.point)
        observations = self.likelihood.rows.intervals[0].numel()
        some = self.likelihood.thinned(max(_FEWEST_ROWS, _MOST_WORK // (total * size**2)) // observations)
        self._calibrate(replace(some.thinned(_FEWEST_ROWS // observations), substeps=0))
        share, parts = count / len(some.rows.states), map(self._differences, some.chunks())
        found = Local(*(share * torch.stack(each).sum(0) for each in zip(*parts, strict=True)))
        if share > 1:  # The curvature may come from some of the rows, but the optimum is that of all.
            found = found._replace(gradient=torch.stack([*map(self._gradient, self.likelihood.chunks())]).sum(0))
        information = found.information.diagonal()
        is_on = (
            (information > _SWITCHED_OFF**2)
            | (-found.gradient > information.sqrt())
            | (torch.arange(total) < self._own)
        )
        return found._replace(information=found.information * is_on * is_on[:, None])

    def _step(self, here: Local, damping: float = 0.0) -> Tensor:
        step = -here.inverse(damping) @ here.gradient
        return torch.cat([step[: self._own], step[self._own :].clamp(-2, 2)])

    def _with_signs_of(self, start: Tensor, point: Tensor, loss: float) -> Tensor:
        """Undo each change of sign that makes no difference, as that of a noise's size does not."""
        for index in (start * point < 0)[: self._own].nonzero()[:_MOST_SIGNS, 0]:
            mirrored = torch.where(torch.arange(len(point)) == index, -point, point)
            point = mirrored if math.isclose(self.loss(mirrored), loss, rel_tol=1e-10) else point
        return point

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

    def _differences(self, chunk: Likelihood) -> Local:
        here, columns = chunk.innovations(), []
        for above, below, width in self.neighbours(chunk):
            change = torch.stack([above.residuals - below.residuals, above.log_sds - below.log_sds])
            columns.append(0 * change if change.abs().max() < _ROUNDING else change / width)
        jacobian = torch.stack(columns)
        scores, jacobian = (jacobian[:, 0] * here.residuals + jacobian[:, 1]).sum(2), jacobian.flatten(1)
        return Local(scores.sum(1).cpu(), (jacobian @ jacobian.T).cpu(), (scores @ scores.T).cpu())

    def _gradient(self, chunk: Likelihood) -> Tensor:
        """Return the gradient by autograd, whose cost does not grow with the parameters, or else by differences."""
        with torch.enable_grad(), contextlib.suppress(RuntimeError):
            gradient = flat(
                torch.autograd.grad(losses(chunk.innovations()).sum(), self._weights, materialize_grads=True)
            )
            if gradient.isfinite().all():
                return gradient
        return self._differences(chunk).gradient
