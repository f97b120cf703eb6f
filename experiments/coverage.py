"""This experiment counts how often the error bound of `estimate` covers the true value.

Run it with `python -m experiments.coverage`.
"""

import argparse
import math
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
# Each of these has an SDE, φ, a start, a horizon, the true E φ and a tolerance.
AT_A_HORIZON = {
    "call option": (  # Black and Scholes's formula gives the price.
        tt.TamedEulerSDE(lambda s: 0.05 * s, lambda s: 0.2 * s, 1 / 252),
        lambda s: math.exp(-0.05) * (s[:, 0] - 100).relu(), torch.tensor([[100.0]]), 1, 10.4506, 0.03,
    ),
    "Ginzburg–Landau": (  # The truth is from the equation's explicit solution.
        tt.TamedEulerSDE(lambda x: 2 * x - x**3, lambda x: 2 * x, 0.05), square, torch.ones(1, 1), 3, 0.46865, 0.01,
    ),
    "forced": (  # X₂ is normal, with the mean (5 sin 10 + cos 10 − e⁻²)·5/26 and the variance (1 − e⁻⁴)/2.
        tt.TamedEulerSDE(lambda t, x: 5 * (5 * t).cos() - x, 1.0, 0.1), lambda x: x[:, 0] > 0, torch.zeros(1, 1), 2,
        math.erfc(-(5 * math.sin(10) + math.cos(10) - math.exp(-2)) * 5 / 26 / math.sqrt(1 - math.exp(-4))) / 2, 0.002,
    ),
}  # fmt: skip


def problem(name):
    """Return a case in the form of those at a horizon."""
    if name in AT_A_HORIZON:
        return AT_A_HORIZON[name]
    drift, sigma, start, truth, tol = CASES[name]
    return tt.TamedEulerSDE(drift, sigma), square, torch.tensor([start]), None, truth, tol


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, *AT_A_HORIZON])
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args(arguments)
    for name in options.cases:
        (sde, phi, x0, horizon, truth, tol), began = problem(name), time.perf_counter()
        results = [
            tt.estimate(sde, phi, x0, tol=tol, horizon=horizon, seed=seed, progress=False)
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
