"""`SeriesDataModule`, which presents observations to a Lightning `Trainer`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from tamed_torch.learning.observations import BATCH_SIZE, VALIDATION, Batch, Batches, Observations, Windows, as_batch
from tamed_torch.learning.runs import as_runs
from tamed_torch.support import checks


class ShownTransitions(NamedTuple):
    """Transitions as users see them, without their times."""

    states: Tensor
    next_states: Tensor
    intervals: Tensor


class ShownWindows(NamedTuple):
    """Windows as users see them, without their times."""

    states: Tensor
    next_states: Tensor
    intervals: Tensor
    counted: Tensor


class Served(Dataset[Any]):
    """The batches of one loader. Through it, a learner finds the units of a loader that comes without its module."""

    def __init__(self, module: "SeriesDataModule", is_training: bool) -> None:
        self.module, self._is_training, self.passes = module, is_training, 0
        self.trainer: Any = None

    def __len__(self) -> int:
        return self.module.batches if self._is_training else 1

    def __getitem__(self, number: int) -> Any:
        if number >= len(self):
            raise IndexError(number)
        module, batches = self.module, self.module._batches()
        if not self._is_training:
            return module._shown(batches.validation_batch())
        # A trainer's epoch survives a resumption, and the count of passes does not.
        trainers = (each for each in (self.trainer, module.trainer) if each and each.state.status == "running")
        epoch = next((each.current_epoch for each in trainers), max(0, self.passes - 1))
        return module._shown(batches.training_batch(epoch * module.batches + number))


class _CountingLoader(DataLoader[Any]):
    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        self.dataset.passes += 1  # type: ignore[attr-defined]
        return super().__iter__()


class SeriesDataModule(LightningDataModule):
    """Serves observed series to a `DriftLearner`, for training with your own Lightning `Trainer`.

    A batch is a named tuple `(states, next_states, intervals)` in standard units, in which each variable has mean 0
    and standard deviation 1. For unordered samples, a batch is `(states,)`. Two observations that lie more than ten
    median intervals apart are not paired. If the learner's drift or noise depends on time, a batch ends with the
    `times` of its states as well.

    Args:
        series: The observations, in any form that `fit` takes.
        dt: The time between observations. The default is the series' own times, or 1 if it has none.
        times: Uneven times in place of `dt`, of shape `(time,)`, or one such array for each run.
        ordered: True for a series in time, and False for samples of the invariant law. By default, rows are samples
            only if they have no times and show no correlation with their neighbours.
        validation: The share of the data that is held out, by default a fifth. It is the end of each run.
        batch_size: The number of rows in a batch, by default 1024.
        batches: The number of batches in an epoch.
        seed: The seed of the batches. Each batch depends only on the seed and on its own number, so a resumed run
            repeats the batches of an unbroken one.

    Attributes:
        units: A dictionary that says how the data were standardised. Pass it to `DriftLearner`.
        states: Every complete observation, of shape `(rows, d)`, in the data's units.
        ordered: Whether the rows were taken as a series in time.
        training_set: All rows for training, as one batch.
        validation_set: All held-out rows, as one batch.

    Raises:
        ValueError: If there are fewer than ten observations or pairs of them, a column is constant, a value is
            infinite, the times do not increase, the runs do not match, or a setting is out of range.
        TypeError: If the series holds anything but numbers, or a setting has the wrong type.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> data = tt.SeriesDataModule(torch.randn(200, 2).cumsum(0), dt=0.1, batch_size=32)
        >>> states, next_states, intervals = next(iter(data.train_dataloader()))
        >>> tuple(states.shape), tuple(intervals.shape)
        ((32, 2), (32, 1))
    """

    _serves_times = False

    def __init__(
        self,
        series: Any,
        dt: float | None = None,
        *,
        times: Any = None,
        ordered: bool | None = None,
        validation: float = VALIDATION,
        batch_size: int = BATCH_SIZE,
        batches: int = 50,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not 0 < validation < 1:
            raise ValueError(f"validation must be between 0 and 1, but got {validation}")
        self.batch_size = checks.integer("batch_size", batch_size, 1)
        self.batches, self.seed = checks.integer("batches", batches, 1), checks.seed(seed)
        data = self._observations = Observations(as_runs(series, dt, times), ordered, validation)
        self.units, self.states, self.ordered = data.units, data.states, data.ordered
        self._serve(data.batches(self.batch_size, self.seed))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_runs" in state:  # Release 0.2 pickled the parts of the observations as attributes of this class.
            self._observations = Observations(state["_runs"], self.ordered)
            self._observations.held_out = state["_held_out"]

    def use_windows(self) -> None:
        """Serve short stretches of consecutive observations from now on, as a fit with measurement noise needs.

        A batch becomes `(states, next_states, intervals, counted)`, and `batch_size` falls so that a batch holds about
        as many observations as before. A `DriftLearner` calls this method when training starts. Call it yourself only
        if you give the `Trainer` the loaders in place of the data module.

        Raises:
            ValueError: If the rows are unordered, or make fewer than ten windows.
        """
        if not isinstance(self._batches().training, Windows):
            self._serve(windows := self._observations.windows(self.batch_size, self.seed))
            self.batch_size = windows.size

    def train_dataloader(self) -> DataLoader[Batch]:
        """Return the loader for training.

        Returns:
            A loader of `batches` random batches, which differ from one epoch to the next.
        """
        return _CountingLoader(Served(self, True), batch_size=None, generator=torch.Generator())

    def val_dataloader(self) -> DataLoader[Batch]:
        """Return the loader for validation.

        Returns:
            A loader of one batch of held-out rows, which is the same in every epoch.
        """
        return DataLoader(Served(self, False), batch_size=None, generator=torch.Generator())

    def _batches(self) -> Batches:
        """Return the batches as the public attributes describe them now, since a user or a tuner may change those."""
        return Batches(as_batch(self.training_set), as_batch(self.validation_set), self.batch_size, self.seed)

    def _use_times(self) -> None:
        """Serve the time of each row from now on."""
        if not self._serves_times:
            self._serves_times, data = True, self._observations
            make = data.windows if isinstance(self._batches().training, Windows) else data.batches
            self._serve(make(self.batch_size, self.seed))

    def _serve(self, batches: Batches) -> None:
        self.training_set, self.validation_set = self._shown(batches.training), self._shown(batches.validation)

    def _shown(self, batch: Batch) -> Any:
        return batch if self._serves_times else without_times(batch)


def without_times(batch: Batch) -> Any:
    """Return a batch in the form that users see."""
    return (
        batch
        if len(batch) == 1
        else ShownWindows(*batch[:4])
        if isinstance(batch, Windows)
        else ShownTransitions(*batch[:3])
    )
