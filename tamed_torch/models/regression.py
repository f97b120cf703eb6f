"""This module defines Bayesian regressions on a table, with standardised predictors and the intercept last."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from tamed_torch.tables.design import design
from tamed_torch.tables.table import Table

FAMILIES = ("logistic", "linear", "poisson")


class Regression(nn.Module):
    """A regression is an `nn.Module` that computes its posterior's energy, with standard normal priors.

    The parameters are a coefficient for each standardised predictor, and then the intercept. The linear model adds the
    logarithm of the noise's standard deviation. Its priors apply to the standardised response, so they suit any units.

    Args:
        family: One of `FAMILIES`.
        table: The data. Rows with gaps and rows of totals are dropped from it.
        target: The response's column. The default is the last column.
        columns: The predictors. The default is every other column except an index, labels and dates.

    Attributes:
        names: The names of the parameters.
        predictors: The names of the predictors, with one for each level of a factor but the first.
        notes: Sentences for the user about everything that was left out or recoded.
    """

    design: Tensor
    response: Tensor

    def __init__(
        self, family: str, table: Table, target: str | None = None, columns: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        found = design(table, target, columns, binary=family == "logistic")
        y, target, self.notes = found.response, found.target, found.notes
        wrong = (y != 0) & (y != 1) if family == "logistic" else (y < 0) | (y % 1 != 0)
        if family != "linear" and wrong.any():
            needed = "0 or 1" if family == "logistic" else "a count"
            raise table.cell_error(target, int(wrong.argmax()), f"is not {needed}; choose the response with --target")
        if y.min() == y.max() and family == "linear":
            raise ValueError(f"{table.path}: the response {target!r} is constant; choose another with --target")
        self.family, self.target, self.predictors = family, target, list(found.predictors)
        self.names = [*self.predictors, "intercept", *["log_sigma"] * (family == "linear")]
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"{table.path}: two of the parameters {self.names} have one name; rename that column")
        raw = np.stack([*found.predictors.values(), np.ones_like(y)], 1)
        self._means, self._sds = np.r_[raw.mean(0)[:-1], 0], np.r_[raw.std(0)[:-1], 1]
        self.centre, self.scale = (float(y.mean()), float(y.std())) if family == "linear" else (0.0, 1.0)
        self.register_buffer("design", torch.from_numpy((raw - self._means) / self._sds))
        self.register_buffer("response", torch.from_numpy((y - self.centre) / self.scale))
        if np.linalg.matrix_rank(self.design.numpy()) < raw.shape[1]:
            self.notes.append("some predictors are sums of others, so only the prior tells their coefficients apart")

    def coefficients(self, x: Tensor) -> dict[str, Tensor]:
        """Return the coefficients by name, in the data's units and in float64, from states `(..., parameters)`."""
        x, count = x.cpu().double(), len(self._sds)
        slopes = x[..., :count] / torch.from_numpy(self._sds)
        slopes[..., -1] -= slopes @ torch.from_numpy(self._means)
        named = dict(zip(self.names, slopes.unbind(-1), strict=False))
        if self.family == "linear":
            named["sigma of the noise" if "sigma" in named else "sigma"] = x[..., -1].exp()
        return named

    def forward(self, x: Tensor) -> Tensor:
        """Return the negative log posterior, up to a constant, of states `(paths, parameters)`."""
        if self.family != "linear":
            eta = x @ self.design.T
            cumulant = functional.softplus(eta) if self.family == "logistic" else eta.exp()
            return (cumulant - self.response * eta).sum(1) + 0.5 * (x * x).sum(1)
        beta = (x[:, :-1] - self.centre * functional.pad(x.new_ones(1), (x.shape[1] - 2, 0))) / self.scale
        log_sigma = x[:, -1] - np.log(self.scale).item()
        misfit = ((self.response - beta @ self.design.T) ** 2).sum(1) * (-2 * log_sigma).exp()
        return 0.5 * (misfit + (beta * beta).sum(1) + log_sigma**2) + len(self.response) * log_sigma
