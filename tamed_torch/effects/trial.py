"""Tries a function by itself, for work that has no plain loop to begin with, such as sampling."""

from collections.abc import Callable

import torch

from tamed_torch.effects import scratch
from tamed_torch.effects.monitor import CallMonitor
from tamed_torch.effects.snapshot import ImpureError
from tamed_torch.effects.watcher import Watcher
from tamed_torch.effects.watches import Effect


def lasting_effects(watcher: Watcher, call: Callable[[], object]) -> list[Effect]:
    """Of each `call` of the watcher's functions. Filling a cache is none, and nor is a write that no call reads."""
    call()
    snapshot = watcher.snapshot()
    monitor = CallMonitor(watcher, snapshot, 0)
    monitor.around(call)()
    effects = [*monitor.effects, *uses_of_iterators(snapshot.reach.iterators)]
    if not effects or not all(effect.slot for effect in effects):
        return effects
    try:
        with watcher.undone(torch.device("cpu")):
            scratch.without_reading(call, effects)()
    except ImpureError as error:
        return error.effects
    return []


def uses_of_iterators(names: list[str]) -> list[Effect]:
    return [Effect(f"uses the iterator `{name}`") for name in names]
