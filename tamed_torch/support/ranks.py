"""Splits paths over the processes of `torchrun`. Noise depends on the path alone, so the split changes nothing."""

import atexit
import os
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    def __init__(self, enabled: bool = True) -> None:
        launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ
        if enabled and launched and dist.is_available() and not dist.is_initialized():
            dist.init_process_group("gloo")
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        active = enabled and dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if active else (0, 1)

    def share(self, paths: int) -> slice:
        if paths < self.size:
            raise ValueError(f"{self.size} processes need at least {self.size} chains, but got {paths}")
        return slice(paths * self.rank // self.size, paths * (self.rank + 1) // self.size)

    def gather(self, tensor: Tensor, dim: int = 0) -> Tensor:
        """Every rank's tensor, joined along `dim`."""
        return tensor if self.size == 1 else torch.cat(self._from_all(tensor.cpu()), dim).to(tensor.device)

    def first(self, value: Any) -> Any:
        """The first rank's value."""
        return value if self.size == 1 else self._from_all(value)[0]

    def largest(self, value: int) -> int:
        return value if self.size == 1 else max(self._from_all(value))

    def _from_all(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values
