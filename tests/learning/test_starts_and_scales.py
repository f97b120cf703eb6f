"""Coarse intervals, large times and far starts, on exact Ornstein–Uhlenbeck series. Any unexpected warning fails."""

import math
import re
import warnings

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.trainer.connectors.data_connector import warning_cache
from scipy import linalg, stats
from torch import nn

import tamed_torch as tt
from tamed_torch.learning.replicates import Replicates
from tests.helpers import QUIET

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Expression(nn.Module):
    def __init__(self, function, *constants):
        super().__init__()
        self.function, self.constants = function, nn.Parameter(torch.tensor(constants))

    def forward(self, t, x):
        return self.function(t, x, *self.constants)


def autoregression(decay, sds):
    x = [0.0]
    for kick in np.random.default_rng(1).normal(0, sds):
        x.append(decay * x[-1] + kick)
    return np.array(x)


def trained(dt, **options):
    """Return what a learner makes of dX = −1.5 X dt + 0.6 dB."""
    x = autoregression(decay := math.exp(-1.5 * dt), np.full(2000, 0.6 * math.sqrt((1 - decay**2) / 3)))
    data = tt.SeriesDataModule(x, dt, batches=40, batch_size=256)
    learner = tt.DriftLearner(data.units, learning_rate=0.03, decay_steps=280, **options)
    lightning.Trainer(max_epochs=7, **QUIET).fit(learner, datamodule=data)
    return learner.sde()


def test_a_learner_warns_of_a_coarse_series_and_its_remedy_works():
    with pytest.warns(tt.FitWarning, match="one Euler step.*loss='simulation'"):
        assert trained(0.5).sigma < 0.5
    assert float(trained(0.5, loss="simulation", substeps=3).sigma) == pytest.approx(0.6, rel=0.1)


def test_a_learner_on_a_fine_series_gives_no_warning_about_itself():
    warning_cache.clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trained(0.03)
    assert not [each for each in caught if each.category is tt.FitWarning or "overridden" in str(each.message)]


def fit_fading(noise):
    x = autoregression(math.exp(-0.25), 0.04 * np.exp(-5 * np.arange(300) / 900))
    return tt.fit(x, 5.0, drift=Expression(lambda t, x, rate: -rate * x, 1.0), noise=noise, seed=0)


def test_a_noise_that_underflows_at_its_start_is_found():
    model = fit_fading(Expression(lambda t, x, size, life: size * torch.exp(-t / life) * torch.ones_like(x), 1.0, 1.0))
    assert abs(model.sigma.constants[1] - 900) < 4 * model.stderr["sigma.constants"][1] < 500


def test_a_noise_that_vanishes_for_any_constants_is_named():
    with pytest.warns(tt.ConvergenceWarning, match="noise is next to 0"):
        assert fit_fading(Expression(lambda t, x, size: size * torch.exp(-t) * torch.ones_like(x), 1.0)).stderr is None


def test_a_forced_formula_passes_its_checks_in_unix_time():
    t, frequency = 1.7e9 + 10 * np.arange(500), 2 * math.pi / 600
    x = (
        autoregression(math.exp(-0.2), np.full(499, 0.3))
        + (0.06 / (0.02 + 1j * frequency) * np.exp(1j * frequency * t)).imag
    )
    drift = Expression(lambda t, x, rate, swing: rate * (swing * torch.sin(frequency * t) - x), 1.0, 1.0)
    model = tt.fit(x, times=t, drift=drift, seed=0)
    assert abs(drift.constants[1] - 3) < 4 * model.stderr["drift.constants"][1] < 1


def test_a_measured_input_that_switches_at_the_observations_passes_the_checks():
    doses = 10 * np.random.default_rng(0).exponential(size=400) * (np.arange(400) % 5 == 2)
    decay, table, x = math.exp(-0.3), torch.tensor(doses).float(), autoregression(math.exp(-0.3), np.full(399, 0.2))
    x[1:] += np.convolve(doses, decay ** np.arange(400))[:399] * 2 * (1 - decay) / 0.3
    drift = Expression(lambda t, x, gain, rate: gain * table[t.long()] - rate * x, 1.0, 1.0)
    model = tt.fit(x, dt=1.0, drift=drift, seed=0)
    assert ((drift.constants - torch.tensor([2, 0.3])).abs() < 4 * model.stderr["drift.constants"]).all()


@pytest.mark.parametrize("start", [(1.0, 1.0, 1.0), (400.0, 4.0, 3e-3)])
def test_an_oscillator_whose_position_has_no_noise(start):
    matrix, kick = np.array([[0, 1], [-400.0, -4]]), np.diag([0, 3e-3**2])
    flow, law = linalg.expm(0.05 * matrix), linalg.solve_continuous_lyapunov(matrix, -kick)
    x = np.random.default_rng(0).multivariate_normal([0, 0], law - flow @ law @ flow.T, 600)
    for n in range(1, 600):
        x[n] += flow @ x[n - 1]
    drift = Expression(lambda t, x, k, c: torch.stack([x[:, 1], -k * x[:, 0] - c * x[:, 1]], 1), *start[:2])
    noise = Expression(lambda t, x, size: size * x.new_tensor([0, 1]).expand_as(x), start[2])
    errors = tt.fit(x, dt=0.05, drift=drift, noise=noise, seed=0).stderr
    assert ((drift.constants - torch.tensor([400, 4])).abs() < 4 * errors["drift.constants"]).all()
    assert abs(noise.constants.abs() - 3e-3) < 4 * errors["sigma.constants"] < 5e-4


@pytest.mark.parametrize(("epochs", "verdict"), [(1, "not settled"), (20, "overfitted")])
def test_a_learner_warns_of_a_default_network_that_is_far_from_a_regularised_fit(epochs, verdict):
    x = autoregression(math.exp(-0.05), np.full(3999, 0.3)).reshape(2, 2000).T
    data = tt.SeriesDataModule(x, dt=0.05, batches=3 if epochs == 1 else 30)
    with pytest.warns(tt.FitWarning, match=f"training has {verdict}"):
        lightning.Trainer(max_epochs=epochs, **QUIET).fit(learner := tt.DriftLearner(data.units), datamodule=data)
    z = torch.tensor(x).float()
    advised, trained = ((each.drift(z) + z).norm() for each in (tt.fit(x, dt=0.05, seed=0), learner.sde()))
    assert advised < 0.8 * trained


def test_an_oral_dose_with_measurement_noise_ends_at_the_higher_of_two_optima():
    """The rates of absorption and of elimination can change places, and least squares prefers that."""
    generator, runs, times = np.random.default_rng(0), [], []
    for _ in range(12):
        t = np.sort(generator.uniform(0, 24, 25))
        x = np.zeros(26)
        for n, decay in enumerate(np.exp(-0.2 * np.diff(t, prepend=0))):
            x[n + 1] = decay * x[n] + 0.5 * math.sqrt((1 - decay**2) / 0.4) * generator.normal()
        runs.append((48 * (np.exp(-0.2 * t) - np.exp(-1.2 * t)) + x[1:] + 0.4 * generator.normal(size=25))[:, None])
        times.append(t)
    drift = Expression(lambda t, x, dose, inward, out: dose * inward * torch.exp(-inward * t) - out * x, 8.0, 0.2, 1.0)
    errors = tt.fit(runs, times=times, drift=drift, measurement_noise=True, seed=0).stderr["drift.constants"]
    assert ((drift.constants - torch.tensor([40, 1.2, 0.2])).abs() < 4 * errors).all() and errors[1] < 0.2


def test_a_slowly_sampled_run_counts_and_a_slowing_schedule_warns():
    model, x = tt.TamedEulerSDE(lambda x: -0.1 * x, 3.0), 5 * np.random.default_rng(0).normal(size=60)
    t = np.r_[0.1 * np.arange(40), 3.9 + 2 * np.arange(1, 21)]
    decay = np.exp(-0.1 * np.diff(t))
    exact = stats.norm.logpdf(x[1:], decay * x[:-1], 3 * np.sqrt((1 - decay**2) / 0.2)).sum()
    with pytest.warns(UserWarning, match="20 of the 59 intervals .* a run of its own"):
        model.log_prob(x, times=t)
    assert model.log_prob([x[:40], x[39:]], times=[t[:40], t[39:]]).item() == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize(("interval", "counts"), [(2.0, True), (100.0, False)])
def test_a_fit_uses_a_slow_run_unless_it_has_no_memory(interval, counts):
    steps = {0.1: 4000, interval: 150}
    runs = [
        autoregression(math.exp(-0.1 * h), np.full(n - 1, (1 - math.exp(-0.2 * h)) ** 0.5)) for h, n in steps.items()
    ]
    times = [h * np.arange(n) for h, n in steps.items()]
    fits = (tt.fit(runs[:n], times=times[:n], drift=Expression(lambda t, x, k: -k * x, 1.0), seed=0) for n in (1, 2))
    alone, both = (float(each.stderr["drift.constants"]) for each in fits)
    assert both < 0.9 * alone if counts else both == pytest.approx(alone, rel=0.01)


def test_the_time_of_a_hard_switch_is_named_and_that_of_a_smooth_one_is_found():
    t = np.arange(300.0)
    x = autoregression(math.exp(-0.3), np.full(299, 1.0)) + 8 * (t > 150) * -np.expm1(-0.3 * (t - 150).clip(0))
    with pytest.warns(tt.ConvergenceWarning, match=r"constants\[2\] has no effect at all.*sigmoid"):
        tt.fit(x, dt=1.0, drift=Expression(lambda t, x, k, a, t0: k * (a * (t > t0) - x), 1.0, 1.0, 130.3), seed=0)
    smooth = Expression(lambda t, x, k, a, t0: k * (a * torch.sigmoid(t - t0) - x), 1.0, 1.0, 130.3)
    errors = tt.fit(x, dt=1.0, drift=smooth, seed=0).stderr["drift.constants"]
    assert abs(smooth.constants[2] - 150) < 4 * errors[2] < 6


@pytest.mark.parametrize("options", [{"measurement_noise": True}, {"noise": "state"}])
def test_the_network_warns_of_few_rows_where_no_polynomial_can_stand_in(options):
    x = autoregression(math.exp(-0.3), np.full(599, math.sqrt(-math.expm1(-0.6) / 2))).reshape(6, 100).T
    with pytest.warns(tt.FitWarning, match="99 transitions are too few for 6 variables.*392 transitions"):
        tt.fit(x, dt=0.3, steps=25, seed=0, **options)
    assert (tt.fit(x, dt=0.3, seed=0).sigma - 1).abs().max() < 4 * 0.09  # The standard error, for 99 rows.


def test_many_slow_variables_on_a_short_series_warn_and_the_advised_length_is_quiet():
    x = autoregression(math.exp(-0.25), np.full(12 * 400 - 1, 1.0)).reshape(12, 400).T
    with pytest.warns(tt.FitWarning, match="too few for 12 variables") as caught:
        tt.fit(x[:100], dt=0.5, steps=50, seed=0)
    tt.fit(x[: int(re.search(r"about (\d+) transitions", str(caught[0].message))[1])], dt=0.5, steps=50, seed=0)


def test_a_decaying_noise_is_found_from_a_start_at_which_it_underflows():
    t = np.arange(400.0)
    x = np.r_[
        0, np.cumsum(0.5 + np.sqrt(-1350 * np.diff(np.exp(-t / 150))) * np.random.default_rng(1).normal(size=399))
    ]
    noise = Expression(lambda t, x, size, time: size * torch.exp(-t / time) + 0 * x, 1.0, 1.0)
    model = tt.fit(x, dt=1.0, drift=Expression(lambda t, x, speed: speed + 0 * x, 0.0), noise=noise, seed=0)
    assert abs(noise.constants[1] - 300) < 4 * model.stderr["sigma.constants"][1] < 200


def test_a_counter_among_the_variables_is_named():
    x = autoregression(0.74, np.full(599, 1.0)).reshape(3, 200)
    with pytest.warns(tt.FitWarning, match=r"x\[0\] changes by the same amount in every row"):
        tt.fit(np.stack([np.arange(600.0).reshape(3, 200), x], -1), dt=1.0, steps=25, seed=0)


def test_a_float32_network_learns_the_same_in_unix_time():
    class Seasonal(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 1))

        def forward(self, t, x):
            phase = torch.stack([(frequency * t).sin(), (frequency * t).cos()]).expand(len(x), 2)
            return 0.05 * self.layers(torch.cat([x, phase], 1))

    t, frequency, sigmas = 10.0 * np.arange(500), 2 * math.pi / 200, []
    x = autoregression(math.exp(-0.2), np.full(499, 0.3)) + 3 * np.sin(frequency * t)
    for origin in (0, 1.7e9):  # The second is a whole number of periods, where float32 times are 128 apart.
        torch.manual_seed(0)
        with warnings.catch_warnings(action="ignore", category=tt.FitWarning):
            sigmas.append(tt.fit(x, times=origin + t, drift=Seasonal(), seed=0, steps=100, loss="likelihood").sigma)
    torch.testing.assert_close(*sigmas, rtol=0.02, atol=0)


def test_an_autocorrelation_is_never_below_minus_one():
    series = torch.zeros(40, 1, 1)
    series[10:20], series[20:30] = 1, -1
    series[:10] = series[30:] = torch.nan
    series[0] = series[39] = 0
    _, found, _ = Replicates(series, series[None], 1.0).autocorrelations()
    assert -1 <= found.min() < -0.9 and found.max() <= 1
