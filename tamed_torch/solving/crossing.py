"""Whether and where a path meets the surface `stop` = 0 within a step, by the law of the Brownian bridge."""

from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.compiler.frontend.splicing import recorded_once, recorded_unevaluated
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
        self._interval = interval
        self._before, *self._normals = value_and_gradients(stop, interval.t, y, smooth)
        self._after: Tensor = stop(interval.end, end)
        with torch.set_grad_enabled(smooth and torch.is_grad_enabled()):
            self._across = [start.transposed_product(normal) for normal in self._normals]
            self._variance = _side_by_side([per_path_sum(each * each, keepdim=False) for each in self._across])
        self._chances, self.chance, self.end = _chances(self._before, self._after, self._variance, end, interval.h)

    @property
    def is_sharp(self) -> Tensor:
        """Whether a path ends beyond a surface across which it has no noise."""
        return ((self._after <= 0) & (self._variance == 0)).any(1)

    def decided(self, uniform: Tensor) -> tuple[Tensor, ...]:
        """Return whether each path has crossed, and a new uniform number that is independent of that answer."""
        return _decided(self.chance.detach(), uniform)

    def place(self, crossed: Tensor) -> tuple[Tensor, Tensor]:
        """Return the share of the step at which each path crossed, and its state there. Other paths get their start.

        A path that touched and came back is taken to have followed its own mirror image, and is then moved onto the
        surface in the direction in which the noise would have carried it.
        """
        share, left, *chosen = _first_surface(crossed, self._before, self._after, self._chances)
        with torch.no_grad():
            normal, across = (_of_the_chosen(chosen, each) for each in (self._normals, self._across))
            push = self._start.diffusion_increment(across)
        return share, _on_the_surface(crossed, share, left, self._y, self._end, normal.detach(), push)[0]

    def on_the_parabola(self, crossed: Tensor, share: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
        """Improve the result of `place` for the paths that met the surface without noise, by one secant step.

        The chord errs by h², but its error changes quickly with the share, and so leaves one of order h in a gradient.
        """
        (t, end, h, *_), stop, chord = self._interval, self._start.equation.forms["stop"], self._end - self._y
        applies = crossed & (share > 0) & self.is_sharp
        is_smooth = along_paths(applies, chord) & (self._start.noise_size == 0)
        bend = torch.where(is_smooth, chord - h * self._start.drift, 0)

        def at(share: Tensor) -> Tensor:
            return self._y + along_paths(share, chord) * (chord - along_paths(1 - share, chord) * bend)

        first = at(share)
        value = torch.lerp(stop(t, first), stop(end, first), share.unsqueeze(1))
        is_met = applies.unsqueeze(1) & (self._after <= 0) & (self._before > 0)
        drop = torch.where(is_met, self._before - self._after, 1)
        better = share + torch.where(is_met, torch.where(is_met, value, 0) / drop, 1).amin(1)
        # At exactly 1, the slope of `clamp` differs between releases of torch.
        better = torch.where(better > 1, 1, better)
        share = torch.where(applies & (better > 0), better, share)
        return share, torch.where(along_paths(applies, place), at(share), place)


@recorded_once
def _chances(before: Tensor, after: Tensor, variance: Tensor, end: Tensor, h: Any) -> tuple[Tensor, ...]:
    """Return the chance of touching each surface, that of touching any, and the end of the step.

    That end is NaN for a path whose `stop` is, since such a path would otherwise run on.
    """
    scale, product = 0.5 * h * variance, before * after
    is_sure = (after <= 0) | ((variance > 0) & (before <= 0))
    is_near = (product < _NEVER * scale) & (product > 0) & (before > 0)
    exponent = torch.where(is_near, product, 0) / torch.where(is_near, scale, 1)
    chances = torch.where(is_near, torch.exp(-exponent), is_sure.to(before.dtype))
    chance, *others = chances.unbind(1)
    for other in others:
        chance = chance + other * (1 - chance)
    return chances, chance.clone(), torch.where(along_paths(after.isnan().any(1), end), torch.nan, end)


@recorded_unevaluated
def _decided(chance: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """The new number is the place of the old one within the part of (0, 1) that it fell in.

    So one draw serves a path for a whole run, however its steps are split.
    """
    crossed = (uniform < chance) | (chance == 1)
    new = torch.where(crossed, uniform, uniform - chance) / torch.where(crossed, chance, 1 - chance)
    return crossed, torch.where(crossed, new + torch.where(new < 1 - _GOLDEN, _GOLDEN, _GOLDEN - 1), new)


@recorded_unevaluated
def _first_surface(crossed: Tensor, before: Tensor, after: Tensor, chances: Tensor) -> tuple[Tensor, ...]:
    """Return the share of the step before the crossing, the chord's value of `stop` there, and a mask for each surface.

    The earliest sure crossing counts, or else the likeliest one.
    """
    is_inside = crossed.unsqueeze(1) & (before > 0) & (before < torch.inf)
    near, far = torch.where(is_inside, before, 0), torch.where(is_inside, torch.where(after <= 0, -after, after), 1)
    shares = near / (near + far)
    first = torch.where(after <= 0, 3 - shares, chances).argmax(1) if before.shape[1] > 1 else None
    chosen = [crossed.clone() if first is None else crossed & (first == k) for k in range(before.shape[1])]
    left = near + shares * (torch.where(is_inside, after, 0) - near)  # A path that began beyond stays where it is.
    share, left = (_of_the_chosen(chosen, each.unbind(1)) for each in (shares, left))
    return share.clone(), left.clone(), *chosen


@recorded_once
def _on_the_surface(
    crossed: Tensor, share: Tensor, left: Tensor, y: Tensor, end: Tensor, normal: Tensor, push: Tensor
) -> tuple[Tensor]:
    push = torch.where(per_path_sum(push * normal) > 0, push, normal)
    slope = per_path_sum(push * normal)
    move = along_paths(share, y) * (end - y) - along_paths(left, y) / torch.where(slope > 0, slope, 1) * push
    return (torch.where(along_paths(crossed, y), y + move, y),)


def first_uniform(like: Tensor, seed: int, first_step: int) -> Tensor:
    """Return the uniform number with which each path begins, which is independent of its Brownian motion."""
    normal = normals_like(like, noise.derived_seed(seed, first_step), (), noise.CROSSING_STREAM)
    return torch.special.ndtr(normal)


def _side_by_side(columns: list[Tensor]) -> Tensor:
    return columns[0].unsqueeze(1) if len(columns) == 1 else torch.stack(columns, 1)


def _of_the_chosen(chosen: list[Tensor], values: Any) -> Tensor:
    """Return the value of each path's chosen surface. For a path that has not crossed, it is that of the first."""
    total, *others = values
    for mask, value in zip(chosen[1:], others, strict=True):
        total = torch.where(along_paths(mask, value), value, total)
    return total
