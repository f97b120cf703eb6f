"""This experiment compares the default fit's forecasts with a VAR(1)'s, for many variables and few rows.

Each model is fitted to the first rows, and forecasts one row ahead over the rows that follow. Run it with
`python -m experiments.forecasts`.
"""

import argparse
import time
import warnings

import numpy as np
import torch

import tamed_torch as tt
from experiments.mechanisms import paths

HELD_OUT = 500


def autoregression(matrix, correlation, length, generator):
    size = len(matrix)
    root = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(size), range(size))))
    x = generator.standard_normal((length + 200, size)) @ root.T
    for row in range(1, len(x)):
        x[row] += matrix @ x[row - 1]
    return x[200:]


def correlated(size, length, seed):
    return autoregression(0.9 * np.eye(size), 0.95, length, np.random.default_rng(seed)), 1.0


def coupled(size, length, seed):
    generator = np.random.default_rng(seed)
    matrix = 0.7 * np.eye(size) + 0.35 * generator.standard_normal((size, size)) / size**0.5
    return autoregression(0.95 * matrix / np.abs(np.linalg.eigvals(matrix)).max(), 0.5, length, generator), 1.0


def persistent(size, length, seed):
    """These wander as interest rates do, so the held-out rows leave the range of the others."""
    generator = np.random.default_rng(seed)
    return autoregression(np.diag(np.linspace(0.999, 0.98, size)), 0.98, length, generator), 1.0


def lorenz96(size, length, seed):
    def drift(t, x):
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8

    return paths(drift, lambda t, x: 1.0, np.zeros((1, size)), 0.05, length + 200, 10, seed)[0, 200:], 0.05


def wells(size, length, seed):
    def drift(t, x):
        return x - x**3 + 0.2 * (np.roll(x, 1, 1) - x)

    return paths(drift, lambda t, x: 0.7, np.zeros((1, size)), 0.25, length + 50, 10, seed)[0, 50:], 0.25


SYSTEMS = {each.__name__: each for each in (correlated, coupled, persistent, lorenz96, wells)}


@torch.no_grad()
def error_ratio(model, x, rows, dt):
    """Return the model's mean squared error after the first `rows`, over that of a VAR(1) fitted to those rows."""
    features = np.column_stack([np.ones(len(x)), x])
    linear = features[rows:-1] @ np.linalg.lstsq(features[: rows - 1], x[1:rows], rcond=None)[0]
    # Heun's steps on pairs of opposite noises give the mean, with no help from the library's solver.
    state, steps = torch.tensor(x[rows:-1]).float().repeat(16, 1), 8
    generator, sigma = torch.Generator().manual_seed(0), model.g(0, state[:1])[0]
    for _ in range(steps):
        normals = torch.randn(len(state) // 2, x.shape[1], generator=generator) * (dt / steps) ** 0.5
        kick, slope = torch.cat([normals, -normals]) @ (sigma.T if sigma.ndim == 2 else sigma.diag()), model.f(0, state)
        state = state + dt / steps / 2 * (slope + model.f(0, state + dt / steps * slope + kick)) + kick
    ours = state.view(16, -1, x.shape[1]).mean(0).numpy()
    return float(np.square(ours - x[rows + 1 :]).mean() / np.square(linear - x[rows + 1 :]).mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=SYSTEMS)
    parser.add_argument("--sizes", type=int, nargs="*", default=[10, 20])
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--noise", default="full")
    options = parser.parse_args()
    for name in options.names:
        for size in options.sizes:
            ratios, began = [], time.process_time()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                for seed in range(options.seeds):
                    x, dt = SYSTEMS[name](size, options.rows + HELD_OUT, seed)
                    model = tt.fit(x[: options.rows], dt, noise=options.noise, seed=seed, progress=False)
                    ratios.append(error_ratio(model, x, options.rows, dt))
            print(
                f"{name}, d = {size}: squared error over a VAR(1)'s {np.round(ratios, 3)}, "
                f"{(time.process_time() - began) / options.seeds:.1f} s of CPU a fit",
                *(str(each.message)[:150] for each in caught), sep="\n  ", flush=True,
            )  # fmt: skip


if __name__ == "__main__":
    main()
