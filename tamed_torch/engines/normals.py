"""Compiled noise for the eager engine, where there is a compiler."""

import contextlib

from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.compiler.backend import cpu
from tamed_torch.engines.eager import Eager, draw
from tamed_torch.loop import Loop, Normal, Span
from tamed_torch.support.errors import KernelError
from tamed_torch.support.tensors import is_plain


def eager_engine(loop: Loop, reason: str = "it was asked for") -> Eager:
    return Eager(loop, reason, filler)


def normals_like(like: Tensor, seed: int, shape: tuple[int, ...] | None = None, stream: int = 0) -> Tensor:
    """Standard normals for each path of `like`, by default in its shape."""
    normal = Normal(tuple(like.shape[1:]) if shape is None else shape, stream)
    return draw(normal, Span(range(1), seed).source(like), range(1), filler(like))[0]


def filler(like: Tensor) -> noise.BlockFiller:
    return _compiled_or_reference if like.is_cpu and is_plain(like) else noise.fill_blocks


def _compiled_or_reference(source: noise.Source, first_blocks: Tensor, streams: Tensor, count: int) -> Tensor:
    with contextlib.suppress(KernelError):  # No warning: whoever asked for eager did not ask for a compiler.
        return cpu.target().fill_blocks(source, first_blocks, streams, count)
    return noise.fill_blocks(source, first_blocks, streams, count)
