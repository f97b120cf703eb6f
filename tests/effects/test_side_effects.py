"""State is found wherever a drift keeps it, and the library's own calls leave none."""

import collections
import contextvars
import functools
import itertools
import logging
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import torchsde
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader

import tamed_torch as tt
from tests.by_hand import DT, SDE, STEPS, protocol, solved, warns_under_auto
from tests.helpers import QUIET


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


def test_a_branch_for_later_times_draws_and_prints_only_when_its_time_comes(capsys):
    def results(engine):
        torch.manual_seed(0)
        drawn = solved(lambda t, x: torch.randn_like(x) if float(t) > 0.305 else -x, torch.ones(4, 1), engine)
        solved(lambda t, x: (float(t) > 0.305 and print(round(float(t) / DT))) or -x, torch.ones(4, 1), engine)
        return drawn, torch.rand(()), list(map(int, capsys.readouterr().out.split()))

    with pytest.warns(tt.FallbackWarning, match="prints"):
        torch.testing.assert_close(results("auto"), results(None))


def test_a_solve_inside_a_drift_is_no_side_effect():
    inner = SDE(torch.neg, 0.0, DT, alpha=0)
    torch.testing.assert_close(*(solved(lambda t, x: inner(x, 2, seed=0), torch.ones(4, 1), e) for e in ("auto", None)))


def test_a_mask_that_the_first_call_draws_is_that_of_the_plain_loop():
    def end(solve):
        torch.manual_seed(0)
        mask = functools.cache(lambda: torch.rand(3))
        return solve(lambda t, y: -mask() * y, torch.ones(2, 3))

    got = end(lambda f, y0: tt.sdeint(protocol(f), y0, [0, 1], method="euler", dt=DT)[-1])
    torch.testing.assert_close(got, end(functools.partial(solved, engine=None)))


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
