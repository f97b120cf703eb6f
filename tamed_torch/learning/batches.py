"""The three kinds of batch, all in standard units, and how batches are drawn for training."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from tamed_torch.brownian import noise

_MOST_VALIDATED = 8192  # In rows. This is a judgement: more make the held-out loss steadier, and each epoch slower.


class Samples(NamedTuple):
    """Unordered samples of the invariant law, of shape (rows, d)."""

    states: Tensor


class Transitions(NamedTuple):
    """Pairs of consecutive observations, each (rows, d), and the time between them, (rows, 1)."""

    states: Tensor
    next_states: Tensor
    intervals: Tensor


class Windows(NamedTuple):
    """Short stretches of consecutive observations, along which a filter runs."""

    states: Tensor  # (rows, d)
    next_states: Tensor  # (rows, time, d)
    intervals: Tensor  # (rows, time, 1)
    counted: Tensor  # (rows, time): 1 where an observation enters the loss, and 0 for burn-in and padding.


Ordered = Transitions | Windows
Batch = Samples | Ordered
Kind = TypeVar("Kind", bound=Batch)


def as_batch(tensors: Sequence[Tensor]) -> Any:
    """Return a plain sequence of tensors, as a user's loader or an old pickle holds it, as its kind of batch."""
    return {1: Samples, 4: Windows}.get(len(tensors), Transitions)(*tensors)


def select(batch: Kind, rows: Tensor | slice = slice(None), device: torch.device | None = None) -> Kind:
    """Return the given rows of a batch, on `device` if one is given."""
    return as_batch([part[rows].to(device=device) for part in batch])


class Batches(NamedTuple):
    """The rows for training and those that are held out, with the size and the seed of the batches."""

    training: Batch
    validation: Batch
    size: int
    seed: int

    def training_batch(self, number: int) -> Batch:
        """Return a batch that depends only on the seed and on `number`, so that a resumed run repeats it."""
        if (count := len(self.training.states)) <= self.size:
            return self.training
        generator = torch.Generator().manual_seed(noise.derived_seed(self.seed, number))
        return select(self.training, torch.randint(count, (self.size,), generator=generator))

    def validation_batch(self) -> Batch:
        """Return evenly spaced held-out rows, at most as many as eight batches hold."""
        stride = math.ceil(len(self.validation.states) / min(_MOST_VALIDATED, 8 * self.size))
        return select(self.validation, slice(None, None, stride))

    def all_rows(self) -> Any:
        """Return the training rows and then the held-out rows, as one batch."""
        return as_batch([torch.cat(parts) for parts in zip(self.training, self.validation, strict=True)])
