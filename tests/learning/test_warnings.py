"""Fits that must warn, and right ones that must not. A warning that a test does not expect fails it."""

import numpy as np
import pytest
import torch

import tamed_torch as tt
from experiments.mechanisms import Named, Timed, reversion
from tests.helpers import assert_mean
from tests.learning.test_formula import reverting
from tests.learning.test_ordinary_use import train

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def independent(size, length):
    """Return variables with the rate 0.5 and σ = 1, observed at unit intervals."""
    return reverting(0.5, 3, 1, size, length)[..., 0].T


@pytest.mark.parametrize("options", [{}, {"loss": "simulation", "substeps": 2}, {"measurement_noise": True}])
def test_a_learner_says_that_a_formula_is_far_from_its_optimum(options):
    data = tt.SeriesDataModule(reverting(0.1, 1e5, 100, 2), 100, batches=2)
    learner = tt.DriftLearner(data.units, Named(reversion, rate=5e-4, level=9.9e4), learning_rate=1e-6, **options)
    with pytest.warns(tt.ConvergenceWarning, match="far from the optimum.*`fit`"):
        model = train(learner, datamodule=data)
    assert model.drift.level.item() == pytest.approx(9.9e4, abs=0.1)


def test_a_learner_that_arrives_does_not_warn():
    data = tt.SeriesDataModule(reverting(0.05, 0.5, 1), 0.05, batches=100)
    learner = tt.DriftLearner(data.units, Named(reversion, rate=0.3, level=0), learning_rate=0.05, decay_steps=100)
    assert train(learner, datamodule=data).drift.rate.item() == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize(("size", "length"), [(15, 85), (20, 120)])
def test_many_variables_get_their_noise_and_no_false_alarm(size, length):
    """So few rows leave σ right, and the drift's couplings wrong. No check may blame the data."""
    with pytest.warns(tt.FitWarning, match="couplings are mostly noise"):
        assert_mean(tt.fit(independent(size, length), 1, steps=25, seed=0).sigma, 1.0, bias=0.03)


def test_too_few_rows_for_the_variables_are_named():
    with pytest.warns(tt.FitWarning, match="59 transitions are too few for 25 variables"):
        tt.fit(independent(25, 60), 1, steps=25, seed=0)


def test_a_random_walk_among_many_variables_is_named():
    x = independent(8, 200)
    x[:, 3] = np.random.default_rng(1).normal(size=200).cumsum()
    with pytest.warns(tt.FitWarning, match=r"x\[3\] is not stationary"):
        tt.fit(x, 1, steps=25, seed=0)


def test_only_a_formula_with_a_well_needs_stationary_data():
    walk = np.cumsum(0.06 / 252 + 0.2 / 252**0.5 * np.random.default_rng(0).normal(size=1000))
    drift, noise = (Named(lambda x, size: size * x, size=start) for start in (0, 1))
    model = tt.fit(100 * np.exp(walk), 1 / 252, drift=drift, noise=noise, seed=0)
    assert abs(noise.size - 0.2) < 4 * model.stderr["sigma.size"]
    with pytest.warns(tt.FitWarning, match="not stationary"):
        tt.fit(walk[:600], 1 / 252, drift=Named(reversion, rate=1, level=0), seed=0)


def test_a_wrong_frequency_gets_the_advice_to_start_elsewhere_which_mends_it():
    t = np.arange(400.0)
    x = reverting(0.3, 0, 6, 1, 400).ravel() + 12 * (0.3 * np.sin(t / 2) - 0.5 * np.cos(t / 2)) / 0.34

    def fitted(start):
        return tt.fit(x, 1, drift=Timed(lambda t, x, k, a, w: a * torch.sin(w * t) - k * x, k=1, a=10, w=start), seed=0)

    with pytest.warns(tt.FitWarning, match="local optimum.*start its parameters elsewhere"):
        fitted(0.4)
    assert fitted(0.498).drift.w.item() == pytest.approx(0.5, abs=1e-3)
