"""torch's own transforms, around a solve and inside a drift."""

import pytest
import torch
import torchsde
from torch import nn
from torch.nn.utils import parametrizations, parametrize

import tamed_torch as tt
from tests.equations import interval, simple, with_constant_noise
from tests.helpers import assert_mean, cubic

SOLVES = {
    "norm": lambda x, seed: tt.TamedEulerSDE(cubic, 1.0, 0.1)(x, 70, seed=seed),
    "adaptive": lambda x, seed: tt.TamedEulerSDE(cubic, 1.0, 0.1, taming="adaptive")(x, 70, seed=seed),
    "sdeint": lambda x, seed: tt.sdeint(
        with_constant_noise(lambda t, y: cubic(y), 1), x, [0, 0.33, 7], dt=0.1, options={"seed": seed}
    )[-1],
}
EACH_SOLVE = pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)


@EACH_SOLVE
@pytest.mark.parametrize("seed", [None, 3])
def test_vmap_gives_independent_paths_or_the_same_ones(solve, seed):
    x0 = torch.full((2, 2000, 1), 2.0)
    a, b = torch.vmap(lambda x: solve(x, seed), randomness="different")(x0)
    assert_mean(torch.cat([a * b, a * a - b * b], 1), 0)
    a, b = torch.vmap(lambda x: solve(x, seed), randomness="same")(x0)
    assert torch.equal(a, b) and a.std() > 0.4


@EACH_SOLVE
def test_vmap_over_starts_equals_a_loop(solve):
    starts = 3 * torch.randn(3, 4, 2, dtype=torch.float64)
    expected = torch.stack([solve(x0, 1) for x0 in starts])
    torch.testing.assert_close(torch.vmap(lambda x: solve(x, 1), randomness="same")(starts), expected)


@pytest.mark.parametrize("taming", ["norm", "threshold", "inward", "adaptive"])
@pytest.mark.parametrize("steps", [5, 70])
def test_a_hessian_where_the_drift_is_zero(taming, steps):
    sde = tt.TamedEulerSDE(lambda x: cubic(x) + 0.5 * x.roll(1, 1), 1.0, 0.01, taming=taming)

    def loss(x):
        return sde(x, steps, seed=0).sin().sum()

    def gradient(x):
        return torch.autograd.functional.jacobian(loss, x)[0]

    origin, axes = torch.zeros(1, 2, dtype=torch.float64), 1e-6 * torch.eye(2, dtype=torch.float64)[:, None]
    expected = torch.stack([(gradient(axis) - gradient(-axis)) / 2e-6 for axis in axes])
    for hessian in (torch.autograd.functional.hessian(loss, origin), torch.func.hessian(loss)(origin)):
        torch.testing.assert_close(hessian.view(2, 2), expected, rtol=1e-4, atol=1e-6)


def hamiltonian(energy):
    def f(t, y):
        with torch.enable_grad():
            y = y if y.requires_grad else y.requires_grad_()
            (slope,) = torch.autograd.grad(energy(y).sum(), y, create_graph=True)
        return slope.flip(1) * y.new_tensor([1, -1])

    return f


def trusting(energy):
    """It counts on a state that needs a gradient."""
    return lambda t, y: -torch.autograd.grad(energy(y).sum(), y, create_graph=True)[0]


def score(energy):
    def log_density(y):
        return torch.distributions.Normal(energy[0].bias[:2], 2.0).log_prob(y).sum()

    return lambda t, y: torch.func.grad(log_density)(y)


@pytest.mark.parametrize("steps", [8, 80])
@pytest.mark.parametrize("drift", [hamiltonian, trusting, score])
def test_a_drift_that_differentiates(drift, steps):
    energy = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)).double()
    sde, y0 = with_constant_noise(drift(energy), 0.3), torch.randn(5, 2, dtype=torch.float64, requires_grad=True)
    bm, ts, dt = interval(2, levy_area_approximation="space-time"), [0, steps / 128], 1 / 128

    def results(solve, *arguments, **options):
        ys = solve(sde, y0, ts, *arguments, dt=dt, **options)
        return ys, torch.autograd.grad(ys.sin().sum(), (y0, energy[0].bias))

    theirs = results(torchsde.sdeint, bm)
    torch.testing.assert_close(results(tt.sdeint, bm), theirs)
    torch.testing.assert_close(results(tt.sdeint, bm, "tamed_euler"), theirs, rtol=0.1, atol=0.02)
    auto = results(tt.sdeint, options={"seed": 0})
    torch.testing.assert_close(auto, results(tt.sdeint, options={"seed": 0, "engine": "eager"}))
    with torch.no_grad():
        torch.testing.assert_close(tt.sdeint(sde, y0.detach(), ts, dt=dt, options={"seed": 0}), auto[0])


@pytest.mark.parametrize("steps", [8, 80])
@pytest.mark.parametrize("taming", ["norm", "adaptive"])
@pytest.mark.parametrize("backward_inside", [False, True])
def test_gradients_reach_the_originals_of_cached_weights(taming, steps, backward_inside, engine):
    layer, x0 = parametrizations.weight_norm(nn.Linear(2, 2)).double(), torch.randn(6, 2, dtype=torch.float64)
    sde = tt.TamedEulerSDE(layer, taming=taming, engine=engine)

    def loss():
        return sde(x0, steps, seed=0).sin().sum()

    expected = torch.autograd.grad(loss(), list(layer.parameters()))
    with parametrize.cached():
        value = loss()
        if backward_inside:
            value.backward()
    if not backward_inside:
        value.backward()
    torch.testing.assert_close([weight.grad for weight in layer.parameters()], list(expected))


def test_cached_weights_through_sdeint():
    layer, y0 = parametrizations.orthogonal(nn.Linear(2, 2)), torch.randn(6, 2)
    sde = simple(lambda t, y: layer(y), lambda t, y: layer(y).sigmoid().detach())

    def gradients():
        return torch.autograd.grad(tt.sdeint(sde, y0, [0, 0.1], options={"seed": 0}).sum(), list(layer.parameters()))

    expected = gradients()
    with parametrize.cached():
        torch.testing.assert_close(gradients(), expected, rtol=1e-4, atol=1e-5)
