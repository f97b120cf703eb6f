"""Splits paths over the processes of `torchrun`. Noise depends on the path alone, so the split changes nothing."""

import functools
import itertools
import os
import pickle
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from tamed_torch.support import torch_internals

_groups_made = itertools.count()


class Ranks:
    """Gives this process its share of the paths, and exchanges results with the others. Alone, it does nothing."""

    def __init__(self, enabled: bool = True) -> None:
        launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ
        self.rank, self.size = 0, 1
        if enabled and dist.is_available() and (dist.get_world_size() > 1 if dist.is_initialized() else launched):
            self._group = _own_group(torch_internals.default_store() if dist.is_initialized() else None)
            self.rank, self.size = self._group.rank(), self._group.size()

    def share(self, paths: int) -> slice:
        """Return the slice of `paths` paths that this rank runs."""
        if paths < self.size:
            raise ValueError(f"{self.size} processes need at least {self.size} chains, but got {paths}")
        return slice(paths * self.rank // self.size, paths * (self.rank + 1) // self.size)

    def gather(self, tensor: Tensor, dim: int = 0) -> Tensor:
        """Return the tensors of all ranks, joined along `dim`."""
        return tensor if self.size == 1 else torch.cat(self._from_all(tensor.cpu()), dim).to(tensor.device)

    def first(self, value: Any) -> Any:
        """Return the first rank's value."""
        return value if self.size == 1 else self._from_all(value)[0]

    def largest(self, value: int) -> int:
        """Return the largest of the ranks' values."""
        return value if self.size == 1 else max(self._from_all(value))

    def _from_all(self, value: Any) -> list[Any]:
        data = torch.frombuffer(bytearray(pickle.dumps(value)), dtype=torch.uint8)
        lengths = [int(length) for length in self._alike_from_all(data.new_tensor([len(data)], dtype=torch.int64))]
        padded = self._alike_from_all(torch.nn.functional.pad(data, (0, max(lengths) - len(data))))
        return [pickle.loads(each[:length].numpy().tobytes()) for each, length in zip(padded, lengths, strict=True)]

    def _alike_from_all(self, tensor: Tensor) -> list[Tensor]:
        gathered = [torch.empty_like(tensor) for _ in range(self.size)]
        self._group.allgather([gathered], [tensor]).wait()
        return gathered


@functools.lru_cache(maxsize=1)
def _own_group(users_store: Any) -> Any:
    """Return a process group on the host, whatever the user's back end is. torch's registry never learns of it."""
    if users_store is None:
        store, rank, size = next(dist.rendezvous("env://"))
    else:
        store, rank, size = users_store, dist.get_rank(), dist.get_world_size()
    prefix = f"tamed_torch/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}/{next(_groups_made)}"
    return dist.ProcessGroupGloo(dist.PrefixStore(prefix, store), rank, size, dist.default_pg_timeout)
