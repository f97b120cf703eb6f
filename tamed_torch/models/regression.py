"""Bayesian regressions on a table, with standardised predictors and the intercept last."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from tamed_torch.tables.table import Table

FAMILIES = ("logistic", "linear", "poisson")


class Regression(nn.Module):
    """The posterior's energy, with standard normal priors.

    The linear model's priors are for the standardised response, so they suit any units; its last parameter is
    the logarithm of the noise's standard deviation.
    """

    design: Tensor
    response: Tensor

    def __init__(
        self, family: str, table: Table, target: str | None = None, columns: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        target = table.find(-1 if target is None else target)
        others = [name for name in table.names if name != target]
        predictors = others if columns is None else [table.find(name) for name in columns]
        y = _complete(table, target)
        wrong = {
            "logistic": (y != 0) & (y != 1),
            "poisson": (y < 0) | (y % 1 != 0),
            "linear": np.zeros(1, bool),
        }[family]
        if wrong.any():
            needed = "0 or 1" if family == "logistic" else "a count"
            raise table.complain(target, int(wrong.argmax()), f"is not {needed}; choose the response with --target")
        design = np.stack([*(_standardised(table, name) for name in predictors), np.ones_like(y)], 1)
        self.family, self.names = family, [*predictors, "intercept", *["log_sigma"] * (family == "linear")]
        self.centre, self.scale = (float(y.mean()), float(y.std())) if family == "linear" else (0.0, 1.0)
        self.register_buffer("design", torch.from_numpy(design))
        self.register_buffer("response", torch.from_numpy(_standardised(table, target) if family == "linear" else y))

    def forward(self, x: Tensor) -> Tensor:
        if self.family != "linear":
            eta = x @ self.design.T
            cumulant = functional.softplus(eta) if self.family == "logistic" else eta.exp()
            return (cumulant - self.response * eta).sum(1) + 0.5 * (x * x).sum(1)
        beta = (x[:, :-1] - self.centre * functional.pad(x.new_ones(1), (x.shape[1] - 2, 0))) / self.scale
        log_sigma = x[:, -1] - np.log(self.scale).item()
        misfit = ((self.response - beta @ self.design.T) ** 2).sum(1) * (-2 * log_sigma).exp()
        return 0.5 * (misfit + (beta * beta).sum(1) + log_sigma**2) + len(self.response) * log_sigma


def _complete(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)
    if np.isnan(values).any():
        raise table.complain(name, int(np.isnan(values).argmax()), "is a gap; fill it, or remove the row")
    return values


def _standardised(table: Table, name: str) -> np.ndarray:
    values = _complete(table, name)
    if values.min() == values.max():
        raise ValueError(f"{table.path}: column {name!r} is constant; leave it out with --columns")
    return (values - values.mean()) / values.std()
