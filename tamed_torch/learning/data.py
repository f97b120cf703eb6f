"""The `LightningDataModule`: transitions between observations, in standard units, split in time."""

import math
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from tamed_torch.brownian import noise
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

        start, end, interval, position = _transitions(runs)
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
        self.training_set: Batch = tuple(column[~held_out].float() for column in columns)
        self.validation_set: Batch = tuple(column[held_out].float() for column in columns)
        self.units: dict[str, Any] = {
            "centre": centre.tolist(),
            "scale": scale.tolist(),
            "time_unit": time_unit,
            "low": standard.amin(0).tolist(),
            "high": standard.amax(0).tolist(),
            "interval": float(interval.median()) if self.ordered else None,
        }

    def train_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(_RandomBatches(self), batch_size=None, generator=torch.Generator())

    def val_dataloader(self) -> DataLoader[Batch]:
        stride = math.ceil(len(self.validation_set[0]) / min(_MOST_VALIDATED, 8 * self.batch_size))
        batches: Any = [tuple(column[::stride] for column in self.validation_set)]
        return DataLoader(batches, batch_size=None, generator=torch.Generator())


class _RandomBatches(Dataset[Batch]):
    def __init__(self, data: SeriesDataModule) -> None:
        self._data = data

    def __len__(self) -> int:
        return self._data.batches

    def __getitem__(self, number: int) -> Batch:
        data = self._data
        count = len(data.training_set[0])
        if count <= data.batch_size:
            return data.training_set
        epoch = data.trainer.current_epoch if data.trainer else 0
        generator = torch.Generator().manual_seed(noise.derived_seed(data.seed, epoch * data.batches + number))
        rows = torch.randint(count, (data.batch_size,), generator=generator)
        return tuple(column[rows] for column in data.training_set)


def _transitions(runs: list[Run]) -> Batch:
    """Starts, ends, intervals, and how far through its run each transition ends."""
    parts = []
    for run in runs:
        complete = ~run.values.isnan().any(1)
        values, times = (
            run.values[complete],
            complete.nonzero()[:, 0].double() if run.times is None else run.times,
        )
        parts.append((values[:-1], values[1:], times.diff(), torch.arange(len(values))[1:] / (len(values) - 1)))
    columns = [torch.cat(column) for column in zip(*parts, strict=True)]
    near = columns[2] <= _LONGEST_INTERVAL * columns[2].median()
    return tuple(column[near] for column in columns)


def _refuse_too_few(count: int, what: str) -> None:
    if count < _FEWEST:
        raise ValueError(f"the series has {count} {what}, but a fit needs at least {_FEWEST}; its shape is (time, d)")
