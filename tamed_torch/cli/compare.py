"""`tamed-torch compare`."""

import time
import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas
import torch

from tamed_torch import checks, plots, progress
from tamed_torch.cli.options import Equation, Machine, Model, find_problem
from tamed_torch.cli.output import Output, announce, show, write_csv
from tamed_torch.interop.sdeint import sdeint
from tamed_torch.tables.table import Format

_REFINEMENT = 8


@dataclass
class Comparison:
    """The comparison. Without --x0, paths start at 5.

    Args:
        dts: The steps to try, separated by commas.
        horizon: The time to run to.
        paths: The paths to run.
    """

    dts: list[float] = field(default_factory=lambda: [0.25, 0.125, 0.0625, 0.03125, 0.015625])
    horizon: float = 4.0
    paths: int = 1024


def compare(model: Model, equation: Equation, run: Comparison, machine: Machine, output: Output, form: Format) -> None:
    """Run torchsde's Euler and the tamed scheme on one Brownian path, over a range of steps."""
    import torchsde

    problem = find_problem(model, form, machine)
    sde, y0 = problem.sde(equation, state_shape=problem.shape), problem.starts(run.paths).flatten(1)
    y0 = y0 if model.x0 else torch.full_like(y0, 5)
    steps = sorted({checks.positive("dts", dt) for dt in run.dts}, reverse=True)
    ts = y0.new_tensor([0, checks.positive("horizon", run.horizon)])
    table, figure = written = output.reserve("compare", "compare.csv", "compare.png")
    size = (len(y0), sde.g(0, y0).shape[-1])
    bm = torchsde.BrownianInterval(
        0.0, float(ts[1]), size, y0.dtype, y0.device, checks.seed(machine.seed), dt=steps[-1] / _REFINEMENT
    )
    options = {"alpha": sde.alpha, "taming": sde.taming, "check": False}
    solvers: dict[str, Any] = {
        "torchsde": partial(torchsde.sdeint, sde, y0, ts, bm, "euler"),
        "tamed": partial(sdeint, sde, y0, ts, bm, options=options),
    }
    results: dict[str, dict[str, list[float]]] = {
        quantity: {name: [] for name in solvers} for quantity in ("paths lost", "error", "seconds")
    }
    with (
        torch.no_grad(),
        warnings.catch_warnings(),
        progress.counter("comparing", len(steps), "dt", output.progress) as update,
    ):
        warnings.filterwarnings("ignore", module="torchsde")
        reference = sdeint(sde, y0, ts, bm, dt=steps[-1] / _REFINEMENT, options=options | {"taming": "threshold"})[-1]
        for dt in steps:
            for name, solve in solvers.items():
                began = time.perf_counter()
                end = solve(dt=dt)[-1]
                kept = end.isfinite().all(1)
                results["paths lost"][name].append(int((~kept).sum()))
                results["seconds"][name].append(time.perf_counter() - began)
                results["error"][name].append(float((end - reference)[kept].double().norm(dim=1).mean()))
            update(1)
    columns = {
        f"{name} {quantity}": values for quantity, by_solver in results.items() for name, values in by_solver.items()
    }
    frame = pandas.DataFrame(columns, index=pandas.Index(steps, name="dt"))
    write_csv(table, frame)
    plots.finish(plots.comparison(steps, results), figure)
    print(
        f"{len(y0):,} paths. Error: the surviving paths' mean distance from a run at dt = {steps[-1] / _REFINEMENT:g}."
    )
    show(frame)
    announce(written)
