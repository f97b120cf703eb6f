"""Shows a fitted model beside its data, as a table and a figure."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas
import torch
from matplotlib.figure import Figure
from torch import Tensor

from tamed_torch import plots
from tamed_torch.learning.diagnosis import FitDiagnostics
from tamed_torch.learning.fit import Fit
from tamed_torch.learning.last_layer import ConfidenceBand
from tamed_torch.learning.log_prob import coefficients_of
from tamed_torch.learning.mechanism import entry_names
from tamed_torch.learning.model import to_data_units
from tamed_torch.learning.refinement import flat
from tamed_torch.networks import Network
from tamed_torch.plots import DATA, MODEL
from tamed_torch.solving.functions import per_path_product

# These limits are judgements, which keep the figure legible and quick to draw.
_MOST_VARIABLES, _MOST_BINS, _MOST_POINTS = 6, 20, 3000
_PATHS, _STEPS = 4096, 2000  # The simulation that shows the law of a model of unordered samples.


class FitReport:
    """The table and the figure that the `fit` command shows."""

    def __init__(self, fit: Fit, names: list[str]) -> None:
        self._fit, self._names, self._data = fit, names, fit.data.states
        self._is_own = callable(fit.sde.sigma) and not isinstance(fit.sde.sigma, Network)
        self._labels = [plots.literal(name) for name in names]
        if fit.diagnostics:
            replicates = fit.diagnostics.replicates.model.flatten(0, 2)
            self._law = to_data_units(replicates[~replicates.isnan().any(1)].double(), fit.data.units)
        else:
            starts = self._data[torch.linspace(0, len(self._data) - 1, _PATHS).long()]
            self._law = fit.sde(starts.float(), _STEPS, seed=0).double()

    def moments(self) -> pandas.DataFrame:
        """Return each variable's mean and standard deviation in the data and in the model, and its noises."""
        laws = {"data": self._data, "model": self._law}
        table = {f"{name} mean": law.mean(0) for name, law in laws.items()}
        table |= {f"{name} sd": law.std(0) for name, law in laws.items()}
        some = self._data[:: 1 + len(self._data) // _MOST_POINTS]
        if self._fit.diagnostics:
            noise = self._at_the_starts(self._fit.diagnostics)[1] if self._is_own else self._fit.sde.g(0, some)
            table["typical σ"] = _sizes(noise).quantile(0.5, 0)
        if self._fit.sde.measurement_noise is not None:
            table["measurement sd"] = self._fit.sde.measurement_noise
        return pandas.DataFrame(table, index=self._names)

    def constants(self) -> pandas.DataFrame | None:
        """Return each fitted constant with its standard error, if the model has such errors."""
        sde = self._fit.sde
        if not sde.stderr:
            return None
        values: dict[str, Any] = dict(sde.named_parameters(), sigma=sde.sigma, measurement_noise=sde.measurement_noise)
        rows = {
            label: (float(value), float(error))
            for name, errors in sde.stderr.items()
            for label, value, error in zip(entry_names(name, errors), flat([values[name]]), flat([errors]), strict=True)
            if value or error  # A full σ is 0 above its diagonal.
        }
        return pandas.DataFrame.from_dict(rows, orient="index", columns=["estimate", "standard error"])

    def figure(self) -> Figure:
        """Draw the drift, noise, law and autocorrelation of each variable, then the residuals and a joint law."""
        seen, shown = self._fit.diagnostics, min(len(self._names), _MOST_VARIABLES)
        count = (4 * shown + 2 if seen else shown) + 2 * (shown > 1)
        columns = 3 if count == 6 else min(4, count)
        figure, grid = plots.grid(-(-count // columns), columns, width=3.6, height=2.8)
        axes, band = iter(grid.flat), seen and self._fit.band()
        for variable in range(shown):
            if seen and band:
                self._coefficients(seen, band, variable, axes)
            _histograms(law := next(axes), self._data[:, variable], self._law[:, variable])
            law.set(xlabel=self._labels[variable], title="Law")
            if seen:
                self._autocorrelation(seen, variable, next(axes))
        if seen:
            self._residuals(seen, axes)
        if shown > 1:
            self._joint(axes)
        for spare in axes:
            spare.remove()
        plots.legend_above(figure, grid[0, 0])
        return figure

    @torch.no_grad()
    def _at_the_starts(self, seen: FitDiagnostics) -> tuple[Tensor, Tensor]:
        """Return the drift and σ where and when the examined transitions start, in the data's units."""
        units = self._fit.data.units
        x, t = to_data_units(seen.starts.double(), units), units["origin"] + units["time_unit"] * seen.times.double()
        drift, sigma = coefficients_of(self._fit.sde)
        return drift(x, t), sigma(x, t)

    def _coefficients(self, seen: FitDiagnostics, band: ConfidenceBand, variable: int, axes: Iterator[Any]) -> None:
        """Draw the drift and the noise of one variable.

        A point is the model plus the mean of its residuals in a bin, so it lies on the line if the model is right.
        Raw increments would be biased in a coarse series.
        """
        count = min(_MOST_BINS, max(2, len(seen.starts) // 40))
        order = seen.starts[:, variable].argsort()
        bins = order[len(order) % count // 2 :][: len(order) // count * count].view(count, -1)
        states = to_data_units(seen.starts.double(), self._fit.data.units)
        intervals = seen.intervals.double() * self._fit.data.units["time_unit"]
        drift, noise = self._at_the_starts(seen)
        misses = (per_path_product(noise, seen.residuals.double()) * intervals.sqrt())[bins, variable]
        x, drift, noise = (each[bins, variable].mean(1) for each in (states, drift, _sizes(noise)))
        time, width = intervals[bins, 0].sum(1), 2 * band.sd(states[bins])[:, variable]

        drift_axis, noise_axis = next(axes), next(axes)
        points, errors = drift + misses.sum(1) / time, 2 * misses.norm(dim=1) / time
        drift_axis.errorbar(x, points, errors, fmt="o", color=DATA, markersize=3, linewidth=0.8, label="data")
        drift_axis.plot(x, drift, color=MODEL, label="model")
        drift_axis.fill_between(x, drift - width, drift + width, color=MODEL, alpha=0.25, linewidth=0, label="95% band")
        found, expected = (each[bins, variable].std(1) for each in (seen.residuals, seen.expected))
        noise_axis.plot(x, noise * found / expected, "o", color=DATA, markersize=3)
        noise_axis.plot(x, noise, color=MODEL)
        noise_axis.set_ylim(0, 1.1 * noise_axis.get_ylim()[1])
        drift_axis.set(xlabel=self._labels[variable], title="Drift")
        noise_axis.set(xlabel=self._labels[variable], title="Noise")

    def _autocorrelation(self, seen: FitDiagnostics, variable: int, axis: Any) -> None:
        lags, found, replicates = seen.replicates.autocorrelations()
        replicates = replicates[..., variable]
        axis.fill_between(lags, replicates.amin(0), replicates.amax(0), color=MODEL, alpha=0.25, linewidth=0)
        axis.plot(lags, replicates.mean(0), color=MODEL)
        axis.plot(lags, found[:, variable], "o", color=DATA, markersize=3)
        axis.set(xlabel="lag", title=f"Autocorrelation of {self._labels[variable]}")

    def _residuals(self, seen: FitDiagnostics, axes: Iterator[Any]) -> None:
        """Draw the law of the residuals, and each residual against the one before it."""
        tails, pairs = next(axes), next(axes)
        _histograms(tails, seen.residuals.flatten(), seen.expected.flatten())
        tails.set(xlabel="standard deviations", yscale="log", title="Residuals")
        earlier, later = seen.pairs.flatten(1)[:, -_MOST_POINTS:]
        pairs.plot(earlier, later, ".", color=DATA, markersize=2, alpha=0.5)
        correlation = float(seen.pairs.flatten(1).corrcoef()[0, 1])
        pairs.set(xlabel="a residual", ylabel="the next", title=f"Their correlation is {correlation:.2f}")

    def _joint(self, axes: Iterator[Any]) -> None:
        """Draw the joint law of the first two variables, in the data and in the model."""
        limits = np.quantile(self._data[:, :2].numpy(), [0.001, 0.999], axis=0).T
        limits += 0.1 * np.diff(limits) * [-1, 1]
        bins = min(40, 5 + int(len(self._data) ** 0.5 / 6))
        for law, name, colours in ((self._data, "data", "Greys"), (self._law, "model", "Blues")):
            axis = next(axes)
            axis.hist2d(*law[:, :2].T.numpy(), bins, limits, cmap=colours)
            axis.set(xlabel=self._labels[0], ylabel=self._labels[1], title=f"Joint law of the {name}")


def _histograms(axis: Any, data: Tensor, model: Tensor) -> None:
    plots.histogram(axis, data.numpy(), color="0.75", label="data")
    plots.histogram(axis, model.numpy(), color=MODEL, histtype="step", linewidth=1.5, label="model")


def _sizes(noise: Tensor) -> Tensor:
    """Return the size of each variable's noise, from a diagonal or a full σ."""
    return noise.norm(dim=2) if noise.ndim == 3 else noise
