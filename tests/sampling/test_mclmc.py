"""The microcanonical samplers are right, and the unadjusted one measures its bias or warns."""

import math
import warnings

import pytest
import torch
from scipy.integrate import solve_ivp

import tamed_torch as tt
from tamed_torch.models.energies import gaussian
from tamed_torch.sampling.adaptation import bias
from tamed_torch.sampling.kernels import isokinetic, mclmc
from tests.helpers import assert_moment

POSTERIORS = [
    "arK",
    "diamonds",
    "earnings",
    "eight_schools",
    "german_credit",
    "kidiq",
    "kilpisjarvi",
    "mesquite",
    "nes2000",
    "sblrc",
]
QUARTIC_SQUARE = 2 * math.gamma(0.75) / math.gamma(0.25)


def log_exponential(x):
    return (x.exp() - x).sum(1)


@pytest.mark.parametrize("length", [1e-3, 5.0, 40.0])
def test_a_turn_solves_its_differential_equation(length):
    direction = isokinetic.normalised(torch.randn(1, 20, dtype=torch.float64))
    gradient = length * isokinetic.normalised(torch.randn_like(direction))
    force = -gradient[0].numpy() * math.sqrt(20)

    def rates(_, state):
        along = force @ state[:-1]
        return [*((force - along * state[:-1]) / 19), along]

    expected = torch.tensor(solve_ivp(rates, (0, 0.3), [*direction[0], 0], rtol=1e-11, atol=1e-13).y[:, -1])
    found = torch.cat(isokinetic.turned(direction, gradient, torch.tensor(0.3, dtype=torch.float64)), 1)[0]
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("method", ["mclmc", "mams"])
@pytest.mark.parametrize("within", [False, True])
def test_wells_of_many_widths_in_both_mappings(method, within, device, lanes_within):
    lanes_within(within)
    widths = torch.logspace(-2, 2, 300)
    draws = tt.sample(
        lambda x: ((x / widths) ** 4).sum(1) / 4, 300, chains=16, draws=60, method=method, engine="fused", seed=0
    )
    assert_moment((draws.values / widths).square().mean(2), QUARTIC_SQUARE, bias=0.015 * (method == "mclmc"))


@pytest.mark.parametrize("method", ["mclmc", "mams"])
@pytest.mark.parametrize("size", [1, 2])
def test_the_smallest_targets(method, size):
    draws = tt.sample(log_exponential, size, draws=300, method=method, seed=0)
    assert_moment(torch.cat([draws.values, draws.values.exp()], 2), [-0.5772] * size + [1] * size, bias=0.01)


def test_a_gaussian_field_has_its_variance_and_its_smallest_scales():
    def energy(u):
        return ((u - u.roll(1, 1)) ** 2 + (u - u.roll(1, 2)) ** 2 + 0.05 * u**2).sum((1, 2)) / 2

    cosines = (2 * math.pi * torch.arange(72) / 72).cos()
    precisions = 4.05 - 2 * cosines - 2 * cosines[:, None]
    u = tt.sample(energy, (72, 72), chains=8, draws=300, method="mclmc", seed=0).values
    assert_moment(u.square().mean((2, 3)), (1 / precisions).mean(), bias=0.01)
    assert_moment((u - u.roll(1, 2)).square().mean((2, 3)), ((2 - 2 * cosines) / precisions).mean(), bias=0.01)


@pytest.mark.filterwarnings("ignore::tamed_torch.ConvergenceWarning")
@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("method", ["mclmc", "mams", "billiard"])
def test_the_new_kernels_match_the_eager_engine_on_every_back_end(method, within, backend, lanes_within, monkeypatch):
    monkeypatch.setattr(bias, "measured", lambda *_: bias.Bias(0.0, 0.0, 0))  # It takes too many steps for a stand-in.
    lanes_within(within)
    dim = tt.Polytope(-torch.eye(5), torch.ones(5)) if method == "billiard" else 5
    options = {"chains": 2, "draws": 2, "warmup": 0, "dt": 0.1, "method": method, "seed": 0}
    fused, eager = (tt.sample(gaussian, dim, engine=engine, **options).values for engine in ("fused", "eager"))
    torch.testing.assert_close(fused, eager, atol=1e-3, rtol=0)


def test_a_large_target_gets_the_exact_form_by_default():
    assert tt.sample(gaussian, 300, chains=16, draws=20, seed=0).info["method"] == "mams"


@pytest.mark.parametrize("stretch", [1e-2, 1e2])
def test_one_odd_direction_among_thousands_is_found(stretch):
    axis = isokinetic.normalised(torch.randn(5000))
    draws = tt.sample(
        lambda x: gaussian(x) + (stretch**-2 - 1) * (x @ axis) ** 2 / 2,
        5000,
        chains=16,
        draws=200,
        method="mclmc",
        seed=0,
    )
    assert_moment((draws.values @ axis / stretch) ** 2, 1, bias=0.05)


def test_a_step_that_is_tuned_too_long_is_shortened(monkeypatch):
    monkeypatch.setattr(mclmc, "_ERROR_VARIANCE", 1.0)
    shortened = tt.sample(log_exponential, 40, draws=200, method="mclmc", seed=0)
    assert shortened.info["bias"] <= 0.05 and abs(shortened.sd.square().mean() / (math.pi**2 / 6) - 1) < 0.06
    monkeypatch.setattr(mclmc, "_MOST_SHORTENINGS", 0)
    with pytest.warns(tt.ConvergenceWarning, match="is biased"):
        assert tt.sample(log_exponential, 40, draws=200, method="mclmc", seed=0).info["dt"] > shortened.info["dt"]


def test_the_bias_of_a_given_step_is_measured():
    with pytest.warns(tt.ConvergenceWarning, match="is biased.*leave dt out"):
        draws = tt.sample(log_exponential, 40, draws=300, method="mclmc", dt=1.6, seed=0)
    assert min(draws.info["bias"], abs(draws.sd.square().mean() / (math.pi**2 / 6) - 1)) > 0.1


@pytest.mark.parametrize("name", POSTERIORS)
def test_reference_posteriors(name, posteriors):
    energy, dim, _ = posteriors.build(name, torch.float32)
    draws = tt.sample(energy, dim, chains=32, draws=400, method="mclmc", seed=0)
    values = posteriors.build(name)[2](draws.values.double()).flatten(0, 1)
    mean, sd = (torch.tensor(posteriors.load(name)["reference"][key]) for key in ("mean", "sd"))
    assert ((values.mean(0) - mean).abs() < 0.08 * sd).all() and ((values.std(0) - sd).abs() < 0.08 * sd).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_funnel_warns(seed):
    def funnel(x):
        return x[:, 0] ** 2 / 18 + 4.5 * x[:, 0] + gaussian(x[:, 1:]) * (-x[:, 0]).exp()

    with pytest.warns(tt.ConvergenceWarning, match="steps diverged"):
        tt.sample(funnel, 10, draws=300, method="mclmc", seed=seed)


def test_stochastic_volatility_agrees_with_an_exact_method():
    path = torch.zeros(300)
    for day in range(1, len(path)):
        path[day] = 0.95 * path[day - 1] + 0.25 * torch.randn(())
    squares = path.exp() * torch.randn_like(path) ** 2

    def energy(x):
        log_sd, level, h = x[:, 0], x[:, 1:2], x[:, 2:]
        z = h - level
        prior = (gaussian(z[:, 1:] - 0.95 * z[:, :-1]) + 0.0975 * z[:, 0] ** 2 / 2) * (-2 * log_sd).exp() + 300 * log_sd
        return prior + (h + squares * (-h).exp()).sum(1) / 2 + 2 * (log_sd + 1.4) ** 2 + gaussian(level)

    exact, found = (tt.sample(energy, 302, chains=16, draws=3000, method=each, seed=0) for each in ("thmc", "mclmc"))
    assert ((found.mean - exact.mean).abs() < 0.12 * exact.sd).all() and ((found.sd / exact.sd - 1).abs() < 0.1).all()


def test_a_wall_gives_the_right_law_or_a_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        draws = tt.sample(lambda x: torch.where(x > -0.5, x**2 / 2, math.inf).sum(1), 1, method="mclmc", seed=0)
    assert draws.values.min() > -0.5 and (abs(draws.mean - 0.509) < 0.02 or "wall" in str(caught[0].message))


def test_a_jump_warns():
    with pytest.warns(tt.ConvergenceWarning, match="the energy jumps by 2"):
        tt.sample(lambda x: gaussian(x) + 2.0 * (x[:, 0] > 0.5), 3, draws=200, method="mclmc", seed=0)


@pytest.mark.parametrize("method", ["mclmc", "mams"])
def test_a_far_start_returns_and_the_run_resumes_from_its_file(method, engine, tmp_path):
    def energy(x):
        return (x**4).sum(1) / 4

    options = {"init": torch.full((32, 3), 1e4), "method": method, "engine": engine, "seed": 0}
    whole = tt.sample(energy, draws=50, **options)
    assert_moment(whole.values.square(), QUARTIC_SQUARE, bias=0.02)
    tt.sample(energy, draws=20, **options).save(tmp_path / "draws")
    assert torch.equal(tt.sample(energy, resume=tmp_path / "draws", draws=30).values, whole.values)
