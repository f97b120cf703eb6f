"""Gives the eager engine compiled noise, where there is a compiler."""

import contextlib
import functools

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.compiler.backend import fill, kernel, threads
from tamed_torch.compiler.backend.target import BuildTarget
from tamed_torch.engines.eager import Eager, draw
from tamed_torch.loop import Loop, Normal, Span
from tamed_torch.support.errors import KernelError
from tamed_torch.support.tensors import is_plain

# This is a judgement of the size of state at which a few steps of torch's slower noise cost as much as a build.
_LARGEST_FOR_REFERENCE_NOISE = 1 << 18


def eager_engine(loop: Loop, reason: str = "it was asked for") -> Eager:
    """Return an eager engine that draws its noise with a kernel where it can."""
    return Eager(loop, reason, filler)


def reference_engine(loop: Loop, like: Tensor) -> Eager:
    """Return an eager engine for a few steps, which builds no noise kernel unless the state is large."""
    if like.numel() > _LARGEST_FOR_REFERENCE_NOISE:
        return eager_engine(loop)
    return Eager(loop, filler=lambda like: threads.safe_after_a_fork()(noise.fill_blocks))


def normals_like(like: Tensor, seed: int, shape: tuple[int, ...] | None = None, stream: int = 0) -> Tensor:
    """Return standard normals for each path of `like`, by default in the shape of `like`."""
    normal = Normal(tuple(like.shape[1:]) if shape is None else shape, stream)
    return draw(normal, Span(range(1), seed).source(like), range(1), filler(like))[0]


def filler(like: Tensor) -> noise.BlockFiller:
    """Return the function that draws blocks of noise for states like `like`."""
    return _compiled_or_reference if (like.is_cpu or like.is_cuda) and is_plain(like) else noise.fill_blocks


def _compiled_or_reference(source: noise.Source, first_blocks: Tensor, streams: Tensor, count: int) -> Tensor:
    with contextlib.suppress(KernelError):  # No warning: whoever asked for eager did not ask for a compiler.
        target = kernel.target_for(source.device)
        if _is_right(target, source.dtype, source.device):
            return fill.fill_blocks(target, source, first_blocks, streams, count)
    return noise.fill_blocks(source, first_blocks, streams, count)


@functools.cache
def _is_right(target: BuildTarget, dtype: torch.dtype, device: torch.device) -> bool:
    """Return whether the noise kernel builds and matches the reference on a small sample."""
    rows = torch.tensor([0, 2**32 - 2], device=device)
    sample = noise.Source(2**40 + 1, 7, 50, dtype, device), rows, rows % 5, 3
    try:
        return torch.allclose(fill.fill_blocks(target, *sample), noise.fill_blocks(*sample), atol=1e-3)
    except KernelError:
        return False
