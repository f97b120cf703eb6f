"""`linear=`: the structure that is found, the exact flow against SciPy's, and the nonlinear cases."""

import math
import warnings

import numpy as np
import pytest
import torch
import torchsde
from scipy import integrate, linalg, special
from torch import nn
from torch.nn import functional

import tamed_torch as tt
from tamed_torch.solving.linear.bases import Matrices, Mirrored
from tests.equations import simple, with_constant_noise
from tests.helpers import assert_engines_agree, assert_mean, cubic

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.TamingWarning", "error::tamed_torch.FallbackWarning")
SDE, zero = tt.TamedEulerSDE, torch.zeros_like
TAMINGS = pytest.mark.parametrize("taming", ["norm", "adaptive"])


def ring(u, dim=-1):
    return u.roll(1, dim) + u.roll(-1, dim) - 2 * u


def plane(u):
    return ring(u, -2) + ring(u)


def padded(u, mode, dim=-1):
    rows = u.movedim(dim, -1)
    wide = functional.pad(rows.reshape(-1, 1, rows.shape[-1]), (1, 1), mode).reshape(*rows.shape[:-1], -1)
    return (wide[..., 2:] + wide[..., :-2] - 2 * rows).movedim(-1, dim)


def fixed_and_free(u):
    return torch.cat([0 * u[:, :1], u, u[:, -1:]], 1).diff(2, 1)


def spectral(u):
    k = torch.fft.rfftfreq(u.shape[-1], 1 / u.shape[-1])
    return torch.fft.irfft((-0.1 * k**2 + 3j * k) * torch.fft.rfft(u), u.shape[-1])


def in_a_buffer(u):
    out = torch.zeros(u.shape)
    out[:, 1:-1] = 50 * u.diff(2, 1)
    return out


STENCIL = 30 * torch.tensor([[[[0, 1, 0], [1, -4.0, 1], [0, 1, 0]]]])
WEIGHTS = 1 + torch.linspace(0, 9, 39)
# Each has a shape, an operator, and a letter for each axis: sites, periodic, cosines, vectors, mirrored or block.
OPERATORS = {
    "rates": ((40,), lambda u: -torch.logspace(-1, 5, 40) * u, "s"),
    "a ring": ((32,), lambda u: 1024 * ring(u), "c"),
    "a long ring": ((60,), lambda u: 1024 * ring(u), "c"),
    "a torus": ((50, 6), lambda u: 300 * plane(u), "cc"),
    "a slanted torus": ((6, 6), lambda u: 9 * (u.roll((1, 1), (1, 2)) + u.roll((-1, -1), (1, 2)) - 2 * u), "pp"),
    "an odd ring with advection": ((21,), lambda u: 40 * ring(u) + 30 * (u.roll(1, 1) - u), "p"),
    "spectral": ((16,), spectral, "p"),
    "fixed ends": ((24,), lambda u: 600 * padded(u, "constant"), "v"),
    "free ends": ((24,), lambda u: 600 * padded(u, "replicate"), "v"),
    "mixed ends": ((24,), lambda u: 600 * fixed_and_free(u), "v"),
    "long with fixed ends": ((600,), lambda u: 1e4 * padded(u, "constant"), "m"),
    "long with mixed ends": ((520,), lambda u: 1e4 * fixed_and_free(u), "m"),
    "a varying diffusivity": ((40,), lambda u: functional.pad(WEIGHTS * u.diff(1, 1), (1, 1)).diff(1, 1), "v"),
    "ends that are held": ((12,), in_a_buffer, "b"),
    "a channel": ((6, 10), lambda u: 90 * ring(u, 1) + 70 * padded(u, "replicate"), "cv"),
    "a convolution": ((1, 7, 9), lambda u: functional.conv2d(u, STENCIL, padding=1), "vv"),
    "Swift and Hohenberg": ((8, 8), lambda u: -u - 9 * plane(plane(u)), "cc"),
    "a cube": ((5, 6, 7), lambda u: 50 * (ring(u, 1) + ring(u, 2) + padded(u, "constant")), "ccv"),
    "a flat rectangle": ((60,), lambda u: 50 * (ring(v := u.view(-1, 6, 10), 1) + ring(v)).flatten(1), "cc"),
    "two species": ((2, 16), lambda u: torch.tensor([[1.0], [300]]) * ring(u), "sc"),
    "a wave": ((2, 16), lambda u: torch.stack([u[:, 1], 40 * ring(u[:, 0]) - u[:, 0] - u[:, 1]], 1), "bc"),
    "a defective matrix": ((3,), torch.tensor([[-5.0, 40, 0], [0, -5, 40], [0, 0, -5]]), "b"),
}  # fmt: skip


def matrix_of(linear, shape):
    if isinstance(linear, torch.Tensor):
        return linear.double().numpy()
    return linear(torch.eye(math.prod(shape)).reshape(-1, *shape)).flatten(1).T.double().numpy()


def covariance_after(a, sigma, t):
    """By doubling a Van Loan step, since the block exponential of a stiff matrix would overflow."""
    halvings, size = 24, len(a)
    block = linalg.expm(np.block([[-a, sigma @ sigma.T], [0 * a, a.T]]) * t / 2**halvings)
    flow, covariance = block[size:, size:].T, block[size:, size:].T @ block[:size, size:]
    for _ in range(halvings):
        flow, covariance = flow @ flow, covariance + flow @ covariance @ flow.T
    return covariance


def letters(sde, x0):
    basis = sde._driver(x0).problem.equation.linear.basis
    return "".join({Matrices: "v", Mirrored: "m"}.get(type(x)) or x[0] for x in basis.axes).replace(
        "p", "pc"[bool(basis.cosines)]
    )


@pytest.mark.parametrize("name", OPERATORS)
def test_the_structure_and_the_exact_law_of_a_step(name):
    shape, linear, structure = OPERATORS[name]
    sde, a = SDE(zero, 0.7, 0.05, linear=linear, check=False, engine="eager"), matrix_of(linear, shape)
    x0 = torch.randn(1, *shape)
    assert letters(sde, x0) == structure
    ends = sde(x0.expand(4000, *shape), 2, seed=0).flatten(1).double()
    mean, covariance = (
        linalg.expm(0.1 * a) @ x0.flatten().double().numpy(),
        covariance_after(a, 0.7 * np.eye(len(a)), 0.1),
    )
    assert_mean(ends, mean, 5, bias=1e-5)
    white = (ends - torch.tensor(mean)) @ torch.linalg.inv(torch.linalg.cholesky(torch.tensor(covariance))).T
    assert_mean(white.square().mean(1), 1)
    assert (white.T @ white / 4000 - torch.eye(len(a))).abs().max() < 6 * (2 / 4000) ** 0.5
    sde.sigma = 0.0
    np.testing.assert_allclose(sde(x0, 2).flatten(), mean, atol=2e-5 * np.abs(mean).max())


@TAMINGS
@pytest.mark.parametrize("name", ["rates", "a long ring", "a torus", "a channel", "a wave", "a defective matrix"])
def test_the_engines_agree_with_gradients_and_outputs_inside_steps(name, taming, backend):
    shape, linear, _ = OPERATORS[name]
    if backend == "cuda" and name == "a defective matrix":
        linear = linear.cuda()
    x0, results = (3 * torch.randn(5, *shape)).requires_grad_(), []
    for engine in ("eager", "fused"):
        sde = SDE(cubic, 0.5, 0.05, linear=linear, taming=taming, engine=engine, check=False)
        xs = sde.path(x0, [0, 0.07, 0.2], seed=0)
        results.append((xs, *torch.autograd.grad(xs.square().sum(), x0)))
    torch.testing.assert_close(*results, rtol=2e-3, atol=2e-4)


@TAMINGS
@pytest.mark.parametrize(
    "sigma", [[[0.0], [3.0], [1.0]], [0.0, 0.0, 2e3], [[1.0, 2, 0, 1], [0, 1, 1, 0], [1, 0, 0, 0]]]
)
def test_any_constant_noise_is_exact_for_a_matrix_in_odd_units(sigma, taming):
    a, sigma = np.array([[0, 1e-6, 0], [-4e8, -3, 1e3], [0, 0, -2e3]]), np.array(sigma)
    sde = SDE(zero, torch.tensor(sigma), 0.3, linear=a, taming=taming)
    ends = sde(torch.zeros(20_000, 3), 3, seed=0).double()
    covariance = covariance_after(a, sigma if sigma.ndim == 2 else np.diag(sigma), 0.9)
    assert_mean((ends[:, :, None] * ends[:, None]).flatten(1), covariance.ravel())


def test_a_noise_that_differs_between_sites_is_exact_too():
    sigma, linear = torch.linspace(0, 2, 16) ** 3, lambda u: 500 * ring(u) - u
    ends = SDE(zero, sigma, 0.1, linear=linear)(torch.zeros(20_000, 16), 3, seed=0)
    assert_mean(ends.square(), np.diag(covariance_after(matrix_of(linear, (16,)), np.diag(sigma.double()), 0.3)).copy())


@pytest.mark.parametrize("name", ["a ring", "a wave", "a defective matrix"])
def test_an_output_inside_a_step_has_the_right_law(name):
    shape, linear, _ = OPERATORS[name]
    a, x0 = matrix_of(linear, shape), torch.randn(1, *shape)
    found = SDE(zero, 1.0, 0.05, linear=linear, check=False).path(x0.expand(8000, *shape), [0, 0.085], seed=0)[1]
    variances, mean = np.diag(covariance_after(a, np.eye(len(a)), 0.085)), linalg.expm(0.085 * a) @ x0.flatten().numpy()
    assert_mean(found.flatten(1), mean, bias=0.03 * np.abs(mean).max())
    assert np.abs(found.flatten(1).var(0).numpy() / variances - 1).max() < 0.03 + 4.5 * (2 / 8000) ** 0.5


@pytest.mark.parametrize("time", [0.21, 0.25, 0.29])
@pytest.mark.parametrize("sigma", [[[1.0, 0], [0, 1]], [[1.0], [-0.5]]])
def test_a_stiff_matrix_has_its_variance_inside_a_step(sigma, time):
    a = np.array([[-1, 5], [0, -300.0]])
    found = SDE(zero, torch.tensor(sigma), 0.1, linear=a).path(torch.zeros(40_000, 2), [0, time], seed=0)[1]
    assert found.var(0).numpy() == pytest.approx(np.diag(covariance_after(a, np.array(sigma), time)), rel=0.05)


def allen_cahn(points, **options):
    return SDE(lambda u: u - u**3, (2 * points) ** 0.5, 0.01, linear=lambda u: points**2 * ring(u), **options)


@TAMINGS
@pytest.mark.parametrize("points", [256, 1024])
def test_allen_cahn_has_its_invariant_law(points, taming):
    us = allen_cahn(points, taming=taming).path(torch.zeros(128, points), [0, *np.arange(3, 15, 0.25)], seed=0)
    assert_mean(us[1:].square().mean((0, 2)), 1.017, bias=0.02 if taming == "norm" else 0.005)


def test_sdeint_and_solve_take_it_as_an_option():
    sde, options = with_constant_noise(lambda t, u: u - u**3, 512**0.5), {"linear": lambda u: 256**2 * ring(u)}
    us = tt.sdeint(sde, torch.zeros(128, 256), [0, *np.arange(3, 12, 0.2537)], dt=0.01, options=options | {"seed": 0})
    assert_mean(us[1:].square().mean((0, 2)), 1.017, bias=0.005)
    square = {"square": lambda t, u: u.square().mean(1)}
    found = tt.solve(sde, us[-1], [0, 8], 0.01, seed=0, options=options, integrals=square)
    assert_mean(found.integrals["square"][-1] / 8, 1.017, bias=0.01)
    assert found.info["method"] == "Exponential under the guard" and found.info["cost_of_splitting"] is None


def test_a_constant_noise_of_torchsdes_protocol_is_exact():
    a, sigma = np.array([[0, 1], [-900.0, -1]]), np.array([[0.0], [2.0]])
    sde = simple(lambda t, y: 0 * y, lambda t, y: torch.tensor(sigma).to(y).expand(len(y), 2, 1), "general")
    ends = tt.sdeint(sde, torch.zeros(20_000, 2), [0, 2], dt=0.25, options={"linear": torch.tensor(a), "seed": 0})[-1]
    assert_mean(ends.square(), np.diag(covariance_after(a, sigma, 2)).copy())


@pytest.mark.parametrize("name", ["a ring", "a defective matrix"])
@pytest.mark.parametrize("noise", [lambda t, y: 0.4 + 0 * y, lambda t, y: 0.3 * y.cos()])
def test_it_follows_a_given_brownian_path_to_torchsdes_answer(name, noise):
    shape, linear, _ = OPERATORS[name]
    a, y0 = torch.tensor(matrix_of(linear, shape)) / 100, torch.randn(4, *shape, dtype=torch.float64)
    bm = torchsde.BrownianInterval(0.0, 0.25, y0.shape, y0.dtype, entropy=1, levy_area_approximation="space-time")
    expected = torchsde.sdeint(simple(lambda t, y: y @ a.T + cubic(y) + t, noise), y0, [0, 0.25], bm, "srk", 2**-9)
    sde = simple(lambda t, y: cubic(y) + t, noise)
    for method in (None, "srk"):
        found = tt.sdeint(sde, y0, [0, 0.25], bm, method, 2**-9, options={"linear": a, "check": False})
        torch.testing.assert_close(found, expected, rtol=0, atol=0.01)


@pytest.mark.parametrize(("taming", "order"), [("threshold", 1), ("adaptive", 2)])
def test_the_order_without_noise(taming, order):
    x0 = 0.5 * (torch.arange(32, dtype=torch.float64) * math.pi / 16).sin()[None]
    ends = [
        SDE(cubic, 0, 1 / n, linear=lambda u: 20 * ring(u), taming=taming, check=False)(x0, n) for n in (16, 32, 64)
    ]
    assert math.log2((ends[0] - ends[1]).norm() / (ends[1] - ends[2]).norm()) == pytest.approx(order, abs=0.1)


def test_the_guard_splits_for_the_drift_alone(engine):
    sde = allen_cahn(32, taming="adaptive", engine=engine)
    assert tt.solve(sde, torch.zeros(8, 32), [0, 0.5], seed=0).info["splits"] == 0
    sde.sigma = 0.0
    found = tt.solve(sde, torch.full((2, 32), 1e3), [0, 0.1])
    assert found.info["splits"] > 0 and found.ys[-1].mean() == pytest.approx((1 - math.exp(-0.2)) ** -0.5, rel=0.02)


class Learnable(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind = kind
        self.weight = nn.Parameter(
            {"a diffusivity": torch.tensor(30.0), "one for each site": torch.ones(12), "a speed of 0": torch.zeros(()),
             "a diffusivity of 0": torch.zeros(()), "a symmetric matrix": -torch.eye(12)}[kind].double()
        )  # fmt: skip

    def forward(self, u):
        if self.kind == "a speed of 0":
            return 30 * ring(u) + self.weight * (u.roll(1, 1) - u.roll(-1, 1))
        return u @ self.weight.T if self.kind == "a symmetric matrix" else self.weight * ring(u)


@TAMINGS
@pytest.mark.parametrize(
    "kind", ["a diffusivity", "one for each site", "a speed of 0", "a diffusivity of 0", "a symmetric matrix"]
)
def test_gradients_reach_the_operator_and_follow_its_updates(kind, taming):
    linear, x0, target = Learnable(kind), torch.randn(3, 12).double(), torch.randn(3, 12).double()
    sde = SDE(zero, 0.0, 0.002, linear=linear, taming=taming)
    assert list(sde.parameters()) == [linear.weight]
    for _ in range(2):
        exact = x0 @ torch.matrix_exp(0.14 * linear(torch.eye(12).double()))
        found, expected = (torch.autograd.grad((x * target).sum(), linear.weight)[0] for x in (sde(x0, 70), exact))
        torch.testing.assert_close(found, expected)
        with torch.no_grad():
            linear.weight += 0.3 * torch.rand_like(linear.weight)


@pytest.mark.parametrize("as_a_matrix", [False, True])
def test_the_gradient_of_a_variance(as_a_matrix):
    rate, sigma = torch.tensor(200.0, requires_grad=True), torch.tensor(3.0, requires_grad=True)
    linear = rate * torch.tensor([[-1.0, 1], [0, -1]]) if as_a_matrix else lambda u: -rate * u
    variance = SDE(zero, sigma, 0.1, linear=linear)(torch.zeros(40_000, 2), 2, seed=0)[:, 1].square().mean()
    slopes = torch.autograd.grad(variance, [rate, sigma])
    assert [each.item() for each in slopes] == pytest.approx([-9 / 2 / 200**2, 3 / 200], rel=4 * (2 / 40_000) ** 0.5)


@pytest.mark.parametrize(
    ("linear", "error", "message"),
    [
        (lambda u: 4e6 * ring(u) - u**3, ValueError, "not linear"),
        (lambda u: 4e6 * ring(u) - u.relu(), ValueError, "not linear"),
        (lambda u: ring(u) + 1, ValueError, "does not map 0 to 0"),
        (lambda u: u.mean(0) - u, ValueError, "each path alone"),
        (lambda u: torch.arange(5.0)[:, None] * u, ValueError, "any number of states"),
        (lambda u: ring(u)[:, 1:], ValueError, "state's shape"),
        (lambda t, u: u, TypeError, "of x alone"),
        (torch.ones(3), TypeError, "rates \\* x"),
        (torch.eye(3), ValueError, "a state has 6400"),
        (lambda u: torch.arange(6400.0).sin() * plane(u.view(-1, 80, 80)).flatten(1), ValueError, "needs a structure"),
    ],
)  # fmt: skip
def test_an_operator_that_cannot_serve_gets_a_clear_error(linear, error, message):
    with pytest.raises(error, match=message):
        SDE(cubic, linear=linear)(torch.zeros(5, 6400), 2)


def test_a_change_of_the_operator_is_seen():
    rate = [1.0]
    sde, x0 = SDE(zero, 0.0, 0.1, linear=lambda u: -rate[0] * u), torch.ones(2, 3)
    for rate[0] in (1.0, 7.0):
        torch.testing.assert_close(sde(x0, 20), x0 * math.exp(-2 * rate[0]), rtol=1e-4, atol=0)


@TAMINGS
def test_a_run_resumes_exactly_and_step_agrees(taming, engine):
    sde, x0 = allen_cahn(16, taming=taming, engine=engine, check=False), torch.randn(4, 16)
    assert torch.equal(sde(x0, 9, seed=0), sde(sde(x0, 4, seed=0), 5, seed=0, first_step=4))
    dW = SDE(zero, 1.0, 0.01)(0 * x0, 1, seed=0)
    torch.testing.assert_close(sde.step(x0, dW), sde(x0, 1, seed=0))


def test_a_step_that_is_too_long_for_the_rest_warns():
    sde = SDE(lambda u: -5 * u, 1.0, 0.1, linear=lambda u: 9 * ring(u), taming="threshold")
    with pytest.warns(tt.StepWarning):
        sde(torch.zeros(100, 16), 50, seed=0)


def test_a_stop_warns_only_if_it_sees_stiff_modes():
    sde, u0 = allen_cahn(64, taming="adaptive"), torch.zeros(64, 64)
    tt.solve(sde, u0, [0, 1], seed=0, stop=lambda t, u: 1 - u.mean(1))
    with pytest.warns(tt.TamingWarning, match="damps within a step"):
        tt.solve(sde, u0, [0, 1], seed=0, stop=lambda t, u: 1 - u[:, 0])


def test_heavy_splitting_is_reported_once_and_names_linear():
    sde, u0 = SDE(lambda u: 32**2 * ring(u) + u - u**3, 8.0, taming="adaptive", engine="fused"), torch.zeros(16, 32)
    with pytest.warns(RuntimeWarning, match=r"into \d+ pieces.* linear="):
        sde(u0, 40, seed=0)
    with warnings.catch_warnings(action="error"):
        assert "linear=" in tt.solve(sde, u0, [0, 0.4], seed=0).info["cost_of_splitting"]


def test_a_model_is_stored_and_serves_torchsde(tmp_path):
    x0, matrix = torch.randn(3, 12), torch.randn(12, 12) - 9 * torch.eye(12)
    for linear, given in (
        (matrix, {}),
        (Learnable("a diffusivity").float(), {"linear": Learnable("a diffusivity of 0").float()}),
    ):
        sde = SDE(cubic, linear=linear, check=False)
        sde.save(tmp_path / "model")
        assert torch.equal(tt.load(tmp_path / "model", cubic, **given)(x0, 5, seed=0), sde(x0, 5, seed=0))
    with pytest.raises(ValueError, match=r"load\(path, linear="):
        tt.load(tmp_path / "model", cubic)
    torch.testing.assert_close(SDE(cubic, linear=matrix).f(0, x0), x0 @ matrix.T + cubic(x0))


def test_a_subclass_may_use_the_name_for_a_layer_of_its_own():
    class Own(SDE):
        def __init__(self):
            super().__init__(cubic)
            self.linear, self.mass = nn.Linear(2, 2), "heavy"

    with warnings.catch_warnings(action="ignore"):
        assert torch.equal(Own()(torch.ones(3, 2), 5, seed=0), SDE(cubic)(torch.ones(3, 2), 5, seed=0))


def test_a_rough_noise_on_a_large_grid_warns_and_a_smooth_one_does_not():
    def solve(sigma, dt):
        return SDE(zero, sigma, dt, linear=lambda u: 1e3 * ring(u) - 50 * u)(
            torch.zeros(1000, 1100), round(0.03 / dt), seed=0
        )

    solve(1 + 0.5 * (torch.arange(1100) * 2 * math.pi / 1100).sin(), 0.01)
    with pytest.warns(tt.StepWarning, match="from site to site") as caught:
        solve(point := torch.eye(1100)[550], 0.01)
    advised = float(str(caught[0].message).split("dt=")[1].split()[0])
    exact = integrate.quad(lambda s: (math.exp(-50 * s) * special.ive(0, 2e3 * s)) ** 2, 0, 0.03, points=[1e-3])[0]
    assert_mean(solve(point, advised)[:, 550] ** 2, exact, bias=0.05 * exact)


def test_a_front_into_an_unstable_state_warns_of_rounding_and_a_cut_off_serves():
    def mass(drift, **options):
        u0 = (torch.arange(400) < 20).double()[None]
        return SDE(drift, 0.0, 0.05, taming="adaptive", **options)(u0, 1000).sum().item()

    def diffusion(u):
        return padded(u, "replicate")

    with pytest.warns((tt.TamingWarning, tt.NonFiniteWarning)) as caught:
        mass(lambda u: u * (1 - u), linear=diffusion)
    assert "leave rounding errors" in str(caught[0].message)
    expected = mass(lambda u: u * (1 - u) + diffusion(u), check=False)
    assert mass(lambda u: u * (1 - u) * (u > 1e-12), linear=diffusion) == pytest.approx(expected, rel=0.02)


def test_a_node_of_a_field_raises_no_alarm():
    u0 = (torch.arange(64, dtype=torch.float64) * math.pi / 32).sin()[None]
    assert (
        SDE(lambda u: u - u**3, 0.0, 0.02, linear=lambda u: 30 * ring(u), taming="adaptive")(u0, 100)[0, 32].abs()
        < 1e-12
    )


@pytest.mark.parametrize("shape", [(1, 64, 80), (3, 64, 80), (2, 256)])
def test_a_large_field_agrees_with_the_eager_engine_when_lanes_run_within_a_path(shape, lanes_within):
    lanes_within()
    linear = (lambda u: 50 * plane(u)) if len(shape) == 3 else (lambda u: 50 * ring(u))
    assert_engines_agree(cubic, torch.randn(shape), steps=3, linear=linear)
