"""The command `tamed-torch sample`."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import torch

from tamed_torch.cli import limits
from tamed_torch.cli.options import Engine, Machine, Model, find_problem
from tamed_torch.cli.output import Output, is_first_rank, reserve_checkpoint, result_first, show, write_csv
from tamed_torch.models.energies import FORMULAS, exact_sd
from tamed_torch.models.regression import Regression
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.kernels import KERNELS
from tamed_torch.sampling.sample import DEFAULT_CHAINS
from tamed_torch.sampling.sample import sample as draw
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.tables.table import Format

if TYPE_CHECKING:
    Method = str
else:
    Method = Literal["auto", *KERNELS]

_WORKING_STATES = 4  # A chain holds a position and a proposal, with a gradient each.


@dataclass
class Sampler:
    """The sampler.

    Args:
        method: All are exact but mclmc, for very many dimensions, and tula, which is the paper's scheme. tempered moves
            between several modes.
        ess: Stop as soon as every parameter has this many effective draws.
        chains: The chains to run. By default 128, or what suits --ess.
        draws: The draws to keep from each. By default 1,000; with --ess, the most to keep.
        warmup: Iterations before the first draw. By default about 300, or 1,000 for tula and tmala with --dt.
        thin: Iterations between kept draws.
        dt: Used as given. By default it is learned.
        batched: False if your energy takes one point.
        checkpoint: A file to keep the run in. After Ctrl-C or a kill, the same command goes on from it.
        engine: The engine.
    """

    method: Method = "auto"
    ess: int | None = None
    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    thin: int = 1
    dt: float | None = None
    batched: bool = True
    checkpoint: str | None = None
    engine: Engine = "auto"


def sample(model: Model, sampler: Sampler, machine: Machine, output: Output, form: Format) -> None:
    """Draw from exp(-energy), and write the draws, their summary and a figure."""
    problem = find_problem(model, form, machine)
    energy, like = problem.function, problem.start
    if isinstance(energy, TamedEulerSDE):
        energy = getattr(energy.to(like.device).drift, "energy", None)
        if energy is None:
            raise ValueError(f"{model.model} holds a drift, not an energy; use simulate or estimate")
    is_regression = isinstance(energy, Regression)
    files = ("draws.safetensors", "summary.csv", "draws.png", *["coefficients.csv"] * is_regression)
    if sampler.chains is None and not sampler.ess:  # Otherwise a start would count as one chain.
        sampler.chains = DEFAULT_CHAINS
    chains = limits.count("chains", sampler.chains) if sampler.chains is not None else 1
    problem.check_room(chains, _WORKING_STATES, "lower --chains or --dim")
    with ExitStack() as reserved:
        written = reserved.enter_context(output.reserve("sample", *files)) if is_first_rank() else []
        if written and sampler.checkpoint is not None:
            reserved.enter_context(reserve_checkpoint(Path(sampler.checkpoint)))
        draws = draw(
            energy, problem.shape, init=like[None] if model.x0 else None, seed=machine.seed, dtype=like.dtype,
            device=like.device, progress=output.progress, **vars(sampler),
        )  # fmt: skip
        if written and is_regression:
            _write_regression(energy, draws, written)
        elif written:
            _write(model.model, draws, written)


def _write(model: str, draws: Draws, written: list[Path]) -> None:
    """Write the draws, their summary and their figure, and print the summary."""
    _, table, figure = written
    # Only a regression's summary has units. Any other coefficients.csv in the folder is the user's own.
    replaces_a_regression = table.is_file() and table.read_bytes().partition(b"\n")[0].rstrip().endswith(b",unit")
    with result_first(written, draws.save):
        if replaces_a_regression:
            table.with_name("coefficients.csv").unlink(missing_ok=True)
        summary = draws.summary()
        if model in FORMULAS and (sd := exact_sd(model, len(summary))):
            summary.insert(1, "exact_mean", 0.0)
            summary.insert(3, "exact_sd", sd)
        write_csv(table, summary)
        draws.plot(figure)
        print(draws)
        show(summary)


def _write_regression(regression: Regression, draws: Draws, written: list[Path]) -> None:
    """Write a regression's coefficients in the data's units, and the sampler's own files.

    The sampler's parameters are standardised, and each file that holds them says so.
    """
    units = ["per standard deviation"] * len(regression.predictors) + [
        "at the predictors' means",
        "log of the noise's sd",
    ]
    units = units[: len(regression.names)]
    labels = [f"{name} ({unit})" for name, unit in zip(regression.names, units, strict=True)]
    saved, table, figure, own = written
    with result_first(written, replace(draws, info=draws.info | {"parameters": labels}).save):
        named = regression.coefficients(draws.values)
        coefficients = Draws(torch.stack(list(named.values()), 2), {}, dict.fromkeys(named, ())).summary()
        write_csv(own, coefficients)
        summary = replace(draws, _shapes=dict.fromkeys(regression.names, ())).summary()
        write_csv(table, summary.assign(unit=units))
        replace(draws, _shapes=dict.fromkeys([label.replace(" (", "\n(") for label in labels], ())).plot(figure)
        quantity = {"linear": "", "logistic": "the log-odds of ", "poisson": "the log-rate of "}[regression.family]
        print(draws)
        print(f"The change in {quantity}{regression.target} for one unit of each predictor:")
        show(coefficients, every_row=True)
        print(f"{table.name}, {figure.name} and {saved.name} are per standard deviation of each predictor")
