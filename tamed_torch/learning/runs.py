"""Turns observations in any of the forms that `fit` takes into a list of runs."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas
import torch
from torch import Tensor

from tamed_torch.learning.conventions import MIXED, ROWS, Clock, reordering
from tamed_torch.support import checks
from tamed_torch.tables.clock import DATES, DURATIONS, TIME_NAME, ZONED_DATES
from tamed_torch.tables.dates import DAY
from tamed_torch.tables.series import Series

_UNIT = re.compile(r"(?i)frames?|months?|quarter|weeks?|hours?|minutes?")  # Further names of a time in an index.


@dataclass(frozen=True)
class ObservedRun:
    """One run of `values` (time, d) in float64.

    If the run has `times`, its rows with gaps have been left out. Otherwise they keep their place, to count the time.
    All runs of a series have the same `clock`, which is None if their times were given as numbers.
    """

    values: Tensor
    times: Tensor | None
    names: list[str] | None = None
    clock: Clock | None = None

    def in_order_of(self, names: list[str] | None) -> "ObservedRun":
        """Return the run with its variables in the order of `names`, if it has the same names."""
        order = reordering(self.names, names)
        return self if order is None else replace(self, values=self.values[:, order], names=names)

    def complete(self) -> tuple[Tensor, Tensor]:
        """Return the values without gaps, and their times."""
        known = ~self.values.isnan().any(1)
        return self.values[known], known.nonzero()[:, 0].double() if self.times is None else self.times

    def labels(self) -> list[str]:
        """Return a name for each variable, as a message shows it."""
        size = self.values.shape[1]
        return list(map(repr, self.names)) if self.names else [f"x[{n}]" if size > 1 else "x" for n in range(size)]


Run = ObservedRun  # Pickles of release 0.2 know the class by this name.


def as_runs(series: Any, dt: float | None, times: Any) -> list[ObservedRun]:
    """Check the arguments of `fit` that describe the data, and return the runs."""
    if dt is not None and times is not None:
        raise ValueError("give either dt or times, not both")
    dt = None if dt is None else checks.positive("dt", dt)
    listed = isinstance(series, list | tuple) and len(series) > 0 and _is_run(series[0])
    runs = list(series) if listed or getattr(series, "ndim", 0) == 3 else [series]
    runs = [part for run in runs for part in _tracks(run)]
    first = None if times is None else next(iter(times), None)
    shared = not (isinstance(first, list | tuple) or getattr(first, "ndim", 0) > 0)
    if not shared and len(times) != len(runs):
        raise ValueError(f"there are {len(runs)} runs, but times for {len(times)}")
    read = [_read(run, times if shared else times[number]) for number, run in enumerate(runs)]
    given = [each for _, each, _ in read]
    days, clock = ([None] * len(read), _counted(given)) if dt or given[0] is None else _in_days(given)
    result = [_run(values, dt, each, names) for (values, _, names), each in zip(read, days, strict=True)]
    if len({run.values.shape[1] for run in result}) != 1 or (not dt and len({each is None for each in given}) != 1):
        raise ValueError("all runs must have the same columns, and either all or none of them times")
    names = next((run.names for run in result if run.names), None)
    return [replace(run.in_order_of(names), clock=clock) for run in result]


def _is_run(item: Any) -> bool:
    """Tell whether an item of a list is a whole run. A list of numbers is only a row, but an array is a run."""
    if isinstance(item, list | tuple):
        return len(item) > 0 and isinstance(item[0], list | tuple)
    return isinstance(item, Series) or getattr(item, "ndim", 0) > 0


def _tracks(run: Any) -> list[Any]:
    """Return the runs that a `Series` holds, or a frame whose index has levels beside the time."""
    if isinstance(run, Series):
        return list(run.runs)
    if not isinstance(run, pandas.Series | pandas.DataFrame) or not isinstance(index := run.index, pandas.MultiIndex):
        return [run]
    levels = range(index.nlevels)
    clocks = [n for n in levels if _as_dates(index.levels[n]) is not None]
    clocks = clocks or [n for n in levels if TIME_NAME.fullmatch(name := str(index.names[n])) or _UNIT.fullmatch(name)]
    if len(clocks) > 1:
        raise ValueError(
            f"the levels {[index.names[n] for n in clocks]} of the index could each be the time; combine them into "
            "one, or pass a list of runs"
        )
    time = clocks[0] if clocks else levels[-1]
    if not (others := [n for n in levels if n != time]):
        return [run.set_axis(index.get_level_values(0))]
    groups = run.groupby(level=others if len(others) > 1 else others[0], sort=False, dropna=False, observed=True)
    return [part.droplevel(others) for _, part in groups]


def _as_dates(times: Any) -> Any:
    """Return dates or durations as an index of pandas, or None for anything else."""
    if times is None or isinstance(times, Tensor | Series) or np.ndim(times) != 1:
        return None
    if getattr(times, "dtype", np.dtype(object)).kind not in "mMO":
        return None
    index = pandas.Index(times)
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type in ("date", "datetime"):
        return pandas.to_datetime(index, utc=True).tz_localize(None)
    index = index.tz_convert(None) if getattr(index, "tz", None) else index
    return index if index.dtype.kind in "mM" else None


def _clock_of(times: Any) -> Clock | None:
    """Return the kind of one run's dates or durations with the earliest of them, or None for other times."""
    if isinstance(times, Series):
        return times._clock and Clock(*times._clock)
    if (dates := _as_dates(times)) is None or not dates.notna().any():
        return None
    if dates.dtype.kind == "m":
        return Clock(DURATIONS, dates.min().total_seconds())
    is_zoned = getattr(pandas.Index(times)[dates.argmin()], "tzinfo", None) is not None
    return Clock(ZONED_DATES if is_zoned else DATES, dates.min().timestamp())


def _counted(given: list[Any]) -> Clock:
    """Return the clock of rows that are only counted. Any date at which they begin can still tell them from others."""
    first = _clock_of(given[0])
    return Clock(ROWS, first.zero if first else None)


def _in_days(given: list[Any]) -> tuple[list[Any], Clock | None]:
    """Turn dates and durations into days since the earliest of all runs, so that the runs share one time."""
    days = [each.times if isinstance(each, Series) else each for each in given]
    dates, clocks = [*map(_as_dates, days)], [*map(_clock_of, given)]
    if firsts := [each.min() for each in dates if each is not None and each.notna().any()]:
        if any(each is None for each in dates) or len({type(each) for each in firsts}) > 1:
            raise ValueError("the times of all runs must be of one kind: numbers, dates or durations")
        days = [np.asarray((each - min(firsts)) / pandas.Timedelta(days=1)) for each in dates]
    if not (known := [each for each in clocks if each]):
        return days, None
    if len({each.kind for each in known}) > 1 or (not firsts and len(known) < len(clocks)):
        return days, Clock(MIXED, None)
    zeros = [each.zero or 0.0 for each in known]
    if not firsts:  # Each file has counted from its own earliest date.
        days = [each + (zero - min(zeros)) / DAY for each, zero in zip(days, zeros, strict=True)]
    return days, Clock(known[0].kind, min(zeros))


def _read(data: Any, times: Any) -> tuple[Any, Any, list[str] | None]:
    """Return a run's values, the given times or else its own, and its names. A `Series` stands for its own times."""
    own, names = None, None
    if isinstance(data, pandas.Series | pandas.DataFrame):
        data, own, names = _from_frame(pandas.DataFrame(data))
    elif isinstance(data, Series):
        data, own, names = data.values, data if data.time_name else None, data.names
    return data, own if times is None else times, names


def conventions_of(runs: list[ObservedRun]) -> dict[str, Any]:
    """Return the runs' clock, and the variables' names if the runs that have any agree on them."""
    names = {tuple(run.names) for run in runs if run.names}
    return {"names": [*map(str, *names)] if len(names) == 1 else None, "clock": runs[0].clock and list(runs[0].clock)}


def _run(data: Any, dt: float | None, times: Any, names: list[str] | None) -> ObservedRun:
    values = _numbers("series", data)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(f"a run must have shape (time, d), but got {tuple(values.shape)}")
    if values.isinf().any():
        raise ValueError(f"the series is infinite at row {int(values.isinf().any(1).nonzero()[0])}; mark gaps with NaN")
    times = dt * torch.arange(len(values), dtype=torch.float64) if dt else times
    complete = ~values.isnan().any(1)
    if times is None:
        return ObservedRun(values, None, names)
    times = _numbers("times", times)
    if times.shape != values.shape[:1]:
        raise ValueError(f"times must have shape {tuple(values.shape[:1])}, but has {tuple(times.shape)}")
    times = times[complete]
    if not (times.diff() > 0).all() or not times.isfinite().all():
        raise ValueError("times must be finite and strictly increasing; for ages, reverse the rows and negate them")
    return ObservedRun(values[complete], times, names)


def _numbers(name: str, data: Any) -> Tensor:
    if isinstance(data, Tensor):
        return data.detach().cpu().double()
    try:
        if isinstance(data, np.ma.MaskedArray):
            data = np.ma.filled(data.astype(np.float64), np.nan)
        return torch.from_numpy(np.array(data, np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers in rows of one length, but got {checks.describe(data)}") from None


def _from_frame(frame: pandas.DataFrame) -> tuple[np.ndarray, Any, list[str]]:
    """Return a frame's values, its times if it has any, and its names.

    The time is a column of dates, a column named like a time, or an index that is not a row number.
    """
    candidates = [name for name in frame if frame[name].dtype.kind in "mM"]
    candidates = candidates or [name for name in frame if TIME_NAME.fullmatch(str(name)) and frame.shape[1] > 1]
    if len(candidates) > 1:
        raise ValueError(f"the columns {candidates} could each be the time; make one the index and drop the others")
    frame = frame.set_index(candidates[0]) if candidates else frame
    if words := [name for name in frame if frame[name].dtype.kind not in "fiub"]:
        raise TypeError(f"the columns {words} hold no numbers; drop or convert them")
    values, index = frame.to_numpy(np.float64, na_value=np.nan), frame.index
    is_time = index.dtype.kind == "f" or index.name or _as_dates(index) is not None
    return values, index if is_time else None, list(map(str, frame))
