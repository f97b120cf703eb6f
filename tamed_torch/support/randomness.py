"""Saves and restores torch's generators, since a drift with dropout must draw the same numbers when called again.

All threads share those generators, and winding one back makes another thread draw its numbers twice. So while others
run, the generators are left alone, except inside `for_functions_that_draw`.
"""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

import torch
from torch import Tensor

from tamed_torch.support import transforms
from tamed_torch.support.errors import warn
from tamed_torch.support.threads import others_are_running

_must_replay = ContextVar("must_replay", default=False)
_SEEDING = threading.RLock()


def state(device: torch.device) -> list[Tensor]:
    """Return the states of the generators for the CPU and `device`.

    The list is empty beside other threads, and while a step is recorded, since the recorder refuses one that draws.
    """
    if transforms.is_recording() or (not _must_replay.get() and others_are_running()):
        return []
    with transforms.outside():
        return [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]


def restore(states: Sequence[Tensor], device: torch.device) -> None:
    """Set the generators to `states`. An empty list changes nothing."""
    if states:
        torch.set_rng_state(states[0])
    if states[1:]:
        torch.cuda.set_rng_state(states[1], device)


@contextlib.contextmanager
def replaying(states: Sequence[Tensor], device: torch.device) -> Iterator[None]:
    """Set the generators to `states` for a block, and afterwards put them back as they were before it."""
    token = _must_replay.set(bool(states) or _must_replay.get())
    before = state(device)
    restore(states, device)
    try:
        yield
    finally:
        restore(before, device)
        _must_replay.reset(token)


@contextlib.contextmanager
def for_functions_that_draw() -> Iterator[None]:
    """Let a block wind the generators back although other threads are running, and warn of that."""
    warn(
        "the drift or the noise draws from torch's default generator, which the solve winds back to repeat "
        "those draws. Other threads are running, and if they draw too, they may get numbers twice. Use processes, "
        "turn dropout off with .eval(), or draw from a torch.Generator of your own",
        RuntimeWarning,
    )
    token = _must_replay.set(True)
    try:
        yield
    finally:
        _must_replay.reset(token)


@contextlib.contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the generators for a block, and afterwards put them back. Beside other threads this does nothing."""
    with replaying(states := state(device), device):
        if states:
            torch.default_generator.manual_seed(seed)
        if states[1:]:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


@contextlib.contextmanager
def for_first_weights(seed: int) -> Iterator[None]:
    """Seed the CPU's generator for the moment that it takes to build a network, even beside other threads."""
    with _SEEDING, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
