"""`estimate` for stiff fields, inertia, rotations and slow mixing."""

import math

import pytest
import torch

import tamed_torch as tt
from tests.solving.test_inertia import quartic, spring
from tests.solving.test_linear import allen_cahn, ring

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.ConvergenceWarning")
SDE = tt.TamedEulerSDE


def assert_covers(sde, phi, x0, truth, tol, **options):
    found = tt.estimate(sde, phi, x0, tol=tol, seed=0, **options)
    assert found.error <= tol and abs(found.value - truth) <= 1.5 * found.error, found


@pytest.mark.parametrize("points", [256, 1024])
def test_allen_cahn(points):
    assert_covers(allen_cahn(points), lambda u: u.square().mean(1), torch.zeros(1, points), 1.017, 0.1)


def test_a_stiff_matrix_and_a_mode_whose_bias_halving_would_not_show():
    sde = SDE(
        lambda y: -torch.tensor([1.0, 2]) * y, torch.tensor([1.0, 10]), linear=torch.tensor([[-1.0, 1], [0, -100]])
    )
    assert_covers(sde, lambda y: y[:, 1] ** 2, torch.zeros(1, 2), 100 / 204, 0.005)


@pytest.mark.parametrize("method", ["multilevel", "average"])
def test_inertia(method):
    sde = SDE.langevin(quartic, friction=0.5, mass=3.0)
    assert_covers(sde, lambda y: y[:, 0, 0] ** 2, torch.zeros(1, 2, 1), 0.46792, 0.01, method=method)


def test_a_weak_friction_and_a_wall():
    assert_covers(SDE.langevin(spring, friction=0.01), lambda y: y[:, 1, 0] ** 2, torch.zeros(1, 2, 1), 1, 0.02)
    sde = SDE.langevin(spring, friction=1.0, bounds=(0, None))
    assert_covers(sde, lambda y: y[:, 0, 0], torch.ones(1, 2, 1), (2 / math.pi) ** 0.5, 0.01)


def test_both_at_a_horizon():
    sde = SDE(torch.zeros_like, 1.0, linear=lambda u: 1e4 * ring(u) - u)
    assert_covers(
        sde, lambda u: u.mean(1) ** 2, torch.ones(1, 16), math.exp(-2) - math.expm1(-2) / 32, 0.005, horizon=1
    )
    sde = SDE.langevin(lambda x: 0 * x.sum(1), friction=2.0)
    assert_covers(sde, lambda y: y[:, 1, 0] ** 2, torch.zeros(1, 2, 1), -math.expm1(-1), 0.01, horizon=0.25)


@pytest.mark.parametrize("beside_a_decay", [False, True])
def test_a_weakly_damped_oscillator(beside_a_decay):
    def drift(y):
        return torch.stack([y[:, 1], -y[:, 0] - 0.01 * y[:, 1], -4 * y[:, -1]][: y.shape[1]], 1)

    size = 2 + beside_a_decay
    sde = SDE(drift, torch.tensor([0, 0.02**0.5, 1][:size]), taming="adaptive")
    assert_covers(sde, lambda y: y[:, 1] ** 2, torch.zeros(1, size), 1, 0.1 if beside_a_decay else 0.03)


def test_slow_mixing_is_waited_for_or_named():
    def two_rates(slow):
        return SDE(lambda y: -torch.tensor([1, slow]).to(y) * y, torch.tensor([1, (2 * slow) ** 0.5]))

    y0 = torch.zeros(1, 2, dtype=torch.float64)
    assert_covers(two_rates(3e-5), lambda y: y[:, 1] ** 2, y0, 1, 0.2)
    for slow in (1e-6, 1e-8):
        with pytest.warns(tt.ConvergenceWarning, match="mix too slowly.* linear="):
            assert tt.estimate(two_rates(slow), lambda y: y[:, 1] ** 2, y0, tol=0.1, seed=0).error == math.inf


@pytest.mark.parametrize(
    "drift", [lambda y: -y * torch.tensor([1.0, 0]), lambda y: y.flip(1) * torch.tensor([1.0, -1])]
)
def test_a_free_coordinate_or_an_undamped_oscillator_has_no_law(drift):
    with pytest.raises(ValueError, match="no invariant law"):
        tt.estimate(SDE(drift), lambda y: y[:, 1] ** 2, torch.zeros(1, 2), tol=0.1, seed=0)
