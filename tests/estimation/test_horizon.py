"""`estimate(horizon=)`: E φ(X_T) against closed forms."""

import math

import pytest
import torch
from scipy import stats

import tamed_torch as tt
from experiments.coverage import AT_A_HORIZON

SDE = tt.TamedEulerSDE


@pytest.mark.parametrize("name", AT_A_HORIZON)
def test_the_bound_covers_the_truth(name):
    sde, phi, x0, horizon, truth, tol = AT_A_HORIZON[name]
    results = [tt.estimate(sde, phi, x0, tol=2 * tol, horizon=horizon, seed=seed) for seed in range(6)]
    assert all(abs(each.value - truth) <= 1.5 * each.error <= 3 * tol for each in results)
    assert sum(abs(each.value - truth) <= each.error for each in results) >= 5
    assert (results[0].horizon, results[0].transient, results[0].method) == (horizon, 0, "multilevel")


def test_a_pulse_that_only_the_models_own_step_resolves():
    sde = SDE(lambda t, x: 200 * torch.exp(-(((t - 0.37) / 0.002) ** 2)) + 0 * x, 0.1, dt=0.001)
    result = tt.estimate(sde, lambda x: x[:, 0], torch.zeros(1, 1), tol=5e-3, horizon=1, seed=0)
    assert abs(result.value - 0.4 * math.sqrt(math.pi)) <= 1.5 * result.error <= 7.5e-3


def test_several_starts_count_alike_between_walls():
    sde, x0 = SDE(torch.zeros_like, 1.0, bounds=(0, None)), torch.tensor([[0.0], [0.5], [3]])
    result = tt.estimate(sde, lambda x: x[:, 0], x0, tol=0.01, horizon=1, seed=0)
    assert abs(result.value - stats.foldnorm([0, 0.5, 3]).mean().mean()) <= 1.5 * result.error <= 0.015


def test_a_stiff_model_is_refined_below_the_guard():
    result = tt.estimate(
        SDE(lambda x: -1000 * x, 2**0.5), torch.square, torch.zeros(1, 1), tol=2e-5, horizon=0.02, seed=0
    )
    assert abs(result.value - 1e-3) <= 1.5 * result.error <= 3e-5


def test_a_budget_is_kept():
    with pytest.warns(tt.ConvergenceWarning, match="budget"):
        result = tt.estimate(SDE(torch.neg), torch.square, torch.zeros(1, 1), tol=1e-4, horizon=1, budget=1e7, seed=0)
    assert result.cost <= 1.05e7 and abs(result.value - (1 - math.exp(-2)) / 2) <= 1.5 * result.error < 0.03


@pytest.mark.parametrize("options", [{"horizon": -1}, {"horizon": 1, "method": "average"}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=r"horizon|method"):
        tt.estimate(SDE(torch.neg), torch.square, torch.zeros(1, 1), tol=0.1, **options)


def test_a_parameter_for_each_start_is_refused_with_a_way_out():
    rates = torch.tensor([[1.0], [2], [3]])
    with pytest.raises(ValueError, match="a coordinate of the state"):
        tt.estimate(SDE(lambda x: -rates * x), torch.square, torch.ones(3, 1), tol=0.1, horizon=1)


def test_a_small_probability_costs_about_its_inverse():
    truth = math.erfc(3.5 / 2**0.5) / 2
    sde = SDE(torch.zeros_like, 1.0, 0.25)
    found = tt.estimate(sde, lambda x: x[:, 0] > 3.5, torch.zeros(1, 1), tol=0.3 * truth, horizon=1, seed=0)
    assert abs(found.value - truth) < found.error and found.cost < 20_000 / truth


def test_a_long_estimate_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr("tamed_torch.estimation.notice._LONG", 0)
    tt.estimate(tt.TamedEulerSDE(torch.neg), lambda x: x[:, 0], torch.ones(1, 1), tol=0.05, horizon=1, seed=0)
    assert ["Pass a larger tol" in each.message for each in caplog.records] == [True]
