"""`solve`: first passage, resets, soft survival and integrals, each against a closed form."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import tamed_torch as tt
from tests.equations import equation, simple, start, with_constant_noise
from tests.helpers import assert_mean, cubic

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.TamingWarning")
SDE = tt.TamedEulerSDE


def within_one(t, y):
    return 1 - y[:, 0].abs()


def drifting(dt=0.01, **options):
    return SDE(torch.ones_like, 1.0, dt, **{"taming": "adaptive"} | options)


def test_without_events_it_is_path_or_sdeint():
    x0, ts = torch.randn(9, 2), [1, 1.255, 2]
    for taming in ("threshold", "adaptive"):
        sde = SDE(cubic, 0.5, taming=taming)
        assert torch.equal(tt.solve(sde, x0, ts, seed=3).ys, sde.path(x0, ts, seed=3))
    sde, y0 = equation(), start()
    assert torch.equal(tt.solve(sde, y0, ts, 0.02, seed=3).ys, tt.sdeint(sde, y0, ts, dt=0.02, options={"seed": 3}))


def test_the_mean_exit_time_and_the_side(engine):
    paths = 100_000 if engine == "fused" else 4000
    found = tt.solve(drifting(engine=engine), torch.zeros(paths, 1), [0, 0.505, 1e4], seed=0, stop=within_one)
    assert_mean(found.stop_time, math.tanh(1), bias=0.002)
    assert_mean(found.ys[-1], math.tanh(1), bias=0.002)
    torch.testing.assert_close(found.ys[-1].abs(), torch.ones(paths, 1))
    assert torch.equal(found.survival[1] == 1, found.stop_time > 0.505) and not found.survival[-1].any()
    assert torch.equal(found.ys[1][found.survival[1] == 0], found.ys[-1][found.survival[1] == 0])


def test_a_passage_time_has_order_one():
    """Geometric Brownian motion leaves (½, 2) after a mean time of (log 2 / σ)², if its logarithm has no drift."""
    steps, biases = [0.2, 0.1, 0.05, 0.025], []
    for dt in steps:
        sde = SDE(lambda x: 0.125 * x, lambda x: 0.5 * x, dt, alpha=0, check=False)
        found = tt.solve(
            sde, torch.ones(1_000_000, 1), [0, 100], seed=0, stop=lambda t, y: torch.cat([y - 0.5, 2 - y], 1)
        )
        biases.append(abs(float(found.stop_time.double().mean()) - (math.log(2) / 0.5) ** 2))
    assert np.polyfit(np.log(steps), np.log(biases), 1)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("sde_type", "method", "more"),
    [
        *(("ito", name, {}) for name in ("euler", "milstein", "srk", None)),
        ("ito", "tamed_euler", {"alpha": 0}),
        ("ito", None, {"refine": 1}),
        *(("stratonovich", name, {}) for name in ("midpoint", "heun", "euler_heun", "reversible_heun")),
    ],
)
def test_every_method_stops_and_integrates(sde_type, method, more):
    sde = simple(lambda t, y: 1 + 0 * y, lambda t, y: 1 + 0 * y, sde_type=sde_type)
    integrals = {"time": lambda t, y: torch.ones(len(y))}
    found = tt.solve(sde, torch.zeros(20_000, 1), [0, 20], 0.01, method, 0, 0, more, within_one, integrals=integrals)
    assert_mean(found.stop_time, math.tanh(1), bias=0.002)
    torch.testing.assert_close(found.integrals["time"][-1], found.stop_time)


def test_leaving_a_disc_under_correlated_noise():
    """The mean time is (1 − |x|²)/trace(σσᵀ), whatever the correlation."""
    sde = SDE(torch.zeros_like, torch.tensor([[1.0, 0], [0.8, 0.3]]), 0.002)
    found = tt.solve(sde, torch.zeros(50_000, 2), [0, 20], seed=0, stop=lambda t, y: 1 - y.square().sum(1))
    assert_mean(found.stop_time, 1 / 1.73, bias=0.002)
    assert (found.ys[-1].norm(dim=1) - 1).abs().max() < 0.02


def test_a_reflecting_wall_on_the_other_side():
    sde = SDE(torch.zeros_like, 1.0, 0.005, bounds=(0, None))
    found = tt.solve(sde, torch.full((40_000, 1), 0.5), [0, 30], seed=0, stop=lambda t, y: 1 - y)
    assert_mean(found.stop_time, 0.75, bias=0.003)


def test_paths_that_the_guard_splits_stop_alike_on_every_back_end(backend, lanes_within):
    x0, results = torch.linspace(-4, 0.9, 20, dtype=torch.float64).reshape(10, 2), []
    for within, engine in [(False, "eager"), (False, "fused"), (True, "fused")]:
        lanes_within(within)
        sde = SDE(cubic, 1.5, 0.05, taming="adaptive", engine=engine, check=False)
        found = tt.solve(sde, x0, [0, 0.12, 0.3], seed=0, stop=lambda t, y: 1 - y, integrals={"y": lambda t, y: t * y})
        results.append((found.ys, found.stop_time, found.integrals))
    assert 0 < found.survival[-1].sum() < 10 and found.info["splits"]
    torch.testing.assert_close(results[1:], [results[0]] * 2)


def knocked_out_call(spot, paths, soft, engine="auto"):
    sde = SDE(lambda s: 0.05 * s, lambda s: 0.2 * s, 1 / 252, taming="adaptive", engine=engine)
    found = tt.solve(sde, spot.expand(paths, 1), [0, 1], seed=0, stop=lambda t, s: s - 95, soft=soft)
    return math.exp(-0.05) * found.survival[-1] * (found.ys[-1, :, 0] - 100).relu()


def test_a_barrier_option_and_its_delta(engine):
    spot = torch.full((40_000 if engine == "fused" else 4000, 1), 100.0, requires_grad=True)
    prices = knocked_out_call(spot, len(spot), True, engine)
    assert_mean(prices.detach(), 5.636)
    assert_mean(torch.autograd.grad(prices.sum(), spot)[0], 1.073)


def test_a_hard_stop_has_the_price_and_warns_of_its_gradient():
    prices = knocked_out_call(torch.tensor(100.0, requires_grad=True), 40_000, False)
    assert_mean(prices.detach(), 5.636)
    with pytest.warns(tt.TamingWarning, match="soft=True"):
        prices.mean().backward()


def test_a_soft_integral_is_weighted_by_survival():
    """The mean exit time from (−L, L) is L²/σ²."""
    width, sigma = torch.ones(8000, requires_grad=True), torch.full((8000, 1), 1.5, requires_grad=True)
    found = tt.solve(
        SDE(torch.zeros_like, lambda x: sigma + 0 * x, 0.005, taming="adaptive"), torch.zeros(8000, 1), [0, 5], seed=0,
        stop=lambda t, y: width - y[:, 0].abs(), soft=True, integrals={"time": lambda t, y: torch.ones(len(y))},
    )  # fmt: skip
    times = found.integrals["time"][-1]
    by_width, by_sigma = torch.autograd.grad(times.sum(), (width, sigma))
    assert_mean(
        torch.stack([times.detach(), by_width, by_sigma[:, 0]], 1), [1 / 2.25, 2 / 2.25, -2 / 1.5**3], bias=0.003
    )


def test_soft_warns_where_no_noise_crosses():
    speed = torch.tensor(1.0, requires_grad=True)
    found = tt.solve(SDE(lambda x: speed + 0 * x, 0.0, alpha=0), torch.zeros(2, 1), [0, 2], stop=within_one, soft=True)
    with pytest.warns(tt.TamingWarning, match="no noise acts"):
        (found.survival[-1] * found.ys[-1, :, 0]).sum().backward()


def test_without_noise_a_stop_time_has_its_gradient(engine):
    gravity = torch.tensor(9.8, dtype=torch.float64, requires_grad=True)
    sde = SDE(lambda y: torch.stack([y[:, 1], -gravity + 0 * y[:, 0]], 1), 0.0, taming="adaptive", engine=engine)
    time = tt.solve(sde, torch.tensor([[5.0, 0]]).double(), [0, 3], stop=lambda t, y: y[:, 0]).stop_time[0]
    assert time.item() == pytest.approx(math.sqrt(10 / 9.8), rel=1e-4)
    assert torch.autograd.grad(time, gravity)[0].item() == pytest.approx(-time.item() / 19.6, rel=0.01)


def test_a_neuron_fires_as_a_renewal_process(engine):
    """Its intervals are inverse Gaussian, so the count by time t has the mean Σₙ P(Tₙ ≤ t)."""

    def reset(t, y):
        y[:, 0] = 0
        return y

    sde = SDE(lambda x: 2 + 0 * x, 1.0, 0.005, alpha=0, engine=engine)
    found = tt.solve(sde, torch.zeros(10_000, 1), [0, 5], seed=0, stop=lambda t, y: 1 - y, reset=reset)
    chances = [stats.invgauss(1 / (2 * n), scale=n * n).cdf(5) for n in range(1, 60)]
    assert_mean(found.resets, sum(chances), bias=0.03)
    assert_mean(found.resets**2, sum((2 * n + 1) * p for n, p in enumerate(chances)), bias=0.6)
    assert_mean(found.stop_time, 0.5, bias=0.002)
    assert found.survival.all() and found.ys.max() < 1


@pytest.mark.parametrize("dt", [0.125, 0.03])
def test_a_sawtooth_and_its_gradients(engine, dt):
    slope = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    found = tt.solve(
        SDE(lambda x: slope + 0 * x, 0.0, dt, taming="adaptive", engine=engine), torch.zeros(1, 1).double(),
        [0, 1.01, 2.7], stop=lambda t, y: 1 - y, reset=lambda t, y: 0 * y, integrals={"area": lambda t, y: y[:, 0]},
    )  # fmt: skip
    assert found.ys.flatten().tolist() == pytest.approx([0, 0.01, 0.7]) and found.resets.item() == 2
    area = found.integrals["area"][-1, 0]
    assert area.item() == pytest.approx(1.245, abs=dt * dt * 2)
    assert torch.autograd.grad(found.ys[-1, 0, 0], slope, retain_graph=True)[0].item() == pytest.approx(2.7)
    assert torch.autograd.grad(area, slope)[0].item() == pytest.approx(2.7 * 0.7 - 1.245, abs=4 * dt)


def test_a_reset_that_stays_outside_warns():
    with pytest.warns(tt.TamingWarning, match="step after step"):
        tt.solve(drifting(), torch.zeros(8, 1), [0, 5], seed=0, stop=lambda t, y: 1 - y, reset=lambda t, y: y + 1)


def test_a_long_time_average_in_float32():
    sde = SDE(torch.neg, 2**0.5, 0.01, taming="adaptive")
    found = tt.solve(sde, torch.zeros(2, 1), [0, 4e5], seed=0, integrals={"square": lambda t, y: y[:, 0] ** 2})
    assert (found.integrals["square"][-1] / 4e5 - 1).abs().max() < 4 * math.sqrt(2 / 4e5)


def test_an_integral_of_several_values_and_its_gradient(engine):
    rate, ts = torch.tensor(1.0, requires_grad=True), torch.tensor([0, 0.333, 1])
    sde = SDE(lambda x: -rate * x, 0.0, taming="adaptive", engine=engine)
    integral = tt.solve(sde, torch.ones(3, 2, 2), ts, integrals={"y": lambda t, y: y}).integrals["y"]
    torch.testing.assert_close(integral, (1 - (-ts).exp()).view(3, 1, 1, 1).expand(3, 3, 2, 2), atol=1e-4, rtol=0)
    assert torch.autograd.grad(integral[-1].mean(), rate)[0].item() == pytest.approx(2 / math.e - 1, abs=1e-4)


def test_it_runs_in_inference_mode(engine):
    with torch.inference_mode():
        level = torch.ones(1)
        found = tt.solve(drifting(engine=engine), torch.zeros(500, 1), [0, 20], seed=0, stop=lambda t, y: 1 - level * y)
    assert_mean(found.stop_time, 1)


@pytest.mark.parametrize("through", ["path", "solve"])
def test_first_step_goes_on_with_the_noise(through):
    sde = SDE(lambda t, x: t.sin() + 0 * x, 1.0, 1 / 64, alpha=0)

    def run(x, ts, first):
        options = {"seed": 0, "first_step": first}
        return sde.path(x, ts, **options)[-1] if through == "path" else tt.solve(sde, x, ts, **options).ys[-1]

    x = x0 = torch.zeros(10_000, 1)
    for k in range(10):
        x = run(x, [k, k + 0.501, k + 0.502, k + 1], 64 * k)
    assert torch.equal(x, run(x0, [0, 10], 0))
    assert_mean((x - x.mean()) ** 2, 10)


def test_info_tells_what_ran():
    calls = []

    def drift(x):
        calls.append(len(x))
        return -40 * x

    info = tt.solve(SDE(drift, 0.0, 0.02, taming="adaptive", engine="eager"), torch.ones(1, 1), [0, 1], seed=0).info
    assert (info["engine"], info["steps"], info["splits"], info["handed_off"]) == ("eager", 50, 50, False)
    assert info["drift_evaluations"] == pytest.approx(sum(calls), rel=0.1)
    assert tt.solve(drifting(), torch.ones(5, 1), [0, 1]).info["engine"] == "fused"


def test_a_hand_off_is_recorded():
    sde = simple(lambda t, y: -y, lambda t, y: 0.1 * y, sde_type="stratonovich")
    found = tt.solve(sde, torch.ones(3, 1), [0, 1], 0.1, "log_ode", seed=0)
    assert found.info["handed_off"] and found.ys.shape == (2, 3, 1)
    with pytest.raises(ValueError, match="runs in torchsde"):
        tt.solve(sde, torch.ones(3, 1), [0, 1], 0.1, "log_ode", stop=within_one)


def test_a_stop_of_the_wrong_sign_warns():
    with pytest.warns(UserWarning, match="stopped at its start"):
        assert not tt.solve(drifting(), torch.zeros(4, 1), [0, 1], stop=lambda t, y: y - 1).stop_time.any()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"stop": lambda t, y: y > 1}, "level - y"),
        ({"stop": lambda t, y: 1 - y.sum()}, "a row for each"),
        ({"stop": 1.0}, "function"),
        ({"soft": True}, "needs `stop`"),
        ({"stop": within_one, "soft": True, "reset": within_one}, "none can be reset"),
        ({"stop": lambda t, y: 0.01 - y, "reset": within_one}, "state's shape"),
        ({"integrals": within_one}, "dict"),
        ({"options": {"refin": 1}}, "refine"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        tt.solve(with_constant_noise(lambda t, y: -y, 1), torch.zeros(4, 1), [0, 1], 0.1, **arguments)


def test_a_parameter_of_the_reset_alone_has_its_gradient(engine):
    """After one bounce at t = 1, the height at t = 1.5 is e/2."""
    restitution = torch.tensor(0.8, requires_grad=True)
    sde = SDE(lambda y: torch.stack([y[:, 1], 0 * y[:, 0]], 1), 0.0, 0.013, taming="adaptive", engine=engine)
    bounce = {"stop": lambda t, y: y[:, 0], "reset": lambda t, y: torch.stack([y[:, 0], -restitution * y[:, 1]], 1)}
    height = tt.solve(sde, torch.tensor([[1.0, -1]]), [0, 1.5], **bounce).ys[-1, 0, 0]
    assert torch.autograd.grad(height, restitution)[0].item() == pytest.approx(0.5, abs=1e-4)


def test_a_surface_that_appears_stops_paths_where_they_are():
    def stop(t, y):
        return torch.where(t < 1, torch.inf, 0.2 - y)

    found = tt.solve(SDE(torch.zeros_like, 1.0, taming="adaptive"), torch.zeros(40_000, 1), [0, 2], seed=0, stop=stop)
    assert_mean(found.ys[-1], 0)  # Stopped Brownian motion is a martingale.


def test_a_surface_on_the_seam_of_a_circle(engine):
    sde = SDE(lambda x: 3 + 0 * x, 0.3, bounds=(0, 2 * math.pi), boundary="periodic", taming="adaptive", engine=engine)
    assert_mean(
        tt.solve(sde, torch.ones(2000, 1), [0, 3], stop=lambda t, x: 2 * math.pi - x).stop_time, (2 * math.pi - 1) / 3
    )


@pytest.mark.parametrize("integrand", [lambda t, x: x, lambda t, x: x.cos()])
def test_an_integral_passes_a_new_kernels_check(integrand):
    sde = SDE(torch.neg, 1.0, taming="adaptive", engine="fused")
    assert tt.solve(sde, torch.zeros(8, 1), [0, 1], integrals={"it": integrand}).info["step_error"] < 0.03


@pytest.mark.parametrize(
    "events", [{"stop": lambda t, x: 1 - x}, {"integrals": {"decay": lambda t, x: (0.1 * (1.7e9 - t)).exp() + 0 * x}}]
)
def test_times_that_float32_cannot_hold_warn(events):
    with pytest.warns(tt.TamingWarning, match="nearer origin"):
        tt.solve(drifting(0.1), torch.zeros(100, 1), [1.7e9, 1.7e9 + 200], **events)


def test_a_target_that_is_smaller_than_a_step_warns():
    x0 = torch.eye(3)[0].repeat(20_000, 1) / 3
    with pytest.warns(tt.TamingWarning, match="too curved"):
        tt.solve(SDE(torch.zeros_like, 1.0), x0, [0, 1], seed=0, stop=lambda t, x: x.norm(dim=1) - 0.01)
    found = tt.solve(SDE(torch.zeros_like, 1.0, 1e-4), x0, [0, 1], seed=0, stop=lambda t, x: x.norm(dim=1) - 0.01)
    assert_mean(1 - found.survival[-1], 0.03 * math.erfc((1 / 3 - 0.01) / 2**0.5))


def test_a_surface_without_noise_that_the_drift_leads_away_from_warns():
    """With Feller's condition the variance never reaches 0, and it reaches ε before L with a known chance."""
    sde = SDE(lambda v: 0.08 + 0 * v, lambda v: 0.3 * v.sqrt(), 0.001, taming="adaptive", bounds=(0, None))
    x0, power = torch.full((20_000, 1), 0.01), 1 - 0.16 / 0.09
    with pytest.warns(tt.TamingWarning, match="may never get there"):
        tt.solve(sde, x0, [0, 2], seed=0, stop=lambda t, v: v)
    found = tt.solve(sde, x0, [0, 20], seed=0, stop=lambda t, v: torch.cat([v - 0.002, 0.05 - v], 1))
    assert_mean(found.ys[-1] < 0.01, (0.01**power - 0.05**power) / (0.002**power - 0.05**power), bias=0.003)


def test_a_stop_that_is_flat_beyond_the_surface_converges():
    found = tt.solve(drifting(0.001), torch.zeros(20_000, 1), [0, 20], seed=0, stop=lambda t, x: (1 - x).relu())
    assert_mean(found.stop_time, 1, bias=0.003)


def test_bounces_that_pile_up_are_named():
    sde = SDE(lambda y: torch.stack([y[:, 1], 0 * y[:, 0] - 9.81], 1), 0.0, 0.01, taming="adaptive")
    with pytest.warns(tt.TamingWarning) as caught:
        tt.solve(
            sde, torch.eye(2)[:1], [0, 6], stop=lambda t, y: y[:, 0], reset=lambda t, y: y * torch.tensor([1, -0.8])
        )
    assert any("pile up" in str(each.message) for each in caught)


@pytest.mark.parametrize("more", [{}, {"soft": True}, {"reset": lambda t, y: 0 * y}])
@pytest.mark.parametrize("stop", [lambda t, y: torch.where(y < 1, 1.0, -1.0), lambda t, y: 1 - y.detach()])
def test_a_stop_without_a_gradient_warns(stop, more):
    with pytest.warns(tt.TamingWarning, match="has no gradient"):
        tt.solve(SDE(torch.zeros_like, 1.0), torch.zeros(100, 1), [0, 1], seed=0, stop=stop, **more)


def test_a_deadline_needs_no_gradient():
    deadlines = torch.linspace(0.1, 0.9, 100)
    found = tt.solve(SDE(torch.zeros_like, 1.0), torch.zeros(100, 1), [0, 1], stop=lambda t, y: deadlines - t)
    torch.testing.assert_close(found.stop_time, deadlines)


def test_a_squared_distance_to_a_thin_target_warns():
    sde, x0 = SDE(torch.zeros_like, 1.0), torch.zeros(20_000, 1)
    with pytest.warns(tt.TamingWarning, match="the distance itself"):
        tt.solve(sde, x0, [0, 1], seed=0, stop=lambda t, y: (y - 1) ** 2 - 1e-4)
    found = tt.solve(sde, x0, [0, 1], seed=0, stop=lambda t, y: (y - 1).abs() - 0.01)
    assert_mean(1 - found.survival[-1], math.erfc(0.99 / 2**0.5))


def test_replayed_noise_warns_although_the_state_was_kicked():
    sde = SDE(torch.neg, 1.0)
    x = sde.path(torch.zeros(8, 1), [0, 0.1], seed=0)[-1]
    with pytest.warns(UserWarning, match="replays"):
        sde.path(x + 1, [0.1, 0.2], seed=0)


@pytest.mark.parametrize("taming", ["norm", "adaptive"])
@pytest.mark.parametrize("more", [{}, {"soft": True}, {"reset": lambda t, y: y - t - 100}])
def test_a_surface_that_moves(taming, more, engine):
    """Brownian motion meets the line 1 − t as one with unit drift meets the level 1."""
    sde = SDE(torch.zeros_like, 1.0, 0.02, taming=taming, engine=engine)
    found = tt.solve(sde, torch.zeros(20_000, 1), [0, 1], seed=0, stop=lambda t, y: 1 - t - y, **more)
    assert_mean(found.resets.float() + 1 - found.survival[-1], (1 + math.e**2 * math.erfc(2**0.5)) / 2)


def test_a_gradient_through_an_integrand_that_jumps_warns():
    """The time that Brownian motion with drift m spends above 0 has the slope ∫√(t/2π) dt at m = 0."""
    m = torch.tensor(0.0, requires_grad=True)
    integrals = {"sharp": lambda t, x: (x > 0) + 0 * x, "smooth": lambda t, x: (x / 0.05).sigmoid()}
    sde = SDE(lambda x: m + 0 * x, 1.0, taming="adaptive")
    found = tt.solve(sde, torch.zeros(20_000, 1), [0, 1], seed=0, integrals=integrals).integrals
    (slope,) = torch.autograd.grad(found["smooth"][-1].mean(), m, retain_graph=True)
    assert slope.item() == pytest.approx(2 / 3 / math.sqrt(2 * math.pi), rel=0.04)
    with pytest.warns(tt.TamingWarning, match="jump of the integrand 'sharp'"):
        found["sharp"][-1].mean().backward()


def test_replayed_noise_warns_after_a_small_change_of_the_state():
    sde = SDE(torch.zeros_like, 1.0)
    x = tt.solve(sde, torch.zeros(100, 1), [0, 1], seed=0).ys[-1]
    with pytest.warns(UserWarning, match="replays"):
        tt.solve(sde, 0.99 * x + 3, [0, 1], seed=0)
    tt.solve(sde, torch.linspace(0, 1, 100)[:, None], [0, 1], seed=0)  # Common random numbers are no mistake.


def test_a_long_escape_time_that_taming_shortens_warns():
    """Siegert's integral gives 86.9, and the tamed scheme gives about 75."""
    with pytest.warns(tt.StepWarning, match="stop time"):
        tt.solve(SDE(torch.neg, 2**0.5, 0.02), torch.zeros(2000, 1), [0, 2000], seed=0, stop=lambda t, x: 3 - x)


def test_frequent_resets_that_refine_resolves_do_not_pile_up():
    sde = SDE(lambda v: 0.5 + 0 * v, 0.6, 0.5, taming="adaptive", refine=5)
    found = tt.solve(
        sde, torch.zeros(200, 1), [0, 100], seed=0, stop=lambda t, v: 1 - v, reset=lambda t, v: 0 * v + 0.8
    )
    assert found.resets.float().mean().item() == pytest.approx(247.8, rel=0.05)


def test_the_gradient_through_a_reset_without_noise_has_order_two(engine):
    """A ball falls from `height`, and is 0.3 s into its first bounce at the end, for each of several phases."""
    height, g, e = torch.linspace(0.9, 1.1, 9, dtype=torch.float64, requires_grad=True), 9.81, 0.8
    hit = (2 * height / g).sqrt()
    exact = e * g * hit * (0.75 - hit) - g / 2 * (0.75 - hit) ** 2
    ball = SDE(lambda y: torch.stack([y[:, 1], 0 * y[:, 0] - g], 1), 0.0, 0.01, taming="adaptive", engine=engine)
    y0, bounce = torch.stack([height, 0 * height], 1), torch.tensor([1, -e], dtype=torch.float64)
    found = tt.solve(ball, y0, [0, 0.75], stop=lambda t, y: y[:, 0], reset=lambda t, y: y * bounce).ys[-1, :, 0]
    slopes = (torch.autograd.grad(each.sum(), height)[0] for each in (found, exact))
    torch.testing.assert_close(*slopes, rtol=0, atol=1e-3)


def test_a_soft_stop_with_a_root_at_the_start_warns_of_its_gradient():
    sigma = torch.tensor(1.0, requires_grad=True)

    def survival(tiny):
        def stop(t, y):
            return 1 - (y.square().sum(1) + tiny).sqrt()

        sde = SDE(torch.neg, sigma, taming="adaptive")
        return tt.solve(sde, torch.zeros(64, 2), [0, 0.3], seed=0, stop=stop, soft=True).survival[-1].mean()

    with pytest.warns(tt.TamingWarning, match="tiny number under the root"):
        torch.autograd.grad(survival(0), sigma)
    assert torch.autograd.grad(survival(1e-12), sigma)[0] < 0


def test_another_stop_on_the_same_model_gets_a_check_of_its_own():
    sde, y0 = SDE(torch.zeros_like, 1.0, 0.05, taming="adaptive"), torch.zeros(500, 1)
    tt.solve(sde, y0, [0, 5], seed=0, stop=lambda t, y: 2 - y.abs())
    with pytest.warns(tt.StepWarning):
        tt.solve(sde, y0, [0, 5], seed=0, stop=lambda t, y: 0.15 - y.abs())


def test_the_gradient_of_an_integral_through_resets(engine):
    drive = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    period = (drive / (drive - 1)).log()
    rest = 10 - (spikes := (10 / period).floor()) * period
    exact = spikes * (drive * period - 1) + drive * (rest + (-rest).expm1())
    neuron, v0 = SDE(lambda v: drive - v, 0.0, 0.01, taming="adaptive", engine=engine), torch.zeros(1, 1).double()
    events = {"stop": lambda t, v: 1 - v, "reset": lambda t, v: 0 * v, "integrals": {"v": lambda t, v: v}}
    found = tt.solve(neuron, v0, [0, 10], **events).integrals["v"][-1].sum()
    torch.testing.assert_close(*(torch.autograd.grad(each, drive)[0] for each in (found, exact)), rtol=0.01, atol=0)


def test_a_soft_stop_does_not_warn_of_the_few_paths_that_cross_from_a_kink():
    size = torch.tensor(1.0, requires_grad=True)
    sde = tt.TamedEulerSDE(torch.zeros_like, size, dt=0.08, engine="eager", check=False)
    found = tt.solve(sde, torch.zeros(20_000, 1), [0, 0.96], seed=0, stop=lambda t, y: 1 - y.abs(), soft=True)
    assert (sde(torch.zeros(20_000, 1), 1, seed=0).abs() > 1).any()
    with warnings.catch_warnings(action="error"):
        found.survival[-1].mean().backward()
    assert abs(size.grad + 0.923) < 0.06  # The derivative of (4/π) exp(−π²σ²t/8).


def test_a_stop_on_one_side_of_a_seam_warns_if_noise_goes_round_and_both_sides_are_right():
    sde = SDE(lambda x: 90 + 0 * x, 20.0, 0.01, alpha=0, bounds=(0, 360), boundary="periodic")

    def times(start, stop):
        return tt.solve(sde, torch.full((4000, 1), start), [0, 20], seed=0, stop=stop).stop_time

    with pytest.warns(tt.TamingWarning, match="across the periodic seam"):
        times(2.0, lambda t, y: 360 - y)
    assert_mean(times(90.0, lambda t, y: 360 - y), 3.0, bias=0.01)
    assert_mean(times(2.0, lambda t, y: torch.cat([y, 360 - y], 1)), (360 * (1 - math.exp(-0.9)) - 2) / 90, bias=0.02)


@pytest.mark.parametrize("unit", [1e-24, 6e23])
def test_a_stop_whose_square_is_out_of_range_warns_and_float64_is_right(unit):
    sde = SDE(torch.zeros_like, unit, 0.05, engine="eager")

    def survival(dtype):
        return tt.solve(sde, torch.zeros(4000, 1, dtype=dtype), [0, 1], seed=0, stop=lambda t, y: unit - y).survival[-1]

    with pytest.warns(tt.TamingWarning, match="cannot hold"):
        survival(torch.float32)
    assert_mean(survival(torch.float64), math.erf(0.5**0.5))


def test_a_stop_that_rounding_never_reaches_blames_rounding():
    def stop_time(dtype):
        sde = SDE(lambda x: (293.15 - x) / 3600, 0.0, 1.0, taming="adaptive")
        return tt.solve(sde, torch.full((2, 1), 293.25, dtype=dtype), [0, 3600], stop=lambda t, y: y - 293.2).stop_time

    with pytest.warns(tt.StepWarning, match="rounding may have spoilt"):
        stop_time(torch.float32)
    assert stop_time(torch.float64)[0].item() == pytest.approx(3600 * math.log(2), rel=1e-4)


def test_paths_rest_on_the_surface_even_if_a_wall_turned_them_round_in_that_step():
    sde = SDE(torch.zeros_like, 1.0, 0.16, bounds=(0, None), engine="eager", check=False)
    found = tt.solve(sde, torch.zeros(10_000, 1), [0, 40], seed=0, stop=lambda t, y: 1 - y)
    torch.testing.assert_close(found.ys[-1], torch.ones(10_000, 1))
