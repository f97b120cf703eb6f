"""Compares the means and variances of two sets of paths that ran in pairs, in units that the paths themselves give."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

LATE = 8  # So many of the saved states lie in the second half of the run. The first saved state is the start.
# Something that is still decaying is not judged on a finer scale than this share of its former size. It is a judgement.
_DECAYED = 0.01
_COLLAPSED = 0.1  # Nor is a falling variance, below this share of its value halfway: a bridge ends at exactly 0.
_FEWEST_SHOWN = 16  # A result that fewer paths have shown, such as a rare stop, has no standard error to trust.
_ROUNDING = 1e4  # A change of under 5% of so many units in the last place may be rounding alone.


class Outputs(NamedTuple):
    """Some coordinates of the states (times, paths, coordinates), and other results (paths, values), in float64."""

    ys: Tensor
    others: dict[str, Tensor]
    shape: tuple[int, ...]  # That of one path's state.
    stride: int  # The distance between those coordinates in a flat state.
    eps: float
    stops: bool  # Whether paths stop, so that their spread may end at that of a surface.
    is_stiff: bool = False  # Whether a step may pass over many relaxations, which inflates the spread of an integral.
    relief: Tensor | float = (
        0.0  # How much a field varies over its sites. At a node of it, a site's own size means nothing.
    )
    widths: Tensor | None = None  # The period of each coordinate, or infinity.

    @classmethod
    def of(cls, ys: Tensor, stride: int, others: dict[str, Tensor], stops: bool) -> "Outputs":
        columns = {name: each.reshape(len(each), -1)[:, :1024].cpu().double() for name, each in others.items()}
        flat = ys.reshape(*ys.shape[:2], -1)[..., ::stride].cpu().double()
        return cls(flat, columns, tuple(ys.shape[2:]), stride, torch.finfo(ys.dtype).eps, stops)

    @classmethod
    def joined(cls, batches: Sequence["Outputs"]) -> "Outputs":
        others = {name: torch.cat([each.others[name] for each in batches]) for name in batches[0].others}
        return batches[0]._replace(ys=torch.cat([each.ys for each in batches], 1), others=others)

    def of_paths(self, mask: Tensor) -> "Outputs":
        return self._replace(ys=self.ys[:, mask], others={name: each[mask] for name, each in self.others.items()})

    @property
    def is_finite(self) -> Tensor:
        return torch.stack([self.ys.sum((0, 2)), *(each.sum(1) for each in self.others.values())]).isfinite().all(0)


class Gaps(NamedTuple):
    """The size of each relative difference between the two sets, and its standard error."""

    sizes: Tensor
    errors: Tensor
    paths: int
    kinds: list[tuple[str, int]]  # Each kind of statistic, with how many entries it has.
    outputs: Outputs

    def significance(self, z: float) -> float:
        """Return the multiple of its standard error that any gap passes as rarely as one of four normals passes z."""
        square, freedom = z * z + 2 * math.log(max(1, len(self.sizes) / 4)), self.paths - 1
        return math.sqrt(freedom * math.expm1(square / freedom * (1 + 0.5 / freedom)))  # Student's t, nearly.

    def name(self, index: int) -> str:
        for kind, count in self.kinds:
            if index < count:
                shape = self.outputs.shape
                place = [int(each) for each in np.unravel_index(index * self.outputs.stride % math.prod(shape), shape)]
                return kind.replace("{}", f"coordinate {place}" if math.prod(shape) > 1 else "the state")
            index -= count
        raise IndexError(index)


def compared(coarse: Outputs, fine: Outputs) -> Gaps | None:
    """Return the gaps, or None if most paths are not finite, of which the solve itself has warned."""
    is_finite = coarse.is_finite & fine.is_finite
    if (paths := int(is_finite.sum())) < max(2, len(is_finite) / 2):
        return None
    found = list(_differences(*_away_from_the_seam(coarse.of_paths(is_finite), fine.of_paths(is_finite))))
    columns = torch.cat([each for _, each in found], 1).nan_to_num(0)
    kinds = [(kind, each.shape[1]) for kind, each in found]
    errors = columns.std(0) / math.sqrt(paths)
    if fine.others:
        shown = torch.cat([((each != 0) | (coarse.others[name] != 0)).sum(0) for name, each in fine.others.items()])
        errors[-len(shown) :] += (shown < _FEWEST_SHOWN) / (1 + shown)
    return Gaps(columns.mean(0).abs(), errors, paths, kinds, fine)


def _away_from_the_seam(coarse: Outputs, fine: Outputs) -> tuple[Outputs, Outputs]:
    """Wrap each periodic coordinate around its circular mean. A law on the seam would seem wide, and hide any error."""
    if fine.widths is None:
        return coarse, fine
    widths = fine.widths.nan_to_num(posinf=1)
    angles = torch.cat([coarse.ys, fine.ys], 1) * (2 * math.pi / widths)
    centre = torch.atan2(angles.sin().sum(1, True), angles.cos().sum(1, True)) * (widths / (2 * math.pi))
    turns = [((each.ys - centre) / widths).round() * fine.widths.isfinite() for each in (coarse, fine)]
    return coarse._replace(ys=coarse.ys - widths * turns[0]), fine._replace(ys=fine.ys - widths * turns[1])


def _differences(coarse: Outputs, fine: Outputs) -> Iterator[tuple[str, Tensor]]:
    """Yield each kind of statistic, with each pair's share (paths, entries) of its relative difference."""
    mean, variance = fine.ys.mean(1), fine.ys.var(1)
    resolution = fine.eps * (_ROUNDING * fine.ys[-LATE:].abs().mean((0, 1)) + fine.ys.abs().amax((0, 1)))
    resolution = resolution + fine.eps * _ROUNDING * fine.relief
    travel, late = (mean - mean[0]).abs().amax(0), mean[-LATE:]
    keeps_its_sign = (late.sign() == late[-1].sign()).all(0)
    size = late.square().mean(0).sqrt()
    least_mean = _DECAYED * travel * (late[-2:].abs().amax(0) < 0.5 * late[:2].abs().amax(0)) + resolution
    least_mean = least_mean + _DECAYED * fine.relief
    collapsing = (_DECAYED**2 * variance.amax(0)).maximum(_COLLAPSED * variance[-LATE])
    least_variance = collapsing * (variance[-1] < 0.25 * variance[-LATE]) + resolution**2
    least_variance = least_variance + fine.stops * (_COLLAPSED * travel) ** 2
    squares = [(each.ys - each.ys.mean(1, keepdim=True)).square() for each in (coarse, fine)]
    for when, rows in (("at the end", slice(-1, None)), ("over the second half of the run", slice(-LATE, None))):
        spread = variance[rows].mean(0).maximum(least_variance)
        # A mean counts against the spread. A narrow law is instead held to its size, or to how far it has come.
        level = torch.where(keeps_its_sign, mean[rows].mean(0).abs(), size).minimum(travel)
        scale = spread.sqrt().maximum(level).maximum(least_mean)
        yield f"the mean of {{}} {when}", (coarse.ys[rows] - fine.ys[rows]).mean(0) / scale
        variances = (squares[0][rows] - squares[1][rows]).mean(0) / spread
        yield f"the variance of {{}} {when}", variances
        if variances.shape[1] > 1:  # A field has few paths, but many coordinates that err alike.
            yield f"the typical variance {when}", variances.nan_to_num(0).mean(1, keepdim=True)
    for name, values in fine.others.items() if fine.is_stiff else ():
        first, second = ((each - each.mean(0)).square() for each in (coarse.others[name], values))
        floor = (_COLLAPSED * values.mean(0)) ** 2
        if name.startswith("the integral"):
            yield f"the variance of {name}", (first - second) / (second.mean(0) + floor).maximum(0.5 * first.mean(0))
    for name, values in fine.others.items():
        is_one_sided = (values >= 0).all(0) | (values <= 0).all(0)
        scale = torch.where(is_one_sided, values.mean(0).abs(), values.square().mean(0).sqrt())
        yield (
            f"the mean of {name}",
            (coarse.others[name] - values) / scale.maximum(0.5 * coarse.others[name].mean(0).abs()),
        )
