"""This benchmark times a mean passage time to 1%, beside a Numba loop with the same correction and Diffrax's events.

Each solver takes the fastest step at which its bias is under 0.7%, on enough paths for two standard errors of 0.5%.
"""

import math

import numpy as np
import torch

import tamed_torch as tt
from experiments.benchmarks.timing import best_of

PATHS, MOST_BIAS = 160_000, 0.007
# Each problem is dX = f(X) dt + σ dB from a start, until it leaves an interval. The drift is a + bx + cx³.
PROBLEMS = {
    "a constant drift, leaving (−1, 1)": ((1.0, 0.0, 0.0), 1.0, 0.0, (-1.0, 1.0)),
    "escape from a double well": ((0.0, 4.0, -4.0), 1.0, -1.0, (-math.inf, 0.8)),
}
_STEPS = [0.16 / 2**k for k in range(9)]


def exact(coefficients, sigma, start, interval):
    """Return the mean time by quadrature of Dynkin's equation. A missing lower end is taken as a far wall."""
    (a, b, c), (low, high) = coefficients, interval
    x = np.linspace(max(low, -3), high, 400_001)
    density, dx = np.exp(2 * (a * x + b * x**2 / 2 + c * x**4 / 4) / sigma**2), x[1] - x[0]
    pushed, free = np.cumsum(2 / sigma**2 * np.cumsum(density) * dx / density) * dx, np.cumsum(1 / density) * dx
    times = pushed[-1] - pushed if math.isinf(low) else pushed[-1] * free / free[-1] - pushed
    return float(np.interp(start, x, times))


def ours(coefficients, sigma, start, interval, dt, device="cpu", **options):
    (a, b, c), (low, high) = coefficients, interval
    sde = tt.TamedEulerSDE(lambda x: a + x * (b + c * x * x), sigma, dt, **options)
    x0 = torch.full((PATHS, 1), start, device=device)

    def stop(t, x):
        return high - x if math.isinf(low) else (high - low) / 2 - (x - (high + low) / 2).abs()

    return lambda: float(tt.solve(sde, x0, [0, 1e4], stop=stop).stop_time.mean())


def with_numba(coefficients, sigma, start, interval, dt, order):
    from experiments.benchmarks.numba_loops import passage_times

    numbers = np.array([*coefficients, sigma, start, max(interval[0], -1e9), interval[1], dt], np.float32)
    return lambda: float(passage_times(PATHS, *numbers, order == 2).mean())


def with_diffrax(coefficients, sigma, start, interval, dt):
    """Diffrax tests its event at the grid points alone, so it misses paths that cross and come back."""
    import diffrax
    import jax
    import jax.numpy as jnp

    (a, b, c), (low, high) = coefficients, interval

    def one(key):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: a + x * (b + c * x * x)),
            diffrax.ControlTerm(lambda t, x, _: jnp.float32(sigma), diffrax.UnsafeBrownianPath((), key)),
        )
        event = diffrax.Event(lambda t, y, args, **_: (y <= low) | (y >= high))
        settings = {"event": event, "adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, 1e4, dt, jnp.float32(start), **settings).ts[-1]

    # Paths in one batch wait for the slowest of them, so small batches are the faster.
    run, keys = (
        jax.jit(lambda keys: jax.lax.map(one, keys, batch_size=256).mean()),
        jax.random.split(jax.random.key(0), PATHS),
    )
    return lambda: float(run(keys))


def _fastest_right_step(build, truth):
    """Return the faster of the two longest steps whose bias is under `MOST_BIAS`, and its run."""
    for dt in _STEPS:
        miss = abs(build(dt)() / truth - 1)  # One run rules most steps out, and the others need more.
        if miss < 2 * MOST_BIAS and abs(np.mean([build(dt)() for _ in range(8)]) / truth - 1) < MOST_BIAS:
            times = best_of({each: build(each) for each in (dt, dt / 2)}, 2)
            return (best := min(times, key=times.get)), build(best)
    raise RuntimeError("no step is short enough")


def mean_time(options):
    for name, problem in PROBLEMS.items():
        truth = exact(*problem)
        builders = {
            "tamed_torch, adaptive": lambda dt, p=problem: ours(*p, dt, options.device, taming="adaptive"),
            "tamed_torch, Euler": lambda dt, p=problem: ours(*p, dt, options.device, alpha=0),
            "Numba, Heun": lambda dt, p=problem: with_numba(*p, dt, 2),
            "Numba, Euler": lambda dt, p=problem: with_numba(*p, dt, 1),
        }
        found = {solver: _fastest_right_step(build, truth) for solver, build in builders.items()}
        times = best_of({solver: run for solver, (_, run) in found.items()})
        best = {
            kind: min(time for solver, time in times.items() if solver.startswith(kind)) for kind in ("tamed", "Numba")
        }
        rows = "; ".join(f"{solver} {times[solver] * 1e3:.1f} ms at dt={dt:g}" for solver, (dt, _) in found.items())
        yield name, f"{best['Numba'] / best['tamed']:.1f}× Numba. {rows}"
        if "Diffrax" not in options.skip:
            run = with_diffrax(*problem, dt := found["tamed_torch, adaptive"][0])
            yield (
                name,
                f"Diffrax's event is off by {run() / truth - 1:+.1%} at dt={dt:g}, in {best_of({0: run}, 1)[0]:.2f} s",
            )
