import math

import pytest
import torch
from scipy import stats

import tamed_torch as tt
from tests.equations import simple
from tests.helpers import assert_mean

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.TamingWarning", "error::tamed_torch.NonFiniteWarning")


def variance_by_sdeint(theta, v0, **options):
    sde = simple(lambda t, v: 2 * (theta - v), lambda t, v: 0.5 * v.sqrt())
    return tt.sdeint(sde, v0, [0, 0.3333, 1], options=options)


def variance_by_module(theta, v0, **options):
    sde = tt.TamedEulerSDE(lambda v: 2 * (theta - v), lambda v: 0.5 * v.sqrt(), 0.001, **options)
    return sde.path(v0, [0, 0.3333, 1])


SOLVERS = pytest.mark.parametrize(
    ("solve", "options"),
    [(variance_by_sdeint, {}), (variance_by_module, {}), (variance_by_module, {"taming": "adaptive"})],
)


@SOLVERS
def test_a_variance_that_touches_zero_and_its_derivative(solve, options):
    theta = torch.full((100_000, 1), 0.04, requires_grad=True)
    vs = solve(theta, torch.full_like(theta, 0.09), bounds=(0, None), **options)
    assert vs.min() == 0
    assert_mean(vs[-1].detach(), 0.04 + 0.05 * math.exp(-2))
    (slopes,) = torch.autograd.grad(vs[-1].sum(), theta)
    assert_mean(slopes, 1 - math.exp(-2), bias=0.02 * 0.865)
    assert slopes.std() < 10


@SOLVERS
def test_without_bounds_the_warning_names_them(solve, options, recwarn):
    solve(0.04, torch.full((500, 1), 0.09), **options)
    assert recwarn and all("bounds=" in str(warning.message) for warning in recwarn)


def test_a_proportion_reaches_its_beta_law():
    sde = simple(lambda t, p: 0.4 * (1 - p) - 0.6 * p, lambda t, p: (p * (1 - p)).sqrt())
    p = tt.sdeint(sde, torch.full((20_000, 1), 0.5), [0, 8], dt=0.002, options={"bounds": (0, 1)})[-1]
    law = stats.beta(0.8, 1.2)
    assert_mean(torch.cat([p, p * p], 1), [law.mean(), law.moment(2)])


def test_each_coordinate_has_bounds_of_its_own(engine):
    low = torch.tensor([0, -math.inf, -1])
    sde = tt.TamedEulerSDE(lambda x: -x, 3.0, bounds=(low, 1), taming="adaptive", engine=engine)
    x = sde(torch.zeros(500, 3), 100)
    assert x.amin(0)[[0, 2]].tolist() == [0, -1] and x[:, 1].min() < -3 and x.amax(0).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (0, "a pair"),
        ((1, 0), "low < high"),
        ((torch.zeros(5), None), "shape"),
        ((2, 3), "outside"),
        (("a", 1), "number"),
    ],
)
def test_bad_bounds_are_refused(bounds, words):
    with pytest.raises((TypeError, ValueError), match=words):
        tt.TamedEulerSDE(lambda x: -x, bounds=bounds)(torch.ones(4, 2), 1)


@pytest.mark.parametrize("options", [{"bounds": (torch.tensor([0, -math.inf]), 1.5)}, {"taming": "adaptive"}])
def test_they_are_saved_with_the_model(tmp_path, options):
    sde, x0 = tt.TamedEulerSDE(tt.ConfiningDrift(2), 5.0, 0.1, check=False, **options), torch.rand(30, 2)
    sde.save(tmp_path / "model")
    assert torch.equal(tt.load(tmp_path / "model")(x0, 9, seed=0), sde(x0, 9, seed=0))
    assert b'"version":"2"' in (tmp_path / "model").read_bytes()
