"""This module writes the workloads as loops for Numba, with fast mathematics and threads."""

import math

import numpy as np
from numba import njit, prange

from experiments.benchmarks import workloads
from experiments.benchmarks.workloads import DT, SIGMA

threaded = njit(fastmath=True, parallel=True)
inlined = njit(fastmath=True, inline="always")


@inlined
def _advance(x, move, factor, kick):
    for i in range(len(x)):
        x[i] += factor * move[i] + kick * np.random.standard_normal()


@inlined
def _tame_and_advance(x, drift, dt, kick):
    square = dt * 0
    for value in drift:
        square += value * value
    _advance(x, drift, dt / (1 + dt * np.sqrt(square)), kick)


@threaded
def cubic(paths, steps, dt, kick):
    for p in prange(len(paths)):
        x, drift = paths[p], np.empty_like(paths[p])
        for _ in range(steps):
            for i in range(len(x)):
                drift[i] = -x[i] - x[i] * x[i] * x[i]
            _tame_and_advance(x, drift, dt, kick)


@threaded
def lattice(paths, steps, dt, kick):
    n, coupling = paths.shape[1], paths.dtype.type(0.2)
    for p in prange(len(paths)):
        x, drift = paths[p], np.empty_like(paths[p])
        for _ in range(steps):
            for i in range(n):
                for j in range(n):
                    for k in range(n):
                        around = x[i - 1, j, k] + x[i + 1 - n, j, k] + x[i, j - 1, k] + x[i, j + 1 - n, k]
                        around, own = around + x[i, j, k - 1] + x[i, j, k + 1 - n], x[i, j, k]
                        drift[i, j, k] = own + coupling * (around - paths.dtype.type(6) * own) - own * own * own
            _tame_and_advance(x.reshape(-1), drift.reshape(-1), dt, kick)


@threaded
def field(paths, steps, dt, kick):
    n, three = paths.shape[1], paths.dtype.type(3)
    for p in range(len(paths)):
        x, drift = paths[p], np.empty_like(paths[p])
        for _ in range(steps):
            square = dt * 0
            for i in prange(n):
                above, row, below = x[(i - 1) % n], x[i], x[(i + 1) % n]
                for j in range(n):
                    own = row[j]
                    drift[i, j] = above[j] + below[j] + row[j - 1] + row[j + 1 - n] - three * own - own * own * own
                    square += drift[i, j] * drift[i, j]
            for i in prange(n):
                _advance(x[i], drift[i], dt / (1 + dt * np.sqrt(square)), kick)


@threaded
def particles(paths, steps, dt, kick):
    for p in range(len(paths)):
        x, drift = paths[p], np.empty_like(paths[p])
        for _ in range(steps):
            for i in prange(len(x)):
                fx = fy = fz = dt * 0
                for j in range(len(x)):
                    dx, dy, dz = x[i, 0] - x[j, 0], x[i, 1] - x[j, 1], x[i, 2] - x[j, 2]
                    push = np.exp(-(dx * dx + dy * dy + dz * dz))
                    fx, fy, fz = fx + push * dx, fy + push * dy, fz + push * dz
                drift[i, 0], drift[i, 1], drift[i, 2] = fx - x[i, 0] ** 3, fy - x[i, 1] ** 3, fz - x[i, 2] ** 3
            _tame_and_advance(x.reshape(-1), drift.reshape(-1), dt, kick)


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


LOOPS = {workloads.cubic: cubic, workloads.lattice: lattice, workloads.field: field, workloads.particles: particles}


def runner(work, x0):
    """Return a function that runs the workload, or None if there is no loop for its drift or its device."""
    if work.drift not in LOOPS or not x0.is_cpu:
        return None
    real = x0.numpy().dtype.type

    def run():
        x = x0.numpy().copy()
        LOOPS[work.drift](x, work.steps, real(DT), real(SIGMA * math.sqrt(DT)))
        return x

    return run
