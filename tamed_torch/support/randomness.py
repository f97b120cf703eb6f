"""torch's generators. A drift with dropout must draw the same numbers whenever it is called again."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from tamed_torch.support import transforms


def state(device: torch.device) -> list[Tensor]:
    """Empty while a step is being recorded, since the recorder refuses a random one."""
    if transforms.is_recording():
        return []
    with transforms.outside():
        return [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]


def restore(states: Sequence[Tensor], device: torch.device) -> None:
    if states:
        torch.set_rng_state(states[0])
    if states[1:]:
        torch.cuda.set_rng_state(states[1], device)


@contextlib.contextmanager
def replaying(states: Sequence[Tensor], device: torch.device) -> Iterator[None]:
    before = state(device)
    restore(states, device)
    try:
        yield
    finally:
        restore(before, device)


@contextlib.contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    with replaying([], device):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
