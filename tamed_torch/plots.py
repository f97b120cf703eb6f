"""This module draws the library's figures. It uses no global pyplot state, so it needs no display."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from torch import Tensor

from tamed_torch.support import files

_MOST_COORDINATES, _MOST_LINES = 6, 8  # These are judgements of how much a figure can show and stay legible.
DATA, MODEL = "0.55", "C0"  # Data are grey and models are blue in every figure.


def grid(rows: int, columns: int, width: float = 4.2, height: float = 3.0) -> tuple[Figure, Any]:
    """Return a figure and a two-dimensional array of its axes. `width` and `height` are one panel's, in inches."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(figure: Figure, path: files.PathLike | None) -> Figure:
    """Tidy the figure's logarithmic axes, save the figure if `path` is given, and return it."""
    for axis in figure.axes:
        if axis.get_xscale() == "log":  # Over a short range, matplotlib's own minor labels collide.
            axis.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    if path is not None:
        with files.replacing(path) as scratch:
            figure.savefig(scratch, format=Path(path).suffix[1:] or "png", dpi=110)
    return figure


def draws(values: Tensor, names: Sequence[str]) -> Figure:
    """Plot a histogram and traces for the first coordinates of `values`, of shape (chains, draws, coordinates)."""
    shown = values[:, :, :_MOST_COORDINATES].detach().cpu().numpy()
    figure, axes = grid(shown.shape[2], 2, height=1.8)
    for column, (law, trace) in enumerate(axes):
        histogram(law, shown[:, :, column], color=MODEL)
        law.set(xlabel=literal(names[column]), ylabel="density")
        trace.plot(shown[:4, :, column].T, linewidth=0.5, marker="." if shown.shape[1] < 20 else None)
        trace.set(xlabel="draw", ylabel=literal(names[column]).partition("\n")[0])
    return figure


def paths(times: Tensor, states: Tensor) -> Figure:
    """Plot some paths and the final histogram for the first coordinate of `states`, of shape (times, paths, ...)."""
    first = states.reshape(*states.shape[:2], -1)[:, :, 0].cpu().numpy()
    figure, ((lines, law),) = grid(1, 2)
    lines.plot(times.numpy(), first[:, :_MOST_LINES], linewidth=0.7)
    lines.set(xlabel="time", ylabel="x[0]", title="The first paths")
    histogram(law, first[-1], color=MODEL)
    law.set(xlabel="x[0]", ylabel="density", title="All paths at the end")
    return figure


def comparison(steps: Sequence[float], results: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """Plot each quantity against the step. `results[quantity][solver]` has one number for each step."""
    figure, (axes,) = grid(1, len(results), width=3.6)
    for axis, (quantity, solvers) in zip(axes, results.items(), strict=True):
        for (solver, values), style in zip(solvers.items(), ("C3s--", "C0o-", "C2^-"), strict=True):
            axis.plot(steps, values, style, label=solver)
        positive = all(value > 0 or np.isnan(value) for values in solvers.values() for value in values)
        scale = "log" if positive and "lost" not in quantity else "linear"
        axis.set(xscale="log", yscale=scale, xlabel="Δt", title=quantity)
        axis.set_xticks(steps, [f"{step:.3g}" for step in steps])
        axis.tick_params("x", which="minor", bottom=False, labelbottom=False)
    legend_above(figure, axes[0])
    return figure


def legend_above(figure: Figure, axis: Any) -> None:
    """Put the legend of `axis` above the whole figure, where it hides no data."""
    handles, labels = axis.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)


def histogram(axis: Any, values: np.ndarray, **style: Any) -> None:
    """Draw the density of the finite `values`, with more bins for more values."""
    finite = values[np.isfinite(values)].astype(np.float64)
    if finite.size:
        axis.hist(finite, bins=min(50, 5 + int(finite.size**0.5)), density=True, **style)


def literal(name: str) -> str:
    """Escape a column's name, so that matplotlib does not read it as mathtext."""
    return name.replace("$", r"\$")  # A user's column name is not mathtext.
