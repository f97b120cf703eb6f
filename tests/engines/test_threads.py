"""On CUDA, a backward pass runs on the device's worker thread. These tests give the CPU such a thread."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import tamed_torch as tt
from tamed_torch.compiler.frontend import recorder
from tamed_torch.support.capture import Capture

STEPS, DT = 70, 0.01


def elsewhere(function, *args):
    """Call a function on a new thread, whose autograd numbers its nodes from 0."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args).result()


class Drift(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.source = nn.Linear(2, 2), nn.Parameter(torch.randn(8, 2))

    def forward(self, x):
        return self.layer(x).tanh() * self.context - x

    def loss(self, solve, x0):
        self.context = self.source.exp()
        return solve(x0).square().sum()


@pytest.mark.parametrize("is_checkpointed", [False, True])
@pytest.mark.parametrize("dtype", [None, torch.bfloat16])
def test_a_backward_pass_on_another_thread_gives_the_plain_loops_gradient(engine, dtype, is_checkpointed, kernel_steps):
    """That thread has neither the caller's autocast nor its numbers for nodes."""
    drift, x0 = Drift(), torch.randn(8, 2, requires_grad=True)
    sde = tt.TamedEulerSDE(drift, 0.0, DT, alpha=0, engine=engine, check=False)

    def by_hand(x):
        for _ in range(STEPS):
            x = x + DT * drift(x)
        return x

    def solve(x):
        return checkpoint(sde, x, STEPS, use_reentrant=False) if is_checkpointed else sde(x, STEPS)

    with torch.autocast(x0.device.type, dtype, enabled=dtype is not None, cache_enabled=False):
        losses = [drift.loss(each, x0) for each in (by_hand, solve)]
    expected, got = (elsewhere(torch.autograd.grad, loss, [x0, *drift.parameters()]) for loss in losses)
    for a, b in zip(got, expected, strict=True):
        assert (a - b).abs().max() < (0.02 if dtype else 1e-4) * b.abs().max()
    assert kernel_steps["backward"] == STEPS * (engine == "fused")


def test_a_gradient_inside_a_recording_never_waits_for_the_worker(monkeypatch):
    """The worker may be in another solve's backward pass, and so be waiting for the recorder's lock."""
    run_backward, blocked = torch.autograd._engine_run_backward, []

    def worker_could_record():
        if is_free := recorder._ONE_AT_A_TIME.acquire(blocking=False):
            recorder._ONE_AT_A_TIME.release()
        return is_free

    def as_on_cuda(*args, **kwargs):
        blocked.append(torch._C._is_multithreading_enabled() and not elsewhere(worker_could_record))
        return run_backward(*args, **kwargs)

    def drift(x):
        with torch.inference_mode(False), torch.enable_grad():
            x = x if x.requires_grad else x.clone().requires_grad_()
            return -torch.autograd.grad(x.cosh().sum(), x, create_graph=True)[0]

    monkeypatch.setattr(torch.autograd, "_engine_run_backward", as_on_cuda)
    tt.TamedEulerSDE(drift, engine="fused")(torch.randn(8, 2, requires_grad=True), 20).sum().backward()
    assert blocked and not any(blocked)


def test_two_threads_train_at_once():
    def gradient(seed, meet=lambda: None):
        x0 = torch.linspace(-1, 1, 16).view(8, 2).requires_grad_()
        sde = tt.TamedEulerSDE(torch.sin, 0.3, DT, engine="fused", check=False)
        meet()
        return sum(torch.autograd.grad(sde(x0, STEPS, seed=seed).sum(), x0)[0] for _ in range(5))

    alone, barrier = [gradient(seed) for seed in (0, 1)], threading.Barrier(2)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(gradient, (0, 1), [barrier.wait] * 2))
    assert all(map(torch.equal, alone, together))


def test_a_tensor_from_another_thread_is_captured_whatever_number_its_node_has():
    def numbered(count):
        x = torch.ones(2, requires_grad=True)
        return [x.exp() for _ in range(count)]

    def captured(outside):
        capture, x = Capture(), torch.ones(2, requires_grad=True)
        with capture.around([x]):
            x.sin().cos().tanh() * outside
        return capture.captured

    for outside in elsewhere(numbered, 5):
        assert [each is outside for each in elsewhere(captured, outside)] == [True]
