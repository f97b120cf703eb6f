"""Edges, bad points, large energies and several modes."""

import math
import warnings

import pytest
import torch
from torch import distributions as D
from torch.distributions import constraints

import tamed_torch as tt
from tamed_torch.models.energies import gaussian
from tests.helpers import assert_mean, assert_moment, quadrature

MIXTURE = D.MixtureSameFamily(D.Categorical(torch.tensor([0.2, 0.8])), D.Normal(torch.tensor([0.0, 10.0]), 0.5))


def test_beta_keeps_both_tails_in_float32():
    draws = tt.sample(D.Beta(0.1, 0.1), seed=0)
    assert draws.values.dtype == torch.float32 and 0 < draws.values.min() <= draws.values.max() < 1
    assert_moment(torch.stack([draws.values, (draws.values - 0.5) ** 2], 2), [0.5, 0.25 / 1.2])


def test_dirichlet_keeps_its_corners_in_float32():
    assert_moment(tt.sample(D.Dirichlet(torch.full((3,), 0.1)), seed=0).values, 1 / 3)


def test_a_users_own_energy_keeps_its_tail_at_an_edge_far_from_zero():
    def energy(p):
        return 0.8 * (p["price"] - 4000).log() + (p["price"] - 4000)

    assert_moment(
        tt.sample(energy, {"price": constraints.greater_than(4000.0)}, seed=0).values.double() - 4000, 0.2, bias=2e-4
    )


def test_wishart_is_right_and_fused():
    target = D.Wishart(torch.tensor(6.0), torch.tensor([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]]))
    draws = tt.sample(target, draws=300, seed=0)
    assert draws.info["engine"] == "fused"
    assert_moment(draws.values, target.mean)
    assert_moment((draws.values - target.mean) ** 2, target.variance)


def wishart_energy(matrix):  # With 5 degrees of freedom and the identity as its scale.
    return matrix.diagonal(0, 1, 2).sum(1) / 2 - torch.logdet(matrix)


def factor_energy(factor):  # The same law, as that of LLᵀ.
    return factor.square().sum((1, 2)) / 2 - 4 * factor[:, 0, 0].log() - 3 * factor[:, 1, 1].log()


@pytest.mark.parametrize(
    ("energy", "spec", "quantity", "mean"),
    [
        (wishart_energy, ((2, 2), constraints.positive_definite), lambda m: m, 5 * torch.eye(2)),
        (factor_energy, ((2, 2), constraints.lower_cholesky), lambda f: f @ f.mT, 5 * torch.eye(2)),
        (lambda w: -(torch.arange(4) * w.log()).sum(1), (4, constraints.simplex), lambda w: w, [0.1, 0.2, 0.3, 0.4]),
        (
            lambda f: -D.LKJCholesky(3, 2.0).log_prob(f),
            ((3, 3), constraints.corr_cholesky),
            lambda f: (f @ f.mT)[..., [1, 2, 2], [0, 0, 1]] ** 2,
            1 / 6,
        ),
    ],
    ids=["positive_definite", "lower_cholesky", "simplex", "corr_cholesky"],
)
def test_matrix_and_simplex_parameters_fuse(energy, spec, quantity, mean):
    draws = tt.sample(lambda p: energy(p["value"]), {"value": spec}, draws=300, seed=0)
    assert draws.info["engine"] == "fused"
    assert_moment(quantity(draws["value"]), mean)


def test_starts_at_which_the_energy_overflows_are_drawn_again():
    shocks = torch.randn(201, generator=torch.Generator().manual_seed(0))
    y = shocks[1:] + 0.5 * shocks[:-1]

    def energy(theta):
        error = total = torch.zeros_like(theta[:, 0])
        for value in y:
            error = value - theta[:, 0] * error
            total = total + error**2 / 2
        return total

    grid = torch.linspace(-1, 1, 2001, dtype=torch.float64)
    assert not energy(torch.tensor([[1.5]])).isfinite()
    assert_moment(tt.sample(energy, 1, draws=300, seed=0).values, energy(grid[:, None]).neg().softmax(0) @ grid)


def test_an_energy_that_is_finite_nowhere_is_refused():
    with pytest.raises(ValueError, match=r"100 attempts.*init"):
        tt.sample(lambda x: x.sum(1) * math.nan, 2)


@pytest.mark.parametrize("options", [{}, {"engine": "eager", "chains": 16}, {"method": "nuts"}])
def test_a_failed_factorisation_rejects_one_chains_proposal(options):
    def energy(x):  # The density is 1 − x².
        matrix = torch.eye(2) + x[:, :, None] * (1 - torch.eye(2))
        return -2 * torch.linalg.cholesky(matrix)[:, 1, 1].log()

    draws = tt.sample(energy, 1, draws=200, seed=0, **options)
    assert draws.info["not_finite"] > 0 and draws.info["engine"] == options.get("engine", "fused")
    assert_moment(draws.values**2, 0.2)


def test_a_hidden_markov_likelihood_as_a_python_loop_fuses():
    generator = torch.Generator().manual_seed(0)
    states = (torch.rand(100, generator=generator) < 0.1).cumsum(0) % 2
    y, moves = 3.0 * states + torch.randn(100, generator=generator), torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()

    def energy(means):
        forward = torch.zeros_like(means)
        for value in y:
            forward = (forward[:, :, None] + moves).logsumexp(1) - (value - means) ** 2 / 2
        return (means - torch.tensor([0.0, 3])).square().sum(1) * 2 - forward.logsumexp(1)

    draws = tt.sample(energy, init=torch.tensor([[0.0, 3]] * 128), draws=300, seed=0)
    grid = torch.cartesian_prod(torch.linspace(-1.5, 1.5, 100), torch.linspace(1.5, 4.5, 100))
    assert draws.info["engine"] == "fused"
    assert_moment(draws.values, energy(grid).neg().softmax(0) @ grid)


def test_a_million_rows_in_float32():
    y = 4000 + 30 * torch.randn(10**6, generator=torch.Generator().manual_seed(0))

    def energy(p):
        return (((y - p[:, :1]) * (-p[:, 1:]).exp()).square() / 2).sum(1) + len(y) * p[:, 1]

    draws = tt.sample(energy, init=torch.tensor([[3900.0, 3]]), chains=2, ess=500, seed=0)
    values, sd = draws.values.double().flatten(0, 1), torch.tensor([30 / 1000, (2e6) ** -0.5])
    assert ((values.mean(0) - torch.stack([y.double().mean(), y.double().std().log()])).abs() < 0.2 * sd).all()
    assert ((values.std(0) / sd - 1).abs() < 0.1).all() and draws.values.dtype == torch.float32


@pytest.mark.parametrize(
    ("target", "options"),
    [(MIXTURE, {}), (lambda x: -MIXTURE.log_prob(x[:, 0]), {"dim": 1, "method": "tempered"})],
    ids=["distribution", "tempered"],
)
def test_the_weights_of_two_far_modes(target, options):
    draws = tt.sample(target, draws=200, seed=0, **options)
    assert draws.info["method"] == "tempered"
    assert_moment(draws.values > 5, 0.8)
    assert_moment((draws.values - 10 * (draws.values > 5)) ** 2, 0.25)


def test_tempering_weighs_modes_of_unlike_widths_in_other_units():
    centres, sds = torch.tensor([[0.0, 0, 0], [4000, -3000, 0]]), torch.tensor([[100.0], [300]]).expand(2, 3)
    target = D.MixtureSameFamily(D.Categorical(torch.tensor([0.7, 0.3])), D.Independent(D.Normal(centres, sds), 1))
    draws = tt.sample(lambda x: -target.log_prob(x), 3, chains=32, ess=500, method="tempered", seed=0)
    assert_moment(draws.values[..., 0] > 1500, 0.3)


def test_a_ladder_that_is_not_crossed_says_so():
    def spike_on_a_slab(x):
        return -torch.logaddexp(-gaussian(x), 20 * math.log(100) - gaussian(100 * x))

    starts = torch.randn(4, 20) * torch.tensor([0.01, 1]).repeat(2)[:, None]
    with pytest.warns(tt.ConvergenceWarning, match="ladder is not being crossed"):
        tt.sample(spike_on_a_slab, init=starts, draws=100, method="tempered", seed=0)


def test_chains_that_disagree_name_tempering():
    with pytest.warns(tt.ConvergenceWarning, match="method='tempered'"):
        tt.sample(MIXTURE, method="thmc", draws=200, seed=0)


def funnel(x):
    return x[:, 0] ** 2 / 18 + 4.5 * x[:, 0] + x[:, 1:].square().sum(1) * (-x[:, 0]).exp() / 2


def centred_schools(x):
    effects, errors = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12]), torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    log_scale, mean, theta = x[:, 0], x[:, 1], x[:, 2:]
    prior = mean**2 / 50 + ((2 * log_scale).exp() / 25).log1p() - log_scale
    spread = gaussian(theta - mean[:, None]) * (-2 * log_scale).exp() + 8 * log_scale
    return prior + spread + gaussian((effects - theta) / errors)


@pytest.mark.parametrize("options", [{}, {"ess": 1000}, {"method": "nuts", "draws": 300}, {"chains": 4}], ids=str)
@pytest.mark.parametrize(("energy", "mean", "sd"), [(funnel, 0, 3), (centred_schools, 0.81, 1.17)])
def test_a_funnel_is_right_or_brings_a_warning(energy, mean, sd, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        neck = tt.sample(energy, 10, seed=0, **options).values[..., 0]
    is_right = abs(neck.mean() - mean) < 0.1 * sd and abs(neck.std() / sd - 1) < 0.1
    assert is_right or any(each.category is tt.ConvergenceWarning for each in caught)


@pytest.mark.parametrize("scheme", ["euler", "leimkuhler-matthews"])
def test_a_beta_for_each_path(engine, scheme, tmp_path):
    betas = torch.tensor([1.0, 4, 100]).repeat(1000)
    sde = tt.TamedEulerSDE.langevin(gaussian, 0.01, beta=betas, alpha=0, scheme=scheme, engine=engine)
    x = sde(torch.zeros(3000, 3), 500, seed=0)
    assert_mean((x**2 * betas[:, None]).view(1000, 3, 3), 1.0, bias=0.01)
    sde.save(tmp_path / "model")
    assert torch.equal(tt.load(tmp_path / "model", gaussian)(torch.zeros(3000, 3), 500, seed=0), x)
    with pytest.raises(ValueError, match=r"3000 values.*3 paths"):
        sde(torch.zeros(3, 3), 1)


def cut_gaussian(height):
    return lambda x: gaussian(x) + torch.where(x[:, 0] > -0.5, 0, height)


@pytest.mark.parametrize("options", [{}, {"dt": 0.01, "thin": 20}, {"engine": "eager", "draws": 100}], ids=str)
def test_tula_stays_inside_a_wall(options):
    draws = tt.sample(cut_gaussian(math.inf), 1, method="tula", seed=0, **options)
    assert draws.values.min() > -0.5 and draws.info["acceptance"] < 1
    assert_moment(draws.values, 0.50916, bias=0.02)  # The scheme's own bias is 1 to 2% of a standard deviation.


@pytest.mark.parametrize(("height", "options"), [(1e10, {}), (0.7, {}), (0.7, {"chains": 4})])
def test_tula_says_that_it_cannot_feel_a_jump(height, options):
    with pytest.warns(tt.ConvergenceWarning, match="energy jumps by .*method='auto'"):
        tt.sample(cut_gaussian(height), init=torch.zeros(1, 1), method="tula", seed=0, **{"chains": 128} | options)


@pytest.mark.parametrize("options", [{}, {"dt": 0.01, "thin": 20}, {"dt": 0.001, "thin": 100}], ids=str)
def test_tula_warns_of_a_steep_wall_and_its_remedy_is_right(options):
    def energy(x):
        return x**2 / 2 + 1e4 * (x < 0) * x**2

    with pytest.warns(tt.ConvergenceWarning, match="rises too steeply.*method='auto'"):
        tt.sample(lambda x: energy(x).sum(1), 1, method="tula", draws=300, seed=0, **options)
    assert_moment(tt.sample(lambda x: energy(x).sum(1), 1, draws=300, seed=0).values, quadrature(energy, lambda x: x))


def test_tula_takes_a_kink_for_no_jump():
    assert_moment(tt.sample(lambda x: 1e4 * x.abs().sum(1), 2, method="tula", seed=0).values.abs(), 1e-4, bias=1e-5)


def test_tula_says_when_its_steps_leap_over_the_support():
    with pytest.warns(tt.ConvergenceWarning, match="steps are too long"):
        tt.sample(lambda x: -(1 - 1e4 * x**2).log().sum(1), init=torch.zeros(128, 1), method="tula", dt=0.01, seed=0)


@pytest.mark.parametrize(
    ("energy", "options"),
    [
        (lambda x: gaussian(x[:, :1]) + gaussian(x[:, 1:] - 2.0**40), {"init": torch.tensor([[0, 2.0**40]] * 16)}),
        (gaussian, {"init": torch.ones(16, 2), "method": "tula", "dt": 1e-20}),
        (gaussian, {"init": torch.ones(16, 2), "method": "tmala", "dt": 1e-20, "draws": 2}),
    ],
)
def test_draws_that_are_all_equal_say_so(energy, options):
    with pytest.warns(tt.ConvergenceWarning, match="every draw of x.* equals"):
        tt.sample(energy, seed=0, **{"draws": 100} | options)
