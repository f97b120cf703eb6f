import copy
import math
import pickle
import warnings

import pytest
import torch
import torchsde
from torch import nn

import tamed_torch as tt
from tamed_torch.solving.taming import TAMINGS
from tests.helpers import assert_mean, cubic, run_python

SDE = tt.TamedEulerSDE


def test_where_euler_loses_every_path_we_settle_at_the_schemes_own_moment(engine):
    sde, x0 = SDE(cubic, 2**0.5, 0.1, engine=engine), torch.full((20_000, 1), 5.0)
    assert not torchsde.sdeint(sde, x0, torch.tensor([0.0, 2.0]), method="euler", dt=0.1)[-1].isfinite().any()
    assert_mean(sde(x0, 300) ** 2, 0.60204)


def test_a_large_step_ends_near_the_wells(engine):
    x = SDE(lambda y: y - y**3, 0.3, 0.5, engine=engine)(torch.full((500, 1), 3.0), 1000)
    assert x.isfinite().all() and abs(x.abs().median() - 1) < 0.1


@pytest.mark.parametrize(("taming", "move"), [("norm", -9.90e-7), ("coordinate", -1.00e-4)])
def test_taming_is_by_path(engine, taming, move):
    sde = SDE(lambda y: -(y**3), 0.0, 0.1, taming=taming, engine=engine)
    x0 = torch.tensor([[10, 0.1], [1e6, 1e6]], dtype=torch.float64)
    alone, together = sde(x0[:1], 1), sde(x0, 1)
    assert float(alone[0, 1] - 0.1) == pytest.approx(move, rel=1e-3)
    assert torch.equal(alone[0], together[0])


@pytest.mark.parametrize("taming", TAMINGS)
def test_each_taming_follows_its_formula(engine, taming):
    x = 3 * torch.randn(40, 3, dtype=torch.float64)
    m, alpha = 0.1 * cubic(x), 0.7
    length = m.norm(dim=1, keepdim=True)
    reach = 1 / alpha + (-(x * m).sum(1, keepdim=True)).clamp_min(0) / (2 * length)
    divisor = {
        "norm": 1 + alpha * length,
        "coordinate": 1 + alpha * m.abs(),
        "threshold": (alpha * length).clamp_min(1),
        "inward": (length / reach).clamp_min(1),
    }
    torch.testing.assert_close(
        SDE(cubic, 0.0, 0.1, alpha=alpha, taming=taming, engine=engine)(x, 1), x + m / divisor[taming]
    )


def test_inward_taming_returns_from_far_away(engine):
    assert SDE(cubic, taming="inward", engine=engine)(torch.full((8, 2), 1e6), 200).abs().max() < 3


@pytest.mark.parametrize("taming", ["norm", "threshold"])
def test_a_drift_whose_square_overflows_still_moves_the_path(engine, taming):
    sde = SDE(lambda y: -(y**9), 0.0, alpha=2.0, taming=taming, engine=engine)
    x0 = torch.tensor([[1000.0, 1000.0], [1e5, 1e5], [0.5, 0.5]])
    with pytest.warns(tt.NonFiniteWarning, match="1 of 3 paths.*path 1"):
        x = sde(x0, 1)
    assert float((x - x0)[0].norm()) == pytest.approx(0.5, abs=1e-3)
    assert torch.equal(x[2], sde(x0[2:], 1)[0])


def test_the_drift_is_never_called_at_the_final_time(engine):
    sde = SDE(lambda t, y: (1 - y) / (10 - t), 1.0, 0.01, engine=engine)
    with warnings.catch_warnings(action="error"):
        xs = sde.path(torch.zeros(8000, 1), [0, 5, 10])
    assert_mean((xs[1] - 0.5) ** 2, 2.5, bias=0.02)
    assert_mean(xs[2], 1.0, bias=0.01)


@pytest.mark.parametrize(
    ("ts", "dt", "count"),
    [([0, 1], 0.01, 100), (torch.tensor([1e5, 1e5 + 1]), 1e-3, 1000), (torch.linspace(0, 0.7, 8), 0.1, 7)],
)
def test_times_on_the_grid_take_exactly_their_steps(ts, dt, count):
    times = []

    def drift(t, x):
        times.append(float(t))
        return -x

    SDE(drift, dt=dt, engine="eager").path(torch.zeros(2, 1, dtype=torch.float64), ts)
    assert times == [float(ts[0]) + n * dt for n in range(count)]


def test_between_grid_points_the_path_is_brownian(engine):
    ts = torch.tensor([0, 0.013, 0.05, 0.0501, 0.1, 0.17], dtype=torch.float64)
    xs = SDE(torch.zeros_like, 1.0, 0.1, engine=engine).path(torch.zeros(60_000, 1), ts)[..., 0].T
    steps = xs.diff(dim=1) / ts.diff().sqrt()
    assert_mean(steps[:, :, None] * steps[:, None], torch.eye(5))


def test_a_last_time_off_the_grid_is_met_exactly(engine):
    xs = SDE(torch.ones_like, 0.0, 0.3, alpha=0, engine=engine).path(torch.zeros(1, 1), [0, 1])
    assert float(xs[-1]) == pytest.approx(1)


def test_output_times_never_change_the_path(engine):
    sde, x0 = SDE(cubic, lambda x: 1 + 0.2 * x.sin(), 0.1, engine=engine), torch.randn(5, 3)
    few, many = sde.path(x0, [0, 0.33, 1], seed=1), sde.path(x0, [0, 0.05, 0.31, 0.33, 0.38, 0.7, 1], seed=1)
    assert torch.equal(few, many[[0, 3, 6]]) and torch.equal(few[-1], sde(x0, 10, seed=1))


def test_bfloat16_accumulates_in_float32(device):
    xs = SDE(torch.neg, 0.0, 1e-3).path(torch.ones(1, 1, dtype=torch.bfloat16), [0, 1])
    assert xs.dtype == torch.bfloat16 and float(xs[-1]) == pytest.approx(0.368, abs=0.003)


def test_a_convolutional_drift_is_tamed_over_all_its_axes(device):
    layer, x0 = nn.Conv2d(3, 3, 3, padding=1), 10 * torch.randn(4, 3, 8, 8)
    move = 0.1 * layer(x0)
    expected = x0 + move / (1 + move.flatten(1).norm(dim=1))[:, None, None, None]
    torch.testing.assert_close(SDE(layer, 0.0, 0.1)(x0, 1), expected)
    assert SDE(layer)(x0, 60).shape == x0.shape


@pytest.mark.parametrize("as_function", [False, True])
def test_a_matrix_sigma_gives_its_covariance(engine, as_function):
    matrix = torch.tensor([[1.0, 0], [1, 1], [0, 2]])
    sde = SDE(
        torch.zeros_like,
        (lambda x: matrix.expand(len(x), 3, 2)) if as_function else matrix,
        0.1,
        engine=engine,
    )
    x = sde(torch.zeros(30_000, 3), 10, seed=0)
    assert_mean(x[:, :, None] * x[:, None], matrix @ matrix.T)
    torch.testing.assert_close(sde(torch.zeros(3, 3), 10, seed=0), x[:3])


def test_state_dependent_noise_is_ito(engine):
    x = SDE(torch.zeros_like, lambda x: 0.5 * x, 0.01, engine=engine)(torch.ones(40_000, 1), 100)
    assert_mean(torch.cat([x, x * x], 1), [1, 1.0025**100])


def test_leimkuhler_matthews_is_exact_for_a_gaussian(engine):
    sde = SDE(torch.neg, 2**0.5, 0.5, alpha=0, scheme="leimkuhler-matthews", engine=engine)
    x0 = torch.zeros(100_000, 1)
    assert_mean(sde(x0, 40, seed=2) ** 2, 1.0)
    assert torch.equal(sde(sde(x0, 7, seed=2), 33, seed=2, first_step=7), sde(x0, 40, seed=2))


def test_step_takes_the_given_increments():
    x, dW, later = torch.randn(3, 4, 2).unbind()
    torch.testing.assert_close(SDE(lambda t, x: t * x, 2.0, 0.1, alpha=0).step(x, dW, 3.0), 1.3 * x + 2 * dW)
    sde = SDE(torch.neg, 2.0, 0.1, alpha=0, scheme="leimkuhler-matthews")
    torch.testing.assert_close(sde.step(x, dW, next_dW=later), 0.9 * x + dW + later)
    with pytest.raises(ValueError, match="next_dW"):
        sde.step(x, dW)


def test_langevin_has_the_tempered_law(engine):
    sde = SDE.langevin(lambda x: 0.5 * (x * x).sum(1), 0.02, beta=4.0, taming="threshold", engine=engine)
    with torch.inference_mode():
        assert_mean(sde(torch.zeros(20_000, 2), 300) ** 2, 0.25 / (1 - 0.01))


def test_setting_beta_warns_and_the_advice_changes_the_temperature():
    sde = SDE.langevin(lambda x: 0.5 * (x * x).sum(1), 0.05, taming="adaptive")
    with pytest.warns(UserWarning, match="set `sigma`"):
        sde.beta = 4.0
    sde.sigma = (2 / sde.beta) ** 0.5
    assert_mean(sde(torch.zeros(20_000, 2), 200) ** 2, 0.25)


def test_langevin_samples_german_credit(posteriors):
    energy, dim, _ = posteriors.build("german_credit", torch.float32)
    reference = {
        name: torch.tensor(values)
        for name, values in posteriors.load("german_credit")["reference"].items()
        if name in ("mean", "sd")
    }
    x = SDE.langevin(energy, dt=2e-4, engine="fused")(torch.zeros(2048, dim), 2500, seed=0)
    assert ((x.mean(0) - reference["mean"]).abs() / reference["sd"]).max() < 0.12
    assert (x.std(0) / reference["sd"] - 1).abs().max() < 0.09


def test_taming_warns_only_when_it_removes_much(engine):
    with pytest.warns(tt.TamingWarning, match="dt below 0.01") as caught:
        SDE(lambda x: -1000 * x, 2**0.5, engine=engine)(torch.zeros(200, 1), 100)
    assert caught[0].filename == __file__
    with pytest.warns(tt.TamingWarning):
        SDE(cubic, engine=engine)(torch.full((200, 1), 1e6), 100)
    with warnings.catch_warnings(action="error"):
        SDE(cubic, engine=engine)(torch.full((200, 1), 10.0), 500)
        SDE(lambda x: -1000 * x, 2**0.5, engine=engine, check=False)(torch.zeros(200, 1), 100)


def test_it_is_an_ordinary_module():
    sde, x0 = SDE(nn.Linear(2, 2), nn.Parameter(torch.ones(2))), torch.randn(4, 2)
    expected = sde(x0, 60, seed=0)
    assert set(sde.state_dict()) == {"sigma", "drift.weight", "drift.bias"} and len(list(sde.parameters())) == 3
    for twin in (copy.deepcopy(sde), pickle.loads(pickle.dumps(sde))):
        assert torch.equal(twin(x0, 60, seed=0), expected)
    torch.testing.assert_close(sde.double()(x0.double(), 60, seed=0).float(), expected, rtol=1e-4, atol=1e-4)


def test_manual_seed_is_enough():
    sde, x0, runs = SDE(cubic), torch.zeros(3, 1), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        runs.append(sde(x0, 5))
    assert torch.equal(runs[0], runs[1]) and not torch.equal(runs[0], runs[2])


def test_no_steps_and_one_time_return_the_start():
    x0 = torch.randn(3)
    assert torch.equal(SDE(cubic, engine="fused")(x0, 0), x0)
    assert torch.equal(SDE(cubic, engine="fused").path(x0, [2.0]), x0[None])


X = torch.zeros(4, 2)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: SDE(cubic, dt=0), ValueError, "dt must be positive"),
        (lambda: SDE(cubic, dt=math.nan), ValueError, "dt must be positive"),
        (lambda: SDE(cubic, alpha=-1), ValueError, "alpha"),
        (lambda: SDE(cubic, taming="soft"), ValueError, "'inward'"),
        (lambda: SDE(3), TypeError, "function"),
        (lambda: SDE(cubic, torch.sin, scheme="leimkuhler-matthews"), ValueError, "Itô"),
        (lambda: SDE(cubic, scheme="leimkuhler-matthews").path(X, [0, 0.015]), ValueError, "off the grid"),
        (lambda: SDE(cubic)(X.long(), 1), TypeError, "floating"),
        (lambda: SDE(cubic)(X, -1), ValueError, "steps"),
        (lambda: SDE(cubic)(X, 1.5), TypeError, "steps"),
        (lambda: SDE(lambda x: x[:, :1])(X, 100), ValueError, r"\(4, 2\).*\(4, 1\)"),
        (lambda: SDE(lambda x: x.double())(X, 100), TypeError, "float64"),
        (lambda: SDE(nn.Linear(2, 2))(X.double(), 100), TypeError, r"\.to\(\)"),
        (lambda: SDE(cubic, torch.ones(3))(X, 1), ValueError, "sigma"),
        (lambda: SDE(cubic, torch.ones(4, 2))(X.view(2, 2, 2), 1), ValueError, "flat state"),
        (lambda: SDE(cubic).path(X, [1, 0]), ValueError, "reverse time"),
        (lambda: SDE(cubic).path(torch.zeros(10**6, 10), torch.arange(10**6)), ValueError, "GB"),
        (lambda: SDE.langevin(lambda x: x.sum())(X, 1), ValueError, "batched=False"),
    ],
)
def test_bad_input_gets_a_clear_error(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_importing_the_package_loads_nothing_heavy():
    assert run_python("import sys; print({'lightning', 'matplotlib', 'pandas'} & set(sys.modules))").strip() == "set()"
