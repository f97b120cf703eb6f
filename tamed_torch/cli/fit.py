"""The command `tamed-torch fit`, which learns an SDE from a table."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import pandas
import torch
from torch import nn

from tamed_torch import plots
from tamed_torch.cli import limits
from tamed_torch.cli.options import Machine, import_function
from tamed_torch.cli.output import Output, result_first, show
from tamed_torch.learning import fit as learning
from tamed_torch.learning.model import DEFAULT_DRIFT
from tamed_torch.learning.report import FitReport
from tamed_torch.support import checks
from tamed_torch.tables.series import Series, read_series
from tamed_torch.tables.table import Format


@dataclass
class SeriesFile:
    """The series to read.

    Args:
        file: A CSV, text, xlsx or npy table.
        columns: The columns to model, separated by commas. By default, all but the time.
        time: The column of times, or none. By default it is detected.
        backwards: Larger numbers in that column are earlier, as ages are.
        track: The column that tells the runs apart, or none. By default it is detected.
        layout: columns for a variable in each, rows for a run in each, months for a year in each row.
        dt: The time between rows, in place of that column.
        between: Two times, as the file has them (dates: in days from the first). Only rows between are used.
        transform: The logarithm, or its negative, to take of the values first.
    """

    file: str | None = None
    columns: list[str] | None = None
    time: str | None = None
    backwards: bool | None = None
    track: str | None = None
    layout: Literal["columns", "rows", "months"] | None = None
    dt: float | None = None
    between: list[float] | None = None
    transform: Literal["log", "neglog"] | None = None


@dataclass
class Training:
    """The model to learn.

    Args:
        drift: confining allows several wells or a cycle; contractive has one invariant law for any weights. You
            may also name your own nn.Module as file.py:name, whose constants are then printed with their errors.
        noise: constant or state (a function of the state), for each variable apart; full, to let them correlate; or
            your own nn.Module, as file.py:name.
        measurement_noise: Each observation has an error of its own.
        loss: auto takes the one-step likelihood, then simulation if the rows are far apart.
        steps: The most steps of gradient descent. A second pass then refines the fit.
    """

    drift: str = DEFAULT_DRIFT
    noise: str = learning.DEFAULTS["noise"]
    measurement_noise: bool = learning.DEFAULTS["measurement_noise"]
    loss: Literal["auto", "likelihood", "simulation", "score"] = learning.DEFAULTS["loss"]
    steps: int = learning.DEFAULTS["steps"]


def fit(observations: SeriesFile, training: Training, machine: Machine, output: Output, form: Format) -> None:
    """Learn an SDE from a measured series, and write the model and a figure of how well it fits."""
    limits.count("steps", training.steps)
    device, runs = machine.like().device, _read(observations, form)
    options: dict[str, Any] = vars(training) | {
        name: _part(name, getattr(training, name)) for name in ("drift", "noise")
    }
    with output.reserve("fit", "model.safetensors", "fit.png") as written:
        result = learning.fitted(runs, seed=machine.seed, device=device, progress=output.progress, **options)
        with result_first(written, result.sde.cpu().save):
            report = FitReport(result, runs[0].names)
            plots.finish(report.figure(), written[1])
            seen = len(result.data.states)
            gaps = sum(len(run.values) for run in runs) - seen
            print(f"{seen:,} observations and {gaps:,} gaps; the model has dt = {result.sde.dt:.3g}")
            show(report.moments())
            if (constants := report.constants()) is not None:
                print(_with_errors(constants))


def _part(flag: str, value: str) -> str | nn.Module:
    """Return the name of a ready-made drift or noise, or the user's module. A class is built without arguments."""
    if ".py:" not in value:
        return value
    found = import_function(value)
    found = found() if isinstance(found, type) and issubclass(found, nn.Module) else found
    if not isinstance(found, nn.Module):
        raise ValueError(
            f"--{flag} must name an nn.Module or its class, with the constants as parameters, but {value} is "
            f"{checks.describe(found)}"
        )
    return found


def _with_errors(constants: pandas.DataFrame) -> str:
    """Return the table of constants, each with as many digits as its standard error warrants."""

    def shown(value: float, error: float) -> str:
        digits = 3 + math.log10(abs(value) / error) if value and 0 < error < math.inf else 4
        return f"{value:.{min(max(int(digits), 3), 15)}g}"

    rows = [(shown(value, error), f"{error:.2g}") for value, error in constants.to_numpy()]
    return pandas.DataFrame(rows, constants.index, constants.columns).to_string()


def _read(asked: SeriesFile, form: Format) -> list[Series]:
    """Read the table, print what was understood, and return the runs that have rows in the chosen times."""
    if asked.file is None:
        raise ValueError("name a table: tamed-torch fit FILE")
    if asked.between is not None and len(asked.between) != 2:
        raise ValueError(f"--between takes two times, but got {asked.between}")
    series = read_series(
        asked.file, asked.columns, time=asked.time, backwards=asked.backwards, track=asked.track, layout=asked.layout,
        **vars(form),
    )  # fmt: skip
    print(series, flush=True)
    runs = [chosen for run in series.runs if len((chosen := _chosen(run, asked)).values)]
    if not runs:
        ends = sorted(float(time) * (-1 if asked.backwards else 1) for time in series.times.aminmax())
        raise ValueError(f"no row lies --between {asked.between}; the times go from {ends[0]:g} to {ends[1]:g}")
    return runs


def _chosen(run: Series, asked: SeriesFile) -> Series:
    """Return a run with the options `between`, `dt` and `transform` applied."""
    low, high = sorted(asked.between or (-math.inf, math.inf))
    as_written = -run.times if asked.backwards else run.times
    inside = (low <= as_written) & (as_written <= high)
    values, times, names = run.values[inside], run.times[inside], run.names
    if asked.dt is not None:
        times = checks.positive("dt", asked.dt) * torch.arange(len(values), dtype=torch.float64)
    if asked.transform:
        if (values <= 0).any():
            raise ValueError(f"--transform needs positive values, but {asked.file} has {float(values[values <= 0][0])}")
        sign = "−" if asked.transform == "neglog" else ""
        values, names = -values.log() if sign else values.log(), [f"{sign}log {name}" for name in names]
    return Series(values, times, names, run.time_name or "row", _clock=run._clock if asked.dt is None else None)
