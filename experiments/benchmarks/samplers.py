"""This benchmark compares effective samples a second with BlackJAX and Pyro, with warm-up but without compilation."""

import importlib.util
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

import tamed_torch as tt

POSTERIORS = Path(__file__).parents[3] / "shared/posteriors"
NAMES = ("german_credit", "nes2000", "eight_schools")
CHAINS, DRAWS = 128, 1000


def reference_energies():
    spec = importlib.util.spec_from_file_location("energies", POSTERIORS / "energies.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def smallest_ess(values):
    """Return ArviZ's smallest effective sample size over the coordinates and their centred squares."""
    import arviz

    values = np.asarray(values, np.float64)
    quantities = np.concatenate([values, (values - values.mean((0, 1))) ** 2], 2)
    return min(float(arviz.ess(quantities[..., i], method="mean")) for i in range(quantities.shape[2]))


def jax_log_density(name):
    """Return the posterior's log density as a JAX function.

    Scales are clipped far out in the tails, where a dense kinetic energy overflows in float32 and derails NUTS.
    """
    import jax
    import jax.numpy as jnp

    data = {key: jnp.asarray(value, jnp.float32) for key, value in reference_energies().load(name)["data"].items()}
    if name == "german_credit":
        design = jnp.c_[(data["X"] - data["X"].mean(0)) / data["X"].std(0), jnp.ones(len(data["y"]))]
        return lambda x: (data["y"] * (design @ x) - jax.nn.softplus(design @ x)).sum() - x @ x / 2
    if name == "nes2000":
        y, ages = data["partyid7"], [data["age_discrete"] == level for level in (2, 3, 4)]
        design = jnp.stack(
            [
                jnp.ones_like(y),
                data["real_ideo"],
                data["race_adj"],
                *ages,
                data["educ1"],
                data["gender"],
                data["income"],
            ],
            1,
        )
        return lambda x: (
            -((y - design @ x[:-1]) ** 2).sum() * jnp.exp(-2 * jnp.maximum(x[-1], -4)) / 2 - (len(y) - 1) * x[-1]
        )

    def schools(x):
        z, mean, scale = x[:-2], x[-2], jnp.exp(jnp.minimum(x[-1], 8))
        misfit = (data["y"] - mean - scale * z) / data["sigma"]
        return jnp.minimum(x[-1], 16 - x[-1]) - ((misfit**2 + z**2).sum() + mean**2 / 25) / 2 - jnp.log1p(scale**2 / 25)

    return schools


def blackjax_sampler(method, name, dim):
    import blackjax
    import jax
    import optax

    log_density = jax_log_density(name)

    def sample(kernel, states, key):
        def step(states, key):
            states, _ = jax.vmap(kernel.step)(jax.random.split(key, CHAINS), states)
            return states, states.position

        return jax.lax.scan(step, states, jax.random.split(key, DRAWS))[1].swapaxes(0, 1)

    @jax.jit
    def chees(start_key, warmup_key, key):
        metric = "diagonal" if "diagonal" in method else None
        warmup = blackjax.chees_adaptation(log_density, CHAINS, mass_matrix_estimation=metric)
        starts = 0.1 * jax.random.normal(start_key, (CHAINS, dim))
        (states, parameters), _ = warmup.run(warmup_key, starts, 0.1, optax.adam(0.25, b1=0, b2=0.95), 300)
        return sample(blackjax.dynamic_hmc(log_density, **parameters), states, key)

    @jax.jit
    def shared_warmup(start_key, key):
        warmup = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
        return warmup.run(key, 0.1 * jax.random.normal(start_key, (dim,)), 1000)[0]

    @jax.jit
    def nuts(state, parameters, key):
        states = jax.tree.map(lambda part: jax.numpy.broadcast_to(part, (CHAINS, *part.shape)), state)
        return sample(blackjax.nuts(log_density, **parameters), states, key)

    def run(seed):
        keys = jax.random.split(jax.random.key(seed), 3)
        return np.asarray(nuts(*shared_warmup(*keys[:2]), keys[2]) if method == "nuts" else chees(*keys))

    return run


def are_right(name, values):
    """Return whether the draws' means and sds match the reference.

    A sampler that is fast but wrong must not count, and the ESS cannot tell: even constant chains have a perfect one.
    """
    energies = reference_energies()
    draws = energies.build(name)[2](torch.tensor(np.array(values)).double()).flatten(0, 1)
    mean, sd = (torch.tensor(energies.load(name)["reference"][key]) for key in ("mean", "sd"))
    return bool(((draws.mean(0) - mean).abs() < 0.2 * sd).all() and ((draws.std(0) - sd).abs() < 0.2 * sd).all())


def pyro_rate(energy, dim):
    """Return the effective samples a second of one Pyro chain, since Pyro needs a process for each chain."""
    from pyro.infer import MCMC, NUTS

    kernel = NUTS(potential_fn=lambda point: energy(point["x"][None])[0], full_mass=True)
    chain = MCMC(kernel, 200, 150, initial_params={"x": torch.zeros(dim)}, disable_progbar=True)
    began = time.perf_counter()
    chain.run()
    elapsed = time.perf_counter() - began
    return smallest_ess(chain.get_samples()["x"][None]) / elapsed


def ours(energy, dim, device, seed):
    return tt.sample(energy, dim, chains=CHAINS, draws=DRAWS, seed=seed, device=device, progress=False).values.cpu()


def measure(name, device):
    """Return each sampler's effective samples a second on the named posterior."""
    with torch.device(device):
        energy, dim, _ = reference_energies().build(name, torch.float32)
    samplers = {"tamed_torch": partial(ours, energy, dim, device)}
    samplers |= {
        f"BlackJAX {label}": blackjax_sampler(label.lower(), name, dim)
        for label in ("NUTS", "ChEES", "ChEES, diagonal")
    }
    rates = {label: [] for label in samplers}
    for seed in range(3):
        for label, sampler in samplers.items():
            began = time.perf_counter()
            values = sampler(seed)
            elapsed = time.perf_counter() - began
            if seed:  # The first call compiles.
                rates[label].append(smallest_ess(values) / elapsed if are_right(name, values) else float("nan"))
    means = {label: float(np.nanmean(values)) for label, values in rates.items()}
    return means | {"Pyro NUTS": pyro_rate(reference_energies().build(name, torch.float32)[0], dim)}
