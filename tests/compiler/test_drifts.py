"""Naturally written drifts fuse, forward and backward, and give eager's answer."""

import pytest
import torch

import tamed_torch as tt
from tamed_torch.engines import gradients
from tamed_torch.support.capture import Capture
from tests import cuda_on_host
from tests.drifts import DRIFTS, PATHS


@pytest.fixture
def double():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def solved(f, x0, engine):
    return tt.TamedEulerSDE(f, 0.2, 0.01, engine=engine, check=False)(x0, 90, seed=0)


@pytest.mark.parametrize("name", DRIFTS)
def test_values_and_gradients(name, double, monkeypatch, kernel_steps):
    make, shape = DRIFTS[name]
    f, x0 = make(), torch.randn(PATHS, *shape, requires_grad=True)
    capture = Capture()
    with capture.around([x0]):
        for t in (0.0, 0.9):
            f(torch.tensor(t), x0)
    inputs = [x0, *(each for each in capture.captured if each.is_leaf)]
    results = []
    for engine in ("eager", "fused"):
        x = solved(f, x0, engine)
        results.append((x, *torch.autograd.grad(x.sin().sum(), inputs, materialize_grads=True)))
        monkeypatch.setattr(gradients, "choose", lambda *a, c=gradients.choose, **k: c(*a[:3], "fused", **k))
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-9)
    assert min(kernel_steps["forward"], kernel_steps["backward"]) >= 80


@pytest.mark.parametrize("name", ["tabulated_potential", "winners_take_all", "latent_with_context", "forward_rates"])
def test_lookups_and_scans_in_the_cuda_source_and_in_float32(name, monkeypatch):
    make, shape = DRIFTS[name]
    f, x0 = make(), torch.randn(PATHS, *shape, requires_grad=True)
    results = []
    for engine in ("eager", "fused"):
        x = solved(f, x0, engine)
        results.append((x, *torch.autograd.grad(x.sum(), x0)))
        cuda_on_host.install(monkeypatch)
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)
