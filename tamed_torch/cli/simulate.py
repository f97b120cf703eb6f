"""`tamed-torch simulate`."""

from dataclasses import dataclass

import pandas
import torch
from torch import Tensor

from tamed_torch import plots
from tamed_torch.cli.options import Engine, Equation, Machine, Model, Scheme, find_problem
from tamed_torch.cli.output import Output, result_first, show
from tamed_torch.support import checks, files
from tamed_torch.tables.table import Format


@dataclass
class Simulation:
    """The run.

    Args:
        dt: The step. By default 0.01, or a saved model's own.
        steps: The steps to take.
        paths: The paths to run.
        frames: How many states to keep after the first, evenly spaced.
        scheme: By default euler. leimkuhler-matthews is for invariant laws only.
        engine: By default auto.
    """

    dt: float | None = None
    steps: int = 1000
    paths: int = 1024
    frames: int = 100
    scheme: Scheme | None = None
    engine: Engine | None = None


def simulate(model: Model, equation: Equation, run: Simulation, machine: Machine, output: Output, form: Format) -> None:
    """Run paths of an SDE, and write them with a figure."""
    problem = find_problem(model, form, machine)
    sde, x0 = (
        problem.sde(equation, dt=run.dt, scheme=run.scheme, engine=run.engine),
        problem.starts(run.paths),
    )
    frames = min(checks.integer("frames", run.frames, 1), checks.integer("steps", run.steps, 1))
    checks.fits_in_memory("the frames", (frames + 1) * x0.numel(), x0, "lower --frames or --paths")
    times, seed = (
        torch.linspace(0, run.steps, frames + 1, dtype=torch.float64).round() * sde.dt,
        checks.seed(machine.seed),
    )
    with output.reserve("simulate", "paths.safetensors", "paths.png") as written, torch.no_grad():
        states = sde.path(x0, times, seed=seed, progress=output.progress)
        tensors, settings = {"times": times, "states": states}, {"dt": sde.dt, "seed": seed}
        with result_first(written, lambda path: files.write_tensors(path, "paths", tensors, settings)):
            plots.finish(plots.paths(times, states), written[1])
            _summarise(states[-1].flatten(1), float(times[-1]), problem.names)


def _summarise(last: Tensor, time: float, names: list[str] | None) -> None:
    print(f"{len(last):,} paths at t = {time:g}, of which {int((~last.isfinite()).any(1).sum())} are not finite")
    last = last.cpu().double()
    moments = {"mean": last.mean(0), "sd": last.std(0, correction=0), "mean square": last.square().mean(0)}
    show(pandas.DataFrame(moments, index=names or [f"x[{i}]" for i in range(last.shape[1])]))
