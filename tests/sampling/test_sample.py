import contextlib
import math
import signal
import time

import arviz
import pytest
import torch
from torch import distributions as D
from torch.distributions import constraints

import tamed_torch as tt
from tamed_torch.models.energies import double_well, gaussian
from tamed_torch.sampling import forecast, statistics
from tests.helpers import POSTERIORS, assert_mean, assert_moment, quadrature, run_python, start_python


@pytest.mark.parametrize(
    ("method", "dtype"), [("auto", torch.float32), ("auto", torch.float64), ("nuts", torch.float32)]
)
@pytest.mark.parametrize("name", POSTERIORS)
def test_reference_posteriors(posteriors, name, method, dtype):
    energy, dim, constrain = posteriors.build(name, dtype)
    draws = tt.sample(energy, dim, chains=32, draws=800, method=method, seed=int(dtype == torch.float64))
    values, reference = constrain(draws.values).double().flatten(0, 1), posteriors.load(name)["reference"]
    mean, sd = torch.tensor(reference["mean"]), torch.tensor(reference["sd"])
    assert draws.values.dtype == dtype and draws.info["engine"] == "fused"
    assert ((values.mean(0) - mean).abs() / sd).max() < 0.06 and (values.std(0) / sd - 1).abs().max() < 0.05


@pytest.mark.parametrize(("dim", "truth"), [(100, 0.104602), (1000, 0.032111)])
def test_the_double_well_from_far_away(dim, truth):
    init = torch.zeros(64, dim)
    init[:, 0] = 100
    squares = tt.sample(double_well, init=init, draws=100, warmup=300, seed=0).values ** 2
    assert_moment(torch.stack([squares.mean(2), squares[..., 0]], 2), truth)


def test_the_metropolis_ratio_uses_the_tamed_proposal(backend):
    draws = tt.sample(lambda x: (x**4).sum(1) / 4, 1, chains=300, method="tmala", dt=0.5, seed=0, engine="fused")
    assert_moment(torch.cat([draws.values**2, draws.values**4], 2), [quadrature(lambda x: x**4 / 4, lambda x: x**2), 1])
    assert draws.info["dt"] == 0.5


def test_tula_with_a_step_is_the_papers_scheme(engine):
    draws = tt.sample(lambda x: (x**2 / 2 + x**4 / 4).sum(1), 1, method="tula", dt=0.1, seed=0, engine=engine)
    assert_moment(draws.values**2, 0.60204)


@pytest.mark.parametrize(
    ("options", "bias"),
    [
        ({"method": "tmala"}, 0),
        ({"method": "tula"}, 0.05),
        ({"dt": 0.3}, 0),
        ({"engine": "eager"}, 0),
        ({"method": "nuts", "dt": 0.3}, 0),
        ({"method": "nuts", "engine": "eager", "warmup": 60}, 0),
    ],
)
def test_each_method_finds_a_gaussian(device, options, bias):
    assert_moment(tt.sample(gaussian, 3, draws=300, seed=0, **options).values ** 2, 1.0, bias=bias)


def test_proposals_outside_the_support_are_rejected_and_counted():
    draws = tt.sample(lambda x: (x - 2 * x.log()).sum(1), init=torch.ones(128, 1), seed=0)
    assert_moment(torch.cat([draws.values, (draws.values - 3) ** 2], 2), [3, 3])
    assert draws.info["not_finite"] > 0 and draws.values.min() > 0


def test_light_tails_in_one_dimension_raise_no_alarm():
    assert_moment(tt.sample(lambda x: (x**4).sum(1) / 4, 1, seed=0).values ** 4, 1.0)


def test_walls_and_kinks():
    box = tt.sample(lambda x: torch.where(x.abs() < 1, 0 * x, math.inf).sum(1), init=torch.zeros(128, 2), seed=0)
    assert_moment(box.values**2, 1 / 3)
    assert_moment(tt.sample(lambda x: x.abs().sum(1), 5, seed=0).values ** 2, 2)


@pytest.mark.parametrize(("size", "chains"), [(20, 1), (20, 128), (300, 64)])
def test_rotated_and_ill_conditioned(size, chains):
    scales = torch.cat([torch.logspace(-2, 2, 6), torch.ones(size - 6)])
    whiten = torch.linalg.qr(torch.randn(size, size))[0] / scales
    draws = tt.sample(lambda x: gaussian(x @ whiten), size, chains=chains, draws=2000 if chains == 1 else 150, seed=0)
    assert_mean((draws.values @ whiten)[..., :6].square().reshape(-1, 50, 6).mean(1), 1.0)


def test_nuts_is_exact_on_a_skewed_target_with_long_trajectories():
    draws = tt.sample(lambda x: (x.exp() - 2 * x).sum(1), 2, chains=512, draws=400, method="nuts", dt=0.15, seed=0)
    assert_moment(torch.cat([draws.values.exp(), (draws.values.exp() - 2) ** 2], 2), 2.0)


def test_nuts_sees_its_turns_on_a_whitened_target():
    assert tt.sample(gaussian, 10, chains=16, draws=100, method="nuts", seed=0).info["leapfrogs"] < 8


@pytest.mark.parametrize(("spikes", "ranks"), [(0, {0}), (24, {32, 64})])
def test_the_data_choose_the_rank(spikes, ranks):
    axes = torch.linalg.qr(torch.randn(600, 24))[0]
    excess = (torch.logspace(1.5, 3, 24) - 1) * (torch.arange(24) < spikes)
    draws = tt.sample(lambda x: gaussian(x) + ((x @ axes).square() * excess).sum(1) / 2, 600, ess=400, seed=0)
    assert len(draws._tensors.get("metric2", ())) in ranks and draws.info["leapfrogs"] < 20
    assert_mean(((draws.values @ axes).square() * (1 + excess)).mean(2)[:, -300:].reshape(-1, 30).mean(1), 1.0)


def test_a_smooth_field_gets_trajectories_as_long_as_its_slow_waves():
    draws = tt.sample(lambda x: 100 * gaussian(x - x.roll(1, 1)) + gaussian(x), 600, ess=400, seed=0)
    assert draws.values.shape[1] < 2000
    assert_mean(draws.values.square().mean(2)[:, -300:].reshape(-1, 30).mean(1), 401**-0.5)


@pytest.mark.parametrize("options", [{}, {"method": "nuts"}, {"method": "tmala"}, {"chains": 3}], ids=str)
def test_ess_stops_soon_after_it_is_reached(options):
    draws = tt.sample(double_well, 5, ess=3000, seed=0, **options)
    summary = draws.summary()
    assert 3000 <= summary[["ess_bulk", "ess_tail"]].min().min() < 9000 and summary["r_hat"].max() < 1.01
    assert torch.equal(draws.values, tt.sample(double_well, 5, ess=3000, seed=0, **options).values)


def test_ess_goes_on_from_earlier_draws_and_says_when_it_falls_short():
    with pytest.warns(tt.ConvergenceWarning, match="ess=5,000"):
        short = tt.sample(gaussian, 3, ess=5000, draws=50, seed=0)
    longer = tt.sample(gaussian, resume=short, ess=5000)
    assert torch.equal(longer.values[:, :50], short.values) and longer.summary()["ess_tail"].min() >= 5000


def test_a_long_default_call_says_so_early(monkeypatch, caplog):
    monkeypatch.setattr(forecast, "_LONG", 0)
    monkeypatch.setattr(forecast, "_MEASURABLE", 0)
    tt.sample(gaussian, 3, ess=100, seed=0)
    assert not caplog.records
    tt.sample(gaussian, 3, seed=0)
    assert len(caplog.records) == 1 and "ess=1000" in caplog.text


@pytest.mark.parametrize(
    ("target", "options"),
    [(gaussian, {"method": "nuts", "thin": 3}), (gaussian, {"method": "tempered"}), (D.Beta(0.1, 0.1), {})],
    ids=["nuts", "tempered", "promoted"],
)
def test_a_stored_run_resumes_with_its_own_method(target, options, tmp_path):
    tt.sample(target, 3, chains=16, draws=130, seed=0, **options).save(tmp_path / "run")
    resumed, whole = (
        tt.sample(target, resume=tmp_path / "run", draws=70),
        tt.sample(target, 3, chains=16, draws=200, seed=0, **options),
    )
    assert torch.equal(resumed.values, whole.values) and resumed.info == whole.info


def test_very_many_chains():
    assert_mean(tt.sample(gaussian, 3, chains=100_000, draws=1, warmup=90, seed=0).values[:, 0] ** 2, 1.0)


def test_inside_inference_mode_no_gradient_is_touched():
    layer = torch.nn.Linear(2, 2)
    with torch.inference_mode():
        scale = torch.full((2,), 2.0)
        draws = tt.sample(lambda x: gaussian(scale * (x - layer.bias)), 2, draws=200, seed=0)
    assert_moment(draws.values, layer.bias.detach())
    assert layer.bias.grad is None and not draws.values.requires_grad


@pytest.mark.parametrize(
    "target",
    [
        D.Gamma(torch.tensor([3.0, 9.0]), 2.0),
        D.MultivariateNormal(torch.ones(2), torch.tensor([[1, 0.9], [0.9, 1]])),
        D.Dirichlet(torch.tensor([1.0, 2, 3])),
    ],
)
def test_distributions(target):
    values = tt.sample(target, draws=200, seed=0).values
    assert_moment(values, target.mean)
    assert_moment((values - target.mean) ** 2, target.variance)


def test_a_distribution_that_cannot_sample_itself():
    class OnlyADensity(D.Distribution):
        support = constraints.real

        def log_prob(self, value):
            return -((value - 4000) ** 2) / 2

    away = tt.sample(OnlyADensity(validate_args=False), draws=200, seed=0).values - 4000
    assert_moment(away, 0)
    assert_moment(away**2, 1)


@pytest.mark.parametrize("batched", [True, False])
def test_named_parameters_with_constraints(batched):
    def energy(p):
        return p["rate"] - D.Normal(0.0, 1.0).log_prob(p["z"] - 2).sum(-1) - D.Beta(2.0, 6.0).log_prob(p["share"])

    draws = tt.sample(
        energy,
        {"z": 2, "rate": constraints.positive, "share": ((), constraints.unit_interval)},
        draws=300,
        batched=batched,
        seed=0,
    )
    assert draws.names == ["z[0]", "z[1]", "rate", "share"] and draws["rate"].shape == (128, 300)
    assert_moment(draws.values, [2, 2, 1, 0.25])


def test_a_state_of_any_shape():
    assert tt.sample(
        lambda x: (x * x).sum(), init=torch.zeros(1, 2, 3), chains=8, draws=99, batched=False, seed=0
    ).values.shape == (8, 99, 2, 3)


def two_modes(gap):
    return lambda x: -torch.logaddexp(-gaussian(x - 8), -gaussian(x + 8) - gap)


@pytest.mark.parametrize(
    ("energy", "options", "words"),
    [
        (lambda x: x[:, 0] ** 2, {}, "finite integral"),
        (lambda x: x[:, 0] ** 2, {"dtype": torch.float64}, "finite integral"),
        (lambda x: x.sum(1), {}, "finite integral"),
        (two_modes(0), {}, "disagree"),
        (two_modes(50), {"init": torch.tensor([[8.0, 8]] * 100 + [[-8.0, -8]] * 28)}, "another mode"),
        (gaussian, {"method": "tmala", "dt": 1e4}, "stuck"),
        (gaussian, {"method": "tmala", "dt": 1e-3, "init": torch.full((128, 2), 30.0)}, "drifting"),
        (
            lambda x: x[:, 0] ** 2 / 18 + x[:, 0] / 2 + x[:, 1] ** 2 * (-x[:, 0]).exp() / 2,
            {"draws": 1000},
            "diverged|disagree",
        ),
    ],
)
def test_draws_that_are_wrong_say_so(energy, options, words):
    with pytest.warns(tt.ConvergenceWarning, match=words):
        tt.sample(energy, 2, seed=0, **{"draws": 200} | options)


@pytest.mark.parametrize(
    ("energy", "options", "words"),
    [
        (lambda x: x * x, {}, r"\(128,\).*\(128, 2\)"),
        (lambda x: x.detach().sum(1), {}, "no gradient"),
        (lambda x: x.log().sum(1), {"init": torch.tensor([[1.0, 1], [1, 1], [1, -1]])}, "chain 2"),
        (gaussian, {"draws": 10**11}, "thin"),
        (gaussian, {"init": torch.zeros(3, 2), "chains": 4}, "3 starts"),
        (gaussian, {"method": "gibbs"}, "'tmala'"),
        (D.Poisson(1.0), {}, "support"),
    ],
)
def test_bad_requests(energy, options, words):
    with pytest.raises(ValueError, match=words):
        tt.sample(energy, 2, **options)


@pytest.mark.parametrize(
    ("chains", "length", "memory"), [(4, 500, 0.7), (1, 301, 0.0), (16, 200, -0.5), (3, 100, 0.99)]
)
def test_statistics_match_arviz(chains, length, memory):
    if hasattr(arviz, "Numba"):  # Where Numba is installed, ArviZ 0 takes a path that fails on NumPy 2.4.
        arviz.Numba.disable_numba()
    values = torch.randn(chains, length, dtype=torch.float64)
    for n in range(1, length):
        values[:, n] += memory * values[:, n - 1]
    values = values.exp().round(decimals=2)
    ours, array = statistics.describe(values), values.numpy()
    theirs = {
        "ess_bulk": arviz.ess(array, method="bulk"),
        "ess_tail": arviz.ess(array, method="tail", prob=(0.05, 0.95)),
        "mcse_mean": arviz.mcse(array),
    }
    theirs |= {"r_hat": arviz.rhat(array)} if chains > 1 else {}
    assert {name: float(ours[name]) for name in theirs} == pytest.approx(
        {name: float(value) for name, value in theirs.items()}, rel=1e-6
    )


def test_summary_plot_arviz_and_thinning(tmp_path):
    draws = tt.sample(gaussian, 3, chains=8, draws=200, seed=0)
    summary = draws.summary()
    assert summary["sd"].tolist() == pytest.approx(
        arviz.summary(draws.to_arviz(), round_to="none")["sd"].tolist(), rel=1e-5
    )
    assert len(draws.plot(tmp_path / "draws.png").axes) == 6 and (tmp_path / "draws.png").stat().st_size
    assert torch.equal(draws.thin(4).values, tt.sample(gaussian, 3, chains=8, draws=50, thin=4, seed=0).values)


IMPORT = "from tamed_torch.models.energies import gaussian\n"


def test_resuming_in_a_new_process_is_exact(tmp_path):
    tt.sample(gaussian, 3, draws=80, seed=4).save(tmp_path / "a")
    run_python(IMPORT + f"tt.sample(gaussian, resume={str(tmp_path / 'a')!r}, draws=120).save({str(tmp_path / 'b')!r})")
    assert torch.equal(tt.Draws.load(tmp_path / "b").values, tt.sample(gaussian, 3, draws=200, seed=4).values)
    with pytest.raises(ValueError, match="another target"):
        tt.sample(lambda x: 2 * gaussian(x), resume=tmp_path / "a")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_checkpoint_survives_ctrl_c_and_a_kill(tmp_path, stop):
    path, options = tmp_path / "run", {"chains": 16, "thin": 50, "seed": 4}
    process = start_python(IMPORT + f"tt.sample(gaussian, 3, draws=10**6, checkpoint={str(path)!r}, **{options})")
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(process.kill)
        # The first checkpoint holds only the warm-up. Ctrl-C should meet a run that has drawn something.
        while not path.exists() or (stop == signal.SIGINT and not tt.Draws.load(path).values.shape[1]):
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(0.2)
        process.send_signal(stop)
        process.communicate(timeout=60)
    done = tt.Draws.load(path).values.shape[1]
    assert done > 0 or stop == signal.SIGKILL
    resumed = tt.sample(gaussian, 3, draws=done + 50, checkpoint=path, **options)
    assert torch.equal(resumed.values, tt.sample(gaussian, 3, draws=done + 50, **options).values)
    with pytest.raises(ValueError, match="seed=4"):
        tt.sample(gaussian, 3, draws=done + 60, checkpoint=path, **options | {"seed": 5})


def test_a_run_to_an_ess_says_early_that_its_chains_disagree_and_the_advice_ends_it(monkeypatch, caplog):
    def apart(x):
        return (x.abs() - 50).square().sum(1)

    monkeypatch.setattr("tamed_torch.sampling.forecast._NOTICED", 0)
    options = {"init": torch.tensor([[-50.0], [50.0]]).repeat(4, 1), "ess": 400, "seed": 0}
    with pytest.warns(tt.ConvergenceWarning):
        tt.sample(apart, draws=400, **options)
    assert caplog.text.count("chains still disagree after 100 draws") == 1
    with pytest.warns(tt.ConvergenceWarning):
        assert tt.sample(apart, draws=100, **options).values.shape[1] == 100
