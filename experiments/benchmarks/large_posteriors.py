"""This benchmark times a large posterior until every coordinate has a bulk and tail ESS of 1,000.

The time includes the warm-up. `sample(ess=1000)` has to find out when to stop, and waits for R-hat too. The peer is
spared both: its time is that of its warm-up, plus that of its draws scaled to exactly this ESS.
"""

import os
import statistics
import sys
import time

import numpy as np
import torch

import tamed_torch as tt
from experiments.benchmarks.timing import with_empty_caches

ESS, SEEDS = 1000, (1, 2, 3)
# Each setting gives the warm-up iterations, and whether the mass matrix has a low rank. With less warm-up than this,
# nutpie's ESS a second falls.
NUTPIE_SETTINGS = {"counts": [(150, False), (400, False)], "rows": [(100, False), (100, True)]}
NUTPIE_DRAWS = {"counts": 1000, "rows": 400}


def counts_data():
    return torch.poisson(torch.exp(1 + torch.sin(torch.arange(2000) / 50)), torch.Generator().manual_seed(0))


def rows_data():
    generator = torch.Generator().manual_seed(0)
    design, truth = torch.randn(100_000, 20, generator=generator), torch.randn(20, generator=generator) / 2
    return design, torch.bernoulli(torch.sigmoid(design @ truth), generator=generator)


def energy_of(name, device="cpu"):
    if name == "counts":
        counts = counts_data().to(device)
        return lambda x: 50 * (x[:, 1:] - x[:, :-1]).square().sum(1) + (x.exp() - counts * x).sum(1), 2000
    design, outcomes = (each.to(device) for each in rows_data())

    def logistic(x):
        logits = x @ design.T
        return (torch.nn.functional.softplus(logits) - outcomes * logits).sum(1) + x.square().sum(1) / 2

    return logistic, 20


def pymc_model(name):
    """Return the posterior as a PyMC model of bare potentials, which cost PyMC less than its distributions do."""
    import pymc

    with pymc.Model() as model:
        if name == "counts":
            x = pymc.Flat("x", shape=2000)
            pymc.Potential(
                "U", (counts_data().numpy() * x - pymc.math.exp(x)).sum() - 50 * ((x[1:] - x[:-1]) ** 2).sum()
            )
        else:
            design, outcomes = (each.double().numpy() for each in rows_data())
            x = pymc.Normal("x", shape=20)
            logits = pymc.math.dot(design, x)
            pymc.Potential("U", (outcomes * logits - pymc.math.log1pexp(logits)).sum())
    return model


def timed(function, **options):
    began = time.perf_counter()
    return function(**options), time.perf_counter() - began


def smallest_ess(values):
    import arviz

    data = arviz.convert_to_dataset(np.asarray(values, np.float64))
    return min(float(arviz.ess(data, method=method)["x"].min()) for method in ("bulk", "tail"))


def summary(values):
    """Return the mean over the coordinates of the squared mean, and that of the standard deviation."""
    values = np.asarray(values, np.float64)
    return (values.mean((0, 1)) ** 2).mean(), values.std((0, 1)).mean()


def scaled(run, draws):
    """Return the seconds of the warm-up, plus those of the draws scaled to the target ESS, and the draws' summary."""
    warm_up = timed(run, draws=1)[1]
    values, whole = timed(run, draws=draws)
    return warm_up + (whole - warm_up) * ESS / smallest_ess(values), *summary(values)


def ours(name, device):
    energy, dim = energy_of(name, device)

    def run(seed):
        return tt.sample(energy, dim, ess=ESS, seed=seed, progress=False)

    draws, cold = timed(run, seed=SEEDS[0])
    times = [timed(run, seed=seed)[1] for seed in SEEDS]
    return cold - times[0], statistics.median(times), *summary(draws.values.cpu())


def with_nutpie(name, device):
    import nutpie

    model, compiling = timed(nutpie.compile_pymc_model, model=pymc_model(name))

    def seconds(tune, low_rank):
        def run(draws):
            trace = nutpie.sample(
                model, draws=draws, tune=tune, chains=os.cpu_count(), seed=SEEDS[0], save_warmup=False,
                progress_bar=False, low_rank_modified_mass_matrix=low_rank,
            )  # fmt: skip
            return trace.posterior["x"].values

        return scaled(run, NUTPIE_DRAWS[name])

    return compiling, *min(seconds(*settings) for settings in NUTPIE_SETTINGS[name])


def measured(contestant, name, device):
    """Return the seconds that a sampler takes to compile and to reach the target ESS, and its draws' summary."""
    # nutpie's chains already have a core each, so more threads would only compete with them.
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1") if contestant is with_nutpie else {}
    return with_empty_caches(__file__, contestant.__name__, name, device, **threads)


def seconds_to_an_ess(options):
    for name in NUTPIE_SETTINGS:
        building, own, *found = measured(ours, name, options.device)
        compiling, peer, *expected = measured(with_nutpie, name, options.device)
        np.testing.assert_allclose(found, expected, rtol=0.05)
        yield f"{name}, tamed_torch", f"{own:.1f} s | compiling {building:.1f} s"
        yield f"{name}, nutpie", f"{peer:.1f} s, {peer / own:.1f}× | compiling {compiling:.1f} s"


if __name__ == "__main__":
    print(*globals()[sys.argv[1]](*sys.argv[2:]))
