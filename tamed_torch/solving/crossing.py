"""Whether and where a path meets the surface `stop` = 0 within a step, by the law of the Brownian bridge."""

from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.engines.normals import normals_like
from tamed_torch.solving.derivatives import value_and_gradients
from tamed_torch.solving.stepper import Interval, Point
from tamed_torch.support.tensors import along_paths, per_path_sum

_GOLDEN = 0.6180339887498949  # Any shift keeps a uniform number uniform, and this one leaves it no fixed point.
_NEVER = 80  # exp(−80) is as good as 0, and unlike a smaller number it is not subnormal, which would be slow.


class Crossing:
    """The step of each path from `y` to `end`, with the noise of `start`, against the k values of "stop".

    With values c₀, c₁ > 0 at the two ends, and s² = ‖gᵀ∇c‖², a path has touched the surface with probability
    exp(−2c₀c₁/(s²h)). Only if the crossing is `smooth` does s have derivatives.
    """

    def __init__(self, start: Point, y: Tensor, end: Tensor, interval: Interval, smooth: bool = False) -> None:
        stop, self._start, self._y, self._end = start.equation.forms["stop"], start, y, end
        self._before, *self._normals = value_and_gradients(stop, interval.t, y, smooth)
        self._after: Tensor = stop(interval.end, end)
        with torch.set_grad_enabled(smooth and torch.is_grad_enabled()):
            self._across = [start.transposed_product(normal) for normal in self._normals]
            self._variance = _side_by_side([per_path_sum(each * each, keepdim=False) for each in self._across])
        is_noisy, self._is_beyond = self._variance > 0, self._after <= 0
        is_sure = self._is_beyond | (is_noisy & (self._before <= 0))
        scale, product = torch.where(is_noisy, self._variance * interval.h, 1), 2 * self._before * self._after
        is_near = is_noisy & (product < _NEVER * scale) & ~is_sure
        exponent = torch.where(is_near, product, 0) / torch.where(is_near, scale, 1)
        self._chances = torch.where(is_sure, 1, torch.where(is_near, torch.exp(-exponent), 0))
        self.chance = self._chances[:, 0]  # That of touching any of the k surfaces.
        for other in self._chances.unbind(1)[1:]:
            self.chance = self.chance + other * (1 - self.chance)

    @property
    def end(self) -> Tensor:
        """The end of the step, which is NaN for a path whose `stop` is, since that path would otherwise run on."""
        return torch.where(along_paths(self._after.isnan().any(1), self._end), torch.nan, self._end)

    @property
    def is_sharp(self) -> Tensor:
        """Whether a path ends beyond a surface across which it has no noise."""
        return (self._is_beyond & (self._variance == 0)).any(1)

    def decided(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Return whether each path has crossed, and a new uniform number that is independent of that answer.

        The new number is the place of the old one within the part of (0, 1) that it fell in. So one draw serves a path
        for a whole run, however its steps are split.
        """
        chance = self.chance.detach()
        crossed = (uniform < chance) | (chance == 1)
        new = torch.where(crossed, uniform, uniform - chance) / torch.where(crossed, chance, 1 - chance)
        return crossed, torch.where(crossed, new + torch.where(new < 1 - _GOLDEN, _GOLDEN, _GOLDEN - 1), new)

    def place(self, crossed: Tensor) -> tuple[Tensor, Tensor]:
        """Return the share of the step at which each path crossed, and its state there. Other paths get their start.

        A path that touched and came back is taken to have followed its own mirror image, and is then moved onto the
        surface in the direction in which the noise would have carried it.
        """
        is_inside = crossed[:, None] & (self._before > 0) & self._before.isfinite()
        before = torch.where(is_inside, self._before, 0)
        after = torch.where(is_inside, torch.where(self._is_beyond, -self._after, self._after), 1)
        shares = before / (before + after)
        y, chosen = self._y, [crossed]
        if len(self._normals) > 1:  # The earliest sure crossing counts, or else the likeliest one.
            ranks = torch.where(self._is_beyond, 3 - shares, self._chances).detach()
            first = ranks.argmax(1)
            chosen = [crossed & (first == k) for k in range(len(self._normals))]
        share = _of_the_chosen(chosen, shares.unbind(1))
        left = _of_the_chosen(chosen, (self._before + shares * (self._after - self._before)).unbind(1))
        with torch.no_grad():
            normal = _of_the_chosen(chosen, self._normals)
            push = self._start.diffusion_increment(_of_the_chosen(chosen, self._across))
            push = torch.where(per_path_sum(push * normal) > 0, push, normal)
            slope = per_path_sum(push * normal)
            push = push / torch.where(slope > 0, slope, 1)
        move = along_paths(share, y) * (self._end - y) - along_paths(left, y) * push
        return share, torch.where(along_paths(crossed, y), y + move, y)


def first_uniform(like: Tensor, seed: int, first_step: int) -> Tensor:
    """Return the uniform number with which each path begins, which is independent of its Brownian motion."""
    normal = normals_like(like, noise.derived_seed(seed, first_step), (), noise.CROSSING_STREAM)
    return torch.special.ndtr(normal)


def _side_by_side(columns: list[Tensor]) -> Tensor:
    return columns[0][:, None] if len(columns) == 1 else torch.stack(columns, 1)


def _of_the_chosen(chosen: list[Tensor], values: Any) -> Tensor:
    total: Any = 0
    for mask, value in zip(chosen, values, strict=True):
        total = torch.where(along_paths(mask, value), value, total)
    return total
