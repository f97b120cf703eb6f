"""What the eager engine does on a GPU, and torch's settings for one, as far as a CPU can stand in."""

import contextlib
import gc
import threading

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import tamed_torch as tt
from tamed_torch.engines import choice, fused, graphs
from tamed_torch.engines.normals import eager_engine
from tamed_torch.engines.recording import record_step
from tamed_torch.loop import Span
from tamed_torch.sampling.kernels import KERNELS
from tamed_torch.solving.composition import loop_of
from tamed_torch.solving.timetable import tabulated
from tests import graphs_on_host, short_runs
from tests.helpers import cubic

SDE = tt.TamedEulerSDE


@pytest.fixture
def card(monkeypatch):
    monkeypatch.setattr(graphs, "_of_thread", threading.local(), raising=False)
    monkeypatch.setattr(graphs, "_failed_devices", set(), raising=False)
    return graphs_on_host.install(monkeypatch)


def run_graphed(drift, steps=100):
    x0, span = torch.randn(20, 3), Span(range(steps), 0)
    driver = SDE(drift)._driver(x0)
    problem = driver.problem._replace(equation=tabulated(driver.problem.equation, span.steps))
    loop = loop_of(problem, driver.solver, driver.start(x0), False)
    replayed = graphs.graphed(loop, record_step(loop, (x0,), span), 100)
    torch.testing.assert_close(*(eager_engine(each).run((x0,), span).state[0] for each in (loop, replayed)))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_graph_replays_the_step(mode, card):
    calls, layers = [], nn.Sequential(nn.Linear(3, 8), nn.LayerNorm(8), nn.SiLU(), nn.Linear(8, 3))
    with mode():
        run_graphed(lambda t, x: calls.append(0) or layers(x).mean(0) + t.cos() + cubic(x))
    assert card.captures == 1 and card.replays > 60 and len(calls) < 145


def test_a_wrong_graph_is_caught(card, monkeypatch):
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda self: None)
    with pytest.warns(tt.FallbackWarning, match="CUDA graph differed"):
        run_graphed(cubic)


def test_time_that_python_reads_is_never_captured(card):
    run_graphed(lambda t, x: -x if t < 0.5 else x.cos())
    assert card.captures == 0


def masked(t, x):
    y, mask = x.clone(), x > 0
    y[mask] = -x[mask]
    return y


@torch.library.custom_op("tests::opaque", mutates_args=())
def opaque(x: torch.Tensor) -> torch.Tensor:
    return -x * x.abs().max().item()


WAITING = {
    "a number from a tensor": lambda t, x: torch.full_like(x, t) - x,
    "a mask": masked,
    "a value for a mask": lambda t, x: -x.masked_fill(x > 0, t),
    "eigenvalues": lambda t, x: -torch.linalg.eigvalsh(x[:, :, None] * x[:, None]),
    "an exponential": lambda t, x: -torch.matrix_exp(-x[:, :, None] * x[:, None])[:, 0],
    "a checked solve": lambda t, x: -torch.linalg.solve(torch.eye(3) + x[:, :, None] * x[:, None], x),
    "an operation of the user's": lambda t, x: opaque(x),
}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", WAITING)
def test_a_step_that_may_wait_for_the_device_is_never_captured(name, mode, card):
    with mode():
        run_graphed(WAITING[name], 40)
    assert card.captures == 0


def test_a_capture_takes_the_route_that_was_shown_not_to_wait(card):
    """Outside a dispatch mode, the gradient of a product asks the device where its zeros are."""
    card.forbidden.add("aten.nonzero.default")
    run_graphed(product_drift, 40)
    assert card.captures == 1


def product_drift(x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(x.cos().prod(1).sum(), x)[0]


@pytest.mark.parametrize(
    ("work", "waits"),
    [
        (lambda x: x * torch.tensor(2.0) + 1, False),
        (lambda x: x.fill_(torch.tensor(2.0)), False),
        (lambda x: x * torch.ones(3, device=x.device), False),
        (lambda x: x * torch.ones(3).to(x.device), True),
        (lambda x: torch.ops.aten.copy_(x, torch.ones(3)), True),
        (lambda x: x.cpu(), True),
        (lambda x: torch.ops.aten.lift_fresh(x), True),
        (lambda x: torch.ops.aten.index(x, [torch.tensor([0, 1])]), True),
        (lambda x: torch.where(x > 0, x, torch.tensor(0.0)), True),
    ],
)
def test_a_copy_between_the_host_and_the_device_is_a_wait(work, waits):
    from tamed_torch.engines.waiting import MayWait, WithoutWaits

    with FakeTensorMode():
        x = torch.zeros(2, 3, device="cuda")
        with pytest.raises(MayWait) if waits else contextlib.nullcontext(), WithoutWaits():
            work(x)


def test_all_runs_share_one_stream_and_one_pool(card):
    for _ in range(3):
        run_graphed(cubic, 40)
        gc.collect()
    assert (card.captures, card.streams, card.pools) == (3, 1, 1)


def test_a_loop_that_is_dropped_after_a_few_steps_is_never_captured(card):
    run_graphed(cubic, 20)
    assert card.captures == 0


def test_a_capture_that_fails_is_not_tried_again(card):
    card.forbidden.add("aten.cos.default")
    with pytest.warns(tt.FallbackWarning, match="could not be captured.*not permitted") as caught:
        for _ in range(3):
            run_graphed(torch.cos, 40)
    assert card.captures == len(caught) == 1


@pytest.fixture
def graphs_for_eager(card, monkeypatch):
    """Sends every loop under "auto" to the eager engine and its graphs, as on a GPU when cuBLAS would win."""

    def chosen(loop, engine, repeats, waits, state, span):
        if engine == "eager":
            return eager_engine(loop)
        tape = record_step(loop, state, span)
        return eager_engine(graphs.graphed(loop, tape, 10**9 if repeats else len(span.steps)))

    monkeypatch.setattr(choice, "_choose_once", chosen)
    return card


def test_an_estimate_runs_on_graphs_in_one_pool(graphs_for_eager):
    found = tt.estimate(SDE(cubic), lambda x: x**2, torch.zeros(1, 1), tol=0.01, seed=0)
    assert abs(found.value.item() - 0.2896) < 0.03
    assert graphs_for_eager.captures > graphs_for_eager.pools == 1


@pytest.mark.filterwarnings("ignore::tamed_torch.ConvergenceWarning")
@pytest.mark.parametrize("method", KERNELS)
def test_the_samplers_own_steps_never_wait(method, graphs_for_eager, monkeypatch):
    monkeypatch.setattr(graphs, "_PLAIN_CALLS", 2)
    draws = short_runs.sampler(method, monkeypatch)
    graphs_for_eager.replays = 0
    graphed = draws("auto")
    assert graphs_for_eager.replays
    torch.testing.assert_close(graphed, draws("eager"), atol=1e-3, rtol=0)


class Copies(TorchDispatchMode):
    """Counts the copies from the host to a CUDA device for which the host would wait, and the others."""

    def __init__(self):
        super().__init__()
        self.blocking = self.queued = self.pinned = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.pinned += bool(kwargs and kwargs.get("pin_memory"))
        if func is torch.ops.aten.lift_fresh.default:
            self.blocking += result.is_cuda
        elif func is torch.ops.aten._to_copy.default and args[0].is_cpu and result.is_cuda:
            self.queued += (is_queued := kwargs.get("non_blocking", False))
            self.blocking += not is_queued
        return result


def test_the_eager_loop_gets_its_times_without_waiting():
    with FakeTensorMode(), Copies() as copies:
        SDE(lambda t, x: t * cubic(x), engine="eager", check=False)(torch.zeros(2**21, 2, device="cuda"), 10)
    assert copies.blocking == 0 and copies.queued == copies.pinned >= 5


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
