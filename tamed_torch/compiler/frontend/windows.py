"""Convolutions and distances as views and sums, forward and backward."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

aten = torch.ops.aten


class _Geometry(NamedTuple):
    kernel: Sequence[int]
    stride: Sequence[int]
    padding: Sequence[int]
    dilation: Sequence[int]

    @classmethod
    def of(cls, kernel: Sequence[int], *settings: Sequence[int]) -> "_Geometry":
        """A single number stands for every axis."""
        return cls(kernel, *(list(each) * (len(kernel) // len(each)) for each in settings))

    def patches(self, x: Tensor) -> Tensor:
        """(batch, channels, *space) to (batch, channels, *outputs, *kernel)."""
        x = aten.constant_pad_nd(x, self._edges(1))
        for axis, (size, stride, _, dilation) in enumerate(zip(*self, strict=True), 2):
            x = aten.slice(x.unfold(axis, dilation * (size - 1) + 1, stride), -1, None, None, dilation)
        return x

    def overlaid(self, patches: Tensor, space: Sequence[int]) -> Tensor:
        """The adjoint of `patches`."""
        for axis, (size, stride, padding, dilation) in reversed(list(enumerate(zip(*self, strict=True), 2))):
            width, shape = dilation * (size - 1) + 1, list(patches.shape[:-1])
            patches = aten.slice_backward(patches, [*shape, width], -1, 0, width, dilation)
            shape[axis] = space[axis - 2] + 2 * padding
            patches = aten.unfold_backward(patches, shape, axis, width, stride)
        return aten.constant_pad_nd(patches, self._edges(-1))

    def _edges(self, sign: int) -> list[int]:
        return [sign * each for each in reversed(self.padding) for _ in range(2)]


def convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
) -> Tensor | None:
    if transposed:
        return None
    patches = _Geometry.of(weight.shape[2:], stride, padding, dilation).patches(x)
    rows, filters = _rows(patches, groups), weight.reshape(groups, len(weight) // groups, -1)
    outputs = patches.shape[2 : x.ndim]
    y = torch.bmm(rows, filters.mT).view(groups, len(x), math.prod(outputs), -1).permute(1, 0, 3, 2)
    y = y.reshape(len(x), len(weight), *outputs).contiguous()
    return y if bias is None else y + bias.view(-1, *[1] * len(outputs))


def convolution_backward(
    grad: Tensor,
    x: Tensor,
    weight: Tensor,
    bias_sizes: object,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
    wanted: Sequence[bool],
) -> tuple[Tensor | None, ...] | None:
    if transposed:
        return None
    geometry, outputs = _Geometry.of(weight.shape[2:], stride, padding, dilation), grad.shape[2:]
    by_row = grad.reshape(len(x), groups, len(weight) // groups, -1).permute(1, 0, 3, 2).flatten(1, 2)
    for_x = for_weight = None
    if wanted[0]:
        rows = torch.bmm(by_row, weight.reshape(groups, len(weight) // groups, -1))
        patches = rows.view(groups, len(x), math.prod(outputs), weight.shape[1], -1).permute(1, 0, 3, 2, 4)
        for_x = geometry.overlaid(patches.reshape(*x.shape[:2], *outputs, *geometry.kernel), x.shape[2:])
    if wanted[1]:
        for_weight = torch.bmm(by_row.mT, _rows(geometry.patches(x), groups)).view(weight.shape)
    return for_x, for_weight, grad.sum([0, *range(2, grad.ndim)]) if wanted[2] else None


def _rows(patches: Tensor, groups: int) -> Tensor:
    """(groups, batch · outputs, a group's channels · kernel)."""
    batch, channels, outputs = *patches.shape[:2], math.prod(patches.shape[2 : 1 + patches.ndim // 2])
    grouped = patches.reshape(batch, groups, channels // groups, outputs, -1)
    return grouped.permute(1, 0, 3, 2, 4).reshape(groups, batch * outputs, -1)


def distances(x: Tensor, y: Tensor, p: float, _: object = None) -> Tensor:
    return torch.linalg.vector_norm(x.unsqueeze(-2) - y.unsqueeze(-3), p, -1)


def distances_backward(grad: Tensor, x: Tensor, y: Tensor, p: float, result: Tensor) -> Tensor | None:
    if p not in (1, 2):
        return None
    gaps, result = x.unsqueeze(-2) - y.unsqueeze(-3), result.unsqueeze(-1)
    return (grad.unsqueeze(-1) * (gaps.sign() if p == 1 else torch.where(result == 0, 0, gaps / result))).sum(-2)
