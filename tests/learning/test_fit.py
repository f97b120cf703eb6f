"""Whole fits of series whose truth is known, and of real ones. A `FitWarning` that a test does not expect fails it."""

import math

import lightning
import numpy as np
import pytest
import torch
from scipy import stats

import tamed_torch as tt
from experiments.fitting import covered
from experiments.series import TRUTHS, Truth, wells
from tamed_torch.learning.fit import fitted
from tests.helpers import QUIET

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.mark.parametrize("name", ["wells, coarse", "cycle", "sinusoid, coarse"])
def test_fit_recovers_the_drift_and_the_noise(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = TRUTHS[name]
    states = truth.states(0)
    sde = tt.fit(states, truth.interval, seed=0)
    assert truth.miss(sde, states) < 0.15 and (sde.sigma / 0.7 - 1).abs().max() < 0.05
    assert sde(torch.full((4, truth.size), 50.0), 5000).abs().max() < 5 and not list(tmp_path.iterdir())


def test_measurement_noise_is_noticed_and_then_learned(tmp_path):
    truth = TRUTHS["measurement noise"]
    states = truth.states(0)
    series = 4000 + 100 * truth.observed(states, 0)
    with pytest.warns(tt.FitWarning, match="measurement_noise=True"):
        assert tt.fit(series, truth.interval, seed=0).measurement_noise is None
    tt.fit(series, truth.interval, measurement_noise=True, seed=0).save(tmp_path / "model")
    sde = tt.load(tmp_path / "model")
    assert Truth(lambda x: 100 * wells((x - 4000) / 100), truth.interval).miss(sde, 4000 + 100 * states) < 0.2
    assert (float(sde.sigma), float(sde.measurement_noise)) == pytest.approx((70, 15), rel=0.1)


def test_correlated_noise_is_noticed_and_then_learned(tmp_path):
    truth, units = TRUTHS["correlated noise"], torch.tensor([1e-3, 1e6])
    series = truth.states(0) * units
    with pytest.warns(tt.FitWarning, match="noise='full'"):
        tt.fit(series, truth.interval, steps=100, seed=0)
    tt.fit(series, truth.interval, noise="full", seed=0).save(tmp_path / "model")
    sigma = tt.load(tmp_path / "model").sigma / units[:, None]
    torch.testing.assert_close(sigma @ sigma.T, truth.sigma @ truth.sigma.T, rtol=0.05, atol=0)


def test_noise_that_depends_on_the_state_is_learned():
    truth, x = TRUTHS["state noise"], torch.linspace(-1, 1, 5)[:, None]
    states = truth.states(0)
    sde = tt.fit(states, truth.interval, noise="state", steps=200, seed=0)
    torch.testing.assert_close(sde.g(0, x), truth.sigma(x), rtol=0.1, atol=0)
    assert truth.miss(sde, states) < 0.15


@pytest.mark.parametrize(("loss", "interval", "steps"), [("likelihood", 0.03, 200), ("simulation", 0.5, 400)])
def test_a_contractive_drift_recovers_a_damped_rotation(loss, interval, steps):
    truth = Truth(lambda x: x @ torch.tensor([[-1.0, 1.0], [-1.0, -1.0]]), interval, 2)
    states = truth.states(0, 100)
    sde = tt.fit(states, interval, drift="contractive", loss=loss, steps=steps, seed=0)
    assert truth.miss(sde, states) < 0.15 and (sde.sigma / 0.7 - 1).abs().max() < 0.05


def test_uneven_times_and_gaps_do_not_bias_the_fit():
    truth = Truth(wells, 0.05)
    states = truth.states(0, 100, 400)
    kept = torch.rand(400) < 0.5
    series = states[:, kept].masked_fill(torch.rand(100, int(kept.sum()), 1) < 0.1, math.nan)
    sde = tt.fit(series, times=truth.interval * torch.arange(400)[kept], steps=100, seed=0)
    assert truth.miss(sde, states) < 0.15 and float(sde.sigma) == pytest.approx(0.7, rel=0.05)


def oscillator_position():
    def van_der_pol(x):
        return torch.stack([x[:, 1], 2 * (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)

    return Truth(van_der_pol, 0.05, 2, torch.tensor([0, 0.3])).states(0, 10, 1000)[..., :1]


def price():
    return 4000 * (0.05 / 252 + 0.2 / math.sqrt(252) * torch.randn(5000)).cumsum(0).exp()


def jumps():
    kicks = torch.randn(40, 300) * (1 + 9 * (torch.rand(40, 300) < 0.02))
    return (kicks @ (0.9 ** (torch.arange(300) - torch.arange(300)[:, None]).clamp_min(0)).triu())[..., None]


def season():
    noise = Truth(lambda x: -2 * x, 0.05).states(0, 1, 20_000)[0]
    return noise + 0.6 * (torch.arange(20_000) / 100).sin()[:, None]


@pytest.mark.parametrize(
    ("series", "words"),
    [
        (oscillator_position, "not Markov. Add a variable"),
        (price, "not stationary.*try the log"),
        (jumps, "heavy tails"),
        (season, "season"),
        (lambda: TRUTHS["state noise"].states(0), "noise='state'"),
    ],
)
def test_a_model_that_cannot_explain_the_data_says_why(series, words):
    with pytest.warns(tt.FitWarning, match=words):
        tt.fit(series(), 0.05, steps=200, seed=0)


def test_independent_observations_do_not_tell_the_speed():
    with pytest.warns(tt.FitWarning, match="not its speed"):
        tt.fit(torch.randn(3000), 1.0, steps=50, loss="likelihood", seed=0)


def test_variables_with_a_constant_sum_are_named():
    x = TRUTHS["wells"].states(0, 20)
    with pytest.warns(tt.FitWarning, match="linear function of the others"):
        tt.fit(torch.cat([x, 5 - x], 2), 0.1, steps=50, loss="likelihood", seed=0)


def test_a_drift_with_one_well_cannot_explain_two():
    states = Truth(wells, 0.05, sigma=0.45).states(0, 30, 1500)
    with pytest.warns(tt.FitWarning, match="drift='confining'"):
        tt.fit(states, 0.05, drift="contractive", steps=100, seed=0)


def test_the_band_holds_the_drift_and_widens_where_data_are_few():
    truth, shares = TRUTHS["wells, fine"], []
    for seed in range(8):
        states = truth.states(seed, 100)
        fit = fitted(states, truth.interval, seed=seed)
        shares.append(covered(fit, truth, states))
    assert np.mean(shares) > 0.95 - 4 * math.sqrt(0.95 * 0.05 / (4 * len(shares)))  # A cubic has four free numbers.
    crowded, sparse = fit.band().sd(torch.tensor([[[0.9]], [[1.8]]]))
    assert 2 * crowded < sparse and crowded < 0.15


def test_uneven_wells_in_two_dimensions_get_their_weights():
    def energy(x):
        along, across = (x[:, 0] + x[:, 1]) / 2**0.5, (x[:, 0] - x[:, 1]) / 2**0.5
        return along**4 / 4 - along**2 / 2 - 0.1 * along + across**2

    grid = torch.cartesian_prod(*[torch.linspace(-3, 3, 400)] * 2)
    weight = float((-2 * energy(grid) / 0.7**2).softmax(0)[grid.sum(1) > 0].sum())
    states = Truth(tt.TamedEulerSDE.langevin(energy).drift, 0.25, 2).states(0)
    sde = tt.fit(states, 0.25, seed=0)
    ends = sde(states.flatten(0, 1)[::10], round(60 / sde.dt), seed=0)
    assert weight > 0.65 and float((ends.sum(1) > 0).float().mean()) == pytest.approx(weight, abs=0.05)


def test_a_stock_trainer_learns_both_noises_and_its_checkpoint_holds_them(tmp_path):
    truth = Truth(torch.neg, 0.05, 2, TRUTHS["correlated noise"].sigma, error=0.15)
    data = tt.SeriesDataModule(truth.observed(truth.states(0), 0), truth.interval)
    learner = tt.DriftLearner(
        data.units, noise="full", measurement_noise=True, substeps=1, learning_rate=0.04, decay_steps=150
    )
    trainer = lightning.Trainer(max_epochs=3, **QUIET)
    trainer.fit(learner, datamodule=data)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    sde = tt.DriftLearner.load_from_checkpoint(tmp_path / "last.ckpt").sde()
    torch.testing.assert_close(sde.sigma @ sde.sigma.T, truth.sigma @ truth.sigma.T, rtol=0.15, atol=0)
    assert sde.measurement_noise.tolist() == pytest.approx([0.15, 0.15], rel=0.1)


@pytest.mark.filterwarnings("ignore::tamed_torch.FitWarning")
def test_ngrip_has_its_two_climates(real_series):
    series = tt.read_series(real_series / "NGRIP_10yr.csv", ["Ca"], backwards=True)
    chosen = (series.times >= -59_000) & (series.times <= -27_000)
    values = -series.values[chosen].log()
    sde, data = tt.fit(values, times=series.times[chosen], seed=0), values[values.isfinite()]
    law = sde(data[:, None].float(), round(10_000 / sde.dt), seed=0)[:, 0]
    assert stats.wasserstein_distance(law, data) < 0.2
    grid = np.linspace(*np.quantile(data, [0.02, 0.98]), 60)
    peaks = [grid[1:-1][np.diff(np.sign(np.diff(stats.gaussian_kde(x, 0.25)(grid)))) < 0] for x in (law, data)]
    assert len(peaks[1]) == 2 and peaks[0] == pytest.approx(peaks[1], abs=0.35)


@pytest.mark.filterwarnings("ignore::tamed_torch.FitWarning")
def test_interest_rates_need_state_dependent_noise(real_series):
    series = tt.read_series(real_series / "DTB3.csv")
    cut = len(series.times) * 4 // 5
    known = series.values[cut:, 0].isfinite()
    x, interval = series.values[cut:][known], series.times[cut:][known].diff()[:, None]
    scores = {}
    for noise in ("constant", "state"):
        sde = tt.fit(series.values[:cut], times=series.times[:cut], noise=noise, steps=300, seed=0)
        step = torch.distributions.Normal(x[:-1] + interval * sde.f(0, x[:-1]), sde.g(0, x[:-1]) * interval.sqrt())
        scores[noise] = step.log_prob(x[1:]).mean()
    assert scores["state"] > scores["constant"]


def decays(seed=0):
    """Return 20 exact runs of a linear SDE whose rate times the interval is 0.05."""
    runs, factor = torch.randn(20, 1000, 1, generator=torch.Generator().manual_seed(seed)), math.exp(-0.05)
    for time in range(1, 1000):
        runs[:, time] = factor * runs[:, time - 1] + math.sqrt(1 - factor**2) * runs[:, time]
    return runs


def test_an_instance_of_the_default_network_is_fitted_as_the_default_is():
    x, runs = torch.linspace(-2, 2, 9)[:, None], decays()[:3]
    torch.manual_seed(0)
    given, default = (tt.fit(runs, 0.05, drift=drift, seed=0, steps=100) for drift in (tt.ConfiningDrift(1), None))
    torch.testing.assert_close(given.drift(x), default.drift(x))


class Reversion(torch.nn.Module):
    def __init__(self, rate, level):
        super().__init__()
        self.rate, self.level = (torch.nn.Parameter(torch.tensor(each)) for each in (rate, level))

    def forward(self, x):
        return self.rate * (self.level - x)


def least_squares_rate(runs, dt):
    return -stats.linregress(runs[:, :-1].flatten().double(), runs.diff(dim=1).flatten().double() / dt).slope


@pytest.mark.parametrize("mean", [5, 1000])
def test_a_line_reaches_the_least_squares_rate_far_from_the_origin(mean):
    tt.fit(mean + decays(), 0.05, drift=(line := torch.nn.Linear(1, 1)), loss="likelihood", seed=0)
    # The rate has a standard error of 0.045.
    assert -line.weight.item() == pytest.approx(least_squares_rate(decays(), 0.05), abs=0.005)


def test_a_formula_reaches_a_parameter_that_is_far_from_1():
    tt.fit(decays(), 0.002, drift=(formula := Reversion(1.0, 0.0)), loss="likelihood", seed=0)
    assert formula.rate.item() == pytest.approx(least_squares_rate(decays(), 0.002), rel=0.005)


def test_a_network_whose_gradient_is_not_finite_warns():
    formula = torch.nn.ModuleList([torch.nn.Linear(1, 1), torch.nn.Linear(1, 1)])
    formula.forward = lambda x: formula[0](x) - torch.where(x > 0, (formula[1].weight.abs() * x).sqrt(), x)
    with pytest.warns(tt.ConvergenceWarning, match="gradient (was never|that is not) finite"):
        tt.fit(decays(), 0.05, drift=formula, steps=25, loss="likelihood", seed=0)


def test_a_small_network_is_not_polished_into_overfitting():
    truth = Truth(wells, 0.1)
    network = torch.nn.Sequential(torch.nn.Linear(1, 24), torch.nn.Tanh(), torch.nn.Linear(24, 1))
    states = truth.states(0, 20)
    assert truth.miss(tt.fit(states, 0.1, drift=network, seed=0), states) < 0.35  # Fifty steps of L-BFGS give 0.6.


def test_unix_times_do_not_upset_the_checks():
    tt.fit(decays(), times=1.7e9 + np.arange(1000), steps=50, seed=0)  # A FitWarning would be an error here.


def test_a_formula_on_a_coarse_series_far_from_the_origin_is_refined_until_it_fits():
    runs, line = torch.cat([decays(seed)[:, ::10] for seed in range(8)]), torch.nn.Linear(1, 1)
    sde = tt.fit(5 + 2 * runs, 0.25, drift=line, seed=0)
    # The rate has a standard error of 2%. Gradient descent alone stops 18% short.
    assert -line.weight.item() == pytest.approx(2, rel=0.05) and sde.sigma.item() == pytest.approx(4, rel=0.05)
