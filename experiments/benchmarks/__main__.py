"""This command runs the benchmarks, and needs the `bench` extra.

Run it with `python -m experiments.benchmarks [SECTION ...]`.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch

from experiments.benchmarks import compilers, guard, large_posteriors, latent, learning, limits, passage, peak, samplers
from experiments.benchmarks.steppers import STEPPERS, with_torchsde_adjoint
from experiments.benchmarks.timing import best_of
from experiments.benchmarks.workloads import WORKLOADS
from tamed_torch import plots
from tamed_torch.support import checks

LIMITS = {
    "auto": limits.auto_against_a_loop,
    "cold": limits.cold_start,
    "large": limits.large_programs,
    "peak": peak.share_of_the_peak,
    "scaling": limits.scaling,
    "memory": limits.memory,
    "estimator": limits.estimator,
}


def time_steppers(options):
    ratios = {}
    for work in WORKLOADS:
        inputs = work.inputs(options.device, getattr(torch, options.dtype))
        runs = {name: build(work, *inputs) for name, build in STEPPERS.items()}
        runs |= {"torchsde adjoint": with_torchsde_adjoint(work, *inputs)} if work.backward else {}
        times = best_of({name: run for name, run in runs.items() if run and name.split()[0] not in options.skip})
        ours = times.pop("tamed_torch")
        ratios[work.name] = {name: elapsed / ours for name, elapsed in times.items()}
        yield (
            work.name,
            f"{ours * 1e3:.1f} ms; " + ", ".join(f"{name} {ratio:.1f}×" for name, ratio in ratios[work.name].items()),
        )
    figure, ((axis,),) = plots.grid(1, 1, 9, 8)
    peers = list(ratios[WORKLOADS[0].name])
    for number, peer in enumerate(peers):
        rows = {at + 0.145 * (number - 2.5): row[peer] for at, row in enumerate(ratios.values()) if peer in row}
        bars = axis.barh(list(rows), np.array(list(rows.values())) - 1, 0.135, 1, label=peer)
        axis.bar_label(bars, [f"{ratio:.1f}" for ratio in rows.values()], fontsize=6, padding=2)
    axis.set(
        xscale="log",
        xlabel="the peer's time over tamed_torch's",
        yticks=range(len(ratios)),
        yticklabels=list(ratios),
    )
    axis.invert_yaxis()
    axis.margins(x=0.1)
    plots.legend_above(figure, axis)
    options.out.mkdir(parents=True, exist_ok=True)
    plots.finish(figure, options.out / f"steppers-{options.device}-{options.dtype}.png")


def time_samplers(options):
    if not samplers.POSTERIORS.is_dir():
        yield "skipped", "the posteriors in ../shared are not here"
        return
    for name in samplers.NAMES:
        rates = samplers.measure(name, options.device)
        ours = rates.pop("tamed_torch")
        yield (
            name,
            f"{ours:,.0f} ESS/s; " + "; ".join(f"{ours / rate:,.1f}× {peer}" for peer, rate in rates.items()),
        )


TIMED = {
    "steppers": time_steppers,
    "guard": guard.costs,
    "precision": guard.precision,
    "passage": passage.mean_time,
    "audit": guard.audits,
    "latent": latent.training_step,
    "samplers": time_samplers,
    "ess": large_posteriors.seconds_to_an_ess,
    "compilers": compilers.against_the_system,
    "fits": learning.fits,
    "reading": learning.reading,
}
SECTIONS = (*TIMED, *LIMITS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=f"by default, all of {', '.join(SECTIONS)}")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float32", choices=("float32", "float64"), help="for the steppers")
    parser.add_argument(
        "--skip", nargs="*", default=[], choices=("torch", "torchsde", "JAX", "Diffrax", "Numba"), help="peers"
    )
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    options = parser.parse_args()
    try:
        checks.device(options.device)
        for section in options.sections:
            checks.choice("a section", section, SECTIONS)
    except ValueError as error:
        parser.exit(1, f"{error}\n")
    warnings.simplefilter("ignore")
    for section in options.sections:
        for name, result in TIMED[section](options) if section in TIMED else LIMITS[section](options.device):
            print(f"{section} | {name} | {result}", flush=True)


if __name__ == "__main__":
    main()
