"""Standard errors, time, noise formulas and `log_prob`, against closed forms. Any unexpected warning fails a test."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, optimize, stats

import tamed_torch as tt
from experiments.mechanisms import CASES, Named, Timed, paths, predation, proportional, reversion, stacked
from tamed_torch.cli.main import main
from tamed_torch.learning import scoring
from tests.learning.test_formula import least_squares, lorenz, reverting


def exact_log_likelihood(x, dt, rate, level, sigma):
    decay = np.exp(-rate * dt)
    sd = sigma * np.sqrt((1 - decay**2) / (2 * rate))
    return stats.norm.logpdf(x[:, 1:, 0], level + decay * (x[:, :-1, 0] - level), sd).sum()


def errors_from_the_hessian(function, point):
    shifts = np.diag(1e-4 * np.abs(point))
    hessian = [
        [sum(a * b * function(*(point + a * u + b * v)) for a in (1, -1) for b in (1, -1)) / 4 for u in shifts]
        for v in shifts
    ]
    return np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))) * shifts.diagonal()


def assert_within_errors(model, truth, most=3.5):
    found = model.state_dict() | {"measurement_noise": model.measurement_noise}
    scores = {name: (found[name] - value) / model.stderr[name] for name, value in truth.items()}
    assert all(each.abs().max() < most for each in scores.values()), scores
    assert all(model.stderr[name].max() < 0.3 * abs(value) for name, value in truth.items())


@pytest.mark.parametrize(("rate", "dt"), [(0.05, 1.0), (1.5e6, 1e-6)])
def test_constants_errors_and_log_prob_are_those_of_the_exact_likelihood(rate, dt, tmp_path):
    x = reverting(rate * dt, 100, 9.5, 1, 2000)
    model = tt.fit(x, dt, drift=Named(reversion, rate=0.1, level=50), seed=0)
    best = np.array(least_squares(x, dt))
    errors = errors_from_the_hessian(lambda *point: exact_log_likelihood(x, dt, *point), best)
    names = ["drift.rate", "drift.level", "sigma"]
    assert list(model.stderr) == names
    assert (np.abs([model.state_dict()[name].item() for name in names] - best) < 0.1 * errors).all()
    assert [model.stderr[name].item() for name in names] == pytest.approx(errors, rel=0.08)
    assert model.log_prob(x, dt).item() == pytest.approx(exact_log_likelihood(x, dt, *best), abs=0.05)
    model.save(tmp_path / "model")
    torch.testing.assert_close(tt.load(tmp_path / "model", Named(reversion, rate=0, level=0)).stderr, model.stderr)


def test_many_rows_reach_the_optimum_of_all_though_few_give_the_curvature(monkeypatch):
    x = reverting(0.3, 5, 2, 4, 2500)
    whole = tt.fit(x, 1, drift=Named(reversion, rate=1, level=1), seed=0)
    monkeypatch.setattr(scoring, "_MOST_WORK", 1)
    part = tt.fit(x, 1, drift=Named(reversion, rate=1, level=1), seed=0)
    assert abs(part.drift.rate - whole.drift.rate) < 0.1 * whole.stderr["drift.rate"]
    torch.testing.assert_close(part.stderr, whole.stderr, rtol=0.1, atol=0)


def test_lorenz_from_ones_on_one_coarse_run():
    def drift(t, x):
        return lorenz(torch.from_numpy(x), 10, 28, 8 / 3).numpy()

    x = paths(drift, lambda t, x: 1.0, [[1, 5, 20]], 0.05, 300, 40)
    model = tt.fit(x, 0.05, drift=Named(lambda x, s, r, b: lorenz(x, s, r, b), s=1, r=1, b=1), seed=0)
    assert_within_errors(model, {"drift.s": 10, "drift.r": 28, "drift.b": 8 / 3, "sigma": 1})


def test_predation_from_twice_the_truth():
    truth = {"birth": 1.0, "eaten": 0.002, "death": 0.5, "fed": 0.0005}
    x = paths(lambda t, x: predation(x, **truth), lambda t, x: 10.0, [[1500, 400]] * 2, 0.1, 200, 20)
    model = tt.fit(x, 0.1, drift=Named(predation, **{name: 2 * each for name, each in truth.items()}), seed=0)
    assert_within_errors(model, {f"drift.{name}": each for name, each in truth.items()} | {"sigma": 10})


def test_a_coarse_double_well_has_no_bias_from_its_skewed_transitions():
    x = paths(lambda t, x: x - x**3, lambda t, x: 0.7, [[1.0]] * 40, 0.6, 100, 100)
    model = tt.fit(x, 0.6, drift=Named(lambda x, a, b: a * x - b * x**3, a=3, b=0.1), seed=0)
    assert_within_errors(model, {"drift.a": 1, "drift.b": 1, "sigma": 0.7})


def test_an_oscillator_whose_position_has_no_noise_of_its_own():
    def spring(x, k, friction):
        return stacked(x, x[:, 1], -k * x[:, 0] - friction * x[:, 1])

    x = paths(lambda t, x: spring(x, 400, 8), lambda t, x: np.array([0, 3.0]), [[0.0, 0.0]], 0.04, 500, 40)
    model = tt.fit(x, 0.04, drift=Named(spring, k=1, friction=1), seed=0)
    assert_within_errors(model, {"drift.k": 400, "drift.friction": 8})
    assert model.sigma[0] < 0.02 and model.stderr["sigma"][0] != 0


def test_a_noise_formula_and_a_drift_are_found_from_ones():
    case = CASES["predation"]
    assert max(map(abs, case.scores(case.data(1)[0], 0).values())) < 3.5


def test_a_root_in_the_noise_is_fitted_near_its_edge():
    generator, x, decay = np.random.default_rng(0), [np.full(10, 0.04)], math.exp(-0.15)
    for _ in range(300):  # These are exact transitions of Cox, Ingersoll and Ross's process.
        unit = 0.3**2 * (1 - decay) / (4 * 1.5)
        x.append(unit * generator.noncentral_chisquare(4 * 1.5 * 0.04 / 0.3**2, x[-1] * decay / unit))
    noise = Named(lambda x, size: size * x.sqrt(), size=100)
    model = tt.fit(np.stack(x, 1)[..., None], 0.1, drift=Named(reversion, rate=0.1, level=1), noise=noise, seed=0)
    assert_within_errors(model, {"drift.rate": 1.5, "drift.level": 0.04, "sigma.size": 0.3})


def test_a_noise_formula_goes_with_the_default_drift():
    x = paths(lambda t, x: 5 - x, lambda t, x: 0.2 * x, [[5.0]] * 10, 0.2, 100, 20)
    model = tt.fit(x, 0.2, noise=Named(proportional, size=30), steps=50, seed=0)
    assert_within_errors(model, {"sigma.size": 0.2})
    assert model.sigma.size.requires_grad and not any(each.requires_grad for each in model.drift.parameters())


def test_a_noise_formula_may_return_a_matrix():
    def shared(x, own, common):
        return torch.cat([own * torch.eye(2), common * torch.ones(2, 1)], 1).expand(len(x), 2, 3)

    x = reverting(0.1, 0, 1, 6, 400).reshape(3, 2, 400, 1)
    x = np.concatenate([x[0] + 2 * x[2], x[1] + 2 * x[2]], 2)
    model = tt.fit(x, 0.2, drift=Named(lambda x, k: -k * x, k=9), noise=Named(shared, own=5, common=0.1), seed=0)
    assert_within_errors(model, {"drift.k": 0.5, "sigma.own": 1, "sigma.common": 2})
    assert model.g(0, torch.zeros(4, 2)).shape == (4, 2, 3)


def forced(start=0.0, runs=4, length=300):
    def drift(t, x):
        return -2 * x + 1.5 * math.sin(2 * math.pi * (start + t))

    return paths(drift, lambda t, x: 0.3, [[0.0]] * runs, 0.1, length, 20)


@pytest.mark.parametrize("sine", [torch.sin, math.sin])
def test_a_drift_of_time_sees_each_observations_own_time(sine):
    drift = Timed(lambda t, x, k, size: -k * x + size * sine(2 * math.pi * t), k=1, size=0)
    length = 300 if sine is torch.sin else 40  # Python's sine needs a call for each time.
    model = tt.fit(forced(10.25, 8, length), times=10.25 + 0.1 * np.arange(length), drift=drift, seed=0)
    assert_within_errors(model, {"drift.k": 2, "drift.size": 1.5, "sigma": 0.3})


def test_a_noise_of_time_is_fitted_on_runs_that_start_at_different_times():
    def runs(start):
        return paths(lambda t, x: -x, lambda t, x: math.exp(0.1 * (start + t)), [[0.0]] * 4, 0.1, 100, 10, start)

    noise = Timed(lambda t, x, size, growth: size * (growth * t).exp().expand_as(x), size=3, growth=0)
    times = [start + 0.1 * np.arange(100) for start in (0, 7) for _ in range(4)]
    model = tt.fit([*runs(0), *runs(7)], times=times, drift=Named(lambda x, k: -k * x, k=3), noise=noise, seed=0)
    assert_within_errors(model, {"drift.k": 1, "sigma.size": 1, "sigma.growth": 0.1})


def test_a_network_of_time_learns_its_forcing():
    class Forced(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = torch.nn.Sequential(torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))

        def forward(self, t, x):
            return self.layers(torch.cat([x, (2 * math.pi * t).sin().expand_as(x)], 1))

    torch.manual_seed(0)
    model, x = tt.fit(forced(), 0.1, drift=Forced(), steps=200, seed=0), torch.zeros(1, 1)
    assert (model.f(0.25, x) - model.f(0.75, x)).item() == pytest.approx(3, rel=0.15) and model.stderr is None


def test_measurement_noise_has_an_error_and_enters_log_prob():
    x = reverting(0.2, 50, 3, 2, 400) + np.random.default_rng(1).normal(size=(2, 400, 1))
    model = tt.fit(x, 1, drift=Named(reversion, rate=1, level=0), measurement_noise=True, seed=0)
    assert_within_errors(model, {"drift.rate": 0.2, "drift.level": 50, "sigma": 3 * 0.4**0.5, "measurement_noise": 1})
    rate, level, sigma, error = (each.item() for each in (*model.parameters(), model.sigma, model.measurement_noise))

    def exact(run):  # The first state is the first observation, give or take its error.
        decay, times = math.exp(-rate) ** np.arange(1, len(run)), np.arange(1, len(run))
        stationary = sigma**2 / (2 * rate)
        covariance = stationary * np.exp(-rate * abs(times - times[:, None])) + error**2 * np.eye(len(times))
        covariance += (error**2 - stationary) * np.outer(decay, decay)
        return stats.multivariate_normal.logpdf(run[1:], level + decay * (run[0] - level), covariance)

    runs = [x[0, :50, 0], x[1, :20, 0]]
    assert model.log_prob(runs, 1).item() == pytest.approx(sum(map(exact, runs)), abs=0.02)


@pytest.mark.parametrize(
    ("drift", "names"),
    [
        (Named(lambda x, a, b, level: a * b * (level - x), a=1, b=2, level=0), "drift.a, drift.b:"),
        (Named(lambda x, rate, level, idle: rate * (level - x), rate=1, level=0, idle=1), "identify drift.idle:"),
    ],
)
def test_a_constant_that_the_data_do_not_identify_is_named_and_the_data_are_not_blamed(drift, names):
    x = reverting(0.1, 100, 5, 1, 1000)
    with pytest.warns(tt.ConvergenceWarning, match=names) as caught:
        model = tt.fit(x, 1, drift=drift, seed=0)
    assert len(caught) == 1 and model.stderr["drift.level"] < 1
    loose = [name for name, error in model.stderr.items() if error.isinf()]
    model.get_parameter(loose[0]).requires_grad_(False)
    assert all(each.isfinite() for each in tt.fit(x, 1, drift=drift, seed=0).stderr.values())


def test_a_saturation_that_the_data_never_reach_is_not_identified():
    x = paths(lambda t, x: 1 - x, lambda t, x: 0.1, [[1.0]], 0.1, 1000, 5)
    drift = Named(lambda x, top, knee: 1 - top * x / (knee + x), top=30, knee=20)
    with pytest.warns(tt.ConvergenceWarning, match="do not identify drift.top, drift.knee"):
        tt.fit(x, 0.1, drift=drift, seed=0)


def test_a_constant_that_float32_cannot_hold_is_reported():
    x = reverting(0.1, 1e7 + 0.4, 0.5, 1, 2000)
    with pytest.warns(tt.ConvergenceWarning, match=r"drift.level more finely .* \.double\(\)"):
        tt.fit(x, 1, drift=Named(reversion, rate=1, level=1e7), seed=0)
    model = tt.fit(x, 1, drift=Named(reversion, rate=1, level=1e7).double(), seed=0)
    assert_within_errors(model, {"drift.rate": 0.1, "drift.level": 1e7 + 0.4})


def test_one_euler_step_across_a_long_interval_warns():
    with pytest.warns(tt.FitWarning, match="Leave out `loss`"):
        tt.fit(reverting(0.5, 0, 1, 2), 1, drift=Named(reversion, rate=1, level=1), loss="likelihood", seed=0)


def test_log_prob_of_a_linear_model_is_exact_at_uneven_times_and_skips_gaps():
    matrix, sigma = np.array([[-0.3, 2.0], [-2.0, -0.5]]), np.array([[1.0, 0.0, 0.3], [0.5, 0.2, 0.0]])
    rotation = torch.tensor(matrix.T).float()
    model = tt.TamedEulerSDE(lambda x: x @ rotation, torch.tensor(sigma))
    times = np.random.default_rng(0).uniform(0.1, 1, 30).cumsum()
    x = model.path(torch.ones(1, 2), times, seed=0)[:, 0].double().numpy()
    stationary, total, kept = linalg.solve_continuous_lyapunov(matrix, -sigma @ sigma.T), 0, np.arange(30) != 7
    for start, end, interval in zip(x[kept][:-1], x[kept][1:], np.diff(times[kept]), strict=True):
        flow = linalg.expm(matrix * interval)
        total += stats.multivariate_normal.logpdf(end, flow @ start, stationary - flow @ stationary @ flow.T)
    x[7, 0] = np.nan
    assert model.log_prob(x, times=times).item() == pytest.approx(total, abs=0.05)


def test_log_prob_prefers_the_true_mechanism_and_peaks_at_the_truth():
    def log_prob(size):
        return tt.TamedEulerSDE(lambda t, x: -2 * x + size * (2 * math.pi * t).sin(), 0.3).log_prob(x, 0.1).item()

    x = forced()
    assert optimize.minimize_scalar(lambda size: -log_prob(size), tol=0.01).x == pytest.approx(1.5, abs=0.15)


def test_log_prob_says_where_it_cannot_be_trusted():
    x = 1 + reverting(0.1, 0, 0.2, 1, 50)
    with pytest.warns(tt.ConvergenceWarning, match="far from that"):
        tt.TamedEulerSDE(torch.neg, lambda x: x).log_prob(x, 1)
    with pytest.raises(ValueError, match="bounds"):
        tt.TamedEulerSDE(torch.neg, 1.0, bounds=(0, None)).log_prob(x, 1)
    with pytest.raises(ValueError, match="no noise"):
        tt.TamedEulerSDE(torch.neg, 0.0).log_prob(x, 1)


def test_the_command_prints_the_constants_with_their_errors(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = reverting(0.05, 101325, 30, 1, 1000)
    np.savetxt("air.csv", np.column_stack([np.arange(1000), x[0]]), delimiter=",", header="time,p", comments="")
    (tmp_path / "own.py").write_text(
        "from experiments.mechanisms import Named, reversion\ndrift = Named(reversion, rate=1, level=0)\n"
    )
    assert main(["fit", "air.csv", "--drift", "own.py:drift", "--seed", "0"]) == 0
    rows = {words[0]: words[1:] for line in capsys.readouterr().out.splitlines() if (words := line.split())}
    rate, level, sigma = least_squares(x, 1)
    assert float(rows["drift.level"][0]) == pytest.approx(level, abs=0.2)
    assert float(rows["drift.level"][1]) == pytest.approx(sigma / rate / 1000**0.5, rel=0.1)
    assert main(["fit", "air.csv", "--drift", "own.py:reversion"]) == 1 and "nn.Module" in capsys.readouterr().err


def test_log_prob_warns_of_a_pulse_that_its_steps_pass_over_and_is_right_for_a_longer_one():
    times, rate, sigma = np.arange(0, 240.0, 4), 0.1, 0.3
    decay, free = math.exp(-4 * rate), np.zeros(len(times))
    for row, normal in enumerate(np.random.default_rng(0).normal(size=len(times) - 1), 1):
        free[row] = decay * free[row - 1] + sigma * math.sqrt((1 - decay**2) / (2 * rate)) * normal

    def log_prob(width):
        since = np.maximum(times[:, None] - 8.3 - 24 * np.arange(10), 0)
        doses = (np.exp(-rate * np.maximum(since - width, 0)) - np.exp(-rate * since)).sum(1) * 12 / width / rate
        sde = tt.TamedEulerSDE(lambda t, x: 12 / width * ((t - 8.3) % 24 < width) - rate * x, sigma)
        return float(sde.log_prob((free + doses)[:, None], times=times))

    with pytest.warns(tt.ConvergenceWarning, match="short pulse"):
        log_prob(1 / 12)
    assert log_prob(0.5) == pytest.approx(exact_log_likelihood(free[None, :, None], 4, rate, 0, sigma), abs=0.1)
