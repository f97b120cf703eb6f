"""An energy must be a fixed function of each chain's own point."""

import itertools
import random
import threading

import numpy as np
import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.models.energies import gaussian
from tamed_torch.sampling import chains
from tests.helpers import assert_moment


@pytest.fixture
def no_steps(monkeypatch):
    monkeypatch.setattr(chains.Chains, "_build", lambda self: pytest.fail("the refusal came too late"))


OWN, OWN_NUMPY, BATCHES = torch.Generator(), np.random.default_rng(0), itertools.cycle([0.0, 0.1, 0.2])
DROPOUT = nn.Dropout(0.1)


@pytest.mark.parametrize(
    ("energy", "words"),
    [
        (lambda x: gaussian(x) + 0.3 * torch.randn(len(x)), "random numbers from torch"),
        (lambda x: gaussian(DROPOUT(x)), "random numbers from torch"),
        (lambda x: gaussian(x - float(np.random.rand() < 1e-3)), "random numbers from NumPy"),
        (lambda x: gaussian(x - random.choice([0] * 999 + [1])), "random numbers from Python"),
        (lambda x: gaussian(x) + 0.3 * torch.randn(len(x), generator=OWN), "random numbers or keeps state"),
        (lambda x: gaussian(x - OWN_NUMPY.normal()), "random numbers or keeps state"),
        (lambda x: gaussian(x - next(BATCHES)), "random numbers or keeps state"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"init": torch.ones(1, 2)}], ids=["drawn", "one chain"])
def test_a_random_energy_is_refused_at_once(energy, words, options, no_steps):
    with pytest.raises(ValueError, match=words):
        tt.sample(energy, 2, seed=0, **options)


NORMALISE = nn.BatchNorm1d(2)
MIXERS = {
    "sum": lambda x: gaussian(x) + x.abs().sum(),
    "mean": lambda x: gaussian(x - x.mean(0)),
    "detached": lambda x: gaussian(x - 0.5 * x.mean(0).detach()),
    "neighbour": lambda x: gaussian(x) + gaussian(x - x.roll(1)),
    "batch norm": lambda x: gaussian((x + 1) * NORMALISE(x)),
}


@pytest.mark.parametrize("name", MIXERS)
@pytest.mark.parametrize(
    ("unit", "options"), [(1, {}), (1e4, {}), (1e-4, {}), (1, {"init": torch.zeros(2, 2)}), (1, {"chains": 20_000})]
)
def test_an_energy_that_mixes_chains_is_refused_at_once(name, unit, options, no_steps):
    with pytest.raises(ValueError, match=r"mixes chains.*\.sum\(1\)"):
        tt.sample(lambda x: MIXERS[name](x / unit), 2, draws=10, seed=0, **options)


def test_mixing_that_a_far_start_hides_is_refused_after_warm_up():
    with pytest.raises(ValueError, match="mixes chains"):
        tt.sample(lambda x: gaussian(x - 1e4) + 0.02 * (x - 1e4).tanh().sum(), 2, chains=16, draws=10, seed=0)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_that_depends_on_other_chains_is_no_fault(unit, dtype):
    def energy(x):  # The shift cancels, but for rounding.
        z = x / unit
        shift = 30 + z.detach().tanh().max()
        return (gaussian(z) + shift) - shift

    values = tt.sample(energy, init=unit * torch.randn(32, 2, dtype=dtype), draws=100, seed=0, engine="eager").values
    assert_moment((values / unit) ** 2, 1.0)


def test_the_remedies_and_harmless_uses_of_generators_pass():
    network, lazy = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout()).eval(), []

    def energy(x):
        lazy.extend([] if lazy else [torch.rand(())])
        return gaussian(network(x)) + lazy[0]

    stop = threading.Event()

    def draw():
        while not stop.wait(1e-4):
            random.random()

    thread = threading.Thread(target=draw)
    thread.start()
    try:
        assert_moment(tt.sample(energy, 2, draws=100, seed=0).values ** 2, 1.0)
    finally:
        stop.set()
        thread.join()


def test_data_that_are_broadcast_along_the_chains_are_refused():
    rows = torch.randn(16)
    with pytest.raises(ValueError, match="different targets"):
        tt.sample(lambda x: (x[:, 0] - rows) ** 2, 1, chains=16, seed=0)
