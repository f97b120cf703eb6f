import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import tamed_torch as tt
from tests.equations import simple
from tests.helpers import ROOT, assert_mean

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
    sde = tt.TamedEulerSDE(lambda x: -x, 3.0, bounds=(low, 1), boundary="truncate", taming="adaptive", engine=engine)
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


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({"bounds": (torch.tensor([0, -math.inf]), 1.5)}, 4),
        ({"bounds": (0, 1), "boundary": "periodic"}, 4),
        ({"refine": 1}, 4),
        ({"taming": "adaptive"}, 4),
        ({"taming": "adaptive", "scheme": "euler"}, 2),
    ],
)
def test_they_are_saved_with_the_model(tmp_path, options, version):
    sde, x0 = tt.TamedEulerSDE(tt.ConfiningDrift(2), 5.0, 0.1, check=False, **options), torch.rand(30, 2)
    sde.save(tmp_path / "model")
    assert torch.equal(tt.load(tmp_path / "model")(x0, 9, seed=0), sde(x0, 9, seed=0))
    assert f'"version":"{version}"'.encode() in (tmp_path / "model").read_bytes()


def test_a_langevin_model_is_reflected_by_default(engine):
    sde = tt.TamedEulerSDE.langevin(lambda x: x[:, 0] ** 2 / 2, bounds=(0, None), taming="adaptive", engine=engine)
    x = sde(torch.ones(10_000, 1), 300, seed=0)
    assert_mean(x, math.sqrt(2 / math.pi), bias=0.002)
    assert x.min() > 0


def test_reflection_has_weak_order_one():
    """The drift presses the paths against the wall, and the law is exponential with mean ½."""
    steps, biases = [0.2, 0.1, 0.05, 0.025], []
    for dt in steps:
        sde = tt.TamedEulerSDE(lambda x: -torch.ones_like(x), 1.0, dt, alpha=0, bounds=(0, None), check=False)
        xs = sde.path(torch.full((40_000, 1), 0.5), [0, *range(10, 60)], seed=0)
        biases.append(abs(float(xs[1:].double().mean()) - 0.5))
    assert np.polyfit(np.log(steps), np.log(biases), 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("through", ["a constant", "a function", "sdeint"])
def test_correlated_noise_is_reflected_so_that_the_law_stays(through):
    root = torch.tensor([[1.0, 0], [0.9, 0.5]])
    bounds, x0 = (torch.tensor([0, -math.inf]), None), torch.ones(20_000, 2)

    def drift(x):  # Its law is the standard normal, for any constant noise.
        return -0.5 * x @ root @ root.T

    def sigma(x):
        return root.expand(len(x), 2, 2)

    if through == "sdeint":
        sde = simple(lambda t, x: drift(x), lambda t, x: sigma(x), "general")
        x = tt.sdeint(sde, x0, [0, 60], dt=0.01, options={"bounds": bounds})[-1]
    else:
        noise = root if through == "a constant" else sigma
        x = tt.TamedEulerSDE(drift, noise, 0.02, taming="adaptive", bounds=bounds)(x0, 3000)
    assert_mean(torch.cat([x, x * x], 1), [math.sqrt(2 / math.pi), 0, 1, 1], bias=0.01)


def test_a_step_that_is_wider_than_the_box_is_folded_into_it():
    x = tt.TamedEulerSDE(torch.zeros_like, 50.0, bounds=(0, 1), boundary="reflect")(torch.zeros(5000, 1), 20, seed=0)
    assert stats.kstest(x.flatten(), "uniform").pvalue > 1e-3


def test_a_noise_that_nearly_vanishes_is_truncated():
    def run(**options):
        sde = tt.TamedEulerSDE(
            lambda v: 1.5 * (0.04 - v), lambda v: 0.8 * (v + 1e-8).sqrt(), bounds=(0, None), **options
        )
        return sde(torch.full((5000, 1), 0.04), 200, seed=0)

    assert torch.equal(run(check=False), run(boundary="truncate", check=False))


def test_a_quiet_bound_releases_a_path_when_the_drift_turns(engine):
    sde = tt.TamedEulerSDE(
        lambda t, x: torch.where(t < 1, -1, 1) + 0 * x, 0.0, 1 / 64, alpha=0, bounds=(0, None), engine=engine
    )
    assert sde(torch.full((1, 1), 0.1), 128).item() == pytest.approx(1, abs=1 / 64)


def test_the_gradient_through_a_wall(engine):
    """Reflected Brownian motion from 0 has the mean σ√(2t/π)."""
    sigma = torch.tensor(0.7, requires_grad=True)
    x = tt.TamedEulerSDE(torch.zeros_like, sigma, bounds=(0, None), engine=engine)(torch.zeros(5000, 1), 100, seed=0)
    assert_mean(x.detach(), 0.7 * math.sqrt(2 / math.pi))
    assert torch.autograd.grad(x.mean(), sigma)[0].item() == pytest.approx(x.mean().item() / 0.7, rel=1e-4)


def circle(**options):
    bounds = (-math.pi, math.pi)
    return tt.TamedEulerSDE(lambda x: -4 * (x - 3).sin(), 2**0.5, bounds=bounds, boundary="periodic", **options)


def test_an_angle_has_the_von_mises_law():
    x = circle(taming="adaptive")(torch.full((20_000, 1), 3 + 2 * math.pi), 300, seed=0)
    assert_mean((x - 3).cos(), special.i1(4) / special.i0(4))
    assert -math.pi <= x.min() < -3 and x.max() < math.pi


def test_output_between_steps_crosses_the_seam(engine):
    bounds, x0 = (torch.tensor([0, -math.inf]), torch.tensor([1, math.inf])), torch.full((1, 2), 0.9)
    sde = tt.TamedEulerSDE(torch.ones_like, 0.0, 0.4, alpha=0, bounds=bounds, boundary="periodic", engine=engine)
    torch.testing.assert_close(sde.path(x0, [0, 0.2])[-1], torch.tensor([[0.1, 1.1]]))


@pytest.mark.parametrize(
    ("sde", "phi", "truth"),
    [
        (tt.TamedEulerSDE(torch.neg, 2**0.5, bounds=(-1, 1)), torch.square, stats.truncnorm(-1, 1).var()),
        (tt.TamedEulerSDE(torch.zeros_like, 1e-3, bounds=(0, 1)), torch.square, 1 / 3),
        (circle(), lambda x: (x - 3).cos(), special.i1(4) / special.i0(4)),
    ],
    ids=["reflected", "without a drift", "periodic"],
)
def test_estimate_keeps_to_the_boundary(sde, phi, truth):
    result = tt.estimate(sde, lambda x: phi(x[:, 0]), torch.full((1, 1), 0.5), tol=3e-3, seed=0)
    assert abs(result.value - truth) <= 1.5 * result.error <= 4.5e-3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"boundary": "reflect"}, "needs bounds"),
        ({"boundary": "mirror", "bounds": (0, 2)}, "one of"),
        ({"boundary": "periodic", "bounds": (0, None)}, "both bounds"),
    ],
)
def test_a_bad_boundary_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        tt.TamedEulerSDE(lambda x: -x, **options)(torch.ones(4, 2), 1)


def test_a_stored_model_truncates_and_warns_where_the_default_would_not(tmp_path):
    tt.load(ROOT / "tests" / "stored" / "bounds-v2.safetensors").save(tmp_path / "again")
    sde, x0 = tt.load(tmp_path / "again"), torch.full((50, 2), 0.5)
    with pytest.warns(tt.TamingWarning, match="sde.boundary = None"):
        inherited = sde(x0, 100, seed=0)
    assert sde.boundary == "truncate"
    sde.boundary, sde.check = "truncate", False
    assert torch.equal(sde(x0, 100, seed=0), inherited)


def test_a_pickled_variance_model_stays_quiet():
    sde = tt.TamedEulerSDE(lambda v: 2 * (0.04 - v), lambda v: 0.5 * v.sqrt(), 0.001, bounds=(0, None))
    del sde.boundary
    assert sde(torch.full((2000, 1), 0.04), 1000, seed=0).min() == 0


@pytest.mark.parametrize("scheme", ["euler", None])
def test_a_root_that_scales_another_noise_needs_no_splits(scheme):
    def heston(y):
        s, root = y[:, 0], y[:, 1].sqrt()
        return torch.stack([s * root, 0 * root, -0.56 * root, 0.8 * 0.51**0.5 * root], 1).view(-1, 2, 2)

    sde = tt.TamedEulerSDE(
        lambda y: torch.stack([0 * y[:, 0], 1.5 * (0.04 - y[:, 1])], 1), heston, 1 / 52, taming="adaptive",
        scheme=scheme, bounds=(torch.tensor([-math.inf, 0]), None),
    )  # fmt: skip
    solution = tt.solve(sde, torch.tensor([100, 0.04]).repeat(20_000, 1), [0, 2], seed=0)
    assert_mean(solution.ys[-1], [100, 0.04], bias=torch.tensor([0, 0.001]))
    assert solution.info["splits"] < 0.01 * 104 * 20_000


def test_a_loss_that_jumps_at_the_seam_warns():
    speed = torch.tensor(1.0, requires_grad=True)
    sde = tt.TamedEulerSDE(
        lambda x: speed + 0 * x, 0.5, taming="adaptive", bounds=(0, 2 * math.pi), boundary="periodic"
    )
    x = sde(torch.full((20_000, 1), 5.0), 100, seed=0)
    (slope,) = torch.autograd.grad(x.sin().mean(), speed, retain_graph=True)
    assert slope.item() == pytest.approx(math.cos(6) * math.exp(-0.125), abs=0.01)
    with pytest.warns(tt.TamingWarning, match="wraps around"):
        x.mean().backward()


def test_a_box_that_one_step_spans_warns_with_a_setting_that_resolves_it():
    sde = tt.TamedEulerSDE(lambda x: 15 + 0 * x, 1.0, 0.1, taming="adaptive", bounds=(0, 0.1))
    with pytest.warns(tt.StepWarning, match="refine=7"):
        sde(torch.full((1000, 1), 0.05), 400, seed=0)


def test_overshooting_an_absorbing_bound_warns_and_the_advice_serves():
    sde = tt.TamedEulerSDE(torch.zeros_like, lambda x: x**0.25, 0.05, taming="adaptive", bounds=(0, None))
    with pytest.warns(tt.StepWarning, match="absorbs") as caught:
        assert sde(torch.full((20_000, 1), 0.1), 60, seed=0).mean() > 0.115
    sde.refine = int(str(caught[0].message).split("refine=")[1].split()[0])
    assert_mean(sde(torch.full((20_000, 1), 0.1), 60, seed=0), 0.1, bias=0.004)


def test_a_gradient_through_a_root_on_its_bound_warns_and_differences_serve():
    def mean(level):
        sde = tt.TamedEulerSDE(lambda v: level - v, torch.sqrt, 0.004, taming="adaptive", bounds=(0, None))
        return sde(torch.full((40_000, 1), 0.04), 250, seed=0).mean()

    with pytest.warns(tt.TamingWarning, match="like a root"):
        mean(torch.tensor(0.04, requires_grad=True)).backward()
    assert (mean(0.045) - mean(0.035)) / 0.01 == pytest.approx(0.632, rel=0.1)
