"""Finds a function's effects by trial calls, for work that does not begin as a plain loop, such as sampling."""

from collections.abc import Callable

import torch

from tamed_torch.effects import scratch
from tamed_torch.effects.monitor import CallMonitor
from tamed_torch.effects.snapshot import ImpureError
from tamed_torch.effects.watcher import Watcher
from tamed_torch.effects.watches import Effect


def lasting_effects(watcher: Watcher, call: Callable[[], object]) -> list[Effect]:
    """Return the effects that every `call` of the watcher's functions has.

    Filling a cache on the first call does not count, and neither does writing to scratch space.
    """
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
    """Return an effect for each named iterator, since no watch can tell whether an iterator has been advanced."""
    return [Effect(f"uses the iterator `{name}`") for name in names]
