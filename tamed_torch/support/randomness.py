"""Saves and restores torch's generators, since a drift with dropout must draw the same numbers when called again."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from tamed_torch.support import transforms


def state(device: torch.device) -> list[Tensor]:
    """Return the states of the generators for the CPU and `device`.

    The list is empty while a step is being recorded, since the recorder refuses a step that draws.
    """
    if transforms.is_recording():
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
    before = state(device)
    restore(states, device)
    try:
        yield
    finally:
        restore(before, device)


@contextlib.contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the generators for a block, and afterwards put them back as they were before it."""
    with replaying([], device):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
