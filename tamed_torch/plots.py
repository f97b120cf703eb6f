"""Figures. They use no global pyplot state, so they need no display."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from torch import Tensor

from tamed_torch.support import files

_MOST_COORDINATES, _MOST_LINES = 6, 8
_DATA, _MODEL = "0.55", "C0"


def grid(rows: int, columns: int, width: float = 4.2, height: float = 3.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(figure: Figure, path: files.PathLike | None) -> Figure:
    for axis in figure.axes:
        if axis.get_xscale() == "log":  # Over a short range, matplotlib's own minor labels collide.
            axis.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    if path is not None:
        with files.replacing(path) as scratch:
            figure.savefig(scratch, format=Path(path).suffix[1:] or "png", dpi=110)
    return figure


def draws(values: Tensor, names: Sequence[str]) -> Figure:
    """`values` is (chains, draws, coordinates)."""
    shown = values[:, :, :_MOST_COORDINATES].detach().cpu().numpy()
    figure, axes = grid(shown.shape[2], 2, height=1.8)
    for column, (histogram, trace) in enumerate(axes):
        _histogram(histogram, shown[:, :, column], color=_MODEL)
        histogram.set(xlabel=_literal(names[column]), ylabel="density")
        trace.plot(shown[:4, :, column].T, linewidth=0.5, marker="." if shown.shape[1] < 20 else None)
        trace.set(xlabel="draw", ylabel=_literal(names[column]))
    return figure


def paths(times: Tensor, states: Tensor) -> Figure:
    """The first coordinate of `states` (times, paths, ...)."""
    first = states.reshape(*states.shape[:2], -1)[:, :, 0].cpu().numpy()
    figure, ((lines, histogram),) = grid(1, 2)
    lines.plot(times.numpy(), first[:, :_MOST_LINES], linewidth=0.7)
    lines.set(xlabel="time", ylabel="x[0]", title="The first paths")
    _histogram(histogram, first[-1], color=_MODEL)
    histogram.set(xlabel="x[0]", ylabel="density", title="All paths at the end")
    return figure


def comparison(steps: Sequence[float], results: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """`results[quantity][solver]` has one number for each step."""
    figure, (axes,) = grid(1, len(results), width=3.6)
    for axis, (quantity, solvers) in zip(axes, results.items(), strict=True):
        for (solver, values), style in zip(solvers.items(), ("C3s--", "C0o-", "C2^-"), strict=True):
            axis.plot(steps, values, style, label=solver)
        positive = all(value > 0 or np.isnan(value) for values in solvers.values() for value in values)
        axis.set(
            xscale="log",
            yscale="log" if positive and "lost" not in quantity else "linear",
            xlabel="Δt",
            title=quantity,
        )
        axis.set_xticks(steps, [f"{step:.3g}" for step in steps])
        axis.tick_params("x", which="minor", bottom=False, labelbottom=False)
    axes[0].legend()
    return figure


def fit_report(
    name_of: Sequence[str],
    observed: Tensor,
    times: Tensor,
    simulated: Tensor,
    spacing: float,
    f: Tensor,
    g: Tensor,
) -> Figure:
    """The model beside the data, for each coordinate.

    `observed` (time, d) has no gaps, `f` and `g` are the model's coefficients there, and `simulated`
    (time, paths, d) is a stationary run of the model at intervals of `spacing`.
    """
    figure, axes = grid(min(observed.shape[1], _MOST_COORDINATES), 4, width=3.6)
    intervals = times.diff()
    near = intervals <= 10 * spacing
    for column, (drift, noise, law, memory) in enumerate(axes):
        name, x = _literal(name_of[column]), observed[:, column]
        start, change, interval = x[:-1][near], x.diff()[near], intervals[near]
        bins = start.argsort().tensor_split(min(20, max(2, len(start) // 20)))
        centres = [start[rows].mean() for rows in bins]
        rate = torch.stack([change[rows].sum() / interval[rows].sum() for rows in bins])
        spread = torch.stack(
            [
                ((change[rows] - r * interval[rows]) ** 2 / interval[rows]).mean().sqrt()
                for rows, r in zip(bins, rate, strict=True)
            ]
        )
        rate_error = spread / torch.stack([interval[rows].sum() for rows in bins]).sqrt()
        drift.errorbar(
            centres, rate, 2 * rate_error, fmt="o", color=_DATA, markersize=3, label="data: one-step, binned"
        )
        noise.plot(centres, spread, "o", color=_DATA, markersize=3)
        for axis, values, title in ((drift, f, "Drift"), (noise, g, "Noise")):
            axis.plot(
                centres,
                [values[:-1][near][rows, column].mean() for rows in bins],
                color=_MODEL,
                label="model",
            )
            axis.set(xlabel=name, title=title)
        noise.set_ylim(0, 1.1 * noise.get_ylim()[1])
        _histogram(law, x.numpy(), color="0.75")
        _histogram(law, simulated[:, :, column].numpy(), color=_MODEL, histtype="step", linewidth=1.5)
        law.set(xlabel=name, title="Invariant law")
        even = torch.from_numpy(
            np.interp(
                np.linspace(times[0], times[-1], 1 + min(10**6, round(float(times[-1] - times[0]) / spacing))),
                times,
                x,
            )
        )
        lags = min(len(simulated), len(even)) // 4
        for series, colour in ((even[:, None], _DATA), (simulated[:, :, column], _MODEL)):
            memory.plot(spacing * np.arange(lags), _autocorrelation(series)[:lags], color=colour)
        memory.set(xlabel="lag", title="Autocorrelation")
    axes[0, 0].legend(fontsize=8)
    return figure


def _autocorrelation(series: Tensor) -> Tensor:
    power = torch.fft.rfft(series - series.mean(), 2 * len(series), dim=0).abs().square().mean(1)
    covariance = torch.fft.irfft(power)[: len(series)] / torch.arange(len(series), 0, -1)
    return covariance / covariance[0]


def _histogram(axis: Any, values: np.ndarray, **style: Any) -> None:
    finite = values[np.isfinite(values)].astype(np.float64)
    if finite.size:
        axis.hist(finite, bins=min(50, 5 + int(finite.size**0.5)), density=True, **style)


def _literal(name: str) -> str:
    return name.replace("$", r"\$")  # A user's column name is not mathtext.
