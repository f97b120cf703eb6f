"""Ordinary PyTorch habits mean the same in a solve as in a loop by hand."""

import collections
import dataclasses
import functools
import itertools
import math
import random
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.distributions import MultivariateNormal
from torch.nn.utils import parametrizations, parametrize, prune
from torch.utils.data import DataLoader

import tamed_torch as tt
from tests.by_hand import DT, ENGINES, SDE, STEPS, Controlled, Network, protocol, seed_all, solved, warns_under_auto
from tests.helpers import QUIET

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")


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
    sde = SDE(
        lambda x: -x if torch.is_grad_enabled() else 1e6 * x, 0.0, DT, taming="adaptive", scheme="euler", engine="eager"
    )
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
        warnings.simplefilter("ignore", tt.StepWarning)  # Between whole periods, Euler's lag is a fifth of the swing.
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
