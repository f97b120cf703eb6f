"""The backward pass gives the plain loop's gradient, whatever has happened since the forward one."""

import contextlib
import functools
import gc
import math
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import tamed_torch as tt
from tamed_torch.engines import gradients
from tests.by_hand import DT, ENGINES, SDE, STEPS, Controlled, Network, solved, warns_under_auto


def forced(holder):
    """The drift −wx + a·sin t with `a` in that kind of place, and a function that sets it."""
    a, box, array, tensor = 1.0, SimpleNamespace(inner=SimpleNamespace(a=1.0)), np.ones(1), torch.ones(())

    def assign(value):
        nonlocal a
        a = box.inner.a = array[0] = value
        tensor.fill_(value)

    read = {"closure": lambda: a, "attribute": lambda: box.inner.a, "array": lambda: array[0], "tensor": tensor.item}
    w, get = torch.ones((), requires_grad=True), read[holder]
    return w, lambda t, x: -w * x + get() * math.sin(t), assign


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("holder", ["closure", "attribute", "array", "tensor"])
def test_a_change_that_shows_only_after_the_first_step_does_not_reach_the_backward_pass(holder, engine):
    w, drift, assign = forced(holder)
    loss = solved(drift, torch.ones(4, 1), engine).sum()
    assign(5.0)
    loss = loss + solved(drift, torch.ones(4, 1), engine).sum()
    assert torch.autograd.grad(loss, w)[0].item() == pytest.approx(-5.264, abs=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_result_can_be_changed_in_place(engine):
    w, x0 = torch.ones((), requires_grad=True), torch.randn(8, 2)
    ends = [solved(lambda t, x: -w * x, x0, each).clamp_(min=0) for each in (engine, None)]
    torch.testing.assert_close(*(torch.autograd.grad(end.sum(), w) for end in ends))


@pytest.mark.parametrize("engine", ["auto", "eager"])
def test_dropout_keeps_its_checkpoints_and_draws_what_the_plain_loop_draws(engine, monkeypatch):
    passes, by_autograd = [], gradients._CheckpointedRun._by_autograd
    monkeypatch.setattr(
        gradients._CheckpointedRun, "_by_autograd", lambda *args: passes.append(0) or by_autograd(*args)
    )
    results = []
    drift, x0 = Network(lambda layer: nn.Sequential(layer, nn.Dropout())), torch.randn(8, 4)
    sde = SDE(drift, 0.0, DT, alpha=0, engine=engine)
    for run in (lambda: sde(x0, STEPS, seed=0), lambda: sde(x0, STEPS, seed=0), lambda: solved(drift, x0, None)):
        torch.manual_seed(1)
        results.append((torch.autograd.grad(run().square().sum(), list(drift.parameters())), torch.rand(())))
    torch.testing.assert_close(results[:2], results[2:] * 2)
    assert len(passes) == 2


@pytest.mark.parametrize("engine", ["auto", "eager"])
def test_a_backward_hook_fires_once_a_step(engine):
    drift, fired = Network(lambda layer: layer), []
    drift.last.register_full_backward_hook(lambda *_: fired.append(0))
    with warns_under_auto(engine, "hook"):
        solved(drift, torch.randn(8, 4), engine).sum().backward()
    assert len(fired) == STEPS


@pytest.mark.parametrize("engine", ENGINES)
def test_a_network_may_be_thawed_and_a_start_refilled_before_the_backward_pass(engine):
    drift, a, results = Network(lambda layer: layer), torch.ones((), requires_grad=True), []
    for each in (engine, None):
        x0 = torch.ones(8, 4)
        drift.requires_grad_(False)
        end = solved(lambda t, x: drift(t, x) + a, x0, each)
        drift.requires_grad_(True)
        x0.zero_()
        end.sum().backward()
        results.append(a.grad)
        a.grad = None
        assert all(weight.grad is None and weight.requires_grad for weight in drift.parameters())
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_sdeint_under_torchs_checkpoint_is_right_or_warns(use_reentrant):
    def error(options):
        sde, y0 = Controlled(), torch.ones(64, 1, requires_grad=True)
        sde.f, sde.g = lambda t, y: -sde.u * y, lambda t, y: y
        end = checkpoint(
            lambda y: tt.sdeint(sde, y, [0, 1], method="euler", dt=DT, options=options())[-1],
            y0,
            use_reentrant=use_reentrant,
        )
        end.sum().backward()
        return (y0.grad - end).abs().max()  # The SDE is linear.

    assert error(lambda: {"seed": int(torch.randint(2**62, ()))}) < 1e-4
    with pytest.warns(UserWarning, match="inside a backward pass"):
        error(dict)


@pytest.mark.parametrize("engine", ["auto", "eager"])
def test_a_result_that_is_kept_on_the_module_does_not_keep_all_earlier_ones(engine):
    drift, references = Network(lambda layer: layer), []
    for _ in range(4):
        drift.result = solved(drift, torch.randn(8, 4), engine)
        drift.result.sum().backward()
        references.append(weakref.ref(drift.result))
    gc.collect()
    assert references[0]() is None and references[1]() is None


@pytest.mark.parametrize("engine", ENGINES)
def test_a_weight_that_no_step_depends_on_gets_no_gradient(engine):
    energy = nn.Sequential(nn.Linear(2, 4), nn.Softplus(), nn.Linear(4, 1), nn.Flatten(0))
    SDE.langevin(energy, engine=engine)(torch.randn(8, 2), STEPS).sum().backward()
    assert [weight.grad is None for weight in energy.parameters()] == [False, False, False, True]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("limit", [None, 1, 2])
def test_a_memo_that_changes_before_the_backward_pass_is_right_or_an_error(limit, engine):
    w = torch.ones((), requires_grad=True)

    def slope(engine):
        rate = functools.lru_cache(limit)(lambda key: key * w**2)
        loss = sum(solved(lambda t, x, key=key: -rate(key) * x, torch.ones(2, 1), engine).sum() for key in (1, 2))
        if limit is None:
            rate.cache_clear()
        return torch.autograd.grad(loss, w)

    with pytest.raises(RuntimeError, match="the cache of `rate`") if limit == 1 else contextlib.nullcontext():
        torch.testing.assert_close(slope(engine), slope(None))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_vectorised_jacobian(engine):
    def jacobian(engine):
        x0 = torch.linspace(0.5, 1, 4).view(2, 2)
        return torch.autograd.functional.jacobian(lambda x: solved(lambda t, y: -(y**3), x, engine), x0, vectorize=True)

    torch.testing.assert_close(jacobian(engine), jacobian(None))


def test_a_change_that_is_hidden_and_shows_only_after_the_first_step_is_an_error(monkeypatch):
    w = torch.ones((), requires_grad=True)
    monkeypatch.setattr(math, "amplitude", 1.0, raising=False)  # The library does not search the standard library.
    end = solved(lambda t, x: -w * x + math.amplitude * math.sin(t), torch.ones(4, 1), "auto")
    monkeypatch.setattr(math, "amplitude", 5.0)
    with pytest.raises(RuntimeError, match="changed between"):
        end.sum().backward()


def test_the_result_of_a_kernel_is_no_view():
    x0 = torch.ones(2, 1, requires_grad=True)
    checkpoint(lambda x: solved(lambda t, y: -y, x, "fused"), x0, use_reentrant=True).mul_(2).sum().backward()
    torch.testing.assert_close(x0.grad, torch.full_like(x0, 2 * 0.99**STEPS))


@pytest.mark.parametrize("engine", ["auto", "eager"])
def test_a_sparse_gradient_stays_sparse(engine):
    table, rows = nn.Embedding(9, 2, sparse=True), torch.tensor([1, 4, 4])
    ends = [solved(lambda t, x: table(rows) - x, torch.ones(3, 2), each) for each in (engine, None)]
    got, expected = (torch.autograd.grad(end.sum(), table.weight)[0] for end in ends)
    assert got.is_sparse
    torch.testing.assert_close(got.to_dense(), expected.to_dense())


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize("engine", ENGINES)
def test_a_reentrant_checkpoint_inside_the_drift(engine):
    layer, x0, slopes = nn.Linear(2, 2), torch.randn(4, 2, requires_grad=True), []
    for each in (engine, None):
        layer.zero_grad()
        solved(lambda t, x: checkpoint(layer, x, use_reentrant=True).tanh() - x, x0, each).sum().backward()
        slopes.append(layer.weight.grad)
    torch.testing.assert_close(*slopes)
