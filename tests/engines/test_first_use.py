"""A kernel that is wrong on purpose must be caught, also where its first use shows only zeros."""

import pytest
import torch

import tamed_torch as tt
from tamed_torch.compiler.backend import render
from tamed_torch.engines import choice, fused

DIFFERED = "differed from the eager engine"


@pytest.fixture
def miscompile(monkeypatch):
    for module, name in (
        (fused, "_structures"),
        (fused, "_checked_sources"),
        (fused, "_coverage_gaps"),
        (choice, "_warned"),
    ):
        monkeypatch.setattr(module, name, type(getattr(module, name))())
    return lambda primitive: monkeypatch.setitem(render._FORMS, primitive, "tt_tanh({})")


def test_a_backward_kernel_is_checked_where_the_loss_skips_the_last_outputs(miscompile):
    miscompile("cos")  # Only the gradient of the sine has one.
    x0, slopes = torch.randn(64, 2, requires_grad=True), []
    with pytest.warns(tt.FallbackWarning, match=DIFFERED):
        for engine in ("auto", "eager"):
            xs = tt.TamedEulerSDE(torch.sin, dt=0.1, engine=engine).path(x0, [0, 2, 4], seed=0)
            slopes.append(torch.autograd.grad(xs[1].sum(), x0))
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", [float, torch.tensor])
def test_a_kernel_is_checked_again_when_a_factor_leaves_zero(kind, miscompile):
    miscompile("atan")
    x0, factor = torch.randn(64, 2), kind(0.0)
    sde, eager = (tt.TamedEulerSDE(lambda x: factor * x.atan() - x, dt=0.1, engine=e) for e in ("auto", "eager"))
    assert sde.explain(x0, 40).startswith("fused")
    factor = kind(1.0)
    with pytest.warns(tt.FallbackWarning, match=DIFFERED):
        assert torch.equal(sde(x0, 40, seed=0), eager(x0, 40, seed=0))


def test_a_kernel_is_checked_again_when_its_result_was_all_zeros(miscompile):
    miscompile("atan")
    sde = tt.TamedEulerSDE(torch.atan, torch.zeros(2), 0.1)
    assert not sde(torch.zeros(64, 2), 40).any()
    with pytest.warns(tt.FallbackWarning, match=DIFFERED):
        sde(torch.randn(64, 2), 40)


def test_a_factor_that_stays_zero_costs_no_further_check(monkeypatch):
    sde, x0 = tt.TamedEulerSDE(lambda x: 0.0 * x.atan() - x), torch.randn(64, 2)
    assert sde.explain(x0, 40).startswith("fused")
    monkeypatch.setattr(fused, "check_against_eager", lambda *_: pytest.fail("it was checked again"))
    assert sde(x0, 40).isfinite().all()


def test_a_kernel_for_crowded_outputs_passes_its_check_on_a_step_that_ends_at_an_output(miscompile, kernel_steps):
    x0 = torch.randn(8, 2, requires_grad=True)
    sde = tt.TamedEulerSDE(torch.neg, torch.sigmoid, 0.125, engine="fused", check=False)
    sde.path(x0, [0, 0.125, 1.01, 1.05, 2]).sum().backward()
    assert kernel_steps == {"forward": 16, "backward": 16}
