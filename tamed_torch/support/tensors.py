"""Holds small helpers for tensors that the whole package uses."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from tamed_torch.support import torch_internals


def is_plain(tensor: Tensor) -> bool:
    """Return whether `tensor` is ordinary memory, with no subclass, `torch.func` transform or forward derivative."""
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and not tensor.is_meta
        and not torch_internals.are_transforms_active()
        and torch_internals.forward_ad_level() < 0
    )


def on_the_host() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which new tensors go to the CPU, whatever torch's default device is."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def along_paths(values: Tensor, like: Tensor) -> Tensor:
    """Return `values`, which has one entry for each path, shaped to broadcast against `like`."""
    return values if like.ndim == 1 else values.reshape(-1, *[1] * (like.ndim - 1))


def along_outputs(values: Tensor, like: Tensor) -> Tensor:
    """Return `values`, which is (times, paths), shaped to broadcast against `like`."""
    return values.reshape(*values.shape, *[1] * (like.ndim - 2))


def per_path_sum(x: Tensor, keepdim: bool = True) -> Tensor:
    """Return the sum over all axes but that of the paths."""
    return x if x.ndim == 1 else x.sum(tuple(range(1, x.ndim)), keepdim=keepdim)


def tensors_in(values: Iterable[Any]) -> Iterator[Tensor]:
    """Yield the tensors among `values`, including those in nested lists and tuples."""
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)
