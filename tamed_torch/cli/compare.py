"""This module is `tamed-torch compare`, which measures three solvers on one SDE."""

import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import pandas
import torch
from torch import Tensor

from tamed_torch import plots
from tamed_torch.cli.options import EquationOptions, Machine, Model, find_problem
from tamed_torch.cli.output import Output, result_first, show, write_csv
from tamed_torch.interop.sdeint import sdeint
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.support import checks, progress
from tamed_torch.tables.table import Format

_SOLVERS = ("torchsde", "tamed", "guarded")
# The reference run's step is this many times shorter than the shortest compared. It is a judgement: a finer reference
# is more accurate, but takes longer.
_REFINEMENT = 4
# torchsde adds up its times in the state's dtype, and in float32 the sum of 2²⁴ steps no longer grows. The limit
# keeps the reference run, with its finer step, within that count.
_MOST_STEPS = 2**22
# torchsde's Brownian object keeps Python objects for every step, and caches 45 pairs of increments. Both numbers
# are rough allowances for that, which serve only to refuse a run that cannot fit in memory.
_BYTES_A_STEP, _WORKING_STATES = 500, 100
_Results = dict[str, dict[str, list[float]]]  # `results[quantity][solver]` has a number for each step.


@dataclass
class ComparisonOptions:
    """These options set up the comparison. Without --x0, every path starts at 5.

    Args:
        dts: The time steps to try, separated by commas.
        horizon: The time at which the paths end and are compared.
        paths: The number of paths to run.
    """

    dts: list[float] = field(default_factory=lambda: [0.25, 0.125, 0.0625, 0.03125, 0.015625])
    horizon: float = 4.0
    paths: int = 1024


def compare(
    model: Model, equation: EquationOptions, run: ComparisonOptions, machine: Machine, output: Output, form: Format
) -> None:
    """Compare the error and speed of torchsde's Euler, tamed Euler and our default solver."""
    problem = find_problem(model, form, machine)
    steps, horizon = _checked_times(run, problem.start)
    sde, y0 = problem.sde(equation, state_shape=problem.shape), problem.starts(run.paths, _WORKING_STATES).flatten(1)
    y0 = y0 if model.x0 else torch.full_like(y0, 5)
    solvers = _ComparedSolvers(sde, y0, y0.new_tensor([0, horizon]), checks.seed(machine.seed))
    finest = steps[-1] / _REFINEMENT
    with output.reserve("compare", "compare.csv", "compare.png") as written:
        results = _measure(solvers, steps, finest, output.progress)
        columns = {f"{name} {quantity}": results[quantity][name] for quantity in results for name in _SOLVERS}
        frame = pandas.DataFrame(columns, index=pandas.Index(steps, name="dt"))
        with result_first(written, lambda path: write_csv(path, frame)):
            plots.finish(plots.comparison(steps, results), written[1])
            print(
                f"{len(y0):,} paths, by torchsde's Euler, by taming={sde.taming!r}, and by sdeint's guarded default.\n"
                f"Error: on one Brownian path, the surviving paths' mean distance from a run at dt = {finest:g}.\n"
                "Seconds: each solver on its own noise, once compiled."
            )
            for quantity, by_solver in results.items():
                print(f"\n{quantity}")
                show(pandas.DataFrame(by_solver, index=frame.index))


def _checked_times(run: ComparisonOptions, like: Tensor) -> tuple[list[float], float]:
    """Return the steps, longest first, and the horizon. Refuse values that torchsde could not run in the dtype."""
    steps = sorted({checks.positive("dts", dt) for dt in run.dts}, reverse=True)
    horizon, floats = checks.positive("horizon", run.horizon), torch.finfo(like.dtype)
    if not steps:
        raise ValueError("--dts needs at least one step, as in --dts 0.25,0.125")
    if not floats.tiny <= horizon <= floats.max:
        raise ValueError(
            f"--horizon must be from {floats.tiny:.3g} to {floats.max:.3g} in {floats.dtype}, but got {horizon:g}; "
            "choose another unit of time"
        )
    if steps[-1] > horizon:  # The solvers would cut every step short, and might match the reference exactly.
        raise ValueError(f"every step of --dts is longer than --horizon {horizon:g}; lower --dts or raise --horizon")
    if (count := horizon / steps[-1]) > _MOST_STEPS:
        raise ValueError(
            f"--horizon {horizon:g} at a step of {steps[-1]:g} takes {count:.3g} steps, but compare takes at most "
            f"{_MOST_STEPS:,}; lower --horizon or raise --dts, or use simulate"
        )
    what, needed = f"torchsde's Brownian path over {count:,.0f} steps", int(count * _REFINEMENT * _BYTES_A_STEP)
    checks.fits_in_memory(what, needed, torch.empty(0, dtype=torch.uint8), "lower --horizon or raise --dts")
    return steps, horizon


def _measure(solvers: "_ComparedSolvers", steps: list[float], finest: float, show_progress: bool) -> _Results:
    """Return each solver's lost paths, error and seconds at each step.

    The error is the mean distance from a guarded run with the step `finest`, on the same Brownian path. The time is the
    shorter of two runs, so that it leaves out compilation.
    """
    results: _Results = {quantity: {name: [] for name in _SOLVERS} for quantity in ("paths lost", "error", "seconds")}
    with (
        torch.no_grad(),
        warnings.catch_warnings(),
        progress.counter("comparing", len(steps) + 1, "dt", show_progress) as update,
    ):
        warnings.filterwarnings("ignore", module="torchsde")
        shared = solvers.brownian(finest, levy_area_approximation="space-time")
        reference = solvers.final_state("guarded", finest, shared, check=True)
        update(1)
        for dt in steps:
            for name in _SOLVERS:
                end = solvers.final_state(name, dt, shared)
                kept = end.isfinite().all(1)
                results["paths lost"][name].append(int((~kept).sum()))
                results["error"][name].append(float((end - reference)[kept].cpu().double().norm(dim=1).mean()))
                results["seconds"][name].append(min(solvers.seconds(name, dt) for _ in range(2)))
            update(1)
    return results


@dataclass(frozen=True)
class _ComparedSolvers:
    """This class runs any of the compared solvers on one SDE, from `y0` over the interval `ts`."""

    sde: TamedEulerSDE
    y0: Tensor
    ts: Tensor
    seed: int

    def brownian(self, dt: float, **options: Any) -> Any:
        """Return torchsde's seeded Brownian motion, prepared for steps of `dt`."""
        import torchsde

        y0, size = self.y0, (len(self.y0), self.sde.g(0, self.y0).shape[-1])
        return torchsde.BrownianInterval(0.0, float(self.ts[1]), size, y0.dtype, y0.device, self.seed, dt, **options)

    def final_state(self, name: str, dt: float, bm: Any = None, check: bool = False) -> Tensor:
        """Return the final state of the solver `name`, on the Brownian motion `bm` or else on its own noise."""
        import torchsde

        sde = self.sde
        if name == "torchsde":
            return torchsde.sdeint(sde, self.y0, self.ts, bm or self.brownian(dt), "euler", dt)[-1]
        options: dict[str, Any] = {"check": check, "seed": self.seed, "bounds": sde.bounds}
        options |= {"alpha": sde.alpha, "taming": sde.taming} if name == "tamed" else {}
        return sdeint(sde, self.y0, self.ts, bm, "tamed_euler" if name == "tamed" else None, dt, options=options)[-1]

    def seconds(self, name: str, dt: float) -> float:
        """Return how long one solve takes on the solver's own noise."""
        began = time.perf_counter()
        self.final_state(name, dt).sum().item()  # Reading a value waits for a GPU.
        return time.perf_counter() - began
