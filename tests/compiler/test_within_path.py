"""The mapping whose lanes run within a path: against eager, and to the bit against the mapping across paths."""

import os
import shutil
import subprocess
import sys

import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.models.energies import FORMULAS
from tests import cuda_on_host
from tests.compiler.test_operations import GROUPS, assert_alike, gradient
from tests.equations import simple
from tests.helpers import ROOT, assert_engines_agree, cubic

SDE = tt.TamedEulerSDE


def particles(x):
    gaps = x[:, :, None] - x[:, None]
    weights = torch.exp(-gaps.square().sum(-1, keepdim=True))
    return (weights * gaps).sum(2) - 0.5 * (weights * gaps).sum(1) - x**3


def field(x):
    return x.roll(1, 1) + x.roll(-1, 2) + x.roll((2, 3), (1, 2)) - 3 * x - x**3 + x.mean((1, 2), keepdim=True)


def regression(rows, columns):
    data = torch.randn(rows, columns) / rows**0.5
    return lambda x: -(x @ data.T.to(x)).sigmoid() @ data.to(x)


def looking_up(x):
    return torch.cat([x[:, :3].cumsum(1), x[:, 4:].sin(), x.gather(1, x.argmax(1, keepdim=True))], 1) - x**3 / 8


DRIFTS = {
    "particles": (lambda: particles, (67, 3)),
    "field": (lambda: field, (45, 131)),
    "regression": (lambda: regression(1501, 7), (7,)),
    "network": (lambda: nn.Sequential(nn.Linear(5, 75), nn.LayerNorm(75), nn.Tanh(), nn.Linear(75, 5)), (5,)),
    "looking up": (lambda: looking_up, (41,)),
    "one number": (lambda: cubic, ()),
}


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("taming", ["norm", "adaptive"])
@pytest.mark.parametrize("name", DRIFTS)
def test_a_path_has_the_same_bits_in_either_mapping_on_any_threads(name, taming, lanes_within, threads):
    make, shape = DRIFTS[name]
    drift, x0, times = make(), 2 * torch.randn(3, *shape), [0, 0.13, 0.5]

    @torch.no_grad()
    def run(paths, engine="fused"):
        sde = SDE(drift, 0.3, 0.05, taming=taming, engine=engine, check=False)
        return sde.path(x0[paths], times, seed=4, first_path=paths.start)

    lanes_within(False)
    across = run(slice(0, 3))
    lanes_within()
    for count in (1, 2, 5):
        threads(count)
        assert torch.equal(run(slice(0, 3)), across)
    assert torch.equal(run(slice(2, 3)), across[:, 2:])


@pytest.mark.parametrize("group", ["reductions", "layers", "rewritten", "movement"])
def test_operations_and_their_gradients(group, lanes_within):
    lanes_within()
    assert_alike([*GROUPS[group], *map(gradient, GROUPS[group])], torch.randn(3, 6, dtype=torch.float64))


def solved_with_gradients(name, engine, taming, steps=5):
    torch.manual_seed(1)
    make, shape = DRIFTS[name]
    drift, scale = make(), torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    weights = list(drift.double().parameters()) if isinstance(drift, nn.Module) else []
    x0 = torch.randn(2, *shape, dtype=torch.float64, requires_grad=True)
    x = SDE(lambda x: scale * drift(x), 0.3, 0.05, taming=taming, engine=engine, check=False)(x0, steps, seed=0)
    return x, *torch.autograd.grad(x.sin().sum(), (x0, scale, *weights))


@pytest.mark.parametrize("taming", ["norm", "adaptive"])
@pytest.mark.parametrize("name", DRIFTS)
def test_values_and_gradients(name, taming, lanes_within, kernel_steps):
    lanes_within()
    torch.testing.assert_close(*(solved_with_gradients(name, engine, taming) for engine in ("fused", "eager")))
    assert kernel_steps["backward"] == 5


@pytest.mark.parametrize("name", ["particles", "regression", "network", "looking up"])
def test_the_ptx_of_cuda_blocks(name, monkeypatch, lanes_within, kernel_steps):
    lanes_within()
    cuda_on_host.install(monkeypatch, blocks=True)
    taming = "adaptive" if name == "looking up" else "norm"
    torch.testing.assert_close(*(solved_with_gradients(name, engine, taming, 2) for engine in ("fused", "eager")))
    assert kernel_steps["backward"] == 2


@pytest.mark.parametrize("on_cuda", [False, True])
def test_a_kernel_stops_where_an_assumption_fails(on_cuda, monkeypatch, lanes_within, kernel_steps):
    lanes_within()
    if on_cuda:
        cuda_on_host.install(monkeypatch, blocks=True)
    assert_engines_agree(lambda t, x: -x if t < 0.32 else x.cos(), torch.randn(2, 37), steps=12)
    assert kernel_steps["forward"] == 11


def test_noise_is_the_same_across_a_carry_of_its_counter(lanes_within):
    lanes_within()
    runs = (SDE(cubic, engine=e)(torch.zeros(1, 400), 2, seed=1, first_step=2**32 // 100) for e in ("fused", "eager"))
    torch.testing.assert_close(*runs)


def test_the_sampler_and_srk_agree_to_the_bit_in_either_mapping(lanes_within):
    results = []
    for within in (False, True):
        lanes_within(within)
        draws = tt.sample(FORMULAS["quartic"], 37, chains=4, warmup=100, draws=2000, seed=0, engine="fused")
        sde = simple(lambda t, y: t.cos() + cubic(y), lambda t, y: y.cos())
        ys = tt.sdeint(sde, torch.full((2, 37), 4.0), [0, 0.15, 1], dt=0.1, options={"seed": 0, "engine": "fused"})
        results.append((draws.values, ys))
    assert all(map(torch.equal, *results))


@pytest.mark.parametrize(("shape", "within"), [((1, 300, 300), True), ((3, 2000), True), ((500, 20), False)])
def test_the_call_alone_chooses_the_mapping(shape, within):
    reason = SDE(cubic).explain(torch.zeros(shape), 100)
    assert reason.startswith("fused") and ("within" in reason) == within


def test_cpu_teams_are_clean_under_threadsanitizer():
    runtime = subprocess.run(["c++", "-print-file-name=libtsan.so"], capture_output=True, text=True).stdout.strip()
    if not runtime.startswith("/") or not shutil.which("setarch"):
        pytest.skip("ThreadSanitizer, or setarch to lay out memory for it, is not installed")
    command = ["setarch", "-R", "env", f"LD_PRELOAD={runtime}", sys.executable, "-m", "tests.sanitized"]
    settings = {"OMP_NUM_THREADS": "1", "TSAN_OPTIONS": "ignore_noninstrumented_modules=1 exitcode=0"}
    result = subprocess.run(command, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True)
    clean, _, planted = result.stderr.partition("WITHOUT ORDERING")
    assert "ThreadSanitizer" not in clean and "data race" in planted, result.stderr[-3000:]
