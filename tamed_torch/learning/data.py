"""The `LightningDataModule`: transitions between observations, in standard units, split in time."""

import math
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from tamed_torch.brownian import noise
from tamed_torch.learning.occupation import find_modes
from tamed_torch.learning.runs import Run, as_runs
from tamed_torch.support import checks

Batch = tuple[Tensor, ...]

_FEWEST = 10
_LONGEST_INTERVAL = 10  # In median intervals. A longer one is a gap, across which nothing is compared.
_MOST_VALIDATED = 8192


class SeriesDataModule(LightningDataModule):
    """Batches of (state, next state, interval). The last `validation` share of each run's time is held out.

    Args:
        series, dt, times: As for `fit`.
        ordered: False for samples of the invariant law, whose batches hold states alone. By default, rows
            are samples only if they have no times and show no correlation with their neighbours.
        batches: Batches in an epoch. Each is drawn from `seed` and its number, so a resumed run repeats them.

    Attributes:
        units: How the batches were standardised, for `DriftLearner`.
    """

    def __init__(
        self,
        series: Any,
        dt: float | None = None,
        *,
        times: Any = None,
        ordered: bool | None = None,
        validation: float = 0.2,
        batch_size: int = 1024,
        batches: int = 50,
        seed: int = 0,
    ) -> None:
        super().__init__()
        runs = as_runs(series, dt, times)
        if not 0 < validation < 1:
            raise ValueError(f"validation must be between 0 and 1, but got {validation}")
        self.batch_size, self.batches = (
            checks.integer("batch_size", batch_size, 1),
            checks.integer("batches", batches, 1),
        )
        self.seed = checks.seed(seed)
        self.states = torch.cat([run.values[~run.values.isnan().any(1)] for run in runs])
        _refuse_too_few(len(self.states), "complete observations")
        centre, scale = self.states.mean(0), self.states.std(0)
        if (constant := self.states.amin(0) == self.states.amax(0)).any():
            raise ValueError(f"column {int(constant.nonzero()[0])} is constant, so it has no dynamics; leave it out")

        start, end, interval, position, self._segments = _transitions(runs)
        start, end, standard = ((values - centre) / scale for values in (start, end, self.states))
        correlated = (start * end).mean(0).abs().max() > 5 / math.sqrt(max(len(start), 1))
        self.ordered = (runs[0].times is not None or bool(correlated)) if ordered is None else ordered
        if self.ordered:
            _refuse_too_few(len(start), "pairs of consecutive observations")
            # The time in which noise alone would carry a path across the data.
            time_unit = float(interval.mean() / (end - start).square().mean(0).max())
            columns = [start, end, interval[:, None] / time_unit]
            held_out = position > position.sort().values[min(len(position) - 2, int((1 - validation) * len(position)))]
            held_out = held_out if held_out.any() else torch.arange(len(start)) >= (1 - validation) * (len(start) - 1)
        else:
            time_unit, columns = 1.0, [standard]
            held_out = torch.arange(len(standard)) * validation % 1 < validation
        self._runs, self._transitions, self._held_out = runs, tuple(column.float() for column in columns), held_out
        self._split(self._transitions, held_out)
        self.units: dict[str, Any] = {
            "centre": centre.tolist(),
            "scale": scale.tolist(),
            "time_unit": time_unit,
            "low": standard.amin(0).tolist(),
            "high": standard.amax(0).tolist(),
            "interval": float(interval.median()) if self.ordered else None,
        }
        if self.ordered:
            self.units |= {"modes": find_modes(*columns)} | self._noise_guess(start, end)

    def _in_windows(self) -> None:
        """Batches become (state, the next states, their intervals, whether each counts), as a filter needs them."""
        if not self.ordered:
            raise ValueError("measurement_noise needs a series in time, but these rows are unordered; give dt or times")
        if len(self.training_set) == 4:
            return
        # The first few of a window only let the filter settle, which takes longer the noisier the observations are.
        share, lengths = max(self.units["error_share"]), self._segments.bincount()
        settling = math.ceil(1 + 3 * math.sqrt(share / 2 / (1 - share)))
        settling = min(settling, max(1, int(lengths[self._segments].median()) // 3))
        counted = max(2 * settling, 6)
        places = torch.arange(len(self._segments)) - (lengths.cumsum(0) - lengths)[self._segments]
        firsts = ((places >= settling) & ((places - settling) % counted == 0)).nonzero()[:, 0]
        _refuse_too_few(len(firsts), "stretches of three or more consecutive observations")
        rows = firsts[:, None] + torch.arange(-settling, counted)
        inside = rows.clamp_max(len(places) - 1)
        counts = (rows == inside) & (self._segments[inside] == self._segments[firsts, None]) & (rows >= firsts[:, None])
        start, end, interval = self._transitions
        held_out = self._held_out[firsts]
        held_out = held_out if 0 < held_out.sum() < len(firsts) else torch.arange(len(firsts)) % 5 == 4
        self._split((start[rows[:, 0]], end[inside], interval[inside], counts.float()), held_out)
        self.batch_size = max(min(32, self.batch_size), self.batch_size // counted)

    def _batch(self, number: int) -> Batch:
        count = len(self.training_set[0])
        if count <= self.batch_size:
            return self.training_set
        generator = torch.Generator().manual_seed(noise.derived_seed(self.seed, number))
        rows = torch.randint(count, (self.batch_size,), generator=generator)
        return tuple(column[rows] for column in self.training_set)

    def _validation_batch(self) -> Batch:
        stride = math.ceil(len(self.validation_set[0]) / min(_MOST_VALIDATED, 8 * self.batch_size))
        return tuple(column[::stride] for column in self.validation_set)

    def _split(self, columns: Batch, held_out: Tensor) -> None:
        self.training_set: Batch = tuple(column[~held_out] for column in columns)
        self.validation_set: Batch = tuple(column[held_out] for column in columns)

    def _noise_guess(self, start: Tensor, end: Tensor) -> dict[str, list[float]]:
        """The increments' variance, and the share of it that errors of measurement would explain in a linear model."""
        follows, one = self._segments.diff() == 0, (end - start).square().mean(0)
        two = (end[1:] - start[:-1])[follows].square().mean(0)
        error = 1 - (1 - one / 2).square() / (1 - two / 2).clamp_min(1e-3)
        return {
            "increment_variance": one.tolist(),
            "error_share": (2 * error / one).nan_to_num(0).clamp(0.05, 0.995).tolist(),
        }

    def train_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(_RandomBatches(self), batch_size=None, generator=torch.Generator())

    def val_dataloader(self) -> DataLoader[Batch]:
        batches: Any = [self._validation_batch()]
        return DataLoader(batches, batch_size=None, generator=torch.Generator())


class _RandomBatches(Dataset[Batch]):
    def __init__(self, data: SeriesDataModule) -> None:
        self._data = data

    def __len__(self) -> int:
        return self._data.batches

    def __getitem__(self, number: int) -> Batch:
        data = self._data
        return data._batch((data.trainer.current_epoch if data.trainer else 0) * data.batches + number)


def _transitions(runs: list[Run]) -> Batch:
    """Starts, ends, intervals, how far through its run each transition ends, and its stretch of unbroken ones."""
    parts = []
    for run in runs:
        values, times = run.complete()
        parts.append((values[:-1], values[1:], times.diff(), torch.arange(len(values))[1:] / (len(values) - 1)))
    columns = [torch.cat(column) for column in zip(*parts, strict=True)]
    near = columns[2] <= _LONGEST_INTERVAL * columns[2].median()
    breaks = torch.cat([torch.arange(len(part[0])) == 0 for part in parts]) | ~near.roll(1)
    return *(column[near] for column in columns), breaks[near].cumsum(0)


def _refuse_too_few(count: int, what: str) -> None:
    if count < _FEWEST:
        raise ValueError(f"the series has {count} {what}, but a fit needs at least {_FEWEST}; its shape is (time, d)")
