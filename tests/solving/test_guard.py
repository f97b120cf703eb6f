"""The walk that splits steps: its bits, its gradients, its budget, and `adaptive=True`."""

import math
import signal
import time

import pytest
import torch
import torchsde
from torch import nn

import tamed_torch as tt
from tamed_torch.solving.controllers import guard
from tests.equations import interval, simple, with_constant_noise
from tests.helpers import assert_mean, cubic, output_of, start_python

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.TamingWarning", "error::tamed_torch.NonFiniteWarning")


def guarded(drift=cubic, sigma=1.0, dt=0.1, **options):
    return tt.TamedEulerSDE(drift, sigma, dt, taming="adaptive", **options)


def scattered(paths, size, dtype=torch.float32):
    """From starts that need no split to ones that need a dozen levels."""
    return torch.randn(paths, size, dtype=dtype) * torch.logspace(-1, 2, paths, dtype=dtype)[:, None]


class Stiff(nn.Module):
    noise_type = "diagonal"

    def __init__(self, sde_type="ito"):
        super().__init__()
        self.sde_type = sde_type
        self.weight = nn.Parameter(torch.tensor([[1.0, 0.3], [-0.2, 0.7]], dtype=torch.float64))

    def f(self, t, y):
        return t.cos() - y @ self.weight - y**3

    def g(self, t, y):
        return self.weight[0] * (1 + 0.3 * y.sin())

    def h(self, t, y):
        return -(y**3)


@pytest.mark.parametrize("size", [1, 3, 20])
def test_a_path_has_the_same_bits_in_any_batch_and_when_resumed(size, engine):
    sde, x0 = guarded(engine=engine), scattered(37, size)
    whole = sde(x0, 12, seed=1)
    assert torch.equal(torch.cat([sde(x0[:5], 12, seed=1), sde(x0[5:], 12, seed=1, first_path=5)]), whole)
    assert torch.equal(sde(x0[30:31], 12, seed=1, first_path=30), whole[30:31])
    assert torch.equal(sde(sde(x0, 1, seed=1), 11, seed=1, first_step=1), whole)
    assert torch.equal(sde.path(x0, [0, 0.001, 0.013, 0.25, 1.2], seed=1)[-1], whole)


def test_the_number_of_threads_changes_no_bit():
    sde, y0, results, before = Stiff(), scattered(700, 2, torch.float64), [], torch.get_num_threads()
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        ys = tt.sdeint(sde, y0, [0, 0.33, 1], dt=0.1, options={"seed": 0, "engine": "fused"})
        results.append((ys, *torch.autograd.grad(ys.sin().sum(), sde.weight)))
    torch.set_num_threads(before)
    assert all(torch.equal(a, b) for result in results for a, b in zip(result, results[0], strict=True))


@pytest.mark.parametrize(
    ("sde_type", "settings"),
    [("ito", {}), ("ito", {"method": "milstein"}), ("stratonovich", {}), ("ito", {"adaptive": True, "atol": 1e-2})],
)
def test_the_engines_agree_and_gradients_match_finite_differences(sde_type, settings, backend):
    sde, y0 = Stiff(sde_type), (0.1 * scattered(11, 2, torch.float64)).requires_grad_()

    def loss(engine, y0):
        options = {"seed": 0, "engine": engine, "guard": True, "check": False}
        ys, logqp = tt.sdeint(sde, y0, [0, 0.013, 0.25, 0.26, 1], dt=0.1, logqp=True, options=options, **settings)
        return ys.sin().sum() + 1e-2 * logqp.sum()

    fused, eager = ((value := loss(e, y0), *torch.autograd.grad(value, (y0, sde.weight))) for e in ("fused", "eager"))
    torch.testing.assert_close(fused, eager, rtol=1e-9, atol=1e-9)
    turn, push, values = torch.randn_like(sde.weight), torch.randn_like(y0), []
    with torch.no_grad():
        for shift, side in ((1e-7, 1), (-2e-7, -1)):
            sde.weight += shift * turn
            values.append(loss("fused", y0 + side * 1e-7 * push))
    expected = float((fused[1] * push).sum() + (fused[2] * turn).sum())
    assert float(values[0] - values[1]) / 2e-7 == pytest.approx(expected, rel=1e-5)


def test_a_long_run_goes_back_over_the_same_splits(engine):
    layer, x0 = nn.Linear(3, 3).double(), scattered(9, 3, torch.float64)
    sde = guarded(lambda x: layer(x) - x**3, engine=engine)
    (gradient,) = torch.autograd.grad(sde.path(x0, [0, 0.2, 8], seed=0).sin().sum(), layer.bias)
    values = []
    with torch.no_grad():
        for shift in (1e-7, -2e-7):
            layer.bias[0] += shift
            values.append(sde.path(x0, [0, 0.2, 8], seed=0).sin().sum())
    assert float(values[0] - values[1]) / 2e-7 == pytest.approx(float(gradient[0]), rel=1e-5)


def test_where_nothing_splits_it_is_eulers_scheme(engine):
    x0 = torch.rand(20, 3)
    plain = tt.TamedEulerSDE(cubic, 0.5, 0.001, alpha=0, engine=engine)
    torch.testing.assert_close(
        guarded(cubic, 0.5, 0.001, scheme="euler", engine=engine)(x0, 50, seed=0), plain(x0, 50, seed=0)
    )


def test_outputs_inside_split_steps_follow_the_brownian_path(force_splits):
    sde, x0, ts = guarded(lambda x: 0 * x, dt=1.0), torch.zeros(50, 2, dtype=torch.float64), [0, 0.1, 0.5, 0.77, 1.3]
    whole = sde.path(x0, ts, seed=0)
    force_splits(3)
    torch.testing.assert_close(sde.path(x0, ts, seed=0), whole)


def test_a_given_brownian_object_is_asked_for_the_halves():
    sde, y0 = with_constant_noise(lambda t, y: cubic(y), 1), torch.full((5, 1), 8.0, dtype=torch.float64)
    bm = interval(1, 1.0, levy_area_approximation="space-time")
    fine = torchsde.sdeint(sde, y0, [0, 0.25], bm, dt=2**-10)
    with pytest.warns(tt.StepWarning):  # On the guard's own sub-steps, the variance is about 9% off.
        torch.testing.assert_close(tt.sdeint(sde, y0, [0, 0.25], bm, dt=0.25), fine, rtol=0, atol=0.08)


def test_from_a_million_it_reaches_the_law():
    ys = tt.sdeint(with_constant_noise(lambda t, y: cubic(y), 2**0.5), torch.full((20_000, 1), 1e6), [0, 5], dt=0.01)
    assert_mean(ys[-1] ** 2, 0.468)


def test_an_oscillator_whose_units_differ_by_a_million():
    def f(t, y):
        return torch.stack([1e6 * y[:, 1], -1e-6 * y[:, 0] - y[:, 1]], 1)

    ys = tt.sdeint(with_constant_noise(f, torch.tensor([0, 2**0.5])), torch.zeros(20_000, 2), [0, 15], dt=0.01)
    assert_mean((ys[-1] / torch.tensor([1e6, 1])) ** 2, 1)


def test_a_drift_that_jumps_is_not_chased():
    x = guarded(lambda x: -x.sign(), 2**0.5, 0.01)(torch.zeros(20_000, 1), 3000)
    assert_mean(x.abs(), 1, bias=0.01)


def test_dry_friction_holds_a_path_at_a_bounded_cost():
    calls = []
    x = guarded(lambda x: calls.append(1) or 0.3 - x.sign(), 0.0, engine="eager")(torch.ones(1, 1), 20)
    assert x.abs() <= 1.3 * 0.1 / 16 and len(calls) <= 20 * 31 * 3


def test_a_stiff_drift_that_saturates_is_not_jumped_over():
    sde = with_constant_noise(lambda t, y: -1000 * y.tanh(), 2**0.5)
    assert_mean(tt.sdeint(sde, torch.full((10_000, 1), 3.0), [0, 0.05], dt=0.01)[-1] ** 2, 0.001, bias=1e-4)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: -x.sign() / x.abs().sqrt() * 1e3,
        lambda x: -1e15 * x,
        lambda x: torch.where(x > 1.001, torch.nan, 1 + 0 * x),
    ],
    ids=["pole", "stiff", "NaN"],
)
def test_a_hopeless_step_ends_within_its_budget(drift, recwarn):
    calls = []
    x = guarded(lambda x: calls.append(1) or drift(x), 0.0, engine="eager")(torch.ones(2, 1), 1)
    assert len(calls) <= 4 * (2 * guard.BUDGET + 1) + 2  # Two stages and two probes for each node.
    torch.testing.assert_close(guarded(drift, 0.0, engine="fused")(torch.ones(2, 1), 1), x, equal_nan=True)
    assert sum("2 of 2 paths" in str(warning.message) for warning in recwarn) >= 2


def test_ctrl_c_stops_a_run_in_which_every_step_uses_its_budget():
    process = start_python(
        "sde = tt.TamedEulerSDE(lambda x: -1e15 * x, taming='adaptive', engine='fused', check=False)\n"
        "x = torch.ones(4096, 8)\nsde(x, 1)\nprint('running', flush=True)\n"
        "try: sde(x, 10**9)\nexcept KeyboardInterrupt: print('stopped')"
    )
    while "running" not in process.stdout.readline():
        assert process.poll() is None
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert "stopped" in output_of(process)


def test_noise_that_grows_faster_than_the_state_loses_no_path():
    """The inverse of a Bessel process, whose mean falls although it has no drift."""
    with pytest.warns(tt.TamingWarning, match=r"^\d of 50000 paths"):
        y = tt.sdeint(simple(lambda t, y: 0 * y, lambda t, y: y * y), torch.ones(50_000, 1), [0, 1])[-1]
    assert_mean(y, 0.6827, bias=0.002)
    assert y.max() < 1e3


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_a_stage_that_lands_beside_a_pole_throws_no_path_away(sde_type, recwarn):
    """The distance of a Brownian motion in three dimensions from its start."""
    sde = simple(lambda t, y: 1 / y, lambda t, y: torch.ones_like(y), sde_type=sde_type)
    y = tt.sdeint(sde, torch.full((200_000, 1), 0.01), [0, 1], dt=0.01)[-1]
    assert_mean(y * y, 3, bias=0.03)
    assert y.abs().max() < 7


def test_stratonovich_noise_that_begins_late():
    sde = simple(lambda t, y: 0 * y, lambda t, y: y * (t >= 0.5), sde_type="stratonovich")
    assert_mean(tt.sdeint(sde, torch.ones(100_000, 1), [0, 1.5])[-1], 1.6487)
    for engine in ("auto", "eager"):
        with pytest.raises(ValueError, match="Stratonovich"):
            tt.sdeint(sde, torch.ones(4, 1), [0, 1.5], method="tamed_euler", options={"engine": engine})


@pytest.mark.parametrize("method", [None, "euler", "milstein"])
def test_a_tighter_tolerance_gives_a_smaller_error(method):
    sde, y0 = simple(lambda t, y: 0.5 * y, lambda t, y: 0.8 * y), torch.full((2000, 1), 4000.0, dtype=torch.float64)
    brownian = with_constant_noise(lambda t, y: 0 * y, 1)
    exact = y0 * (0.5 - 0.32 + 0.8 * tt.sdeint(brownian, 0 * y0, [0, 1], dt=0.5, options={"seed": 0})[-1]).exp()
    errors = []
    for rtol in (1e-2, 1e-4):
        settings = {
            "dt": 0.5,
            "adaptive": True,
            "rtol": rtol,
            "dt_min": 1e-9,
            "options": {"seed": 0, "engine": "fused", "check": False, "guard": False},
        }
        errors.append(float((tt.sdeint(sde, y0, [0, 1], method=method, **settings)[-1] / exact - 1).abs().mean()))
    assert errors[1] < min(errors[0] / 8, 0.01)


def test_a_tolerance_that_dt_min_forbids_brings_a_warning():
    with pytest.warns(tt.TamingWarning, match="dt_min=0.1"):
        tt.sdeint(Stiff(), torch.ones(3, 2).double(), [0, 1], dt=0.5, adaptive=True, rtol=0, atol=1e-9, dt_min=0.1)


@pytest.mark.parametrize("method", ["euler", "srk"])
def test_no_step_vaults_a_parabola(method, engine):
    """From some of these starts a whole step lands at −n, where the drift is the same again."""
    n0, sde = torch.logspace(6, 9, 1000)[:, None], simple(lambda t, n: 3 * n * (1 - n / 1e6), lambda t, n: 0 * n)
    n = tt.sdeint(sde, n0, [0, 0.5], method=method, dt=0.05, options={"guard": True, "engine": engine})[-1]
    torch.testing.assert_close(n, 1e6 / (1 + (1e6 / n0 - 1) * math.exp(-1.5)), rtol=0.06, atol=0)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_tolerance_follows_an_sde_that_changes_only_with_time(noise, engine):
    sde = simple(lambda t, y: t + 0 * y, lambda t, y: noise * t + 0 * y)
    options = {"adaptive": True, "atol": 1e-3, "options": {"engine": engine, "seed": 0}}
    y = tt.sdeint(sde, torch.zeros(4000, 1), [0, 1.0], method="euler", dt=0.25, **options)[-1]
    assert_mean(y, 0.5, bias=0.02)  # Whole steps would give 0.375.
    assert_mean((y - y.mean()).square(), noise / 3, bias=0.005)  # They would give 0.219.
