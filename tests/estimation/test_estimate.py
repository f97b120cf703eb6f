import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import tamed_torch as tt
from tests.helpers import cubic, quadrature

SDE = tt.TamedEulerSDE
ORIGIN, TRUTH = torch.zeros(1, 1), 0.289602


def square(x):
    return (x * x).mean(1)


def test_the_bound_covers_the_truth():
    results = [tt.estimate(SDE(cubic), square, ORIGIN, tol=5e-3, seed=seed) for seed in range(20)]
    assert sum(abs(result.value - TRUTH) <= result.error for result in results) >= 17
    for result in results:
        assert result.error <= 5e-3 and result.method == "multilevel"
        assert result.error == pytest.approx(result.sampling_error + result.step_bias + result.transient)


def test_work_grows_like_the_inverse_square():
    costs = [tt.estimate(SDE(cubic), square, ORIGIN, tol=tol, seed=0).cost for tol in (4e-3, 1e-3)]
    assert math.log(costs[1] / costs[0], 4) == pytest.approx(2, abs=0.4) and costs[1] < 1e9


CASES = {
    "no gradient": (
        lambda x: cubic(x) @ torch.tensor([[1.0, 3], [-3, 1]]),
        2**0.5,
        torch.zeros(1, 2),
        0.467920,
        1e-2,
    ),
    "slow": (lambda x: -0.05 * x, 1.0, ORIGIN, 10.0, 0.2),
    "stiff": (lambda x: -1000 * x, 2**0.5, ORIGIN, 1e-3, 2e-5),
    "two speeds": (lambda x: -x * torch.tensor([1.0, 100]), 2**0.5, torch.zeros(1, 2), 0.505, 2e-2),
    "wide": (cubic, 2**0.5, torch.zeros(1, 100), 0.467920, 3e-3),
    "far": (cubic, 1.0, torch.tensor([[1e6], [-50.0]]), TRUTH, 5e-3),
    "kinked": (
        lambda x: -x - x.sign(),
        2**0.5,
        ORIGIN,
        quadrature(lambda x: x * x / 2 + abs(x), np.square),
        1e-2,
    ),
    "multiplicative": (torch.neg, lambda x: (1 + 0.2 * x * x).sqrt(), ORIGIN, 1 / 1.8, 1e-2),
}


@pytest.mark.parametrize("name", CASES)
def test_it_needs_no_constant_from_the_user(name):
    drift, sigma, x0, truth, tol = CASES[name]
    result = tt.estimate(SDE(drift, sigma), square, x0, tol=tol, seed=0)
    assert abs(result.value - truth) <= 1.5 * result.error <= 1.5 * tol  # 1.5 × a 95% bound: 3 standard errors.


def test_several_values_and_fewer_noises_than_coordinates(backend):
    a, sigma = torch.tensor([[-1.0, 1], [-1, -1]]), torch.tensor([[0.0], [1]])
    result = tt.estimate(
        SDE(lambda x: x @ a.T, sigma),
        lambda x: x[:, :, None] * x[:, None],
        torch.zeros(1, 2),
        tol=1e-2,
        seed=0,
    )
    truth = torch.tensor(linalg.solve_continuous_lyapunov(a.cpu().numpy(), -(sigma @ sigma.T).cpu().numpy()))
    assert ((result.value - truth).abs() <= 1.5 * result.error).all() and result.rate == pytest.approx(1, rel=0.4)


def test_a_probability():
    result = tt.estimate(SDE(torch.neg, 2**0.5), lambda x: x[:, 0] > 1, ORIGIN, tol=4e-3, seed=0)
    assert abs(result.value - stats.norm.sf(1)) <= 1.5 * result.error and result.step_bias > 0


@pytest.mark.parametrize("method", ["single", "average"])
def test_the_other_methods(method):
    result = tt.estimate(SDE(cubic), square, ORIGIN, tol=8e-3, method=method, seed=0)
    assert abs(result.value - TRUTH) <= 1.5 * result.error <= 1.2e-2 and result.method == method


def tilted_wells(sigma):
    result = tt.estimate(SDE(lambda x: x - x**3 + 0.05, sigma), lambda x: x[:, 0], ORIGIN + 1, tol=0.03, seed=0)
    truth = quadrature(lambda x: 2 * (x**4 / 4 - x**2 / 2 - 0.05 * x + 1) / sigma**2, lambda x: x)
    assert abs(result.value - truth) <= 1.5 * result.error and result.method == "average"


def test_wells_that_mix_get_time_averages():
    tilted_wells(0.8)


def test_wells_that_do_not_mix_get_a_warning_and_a_wide_bound():
    with pytest.warns(tt.ConvergenceWarning, match="neither contract nor mix"):
        tilted_wells(0.15)


def cut_short(budget, seed):
    with pytest.warns(tt.ConvergenceWarning, match="budget"):
        result = tt.estimate(SDE(cubic), square, ORIGIN, tol=1e-4, budget=budget, seed=seed)
    assert result.cost <= budget and result.error > 1e-4
    return result


def test_a_budget_that_ends_in_the_pilot_claims_no_bound():
    assert cut_short(1e3, 0).error == math.inf


@pytest.mark.parametrize(("budget", "widest"), [(1e6, 0.06), (3e6, 0.015)])
def test_a_budget_that_ends_first_leaves_a_true_bound(budget, widest):
    """Any bound is true if it is wide enough, so only the narrow ones count."""
    results = [cut_short(budget, seed) for seed in range(8)]
    assert all(abs(result.value - TRUTH) <= 1.5 * result.error for result in results)
    assert sum(abs(result.value - TRUTH) <= result.error <= widest for result in results) >= 6


@pytest.mark.parametrize(
    ("drift", "phi", "words"),
    [
        (torch.zeros_like, square, "no invariant law"),
        (lambda x: x, square, "no invariant law"),
        (cubic, lambda x: x[:, 0].log(), "phi is not finite"),
        (cubic, torch.sum, "paths"),
        (lambda t, x: t - x, square, "depends on time"),
    ],
)
def test_what_has_no_answer_gets_an_error(drift, phi, words):
    with pytest.raises(ValueError, match=words):
        tt.estimate(SDE(drift), phi, ORIGIN, tol=0.01, seed=0)


def bias(dt, **options):
    sde = SDE(cubic, 2**0.5, dt, **options)
    ts = dt * np.round(np.concatenate([[0], np.arange(5, 25)]) / dt)
    return float(sde.path(torch.zeros(50_000, 1), ts, seed=0)[1:].double().square().mean()) - 0.467920


def test_the_papers_scheme_has_order_one_and_leimkuhler_matthews_far_less_bias():
    steps = [0.1, 0.05, 0.025, 0.0125]
    biases = [bias(dt) for dt in steps]
    assert np.polyfit(np.log(steps), np.log(biases), 1)[0] == pytest.approx(1, abs=0.15)
    assert abs(bias(0.1, scheme="leimkuhler-matthews", taming="threshold")) < biases[0] / 10


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
@pytest.mark.parametrize(
    ("noise", "truth"), [(lambda v: 0.5 * v, 0.9375), (lambda v: v.abs() ** 1.5, 0.8)], ids=["linear", "superlinear"]
)
def test_a_positive_model_in_any_units(noise, truth, unit):
    sde = SDE(lambda v: 2 * v * (1 - v / unit), lambda v: unit * noise(v / unit))
    result = tt.estimate(sde, lambda v: v[:, 0], torch.full((1, 1), 1.0 * unit), tol=5e-3 * unit, seed=0)
    assert abs(result.value - truth * unit) <= 1.5 * result.error <= 1.5 * 5e-3 * unit  # 3 standard errors or more.


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_variance_that_touches_zero(bounds):
    sde = SDE(lambda v: 2 * (0.04 - v), lambda v: 0.5 * v.sqrt(), bounds=bounds)
    result = tt.estimate(sde, lambda v: v[:, 0], torch.full((1, 1), 0.09), tol=1e-3, seed=0)
    assert abs(result.value - 0.04) <= 1.5 * result.error <= 1.5e-3


def test_coordinates_whose_units_differ_by_a_billion():
    centre, spread = torch.tensor([4000.0, 0]), torch.tensor([1000, 1e-6])
    sde = SDE(lambda x: spread * cubic((x - centre) / spread), spread)
    result = tt.estimate(sde, lambda x: ((x - centre) / spread) ** 2, torch.zeros(1, 2), tol=5e-3, seed=0)
    assert ((result.value - TRUTH).abs() <= 1.5 * result.error).all()


def tail(level, tol, seed, **options):
    sde = tt.TamedEulerSDE(lambda x: -x, 2**0.5)
    result = tt.estimate(sde, lambda x: (x[:, 0] > level).float(), torch.zeros(1, 1), tol=tol, seed=seed, **options)
    return abs(result.value - math.erfc(level / 2**0.5) / 2) <= result.error


def test_the_bound_covers_a_small_probability():
    assert sum(tail(3, 4e-4, seed) for seed in range(5)) >= 4


def test_a_rare_event_on_a_small_budget_warns():
    with pytest.warns(tt.ConvergenceWarning, match="budget"):
        assert tail(4, 1e-5, 0, method="single", budget=3e8)


def rare_penalty(**options):
    found = tt.estimate(
        SDE(torch.neg, 2**0.5), lambda x: x[:, 0] ** 2 + 1e4 * (x[:, 0] > 4), ORIGIN, tol=0.1, **options
    )
    return abs(found.value - 1 - 1e4 * stats.norm.sf(4)), found.error


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_penalty_that_no_path_has_met_widens_the_bound(seed):
    with pytest.warns(tt.ConvergenceWarning, match="budget"):
        miss, bound = rare_penalty(seed=seed, budget=2e8)
    assert miss <= 1.5 * bound < 30


def test_time_averages_go_on_until_they_have_met_a_rare_penalty():
    miss, bound = rare_penalty(seed=0, method="average")
    assert miss <= 1.5 * bound <= 0.15


@pytest.mark.parametrize("method", ["auto", "average"])
@pytest.mark.parametrize(
    ("size", "phi", "truth"),
    [
        (20, lambda x: x[:, 0] + 1e5 * (x.square().sum(1) < 5), 1e5 * stats.chi2(20).cdf(5)),
        (1, lambda x: 1e6 * ((x[:, 0] > 4) & (x[:, 0] < 4.01)), 1e6 * (stats.norm.sf(4) - stats.norm.sf(4.01))),
    ],
    ids=["inward", "in a thin band"],
)
def test_a_rare_penalty_that_heat_would_not_find_is_in_the_bound(size, phi, truth, method):
    with pytest.warns(tt.ConvergenceWarning, match="budget"):
        found = tt.estimate(
            SDE(torch.neg, 2**0.5), phi, torch.ones(1, size), tol=0.1, method=method, budget=2e7, seed=0
        )
    assert abs(found.value - truth) <= 1.5 * found.error < 1e4
