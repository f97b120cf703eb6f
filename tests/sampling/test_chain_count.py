"""The number of chains under `ess=`. A GPU is a mock of its properties."""

from types import SimpleNamespace

import pytest
import torch

import tamed_torch as tt
from tamed_torch.sampling import sample as sample_module
from tamed_torch.sampling.chain_count import chains_for
from tamed_torch.support.ranks import Ranks

GPU, ALONE = torch.device("cuda", 1), Ranks(False)


@pytest.fixture
def gpu(monkeypatch):
    def install(processors, gigabytes=40):
        properties = {GPU: SimpleNamespace(multi_processor_count=processors, total_memory=gigabytes << 30)}
        monkeypatch.setattr(torch.cuda, "get_device_properties", properties.__getitem__)

    return install


@pytest.mark.parametrize("ess", [100, 4000, 10**5, 10**8])
@pytest.mark.parametrize("processors", [20, 40, 108, 132])
def test_every_multiprocessor_gets_the_same_number_of_chains(processors, ess, gpu):
    gpu(processors)
    chains = chains_for(ess, 10, GPU, ALONE)
    assert chains >= 128 and chains % processors == 0 and 2 <= chains // processors <= 8


def test_a_larger_request_gets_more_chains(gpu):
    gpu(108)
    assert [chains_for(ess, 10, GPU, ALONE) for ess in (1000, 10**5, 10**6)] == [216, 432, 864]


def test_a_large_state_gets_only_the_chains_whose_draws_fit(gpu):
    gpu(108, gigabytes=16)
    assert [chains_for(10**6, size, GPU, ALONE) for size in (100, 1000, 10**6)] == [864, 432, 128]


def test_all_ranks_fill_their_gpus_with_the_first_ranks_count(gpu):
    gpu(108)
    assert chains_for(1000, 10, GPU, SimpleNamespace(size=4, first=lambda own: own)) == 4 * 216
    assert chains_for(1000, 10, GPU, SimpleNamespace(size=4, first=lambda own: 320)) == 320


@pytest.mark.parametrize(
    ("ess", "size", "chains"), [(400, 10, 16), (400, 1000, 4), (8000, 10, 32), (10**4, 1000, 32), (10**7, 10, 128)]
)
def test_a_cpu_runs_the_chains_of_release_0_2(ess, size, chains):
    assert chains_for(ess, size, torch.device("cpu"), ALONE) == chains


@pytest.mark.parametrize(
    ("given", "chains"),
    [({}, 140), ({"init": torch.zeros(1, 2)}, 140), ({"chains": 8}, 8), ({"init": torch.eye(6, 2)}, 6)],
)
def test_sample_fills_the_gpu_unless_the_user_has_set_the_chains(given, chains, gpu, monkeypatch):
    gpu(70)
    monkeypatch.setattr(sample_module, "chains_for", lambda ess, size, _, ranks: chains_for(ess, size, GPU, ranks))
    draws = tt.sample(lambda x: x.square().sum(1) / 2, 2, ess=400, seed=0, engine="eager", **given)
    assert len(draws.values) == chains
