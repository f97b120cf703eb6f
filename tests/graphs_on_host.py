"""A stand-in for torch's CUDA graphs and streams. A replay repeats the captured operations on the same memory."""

import contextlib
import weakref
from dataclasses import dataclass, field

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode


@dataclass
class Card:
    """Counts what has been made and done. An operation in `forbidden` makes a capture fail."""

    captures: int = 0
    replays: int = 0
    streams: int = 0
    pools: int = 0
    forbidden: set[str] = field(default_factory=set)


class Stream:
    def wait_stream(self, other):
        assert other is not self


class Pool:
    """It lasts as long as one of its graphs."""


class Graph(TorchDispatchMode):
    card: Card

    def capture_begin(self, pool=None, capture_error_mode="global"):
        self.card.captures, self.card.pools = self.card.captures + 1, self.card.pools + (pool is None)
        self._pool, self._calls = Pool() if pool is None else pool(), []
        assert self._pool is not None, "the pool has gone with its last graph"
        self.__enter__()

    def capture_end(self):
        self.__exit__(None, None, None)

    def pool(self):
        return weakref.ref(self._pool)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if str(func) in self.card.forbidden:
            raise RuntimeError("operation not permitted when stream is capturing")
        result = func(*args, **kwargs or {})
        if not func.is_view:
            self._calls.append((func, args, kwargs or {}, pytree.tree_leaves(result)))
        return result

    @torch.no_grad()
    def replay(self):
        self.card.replays += 1
        for func, args, kwargs, results in self._calls:
            for old, new in zip(results, pytree.tree_leaves(func(*args, **kwargs)), strict=True):
                if isinstance(old, torch.Tensor):
                    old.copy_(new)


def install(monkeypatch):
    card, current = Card(), Stream()

    def new_stream(device):
        card.streams += 1
        return Stream()

    monkeypatch.setattr(torch.cuda, "CUDAGraph", type("CUDAGraph", (Graph,), {"card": card}))
    monkeypatch.setattr(torch.cuda, "Stream", new_stream)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: current)
    monkeypatch.setattr(torch.cuda, "stream", lambda stream: contextlib.nullcontext())
    return card
