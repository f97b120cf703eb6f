"""Another thread's writes are neither blamed on the drift nor undone, and the drift's own effects are still found."""

import collections
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.effects.watcher import Watcher


class Model(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def __init__(self):
        super().__init__()
        self.rate, self.done = nn.Parameter(torch.tensor(1.0)), 0
        self.shared = {"scale": 1.0, "done": 0, "list": [], "array": np.zeros(1), "tensor": torch.zeros(())}

    def f(self, t, y):
        return -self.rate * self.shared["scale"] * y

    def g(self, t, y):
        return 0 * y


def in_a_pool(function, count):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(function, range(count)))


@pytest.mark.parametrize("engine", ["auto", "eager", "fused"])
@pytest.mark.parametrize("steps", [10, 100])
def test_workers_keep_their_results_on_the_model_that_they_share(engine, steps):
    model, lock = Model(), threading.Lock()

    def work(_):
        ys = tt.sdeint(model, torch.ones(4, 1), [0, steps / 100], dt=0.01, method="euler", options={"engine": engine})
        (slope,) = torch.autograd.grad(ys[-1].mean(), model.rate)
        with lock:
            model.done += 1
            model.shared["done"] += 1
            model.shared["list"].append(float(slope))

    with warnings.catch_warnings(action="error", category=tt.FallbackWarning):
        in_a_pool(work, 16)
    assert model.done == model.shared["done"] == 16
    assert model.shared["list"] == pytest.approx([-steps / 100 * 0.99 ** (steps - 1)] * 16, rel=1e-4)


def test_what_another_thread_writes_during_a_trial_call_stays():
    model = Model()

    def write(_):
        model.shared["scale"], model.done = 2.0, 1
        model.shared["list"].append(1)
        model.shared["array"] += 1
        model.shared["tensor"] += 1
        with torch.no_grad():
            model.rate += 1

    with ThreadPoolExecutor(1) as pool, Watcher(model.f).undone(torch.device("cpu")):
        pool.submit(write, 0).result()
    found = model.shared
    assert (found["scale"], found["list"], found["array"], found["tensor"]) == (2, [1], 1, 1)
    assert (model.done, model.rate) == (1, 2)


def test_a_count_on_a_layer_and_a_defaultdict_keep_another_threads_writes():
    layer, options = nn.Linear(1, 1), collections.defaultdict(float, rate=1.0)
    layer.updates = 0

    def write():
        layer.updates += 1
        options["total"] += 2

    with ThreadPoolExecutor(1) as pool, Watcher(lambda x: options["rate"] * layer(x)).undone(torch.device("cpu")):
        pool.submit(write).result()
    assert (layer.updates, options["total"]) == (1, 2)


def test_a_change_that_either_could_have_made_is_undone_with_a_warning():
    shared = {"results": []}

    def drift(x):
        shared["latest"] = x
        return -x

    with (
        pytest.warns(RuntimeWarning, match="undone a change to `shared`"),
        ThreadPoolExecutor(1) as pool,
        Watcher(drift).undone(torch.device("cpu")),
    ):
        pool.submit(shared["results"].append, 1).result()


def test_a_thread_that_has_ended_keeps_its_last_write():
    state, may_end = SimpleNamespace(rate=1.0), threading.Event()
    thread = threading.Thread(target=lambda: may_end.wait() and setattr(state, "rate", 2.0))
    thread.start()
    with Watcher(lambda x: -state.rate * x).undone(torch.device("cpu")):
        may_end.set()
        thread.join()
    assert state.rate == 2


@pytest.mark.filterwarnings("ignore:the solve has undone a change")
@pytest.mark.parametrize("kind", ["attribute", "closure", "list", "item", "batch norm"])
def test_a_drifts_own_effect_is_still_found_in_a_worker(kind):
    def work(_):
        state, count, calls, items, norm = SimpleNamespace(n=0), 0, [], {}, nn.BatchNorm1d(1)

        def attribute(x):
            state.n += 1
            return -x

        def closure(x):
            nonlocal count
            count += 1
            return -x

        drift, total = {
            "attribute": (attribute, lambda: state.n),
            "closure": (closure, lambda: count),
            "list": (lambda x: calls.append(0) or -x, calls.__len__),
            "item": (lambda x: items.update({len(items): 0}) or -x, items.__len__),
            "batch norm": (norm, lambda: int(norm.num_batches_tracked)),
        }[kind]
        tt.TamedEulerSDE(drift, 1.0, 0.01, alpha=0)(torch.randn(4, 1), 100)
        return total()

    with pytest.warns(tt.FallbackWarning, match="is not pure"):
        assert in_a_pool(work, 2) == [100, 100]


def test_a_worker_may_change_its_own_context_before_the_backward_pass():
    def work(_):
        model, total = Model(), 0
        for scale in (1.0, 2.0):
            model.shared["scale"] = scale
            total = total + tt.sdeint(model, torch.ones(1, 1), [0, 1], dt=0.01, method="euler")[-1].sum()
        return float(torch.autograd.grad(total, model.rate)[0])

    assert in_a_pool(work, 2) == pytest.approx([-(0.99**99) - 2 * 0.98**99] * 2, rel=1e-4)


def test_no_solve_winds_the_generator_back_under_another_thread():
    """The drift hands over to the other thread, so that one draws in the middle of every trial call and check."""
    drawn, asked, answered = [], threading.Semaphore(0), threading.Semaphore(0)

    def drift(x):
        asked.release()
        answered.acquire()
        return -x

    def draw():
        while asked.acquire() and not is_over.is_set():
            drawn.append(torch.rand((), dtype=torch.float64).item())
            answered.release()

    is_over, thread = threading.Event(), threading.Thread(target=draw)
    thread.start()
    try:
        tt.TamedEulerSDE(drift, 1.0, 0.01, taming="adaptive", engine="eager")(torch.ones(50, 1), 20, seed=0)
    finally:
        is_over.set()
        asked.release()
        thread.join()
    assert len(set(drawn)) == len(drawn) >= 40


def test_unseeded_solves_in_workers_get_different_noise():
    def work(_):
        return tt.TamedEulerSDE(lambda x: -x, 1.0, 0.01, taming="adaptive")(torch.zeros(50, 1), 100).sum().item()

    assert len(set(in_a_pool(work, 40))) == 40


def test_dropout_in_a_worker_warns_and_keeps_its_gradient_and_eval_mode_is_quiet():
    network = nn.Sequential(nn.Linear(2, 8), nn.Dropout(0.3), nn.Linear(8, 2))

    def work(_):
        torch.manual_seed(0)
        x = tt.TamedEulerSDE(network, 0.1, 0.01, taming="adaptive", check=False)(torch.zeros(4, 2), 100, seed=0)
        return torch.autograd.grad(x.square().sum(), network[2].bias)[0]

    with pytest.warns(RuntimeWarning, match="winds back"):
        (found,) = in_a_pool(work, 1)
    assert found.isfinite().all() and found.any()
    network.eval()
    with warnings.catch_warnings(action="error"):
        (found,) = in_a_pool(work, 1)
    torch.testing.assert_close(found, work(0))
