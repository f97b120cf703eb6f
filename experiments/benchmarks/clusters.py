"""This benchmark times BAOAB on Lennard-Jones clusters of 7 atoms. A run counts if its temperature is within 2%.

tamed_torch and JAX differentiate the energy. Numba gets forces written by hand, which visit each pair once.
"""

import math

import numpy as np
import torch

import tamed_torch as tt
from experiments.benchmarks.timing import best_of

PATHS, ATOMS, STEPS, DT, FRICTION, TEMPERATURE, MOST_MISS = 1024, 7, 2000, 0.005, 1.0, 0.1, 0.02
FIRST, SECOND = np.triu_indices(ATOMS, 1)
DECAY = math.exp(-FRICTION * DT)
KICK = math.sqrt((1 - DECAY**2) * TEMPERATURE)


def energy(x, first=FIRST, second=SECOND):
    gaps = x[:, first] - x[:, second]
    inverse = 1 / (gaps * gaps).sum(-1)
    sixth = inverse * inverse * inverse
    return (4 * sixth * (sixth - 1)).sum(-1)


def start():
    """Return the pentagonal bipyramid, which has the least energy, at rest."""
    ring = [(0.956 * math.cos(0.4 * math.pi * n), 0.956 * math.sin(0.4 * math.pi * n), 0) for n in range(5)]
    return np.tile(np.float32([[*ring, (0, 0, 0.574), (0, 0, -0.574)], np.zeros((ATOMS, 3))]), (PATHS, 1, 1, 1))


def ours():
    pairs, y0 = (torch.tensor(FIRST), torch.tensor(SECOND)), torch.tensor(start())
    sde = tt.TamedEulerSDE.langevin(lambda x: energy(x, *pairs), DT, beta=1 / TEMPERATURE, friction=FRICTION)
    return lambda: sde(y0, STEPS, seed=0)[:, 1].numpy()


def with_jax():
    import jax
    import jax.numpy as jnp

    def paths_last(x):
        return energy(jnp.moveaxis(x, -1, 0)).sum()

    force = jax.grad(lambda x: -paths_last(x))

    def step(carry, key):
        x, v, a = carry
        v = v + DT / 2 * a
        later = DECAY * v + KICK * jax.random.normal(key, v.shape)
        x = x + DT / 2 * (v + later)
        a = force(x)
        return (x, later + DT / 2 * a, a), None

    x, v = np.moveaxis(start(), 0, -1)
    solve = jax.jit(lambda x, v, key: jax.lax.scan(step, (x, v, force(x)), jax.random.split(key, STEPS))[0][1])
    return lambda: np.asarray(solve(x, v, jax.random.key(0)))


def with_numba():
    from experiments.benchmarks.numba_loops import clusters

    return lambda: clusters(start(), STEPS, *np.float32([DT, DECAY, KICK]))[:, 1]


def baoab(options):
    builders = {"tamed_torch": ours, "JAX": with_jax, "Numba": with_numba}
    runs = {name: build() for name, build in builders.items() if name not in options.skip}
    misses = {name: np.mean(run() ** 2) / TEMPERATURE - 1 for name, run in runs.items()}
    times = best_of({name: run for name, run in runs.items() if abs(misses[name]) <= MOST_MISS})
    best = min(time for name, time in times.items() if name != "tamed_torch")
    rows = ", ".join(f"{name} {times.get(name, math.nan) * 1e3:.0f} ms ({miss:+.1%})" for name, miss in misses.items())
    yield f"{PATHS:,} × {ATOMS} atoms", f"{best / times.get('tamed_torch', math.nan):.1f}× the faster peer. {rows}"
