"""A GPU's block for each path, from its PTX: how long a step is, its bits, and which engine gets a long sum."""

import pytest
import torch

import tamed_torch as tt
from experiments.serial_counts import first_loop, logistic, step_count, varying_intercepts
from tamed_torch.engines import fused
from tests import cuda_on_host
from tests.compiler.test_within_path import particles, regression


@pytest.mark.parametrize(
    ("model", "rows", "size", "method"),
    [
        (logistic, 1000, 25, "thmc"),
        (logistic, 1009, 40, "mams"),
        (logistic, 3001, 3, "thmc"),
        (varying_intercepts, 919, 85, "thmc"),
    ],
)
def test_a_regression_takes_at_most_3000_serial_instructions_a_step(model, rows, size, method):
    count = step_count(model(rows, size), size, method=method)
    assert 500 < count.instructions <= 3000 and count.barriers <= 40


def test_the_real_credit_data_do_too(posteriors):
    assert step_count(*posteriors.build("german_credit", torch.float32)[:2]).instructions <= 3000


def by_groups(index):
    residuals = torch.linspace(-1, 1, len(index))
    return lambda x: x.index_add(1, index, residuals - x[:, index].tanh()) / 50


def windows(x):
    """The gradient of overlapping windows adds to positions that are known when the kernel is built."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return -torch.autograd.grad(x.unfold(1, 17, 1).mean(2).cos().sum(), x)[0]


def several_regressions(x):
    data = torch.linspace(-9, 9, 2 * 211 * 6, dtype=x.dtype).sin().view(2, 211, 6)
    return -torch.einsum("pgk,gkn->pgn", torch.einsum("pgn,gkn->pgk", x, data).tanh(), data) / 100


def long_reductions(x):
    waves = (x[:, :, None] * torch.linspace(0, 3, 333, dtype=x.dtype)).sin()
    return waves.mean(2) - waves.flatten(1).logsumexp(1, keepdim=True) * x / 9 + waves[:, :, :21].amax(2)


LONG_SUMS = {
    "whole parts": (lambda: regression(1000, 25), (25,)),
    "terms left over": (lambda: regression(1009, 7), (7,)),
    "few outputs": (lambda: regression(2500, 2), (2,)),
    "a batch of products": (lambda: several_regressions, (2, 6)),
    "groups": (lambda: by_groups(torch.randint(9, (401,))), (9,)),
    "windows": (lambda: windows, (35,)),
    "reductions": (lambda: long_reductions, (5,)),
    "pairs": (lambda: particles, (37, 3)),
}


@pytest.mark.parametrize("name", LONG_SUMS)
def test_a_long_sum_is_right_and_has_the_same_bits_in_either_mapping_and_any_batch(name, monkeypatch):
    make, shape = LONG_SUMS[name]
    drift, x0 = make(), torch.randn(3, *shape)

    def run(paths, blocks, engine="fused"):
        cuda_on_host.install(monkeypatch, blocks)
        monkeypatch.setattr(fused, "_structures", type(fused._structures)())
        sde = tt.TamedEulerSDE(drift, 0.3, 0.05, taming="norm", engine=engine, check=False)
        return sde(x0[paths], 3, seed=4, first_path=paths.start)

    on_threads = run(slice(0, 3), blocks=False)
    torch.testing.assert_close(on_threads, run(slice(0, 3), False, "eager"))
    assert torch.equal(run(slice(0, 3), blocks=True), on_threads)
    assert torch.equal(run(slice(2, 3), blocks=True), on_threads[2:])


@pytest.mark.parametrize("shape", [(), (3, 1), (33,)])
def test_no_spare_thread_reads_a_cell_that_another_updates(shape, monkeypatch, lanes_within, kernel_steps):
    """The stand-in raises on a race. A state of one number is updated in place, from a cell that all could read."""
    lanes_within()
    cuda_on_host.install(monkeypatch, blocks=True)
    x0 = torch.randn(2, *shape)
    sdes = (tt.TamedEulerSDE(torch.sin, taming="norm", engine=engine, check=False) for engine in ("fused", "eager"))
    torch.testing.assert_close(*(sde(x0, 4, seed=0) for sde in sdes))
    assert kernel_steps["forward"] == 4


@torch.no_grad()
def choice(energy, size, chains):
    return fused.Traced(*first_loop(energy, size, chains)).recommendation(is_cuda=True)


@pytest.mark.parametrize(("chains", "very_long"), [(4, 100_000), (216, 30_000)])
def test_blocks_take_long_sums_and_cublas_takes_very_long_ones(chains, very_long):
    assert choice(logistic(5000, 25), 25, chains) == (True, None)
    assert "cuBLAS" in choice(logistic(very_long, 25), 25, chains).objection


def test_the_chains_that_fill_a_gpu_get_a_block_each_even_for_a_small_model():
    assert choice(varying_intercepts(8, 8), 8, 216) == (True, None)


@pytest.mark.parametrize("method", ["thmc", "mams"])
@torch.no_grad()
def test_a_samplers_chain_has_the_same_bits_in_either_mapping(method, monkeypatch):
    loop, state, span = first_loop(logistic(301, 6), 6, 3, method=method)
    results = []
    for blocks in (False, True):
        cuda_on_host.install(monkeypatch, blocks)
        monkeypatch.setattr(fused, "_structures", type(fused._structures)())
        runner = fused.Fused(fused.Traced(loop, state, span), state, span)
        results.append(runner.run(state, span).state)
    assert all(map(torch.equal, *results)) and not all(map(torch.equal, results[0], state))
