"""These rules pool and resample each channel of an image by itself."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from tamed_torch.compiler.frontend import indexing
from tamed_torch.compiler.frontend.ordering import max_of_windows
from tamed_torch.compiler.frontend.values import Value, fixed, lift
from tamed_torch.support.errors import FusionError

# `linear` builds a dense matrix of pixels² doubles. This limit is a judgement, which keeps that to 128 MB.
_MOST_WEIGHTS = 1 << 24


def linear(name: str, rank: int, x: Value, *args: Any) -> Value:
    """Lower a linear operation as a sparse matrix, which is found by running torch on a unit image for each pixel."""
    pixels = math.prod(x.shape[-rank:])
    if pixels**2 > _MOST_WEIGHTS:
        raise FusionError(f"it pools or resamples an image of {pixels:,} pixels")
    on_the_host: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
    rest = [
        torch.zeros(pixels, 1, *arg.shape[-rank:], **on_the_host) if isinstance(arg, Value) else arg for arg in args
    ]
    if name.startswith(("upsample", "_upsample")) and name.endswith("backward"):
        rest[1] = (pixels, 1, *rest[1][2:])
    units = torch.eye(pixels, **on_the_host).view(pixels, 1, *x.shape[-rank:])
    responses = getattr(torch.ops.aten, name)(units, *rest)
    weights = responses.reshape(pixels, -1).T.numpy()
    outputs, inputs = np.nonzero(weights)
    terms = indexing.take_last(x.flatten(rank).unsqueeze(-2), fixed(inputs)) * fixed(weights[outputs, inputs])
    sums = indexing.scatter_last(lift(0).expand((*x.shape[:-rank], len(weights))), fixed(outputs), terms, adds=True)
    return sums.reshape((*x.shape[:-rank], *responses.shape[2:]))


def _max_of(x: Value, entries: Sequence[np.ndarray]) -> list[Value]:
    """Return each window's maximum and position. For each axis of the image, `entries` has a row for each output."""
    rank, windows = len(entries), np.zeros((1, 1), int)
    for size, rows in zip(x.shape[-rank:], entries, strict=True):
        windows = (windows[:, None, :, None] * size + rows[None, :, None, :]).reshape(len(windows) * len(rows), -1)
    shape = (*x.shape[:-rank], *map(len, entries))
    return [each.reshape(shape) for each in max_of_windows(x.flatten(rank), fixed(windows))]


def max_pool(rank: int, x: Value, kernel: Any, stride: Any, padding: Any, dilation: Any, ceiling: bool) -> list[Value]:
    settings, entries = [np.resize(each, rank).tolist() for each in (kernel, stride or kernel, padding, dilation)], []
    for size, width, step, edge, gap in zip(x.shape[-rank:], *settings, strict=True):
        starts = np.arange(-edge, min(size + edge - gap * (width - 1) + (step - 1) * ceiling, size), step)
        rows = starts[:, None] + gap * np.arange(width)
        inside = (rows >= 0) & (rows < size)
        if not inside.any(1).all():
            raise FusionError("a window of its pooling lies in the padding alone")
        entries.append(np.where(inside, rows, np.where(inside, rows, size).min(1, keepdims=True)))
    return _max_of(x, entries)


def adaptive_max_pool(rank: int, x: Value, counts: Sequence[int]) -> list[Value]:
    entries = []
    for size, count in zip(x.shape[-rank:], counts, strict=True):
        starts, stops = np.arange(count) * size // count, -(-np.arange(1, count + 1) * size // count)
        entries.append(np.minimum(starts[:, None] + np.arange((stops - starts).max()), stops[:, None] - 1))
    return _max_of(x, entries)


def max_pool_backward(rank: int, grad: Value, x: Value, *settings_and_places: Any) -> Value:
    places, zeros = settings_and_places[-1], lift(0).expand(x.shape).flatten(rank)
    places = (places if isinstance(places, Value) else fixed(places)).flatten(rank)
    return indexing.scatter(zeros, -1, places, grad.flatten(rank), "add").reshape(x.shape)


_LINEAR = {
    1: ("upsample_nearest1d", "_upsample_nearest_exact1d", "upsample_linear1d"),
    2: ("avg_pool2d", "_adaptive_avg_pool2d", "upsample_nearest2d", "_upsample_nearest_exact2d", "upsample_bilinear2d",
        "upsample_bicubic2d"),
    3: ("avg_pool3d", "_adaptive_avg_pool3d", "upsample_nearest3d", "_upsample_nearest_exact3d",
        "upsample_trilinear3d"),
}  # fmt: skip
RULES: dict[str, Callable[..., Any]] = {
    **{
        name + way: partial(linear, name + way, rank)
        for rank, names in _LINEAR.items()
        for name in names
        for way in ("", "_backward")
    },
    **{f"max_pool{rank}d_with_indices": partial(max_pool, rank) for rank in (2, 3)},
    **{f"adaptive_max_pool{rank}d": partial(adaptive_max_pool, rank) for rank in (2, 3)},
    **{f"max_pool{rank}d_with_indices_backward": partial(max_pool_backward, rank) for rank in (2, 3)},
    **{f"adaptive_max_pool{rank}d_backward": partial(max_pool_backward, rank) for rank in (2, 3)},
}
