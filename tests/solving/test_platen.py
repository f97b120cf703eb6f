"""The method of `taming="adaptive"`: its weak order for each kind of noise, and what it spares oscillators."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg

import tamed_torch as tt
from tamed_torch.solving.methods.platen import platen_for
from tamed_torch.solving.stepper import Interval, Point
from tests.helpers import assert_mean, cubic

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.TamingWarning")
A = torch.tensor([[-1.0, 0.7], [-0.4, -0.5]], dtype=torch.float64)
# These two matrices do not commute, so order 2 needs the Lévy area.
B = torch.tensor([[[0.3, 0.6], [0, -0.2]], [[0.1, 0], [0.7, 0.4]]], dtype=torch.float64)
CROSSED = torch.tensor([[[0.3, 0.6], [0, 0]], [[0, 0], [0.7, 0.4]]], dtype=torch.float64)


def second_moments_after_a_step(sde, x, h):
    """Return E x′x′ᵀ by Gauss–Hermite quadrature over the step's normals, which is exact for a linear SDE."""
    equation = sde._equation(x[None])
    channels, (nodes, weights) = math.prod(equation.noise_shape), np.polynomial.hermite_e.hermegauss(4)
    grid, weights = (torch.cartesian_prod(*[torch.tensor(each)] * 2 * channels) for each in (nodes, weights))
    weights, (normal, area) = weights.prod(1) / weights.prod(1).sum(), grid.chunk(2, 1)
    y = x.expand(len(grid), -1)
    interval = Interval(None, None, h, math.sqrt(h), {"normal": normal, "area": area})
    y = platen_for(equation).step(Point(equation, None, y), {"y": y}, interval).carry["y"]
    return torch.einsum("p,pi,pj->ij", weights, y, y)


@pytest.mark.parametrize(
    ("matrices", "sigma"),
    [
        (B, lambda x: torch.einsum("kij,pj->pik", B, x)),
        (B[:1], lambda x: torch.einsum("kij,pj->pik", B[:1], x)),
        (CROSSED, lambda x: x @ CROSSED.sum(0).T),
    ],
    ids=["general", "scalar", "diagonal and coupled"],
)
def test_the_local_weak_error_has_order_three(matrices, sigma):
    sde, x = tt.TamedEulerSDE(lambda x: x @ A.T, sigma), torch.tensor([1.0, -0.5], dtype=torch.float64)
    eye = torch.eye(2, dtype=torch.float64)
    generator = torch.kron(A, eye) + torch.kron(eye, A) + sum(torch.kron(b, b) for b in matrices)
    steps, errors = [0.04, 0.02, 0.01], []
    for h in steps:
        exact = torch.tensor(linalg.expm(h * generator.numpy())) @ torch.kron(x, x)
        errors.append((second_moments_after_a_step(sde, x, h).flatten() - exact).norm())
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(3, abs=0.1)


def test_the_weak_order_is_two_for_a_nonlinear_drift():
    """Differences on one Brownian path have little variance, and fall as the bias does."""
    x0 = torch.ones(200_000, 1, dtype=torch.float64)
    sdes = (tt.TamedEulerSDE(cubic, 0.7, 0.1, taming="adaptive", refine=r, check=False) for r in range(4))
    biases = torch.stack([sde(x0, 10, seed=0).square().mean() for sde in sdes]).diff().abs()
    assert -np.polyfit(range(3), biases.log2(), 1)[0] == pytest.approx(2, abs=0.25)


def test_many_coordinates_with_a_nonlinear_noise_of_their_own(engine):
    # With f = −x and g² = 1 + x²/2, the moments obey m₂′ = 1 − 1.5 m₂ and m₄′ = 6 m₂ − m₄.
    sde = tt.TamedEulerSDE(torch.neg, lambda x: (1 + x * x / 2).sqrt(), 0.1, taming="adaptive", engine=engine)
    x = sde(torch.zeros(40_000, 6), 10, seed=0).flatten()
    assert_mean(x * x, (1 - math.exp(-1.5)) / 1.5, bias=0.002)
    assert_mean(x**4, 4 - 12 * math.exp(-1) + 8 * math.exp(-1.5), bias=0.015)


def test_euler_keeps_its_paths_by_name():
    x = x0 = torch.randn(8, 2)
    noise = tt.TamedEulerSDE(torch.zeros_like, 0.5, 0.01).path(torch.zeros(8, 2), 0.01 * torch.arange(21), seed=0)
    for dW in noise.diff(dim=0):
        x = x + 0.01 * cubic(x) + dW
    sde = tt.TamedEulerSDE(cubic, 0.5, 0.01, taming="adaptive", scheme="euler")
    torch.testing.assert_close(sde(x0, 20, seed=0), x)


def test_the_default_follows_the_taming():
    sde = tt.TamedEulerSDE(cubic, 0.5, 0.1)
    assert sde.scheme == "euler"
    sde.taming = "adaptive"
    fresh = tt.TamedEulerSDE(cubic, 0.5, 0.1, taming="adaptive")
    assert torch.equal(sde(torch.zeros(4, 1), 3, seed=0), fresh(torch.zeros(4, 1), 3, seed=0))


def test_a_control_that_switches_on_the_grid_is_exact(engine):
    sde = tt.TamedEulerSDE(lambda t, x: (t < 1) + 0 * x, 0.0, 0.125, taming="adaptive", engine=engine)
    assert sde(torch.zeros(2, 1), 16).tolist() == [[1.0], [1.0]]


def oscillator(force, damping, noise, dt):
    def drift(y):
        return torch.stack([y[:, 1], force(y[:, 0]) - damping * y[:, 1]], 1)

    return tt.TamedEulerSDE(drift, torch.tensor([0, noise]), dt, taming="adaptive")


def test_a_weakly_damped_spring_keeps_its_temperature():
    v = oscillator(torch.neg, 0.01, 0.02**0.5, 0.01)(torch.zeros(4096, 2), 60_000, seed=0)[:, 1]
    assert_mean(v * v, 1 - math.exp(-6), 3)


def test_a_double_well_with_inertia_keeps_its_temperature():
    v = oscillator(lambda x: x - x**3, 0.2, 0.2**0.5, 0.05)(torch.eye(2)[0].repeat(20_000, 1), 1000, seed=0)[:, 1]
    assert_mean(v * v, 0.5)


def test_a_fast_decay_has_its_variance():
    x = tt.TamedEulerSDE(lambda x: -20 * x, 1.0, 0.01, taming="adaptive")(torch.zeros(50_000, 1), 100, seed=0)
    assert_mean(x * x, 0.025, bias=0.0003)


def test_a_stiff_coordinate_follows_a_noisy_one():
    def drift(y):
        return torch.stack([-y[:, 0], 3000 * (y[:, 0] - y[:, 1])], 1)

    y = tt.TamedEulerSDE(drift, torch.tensor([0.1, 0]), taming="adaptive")(torch.ones(5000, 2), 20, seed=0)
    assert (y[:, 1] - y[:, 0]).abs().max() < 0.015  # The gap has a standard deviation of 0.1/√6000.
