"""A few draws from each sampler kernel, so few that rounding cannot part two engines."""

import torch

import tamed_torch as tt
from tamed_torch.engines.choice import choose
from tamed_torch.sampling import chains
from tamed_torch.sampling.adaptation import bias
from tamed_torch.sampling.kernels import nuts, tempered


def energy(x):
    return (x**2 / 2 + x**4 / 8).sum(1)


def sampler(method, monkeypatch):
    """Return a function from an engine to its draws."""
    monkeypatch.setattr(bias, "measured", lambda *_: bias.Bias(0.0, 0.0, 0))
    for name, value in {"_TUNING_SCANS": (2,), "_SLOWEST_TRIP": 1, "_MOST_LEAPFROGS": 3}.items():
        monkeypatch.setattr(tempered, name, value)
    for limit in ("_SHORTEST_ROUND", "_LONGEST_ROUND"):
        monkeypatch.setattr(nuts, limit, 3)
    options = {"chains": 2, "method": method, "seed": 0, "dim": 5}
    if method == "tempered":  # It must learn its steps, so every engine goes on from one warm-up.
        options = {"resume": tt.sample(energy, draws=1, warmup=30, engine="eager", **options)}
    else:
        options |= {"warmup": 0, "dt": 0.1}
    options |= {"dim": tt.Polytope(-torch.eye(5), torch.ones(5))} if method == "billiard" else {}

    def draws(engine):
        # A resumed run would keep the engine of its warm-up.
        monkeypatch.setattr(chains, "choose", lambda *given, **more: choose(*given[:3], engine, **more))
        return tt.sample(energy, draws=3, **options).values

    return draws
