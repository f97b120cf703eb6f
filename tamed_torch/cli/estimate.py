"""This module is `tamed-torch estimate`, which computes an expectation under an SDE's invariant law."""

import json
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

import pandas
import torch

from tamed_torch.cli.options import EquationOptions, Machine, Model, find_problem, import_function
from tamed_torch.cli.output import Output, is_first_rank, result_first, show
from tamed_torch.estimation.estimate import estimate as integrate
from tamed_torch.estimation.pilot import PATHS
from tamed_torch.estimation.result import Estimate
from tamed_torch.support import files
from tamed_torch.tables.table import Format

_PILOT_STATES = 48  # The pilot keeps two coupled runs and their difference, at 16 times each.
_OBSERVABLES = {
    "mean": lambda x: x,
    "square": lambda x: (x * x).flatten(1).mean(1),
    "abs": lambda x: x.abs().flatten(1).mean(1),
}


@dataclass
class IntegralOptions:
    """These options say what to estimate, and how accurately.

    Args:
        phi: The function to average. "mean" gives the mean of each coordinate. "square" and "abs" give the mean square
            and the mean absolute value over all coordinates. file.py:function names your own function.
        tol: The largest error to accept, as a 95%% bound that includes the bias.
        method: The estimator. "multilevel" combines several time steps, "single" uses one, and "average" takes averages
            over time. "auto" chooses multilevel if paths that share their noise converge, and average otherwise.
        budget: The largest number of drift evaluations to spend. The default is 1e11 divided by the size of a state.
        horizon: The time at which to take the mean, for paths from --x0. The default is the long-run law.
    """

    phi: str = "square"
    tol: float = 0.01
    method: Literal["auto", "multilevel", "single", "average"] = "auto"
    budget: float | None = None
    horizon: float | None = None


def estimate(
    model: Model, equation: EquationOptions, integral: IntegralOptions, machine: Machine, output: Output, form: Format
) -> None:
    """Estimate a function's mean under an SDE's long-run (invariant) law or at a time, to a tolerance."""
    problem = find_problem(model, form, machine)
    if integral.phi not in _OBSERVABLES and ":" not in integral.phi:
        raise ValueError(f"--phi must be {', '.join(_OBSERVABLES)} or file.py:function, but got {integral.phi!r}")
    phi = _OBSERVABLES.get(integral.phi) or import_function(integral.phi)
    problem.check_room(PATHS, _PILOT_STATES, "estimate needs them to find its step, so lower --dim")
    with ExitStack() as reserved:
        written = reserved.enter_context(output.reserve("estimate", "estimate.json")) if is_first_rank() else []
        result = integrate(
            problem.sde(equation), phi, problem.starts(1), tol=integral.tol, seed=machine.seed, method=integral.method,
            budget=integral.budget, progress=output.progress, horizon=integral.horizon,
        )  # fmt: skip
        if written:
            _write(result, written)


def _write(result: Estimate, written: list[Path]) -> None:
    """Write the estimate as JSON, and print its value and the parts of its error."""
    fields = {name: v.tolist() if isinstance(v, torch.Tensor) else v for name, v in asdict(result).items()}
    text = json.dumps({"version": 1, **fields}, indent=2) + "\n"
    with result_first(written, lambda path: files.write_text(path, text)):
        parts = ("value", "error", "sampling_error", "step_bias", "transient")
        table = pandas.DataFrame({name: torch.tensor(fields[name], dtype=torch.float64).flatten() for name in parts})
        show(table.assign(value=table["value"].map("{:.7g}".format)))
        print(
            f"method {result.method}, {result.cost:.3g} drift evaluations, finest dt {result.dt:.3g}, horizon "
            f"{result.horizon:.3g}"
        )
