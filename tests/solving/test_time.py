"""Drifts that read the time in Python: they fuse by stretches or by a table, and give eager's answer."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import distributions, nn

import tamed_torch as tt
from tamed_torch.engines import gradients, recording

TIMES = [0, 0.033, 0.5, 0.7, 1.0, 1.234, 2.0]
SCHEDULE = torch.linspace(1, 2, 250, dtype=torch.float64)
READS = {
    "a branch": lambda t, y, w: w[0] * y.sin() if t < 0.7049 else w[1] * y.cos(),
    "a branch on a float": lambda t, y, w: w[0] * y.sin() if t.item() < 0.7049 else math.sin(t) * w[1],
    "a function": lambda t, y, w: w * math.cos(3 * t),
    "a list": lambda t, y, w: w * torch.tensor([0.0, math.cos(t)], dtype=y.dtype),
    "an array": lambda t, y, w: w * torch.from_numpy(np.sin(np.arange(2) * float(t))),
    "a ufunc": lambda t, y, w: w * np.cos(t) + y * t.numpy().item(),
    "a position": lambda t, y, w: w * SCHEDULE[int(100 * t)],
    "a shift": lambda t, y, w: (w * y).roll(int(t), 1),
    "a row": lambda t, y, w: w[min(torch.searchsorted(SCHEDULE, t), 1)] * y.sin(),
}


def solve(read, engine, method, options=None, paths=20):
    w = torch.tensor([0.5, -1.0], dtype=torch.float64, requires_grad=True)
    y0 = torch.linspace(-1, 1, 2 * paths, dtype=torch.float64).view(paths, 2).requires_grad_()
    sde = SimpleNamespace(f=lambda t, y: read(t, y, w) - y, g=lambda t, y: 0.1 + 0 * y)
    sde.sde_type, sde.noise_type = "ito", "diagonal"
    ys = tt.sdeint(sde, y0, TIMES, method=method, dt=0.01, options={"engine": engine, "seed": 0, **(options or {})})
    return ys, *torch.autograd.grad(ys.sin().sum(), (y0, w))


@pytest.mark.parametrize("method", ["euler", None])
@pytest.mark.parametrize("name", READS)
def test_paths_and_gradients(name, method, kernel_steps):
    torch.testing.assert_close(*(solve(READS[name], engine, method) for engine in ("fused", "eager")))
    assert min(kernel_steps["forward"], kernel_steps["backward"]) >= 190


@pytest.mark.parametrize("name", ["a branch", "a function"])
def test_steps_that_are_split_and_runs_in_many_segments(backend, name, monkeypatch):
    monkeypatch.setattr(gradients, "_BYTES_OF_A_SEGMENT", 0)

    def stiff_at_first(t, y, w):
        return READS[name](t, y, w.to(y)) - 200 * y * (t < 0.05)

    torch.testing.assert_close(
        *(solve(stiff_at_first, engine, "euler", {"guard": True}) for engine in ("fused", "eager"))
    )


def test_a_branch_that_flips_on_every_step_is_recorded_only_a_few_times(monkeypatch):
    recorded, record = [], recording.record
    monkeypatch.setattr(recording, "record", lambda *args: recorded.append(0) or record(*args))

    def drift(t, x):
        return x.sin() if (100 * t + 0.5).floor() % 2 == 0 else -x

    runs = [tt.TamedEulerSDE(drift, engine=engine)(torch.ones(8, 2), 1000, seed=0) for engine in ("auto", "eager")]
    torch.testing.assert_close(*runs)
    assert 0 < len(recorded) < 30


@pytest.mark.parametrize("engine", ["auto", "fused"])
@pytest.mark.parametrize(
    ("drift", "error"),
    [
        (lambda x: 1 + 0 * distributions.Normal(0, 2 - x, validate_args=True).log_prob(x), ValueError),
        (lambda x: torch.ones(2)[x.long()], IndexError),
        (lambda x: 1 + 0 * torch.linalg.cholesky(2 - x[..., None])[..., 0], torch.linalg.LinAlgError),
    ],
)
def test_a_check_that_fails_late_raises_as_in_eager(drift, error, engine, kernel_steps):
    with pytest.raises(error):
        tt.TamedEulerSDE(drift, 0.0, 0.01, alpha=0, engine=engine)(torch.tensor([[0.0], [0.5]] * 10), 300)
    assert 140 < kernel_steps["forward"] <= 151


def test_a_branch_on_any_path_fuses_until_it_is_taken(kernel_steps):
    def drift(x):
        return -x if (x > 1).any() else torch.ones_like(x)

    x0 = torch.linspace(-1, 0.005, 30)[:, None]
    runs = [tt.TamedEulerSDE(drift, 0.0, 0.01, alpha=0, engine=engine)(x0, 300) for engine in ("auto", "eager")]
    torch.testing.assert_close(*runs)
    assert kernel_steps["forward"] >= 100


def test_a_drift_that_remembers_the_time_is_not_tabulated():
    class Integrating(nn.Module):
        total = 0.0

        def forward(self, t, x):
            self.total += float(t)
            return self.total - x

    assert "keeps state" in tt.TamedEulerSDE(Integrating()).explain(torch.zeros(8, 1), 100)


def test_times_that_require_a_gradient_are_warned_of_and_the_remedy_works():
    scale = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    x0, ts = torch.ones(2, 1, dtype=torch.float64), torch.tensor([0.0, 1.0])
    settings = {"dt": 0.01, "taming": "adaptive", "scheme": "euler", "engine": "eager"}
    with pytest.warns(UserWarning, match="ts gets no gradient"):
        tt.TamedEulerSDE(lambda x: -x, 0.0, **settings).path(x0, scale * ts)
    tt.TamedEulerSDE(lambda x: -scale * x, 0.0, **settings).path(x0, ts)[-1].mean().backward()
    assert scale.grad.item() == pytest.approx(-(0.99**99))
