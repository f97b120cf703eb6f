"""This benchmark times method="mclmc" beside BlackJAX's MCLMC, with tuning and without compilation.

A run counts once the mean over the coordinates of (error of E x²)² / Var x² is under `ERROR`. Each sampler is told the
length at which that happens, and BlackJAX gets the best of several settings.
"""

import functools
import itertools
import math
import statistics
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

import tamed_torch as tt
from experiments.benchmarks.timing import best_of

ERROR, SEEDS, MOST_STEPS = 0.002, 3, 3000
WIDTHS = np.logspace(-1, 1, 10_000, dtype=np.float32)
QUARTIC_SQUARE = 2 * math.gamma(0.75) / math.gamma(0.25)  # E x² under exp(−x⁴/4), for which E x⁴ = 1.
_COSINES = np.cos(2 * np.pi * np.arange(128) / 128)
FIELD_SQUARE = np.mean(1 / (4.01 - 2 * _COSINES - 2 * _COSINES[:, None]))


def wells(library):
    inverse = library.asarray(1 / WIDTHS)
    return lambda x: ((x * inverse) ** 4).sum(-1) / 4


def field(library):
    return lambda u: (
        ((u - library.roll(u, 1, -1)) ** 2 + (u - library.roll(u, 1, -2)) ** 2 + u * u / 100).sum((-2, -1)) / 2
    )


# Each row has the energy, the shape of a point, and the mean and the variance of x².
TARGETS = {
    "10,000 quartic wells": (wells, WIDTHS.shape, QUARTIC_SQUARE * WIDTHS**2, (1 - QUARTIC_SQUARE**2) * WIDTHS**4),
    "a Gaussian field on 128²": (field, (128, 128), FIELD_SQUARE, 2 * FIELD_SQUARE**2),
}


def ours(target, seed, device):
    """Return a run that has just enough draws."""
    energy, shape, mean, variance = target
    with torch.device(device):
        options = {"chains": 4, "method": "mclmc", "seed": seed, "progress": False, "device": device}
        run = functools.partial(tt.sample, energy(torch), shape, **options)
    squares = run(draws=800).values.square_().mean(0).cumsum(0).cpu().numpy()
    draws = next(n for n, total in enumerate(squares, 1) if np.mean((total / n - mean) ** 2 / variance) < ERROR)
    return functools.partial(run, draws=draws)


@functools.cache
def _blackjax(name, tuning, preconditions):
    """Return the tuning and the stepping, by the default integrator. The leapfrog one takes three times as long."""
    import blackjax
    import jax
    import jax.numpy as jnp

    energy, shape = TARGETS[name][0](jnp), TARGETS[name][1]
    kernel = blackjax.mcmc.mclmc.build_kernel()

    def log_density(x):
        return -energy(x.reshape(shape))

    @jax.jit
    def tuned(key):
        keys = jax.random.split(key, 3)
        state = blackjax.mcmc.mclmc.init(jax.random.normal(keys[0], (math.prod(shape),)), log_density, keys[1])
        options = {"logdensity_fn": log_density, "diagonal_preconditioning": preconditions}
        return blackjax.mclmc_find_L_and_step_size(kernel, tuning, state, keys[2], **options)[:2]

    @jax.jit
    def advanced(state, settings, key, first, count):
        def step(number, carry):
            arguments = settings.inverse_mass_matrix, settings.L, settings.step_size
            state = kernel(jax.random.fold_in(key, number), carry[0], log_density, *arguments)[0]
            return state, carry[1] + state.position**2

        return jax.lax.fori_loop(first, first + count, step, (state, 0 * state.position))

    return tuned, advanced


def with_blackjax(name, settings, seed):
    """Return a run of one chain on each of two threads that has just enough steps, or None if none has."""
    import jax

    (tuned, advanced), (_, shape, mean, variance) = _blackjax(name, *settings), TARGETS[name]
    keys = jax.random.split(jax.random.key(seed), (2, 2))
    (states, tunings), total = zip(*(tuned(key) for key, _ in keys), strict=True), 0

    def run(steps):
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(lambda key: np.asarray(advanced(*tuned(key[0]), key[1], 0, steps)[1]), keys))

    for done in range(0, MOST_STEPS, 100):
        states, sums = zip(
            *(advanced(*each, key[1], done, 100) for *each, key in zip(states, tunings, keys, strict=True)), strict=True
        )
        total = total + np.mean(sums, 0).reshape(shape)
        if np.mean((total / (done + 100) - mean) ** 2 / variance) < ERROR:
            return functools.partial(run, done + 100)
    return None


def seconds_to_an_error(options):
    for name, target in TARGETS.items():
        choices = itertools.product((1000, 3000, 5000, 7000, 10_000), (True, False))
        runs = {each: run for each in choices if (run := with_blackjax(name, each, 0))}
        trials = best_of(runs, 1)
        best, times = min(trials, key=trials.get), []
        for seed in range(SEEDS):
            runs = {"ours": ours(target, seed, options.device), "peer": with_blackjax(name, best, seed)}
            times.append(best_of({who: run for who, run in runs.items() if run}, 2))
        mine, theirs = (statistics.median(each.get(who, math.inf) for each in times) for who in ("ours", "peer"))
        yield name, f"{theirs / mine:.1f}× BlackJAX. tamed_torch {mine:.2f} s, BlackJAX {theirs:.2f} s with {best}"
