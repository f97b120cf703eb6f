"""Output times that differ from path to path, as the columns of a table that is padded with NaN."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from tamed_torch.solving.equation import Equation
from tamed_torch.solving.grid import Grid
from tamed_torch.solving.problem import Problem


class TimeWasReadError(Exception):
    """A function has begun to read the time, after the paths were started together because none did."""


class _WithheldTime(Tensor):
    """Stands for the time while the paths have different ones. NaN would not do, since a comparison swallows it."""

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> Any:
        raise TimeWasReadError


@dataclass(frozen=True)
class PathTimes:
    """`values` is (T, paths), and holds a copy of the path's nearest earlier time, or its first, wherever it has a gap.

    The solver's time is the user's less the path's entry in `origins`.
    """

    values: np.ndarray
    is_given: np.ndarray
    origins: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, paths: int) -> "PathTimes | None":
        """Check a table of times. Return None if all paths share their times."""
        if times.ndim != 2:
            return None
        if times.shape[1] != paths or not len(times):
            raise ValueError(
                f"ts must have shape (T,), or (T, {paths}) with a column for each of the {paths} paths, but has "
                f"{times.shape}{'; try ts.T' * (len(times) == paths)}"
            )
        is_given = ~np.isnan(times)
        if (is_wrong := ~is_given.any(0) | np.isinf(times).any(0)).any():
            raise ValueError(
                f"each path needs at least one time, and only NaN may pad ts, but path {is_wrong.argmax()} has the "
                f"times {times[:, is_wrong.argmax()]}"
            )
        rows = np.maximum.accumulate(np.where(is_given, np.arange(len(times))[:, None], is_given.argmax(0)))
        values = np.take_along_axis(times, rows, 0)
        if (disorder := (np.diff(values, axis=0) <= 0) & (np.diff(rows, axis=0) > 0)).any():
            row, path = np.argwhere(disorder)[0]
            raise ValueError(
                f"each column of ts must be strictly increasing, but in that of path {path}, {values[row, path]} is "
                f"followed by {values[row + 1, path]}. Pad a shorter series with NaN"
            )
        return cls(values, is_given, np.zeros(paths))

    @property
    def merged(self) -> np.ndarray:
        """The times that any path has, in order."""
        return np.unique(self.values)

    @property
    def starts_together(self) -> bool:
        return bool((self.values[0] == self.values[0, 0]).all())

    def aligned(self, equation: Equation, y0: Tensor) -> tuple["PathTimes", Equation]:
        """Start all paths at 0 if the equation never reads the time, so that none waits for another.

        If it reads the time after all, as inside a branch, the solve raises `TimeWasReadError`.
        """
        if self.starts_together:
            return self, equation
        with equation.watcher.undone(y0.device) as reach:
            if reach.iterators or Problem(equation, Grid(float(self.values.min()), 1)).reads_the_time(y0):
                return self, equation
        origins = self.values[0].astype(np.float64)
        withheld = y0.new_zeros(()).as_subclass(_WithheldTime)
        timeless = equation.wrapped(lambda form: lambda t, *rest: form(None if t is None else withheld, *rest))
        return replace(self, values=(self.values - origins).astype(self.values.dtype), origins=origins), timeless
