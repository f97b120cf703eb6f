"""Laws on polytopes match closed forms, in any units, and walls are told from modes."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import sparse, stats
from torch.distributions import constraints

import tamed_torch as tt
from tamed_torch.models.energies import gaussian
from tests.helpers import assert_moment


def simplex(size):
    return np.vstack([-np.eye(size), np.ones(size)]), np.r_[np.zeros(size), 1]


def box(low, high):
    return np.vstack([np.eye(len(low)), -np.eye(len(low))]), np.r_[high, -np.array(low)]


def assert_dirichlet(values, parts):
    """Each coordinate is Beta(1, parts − 1)."""
    assert_moment(values * parts, 1, standard_errors=5)
    assert_moment(values**2 * parts * (parts + 1) / 2, 1, standard_errors=5)


def test_the_uniform_law_on_a_simplex_of_fifty_dimensions():
    A, b = (torch.tensor(each, dtype=torch.float32) for each in simplex(50))
    draws = tt.sample(None, tt.Polytope(A, b), draws=100, seed=0)
    assert draws.values.dtype == torch.float32 and draws.info["engine"] == "fused" and draws.values.min() > 0
    assert_dirichlet(draws.values, 51)
    assert draws.sd.mean() == pytest.approx(0.0192, rel=0.02)


@pytest.mark.parametrize("within", [False, True])
def test_an_ordered_gaussian_has_the_order_statistics(within, device, lanes_within):
    lanes_within(within)
    body = tt.Polytope(torch.eye(20)[:-1] - torch.eye(20)[1:], torch.zeros(19))
    draws, sorted_normals = tt.sample(gaussian, body, chains=32, draws=100, seed=0), torch.randn(400_000, 20).sort(1)[0]
    assert_moment(draws.values, sorted_normals.mean(0), standard_errors=5, bias=0.003)
    assert_moment((draws.values - sorted_normals.mean(0)) ** 2, sorted_normals.var(0), standard_errors=5, bias=0.003)


@pytest.mark.parametrize(("spread", "shift", "copies"), [(4, 0, 0), (0, 1e5, 0), (2, 10, 200)])
def test_a_simplex_that_is_stretched_turned_shifted_and_padded(spread, shift, copies):
    turn, scales = stats.ortho_group.rvs(8, random_state=0), np.logspace(-spread, spread, 8)
    A, b = simplex(8)
    A, b = np.vstack([A, *[A[:1]] * copies]), np.r_[b, np.linspace(0, 1e-3, copies)]
    A = A @ (turn / scales).T
    factors = np.logspace(-9, 9, len(b))
    body = tt.Polytope(A * factors[:, None], (b + A.sum(1) * shift) * factors)
    draws = tt.sample(None, body, draws=100, seed=0)
    assert_dirichlet((draws.values - shift) @ torch.tensor(turn / scales), 9)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
@pytest.mark.parametrize("form", ["equalities", "repeated", "two inequalities", "sparse"])
def test_equalities_in_any_form(form, unit):
    A, b, total = -np.eye(5), np.zeros(5), np.ones((1, 5))
    body = {
        "equalities": (A, b, total, [unit]),
        "repeated": (A, b, np.vstack([total, total / 3]), [unit, unit / 3]),
        "two inequalities": (np.vstack([A, total, -total, 0 * total, total]), np.r_[b, unit, -unit, 0, np.inf]),
        "sparse": (sparse.csr_array(A), b, sparse.csr_array(total), [unit]),
    }[form]
    values = tt.sample(None, tt.Polytope(*body), draws=100, seed=0).values / unit
    assert_dirichlet(values, 5)
    assert (values.sum(2) - 1).abs().max() < 1e-12


def test_coordinates_in_units_of_their_own_with_one_fixed_and_a_bound_that_stands_for_none():
    low, high = np.array([0, -1e12, 3, 0]), np.array([1e-12, 1e12, 3, 1])
    A, b = box(low, high)
    draws = tt.sample(None, tt.Polytope(np.vstack([A, np.ones(4)]), np.r_[b, 1e30]), draws=100, seed=0)
    assert (draws.values[..., 2] - 3).abs().max() < 1e-12
    assert_dirichlet(((draws.values - torch.tensor(low)) / torch.tensor(high - low))[..., [0, 1, 3]], 2)


@pytest.mark.parametrize(
    ("low", "high", "centre", "sd"), [(0, 1e9, 3, 2), (0, math.inf, -20, 1), (-1e6, 1e6, 0, 1e4), (5, 6, 5, 1e-3)]
)
def test_a_truncated_normal(low, high, centre, sd):
    draws = tt.sample(
        lambda x: gaussian((x - centre) / sd), tt.Polytope(*box([low] * 3, [high] * 3)), draws=200, seed=0
    )
    law = stats.truncnorm((low - centre) / sd, (high - centre) / sd, centre, sd)
    standard = (draws.values.double() - law.mean()) / law.std()
    assert_moment(torch.cat([standard, standard**2], 2), [0] * 3 + [1] * 3, standard_errors=5)


def test_a_body_as_one_parameter_among_others(engine, tmp_path):
    def energy(p):
        return -(p["w"].log() * torch.tensor([1.0, 2, 3])).sum(1) + p["rate"]

    dim = {"rate": constraints.positive, "w": tt.Polytope(-torch.eye(3), torch.zeros(3), torch.ones(1, 3), [1.0])}
    options = {"chains": 64, "warmup": 120, "engine": engine, "seed": 0}
    draws = tt.sample(energy, dim, draws=40, **options)
    assert_moment(draws.values, [1, 2 / 9, 3 / 9, 4 / 9])
    tt.sample(energy, dim, draws=15, **options).save(tmp_path / "draws")
    assert torch.equal(tt.sample(energy, dim, resume=tmp_path / "draws", draws=25).values, draws.values)


@pytest.mark.parametrize("method", ["nuts", "tmala", "mams"])
def test_other_methods_see_the_faces_as_walls(method):
    assert_dirichlet(tt.sample(None, tt.Polytope(*simplex(2)), method=method, thin=4, draws=200, seed=0).values, 3)


def test_a_start_in_a_corner_or_outside_and_a_resumption_in_another_body():
    body = tt.Polytope(*simplex(6))
    draws = tt.sample(lambda x: torch.zeros(len(x)), body, init=torch.zeros(1, 6), chains=64, draws=100, seed=0)
    assert_dirichlet(draws.values, 7)
    with pytest.raises(ValueError, match="outside the Polytope"):
        tt.sample(None, body, init=torch.ones(1, 6))
    with pytest.raises(ValueError, match="another target"):
        tt.sample(None, tt.Polytope(body.A, 2 * body.b), resume=draws, dtype=torch.float32)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (([[1], [-1]], [0, -1]), "empty"), (([[1], [-1]], [0, -1e-20]), "empty"), (([[0, 0]], [-1]), "empty"),
        ((*simplex(2), [[1, 1], [1, 1]], [0.5, 0.6]), "empty"), ((*simplex(2), [[1, 1]], [2]), "empty"),
        (([[1], [-1]], [1, -1]), "single point"), ((-np.eye(2), [0, 0]), "unbounded"),
        (([[1, 0], [-1, 0], [2, 0]], [1, 1, 5]), "unbounded"), (([[1, 0], [-1, 0], [0, 1]], [1, 1, 5]), "unbounded"),
        (([1, 1], [1]), "a single row"), (([[1, 1]], [1, 2]), "one number for each"), (([[math.nan]], [1]), "finite"),
        ((*simplex(2), [[1, 1, 1]], [1]), "A_eq must have shape"), ((*simplex(2), [[1, 1]]), "together"),
    ],
)  # fmt: skip
def test_a_body_that_cannot_be_sampled_is_refused(body, message):
    with pytest.raises(ValueError, match=message):
        tt.sample(None, tt.Polytope(*body))


def test_a_uniform_law_needs_bounds():
    with pytest.raises(ValueError, match="must be bounded"):
        tt.sample(None, 3)
    assert_dirichlet(tt.sample(None, {"p": (3, constraints.simplex)}, draws=100, seed=0).values, 3)


def test_a_body_that_float32_cannot_resolve_warns():
    with pytest.warns(tt.ConvergenceWarning, match="too thin for torch.float32"):
        tt.sample(None, tt.Polytope(*box([1e6, 0], [1e6 + 1, 1])), dtype=torch.float32, draws=50, seed=0)


def test_a_wall_of_infinite_energy_is_told_from_a_mode():
    def is_inside(x):
        return (x > 0).all(1) & (x.sum(1) < 1)

    init = torch.distributions.Dirichlet(torch.ones(51)).sample((1,))[:, :50]
    with pytest.raises(ValueError, match="Polytope"):
        tt.sample(lambda x: torch.where(is_inside(x), 0.0, math.inf), init=init)
    with pytest.warns(tt.ConvergenceWarning, match="Polytope") as caught:
        tt.sample(lambda x: torch.where(is_inside(x), 0 * x.sum(1), math.inf), init=init, chains=32, draws=200, seed=0)
    assert "temper" not in str(caught[0].message)


@pytest.mark.parametrize("seed", range(4))
def test_total_variation_denoising_brings_no_talk_of_modes(seed):
    noisy = torch.zeros(64, 64)
    noisy[16:48, 16:48] = 1
    noisy += 0.1 * torch.randn(64, 64)

    def energy(u):
        return 50 * (u - noisy).square().sum((1, 2)) + 20 * (
            u.diff(dim=1).abs().sum((1, 2)) + u.diff(dim=2).abs().sum((1, 2))
        )

    with warnings.catch_warnings(record=True, action="always") as caught:
        draws = tt.sample(energy, (64, 64), chains=4, warmup=300, draws=40, seed=seed)
    assert not any("mode" in str(each.message) for each in caught) and abs(draws.mean[20:44, 20:44].mean() - 1) < 0.05


def test_an_energy_that_works_partly_in_float64_fuses():
    sites = torch.linspace(-10, 10, 11, dtype=torch.float64)

    def energy(p):
        scale, length, noise = p.double().exp()[:, :, None, None].unbind(1)
        root = torch.linalg.cholesky(scale * (-((sites[:, None] - sites) ** 2) / length).exp() + noise * torch.eye(11))
        white = torch.linalg.solve_triangular(root, sites.sin()[:, None].expand(len(p), 11, 1), upper=False)
        return (gaussian(white[..., 0]) + root.diagonal(0, 1, 2).log().sum(1)).float() + gaussian(p)

    draws = tt.sample(energy, 3, draws=200, seed=0)
    assert (draws.info["engine"], draws.values.dtype) == ("fused", torch.float32)
    grid = torch.cartesian_prod(*[torch.linspace(-5, 5, 31)] * 3)
    assert_moment(draws.values, (-energy(grid)).softmax(0) @ grid)
