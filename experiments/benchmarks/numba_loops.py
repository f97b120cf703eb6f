"""This module writes the workloads as loops for Numba, with fast mathematics and threads."""

import functools
import math

import numpy as np
from numba import njit, prange

from experiments.benchmarks import workloads
from experiments.benchmarks.workloads import DT, SIGMA

threaded = njit(fastmath=True, parallel=True)
inlined = njit(fastmath=True, inline="always")


# Each drift writes its value at one path's `x` into `out`.


def cubic(x, out):
    for i in range(len(x)):
        out[i] = -x[i] - x[i] * x[i] * x[i]


def lattice(x, out):
    n, coupling = len(x), x.dtype.type(0.2)
    for i in range(n):
        for j in range(n):
            for k in range(n):
                around = x[i - 1, j, k] + x[i + 1 - n, j, k] + x[i, j - 1, k] + x[i, j + 1 - n, k]
                around, own = around + x[i, j, k - 1] + x[i, j, k + 1 - n], x[i, j, k]
                out[i, j, k] = own + coupling * (around - x.dtype.type(6) * own) - own * own * own


def field(x, out):
    n, three = len(x), x.dtype.type(3)
    for i in prange(n):
        above, row, below = x[(i - 1) % n], x[i], x[(i + 1) % n]
        for j in range(n):
            own = row[j]
            out[i, j] = above[j] + below[j] + row[j - 1] + row[j + 1 - n] - three * own - own * own * own


def particles(x, out):
    for i in prange(len(x)):
        fx = fy = fz = x.dtype.type(0)
        for j in range(len(x)):
            dx, dy, dz = x[i, 0] - x[j, 0], x[i, 1] - x[j, 1], x[i, 2] - x[j, 2]
            push = np.exp(-(dx * dx + dy * dy + dz * dz))
            fx, fy, fz = fx + push * dx, fy + push * dy, fz + push * dz
        out[i, 0], out[i, 1], out[i, 2] = fx - x[i, 0] ** 3, fy - x[i, 1] ** 3, fz - x[i, 2] ** 3


@functools.cache
def _loop(drift, order, within):
    """Return the time loop for a drift. Its threads share the paths, or `within` one path the entries."""
    drift = (threaded if within else inlined)(drift)
    over_paths, over_entries = (range, prange) if within else (prange, range)

    @threaded
    def run(paths, steps, dt, kick):
        half = paths.dtype.type(0.5) * dt
        for p in over_paths(len(paths)):
            state, early, late = paths[p], np.empty_like(paths[p]), np.empty_like(paths[p])
            x, first, second = state.reshape(-1), early.reshape(-1), late.reshape(-1)
            for _ in range(steps):
                drift(state, early)
                square = dt * 0
                if order == 1:
                    for value in first:
                        square += value * value
                factor = dt / (1 + dt * np.sqrt(square))
                for i in over_entries(len(x)):
                    x[i] += factor * first[i] + kick * np.random.standard_normal()
                if order == 2:
                    drift(state, late)
                    for i in range(len(x)):
                        x[i] += half * (second[i] - first[i])

    return run


@threaded
def passage_times(paths, a, b, c, sigma, start, low, high, dt, is_heun):
    """Return exit times, with the Brownian bridge's correction. A uniform is drawn only near an end."""
    times, kick, scale = np.empty(paths, np.float32), sigma * np.sqrt(dt), np.float32(2) / (sigma * sigma * dt)
    for p in prange(paths):
        x, steps = start, 0
        while True:
            drift = a + x * (b + c * x * x)
            y = x + dt * drift + kick * np.float32(np.random.standard_normal())
            if is_heun:
                y += np.float32(0.5) * dt * (a + y * (b + c * y * y) - drift)
            before, after = min(x - low, high - x), min(y - low, high - y)
            exponent = scale * before * after
            if after <= 0 or (exponent < 16 and np.random.random() < np.exp(-exponent)):
                times[p] = dt * (steps + before / (before + abs(after)))
                break
            x, steps = y, steps + 1
    return times


@inlined
def _lennard_jones(x, out):
    out[:] = 0
    one = x.dtype.type(1)
    for i in range(len(x)):
        for j in range(i):
            dx, dy, dz = x[i, 0] - x[j, 0], x[i, 1] - x[j, 1], x[i, 2] - x[j, 2]
            inverse = one / (dx * dx + dy * dy + dz * dz)
            sixth = inverse * inverse * inverse
            push = x.dtype.type(24) * inverse * sixth * (sixth + sixth - one)
            out[i, 0], out[i, 1], out[i, 2] = out[i, 0] + push * dx, out[i, 1] + push * dy, out[i, 2] + push * dz
            out[j, 0], out[j, 1], out[j, 2] = out[j, 0] - push * dx, out[j, 1] - push * dy, out[j, 2] - push * dz


@threaded
def clusters(paths, steps, dt, decay, kick):
    """Advance Lennard-Jones clusters (paths, 2, atoms, 3) by BAOAB, in place, and return them."""
    half = np.float32(0.5) * dt
    for p in prange(len(paths)):
        atoms, forces = paths[p, 0], np.empty_like(paths[p, 0])
        x, v, a = atoms.reshape(-1), paths[p, 1].reshape(-1), forces.reshape(-1)
        _lennard_jones(atoms, forces)
        for _ in range(steps):
            for i in range(len(x)):
                early = v[i] + half * a[i]
                v[i] = decay * early + kick * np.float32(np.random.standard_normal())
                x[i] += half * (early + v[i])
            _lennard_jones(atoms, forces)
            for i in range(len(x)):
                v[i] += half * a[i]
    return paths


LOOPS = {workloads.cubic: cubic, workloads.lattice: lattice, workloads.field: field, workloads.particles: particles}


def runner(work, x0):
    """Return a function that runs the workload, or None if there is no loop for its drift or its device."""
    if work.drift not in LOOPS or not x0.is_cpu:
        return None
    loop = _loop(LOOPS[work.drift], work.order, work.drift in (workloads.field, workloads.particles))
    real = x0.numpy().dtype.type

    def run():
        x = x0.numpy().copy()
        loop(x, work.steps, real(DT), real(SIGMA * math.sqrt(DT)))
        return x

    return run
