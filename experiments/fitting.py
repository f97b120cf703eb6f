"""This experiment counts how often a well-specified fit warns, and how often its band holds the true drift.

Run it with `python -m experiments.fitting`.
"""

import argparse
import statistics
import warnings

import torch

import tamed_torch as tt
from experiments.series import TRUTHS
from tamed_torch.learning.fit import fitted

BINS = 20  # Each variable is cut into bins of equal counts, as in the figure that `tamed-torch fit` draws.


def covered(fit, truth, states):
    """Return the share of the bins in which the fit's 95% confidence band holds the true mean drift."""
    x = states.flatten(0, 1).double()
    misses, band, scores = fit.sde.drift(x) - truth.drift(x), fit.band(), []
    for variable in range(truth.size):
        bins = x[:, variable].argsort().view(BINS, -1)
        scores.append(misses[bins, variable].mean(1) / band.sd(x[bins])[:, variable])
    return float((torch.cat(scores).abs() < 1.96).double().mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=TRUTHS)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--length", type=int, default=200)
    options = parser.parse_args()
    for name in options.names:
        truth, misses, shares = TRUTHS[name], [], []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for seed in range(options.seeds):
                states = truth.states(seed, options.runs, options.length)
                fit = fitted(truth.observed(states, seed), truth.interval, seed=seed, progress=False, **truth.options)
                misses.append(truth.miss(fit.sde, states))
                shares.append(covered(fit, truth, states))
        alarms = [str(each.message) for each in caught if each.category is tt.FitWarning]
        print(
            f"{name} | drift's error: median {statistics.median(misses):.1%}, worst {max(misses):.1%} | in the 95% "
            f"band: {statistics.mean(shares):.1%} | warnings: {len(alarms)} of {options.seeds}",
            *alarms, sep="\n  ", flush=True,
        )  # fmt: skip


if __name__ == "__main__":
    main()
