"""This module launches the kernel that draws noise for the eager engine."""

import functools

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.compiler.backend.arguments import FILL
from tamed_torch.compiler.backend.render import Dialect, header_text, prelude
from tamed_torch.compiler.backend.target import BuildTarget


def fill_blocks(target: BuildTarget, source: noise.Source, first_blocks: Tensor, streams: Tensor, count: int) -> Tensor:
    """Return `count` blocks of four normals for each stream and path.

    With `target` bound, this function is a `noise.BlockFiller`.
    """
    out = torch.empty(len(streams), source.paths, 4 * count, dtype=source.dtype, device=source.device)
    tensors = {"out": out, "first_blocks": first_blocks, "streams": streams}
    sizes = {"rows": len(streams), "paths": source.paths, "blocks": count, "first_path": source.first_path}
    # A GPU thread draws one block. A CPU thread gets at least 2¹⁵ normals, which is judged to repay waking it.
    tasks = 1 + out.numel() // (2**15 if target.dialect.vector_bytes else 4)
    launch = target.build(_source(target.dialect, source.dtype))
    launch(FILL.pack({**tensors, **sizes, "seed": source.seed}), target.launch_config(tasks, shares_work=False).threads)
    return out


@functools.cache
def _source(dialect: Dialect, dtype: torch.dtype) -> str:
    return prelude(dialect, dtype) + FILL.text() + header_text(f"{dialect.name}_fill.h")
