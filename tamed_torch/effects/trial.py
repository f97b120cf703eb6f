"""Finds a function's effects by trial calls, for work that does not begin as a plain loop, such as sampling."""

from collections.abc import Callable

import torch

from tamed_torch.effects import scratch
from tamed_torch.effects.monitor import CallMonitor
from tamed_torch.effects.reach import Reach
from tamed_torch.effects.snapshot import ImpureError
from tamed_torch.effects.watcher import Watcher
from tamed_torch.effects.watches import Effect, use_of_foreign_code


def lasting_effects(watcher: Watcher, call: Callable[[], object]) -> list[Effect]:
    """Return the effects that every `call` of the watcher's functions has.

    Filling a cache on the first call does not count, and neither does writing to scratch space.
    """
    call()
    snapshot = watcher.snapshot()
    monitor = CallMonitor(watcher, snapshot, 0)
    monitor.around(call)()
    effects, assumed = monitor.effects, uses_of_iterators(snapshot.reach)
    if not effects or not all(effect.slot for effect in effects):
        return effects + assumed
    try:
        with watcher.undone(torch.device("cpu")):
            scratch.without_reading(call, effects)()
    except ImpureError as error:
        return error.effects + assumed
    return assumed


def uses_of_iterators(reach: Reach) -> list[Effect]:
    """Return an effect for each iterator, and one for foreign code, since no watch can tell if those have advanced."""
    # The search meets the user's own name for a library first, and then the library's many inner parts.
    foreign = [use_of_foreign_code(label) for label in reach.iterators if label in reach.foreign][:1]
    return [Effect(f"uses the iterator `{label}`") for label in reach.iterators if label not in reach.foreign] + foreign
