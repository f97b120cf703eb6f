"""A step that computes in 16 bits runs in a kernel, which rounds where torch does and sums in float32."""

import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.compiler.backend import render
from tamed_torch.engines import choice, fused

DTYPES = [torch.bfloat16, torch.float16]
PATHS, STEPS, DT = 24, 40, 0.025


class Latent(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def __init__(self):
        super().__init__()
        self.encoder, self.noise = nn.Linear(3, 2), nn.Linear(2, 2)
        self.net = nn.Sequential(nn.Linear(4, 20), nn.LayerNorm(20), nn.SiLU(), nn.Linear(20, 2))

    def f(self, t, y):
        return self.net(torch.cat([y, self.context[(8 * t).long()]], 1)) * t.cos() - y

    def g(self, t, y):
        return self.noise(y).sigmoid()


def trained(model, data, dtype, engine):
    """Return the end of the paths, and the gradient of each weight."""
    with torch.autocast(data.device.type, dtype, enabled=dtype is not None):
        model.context, options = model.encoder(data), {"engine": engine, "seed": 0, "check": False}
        end = tt.sdeint(model, torch.zeros(PATHS, 2), [0, STEPS * DT], method="euler", dt=DT, options=options)[-1]
    return end, *torch.autograd.grad(end.square().mean(), list(model.parameters()))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_network_under_autocast_fuses_both_ways_and_agrees_with_eager(dtype, device, kernel_steps):
    model, data = Latent(), torch.randn(9, PATHS, 3)
    got = trained(model, data, dtype, "auto")
    assert kernel_steps == {"forward": STEPS, "backward": STEPS}
    eager, exact = (trained(model, data, each, "eager") for each in (dtype, None))
    for a, b in zip(got, eager, strict=True):
        assert (a - b).abs().max() < 4 * torch.finfo(dtype).eps * b.abs().max()
    # A kernel that did not round would give float32's paths instead.
    assert (got[0] - eager[0]).abs().mean() < 0.25 * (exact[0] - eager[0]).abs().mean()


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_kernel_rounds_to_16_bits_exactly_as_torch_does(dtype, backend):
    every = torch.arange(-(1 << 15), 1 << 15, 7).short().view(dtype).float()
    ties = (every.view(torch.int32) + (1 << 15 if dtype == torch.bfloat16 else 1 << 12)).view(torch.float32)
    edges = torch.tensor([65519.9, 65520, 3.4e38, 2**-25, 1.5 * 2**-24, 2.5 * 2**-24, 1e-9, torch.inf])
    x = torch.cat([ties, ties.nextafter(every), every * torch.rand_like(every), edges, -edges])[:, None]
    sde = tt.TamedEulerSDE(lambda y: (x + y).to(dtype).float(), 0.0, 1.0, alpha=0, engine="fused", check=False)
    torch.testing.assert_close(sde(torch.zeros_like(x), 1), x.to(dtype).float(), rtol=0, atol=0, equal_nan=True)


def test_gradients_are_summed_over_the_steps_in_float32():
    """A sum of 1,000 equal terms would stall in bfloat16, at about a quarter of its value."""
    layer, table = nn.Linear(1, 1), torch.zeros(1, 5, 1, requires_grad=True)
    nn.init.zeros_(layer.weight)
    with torch.autocast("cpu"):
        rows = table.bfloat16()
        sde = tt.TamedEulerSDE(lambda t, x: layer(x) + rows[t.long()], 0.0, 2**-10, alpha=0, engine="fused")
        end = sde(torch.zeros(5, 1), 1000)
    bias, by_row = torch.autograd.grad(end.sum(), (layer.bias, table))
    assert bias.item() == pytest.approx(5 * 1000 / 1024, rel=1e-6)
    torch.testing.assert_close(by_row, torch.full_like(table, 1000 / 1024), rtol=2**-8, atol=0)


def test_recording_leaves_no_weight_without_a_gradient_in_autocasts_cache():
    layer, x = nn.Linear(2, 2), torch.randn(8, 2)
    with torch.autocast("cpu"):
        tt.TamedEulerSDE(layer).kernel_source(x)
        assert layer(x).requires_grad


def test_a_change_of_autocasts_dtype_is_noticed():
    layer, x = nn.Linear(2, 2).bfloat16().requires_grad_(False), torch.randn(8, 2)
    sde, eager = (tt.TamedEulerSDE(layer, 0.0, engine=engine, check=False) for engine in ("fused", "eager"))
    for dtype in DTYPES:
        with torch.autocast("cpu", dtype):
            torch.testing.assert_close(sde(x, 3), eager(x, 3), rtol=0, atol=2e-6)


def test_the_check_on_first_use_still_catches_a_wrong_gradient(monkeypatch):
    for module, name in ((fused, "_structures"), (choice, "_warned")):
        monkeypatch.setattr(module, name, type(getattr(module, name))())
    monkeypatch.setitem(render._FORMS, "cos", "tt_tanh({})")  # Only the gradient of the sine has one.
    layer = nn.Linear(2, 2)
    with torch.autocast("cpu"):
        end = tt.TamedEulerSDE(lambda x: layer(x).sin(), dt=0.001)(torch.randn(PATHS, 2), 20)
    with pytest.warns(tt.FallbackWarning, match="differed from the eager engine"):
        end.sum().backward()
