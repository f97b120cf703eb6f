"""`tamed-torch fit`."""

import math
from dataclasses import dataclass
from typing import Literal

import pandas
import torch

from tamed_torch import plots
from tamed_torch.cli.options import Machine
from tamed_torch.cli.output import Output, announce, show
from tamed_torch.support import checks
from tamed_torch.tables.series import read_series
from tamed_torch.tables.table import Format

_LAGS, _PATHS = 1000, 256


@dataclass
class Observations:
    """The series.

    Args:
        file: A CSV, text or xlsx table.
        columns: The columns to model, separated by commas. By default, all but the time.
        time: The column of times, or none. By default it is detected.
        backwards: Larger numbers in that column are earlier, as ages are.
        dt: The time between rows, in place of that column.
        between: Two times, as the file has them (dates: in days from the first). Only rows between are used.
        transform: Applied to the values first.
    """

    file: str | None = None
    columns: list[str] | None = None
    time: str | None = None
    backwards: bool | None = None
    dt: float | None = None
    between: list[float] | None = None
    transform: Literal["log", "neglog"] | None = None


@dataclass
class Training:
    """The model to learn.

    Args:
        drift: confining allows several wells or a cycle; contractive has one invariant law for any weights.
        noise: Constant, or a function of the state.
        loss: auto takes the one-step likelihood, then simulation if the rows are far apart.
        steps: The optimiser's steps. A shorter second pass follows.
    """

    drift: Literal["confining", "contractive"] = "confining"
    noise: Literal["constant", "state"] = "constant"
    loss: Literal["auto", "likelihood", "simulation", "score"] = "auto"
    steps: int = 800


def fit(observations: Observations, training: Training, machine: Machine, output: Output, form: Format) -> None:
    """Learn an SDE from a measured series, and write the model and a figure of how well it fits."""
    from tamed_torch.learning.fit import fit as learn

    device = machine.like().device
    values, times, names = _read(observations, form)
    model, figure = written = output.reserve("fit", "model.safetensors", "fit.png")
    seed = checks.seed(machine.seed)
    sde = learn(values, times=times, seed=seed, device=device, progress=output.progress, **vars(training)).cpu()
    sde.save(model)

    complete = ~values.isnan().any(1)
    values, times = values[complete], times[complete]
    spacing = sde.dt * max(1, round(float(times.diff().median()) / sde.dt))
    with torch.no_grad():
        starts = values[torch.linspace(0, len(values) - 1, _PATHS).long()].to(machine.like().dtype)
        simulated = sde.path(starts, spacing * torch.arange(2 * _LAGS, dtype=torch.float64), seed=seed)[_LAGS:].double()
        report = plots.fit_report(names, values, times, simulated, spacing, sde.f(0, values), sde.g(0, values))
    plots.finish(report, figure)
    print(f"{len(values):,} observations and {int((~complete).sum()):,} gaps; the model has dt = {sde.dt:.3g}")
    law = simulated.flatten(0, 1)
    moments = {
        "data mean": values.mean(0),
        "model mean": law.mean(0),
        "data sd": values.std(0),
        "model sd": law.std(0),
    }
    show(pandas.DataFrame(moments, index=names))
    announce(written)


def _read(asked: Observations, form: Format) -> tuple[torch.Tensor, torch.Tensor, list[str]]:
    if asked.file is None:
        raise ValueError("name a table: tamed-torch fit FILE")
    series = read_series(asked.file, asked.columns, time=asked.time, backwards=asked.backwards, **vars(form))
    if asked.between is not None and len(asked.between) != 2:
        raise ValueError(f"--between takes two times, but got {asked.between}")
    low, high = sorted(asked.between or (-math.inf, math.inf))
    as_written = -series.times if asked.backwards else series.times
    chosen = (low <= as_written) & (as_written <= high)
    values, times, names = series.values[chosen], series.times[chosen], series.names
    if asked.dt is not None:
        times = checks.positive("dt", asked.dt) * torch.arange(len(values), dtype=torch.float64)
    if asked.transform:
        if (values <= 0).any():
            raise ValueError(f"--transform needs positive values, but {asked.file} has {float(values[values <= 0][0])}")
        sign = "−" if asked.transform == "neglog" else ""
        values, names = -values.log() if sign else values.log(), [f"{sign}log {name}" for name in names]
    return values, times, names
