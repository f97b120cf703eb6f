"""Ordinary PyTorch habits mean the same in a solve as in a loop by hand."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import gc
import itertools
import logging
import math
import random
import threading
import time
import warnings
import weakref
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import torchsde
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.distributions import MultivariateNormal
from torch.nn.utils import parametrizations, parametrize, prune
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import tamed_torch as tt
from tamed_torch.engines import gradients
from tests.helpers import QUIET

SDE, DT, STEPS = tt.TamedEulerSDE, 0.01, 100
ENGINES = ("auto", "eager", "fused")
pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")


def solved(drift, x0, engine, steps=STEPS):
    """Of a drift of (t, x), by plain Euler without noise. The engine None is the loop by hand."""
    if engine:
        return SDE(drift, 0.0, DT, alpha=0, engine=engine, time_dependent=True)(x0, steps, seed=0)
    for step in range(steps):
        x0 = x0 + DT * drift(x0.new_tensor(step * DT), x0)
    return x0


def protocol(f, g=lambda t, y: 0 * y, **more):
    return SimpleNamespace(f=f, g=g, sde_type="ito", noise_type="diagonal", **more)


def warns_under_auto(engine, match):
    return pytest.warns(tt.FallbackWarning, match=match) if engine == "auto" else contextlib.nullcontext()


def seed_all():
    torch.manual_seed(0), random.seed(0), np.random.seed(0)


def assert_trains_alike(make, engine, loss=lambda drift, x: x.square().sum(), updates=3):
    results = []
    for each in (engine, None):
        seed_all()
        drift, x0, seen = make(), torch.randn(8, 4), []
        optimiser = torch.optim.SGD(drift.parameters(), 0.01)
        for _ in range(updates):
            optimiser.zero_grad()
            getattr(drift, "reset", lambda: None)()
            value = loss(drift, solved(drift, x0, each))
            value.backward()
            seen.append((value, [weight.grad.clone() for weight in drift.parameters()]))
            optimiser.step()
        results.append((seen, drift.state_dict()))
    torch.testing.assert_close(*results, rtol=2e-4, atol=2e-5)


class Factored(nn.Module):
    def __init__(self):
        super().__init__()
        self.L = nn.Parameter(torch.eye(4) + 0.1 * torch.randn(4, 4))
        self.reset()


class ByAttribute(Factored):
    def reset(self):
        self.A = None

    def forward(self, t, x):
        if self.A is None:
            self.A = self.L @ self.L.T
        return -x @ self.A


class ByProperty(Factored):
    def reset(self):
        vars(self).pop("A", None)

    @functools.cached_property
    def A(self):
        return self.L @ self.L.T

    def forward(self, t, x):
        return -x @ self.A


class ByDictionary(Factored):
    def reset(self):
        self.cache = collections.defaultdict(lambda: self.L @ self.L.T)

    def forward(self, t, x):
        return -x @ self.cache[x.dtype]


class ByMemo(Factored):
    def reset(self):
        self.matrix = functools.cache(lambda: self.L @ self.L.T)

    def forward(self, t, x):
        return -x @ self.matrix()


class ByDistribution(Factored):
    def reset(self):
        self.law = MultivariateNormal(torch.zeros(4), scale_tril=self.L.tril())

    def forward(self, t, x):
        return -x @ self.law.precision_matrix


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("make", [ByAttribute, ByProperty, ByDictionary, ByMemo, ByDistribution])
def test_a_cache_that_the_first_call_fills_has_its_graph_and_still_fuses(make, engine, kernel_steps):
    assert_trains_alike(make, engine)
    assert engine == "eager" or min(kernel_steps["forward"], kernel_steps["backward"]) >= 3 * (STEPS - 2)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_cache_that_is_filled_late_has_its_graph(engine):
    class Late(ByAttribute):
        def forward(self, t, x):
            return super().forward(t, x) if t > 0.505 else -x

    with warns_under_auto(engine, "`A`"):
        assert_trains_alike(Late, engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_distribution_made_in_the_drift_passes_its_gradient_on(engine):
    L, x0 = torch.tensor([[1.0, 0], [0.3, 2]], requires_grad=True), torch.randn(4, 2, requires_grad=True)

    def drift(t, x):
        return -x @ MultivariateNormal(torch.zeros(2), scale_tril=L.tril()).precision_matrix

    torch.testing.assert_close(*(torch.autograd.grad(solved(drift, x0, e, 65).sum(), L) for e in (engine, None)))


class Controlled(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def __init__(self):
        super().__init__()
        self.u, self.cost = nn.Parameter(torch.ones(())), 0.0

    def f(self, t, y):
        self.cost = self.cost + self.u**2 * DT
        return self.u.expand_as(y)

    def g(self, t, y):
        return torch.zeros_like(y)


BOTH_INTERFACES = {
    "module": lambda sde, y0, engine: SDE(sde.f, sde.g, DT, alpha=0, engine=engine)(y0, STEPS),
    "sdeint": lambda sde, y0, engine: tt.sdeint(sde, y0, [0, 1], method="euler", dt=DT, options={"engine": engine})[-1],
}


@pytest.mark.parametrize("engine", ["auto", "eager"])
@pytest.mark.parametrize("name", BOTH_INTERFACES)
def test_a_running_cost_has_its_value_and_its_gradient(name, engine):
    sde = Controlled()
    with warns_under_auto(engine, "`cost`"):
        loss = BOTH_INTERFACES[name](sde, torch.zeros(1, 1), engine).sum() + sde.cost
    assert (loss.item(), torch.autograd.grad(loss, sde.u)[0].item()) == pytest.approx((2, 3), 1e-5)


@pytest.mark.parametrize("name", BOTH_INTERFACES)
def test_the_fused_engine_refuses_a_running_cost(name):
    with pytest.raises(tt.FusionError, match="`cost`"):
        BOTH_INTERFACES[name](Controlled(), torch.zeros(1, 1), "fused")


class Counting(Controlled):
    nfe = 0

    def f(self, t, y):
        self.nfe += 1
        return -self.u * y


@pytest.mark.parametrize("engine", ["auto", "eager"])
@pytest.mark.parametrize("name", BOTH_INTERFACES)
def test_a_counter_counts_the_calls_of_the_method_and_auto_says_so_once(name, engine):
    sde = Counting()
    with warns_under_auto(engine, "`nfe`.*or engine='fused'"):
        BOTH_INTERFACES[name](sde, torch.ones(2, 1), engine).sum().backward()
    assert sde.nfe == STEPS
    if name == "sdeint":
        BOTH_INTERFACES[name](sde, torch.ones(2, 1), engine)
        assert sde.nfe == 2 * STEPS


def test_the_fused_engine_takes_the_users_word_on_a_counter(kernel_steps):
    sde = Counting()
    end = BOTH_INTERFACES["sdeint"](sde, torch.ones(1, 1), "fused").sum()
    assert (end.item(), torch.autograd.grad(end, sde.u)[0].item()) == pytest.approx((0.99**100, -(0.99**99)), 1e-5)
    assert min(kernel_steps["forward"], kernel_steps["backward"]) >= STEPS - 2


def test_the_warning_says_that_a_method_with_stages_repeats_the_effect():
    sde = Counting()
    with pytest.warns(tt.FallbackWarning, match="each evaluation repeats the effect"):
        tt.sdeint(sde, torch.ones(2, 1), [0, 1], method="srk", dt=DT)
    assert sde.nfe == 3 * STEPS


def test_outputs_inside_a_step_and_checks_and_explanations_repeat_no_effect():
    drift = Counting()
    sde, x0 = SDE(drift.f, drift.g, DT, alpha=50), torch.full((2, 1), 9.0)
    assert "`nfe`" in sde.explain(x0, STEPS) and drift.nfe == 0
    with pytest.warns(tt.FallbackWarning):
        got = sde.path(x0, [0, 0.001, 0.002, 0.503, 0.504, 0.505, 12], seed=0)
    assert drift.nfe == 1200
    pure = SDE(lambda x: -x, 0.0, DT, alpha=50)
    torch.testing.assert_close(got, pure.path(x0, [0, 0.001, 0.002, 0.503, 0.504, 0.505, 12], seed=0))


class Network(nn.Module):
    def __init__(self, change):
        super().__init__()
        self.first, self.last = change(nn.Linear(4, 16)), nn.Linear(16, 4)

    def forward(self, t, x):
        return self.last(self.first(x).tanh()) - x


REWRITTEN = {
    "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.3),
    "the old weight norm": nn.utils.weight_norm,
    "the new weight norm": parametrizations.weight_norm,
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", REWRITTEN)
def test_a_weight_that_a_hook_sets_keeps_its_graph_and_still_fuses(name, engine, kernel_steps):
    def loss(drift, x):
        return x.square().sum() + drift.first.weight.abs().sum()

    assert_trains_alike(lambda: Network(REWRITTEN[name]), engine, loss)
    assert engine == "eager" or min(kernel_steps["forward"], kernel_steps["backward"]) >= 3 * (STEPS - 3)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("norm", [nn.utils.weight_norm, parametrizations.weight_norm])
def test_weight_norm_before_a_last_layer_that_starts_at_zero(norm, engine):
    def make():
        drift = Network(norm)
        nn.init.zeros_(drift.last.weight), nn.init.zeros_(drift.last.bias)
        return drift

    assert_trains_alike(make, engine, updates=4)


@pytest.mark.parametrize("engine", ENGINES)
def test_cached_parametrizations_have_their_graph(engine):
    drift, x0, results = Network(parametrizations.weight_norm), torch.randn(8, 4), []
    for each in (engine, None):
        with parametrize.cached():
            loss = solved(drift, x0, each).square().sum() + drift.first.weight.abs().sum()
        results.append(torch.autograd.grad(loss, list(drift.parameters())))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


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
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
@pytest.mark.parametrize("asks", [lambda x: torch.is_grad_enabled(), lambda x: x.requires_grad])
def test_a_drift_sees_the_users_grad_mode(asks, mode, engine):
    w = torch.ones((), requires_grad=True)
    with mode():
        ends = [solved(lambda t, x: -w * x if asks(x) else w * x, torch.ones(2, 1), each) for each in (engine, None)]
    torch.testing.assert_close(*ends)
    if mode is torch.enable_grad:
        torch.testing.assert_close(*(torch.autograd.grad(end.sum(), w) for end in ends))


def test_the_guard_sees_the_users_grad_mode():
    sde = SDE(lambda x: -x if torch.is_grad_enabled() else 1e6 * x, 0.0, DT, taming="adaptive", engine="eager")
    assert sde(torch.ones(1, 1), 10).item() == pytest.approx(0.99**10)


def endless(loader):
    while True:
        yield from loader


def minibatches():
    rows = [torch.tensor(float(row)) for row in range(7)]
    own, rng, legacy = torch.Generator().manual_seed(0), np.random.default_rng(0), np.random.RandomState(0)
    generator, cycle, queue = endless(DataLoader(rows, 2, shuffle=True)), itertools.cycle(rows), collections.deque(rows)
    return {
        "random.choice": lambda: random.choice(rows),
        "numpy's global generator": lambda: rows[np.random.randint(7)],
        "numpy's own generator": lambda: rows[rng.integers(7)],
        "numpy's older generator": lambda: rows[legacy.randint(7)],
        "a torch.Generator": lambda: torch.randint(7, (), generator=own),
        "a generator over a DataLoader": lambda: next(generator).mean(),
        "itertools.cycle": lambda: next(cycle),
        "a deque": lambda: queue.rotate() or queue[0],
    }


@pytest.mark.parametrize("engine", ["auto", "eager"])
@pytest.mark.parametrize("name", minibatches())
def test_an_energy_gets_a_new_minibatch_at_each_step(name, engine):
    def result(engine):
        seed_all()
        draw, w = minibatches()[name], torch.ones((), requires_grad=True)
        if engine:
            sde = SDE.langevin(lambda x: w * (x[:, 0] - draw()) ** 2 / 2, DT, beta=1e30, alpha=0, engine=engine)
            end = sde(torch.zeros(2, 1), STEPS, seed=0)
        else:
            end = solved(lambda t, x: w * (draw() - x), torch.zeros(2, 1), None)
        return end, torch.autograd.grad(end.sum(), w), draw()

    with warns_under_auto(engine, "not pure"):
        torch.testing.assert_close(result(engine), result(None))


@pytest.mark.parametrize("name", [name for name in minibatches() if name != "a deque"])
def test_the_fused_engine_refuses_to_freeze_a_minibatch(name):
    draw = minibatches()[name]
    with pytest.raises(tt.FusionError, match=r"random numbers|iterator"):
        solved(lambda t, x: draw() - x, torch.zeros(2, 1), "fused")


def test_sdeint_takes_no_item_from_an_iterator_to_check_shapes():
    numbers = itertools.count()
    with pytest.warns(tt.FallbackWarning, match="`numbers`"):
        end = tt.sdeint(protocol(lambda t, y: 0 * y + next(numbers)), torch.zeros(1, 1), [0, 1], method="euler", dt=DT)
    assert end[-1].item() == pytest.approx(49.5)
    with pytest.raises(ValueError, match="must have shape"), warnings.catch_warnings(action="ignore"):
        tt.sdeint(protocol(lambda t, y: y[:, :1] + next(numbers)), torch.zeros(1, 2), [0, 1], method="euler", dt=DT)


@pytest.mark.parametrize(
    ("number", "cause"),
    [
        (lambda: time.time() // 1e12, "clock"),
        (lambda: np.random.default_rng().integers(1), "random numbers"),
        (lambda: print(end="") or 0, "prints"),
    ],
)
def test_effects_that_leave_no_trace_are_seen(number, cause):
    with pytest.warns(tt.FallbackWarning, match=cause):
        solved(lambda t, x: float(number()) - x, torch.zeros(2, 1), "auto")


@pytest.mark.parametrize("engine", ["auto", "eager"])
def test_a_flag_that_is_set_and_cleared_within_the_run(engine):
    class Thermostat(Factored):
        def reset(self):
            self.is_on = False

        def forward(self, t, x):
            if 0.295 < t < 0.305 or 0.595 < t < 0.605:
                self.is_on = not self.is_on
            return 1 - x @ self.L if self.is_on else -x

    with warns_under_auto(engine, "`is_on`"):
        assert_trains_alike(Thermostat, engine)


def test_a_module_that_was_pure_is_still_watched():
    class Recording(Network):
        states = None

        def forward(self, t, x):
            if self.states is not None:
                self.states.append(x)
            return super().forward(t, x)

    drift, x0 = Recording(lambda layer: layer), torch.randn(8, 4)
    sde = SDE(drift, 0.0, DT, alpha=0)
    ends = [sde(x0, STEPS) for _ in range(2)]
    drift.states = []
    with pytest.warns(tt.FallbackWarning, match="`states`"):
        torch.testing.assert_close(sde(x0, STEPS), ends[0])
    assert len(drift.states) == STEPS and drift.states[-1].requires_grad


def test_a_late_write_to_a_tensor_that_is_too_large_to_copy_is_reported():
    visits = torch.zeros(1 << 20)

    def drift(t, x):
        if t > 0.505:
            visits[0] += 1
        return -x

    sde, x0 = SDE(drift), torch.ones(2, 1)
    with pytest.warns(tt.FallbackWarning, match="Reset that tensor and solve again"):
        sde(x0, STEPS)
    visits.zero_()
    sde(x0, STEPS)
    assert visits[0] == 49


@pytest.mark.parametrize("engine", ["auto", "fused"])
def test_cuts_that_change_in_place_are_seen(engine):
    cuts, x0 = torch.tensor([1]), torch.randn(8, 4)

    def drift(x):
        left, right = x.tensor_split(cuts, 1)
        return torch.cat([-left, right], 1)

    sde = SDE(drift, 0.0, DT, alpha=0, engine=engine)
    for cut in (1, 1, 1, 3):
        cuts[0] = cut
        torch.testing.assert_close(sde(x0, STEPS), solved(lambda t, x: drift(x), x0, None))


def test_cuts_that_follow_the_time_are_seen():
    def drift(t, x):
        left, right = x.tensor_split((1 + (t > 0.505)).reshape(1), 1)
        return torch.cat([-left, right], 1)

    torch.testing.assert_close(*(solved(drift, torch.ones(8, 4), engine) for engine in ("auto", None)))


@pytest.mark.parametrize("interface", ["module", "sdeint"])
def test_a_16_bit_sde_gets_the_time_unrounded(interface):
    sde, y0 = protocol(lambda t, y: torch.cos(2 * math.pi * t).expand_as(y)), torch.zeros(2, 1, dtype=torch.bfloat16)
    with torch.autocast("cpu"):
        if interface == "module":
            end = SDE(sde.f, 0.0, 1 / 16, alpha=0)(y0, 3200)
        else:
            end = tt.sdeint(sde, y0, [0, 200], method="euler", dt=1 / 16)[-1]
    assert end.dtype == torch.bfloat16 and end.abs().max() < 0.01


def test_a_16_bit_sde_that_needs_the_time_rounded_gets_it_and_a_warning_where_that_matters():
    layer, y0 = nn.Linear(2, 1).bfloat16().requires_grad_(False), torch.zeros(2, 1, dtype=torch.bfloat16)

    def solve(convert, steps):
        def drift(t, y):
            return 0 * layer(torch.cat([convert(t).expand_as(y), y], 1)) + torch.cos(2 * math.pi * t)

        return SDE(drift, 0.0, 1 / 16, alpha=0)(y0, steps)

    with warnings.catch_warnings(action="error", category=tt.TamingWarning):
        solve(lambda t: t, 16)
        assert solve(lambda t: t.to(y0.dtype), 1600).abs().max() < 0.01
    with pytest.warns(tt.TamingWarning, match=r"t.to\(y.dtype\)"):
        solve(lambda t: t, 1600)


@pytest.mark.parametrize("method", [None, "euler", "srk", "milstein"])
@pytest.mark.parametrize("form", ["f_and_g", "f_and_g_prod"])
def test_a_renamed_drift_replaces_the_forms_that_contain_the_old_one(form, method):
    sde = protocol(lambda t, y: 1 + 0 * y, h=lambda t, y: 0 * y - 1, **{form: lambda t, y, *_: (1 + 0 * y, 0 * y)})
    for _ in range(2):
        end = tt.sdeint(sde, torch.zeros(2, 1), [0, 1], method=method, dt=DT, names={"drift": "h"})[-1]
        torch.testing.assert_close(end, -torch.ones(2, 1))
        vars(sde).pop("g", None)


@pytest.mark.parametrize("method", [None, "euler", "srk", "milstein"])
def test_a_renamed_diffusion_replaces_the_product_with_the_old_one(method):
    sde = protocol(lambda t, y: 0 * y - 1, lambda t, y: 1 + 0 * y, g_prod=lambda t, y, v: v, k=lambda t, y: 0 * y)
    end = tt.sdeint(sde, torch.zeros(2, 1), [0, 1], method=method, dt=DT, names={"diffusion": "k"})[-1]
    torch.testing.assert_close(end, -torch.ones(2, 1))


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_a_call_that_torchsde_answers_keeps_its_seed(noise_type):
    shape = (50, 2) if noise_type == "diagonal" else (50, 2, 3)
    sde = SimpleNamespace(f=lambda t, y: -y, g=lambda t, y: torch.ones(shape), sde_type="stratonovich")
    sde.noise_type = noise_type
    a, b, c = (
        tt.sdeint(sde, torch.zeros(50, 2), [0, 0.3], method="log_ode", dt=0.1, options={"seed": n}) for n in (1, 1, 2)
    )
    assert torch.equal(a, b) and not torch.equal(a, c)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_result_can_be_changed_in_place(engine):
    w, x0 = torch.ones((), requires_grad=True), torch.randn(8, 2)
    ends = [solved(lambda t, x: -w * x, x0, each).clamp_(min=0) for each in (engine, None)]
    torch.testing.assert_close(*(torch.autograd.grad(end.sum(), w) for end in ends))


@dataclasses.dataclass
class Unhashable(nn.Module):
    rate: float
    sde_type, noise_type = "ito", "diagonal"

    def __post_init__(self):
        super().__init__()

    def f(self, t, y):
        return -self.rate * y

    def g(self, t, y):
        return 0 * y


@pytest.mark.parametrize("engine", ENGINES)
def test_a_module_that_is_a_dataclass(engine):
    assert BOTH_INTERFACES["sdeint"](Unhashable(1.0), torch.ones(1, 1), engine).item() == pytest.approx(0.99**100, 1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_lazy_layer(engine, kernel_steps):
    assert_trains_alike(lambda: Network(lambda layer: nn.LazyLinear(16)), engine)
    assert engine == "eager" or kernel_steps["backward"] >= 3 * (STEPS - 2)


def test_a_lightning_modules_own_method_fuses_inside_fit(kernel_steps):
    class Model(LightningModule):
        def __init__(self, rate=1.0):
            super().__init__()
            self.save_hyperparameters()
            self.net, self.spare = nn.Linear(2, 2), itertools.count()

        def drift(self, x):
            rate = self.hparams.rate + self.current_epoch + self.global_step / self.trainer.max_epochs
            return self.net(x).to(self.device, self.dtype) - rate * x * (2 + x * x).log()

        def training_step(self, batch):
            loss = SDE(self.drift)(batch, STEPS).square().mean()
            self.log("loss", loss + next(self.spare))
            return loss

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    Trainer(max_epochs=2, **QUIET).fit(Model(), DataLoader(torch.randn(32, 2), 16))
    assert kernel_steps == {"forward": 4 * STEPS, "backward": 4 * STEPS}


@pytest.mark.parametrize("engine", ["auto", "eager"])
def test_dropout_keeps_its_checkpoints_and_draws_what_the_plain_loop_draws(engine, monkeypatch):
    passes, by_autograd = [], gradients._Record._by_autograd
    monkeypatch.setattr(gradients._Record, "_by_autograd", lambda *args: passes.append(0) or by_autograd(*args))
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


@pytest.mark.parametrize("engine", ["auto", "eager"])
def test_the_noise_sees_what_the_drift_has_just_stored(engine):
    held = {}

    def f(x):
        held["hidden"] = x.cos()
        return -x

    with warns_under_auto(engine, "`held`"):
        got = SDE(f, lambda x: held["hidden"], engine=engine)(torch.ones(4, 1), STEPS, seed=0)
    torch.testing.assert_close(got, SDE(torch.neg, torch.cos)(torch.ones(4, 1), STEPS, seed=0))


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda: SDE(torch.neg)(torch.ones(1, 1), 10**15), str(2**44)),
        (lambda: SDE(torch.neg).path(torch.ones(1, 1), [0, 1e13]), f"{2**36:,}"),
        (lambda: tt.sdeint(protocol(lambda t, y: -y), torch.ones(1, 1), [0, 1.7e9]), f"{2**36:,}"),
        (lambda: SDE(torch.neg)(torch.ones(1, 1).expand(10**11, 1), 10), "GB is free"),
        (lambda: SDE(torch.neg)(torch.ones(10**11, 1, device="meta"), 10), str(2**32)),
    ],
)
def test_an_absurd_size_is_refused_with_its_limit(call, limit):
    with pytest.raises(ValueError, match=limit):
        call()


def test_an_estimate_and_a_sampler_skip_no_call_of_a_function_that_counts():
    calls = []

    def energy(x):
        calls.append(len(x))
        return x.square().sum(1) / 2

    with pytest.warns(tt.FallbackWarning, match="`calls`"):
        result = tt.estimate(SDE.langevin(energy), lambda x: x[:, 0] ** 2, torch.zeros(1, 1), tol=0.3, seed=0)
    assert sum(calls) >= result.cost and abs(result.value - 1) < 0.3
    calls.clear()
    with pytest.warns(tt.FallbackWarning, match="the energy is not pure.*`calls`"):
        tt.sample(energy, 1, draws=100, seed=0)
    assert len(calls) > 400


def test_the_sampler_refuses_a_minibatch_that_seldom_changes():
    centres = itertools.cycle([0.0] * 40 + [1.0])
    with pytest.raises(ValueError, match="iterator `centres`"):
        tt.sample(lambda x: (x - next(centres)).square().sum(1), 1, seed=0)


@pytest.mark.parametrize("engine", ["auto", "eager"])
@pytest.mark.parametrize("kind", ["a window", "two attributes", "a chain"])
def test_a_value_that_is_only_moved_is_state(kind, engine):
    def history(engine):
        held = SimpleNamespace(window=collections.deque([0] * 3, 3), older=0, newer=0, chain=None)
        keep = {
            "a window": lambda time: held.window.append(time),
            "two attributes": lambda time: vars(held).update(older=held.newer, newer=time),
            "a chain": lambda time: setattr(held, "chain", (held.chain, time)),
        }[kind]
        solved(lambda t, x: keep(float(t)) or -x, torch.ones(1, 1, requires_grad=True), engine)
        return held

    with warns_under_auto(engine, "not pure"):
        assert history(engine) == history(None)


def unusual_places():
    local, variable = threading.local(), contextvars.ContextVar("value", default=0.0)
    series, frame, local.value = pd.Series({"k": 0.0}), pd.DataFrame({"k": [0.0], "name": ["a"]}), 0.0
    return {
        "a thread's": (lambda: local.value, lambda value: setattr(local, "value", value)),
        "a context's": (variable.get, lambda value: variable.set(value) and None),
        "a Series": (lambda: float(series["k"]), lambda value: series.__setitem__("k", value)),
        "a DataFrame": (lambda: float(frame.loc[0, "k"]), lambda value: frame.__setitem__("k", value)),
    }


@pytest.mark.parametrize("engine", ["auto", "eager"])
@pytest.mark.parametrize("name", unusual_places())
def test_state_in_an_unusual_place_is_seen_forward_and_backward(name, engine):
    (get, put), a, loss = unusual_places()[name], torch.ones((), requires_grad=True), 0
    for rate in (1e-3, 2e-3):
        put(rate)
        loss = loss + solved(lambda t, x: a * get() + 0 * x, torch.full((4, 1), 300.0), engine).mean()
    assert torch.autograd.grad(loss, a)[0].item() == pytest.approx(3e-3, 1e-4)
    put(0.0)
    with warns_under_auto(engine, "not pure"):
        solved(lambda t, x: put(get() + 1) or -a * x, torch.ones(4, 1), engine).sum().backward()
    assert get() == STEPS


def test_a_large_array_is_watched_too():
    counts, a = np.zeros(1 << 20), torch.ones((), requires_grad=True)

    def counting(t, x):
        counts[12345] += 1
        return -x

    with pytest.warns(tt.FallbackWarning, match="`counts`"):
        solved(counting, torch.ones(1, 1), "auto")
    assert counts.sum() == STEPS
    end = solved(lambda t, x: a * float(counts[7]) + 0 * x, torch.full((4, 1), 300.0), "eager")
    counts += 1e-3
    with pytest.raises(RuntimeError, match="too large to have been copied"):
        end.sum().backward()


def test_logging_through_lightning_inside_the_drift_sees_every_step():
    class Model(LightningModule):
        def __init__(self):
            super().__init__()
            self.rate = nn.Parameter(torch.ones(()))

        def training_step(self, batch):
            owners = [self]
            return solved(lambda t, x: owners[0].log("t", t, on_epoch=True) or -self.rate * x, batch, "auto").sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    trainer = Trainer(max_epochs=1, **QUIET)
    with pytest.warns(tt.FallbackWarning):
        trainer.fit(Model(), DataLoader(torch.ones(4, 1), 2))
    assert trainer.callback_metrics["t_epoch"].item() == pytest.approx(0.495)


def test_sdeint_writes_no_extra_line_to_a_log(caplog):
    logger = logging.getLogger("drift")
    with pytest.warns(tt.FallbackWarning, match="writes to a log"):
        tt.sdeint(
            protocol(lambda t, y: logger.warning("called") or -y), torch.ones(1, 1), [0, 1], method="euler", dt=DT
        )
    assert len(caplog.records) == STEPS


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


def test_a_branch_for_later_times_draws_and_prints_only_when_its_time_comes(capsys):
    def results(engine):
        torch.manual_seed(0)
        drawn = solved(lambda t, x: torch.randn_like(x) if float(t) > 0.305 else -x, torch.ones(4, 1), engine)
        solved(lambda t, x: (float(t) > 0.305 and print(round(float(t) / DT))) or -x, torch.ones(4, 1), engine)
        return drawn, torch.rand(()), list(map(int, capsys.readouterr().out.split()))

    with pytest.warns(tt.FallbackWarning, match="prints"):
        torch.testing.assert_close(results("auto"), results(None))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_weight_that_no_step_depends_on_gets_no_gradient(engine):
    energy = nn.Sequential(nn.Linear(2, 4), nn.Softplus(), nn.Linear(4, 1), nn.Flatten(0))
    SDE.langevin(energy, engine=engine)(torch.randn(8, 2), STEPS).sum().backward()
    assert [weight.grad is None for weight in energy.parameters()] == [False, False, False, True]


def test_a_solve_inside_a_drift_is_no_side_effect():
    inner = SDE(torch.neg, 0.0, DT, alpha=0)
    torch.testing.assert_close(*(solved(lambda t, x: inner(x, 2, seed=0), torch.ones(4, 1), e) for e in ("auto", None)))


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


def test_a_mask_that_the_first_call_draws_is_that_of_the_plain_loop():
    def end(solve):
        torch.manual_seed(0)
        mask = functools.cache(lambda: torch.rand(3))
        return solve(lambda t, y: -mask() * y, torch.ones(2, 3))

    got = end(lambda f, y0: tt.sdeint(protocol(f), y0, [0, 1], method="euler", dt=DT)[-1])
    torch.testing.assert_close(got, end(functools.partial(solved, engine=None)))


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


def test_a_write_that_changes_nothing_at_the_first_time_is_seen():
    held = SimpleNamespace(tenth=0)
    with pytest.warns(tt.FallbackWarning, match="`tenth`"):
        solved(lambda t, x: setattr(held, "tenth", int(10 * t)) or held.tenth - x, torch.ones(2, 1), "auto")
    assert held.tenth == 9


def test_a_seeded_brownian_object_gives_torchsdes_path_with_gradients_on():
    def end(library):
        bm = torchsde.BrownianInterval(0.0, 1.0, (4, 1), entropy=0)
        sde = protocol(lambda t, y: -y, lambda t, y: 1 + 0 * y)
        return library.sdeint(sde, torch.ones(4, 1, requires_grad=True), torch.arange(2.0), bm, "euler", 1 / 256)

    torch.testing.assert_close(end(tt), end(torchsde))


@torch.no_grad()
def test_only_the_start_requires_a_gradient_under_no_grad():
    x0 = torch.ones(2, 1, requires_grad=True)
    torch.testing.assert_close(*(solved(lambda t, x: x if x.requires_grad else -x, x0, e) for e in ("auto", None)))


def test_lazy_layers_in_the_drift_and_the_noise_draw_their_weights_in_order():
    def results(solve):
        torch.manual_seed(0)
        f, g = nn.Sequential(nn.LazyLinear(2), nn.Dropout()), nn.LazyLinear(2)
        return solve(f, lambda x: 0 * g(x), torch.ones(4, 2)), g.weight

    got = results(lambda f, g, x0: SDE(f, g, DT, alpha=0)(x0, STEPS, seed=0))
    torch.testing.assert_close(got, results(lambda f, g, x0: solved(lambda t, x: f(x) + g(x), x0, None)))


@pytest.mark.parametrize("engine", ["auto", "eager"])
@pytest.mark.parametrize("in_place", [lambda x: True, lambda x: not x.is_leaf])
def test_a_drift_that_writes_to_its_input(in_place, engine):
    def results(engine):
        a = torch.ones((), requires_grad=True)
        end = solved(lambda t, x: -a - nn.functional.relu(x, in_place(x)), torch.zeros(2, 1), engine)
        return end, torch.autograd.grad(end.sum(), a)

    with warns_under_auto(engine, "its own input|a leaf"):
        torch.testing.assert_close(results(engine), results(None))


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
