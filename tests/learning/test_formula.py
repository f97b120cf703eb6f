"""Fits of a user's formula, against least squares. A warning that a test does not expect fails it."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import tamed_torch as tt
from experiments.series import TRUTHS, Truth

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.ConvergenceWarning")


class Formula(torch.nn.Module):
    def __init__(self, function, *values, dtype=torch.float32):
        super().__init__()
        self.function, self.values = function, torch.nn.Parameter(torch.tensor(values, dtype=dtype))

    def forward(self, x):
        return self.function(x, *self.values)


def reversion(x, rate, level):
    return rate * (level - x)


def lorenz(state, s, r, b):
    x, y, z = state.unbind(1)
    return torch.stack([s * (y - x), x * (r - z) - y, x * y - b * z], 1)


def reverting(coarseness, level, sd, runs=20, length=500):
    """Return exact runs of a linear SDE whose rate times the interval is `coarseness`."""
    x, factor = np.random.default_rng(0).normal(size=(runs, length, 1)), math.exp(-coarseness)
    for time in range(1, length):
        x[:, time] = factor * x[:, time - 1] + math.sqrt(1 - factor**2) * x[:, time]
    return level + sd * x


def least_squares(x, dt):
    """Return the rate, level and σ of the exact likelihood's optimum."""
    start, end = x[:, :-1].ravel(), x[:, 1:].ravel()
    slope, intercept = stats.linregress(start, end)[:2]
    rate = -math.log(slope) / dt
    return rate, intercept / (1 - slope), np.std(end - slope * start) * math.sqrt(2 * rate / (1 - slope**2))


@pytest.mark.parametrize(
    ("dt", "rate", "level", "sd", "start", "shape"),
    [
        (600, 1 / 7200, 293, 2.5, (1e-4, 290), (20, 500)),
        (600, 1 / 7200, 101325, 340, (1 / 7200, 101325), (20, 500)),
        (600, 1 / 7200, 101325, 340, (1, 0), (20, 500)),
        (600, 1 / 7200, 101325, 340, (0, 0), (20, 500)),
        (1, 0.05, 100, 3 / math.sqrt(0.1), (0.1, 50), (1, 2000)),
        (2e-6, 5e5, 3e-9, 4e-10, (3e5, 2e-9), (10, 500)),
    ],
)
def test_a_formula_reaches_least_squares_in_any_units(dt, rate, level, sd, start, shape):
    x, formula = reverting(rate * dt, level, sd, *shape), Formula(reversion, *start)
    sde, (rate, level, sigma) = tt.fit(x, dt, drift=formula, seed=0), least_squares(x, dt)
    close = 0.04 if rate * dt > 0.4 else 0.01  # A simulated loss has an optimum of its own.
    assert (formula.values[0].item(), sde.sigma.item()) == pytest.approx((rate, sigma), rel=close, abs=0)
    assert abs(formula.values[1].item() - level) < close * sd


@pytest.mark.filterwarnings("ignore:.*too short to tell:tamed_torch.FitWarning")
def test_lorenz_reaches_least_squares_from_ones():
    truth = tt.TamedEulerSDE(lambda x: lorenz(x, 10, 28, 8 / 3), 2.0, dt=0.002, alpha=0)
    runs = truth.path(10 + torch.randn(4, 3), 0.002 * torch.arange(3000), seed=0)[1000:].transpose(0, 1)
    tt.fit(runs, 0.002, drift=(formula := Formula(lorenz, 1, 1, 1)), loss="likelihood", seed=0)
    start, slopes = runs[:, :-1].flatten(0, 1).double(), runs.diff(dim=1).flatten(0, 1).double() / 0.002
    rest = lorenz(start, 0, 0, 0)
    features = lorenz(start, 1, 1, 1) - rest
    expected = (features * (slopes - rest)).sum(0) / features.square().sum(0)
    assert formula.values.tolist() == pytest.approx(expected.tolist(), rel=1e-3)


def test_a_formula_in_large_units_learns_measurement_noise():
    x, formula = reverting(1 / 12, 101325, 340), Formula(reversion, 1e-4, 1e5)
    noisy = x + 100 * np.random.default_rng(1).normal(size=x.shape)
    sde, (rate, _, sigma) = (
        tt.fit(noisy, 600, drift=formula, measurement_noise=True, steps=50, seed=0),
        least_squares(x, 600),
    )
    found = formula.values[0].item(), sde.sigma.item(), sde.measurement_noise.item()
    assert found == pytest.approx((rate, sigma, 100), rel=0.08) and formula.values.requires_grad


def test_a_formula_in_large_units_learns_noise_that_depends_on_the_state():
    truth, x, formula = TRUTHS["state noise"], torch.linspace(-1, 1, 5)[:, None], Formula(reversion, 1e-3, 250)
    sde = tt.fit(300 + truth.states(0), 1e4 * truth.interval, drift=formula, noise="state", seed=0)
    torch.testing.assert_close(100 * sde.g(0, 300 + x), truth.sigma(x), rtol=0.1, atol=0)
    assert formula.values[0].item() == pytest.approx(1e-4, rel=0.1)


def test_a_formula_in_large_units_learns_correlated_noise():
    truth, formula = Truth(torch.neg, 0.05, 2, TRUTHS["correlated noise"].sigma), Formula(reversion, 1e-3, 250)
    sigma = 100 * tt.fit(300 + truth.states(0), 500, drift=formula, noise="full", seed=0).sigma
    torch.testing.assert_close(sigma @ sigma.T, truth.sigma @ truth.sigma.T, rtol=0.05, atol=0)
    assert formula.values[0].item() == pytest.approx(1e-4, rel=0.1)


def test_gradient_descent_does_not_ruin_an_energy_that_starts_near_its_answer():
    x = 1e-3 * (3 + np.random.default_rng(0).normal(size=(4000, 1)))
    energy = Formula(lambda x, mean, sd: ((x - mean) / sd).square().sum(1) / 2, 2.9e-3, 1.1e-3)
    tt.fit(x, drift=energy, loss="score", steps=100, seed=0)
    assert energy.values.tolist() == pytest.approx([x.mean(), x.std()], rel=0.005)


def test_a_formula_that_has_not_converged_says_only_that_and_the_remedy_works():
    x, loose = reverting(1 / 12, 293, 2.5), Formula(lambda x, a, b, c: a - b * (c * x).exp(), 0.01, 0.01, 0.001)
    with pytest.warns(tt.ConvergenceWarning, match="hold fixed one") as caught:
        tt.fit(x, 600, drift=loose, steps=50, seed=0)
    assert len(caught) == 1
    sde = tt.fit(x, 600, drift=Formula(lambda x, a, b: a - b * (0.001 * x).exp(), 0.01, 0.01), seed=0)
    assert sde.sigma.item() == pytest.approx(least_squares(x, 600)[2], rel=0.01)


def test_a_formula_that_starts_on_a_plateau_is_started_again():
    def saturating(x, rate, level):
        return rate * torch.tanh((level - x) / 30)

    x = reverting(1 / 12, 293, 2.5)
    tt.fit(x, 600, drift=(formula := Formula(saturating, 1, 0)), seed=0)
    assert formula.values[0].item() / 30 == pytest.approx(least_squares(x, 600)[0], rel=0.02)


def test_a_formula_that_overflows_at_its_start_is_refused():
    with pytest.raises(ValueError, match="overflows"):
        tt.fit(reverting(1 / 12, 293, 2.5), 600, drift=Formula(lambda x, a: -(a * x).exp(), 1), seed=0)


def test_runs_that_relax_are_no_trend():
    torch.manual_seed(0)
    states, decay = [torch.full((40, 1), 360.0)], math.exp(-0.02)
    for _ in range(100):
        states.append(293 + (states[-1] - 293) * decay + 0.05 * math.sqrt((1 - decay**2) / 0.004) * torch.randn(40, 1))
    tt.fit(torch.stack(states, 1), 10.0, drift=(cooling := Formula(reversion, 1.0, 300.0)), seed=0)
    assert cooling.values.tolist() == pytest.approx([0.002, 293], rel=0.03)


def test_a_noise_that_is_wrong_where_the_runs_begin_warns():
    torch.manual_seed(1)
    logs = [torch.full((200, 1), math.log(0.02))]
    for _ in range(1200):
        logs.append(logs[-1] + 0.05 * (0.4 * (1 - logs[-1].exp()) - 0.00125) + 0.05**1.5 * torch.randn(200, 1))
    logs = torch.stack(logs[::10], 1)
    with pytest.warns(tt.FitWarning, match="where x is lowest"):
        tt.fit(logs.exp(), 0.5, drift=Formula(lambda x, r, k: r * x * (1 - x / k), 0.3, 0.8), noise="state", seed=0)
    sde = tt.fit(logs, 0.5, drift=Formula(lambda z, r, k: r * (1 - z.exp() / k), 0.3, 0.8), seed=0)
    assert sde.sigma.item() == pytest.approx(0.05, rel=0.03)
