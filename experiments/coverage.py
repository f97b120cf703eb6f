"""This experiment counts how often the error bound of `estimate` covers the true value.

Run it with `python -m experiments.coverage`.
"""

import argparse
import statistics
import time

import torch

import tamed_torch as tt
from experiments.paper.common import SIGMA, cubic, second_moment, square

CUBIC = second_moment(sigma=torch.ones_like)
# Each case has a drift, σ, a starting state, the true E x² and a tolerance.
CASES = {
    "cubic": (cubic, 1.0, [0.0], CUBIC, 1e-3),
    "no gradient": (
        lambda x: cubic(x) @ torch.tensor([[1.0, 1], [-1, 1]]),
        SIGMA,
        [0.0, 0.0],
        second_moment(),
        5e-3,
    ),
    "slow": (lambda x: -0.05 * x, 1.0, [0.0], 10.0, 0.1),
    "stiff": (lambda x: -1000 * x, SIGMA, [0.0], 1e-3, 1e-5),
    "d = 100": (cubic, SIGMA, [0.0] * 100, second_moment(), 3e-3),
    "far start": (cubic, 1.0, [1e6], CUBIC, 5e-3),
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args(arguments)
    for name in options.cases:
        drift, sigma, start, truth, tol = CASES[name]
        sde, began = tt.TamedEulerSDE(drift, sigma), time.perf_counter()
        results = [
            tt.estimate(sde, square, torch.tensor([start]), tol=tol, seed=seed, progress=False)
            for seed in range(options.seeds)
        ]
        covered = sum(abs(result.value - truth) <= result.error <= tol for result in results)
        costs = [result.cost for result in results]
        print(
            f"{name}: tol {tol:g}, covered {covered} of {options.seeds}, cost median {statistics.median(costs):.2g} "
            f"and at most {max(costs):.2g}, {(time.perf_counter() - began) / options.seeds:.1f} s a run",
            flush=True,
        )


if __name__ == "__main__":
    main()
