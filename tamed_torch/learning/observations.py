"""The observations of a fit: checked, put in standard units, split in time, and served in batches."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.learning.gaps import bridged
from tamed_torch.learning.occupation import find_modes
from tamed_torch.learning.runs import ObservedRun, conventions_of

# All four numbers are judgements. A larger held-out share detects overfitting sooner but leaves less to train on, and
# a larger batch has a steadier gradient but costs more.
VALIDATION, BATCH_SIZE = 0.2, 1024
_FEWEST = 10  # With fewer rows than this, next to nothing could be held out.
_MOST_VALIDATED = 8192  # In rows. This is a judgement: more make the held-out loss steadier, and each epoch slower.


class Samples(NamedTuple):
    """Unordered samples of the invariant law, of shape (rows, d)."""

    states: Tensor


class Transitions(NamedTuple):
    """Pairs of consecutive observations, each (rows, d), with their interval and the time of the first, (rows, 1)."""

    states: Tensor
    next_states: Tensor
    intervals: Tensor
    times: Tensor


class Windows(NamedTuple):
    """Short stretches of consecutive observations, along which a filter runs."""

    states: Tensor  # (rows, d)
    next_states: Tensor  # (rows, time, d)
    intervals: Tensor  # (rows, time, 1)
    counted: Tensor  # (rows, time): 1 where an observation enters the loss, and 0 for burn-in and padding.
    times: Tensor  # (rows, 1): the time of `states`.

    def time_of_each(self) -> Tensor:
        """Return the time at which each interval begins, (rows, time, 1)."""
        return self.times[:, None] + self.intervals.cumsum(1) - self.intervals


Ordered = Transitions | Windows
Batch = Samples | Ordered
Kind = TypeVar("Kind", bound=Batch)


def as_batch(tensors: Sequence[Tensor]) -> Any:
    """Return a plain sequence of tensors, as a user's loader or an old pickle holds it, as its kind of batch.

    If it has no times, they are NaN.
    """
    if len(tensors) == 1:
        return Samples(*tensors)
    kind: Any = Windows if tensors[1].ndim == 3 else Transitions
    unknown = [] if len(tensors) == len(kind._fields) else [torch.full_like(tensors[0][:, :1], math.nan)]
    return kind(*tensors, *unknown)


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


class Observations:
    """Observed runs as rows in standard units, in which each variable has mean 0 and standard deviation 1.

    The unit of time is the time in which noise alone would carry the fastest variable across the data. If `ordered`
    is None, rows count as unordered samples only if they have no times and no correlation with their neighbours.

    Attributes:
        runs: The runs as they were given.
        states: Every complete observation, in the data's units.
        transitions: Every pair of consecutive observations that no gap separates. Only ordered data have them.
        exact: The same in float64.
        segments: The number of the unbroken stretch to which each transition belongs.
        rows: The transitions if the data are ordered, and otherwise the samples.
        held_out: Whether each row is held out. Of ordered data, the last `validation` share of each run is.
        units: Plain numbers and lists, so that a checkpoint can hold them. They are the `centre`, `scale` and
            `time_unit`; the box from `low` to `high` that holds the standardised data; the median `interval`; the
            `names` and the `clock`; and, for ordered data, the `origin` of time, the `modes` of the occupation term
            and a first guess at the measurement noise.
    """

    def __init__(self, runs: list[ObservedRun], ordered: bool | None, validation: float = VALIDATION) -> None:
        self.runs, self.states = runs, torch.cat([run.complete()[0] for run in runs])
        _refuse_too_few(len(self.states), "complete observations")
        centre, scale = self.states.mean(0), self.states.std(0)
        if (constant := self.states.amin(0) == self.states.amax(0)).any():
            raise ValueError(f"column {int(constant.nonzero()[0])} is constant, so it has no dynamics; leave it out")

        start, end, interval, times, position, self.segments = pair_up(runs, is_for_a_fit=True)
        start, end, standard = ((values - centre) / scale for values in (start, end, self.states))
        correlated = (start * end).mean(0).abs().max() > 5 / math.sqrt(max(len(start), 1))  # Five standard errors.
        self.ordered = (runs[0].times is not None or bool(correlated)) if ordered is None else ordered
        self.units: dict[str, Any] = {"centre": centre.tolist(), "scale": scale.tolist(), "time_unit": 1.0}
        self.units |= {"low": standard.amin(0).tolist(), "high": standard.amax(0).tolist(), "interval": None}
        self.units |= conventions_of(runs)
        self.rows: Batch = Samples(standard.float())
        self.held_out = torch.arange(len(standard)) * validation % 1 < validation
        if self.ordered:
            _refuse_too_few(len(start), "pairs of consecutive observations")
            time_unit = float(interval.mean() / (end - start).square().mean(0).max())
            self.units |= {"time_unit": time_unit, "interval": float(interval.median())}
            self.units["origin"] = float(times.min())
            interval, times = interval[:, None] / time_unit, (times - times.min())[:, None] / time_unit
            self.units |= {"modes": find_modes(start, end, interval)} | _guess_noise(start, end, self.segments)
            self.exact = Transitions(start, end, interval, times)
            self.rows = self.transitions = Transitions(*(each.float() for each in self.exact))
            late = position > position.sort().values[min(len(position) - 2, int((1 - validation) * len(position)))]
            self.held_out = late if late.any() else torch.arange(len(start)) >= (1 - validation) * (len(start) - 1)

    def batches(self, size: int, seed: int) -> Batches:
        """Return the transitions or the samples, to be drawn `size` at a time."""
        return Batches(select(self.rows, ~self.held_out), select(self.rows, self.held_out), size, seed)

    def windows(self, size: int, seed: int, exact: bool = False) -> Batches:
        """Return windows for a filter, in batches that count about `size` observations, and in float64 if `exact`."""
        if not self.ordered:
            raise ValueError("measurement_noise needs a series in time, but these rows are unordered; give dt or times")
        # A window's first observations only let the filter settle, which takes longer the noisier they are.
        share, lengths = max(self.units["error_share"]), self.segments.bincount()
        burn_in = math.ceil(1 + 3 * math.sqrt(share / 2 / (1 - share)))
        burn_in = min(burn_in, max(1, int(lengths[self.segments].median()) // 3))
        length = max(2 * burn_in, 6)
        places = torch.arange(len(self.segments)) - (lengths.cumsum(0) - lengths)[self.segments]
        firsts = ((places >= burn_in) & ((places - burn_in) % length == 0)).nonzero()[:, 0]
        if len(firsts) < _FEWEST:
            raise ValueError(
                f"measurement_noise needs at least {_FEWEST} windows of consecutive observations, but the series fills "
                f"only {len(firsts)}. Give {burn_in + _FEWEST * length} rows in one run, or {_FEWEST} runs of three or "
                "more; or leave measurement_noise out"
            )
        rows = firsts[:, None] + torch.arange(-burn_in, length)
        inside = rows.clamp_max(len(places) - 1)
        counted = (rows == inside) & (self.segments[inside] == self.segments[firsts, None]) & (rows >= firsts[:, None])
        start, end, interval, times = self.exact if exact else self.transitions
        windows = Windows(start[rows[:, 0]], end[inside], interval[inside], counted.float(), times[rows[:, 0]])
        held_out = self.held_out[firsts]
        # Runs may be so short that all their windows lie on one side of the split. Then every fifth is held out.
        held_out = held_out if 0 < held_out.sum() < len(firsts) else torch.arange(len(firsts)) % 5 == 4
        return Batches(select(windows, ~held_out), select(windows, held_out), max(min(32, size), size // length), seed)


def _guess_noise(start: Tensor, end: Tensor, segments: Tensor) -> dict[str, list[float]]:
    """Return the increments' variance, and the share of it that measurement noise would explain in a linear model."""
    one = (end - start).square().mean(0)
    two = (end[1:] - start[:-1])[segments.diff() == 0].square().mean(0)
    error = 1 - (1 - one / 2).square() / (1 - two / 2).clamp_min(1e-3)
    share = (2 * error / one).nan_to_num(0).clamp(0.05, 0.995)
    return {"increment_variance": one.tolist(), "error_share": share.tolist()}


def pair_up(runs: list[ObservedRun], is_for_a_fit: bool = False) -> tuple[Tensor, ...]:
    """Return each transition's start, end, interval and time, how far through its run it ends, and its stretch."""
    parts = []
    for values, times in (run.complete() for run in runs):
        counts = torch.arange(len(values))[1:]
        parts.append((values[:-1], values[1:], times.diff(), times[:-1], counts / (len(values) - 1), counts == 1))
    start, end, interval, times, position, is_first = (torch.cat(column) for column in zip(*parts, strict=True))
    near = bridged([each[2] for each in parts], (start, end) if is_for_a_fit else None)
    return *(each[near] for each in (start, end, interval, times, position)), (is_first | ~near.roll(1))[near].cumsum(0)


def _refuse_too_few(count: int, what: str) -> None:
    if count < _FEWEST:
        raise ValueError(f"the series has {count} {what}, but a fit needs at least {_FEWEST}; its shape is (time, d)")
