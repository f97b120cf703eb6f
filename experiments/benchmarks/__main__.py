"""This command runs the benchmarks, and needs the `bench` extra.

Run it with `python -m experiments.benchmarks [SECTION ...]`.
"""

import argparse
import warnings
from pathlib import Path

from experiments.benchmarks import (
    batches,
    clusters,
    compilers,
    fields,
    guard,
    high_dimension,
    large_posteriors,
    latent,
    learning,
    limits,
    passage,
    peak,
    polytopes,
    posteriors_at_scale,
    samplers,
    stepping,
)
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
    "steppers": stepping.guarded,
    "tamed": stepping.papers_scheme,
    "fields": fields.allen_cahn,
    "clusters": clusters.baoab,
    "guard": guard.costs,
    "precision": guard.precision,
    "passage": passage.mean_time,
    "audit": guard.audits,
    "latent": latent.training_step,
    "batches": batches.new_lengths,
    "samplers": time_samplers,
    "ess": large_posteriors.seconds_to_an_ess,
    "mclmc": high_dimension.seconds_to_an_error,
    "polytopes": polytopes.seconds_to_an_ess,
    "keep": posteriors_at_scale.memory_under_keep,
    "sgld": posteriors_at_scale.step_beside_adam,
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
