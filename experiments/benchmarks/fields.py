"""These benchmarks time the tamed exponential method on the stochastic Allen–Cahn equation, with periodic ends.

The peers run the same scheme at its cheapest: they keep the state's modes from step to step, so a step takes one
transform for the drift, one for the noise and one back. Each also has a form that draws its noise as modes.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

import tamed_torch as tt
from experiments.benchmarks.answers import MOST_BIAS
from experiments.benchmarks.timing import best_of

DT = 0.01


@dataclass(frozen=True)
class Field:
    """du = (Δu + u − u³) dt + √2 dW on a grid with this `spacing`, for so many paths and steps."""

    name: str
    shape: tuple
    spacing: float
    steps: int

    @property
    def dims(self):
        return tuple(range(1, len(self.shape)))

    @property
    def sigma(self):
        return math.sqrt(2 / self.spacing ** len(self.dims))

    def factors(self, dt=DT):
        """Return e^z, hφ₁(z) and the noise's standard deviation for each mode of a real Fourier transform."""
        waves = [*map(np.fft.fftfreq, self.shape[1:-1]), np.fft.rfftfreq(self.shape[-1])]
        z = -dt * sum((2 * np.sin(np.pi * k) / self.spacing) ** 2 for k in np.meshgrid(*waves, indexing="ij")) - 1e-30
        found = np.exp(z), dt * np.expm1(z) / z, self.sigma * np.sqrt(dt * np.expm1(2 * z) / (2 * z))
        return [each.astype(np.float32) for each in found]


FIELDS = [Field("64 × 256", (64, 256), 1 / 256, 1000), Field("1 × 256²", (1, 256, 256), 1 / 4, 400)]


def ours(field, **options):
    def laplacian(u):
        return sum(u.roll(1, dim) + u.roll(-1, dim) - 2 * u for dim in field.dims) / field.spacing**2

    sde = tt.TamedEulerSDE(lambda u: u - u**3, field.sigma, DT, linear=laplacian, **options)
    return lambda seed=0: sde(torch.zeros(field.shape), field.steps, seed=seed).numpy()


def _step(xp, field, factors, modes, u, noise):
    """Take one step. `noise` has the modes of a white noise."""
    drift = u - u * u * u
    drift = drift / (1 + DT * xp.sqrt((drift * drift).mean(field.dims)).reshape(-1, *[1] * len(field.dims)))
    modes = factors[0] * modes + factors[1] * xp.fft.rfftn(drift, None, field.dims) + factors[2] * noise
    return modes, xp.fft.irfftn(modes, field.shape[1:], field.dims)


def _sizes_of_modes(field):
    """Return the size of a white noise's modes. The inverse transform halves the variance of those on the edges."""
    sizes = np.full(field.shape[-1] // 2 + 1, math.sqrt(math.prod(field.shape[1:]) / 2), np.float32)
    sizes[[0, -1]] *= math.sqrt(2)
    return sizes


def with_torch(field, as_modes):
    factors, half = field.factors(), (*field.shape[:-1], field.shape[-1] // 2 + 1, 2)
    factors = [torch.tensor(each) for each in (*factors[:2], factors[2] * (_sizes_of_modes(field) if as_modes else 1))]

    def run(seed=0):
        torch.manual_seed(seed)
        modes, u = 0, torch.zeros(field.shape)
        for _ in range(field.steps):
            noise = (
                torch.view_as_complex(torch.randn(half))
                if as_modes
                else torch.fft.rfftn(torch.randn_like(u), dim=field.dims)
            )
            modes, u = _step(torch, field, factors, modes, u, noise)
        return u.numpy()

    return run


def with_jax(field, as_modes):
    import jax
    import jax.numpy as jnp

    factors, half = field.factors(), (*field.shape[:-1], field.shape[-1] // 2 + 1)
    factors[2] = factors[2] * (_sizes_of_modes(field) if as_modes else 1)

    def step(carry, key):
        normals = jax.random.normal(key, (2, *half) if as_modes else field.shape)
        noise = jax.lax.complex(*normals) if as_modes else jnp.fft.rfftn(normals, axes=field.dims)
        return _step(jnp, field, factors, *carry, noise), None

    start = jnp.zeros(half, jnp.complex64), jnp.zeros(field.shape)
    solve = jax.jit(lambda key: jax.lax.scan(step, start, jax.random.split(key, field.steps))[0][1])
    return lambda seed=0: np.asarray(solve(jax.random.key(seed)))


def reference(field, seed):
    """Return the end of a plain loop in NumPy's float64, untamed and with a quarter of the step."""
    (decay, push, sd), u, generator = field.factors(DT / 4), np.zeros(field.shape), np.random.default_rng(seed)
    for _ in range(4 * min(field.steps, 300)):
        terms = (np.fft.rfftn(each, axes=field.dims) for each in (u, u - u**3, generator.normal(size=u.shape)))
        u = np.fft.irfftn(sum(map(np.multiply, (decay, push, sd), terms)), field.shape[1:], field.dims)
    return u


def allen_cahn(options):
    for field in FIELDS:
        runs = {"tamed_torch": ours(field), "tamed_torch, guarded": ours(field, taming="adaptive")}
        for name, build in (("torch", with_torch), ("JAX", with_jax)):
            if name not in options.skip:
                runs |= {name: build(field, False), f"{name}, noise as modes": build(field, True)}
        # On the unit circle the mean square is known, and a path gives one number. A large field averages by itself.
        truth, seeds = (1.017, 64) if len(field.dims) == 1 else (np.mean(reference(field, 0) ** 2), 2)
        misses = {name: np.mean([run(seed) ** 2 for seed in range(seeds)]) / truth - 1 for name, run in runs.items()}
        times = best_of({name: run for name, run in runs.items() if abs(misses[name]) <= MOST_BIAS})
        rows = (f"{name} {times.get(name, math.nan) * 1e3:.1f} ms ({miss:+.1%})" for name, miss in misses.items())
        best = min(time for name, time in times.items() if not name.startswith("tamed_torch"))
        yield field.name, f"{best / times.get('tamed_torch', math.nan):.1f}× the fastest peer. {', '.join(rows)}"
    lines = [Field(f"16 × {n}", (16, n), 1 / n, 200) for n in (256, 1024, 4096, 16384, 65536)]
    times = best_of({field: ours(field, check=False) for field in lines}, 2)
    for field in lines:
        points = field.shape[1]
        yield (
            field.name,
            f"{times[field] / field.steps / (16 * points * math.log2(points)) * 1e9:.3f} ns for each n log₂ n",
        )
