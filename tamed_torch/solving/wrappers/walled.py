"""Walls at the bounds, which reflect a path wherever there is noise on them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.solving.bounds import Bounds
from tamed_torch.solving.stepper import Interval, Point
from tamed_torch.solving.wrappers.constraint import Constraint
from tamed_torch.support import transforms
from tamed_torch.support.tensors import per_path_sum

# The noise vanishes on a wall if it is below this share of its size one step's move inside, so √(v + 10⁻⁸) counts.
VANISHED = 0.1


@dataclass
class Walled(Constraint):
    """Reflects along ggᵀn, which keeps the law of a reversible SDE. It has weak order 1.

    If it `chooses`, it reflects only where the noise does not vanish on the wall. Elsewhere it leaves the state outside
    for truncation, unless the drift would carry that state ever further out. The equation must be truncated.
    """

    bounds: Bounds
    chooses: bool

    def __post_init__(self) -> None:
        self.traits = self.inner.traits._replace(weak_order=1, settled=self._settled)

    def _settled(self, y: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """Mirror an output, unless its step shows that the wall truncates.

        No later step starts from an output, so a plain mirror costs no order even under correlated noise.
        """
        is_truncated = (self.bounds.room(before)[0] < 0) | (self.bounds.room(after)[0] <= 0)
        return torch.where(is_truncated, y, self.bounds.fold(y)) if self.chooses else self.bounds.fold(y)

    def constrain(self, y: Tensor, start: Point, interval: Interval) -> Tensor:
        on_wall = self.bounds.clamp(y)
        overshoot = on_wall - y
        if transforms.may_skip(overshoot != 0):
            return y
        wall, inward = Point(start.equation, interval.t, on_wall, alone=True), overshoot.detach().sign()
        if not self.chooses:
            return self._reflected(y, wall, inward, overshoot)
        with torch.no_grad():
            is_quiet = noise_vanishes(wall, inward, interval.h * start.drift.abs() + interval.root * start.noise_size)
            is_quiet = is_quiet & (inward != 0)
            is_pressed = ((on_wall - start.y) * inward >= 0) & (start.drift * inward < 0)
        reflected = self._reflected(y, wall, torch.where(is_quiet, 0, inward), overshoot)
        return torch.where(is_quiet, torch.where(is_pressed, on_wall, y), reflected)

    def _reflected(self, y: Tensor, wall: Point, normal: Tensor, overshoot: Tensor) -> Tensor:
        """Return the mirror image. In a corner the plain mirror finishes the work, which costs no order."""
        if not wall.equation.is_diagonal:
            across = wall.transposed_product(normal)
            variance, push = per_path_sum(across * across), wall.diffusion_increment(across)
            y = y + push * (2 * per_path_sum(normal * overshoot) / torch.where(variance > 0, variance, 1))
        return self.bounds.fold(y)


def noise_vanishes(wall: Point, inward: Tensor, move: Tensor) -> Tensor:
    """Tell for each coordinate whether its noise at `wall` is small beside that a `move` further `inward`."""
    inside = Point(wall.equation, wall.t, wall.y + inward * move, alone=True)
    return wall.noise_size <= VANISHED * inside.noise_size
