"""A call that repeats the last one skips recording. Whatever may have changed in between must still be seen."""

import numpy as np
import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.engines import recording


class Drift(nn.Module):
    def __init__(self, term):
        super().__init__()
        self.term, self.layer, self.rate, self.activation = term, nn.Linear(3, 3), 1.0, torch.tanh
        self.w, self.order, self.array = torch.rand(3), torch.tensor([2, 0, 1]), np.ones(3, np.float32)
        self.leaf = torch.ones(3, requires_grad=True)
        self.leaf.grad = torch.ones(3)

    def forward(self, x):
        return self.activation(self.layer(x)) - self.rate * x + self.term(self, x)


class Scaled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, drift):
        ctx.drift = drift
        return x.sin()

    @staticmethod
    def backward(ctx, grad):
        return grad * float(ctx.drift.array[0]), None


def by_gradient(drift, x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(Scaled.apply(x, drift).sum(), x)[0]


TERMS = {
    "a view": lambda d, x: d.w[1] * x + d.w.data,
    "derived": lambda d, x: d.w.exp() * x,
    "copied": lambda d, x: torch.zeros(3).copy_(d.w) * x,
    "a reshape that copies": lambda d, x: d.layer.weight.T.reshape(-1)[:3] * x,
    "read": lambda d, x: float(d.w[0]) * x + d.w.tolist()[1],
    "in a list": lambda d, x: torch.tensor([d.w[0], 0, d.w[2]]) * x,
    "as a scalar": lambda d, x: torch.add(x, x, alpha=d.w[0]),
    "an index": lambda d, x: x[:, d.order],
    "numpy": lambda d, x: torch.from_numpy(d.array * 2) * x + torch.tensor(d.array),
    "a gradient's slot": lambda d, x: d.leaf.grad * x,
    "a system": lambda d, x: torch.linalg.solve(d.layer.weight + 3 * torch.eye(3), x.T).T,
    "python in a backward pass": by_gradient,
}
CHANGES = [
    lambda d: d.w.data.mul_(-1.5),
    lambda d: d.layer.weight.data.add_(0.3),
    lambda d: setattr(d.layer.bias, "data", torch.ones(3)),
    lambda d: setattr(d, "w", torch.rand(3)),
    lambda d: setattr(d, "rate", 2.5),
    lambda d: setattr(d, "activation", torch.sin),
    lambda d: d.order.copy_(torch.tensor([1, 1, 0])),
    lambda d: d.array.fill(-1),
    lambda d: setattr(d.leaf, "grad", -torch.ones(3)),
]


@pytest.mark.parametrize("name", TERMS)
@torch.no_grad()
def test_nothing_goes_stale(name):
    drift, x0 = Drift(TERMS[name]), torch.randn(10, 3)
    fused, eager = (tt.TamedEulerSDE(drift, engine=engine, check=False) for engine in ("fused", "eager"))
    for change in CHANGES:
        fused(x0, 5), fused(x0, 5)
        change(drift)
        torch.testing.assert_close(fused(x0, 5, seed=0), eager(x0, 5, seed=0))


@pytest.mark.parametrize("taming", ["norm", "adaptive"])
def test_training_records_the_forward_step_only_at_first(taming, monkeypatch):
    drift, x0, recorded, record = Drift(TERMS["a view"]), torch.randn(10, 3), [], recording.record
    monkeypatch.setattr(recording, "record", lambda *args: recorded.append(0) or record(*args))
    fused, eager = (tt.TamedEulerSDE(drift, taming=taming, engine=engine) for engine in ("fused", "eager"))
    for _ in range(4):
        recorded.clear()
        slopes = [torch.autograd.grad(sde(x0, 20, seed=0).sum(), drift.layer.weight)[0] for sde in (fused, eager)]
        torch.testing.assert_close(*slopes, rtol=1e-4, atol=1e-5)
        drift.layer.weight.data -= 0.1 * slopes[0]
    assert len(recorded) == 1  # The backward step.


@pytest.mark.parametrize("taming", ["norm", "adaptive"])
def test_a_large_batch_is_recorded_only_at_first_and_still_sees_a_change(taming, monkeypatch):
    drift, x0, recorded, record = Drift(TERMS["a view"]), torch.randn(100_000, 3), [], recording.record
    monkeypatch.setattr(recording, "record", lambda *args: recorded.append(0) or record(*args))
    fused, eager = (tt.TamedEulerSDE(drift, taming=taming, engine=engine, check=False) for engine in ("fused", "eager"))
    with torch.no_grad():
        fused(x0, 3), fused(x0, 3), recorded.clear(), fused(x0, 3)
        assert not recorded
        drift.activation = torch.sin
        torch.testing.assert_close(fused(x0, 3, seed=0), eager(x0, 3, seed=0))


def test_settings_of_the_module_are_seen():
    sde, x0 = tt.TamedEulerSDE(lambda x: -x, engine="fused", check=False), torch.randn(10, 3)
    for name, value in {"dt": 0.02, "sigma": 0.5, "alpha": 3.0, "taming": "coordinate", "bounds": (-9, 9)}.items():
        sde(x0, 5), sde(x0, 5)
        setattr(sde, name, value)
        fresh = tt.TamedEulerSDE(
            sde.drift, sde.sigma, sde.dt, alpha=sde.alpha, taming=sde.taming, engine="eager", check=False
        )
        torch.testing.assert_close(sde(x0, 5, seed=0), fresh(x0, 5, seed=0))
