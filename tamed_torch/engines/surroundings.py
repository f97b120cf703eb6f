"""What a user's module holds during a run. Going back calls it again, and it must then hold the same."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize


def caches_weights() -> bool:
    """Under `parametrize.cached()`, a weight that is first read without a graph never gets one."""
    return bool(parametrize._cache_enabled) and torch.is_grad_enabled()


def probing() -> contextlib.AbstractContextManager[Any]:
    """For a call of the user's function whose result needs no gradient."""
    return contextlib.nullcontext() if caches_weights() else torch.no_grad()


class Surroundings:
    """The attributes of `owner` and of its submodules, such as a latent SDE's context, and the cached weights."""

    def __init__(self, owner: object) -> None:
        modules = list(owner.modules()) if isinstance(owner, nn.Module) else []
        tables = [vars(module) for module in modules] or [getattr(owner, "__dict__", {})]
        tables += [table for module in modules for table in (module._parameters, module._buffers)]
        self._tables = [(table, dict(table)) for table in tables if isinstance(table, dict)]
        self._buffers = [each for module in modules for each in module._buffers.values() if each is not None]
        self._versions = self._buffer_versions()
        self._cache = parametrize._cache_enabled, dict(parametrize._cache)

    def buffers_changed(self) -> bool:
        """As a spectral norm's do on every call, so that no step can be repeated."""
        return self._buffer_versions() != self._versions

    def forget_new_weights(self) -> bool:
        """Whether any entered the cache since, as on a branch that is first taken late in a run."""
        new = parametrize._cache.keys() - self._cache[1].keys()
        for key in new:
            del parametrize._cache[key]
        return bool(new)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        now = [(table, dict(table)) for table, _ in self._tables]
        cache = parametrize._cache_enabled, parametrize._cache
        _fill(self._tables)
        parametrize._cache_enabled, parametrize._cache = self._cache[0], dict(self._cache[1])
        try:
            yield
        finally:
            _fill(now)
            parametrize._cache_enabled, parametrize._cache = cache

    def _buffer_versions(self) -> list[int]:
        return [each._version for each in self._buffers if not each.is_inference()]


def _fill(tables: list[tuple[dict[str, Any], dict[str, Any]]]) -> None:
    for table, entries in tables:
        table.update(entries)
