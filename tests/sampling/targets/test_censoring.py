"""Censored and truncated likelihoods and subclasses, whose formulas meet the edge of a support."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Exponential, GeneralizedPareto, Normal, constraints

import tamed_torch as tt
from tests.helpers import assert_moment

ROWS, EDGE = torch.tensor([2.3, 2.9, 2.1, 4.0, 2.6, 3.3]), torch.tensor(2.0)


class Truncated(Normal):
    support = constraints.greater_than(2.0)

    def log_prob(self, value):
        return super().log_prob(value) - (1 - super().cdf(EDGE)).log()


class Child(Truncated):
    def log_prob(self, value):
        return super().log_prob(value)


def assert_posterior_mean(log_likelihood, reference, grid):
    """Under a standard normal prior about 2."""
    weights = np.exp(reference(grid[:, None]).sum(1) - (grid - 2) ** 2 / 2)
    draws = tt.sample(lambda x: (x[:, 0] - 2) ** 2 / 2 - log_likelihood(x).sum(1), 1, chains=64, draws=500, seed=0)
    assert_moment(draws.values[..., 0], weights @ grid / weights.sum())


@pytest.mark.parametrize("kind", [Truncated, Child])
def test_a_truncated_subclass_keeps_its_normaliser(kind):
    assert_posterior_mean(
        lambda x: kind(x, 1.0).log_prob(ROWS),
        lambda x: stats.truncnorm.logpdf(ROWS.numpy(), 2 - x, np.inf, x, 1),
        np.linspace(-3, 8, 20001),
    )


def test_a_log_survival_function_is_zero_below_the_support():
    assert_posterior_mean(
        lambda x: GeneralizedPareto(x, 1.0, 0.2).log_survival_function(ROWS),
        lambda x: stats.genpareto.logsf(ROWS.numpy(), 0.2, x, 1),
        np.linspace(-4, 9, 20001),
    )


def test_a_log_cdf_is_zero_above_the_support():
    assert_posterior_mean(
        lambda x: GeneralizedPareto(0.0, (x - 2).exp(), -0.5).log_cdf(ROWS),
        lambda x: stats.genpareto.logcdf(ROWS.numpy(), -0.5, 0, np.exp(x - 2)),
        np.linspace(-4, 9, 20001),
    )


def test_a_formula_that_outgrows_its_inherited_support_warns_and_the_remedy_works():
    class TwoSided(Exponential):
        def log_prob(self, value):
            return -self.rate * value.abs()

    class Declared(TwoSided):
        support = constraints.real

    with pytest.warns(tt.ConvergenceWarning, match="finite outside the support"):
        tt.sample(lambda x: -TwoSided(1.0).log_prob(x).sum(1), 1, draws=100, seed=0)
    draws = tt.sample(lambda x: -Declared(1.0).log_prob(x).sum(1), 1, draws=300, seed=0)
    assert_moment(draws.values[..., 0] < 0, 0.5)
