"""What the eager engine does on a GPU, and torch's settings for one, as far as a CPU can stand in."""

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import tamed_torch as tt
from tamed_torch.brownian import noise
from tamed_torch.compiler.backend import cuda, fill, nvrtc
from tamed_torch.engines import fused, graphs
from tamed_torch.engines.normals import eager_engine
from tamed_torch.engines.recording import record_step
from tamed_torch.loop import Span
from tamed_torch.solving.composition import loop_of
from tamed_torch.solving.timetable import tabulated
from tests import cuda_on_host
from tests.helpers import cubic, needs_nvrtc

SDE = tt.TamedEulerSDE


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_launch_draws_a_block_of_noise(dtype, monkeypatch):
    needs_nvrtc()
    assert nvrtc.compile_cubin(fill._source(cuda.DIALECT, dtype), 80)[0].startswith(b"\x7fELF")
    host, rows = cuda_on_host.install(monkeypatch), torch.tensor([0, 5, 2**32 - 3])
    request = noise.Source(2**50 + 3, 11, 37, dtype, torch.device("cpu")), rows, rows % 7, 5
    torch.testing.assert_close(fill.fill_blocks(host.target, *request), noise.fill_blocks(*request))
    assert len(host.driver.launches) == 1


def frozen(work, device):
    """As a CUDA graph does, it repeats the operations on the same memory, and runs no Python of the user's."""
    results, program = work(), make_fx(work)()
    return lambda: torch._foreach_copy_(results, program()), results


def refusing(work, device):
    raise RuntimeError("operation not permitted when stream is capturing")


def stuck(work, device):
    return tuple, work()


def run_graphed(drift):
    x0, span = torch.randn(20, 3), Span(range(100), 0)
    driver = SDE(drift)._driver(x0)
    problem = driver.problem._replace(equation=tabulated(driver.problem.equation, span.steps))
    loop = loop_of(problem, driver.solver, driver.start(x0), False)
    replayed = graphs.graphed(loop, record_step(loop, (x0,), span), 100)
    return [eager_engine(each).run((x0,), span).state[0] for each in (loop, replayed)]


@pytest.mark.parametrize(("capture", "most_calls"), [(frozen, 110), (refusing, 210)])
def test_a_graph_replays_the_step_or_gives_way(capture, most_calls, monkeypatch):
    monkeypatch.setattr(graphs, "capture", capture)
    calls = []
    torch.testing.assert_close(*run_graphed(lambda t, x: calls.append(0) or x.mean(0) + t.cos() + cubic(x)))
    assert most_calls - 10 < len(calls) <= most_calls


def test_a_wrong_graph_is_caught(monkeypatch):
    monkeypatch.setattr(graphs, "capture", stuck)
    with pytest.warns(tt.FallbackWarning, match="CUDA graph differed"):
        torch.testing.assert_close(*run_graphed(cubic))


def test_time_that_python_reads_is_never_captured(monkeypatch):
    monkeypatch.setattr(graphs, "capture", frozen)
    torch.testing.assert_close(*run_graphed(lambda t, x: -x if t < 0.5 else x.cos()))


@pytest.mark.cuda
def test_a_real_graph_and_a_model_that_is_fitted_on_the_gpu():
    x0 = torch.randn(300, 4, device="cuda")
    runs = (SDE(lambda x: x.mean(0) + cubic(x), engine=engine)(x0, 200, seed=0) for engine in ("auto", "eager"))
    torch.testing.assert_close(*runs)
    sde = tt.fit(torch.randn(500).cumsum(0), 0.1, steps=5, device="cuda")
    assert all(weight.is_cuda for weight in sde.parameters())


def test_a_new_kernel_is_recorded_and_checked_without_tf32(monkeypatch):
    monkeypatch.setattr(fused, "_checked_sources", set())
    products, seen = torch.backends.cuda.matmul, []
    before, products.fp32_precision = products.fp32_precision, "tf32"
    try:
        SDE(lambda x: seen.append(products.fp32_precision) or -x, engine="fused")(torch.ones(4, 2), 9)
        assert seen[:2] == ["tf32"] * 2  # The plain steps at the start.
        assert set(seen[2:]) == {"ieee"} and len(seen) >= 9 and products.fp32_precision == "tf32"
    finally:
        products.fp32_precision = before


@pytest.mark.filterwarnings("ignore::tamed_torch.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::tamed_torch.FitWarning")
def test_the_default_device_does_not_reach_estimate_or_fit():
    """A tensor that is made on the meta device by default fails as soon as it meets one from the CPU."""
    x0, series = torch.zeros(1, 1), torch.randn(500).cumsum(0)
    with torch.device("meta"):
        for method in ("multilevel", "single", "average"):
            result = tt.estimate(SDE(cubic), lambda x: x**2, x0, tol=0.05, method=method, seed=0)
            assert abs(result.value.item() - 0.2896) < 0.05
        assert all(weight.is_cpu for weight in tt.fit(series, 0.1, steps=5).parameters())
