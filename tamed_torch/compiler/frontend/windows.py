"""This module decomposes convolutions and pairwise distances, and their gradients, into views, products and sums."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

aten = torch.ops.aten


class _Geometry(NamedTuple):
    """This describes the windows of a convolution, with one number for each spatial axis in each field."""

    kernel: Sequence[int]
    stride: Sequence[int]
    padding: Sequence[int]
    dilation: Sequence[int]

    @classmethod
    def of(cls, kernel: Sequence[int], *settings: Sequence[int]) -> "_Geometry":
        """Build the geometry from ATen's settings, in which a single number stands for every axis."""
        return cls(kernel, *(list(each) * (len(kernel) // len(each)) for each in settings))

    def patches(self, x: Tensor) -> Tensor:
        """Unfold an image (batch, channels, *space) into its windows (batch, channels, *outputs, *kernel)."""
        x = aten.constant_pad_nd(x, self._edges(1))
        for axis, (size, stride, _, dilation) in enumerate(zip(*self, strict=True), 2):
            x = aten.slice(x.unfold(axis, dilation * (size - 1) + 1, stride), -1, None, None, dilation)
        return x

    def overlaid(self, patches: Tensor, space: Sequence[int]) -> Tensor:
        """Add the windows back into an image of size `space`. This is the adjoint of `patches`."""
        for axis, (size, stride, padding, dilation) in reversed(list(enumerate(zip(*self, strict=True), 2))):
            width, shape = dilation * (size - 1) + 1, list(patches.shape[:-1])
            patches = aten.slice_backward(patches, [*shape, width], -1, 0, width, dilation)
            shape[axis] = (shape[axis] - 1) * stride + width
            patches = aten.unfold_backward(patches, shape, axis, width, stride)
            unreached = space[axis - 2] + 2 * padding - shape[axis]
            patches = aten.constant_pad_nd(patches, [0] * (2 * (patches.ndim - axis) - 1) + [unreached])
        return aten.constant_pad_nd(patches, self._edges(-1))

    def _edges(self, sign: int) -> list[int]:
        return [sign * each for each in reversed(self.padding) for _ in range(2)]


def convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *settings: Any) -> Tensor:
    """Compute `aten.convolution`, given the arguments of its schema in order."""
    stride, padding, dilation, transposed, output_padding, groups = settings
    geometry = _Geometry.of(weight.shape[2:], stride, padding, dilation)
    if transposed:
        extras = list(output_padding) * (len(geometry.kernel) // len(output_padding))
        space = [
            (length - 1) * step - 2 * edge + gap * (size - 1) + 1 + extra
            for length, extra, size, step, edge, gap in zip(x.shape[2:], extras, *geometry, strict=True)
        ]
        y = _scattering(geometry, x, weight, groups, space)
    else:
        y = _gathering(geometry.patches(x), weight, groups)
    return y if bias is None else y + bias.view(-1, *[1] * (x.ndim - 2))


def convolution_backward(grad: Tensor, x: Tensor, weight: Tensor, *settings: Any) -> tuple[Tensor | None, ...]:
    """Compute `aten.convolution_backward`, given the arguments of its schema in order."""
    _bias_sizes, stride, padding, dilation, transposed, _output_padding, groups, wanted = settings
    geometry = _Geometry.of(weight.shape[2:], stride, padding, dilation)
    image, responses = (grad, x) if transposed else (x, grad)
    patches, for_x, for_weight = geometry.patches(image)[:, :, *map(slice, responses.shape[2:])], None, None
    if wanted[0] and transposed:
        for_x = _gathering(patches, weight, groups)
    elif wanted[0]:
        for_x = _scattering(geometry, grad, weight, groups, x.shape[2:])
    if wanted[1]:
        for_weight = torch.bmm(_by_row(responses, groups).mT, _rows(patches, groups)).view(weight.shape)
    return for_x, for_weight, grad.sum([0, *range(2, grad.ndim)]) if wanted[2] else None


def _gathering(patches: Tensor, weight: Tensor, groups: int) -> Tensor:
    """Multiply each window by the weights, which gives the convolution."""
    batch, outputs = len(patches), patches.shape[2 : weight.ndim]
    if groups == 1:  # Take one product for each line of the image, so that a kernel's reads are evenly spaced.
        lines = patches.movedim(1, weight.ndim - 1).flatten(weight.ndim - 1).flatten(0, weight.ndim - 3)
        y = torch.bmm(lines, weight.flatten(1).T.expand(len(lines), -1, -1))
        return y.view(batch, *outputs, -1).movedim(-1, 1).contiguous()
    y = torch.bmm(_rows(patches, groups), weight.reshape(groups, len(weight) // groups, -1).mT)
    y = y.view(groups, batch, math.prod(outputs), -1).permute(1, 0, 3, 2)
    return y.reshape(batch, len(weight), *outputs).contiguous()


def _scattering(geometry: _Geometry, y: Tensor, weight: Tensor, groups: int, space: Sequence[int]) -> Tensor:
    """Apply the adjoint of the convolution of an image of size `space`."""
    rows = torch.bmm(_by_row(y, groups), weight.reshape(groups, len(weight) // groups, -1))
    patches = rows.view(groups, len(y), math.prod(y.shape[2:]), weight.shape[1], -1).permute(1, 0, 3, 2, 4)
    return geometry.overlaid(patches.reshape(len(y), -1, *y.shape[2:], *geometry.kernel), space)


def _by_row(y: Tensor, groups: int) -> Tensor:
    """Reshape an output to (groups, batch · outputs, a group's channels)."""
    return y.reshape(len(y), groups, y.shape[1] // groups, -1).permute(1, 0, 3, 2).flatten(1, 2)


def _rows(patches: Tensor, groups: int) -> Tensor:
    """Reshape the windows to (groups, batch · outputs, a group's channels · kernel)."""
    batch, channels, outputs = *patches.shape[:2], math.prod(patches.shape[2 : 1 + patches.ndim // 2])
    grouped = patches.reshape(batch, groups, channels // groups, outputs, -1)
    return grouped.permute(1, 0, 3, 2, 4).reshape(groups, batch * outputs, -1)


def distances(x: Tensor, y: Tensor, p: float, _: object = None) -> Tensor:
    return torch.linalg.vector_norm(x.unsqueeze(-2) - y.unsqueeze(-3), p, -1)


def distances_backward(grad: Tensor, x: Tensor, y: Tensor, p: float, result: Tensor) -> Tensor:
    gaps, result = x.unsqueeze(-2) - y.unsqueeze(-3), result.unsqueeze(-1)
    if p in (0, 1, math.inf):
        rates = gaps.sign() * (gaps.abs() == result if p > 1 else p)
    else:
        rates = torch.where(gaps == 0, 0, gaps / result if p == 2 else gaps.sign() * (gaps.abs() / result) ** (p - 1))
    return (grad.unsqueeze(-1) * rates).sum(-2)
