"""This experiment counts how often the 95% intervals of a mechanistic fit hold the true constants.

The data come from NumPy loops that share no code with the library. Run it with `python -m experiments.mechanisms`.
"""

import argparse
import collections
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

import tamed_torch as tt


class Named(torch.nn.Module):
    """A formula of the state, whose constants are parameters with the given names and values."""

    def __init__(self, function, **values):
        super().__init__()
        self.function = function
        for name, value in values.items():
            self.register_parameter(name, torch.nn.Parameter(torch.tensor(float(value))))

    def forward(self, x):
        return self.function(x, **dict(self.named_parameters()))


class Timed(Named):
    """The same for a formula of the time and the state."""

    def forward(self, t, x):
        return self.function(t, x, **dict(self.named_parameters()))


def paths(drift, sigma, x0, interval, length, substeps, seed=0):
    """Return runs (runs, length, d) by Heun's steps of the drift and Euler's of the noise, both functions of (t, x)."""
    generator, h, states = np.random.default_rng(seed), interval / substeps, [x := np.array(x0, float)]
    for step in range((length - 1) * substeps):
        slope, kick = drift(step * h, x), sigma(step * h, x) * math.sqrt(h) * generator.standard_normal(x.shape)
        x = x + h / 2 * (slope + drift(step * h + h, x + h * slope + kick)) + kick
        if (step + 1) % substeps == 0:
            states.append(x)
    return np.stack(states, 1)


def stacked(x, *columns):
    return (torch if isinstance(x, torch.Tensor) else np).stack(columns, 1)


def reversion(x, rate, level):
    return rate * (level - x)


def predation(x, birth, eaten, death, fed):
    prey, hunters = x[:, 0], x[:, 1]
    return stacked(x, prey * (birth - eaten * hunters), hunters * (fed * prey - death))


def bistable(x, a, b):
    return a * x - b * x**3


def proportional(x, size):
    return size * x


@dataclass(frozen=True)
class Case:
    """A formula with its true constants, and the poor values from which a fit starts."""

    drift: Callable
    truth: dict
    start: dict
    sigma: float
    x0: list
    interval: float
    runs: int
    length: int
    substeps: int
    has_proportional_noise: bool = False

    def data(self, seeds):
        """Return the independent data sets (seeds, runs, length, d)."""
        found = paths(
            lambda t, x: self.drift(x, **self.truth), lambda t, x: self.sigma * x**self.has_proportional_noise,
            [self.x0] * (seeds * self.runs), self.interval, self.length, self.substeps,
        )  # fmt: skip
        return found.reshape(seeds, self.runs, *found.shape[1:])

    def scores(self, runs, seed):
        """Fit one data set, and return the error of each constant in its own standard errors."""
        noise = Named(proportional, size=1.0) if self.has_proportional_noise else "constant"
        model = tt.fit(
            runs, self.interval, drift=Named(self.drift, **self.start), noise=noise, seed=seed, progress=False
        )
        truth = {f"drift.{name}": value for name, value in self.truth.items()}
        truth["sigma.size" if self.has_proportional_noise else "sigma"] = self.sigma
        errors, found = model.stderr or dict.fromkeys(truth, math.nan), model.state_dict()
        return {name: float((found[name] - value) / errors[name]) for name, value in truth.items()}


CASES = {
    # Air pressure in pascals, every ten minutes.
    "pressure": Case(
        reversion, {"rate": 1 / 7200, "level": 101325}, {"rate": 1, "level": 0}, 5.7, [101325], 600, 1, 1000, 8
    ),
    # Animals, counted every five days. The noise is a formula too.
    "predation": Case(
        predation, {"birth": 0.02, "eaten": 4e-5, "death": 0.01, "fed": 5e-7},
        {"birth": 1, "eaten": 1, "death": 1, "fed": 1}, 0.005, [3e4, 400], 5, 8, 60, 100, True,
    ),
    # A bead in two optical traps, in metres and seconds. An interval is 0.8 of the time scale in a well.
    "traps, coarse": Case(
        bistable, {"a": 2e3, "b": 2e17}, {"a": 1, "b": 1e12}, 3.1e-6, [1e-7], 2e-4, 10, 150, 100
    ),
}  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args()
    for name in options.names:
        data, began = CASES[name].data(options.seeds), time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            scores = [CASES[name].scores(runs, seed) for seed, runs in enumerate(data)]
        print(f"{name}: {(time.process_time() - began) / options.seeds:.1f} s of CPU a fit, {len(caught)} warnings")
        for constant in scores[0]:
            z = np.array([each[constant] for each in scores])
            held = (np.abs(z) < 1.96).sum()
            print(f"  {constant}: held {held} of {len(z)} times; errors {z.mean():.2f} ± {z.std():.2f}", flush=True)
        for message, count in collections.Counter(str(each.message) for each in caught).most_common(3):
            print(f"  {count} times: {message}")


if __name__ == "__main__":
    main()
