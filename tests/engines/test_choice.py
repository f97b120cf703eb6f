import numpy as np
import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.compiler.backend import render
from tamed_torch.engines import fused
from tamed_torch.models.energies import ginzburg_landau
from tests.helpers import POSTERIORS, assert_engines_agree, cubic

SDE = tt.TamedEulerSDE


@pytest.mark.parametrize("shape", [(131,), (131, 2), (1, 5), (131, 3, 7)])
@pytest.mark.parametrize("scheme", ["euler", "leimkuhler-matthews"])
def test_engines_agree_on_any_shape(backend, shape, scheme):
    assert_engines_agree(lambda t, x: t.cos() + cubic(x), torch.randn(shape), steps=11, scheme=scheme)


def test_engines_agree_on_kept_states_over_many_short_launches(backend, monkeypatch):
    monkeypatch.setattr(fused.target_for(torch.zeros(0).device), "launch_cost", 5e3)
    x0, ts = torch.randn(1100, 3), [0, 0.01, 0.02, 0.075, 0.2]
    results = [SDE(lambda t, x: t - x, torch.ones(3, 2), engine=e).path(x0, ts, seed=0) for e in ("fused", "eager")]
    torch.testing.assert_close(*results)


def test_the_lattice_energy_fuses(backend):
    assert_engines_agree(SDE.langevin(ginzburg_landau).drift, torch.randn(5, 4, 4, 4))


@pytest.mark.parametrize("name", POSTERIORS)
def test_each_posterior_fuses(posteriors, name):
    energy, dim, _ = posteriors.build(name, torch.float64)
    assert_engines_agree(SDE.langevin(energy).drift, 0.1 * torch.randn(9, dim, dtype=torch.float64), steps=2)


@pytest.mark.parametrize("network", [False, True])
def test_bits_do_not_depend_on_threads_splits_or_resumption(device, network):
    layers = nn.Sequential(nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 2)).requires_grad_(False)
    sde, x0, threads = (
        SDE(layers if network else cubic, engine="fused"),
        torch.randn(300, 2),
        torch.get_num_threads(),
    )
    whole = sde(x0, 50, seed=9)
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            assert torch.equal(sde(x0, 50, seed=9), whole)
    finally:
        torch.set_num_threads(threads)
    parts = [sde(x0[a:b], 50, seed=9, first_path=a) for a, b in ((0, 1), (1, 38), (38, 300))]
    assert torch.equal(torch.cat(parts), whole)
    assert torch.equal(sde(sde(x0, 13, seed=9), 37, seed=9, first_step=13), whole)


def counting():
    calls = []

    def drift(x):
        calls.append(0)
        return -x * (1 + 1e-9 * len(calls))

    return drift


def caught_branch(x):
    try:
        return -x if x.sum() > 0 else x
    except RuntimeError:
        return 0 * x


UNFUSABLE = {
    "mean over paths": lambda x: x.mean(0) - x,
    "roll over paths": lambda x: x.roll(1, 0) - x,
    "flip over paths": lambda x: x.flip(0) - x,
    "first path": lambda x: x[:1] - x,
    "transpose": lambda x: x.T - x,
    "gram matrix": lambda x: -(x @ x.T) @ x / 100,
    "global norm": lambda x: -x / x.norm(),
    "reshape across paths": lambda x: -x.view(2, -1).softmax(1).view_as(x),
    "batch norm": nn.BatchNorm1d(8, affine=False),
    "branch on x": lambda x: -x if x.abs().max() > 2 else x,
    "swallowed branch": caught_branch,
    "numpy": lambda x: torch.from_numpy(-np.sin(x.numpy())),
    "mask": lambda x: -x + x[x > 0].sum() / 100,
    "sort over paths": lambda x: -x.sort(0).values,
    "index over paths": lambda x: -x[x[:, 0].argsort()],
    "histogram": lambda x: torch.zeros(8).index_add(0, x.argmax(1), x[:, 0]) / 10 - x,
    "no rule": lambda x: -torch.special.i1e(x),
    "python state": counting(),
}


@pytest.mark.filterwarnings("ignore:the drift or the noise is not pure")
@pytest.mark.parametrize("name", UNFUSABLE)
def test_auto_never_changes_an_answer(name):
    drift, x0 = UNFUSABLE[name], torch.randn(8, 8)
    torch.testing.assert_close(SDE(drift)(x0, 60, seed=1), SDE(drift, engine="eager")(x0, 60, seed=1))
    assert SDE(drift).explain(x0, 60).startswith("eager: the step cannot be compiled")
    with pytest.raises(tt.FusionError, match=r"cannot run this step: .{10}"):
        SDE(drift, engine="fused")(x0, 60)


def test_a_random_drift_runs_eagerly_on_the_same_numbers():
    results = []
    for engine in ("auto", "eager"):
        torch.manual_seed(0)
        results.append(SDE(lambda x: torch.randn_like(x) - x, engine=engine)(torch.zeros(4, 2), 60, seed=0))
    assert torch.equal(*results)


@pytest.mark.parametrize("shape", [(8, 8), (8, 1), (8,)])
def test_constants_of_each_path_stay_with_their_paths(backend, shape):
    rates, x0 = torch.rand(shape), torch.randn(8, 8)
    assert_engines_agree(lambda x: x0 - rates * x, x0)


def test_weights_and_numbers_are_read_on_each_call(device):
    layer, settings, x0 = nn.Linear(2, 2), {"rate": 1.0, "power": 3}, torch.randn(20, 2)
    sdes = [SDE(lambda x: layer(x) - settings["rate"] * x ** settings["power"], engine=e) for e in ("fused", "eager")]
    for change in (
        lambda: None,
        lambda: layer.weight.data.mul_(-2),
        lambda: settings.update(rate=0.5),
        lambda: settings.update(power=5),
    ):
        change()
        torch.testing.assert_close(*(sde(x0, 20, seed=0) for sde in sdes))


def test_source_holds_no_values_and_does_not_grow_with_the_dimension():
    def source(rate, size):
        return SDE(lambda x: -rate * x - x.roll(1, 1) ** 3).kernel_source(torch.zeros(4, size))

    assert source(1.25, 100) == source(7.5, 100)
    assert source(1.25, 1_000_000).count("\n") == source(1.25, 10_000).count("\n")


def test_auto_leaves_short_runs_and_big_networks_to_torch():
    big = nn.Sequential(nn.Linear(2, 1024), nn.Linear(1024, 1024), nn.Linear(1024, 2))
    assert "too few" in SDE(cubic).explain(torch.zeros(4, 2), 5)
    assert "so large a state" in SDE(cubic).explain(torch.zeros(1, 4_000_000), 100)
    assert "BLAS" in SDE(big).explain(torch.zeros(256, 2), 100)
    assert SDE(cubic).explain(torch.zeros(4, 2), 100).startswith("fused")


@pytest.mark.parametrize("kind", ["linear", "convolution"])
def test_auto_gives_up_a_large_network_before_it_has_recorded_a_step(kind, monkeypatch):
    layers = [nn.Linear(512, 512) if kind == "linear" else nn.Conv1d(256, 256, 3, padding=1) for _ in range(8)]
    x0, lowered = torch.zeros(2, 512) if kind == "linear" else torch.zeros(2, 256, 4), []
    monkeypatch.setattr(fused, "lower", lambda *arguments: lowered.append(arguments))
    assert "BLAS" in SDE(nn.Sequential(*layers), taming="adaptive").explain(x0, 100)
    assert not lowered


def test_a_large_table_or_narrow_data_is_no_reason_to_give_up():
    table, data = torch.randn(2000, 1000), torch.randn(300_000, 4)
    assert SDE(lambda x: table[:, 0][x.abs().long().clamp(max=9)] - x).explain(torch.zeros(64, 1), 100)[:5] == "fused"
    assert SDE(lambda x: -(x @ data.T).sigmoid() @ data).explain(torch.zeros(16, 4), 100)[:5] == "fused"


def test_a_wrong_kernel_is_caught_on_first_use(backend, monkeypatch):
    monkeypatch.setitem(render._FORMS, "atan", "tt_tanh({})")
    monkeypatch.setattr(fused, "_structures", type(fused._structures)())
    monkeypatch.setattr("tamed_torch.engines.choice._warned", set())
    x0 = torch.randn(2000, 2)
    with pytest.warns(tt.FallbackWarning, match="differed from the eager engine") as caught:
        results = [SDE(torch.atan, engine=engine)(x0, 60, seed=0) for engine in ("auto", "auto", "eager")]
    assert len(caught) == 1 and torch.equal(results[0], results[2])


@pytest.mark.filterwarnings("error::tamed_torch.FallbackWarning")
def test_a_saturated_sigmoid_is_no_reason_to_reject_a_kernel():
    torch.manual_seed(1)
    scales = torch.tensor([1.0, 10, 300])
    data = (torch.randn(5000, 3) + 2) * scales
    data[:, 0] = 1
    outcomes = torch.bernoulli((data @ (torch.tensor([-1, 0.5, 0.3]) / scales)).sigmoid())

    def energy(w):
        return -torch.distributions.Bernoulli((w @ data.T).sigmoid()).log_prob(outcomes).sum(1)

    assert tt.sample(energy, 3, ess=600, seed=0).info["engine"] == "fused"


def test_vmap_and_forward_derivatives_run_eagerly():
    sde, x0 = SDE(cubic), torch.randn(3, 4, 2, dtype=torch.float64)
    torch.testing.assert_close(torch.vmap(lambda x: sde(x, 70, seed=0))(x0)[1], sde(x0[1], 70, seed=0))
    _, slope = torch.func.jvp(lambda x: sde(x, 70, seed=0), (x0[0],), (x0[1],))
    torch.testing.assert_close(
        slope, (sde(x0[0] + 1e-6 * x0[1], 70, seed=0) - sde(x0[0] - 1e-6 * x0[1], 70, seed=0)) / 2e-6
    )
