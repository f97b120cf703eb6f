"""This module is `tamed-torch simulate`, which runs and saves paths of an SDE."""

import math
from dataclasses import dataclass

import pandas
import torch
from torch import Tensor

from tamed_torch import plots
from tamed_torch.cli import limits
from tamed_torch.cli.options import Engine, EquationOptions, Machine, Model, Scheme, find_problem
from tamed_torch.cli.output import MOST_ROWS, Output, result_first, show
from tamed_torch.support import checks, files
from tamed_torch.tables.table import Format

# Both numbers are rough allowances, which serve only to refuse a run that cannot fit in memory.
_WORKING_STATES = 5  # The start and a step's temporaries take this many states.
_NUMBERS_A_TIME = 16  # Placing a saved time on the grid, and plotting it, take this many numbers.


@dataclass
class SimulationOptions:
    """These options set up the simulation.

    Args:
        dt: The time step. The default is 0.01, or a saved model's own.
        steps: The number of steps to take.
        paths: The number of paths to run.
        frames: The number of evenly spaced states to save from each path, besides its start.
        scheme: The numerical scheme. The default is a saved model's own, or else one of order 2 for adaptive taming and
            euler for any other. leimkuhler-matthews is accurate only for the long-run law, and not for paths.
        engine: The way in which steps are run. "eager" is a plain PyTorch loop, and "fused" compiles the loop. The
            default is auto, which chooses between them.
    """

    dt: float | None = None
    steps: int = 1000
    paths: int = 1024
    frames: int = 100
    scheme: Scheme | None = None
    engine: Engine | None = None


def simulate(
    model: Model, equation: EquationOptions, run: SimulationOptions, machine: Machine, output: Output, form: Format
) -> None:
    """Simulate paths of an SDE, and save them with a figure."""
    problem = find_problem(model, form, machine)
    sde = problem.sde(equation, dt=run.dt, scheme=run.scheme, engine=run.engine)
    frames = checks.integer("frames", min(run.frames, limits.count("steps", run.steps)), 1)
    if math.isinf(run.steps * sde.dt):
        raise ValueError(f"--steps times --dt must be below 1.8e308, but got {run.steps:,} and {sde.dt:g}; lower --dt")
    float64 = torch.empty(0, dtype=torch.float64)
    checks.fits_in_memory(f"the times of {frames:,} frames", _NUMBERS_A_TIME * frames, float64, "lower --frames")
    x0 = problem.starts(run.paths, frames + _WORKING_STATES, "lower --frames, --paths or --dim")
    times = torch.linspace(0, run.steps, frames + 1, dtype=torch.float64).round() * sde.dt
    seed = checks.seed(machine.seed)
    with output.reserve("simulate", "paths.safetensors", "paths.png") as written, torch.no_grad():
        states = sde.path(x0, times, seed=seed, progress=output.progress)
        tensors, settings = {"times": times, "states": states}, {"dt": sde.dt, "seed": seed}
        with result_first(written, lambda path: files.write_tensors(path, "paths", tensors, settings)):
            plots.finish(plots.paths(times, states), written[1])
            _summarise(states[-1].flatten(1), float(times[-1]), problem.names)


def _summarise(last: Tensor, time: float, names: list[str] | None) -> None:
    """Print the moments of each coordinate of the final states `last`, which have shape (paths, coordinates)."""
    print(f"{len(last):,} paths at t = {time:g}, of which {int((~last.isfinite()).any(1).sum())} are not finite")
    # Only the two ends of a long table are shown, and a label for each coordinate of a field would fill the memory.
    columns = range(last.shape[1])
    shown = sorted({*columns[:MOST_ROWS], *columns[-MOST_ROWS:]})
    last = last[:, shown].cpu().double()
    moments = {"mean": last.mean(0), "sd": last.std(0, correction=0), "mean square": last.square().mean(0)}
    show(pandas.DataFrame(moments, index=[names[i] if names else f"x[{i}]" for i in shown]))
