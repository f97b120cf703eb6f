"""`tamed-torch sample`."""

from dataclasses import dataclass, replace
from typing import Literal

from tamed_torch.cli.options import Engine, Machine, Model, find_problem
from tamed_torch.cli.output import Output, announce, is_first_rank, show, write_csv
from tamed_torch.models.energies import FORMULAS, exact_sd
from tamed_torch.sampling.sample import sample as draw
from tamed_torch.sde import TamedEulerSDE
from tamed_torch.tables.table import Format


@dataclass
class Sampler:
    """The sampler.

    Args:
        method: auto, thmc and tmala are exact; tula is the paper's scheme, with its bias.
        chains: The chains to run.
        draws: The draws to keep from each.
        warmup: Iterations before the first draw. By default 300, or 1,000 for tula and tmala with --dt.
        thin: Iterations between kept draws.
        dt: Used as given. By default it is learned.
        batched: False if your energy takes one point.
        checkpoint: A file to keep the run in. After Ctrl-C or a kill, the same command goes on from it.
        engine: The engine.
    """

    method: Literal["auto", "thmc", "tmala", "tula"] = "auto"
    chains: int = 128
    draws: int = 1000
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
    written = output.reserve("sample", "draws.safetensors", "summary.csv", "draws.png") if is_first_rank() else []
    draws = draw(
        energy, problem.shape, init=like[None] if model.x0 else None, seed=machine.seed, dtype=like.dtype,
        device=like.device, progress=output.progress, **vars(sampler),
    )  # fmt: skip
    if not written:
        return
    draws.save(written[0])
    labelled = replace(draws, _shapes=dict.fromkeys(problem.names, ())) if problem.names else draws
    summary = labelled.summary()
    if model.model in FORMULAS and (sd := exact_sd(model.model, like.numel())):
        summary.insert(1, "exact_mean", 0.0)
        summary.insert(3, "exact_sd", sd)
    write_csv(written[1], summary)
    labelled.plot(written[2])
    print(draws)
    show(summary)
    announce(written)
