"""A table as a time series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.support.files import PathLike
from tamed_torch.tables.table import Format, Table

TIME_NAME = re.compile(r"(?i)(t|time|timestamp|date|datetime|age|year|years|day|days|step|seconds)([\W_].*)?")


@dataclass(frozen=True, eq=False)
class Series:
    """`values` (time, d) with NaN for gaps, increasing `times` (dates in days from the first), both float64."""

    values: Tensor
    times: Tensor
    names: list[str]
    time_name: str | None = None  # None if the file has no times, which then count its rows.


def read_series(
    path: PathLike,
    columns: Sequence[str | int] | str | None = None,
    *,
    time: str | int | None = None,
    backwards: bool | None = None,
    **form: Any,
) -> Series:
    """Read a CSV, text or xlsx table of up to 100 MB. It never drops or retypes data in silence.

    Args:
        columns: Names or positions; by default, every column but the time.
        time: The column of times, or "none". By default, the column of dates, or the one named like a time.
        backwards: True if larger numbers are earlier, as ages are: `times` is then their negative.
        **form: `delimiter`, `decimal`, `day_first`, `encoding`, `sheet` or `skip_lines`, where detection fails.
    """
    table = Table(path, Format(**form))
    names = (
        None if columns is None else [table.find(c) for c in ([columns] if isinstance(columns, str | int) else columns)]
    )
    index = [name for name in table.unnamed[:1] if len(table.unnamed) < len(table.names) and _counts_rows(table, name)]
    clock = (
        None
        if time == "none"
        else table.find(time)
        if time is not None
        else _time_column(table, [*(names or ()), *index])
    )
    names = [name for name in table.names if name != clock and name not in index] if names is None else names
    if not names:
        raise ValueError(f"{path} has no column of values beside the time {clock!r}; choose them with columns or time")
    for name in names:
        if table.kind(name) in ("text", "date"):
            raise table.complain(
                name, 0, f"begins a column of no plain numbers; choose from {table.names} with columns (--columns)"
            )
    values = np.stack([table.numbers(name) for name in names], 1)
    if (empty := np.isnan(values).all(0)).any():
        raise ValueError(
            f"{path}: column {names[int(empty.argmax())]!r} is all gaps; leave it out with columns (--columns)"
        )
    times = np.arange(len(values), dtype=np.float64) if clock is None else _times(table, clock, backwards)
    times = -times if backwards else times
    order = slice(None, None, 1 if times[0] <= times[-1] else -1)
    return Series(torch.from_numpy(values[order].copy()), torch.from_numpy(times[order].copy()), names, clock)


def _counts_rows(table: Table, name: str) -> bool:
    """Whether it is the index that pandas and R write beside a table."""
    return table.kind(name) == "number" and bool((np.diff(table.numbers(name)) == 1).all())


def _time_column(table: Table, taken: Sequence[str]) -> str | None:
    free = [name for name in table.names if name not in taken]
    candidates = [name for name in free if table.kind(name) == "date"]
    candidates = candidates or [name for name in free if TIME_NAME.fullmatch(name) and len(table.names) > 1]
    if len(candidates) == 1:
        return candidates[0]
    if not candidates and len(table.names) > 1 and free[:1] == table.names[:1] and table.kind(free[0]) == "number":
        steps = np.diff(table.numbers(free[0]))
        if len(steps) > 1 and ((steps > 0).all() or (steps < 0).all()):
            if np.allclose(steps, steps[0], rtol=1e-3, atol=0):
                return free[0]
            candidates = free[:1]
    if candidates:
        raise ValueError(
            f"{table.path}: it is not clear which column is the time ({' or '.join(map(repr, candidates))}, or none); "
            "settle it with time (--time NAME or --time none)"
        )
    return None


def _times(table: Table, name: str, backwards: bool | None) -> np.ndarray:
    dated = table.kind(name) == "date"
    times = (lambda s: (s - np.nanmin(s)) / 86400)(table.seconds(name)) if dated else table.numbers(name)
    if np.isnan(times).any():
        raise table.complain(name, int(np.isnan(times).argmax()), "is no time; every row needs one")
    direction = 1 if (np.diff(times) > 0).sum() >= (np.diff(times) < 0).sum() else -1
    if (disorder := direction * np.diff(times) <= 0).any():
        raise table.complain(
            name,
            int(disorder.argmax()) + 1,
            "repeats a time or is out of order; sort the rows, or choose another --time, or none",
        )
    if direction < 0 and not dated and backwards is None:
        raise ValueError(
            f"{table.path}: {name!r} decreases. If it is an age, say so with backwards (--backwards true); if the "
            "newest row just comes first, with --backwards false"
        )
    return times
