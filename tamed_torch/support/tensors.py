"""Small questions about tensors."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from tamed_torch.support import torch_internals


def is_plain(tensor: Tensor) -> bool:
    """Whether this is ordinary memory: no subclass, no `torch.func` transform and no forward derivative."""
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and not tensor.is_meta
        and not torch_internals.are_transforms_active()
        and torch_internals.forward_ad_level() < 0
    )


def on_the_host() -> contextlib.AbstractContextManager[Any]:
    """New tensors go to the CPU, whatever torch's default device is."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def along_paths(values: Tensor, like: Tensor) -> Tensor:
    """One value a path, shaped to broadcast against `like`."""
    return values if like.ndim == 1 else values.reshape(-1, *[1] * (like.ndim - 1))


def tensors_in(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)
