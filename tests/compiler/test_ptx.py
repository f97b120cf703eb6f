"""The PTX that NVRTC makes of each kind of kernel is executed, and compared with the eager engine."""

import concurrent.futures

import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.brownian import noise
from tamed_torch.compiler.backend import fill
from tamed_torch.engines import fused
from tamed_torch.sampling.kernels import KERNELS
from tests import cuda_on_host, short_runs
from tests.compiler.test_within_path import regression
from tests.equations import simple
from tests.helpers import cubic
from tests.ptx.machine import DeviceFault

SDE = tt.TamedEulerSDE
MAPPINGS = pytest.mark.parametrize("blocks", [False, True], ids=["threads", "blocks"])
TIMES = [0, 0.13, 0.3]


def path(drift, x0, engine, times=TIMES, **options):
    return SDE(drift, 0.5, 0.1, engine=engine, check=False, **options).path(x0, times, seed=0)


def tolerance(drift, x0, engine):
    sde, options = simple(lambda t, y: drift(y), lambda t, y: 0 * y + t), {"engine": engine, "seed": 0}
    return tt.sdeint(sde, x0, [0, 0.2], dt=0.1, method="euler", adaptive=True, atol=0.01, options=options)


def srk(drift, x0, engine):
    sde = simple(lambda t, y: drift(y), lambda t, y: 0.3 * y)
    return tt.sdeint(sde, 2 * x0, [0, 0.2], dt=0.1, options={"engine": engine, "seed": 0})


def events(drift, x0, engine, **options):
    sde = SDE(drift, 1.0, 0.1, bounds=(-1.6, 1.6), engine=engine, check=False)
    found = tt.solve(sde, x0, TIMES, seed=0, stop=lambda t, y: 1 - y, integrals={"y": lambda t, y: t * y}, **options)
    return torch.cat([each.flatten() for each in (found.ys, found.integrals["y"], found.survival)])


def ring(u):
    return u.roll(1, 1) + u.roll(-1, 1) - 2 * u


def inertia(drift, x0, engine):
    sde = SDE.langevin(lambda x: -(x * drift(x)).sum(1), friction=1.0, dt=0.1, engine=engine, check=False)
    return sde.path(x0, TIMES, seed=0)


# Each kind has the shape of a path, and a function of the drift, the start and the engine.
KINDS = {
    "fixed steps": ((37,), path),
    "the guard": ((3,), lambda f, x0, engine: path(f, 2 * x0, engine, taming="adaptive")),
    "the guard on srk": ((2,), srk),
    "a tolerance": ((2,), tolerance),
    "walls, a soft stop and integrals": ((2,), lambda *given: events(*given, soft=True)),
    "walls, a reset and integrals": ((2,), lambda *given: events(*given, reset=lambda t, y: y / 2)),
    "a linear part": ((40,), lambda *given: path(*given, linear=ring)),
    "a guarded linear part": ((3,), lambda *given: path(*given, [0, 0.2], linear=ring, taming="adaptive")),
    "friction": ((2, 3), inertia),
}


def with_gradients(kind, engine):
    shape, solve = KINDS[kind]
    x0 = torch.linspace(-1.5, 0.9, 3 * torch.Size(shape).numel(), dtype=torch.float64).view(3, *shape).requires_grad_()
    scale = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    result = solve(lambda x: scale * cubic(x), x0, engine)
    return result, *torch.autograd.grad(result.sin().sum(), (x0, scale))


def assert_mapping(host, blocks):
    assert host.driver.launches and all(each.barriers.any() == blocks for each in host.driver.launches)


@MAPPINGS
@pytest.mark.parametrize("kind", KINDS)
def test_values_and_gradients(kind, blocks, monkeypatch, kernel_steps):
    expected = with_gradients(kind, "eager")
    host = cuda_on_host.install(monkeypatch, blocks)
    torch.testing.assert_close(with_gradients(kind, "fused"), expected, rtol=1e-9, atol=1e-9)
    assert kernel_steps["forward"] >= kernel_steps["backward"] >= 2
    assert_mapping(host, blocks)


@pytest.mark.filterwarnings("ignore::tamed_torch.ConvergenceWarning")
@MAPPINGS
@pytest.mark.parametrize("method", KERNELS)
def test_each_sampler_kernel(method, blocks, monkeypatch):
    draws = short_runs.sampler(method, monkeypatch)
    host = cuda_on_host.install(monkeypatch, blocks)
    torch.testing.assert_close(got := draws("fused"), draws("eager"), atol=1e-3, rtol=0)
    assert got.std(1).any()
    assert_mapping(host, blocks)


def filled(host, dtype=torch.float32):
    rows = torch.tensor([0, 5, 2**32 - 3])
    request = noise.Source(2**50 + 3, 11, 37, dtype, torch.device("cpu")), rows, rows % 7, 5
    return fill.fill_blocks(host.target, *request), noise.fill_blocks(*request)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_launch_draws_a_block_of_noise(dtype, monkeypatch):
    host = cuda_on_host.install(monkeypatch)
    torch.testing.assert_close(*filled(host, dtype))
    assert len(host.driver.launches) == 1


def network(width):
    return nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 2))


@pytest.mark.parametrize(
    ("make", "shape", "blocks", "goes_back"),
    [
        (lambda: network(8), (4100, 2), False, True),
        (lambda: network(32), (40, 2), True, False),
        (lambda: regression(301, 7), (3, 7), True, True),
        (lambda: cubic, (2, 13_000), True, True),  # This arena is too large for shared memory.
    ],
)
def test_what_the_cost_model_for_cuda_chooses(make, shape, blocks, goes_back, monkeypatch, kernel_steps):
    drift, x0 = make(), torch.randn(shape, requires_grad=True)
    inputs, results = [x0, *(drift.parameters() if isinstance(drift, nn.Module) else ())], []
    host = cuda_on_host.install(monkeypatch, blocks=None)
    for engine in ("eager", "auto"):
        x = SDE(drift, 0.3, 0.01, engine=engine, check=False)(x0, 16, seed=0)
        results.append((x, *torch.autograd.grad(x.sin().sum() / len(x), inputs)))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)
    assert (kernel_steps["forward"] > 0, kernel_steps["backward"] > 0) == (True, goes_back)
    assert_mapping(host, blocks)


def test_a_backward_pass_on_another_thread_finds_its_context(monkeypatch, kernel_steps):
    """On a GPU, autograd runs on a thread of its own."""
    expected, grad = with_gradients("fixed steps", "eager"), torch.autograd.grad
    cuda_on_host.install(monkeypatch)
    x0 = torch.linspace(-1.5, 0.9, 111, dtype=torch.float64).view(3, 37).requires_grad_()
    scale = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    loss = path(lambda x: scale * cubic(x), x0, "fused").sin().sum()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        torch.testing.assert_close(pool.submit(grad, loss, (x0, scale)).result(), expected[1:])
    assert kernel_steps["backward"]


def planted(old, new):
    def edit(source):
        assert old in source
        return source.replace(old, new)

    return edit


@pytest.mark.parametrize(
    ("blocks", "old", "new", "fault"),
    [
        (True, "__syncthreads();", "", "race"),
        (False, "a.end", "(1ll << 60)", "out of bounds"),
        (True, "a.end", "(1ll << 60)", "out of bounds"),
    ],
)
def test_a_planted_fault_is_caught(blocks, old, new, fault, monkeypatch):
    monkeypatch.setattr(fused, "check_against_eager", lambda *_: None)
    cuda_on_host.install(monkeypatch, blocks, planted(old, new))
    with pytest.raises(DeviceFault, match=fault):
        path(lambda x: x.flip(1) - x**3, torch.ones(3, 201) if blocks else torch.ones(3, 1), "fused")


def test_a_noise_kernel_without_its_bounds_check_is_caught(monkeypatch):
    with pytest.raises(DeviceFault, match="out of bounds"):
        filled(cuda_on_host.install(monkeypatch, edit=planted("if (row >= f.rows) return;", "")))
