"""Outside a distribution's support, or for an invalid argument, an element's density is zero."""

import math
import threading

import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.distributions import constraints

import tamed_torch as tt
from tamed_torch.sampling import chains
from tamed_torch.sampling.targets import supports
from tests.helpers import assert_moment

t = torch.tensor
QUICK = {"draws": 300, "seed": 0, "engine": "fused"}
SHIFTED = D.TransformedDistribution(D.Exponential(2.0), D.AffineTransform(3.0, 1.0))


@pytest.fixture(autouse=True)
def _torch_validates(monkeypatch):
    """Any use of torch.compile turns this default off for the rest of the process."""
    monkeypatch.setattr(D.Distribution, "_validate_args", True)


def grid_mean(log_density, low, high):
    x = torch.linspace(low, high, 200_001, dtype=torch.float64)
    return torch.as_tensor(log_density(x.numpy())).softmax(0) @ x


def correlation(rho):
    return torch.eye(2) + rho[..., None, None] * (1 - torch.eye(2))


class Ramp(D.Distribution):
    """The density 2x/top² on (0, top). It never asks for validation."""

    arg_constraints = {"top": constraints.positive}  # noqa: RUF012

    def __init__(self, top):
        self.top = top
        super().__init__(top.shape)

    @property
    def support(self):
        return constraints.interval(0.0, self.top)

    def log_prob(self, value):
        return (2 * value).sqrt().log() * 2 - 2 * self.top.log()


class Delayed(D.Exponential):
    def log_prob(self, value):
        return super().log_prob(value + 3)


class OwnFormula(D.TransformedDistribution):
    def __init__(self, rate):
        super().__init__(D.Gumbel(-rate.log(), 1.0), D.ExpTransform())
        self.rate = rate

    def log_prob(self, value):
        return -2 * value.log() - 1 / (self.rate * value) - self.rate.log()


class Folded(D.Normal):
    support = constraints.positive

    def log_prob(self, value):
        return torch.logaddexp(super().log_prob(value), super().log_prob(-value))


@pytest.mark.parametrize("options", [{}, {"engine": "eager", "chains": 32, "draws": 150}], ids=["fused", "eager"])
def test_a_pareto_scale_stays_below_the_data(options):
    y = t([2.3, 2.9, 2.1, 4.0, 2.6, 3.3])

    def energy(p):
        return -D.Pareto(p["s"][:, None], 3.0).log_prob(y).sum(1) - D.LogNormal(0.5, 0.25).log_prob(p["s"])

    truth = grid_mean(lambda s: stats.lognorm.logpdf(s, 0.25, scale=math.exp(0.5)) + 18 * t(s).log().numpy(), 0.5, 2.1)
    assert_moment(tt.sample(energy, {"s": constraints.positive}, **QUICK | options)["s"], truth)


# A distribution of one parameter; a valid and an invalid parameter; and a possible and an impossible value.
FAMILIES = {
    "Normal": (lambda a: D.Normal(0.0, a), 1.0, 0.0, 0.5, None),
    "StudentT": (lambda a: D.StudentT(a), 3.0, -2.0, 0.5, None),
    "Exponential": (D.Exponential, 2.0, -1.0, 0.5, -1.0),
    "Gamma": (lambda a: D.Gamma(a, a), 2.0, 0.0, 0.5, -1.0),
    "Chi2": (D.Chi2, 2.0, 0.0, 0.5, -1.0),
    "Beta": (lambda a: D.Beta(a, 2.0), 2.0, 0.0, 0.5, 1.5),
    "LogNormal": (lambda a: D.LogNormal(0.0, a), 2.0, 0.0, 0.5, 0.0),
    "HalfNormal": (D.HalfNormal, 2.0, 0.0, 0.5, -1.0),
    "HalfCauchy": (D.HalfCauchy, 2.0, -1.0, 0.5, -1.0),
    "InverseGamma": (lambda a: D.InverseGamma(a, a), 2.0, -1.0, 0.5, -1.0),
    "Weibull": (lambda a: D.Weibull(a, 1.5), 2.0, -1.0, 0.5, -1.0),
    "small Weibull": (lambda a: D.Weibull(1e-6 * a, 10.0), 2.0, -1.0, 2e-6, -1.0),
    "large Weibull": (lambda a: D.Weibull(1e6 * a, 10.0), 2.0, -1.0, 2e6, -1.0),
    "Kumaraswamy": (lambda a: D.Kumaraswamy(a, 1.5), 2.0, -1.0, 0.5, 2.0),
    "Pareto": (lambda a: D.Pareto(a, 3.0), 2.0, -1.0, 2.5, 1.0),
    "GeneralizedPareto": (lambda a: D.GeneralizedPareto(0.0, a, -0.5), 1.0, -1.0, 0.5, 3.0),
    "Uniform": (lambda a: D.Uniform(0.0, a), 2.0, -1.0, 0.5, 3.0),
    "Poisson": (D.Poisson, 2.0, -1.0, 1.0, -1.0),
    "Bernoulli": (lambda a: D.Bernoulli(a), 0.3, 1.5, 1.0, -1.0),
    "Binomial": (lambda a: D.Binomial(5, a), 0.3, -0.5, 1.0, 6.0),
    "NegativeBinomial": (lambda a: D.NegativeBinomial(a, logits=t(0.2)), 2.0, -1.0, 1.0, -1.0),
    "Categorical": (lambda a: D.Categorical(torch.stack([a, 1 - a], -1)), 0.3, 1.5, 1.0, 2.0),
    "Dirichlet": (lambda a: D.Dirichlet(torch.stack([a, a], -1)), 2.0, 0.0, [0.4, 0.6], [-0.5, 1.5]),
    "Independent": (lambda a: D.Independent(D.Exponential(torch.stack([a, a], -1)), 1), 2.0, -1.0, [1.0, 2], [1.0, -2]),
    "scale_tril": (
        lambda a: D.MultivariateNormal(torch.zeros(2), scale_tril=a[..., None, None] * torch.eye(2)),
        *(2.0, -1.0, [1.0, 2], None),
    ),
    "covariance": (lambda a: D.MultivariateNormal(torch.zeros(2), correlation(a)), 0.5, 1.0, [1.0, 2], None),
    "precision": (lambda a: D.MultivariateNormal(torch.zeros(2), None, correlation(a)), 0.5, -3.0, [1.0, 2], None),
    "Wishart": (lambda a: D.Wishart(t(4.0), correlation(a)), 0.5, 2.0, [[1.0, 0], [0, 1]], [[-1.0, 0], [0, -1]]),
    "shifted LogNormal": (
        lambda a: D.TransformedDistribution(D.Normal(0.0, a), [D.ExpTransform(), D.AffineTransform(3.0, -1.0)]),
        *(2.0, -1.0, 2.0, 4.0),
    ),
    "mixture": (
        lambda a: D.MixtureSameFamily(
            D.Categorical(torch.stack([a, 1 - a], -1)), D.Gamma(t([2.0, 3]).expand(*a.shape, 2), 1.0)
        ),
        *(0.3, 1.5, 1.0, -1.0),
    ),
    "expanded": (lambda a: D.Exponential(a).expand(a.shape), 2.0, -1.0, 0.5, -1.0),
    "validate_args=True": (lambda a: D.Exponential(a, validate_args=True), 2.0, -1.0, 0.5, -1.0),
    "subclass": (Ramp, 2.0, -1.0, 0.5, -1.0),
    "subclass that shifts": (Delayed, 2.0, -1.0, -2.0, -4.0),
}  # fmt: skip


@pytest.mark.parametrize("name", FAMILIES)
def test_only_the_impossible_element_is_masked_and_no_gradient_is_nan(name):
    build, valid, invalid, possible, impossible = FAMILIES[name]
    a = t([valid, invalid, valid], requires_grad=True)
    value = t([possible, possible, possible if impossible is None else impossible], requires_grad=True)
    with supports.enforced():
        got = build(a).log_prob(value)
    alone = t(valid, requires_grad=True)
    expected = build(alone).log_prob(t(possible))
    torch.testing.assert_close(
        got, torch.stack([expected, t(-math.inf), expected if impossible is None else t(-math.inf)])
    )
    gradients = torch.autograd.grad(torch.logaddexp(got, t(0.0)).sum(), [a, value], materialize_grads=True)
    assert all(gradient.isfinite().all() and not gradient[1].any() for gradient in gradients)
    torch.testing.assert_close(gradients[0][0], torch.autograd.grad(torch.logaddexp(expected, t(0.0)), alone)[0])


def test_a_subclass_may_call_its_parent_outside_its_own_support():
    with supports.enforced():
        got = Folded(1.0, 1.0).log_prob(t([0.5, -0.5]))
    torch.testing.assert_close(got, t(stats.foldnorm.logpdf([0.5, -0.5], 1)).float())


def test_a_transformed_subclass_with_its_own_formula_keeps_the_transforms_range():
    with supports.enforced():
        assert OwnFormula(t(1.0)).log_prob(t([1.0, -1])).tolist() == [-1, -math.inf]


def test_a_subclass_that_sums_over_an_undeclared_axis_and_is_defined_late():
    with supports.enforced():

        class Summed(D.Distribution):
            arg_constraints, support = {"rate": constraints.positive}, constraints.positive

            def __init__(self, rate):
                self.rate = rate
                super().__init__()

            def log_prob(self, x):
                return (self.rate.log() - self.rate * x).sum(-1)

        got = Summed(t([[1.0], [1], [-1]])).log_prob(x=t([[1.0, 2, 3], [1, -2, 3], [1, 2, 3]]))
    assert got.tolist() == [-6, -math.inf, -math.inf]


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        (D.Exponential(2.0), stats.expon(scale=0.5)),
        (D.Pareto(1.0, 3.0), stats.pareto(3)),
        (SHIFTED, stats.expon(3, 0.5)),
        (D.TransformedDistribution(D.Normal(0.0, 1.0), [D.ExpTransform(), D.AffineTransform(1.0, 2.0)]),
         stats.lognorm(1, 1, 2)),
    ],
)  # fmt: skip
def test_a_cdf_is_zero_below_the_support(distribution, reference):
    x = t([-1.0, 0.5, 2, 3.5])
    with supports.enforced():
        torch.testing.assert_close(distribution.cdf(x), t(reference.cdf(x)).float())


def test_soft_labels_loose_simplices_and_an_opt_out_are_left_alone():
    def values():
        return [
            D.Bernoulli(logits=t(0.3), validate_args=validate).log_prob(t(0.25)),
            D.Poisson(2.0, validate_args=validate).log_prob(t(1.5)),
            D.Dirichlet(t([2.0, 3]), validate_args=validate).log_prob(t([0.4, 0.601])),
            D.Exponential(2.0, validate_args=False).expand((1,)).log_prob(t(-1.0)),
        ]

    validate = False
    expected, validate = values(), None
    with supports.enforced():
        torch.testing.assert_close(values(), expected)


INVERSE = D.PowerTransform(t(-1.0))
BOUND = D.Exponential(2.0).log_prob
RAMPS = D.MixtureSameFamily(D.Categorical(t([0.25, 0.75])), Ramp(t([1.0, 3])))
BOXES = D.MixtureSameFamily(D.Categorical(t([0.25, 0.75])), D.Uniform(t([0.0, 1]), t([2.0, 4])))


@pytest.mark.parametrize(
    ("energy", "mean"),
    [
        (lambda x: -SHIFTED.log_prob(x[:, 0] + 3), 0.5),
        (lambda x: -BOUND(x).sum(1), 0.5),
        (lambda x: -Ramp(t(3.0)).log_prob(x[:, 0]), 2),
        (lambda x: -torch.logaddexp(D.Gamma(3.0, 2.0).log_prob(x), D.Normal(-1.0, 1.0).log_prob(x)).sum(1), 0.25),
        (lambda x: -torch.where(x > 0, D.Weibull(2.0, 1.0).log_prob(x), D.HalfNormal(1.0).log_prob(-x)).sum(1),
         (2 - (2 / math.pi) ** 0.5) / 2),
        (lambda x: -RAMPS.log_prob(x[:, 0]), 5 / 3),
        (lambda x: -D.Laplace(0.0, x[:, 0]).log_prob(t(0.0)) + x[:, 0] - 3 * x[:, 0].abs().log(), 3),
    ],
    ids=["captured", "bound method", "subclass", "logaddexp", "where", "mixture", "argument"],
)  # fmt: skip
def test_masked_energies_fuse_and_are_right(energy, mean):
    assert_moment(tt.sample(energy, 1, **QUICK).values, mean)


def test_a_mixture_keeps_its_other_part_where_a_covariance_is_not_definite():
    def energy(x):
        pair = D.MultivariateNormal(torch.zeros(2), correlation(x[:, 0])).log_prob(t([1.0, 0]))
        return x[:, 0] ** 2 / 2 - torch.logaddexp(pair, t(-1.0))

    def log_density(rho):
        pair = (-0.5 / (1 - rho**2)).exp() / (2 * math.pi * (1 - rho**2).sqrt())
        return -(rho**2) / 2 + (torch.where(rho.abs() < 0.9999, pair, 0) + math.exp(-1)).log()

    values = tt.sample(energy, 1, **QUICK).values
    grid = torch.linspace(-8, 8, 16_000, dtype=torch.float64)
    assert_moment(values.abs() > 1, log_density(grid).softmax(0)[grid.abs() > 1].sum())


def test_a_sum_of_parts_that_are_all_impossible_leaves_the_rest_of_a_mixture():
    def energy(p):
        x, w = p["x"], p["w"]
        inner = torch.logaddexp(w.log() + D.Gamma(3.0, 2.0).log_prob(x), (1 - w).log() + D.Gamma(4.0, 2.0).log_prob(x))
        return -torch.logaddexp(inner, D.Normal(-1.0, 1.0).log_prob(x))

    assert_moment(tt.sample(energy, {"x": (), "w": constraints.unit_interval}, **QUICK).values, [0.375, 0.5])


def test_masks_fuse_for_an_energy_of_one_point():
    assert_moment(tt.sample(lambda x: -D.Exponential(2.0).log_prob(x), 1, batched=False, **QUICK).values, 0.5)


@pytest.mark.parametrize(
    ("target", "mean"),
    [
        (SHIFTED, 3.5),
        (D.TransformedDistribution(D.Beta(2.0, 6.0), D.AffineTransform(t([1.0, 4000]), t([-2.0, 4]))), [0.5, 4001]),
        (D.TransformedDistribution(D.Gamma(t([4.0, 4]), 8.0), D.AffineTransform(1.0, t([-1.0, 1]))), [0.5, 1.5]),
        (D.TransformedDistribution(D.Exponential(4.0), D.ComposeTransform([D.ExpTransform(), INVERSE])), 0.8),
        (BOXES, 2.125),
    ],
    ids=["shifted", "flipped", "both ways", "composed", "mixture"],
)  # fmt: skip
def test_a_composite_target_gets_its_true_support(target, mean):
    assert_moment(tt.sample(target, method="thmc", **QUICK).values, mean)


@pytest.mark.filterwarnings("error::UserWarning")
def test_with_torchs_default_off_masks_still_apply_or_a_warning_comes():
    D.Distribution.set_default_validate_args(False)
    plain, expanded = D.Exponential(2.0), D.Exponential(2.0).expand((1,))
    assert_moment(tt.sample(lambda x: -plain.expand((1,)).log_prob(x).sum(1), 1, **QUICK).values, 0.5)
    with pytest.raises(UserWarning, match=r"outside its support.*set_default_validate_args"):
        tt.sample(lambda x: -expanded.log_prob(x).sum(1), 1, **QUICK)
    D.Distribution.set_default_validate_args(True)
    expanded = D.Exponential(2.0).expand((1,))
    assert_moment(tt.sample(lambda x: -expanded.log_prob(x).sum(1), 1, **QUICK).values, 0.5)


def test_chains_that_a_wall_slows_name_it():
    prior = D.Exponential(2.0)
    with pytest.warns(tt.ConvergenceWarning, match=r"wall slows.*dim=\{name: constraint"):
        tt.sample(lambda x: -prior.log_prob(x).sum(1), init=torch.ones(128, 20), **QUICK)
    declared = tt.sample(lambda p: -prior.log_prob(p["x"]).sum(1), {"x": (20, constraints.positive)}, **QUICK)
    assert_moment(declared.values, 0.5)


def test_impossible_data_are_named():
    with pytest.raises(ValueError, match=r"support of Bernoulli.*validate_args=False"):
        tt.sample(lambda x: x[:, 0] ** 2 - D.Bernoulli(logits=x).log_prob(t([1.0, -1])).sum(1), 1)


def test_an_ordinary_posterior_costs_no_more_than_without_checks(monkeypatch):
    y, costs, build = torch.rand(50), [], chains.Chains._build
    monkeypatch.setattr(chains.Chains, "_build", lambda self: (build(self), costs.append(self.step_cost)))
    for options in ({}, {"validate_args": False}):

        def energy(p, options=options):
            prior = D.HalfCauchy(1.0, **options).log_prob(p["sd"]) + D.Normal(0.0, 1.0, **options).log_prob(p["mean"])
            rows = D.Normal(p["mean"][:, None], p["sd"][:, None], **options).log_prob(y)
            rate = 2 * p["sd"] / p["mean"].exp()
            return -prior - (rows + D.Gamma(2.0, rate[:, None], **options).log_prob(y)).sum(1)

        tt.sample(energy, {"mean": (), "sd": constraints.positive}, **QUICK)
    assert costs[0] == costs[-1] > 0


def test_torch_is_as_it_was_afterwards_and_on_other_threads():
    code, outcomes, kept = D.Exponential.log_prob.__code__, [], []

    def validates(distribution):
        try:
            distribution.log_prob(t(-1.0))
        except ValueError:
            return True
        return False

    def energy(x):
        kept.append(D.Exponential(t(1.0)).expand((1,)))
        thread = threading.Thread(target=lambda: outcomes.append(validates(D.Exponential(1.0))))
        thread.start()
        thread.join()
        raise KeyError("stop")

    with pytest.raises(KeyError):
        tt.sample(energy, 1)
    assert outcomes and all(outcomes) and validates(kept[0]) and validates(D.Exponential(1.0))
    assert D.Exponential.log_prob.__code__ is code and vars(D.Distribution)["_validate_args"] is True
