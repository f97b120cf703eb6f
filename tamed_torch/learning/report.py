"""A fitted model beside its data, as a table and a figure."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas
import torch
from matplotlib.figure import Figure
from torch import Tensor

from tamed_torch import plots
from tamed_torch.learning.diagnosis import Evidence
from tamed_torch.learning.fit import Fit
from tamed_torch.learning.head import Band
from tamed_torch.plots import DATA, MODEL
from tamed_torch.solving.functions import per_path_product

_MOST_VARIABLES, _MOST_BINS, _MOST_POINTS = 6, 20, 3000
_PATHS, _STEPS = 4096, 2000  # For the law of a model of unordered samples.


class Report:
    def __init__(self, fit: Fit, names: list[str]) -> None:
        self._fit, self._names = fit, names
        self._labels = [plots.literal(name) for name in names]
        self._data = fit.data.states
        if fit.evidence:
            replicas = fit.evidence.replicas.model.flatten(0, 2)
            self._law = self._in_units(replicas[~replicas.isnan().any(1)])
        else:
            starts = self._data[torch.linspace(0, len(self._data) - 1, _PATHS).long()]
            self._law = fit.sde(starts.float(), _STEPS, seed=0).double()

    def moments(self) -> pandas.DataFrame:
        laws = {"data": self._data, "model": self._law}
        table = {f"{name} mean": law.mean(0) for name, law in laws.items()}
        table |= {f"{name} sd": law.std(0) for name, law in laws.items()}
        if self._fit.evidence:
            noise = self._fit.sde.g(0, self._data[:: 1 + len(self._data) // _MOST_POINTS])
            table["typical σ"] = _sizes(noise).quantile(0.5, 0)
        if self._fit.sde.measurement_noise is not None:
            table["measurement sd"] = self._fit.sde.measurement_noise
        return pandas.DataFrame(table, index=self._names)

    def figure(self) -> Figure:
        evidence, shown = self._fit.evidence, min(len(self._names), _MOST_VARIABLES)
        count = (4 * shown + 2 if evidence else shown) + 2 * (shown > 1)
        columns = 3 if count == 6 else min(4, count)
        figure, grid = plots.grid(-(-count // columns), columns, width=3.6, height=2.8)
        axes = iter(grid.flat)
        for variable in range(shown):
            if evidence:
                self._coefficients(evidence, variable, next(axes), next(axes))
            self._marginal(variable, next(axes))
            if evidence:
                self._memory(evidence, variable, next(axes))
        if evidence:
            self._residuals(evidence, axes)
        if shown > 1:
            self._joint(next(axes), next(axes))
        for spare in axes:
            spare.remove()
        plots.legend_above(figure, grid[0, 0])
        return figure

    @cached_property
    def _band(self) -> Band:
        return self._fit.band()

    def _coefficients(self, evidence: Evidence, variable: int, drift_axis: Any, noise_axis: Any) -> None:
        """The points are the model plus what its residuals show. Raw increments are biased if they are long."""
        count = min(_MOST_BINS, max(2, len(evidence.starts) // 40))
        order = evidence.starts[:, variable].argsort()
        bins = order[len(order) % count // 2 :][: len(order) // count * count].view(count, -1)
        states = self._in_units(evidence.starts)
        intervals = evidence.intervals.double() * self._fit.data.units["time_unit"]
        drift, noise = self._fit.sde.f(0, states), self._fit.sde.g(0, states)
        misses = (per_path_product(noise, evidence.residuals.double()) * intervals.sqrt())[bins, variable]
        x, drift, noise = (each[bins, variable].mean(1) for each in (states, drift, _sizes(noise)))
        time, band = intervals[bins, 0].sum(1), 2 * self._band.sd(states[bins])[:, variable]

        drift_axis.errorbar(
            x, drift + misses.sum(1) / time, 2 * misses.norm(dim=1) / time, fmt="o", color=DATA, markersize=3,
            linewidth=0.8, label="data",
        )  # fmt: skip
        drift_axis.plot(x, drift, color=MODEL, label="model")
        drift_axis.fill_between(x, drift - band, drift + band, color=MODEL, alpha=0.25, linewidth=0, label="95% band")
        found, expected = (each[bins, variable].std(1) for each in (evidence.residuals, evidence.expected))
        noise_axis.plot(x, noise * found / expected, "o", color=DATA, markersize=3)
        noise_axis.plot(x, noise, color=MODEL)
        noise_axis.set_ylim(0, 1.1 * noise_axis.get_ylim()[1])
        drift_axis.set(xlabel=self._labels[variable], title="Drift")
        noise_axis.set(xlabel=self._labels[variable], title="Noise")

    def _marginal(self, variable: int, axis: Any) -> None:
        _laws(axis, self._data[:, variable], self._law[:, variable])
        axis.set(xlabel=self._labels[variable], title="Law")

    def _memory(self, evidence: Evidence, variable: int, axis: Any) -> None:
        lags, found, replicas = evidence.replicas.autocorrelations()
        replicas = replicas[..., variable]
        axis.fill_between(lags, replicas.amin(0), replicas.amax(0), color=MODEL, alpha=0.25, linewidth=0)
        axis.plot(lags, replicas.mean(0), color=MODEL)
        axis.plot(lags, found[:, variable], "o", color=DATA, markersize=3)
        axis.set(xlabel="lag", title=f"Autocorrelation of {self._labels[variable]}")

    def _residuals(self, evidence: Evidence, axes: Iterator[Any]) -> None:
        tails, pairs = next(axes), next(axes)
        _laws(tails, evidence.residuals.flatten(), evidence.expected.flatten())
        tails.set(xlabel="standard deviations", yscale="log", title="Residuals")
        earlier, later = evidence.pairs.flatten(1)[:, -_MOST_POINTS:]
        pairs.plot(earlier, later, ".", color=DATA, markersize=2, alpha=0.5)
        correlation = float(evidence.pairs.flatten(1).corrcoef()[0, 1])
        pairs.set(xlabel="a residual", ylabel="the next", title=f"Their correlation is {correlation:.2f}")

    def _joint(self, *axes: Any) -> None:
        limits = np.quantile(self._data[:, :2].numpy(), [0.001, 0.999], axis=0).T
        limits += 0.1 * np.diff(limits) * [-1, 1]
        bins = min(40, 5 + int(len(self._data) ** 0.5 / 6))
        for axis, law, name, colours in zip(
            axes, (self._data, self._law), ("data", "model"), ("Greys", "Blues"), strict=True
        ):
            axis.hist2d(*law[:, :2].T.numpy(), bins, limits, cmap=colours)
            axis.set(xlabel=self._labels[0], ylabel=self._labels[1], title=f"Joint law of the {name}")

    def _in_units(self, standard: Tensor) -> Tensor:
        centre, scale = (self._data.new_tensor(self._fit.data.units[name]) for name in ("centre", "scale"))
        return centre + scale * standard


def _laws(axis: Any, data: Tensor, model: Tensor) -> None:
    plots.histogram(axis, data.numpy(), color="0.75", label="data")
    plots.histogram(axis, model.numpy(), color=MODEL, histtype="step", linewidth=1.5, label="model")


def _sizes(noise: Tensor) -> Tensor:
    return noise.norm(dim=2) if noise.ndim == 3 else noise
