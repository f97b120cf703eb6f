import inspect

import numpy as np
import pytest
import torch
import torchsde

import tamed_torch as tt
from tests.equations import CHANNELS, DT, PATHS, SIZE, TS, equation, interval, simple, start
from tests.helpers import assert_mean, cubic


def assert_equals_torchsde(sde, bm, **options):
    y0, results = start(), []
    for solve, own in ((tt.sdeint, {"options": {"alpha": 0}}), (torchsde.sdeint, {"method": "euler"})):
        outputs = solve(sde, y0, TS, bm, dt=DT, **own, **options)
        loss = sum(part.sin().sum() for part in (outputs[:2] if isinstance(outputs, tuple) else [outputs]))
        results.append((outputs, torch.autograd.grad(loss, (y0, *sde.parameters()))))
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", ["sdeint", "sdeint_adjoint"])
def test_signatures_are_torchsdes(name):
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(getattr(m, name)).parameters.values()]
        for m in (tt, torchsde)
    )
    assert ours == theirs


@pytest.mark.parametrize("form", [("f", "g"), ("f", "g_prod"), ("f_and_g",), ("f_and_g_prod",)])
@pytest.mark.parametrize("noise_type", CHANNELS)
def test_without_taming_values_and_gradients_are_torchsdes(noise_type, form):
    assert_equals_torchsde(equation(noise_type, form), interval(CHANNELS[noise_type]))


@pytest.mark.filterwarnings("error")
def test_a_single_time_gives_the_start():
    y0 = start()
    assert torch.equal(tt.sdeint(equation(), y0, [0.5]), y0[None])


def test_names():
    assert_equals_torchsde(equation(form=("mu", "vol")), interval(SIZE), names={"drift": "mu", "diffusion": "vol"})


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_logqp_and_extra(noise_type):
    bm = interval(CHANNELS[noise_type] + (noise_type == "diagonal"))
    assert_equals_torchsde(equation(noise_type, ("f", "g", "h")), bm, logqp=True, extra=True)


@pytest.mark.parametrize("kind", ["path", "tree"])
def test_other_brownian_objects(kind):
    w0 = torch.zeros(PATHS, SIZE, dtype=torch.float64)
    sde = equation()
    if kind == "path":  # It ends at 1.
        sde, y0, bm = simple(lambda t, y: -y, lambda t, y: y), start(), torchsde.BrownianPath(0.0, w0)
        torch.testing.assert_close(
            tt.sdeint(sde, y0, TS[:3], bm, dt=DT, options={"alpha": 0}),
            torchsde.sdeint(sde, y0, TS[:3], bm, "euler", DT),
        )
    else:
        assert_equals_torchsde(sde, torchsde.BrownianTree(0.0, w0, 2.5))


@pytest.mark.parametrize("noise_type", CHANNELS)
def test_with_our_noise_the_engines_agree(noise_type):
    sde, y0, results = equation(noise_type, ("f", "g", "h")), start(), []
    for engine in ("fused", "eager"):
        outputs = tt.sdeint_adjoint(
            sde, y0, TS, dt=DT, logqp=noise_type == "diagonal", options={"engine": engine, "seed": 0}
        )
        results.append((outputs, torch.autograd.grad(sum(part.sin().sum() for part in outputs), (y0, sde.a, sde.b))))
    torch.testing.assert_close(*results)


def test_logqp_is_the_integral_and_a_silent_channel_adds_nothing():
    mask = torch.tensor([1.0, 1, 1, 0])
    sde = simple(lambda t, y: mask - y, lambda t, y: 0.5 * mask.expand_as(y), h=lambda t, y: -y)
    _, logqp = tt.sdeint(sde, torch.zeros(7, 4), [0, 0.5, 1], logqp=True)
    torch.testing.assert_close(logqp, torch.full((2, 7), 3.0), rtol=1e-4, atol=0)


def test_adjoint_params_chooses_the_gradients():
    sde = equation()
    tt.sdeint_adjoint(sde, start(), TS, dt=DT, adjoint_params=(sde.a,)).sum().backward()
    assert sde.a.grad is not None and sde.b.grad is None


@pytest.mark.parametrize(
    "change",
    [
        {"y0": torch.zeros(3)},
        {"y0": [[0.0]]},
        {"ts": [1.0, 0.0]},
        {"ts": "soon"},
        {"ts": TS.clone().requires_grad_()},
        {"bm": interval(2)},
        {"method": "rk45"},
        {"sde": object()},
        {"sde": equation(form=("f",))},
        {"logqp": True},
        {"sde": simple(lambda t, y: y[:, :1], lambda t, y: y)},
        {"sde": simple(lambda t, y: y, lambda t, y: y, "general")},
    ],
)
def test_errors_are_torchsdes(change):
    arguments = {"sde": equation(), "y0": start(), "ts": TS} | change
    with pytest.raises((ValueError, AttributeError)) as theirs:
        torchsde.sdeint(**arguments)
    with pytest.raises(theirs.type):
        tt.sdeint(**arguments)


def test_what_taming_cannot_do_names_a_method_that_can():
    with pytest.raises(ValueError, match="leave out method"):
        tt.sdeint(equation(), start(), TS, method="tamed_euler", adaptive=True)
    with pytest.raises(ValueError, match="midpoint"):
        tt.sdeint(equation(sde_type="stratonovich"), start(), TS, method="tamed_euler")
    with pytest.raises(ValueError, match="'alpha'"):
        tt.sdeint(equation(), start(), TS, options={"alfa": 1})
    constant = simple(lambda t, y: -y, lambda t, y: torch.ones_like(y), sde_type="stratonovich")
    assert tt.sdeint(constant, start(), TS, method="tamed_euler", dt=0.25).shape == (4, PATHS, SIZE)


@pytest.mark.parametrize(
    ("sigma", "shape", "channels", "options"),
    [
        (0.5, (3,), 3, {}),
        (torch.ones(3, 2), (3,), 2, {}),
        (torch.rand(2, 3), (2, 3), 6, {"state_shape": (2, 3)}),
        (torch.cos, (2, 3), 6, {"state_shape": (2, 3)}),
        (lambda x: torch.stack([x, x.sin()], 2), (3,), 2, {"noise_type": "general"}),
    ],
)
def test_torchsde_takes_the_module_as_it_is(sigma, shape, channels, options):
    sde = tt.TamedEulerSDE(lambda x: cubic(x.roll(1, -1)), sigma, DT, alpha=0, **options)
    x, bm = torch.rand(PATHS, *shape, dtype=torch.float64), interval(channels)
    theirs = torchsde.sdeint(sde, x.flatten(1), TS[:2], bm, "euler", DT)[-1]
    for n in range(8):
        dW = bm(n * DT, (n + 1) * DT)
        x = sde.step(x, dW.view_as(x) if len(shape) > 1 else dW)
    torch.testing.assert_close(x.flatten(1), theirs, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(("g", "order"), [(lambda t, y: torch.ones_like(y), 1.0), (lambda t, y: 2 * y.sin(), 0.5)])
def test_the_tamed_schemes_strong_order(g, order):
    sde, y0, bm = (
        simple(lambda t, y: cubic(y), g),
        torch.ones(2000, 1, dtype=torch.float64),
        interval(1, 0.125, 2000, dt=2**-14),
    )
    steps = [2**-7, 2**-8, 2**-9, 2**-10]
    reference, *ends = (tt.sdeint(sde, y0, [0, 0.125], bm, "tamed_euler", dt)[-1] for dt in (2**-14, *steps))
    errors = [float((end - reference).abs().mean()) for end in ends]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.12)


@pytest.mark.parametrize(("s", "truth"), [(2, 0.46865), (4, 0.91417)])
def test_the_stochastic_ginzburg_landau_equation(s, truth):
    sde = simple(lambda t, y: s * s / 2 * y - y**3, lambda t, y: s * y)
    assert_mean(tt.sdeint(sde, torch.ones(60_000, 1), [0, 3], dt=2e-4)[-1] ** 2, truth)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_logqp_has_no_unit(unit):
    sde = simple(lambda t, y: 2 * unit - y, lambda t, y: torch.full_like(y, 0.5 * unit))
    sde.h = lambda t, y: -y
    _, divergence = tt.sdeint(sde, torch.zeros(3, 1), [0, 1.0], method="euler", dt=0.1, logqp=True)
    torch.testing.assert_close(divergence, torch.full((1, 3), 0.5 * (2 / 0.5) ** 2))


class Decaying(tt.SDEStratonovich):
    def __init__(self):
        super().__init__("diagonal")
        self.rate, self.spare = torch.nn.Parameter(torch.tensor(0.7)), torch.nn.Parameter(torch.ones(3))

    def f(self, t, y):
        return -self.rate * y

    def g(self, t, y):
        return 0.3 * y.cos()


def test_every_public_name_of_torchsde_is_here():
    names = [name for name, thing in vars(torchsde).items() if callable(thing) and not name.startswith("sdeint")]
    assert tt.settings.METHODS.srk == "srk"
    assert len(names) == 9 and all(getattr(tt, name) is getattr(torchsde, name) for name in names)


def test_the_reversible_adjoint_of_a_gan_is_ours_and_has_torchsdes_gradient(caplog):
    sde, y0, bm = Decaying(), torch.ones(4, 2), tt.BrownianInterval(0, 1, (4, 2), entropy=0)
    settings = {"method": "reversible_heun", "adjoint_method": "adjoint_reversible_heun", "dt": 0.125}
    with caplog.at_level("INFO", "tamed_torch"):
        ends = [each.sdeint_adjoint(sde, y0, [0.0, 1.0], bm, **settings)[-1].sum() for each in (tt, torchsde)]
        assert not caplog.records
        tt.sdeint_adjoint(sde, y0, [0.0, 0.25], adaptive=True, rtol=0.1, atol=0.1, **settings | {"dt": 0.25})
    torch.testing.assert_close(*(torch.autograd.grad(each, sde.rate) for each in ends))
    assert "hands this call of method='reversible_heun' to torchsde" in caplog.text
    with pytest.raises(ValueError, match="adjoint_method"):
        tt.sdeint_adjoint(sde, y0, [0.0, 1.0], method="heun", adjoint_method="huen")


def test_the_adjoint_of_an_sde_that_uses_no_trainable_parameter_has_a_zero_gradient():
    sde = Decaying()
    sde.rate.requires_grad_(False)
    tt.sdeint_adjoint(sde, torch.ones(4, 2), [0.0, 0.1], dt=0.05).sum().backward()
    assert torch.equal(sde.spare.grad, torch.zeros(3))
