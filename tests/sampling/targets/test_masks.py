"""What an energy goes on to do with a masked element gives the right answer, a warning or a refusal."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.distributions import constraints

import tamed_torch as tt
from tamed_torch.sampling.targets import supports
from tests.helpers import assert_moment

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.ConvergenceWarning")
t = torch.tensor
QUICK = {"draws": 300, "seed": 0, "engine": "fused"}
EAGER = {"draws": 150, "seed": 0, "engine": "eager", "chains": 32}
EVENTS, TIMES = t([1.0, 1, 0, 1]), t([2.3, 2.9, 1.5, 4.0])


@pytest.fixture(autouse=True)
def _torch_validates(monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", True)


def grid_mean(log_density, low, high):
    x = np.linspace(low, high, 100_001)[1:]
    return float(t(log_density(x)).softmax(0) @ t(x))


@pytest.mark.parametrize("options", [QUICK, EAGER, QUICK | {"batched": False}], ids=["fused", "eager", "one point"])
def test_censoring_by_indicators(options):
    def energy(p):
        d = D.Pareto(p["s"][..., None], 2.0)
        return p["s"] - (EVENTS * d.log_prob(TIMES) + (1 - EVENTS) * (1 - d.cdf(TIMES)).log()).sum(-1)

    truth = grid_mean(lambda s: 6 * np.log(s) + stats.pareto.logsf(1.5, 2, scale=s) - s, 0, 2.3)
    assert_moment(tt.sample(energy, {"s": constraints.positive}, **options)["s"], truth)


def test_a_hurdle():
    y = t([0.0, 0, 1.2, 3, 0.4])
    draws = tt.sample(lambda x: x[:, 0] ** 2 / 2 - ((y > 0) * D.LogNormal(x, 1.0).log_prob(y)).sum(1), 1, **QUICK)
    assert_moment(draws.values, math.log(1.44) / 4)


@pytest.mark.parametrize(
    "weigh",
    [
        lambda terms, w: (terms * w).sum(),
        lambda terms, w: -torch.mul(w.bool(), -terms / 2).sum() * 2,
        lambda terms, w: terms.clone().mul_(w).sum(),
        lambda terms, w: w.clone().mul_(terms).sum(),
        lambda terms, w: terms @ w,
        lambda terms, w: (torch.stack([terms, terms], 1).T @ w).mean(),
        lambda terms, w: sum(weight * term for weight, term in zip(w.tolist(), terms, strict=True)),
    ],
)
def test_a_zero_weight_drops_the_value_and_the_gradient(weigh):
    rate = t([2.0, 2], requires_grad=True)
    with supports.enforced():
        terms = D.Exponential(rate).log_prob(t([1.0, -1]))
        total, impossible = weigh(terms, t([1.0, 0])), weigh(terms, t([1.0, 1]))
    assert type(total) is type(terms) is torch.Tensor and impossible == -math.inf
    torch.testing.assert_close(total, t(math.log(2) - 2))
    assert torch.autograd.grad(total, rate)[0].tolist() == [-0.5, 0]


@pytest.mark.parametrize("method", ["thmc", "nuts", "tempered"])
def test_a_nan_that_a_mask_causes_brings_a_warning(method):
    def energy(p, drop=lambda terms: terms):
        return p["s"] - torch.einsum("cn,n->c", drop(D.Pareto(p["s"][:, None], 2.0).log_prob(TIMES)), EVENTS)

    options = QUICK | {"dim": {"s": constraints.positive}, "method": method, "chains": 16}
    with pytest.warns(tt.ConvergenceWarning, match=r"energy is NaN.*torch\.where"):
        tt.sample(energy, **options)
    if method == "thmc":
        mended = tt.sample(lambda p: energy(p, lambda terms: torch.where(EVENTS > 0, terms, 0.0)), **options)
        assert_moment(mended["s"], grid_mean(lambda s: 6 * np.log(s) - s, 0, 2.3))


def test_a_nan_at_a_real_wall_brings_no_warning():
    draws = tt.sample(lambda x: -(D.Exponential(1.0).log_prob(x) + 2 * x.log()).sum(1), 1, **QUICK)
    assert_moment(draws.values, 3)


def test_a_nan_gradient_that_cuts_the_target_brings_a_warning():
    with pytest.warns(tt.ConvergenceWarning, match=r"finite but its gradient is not.*torch\.where"):
        tt.sample(lambda x: (x**2 / 2 + torch.where(x > -1, (x + 1).sqrt() ** 3, 0.0)).sum(1), 1, **QUICK)


def test_a_nan_gradient_at_every_start_is_explained():
    y = t([1.0, math.nan, 2])
    ok = ~y.isnan()
    with pytest.raises(ValueError, match=r"though the energy is.*formula's input"):
        tt.sample(lambda x: -torch.where(ok, D.Normal(x, 1.0).log_prob(y), 0.0).sum(1), 1)
    mended = tt.sample(
        lambda x: -torch.where(ok, D.Normal(x, 1.0).log_prob(torch.where(ok, y, 1.0)), 0.0).sum(1), 1, **QUICK
    )
    assert_moment(mended.values, 1.5)


@pytest.mark.filterwarnings("ignore::tamed_torch.FallbackWarning", "ignore:Low df")
def test_a_part_of_a_mixture_that_cannot_be_built_brings_a_warning():
    def energy(x):
        part = D.Wishart(x[:, 0] + 3, torch.eye(2)).log_prob(torch.eye(2))
        return x[:, 0] ** 2 / 2 - torch.logaddexp(part, t(-3.0))

    def mended(x):
        valid = x[:, 0] > -2
        part = D.Wishart(torch.where(valid, x[:, 0] + 3, 3.0), torch.eye(2)).log_prob(torch.eye(2))
        return x[:, 0] ** 2 / 2 - torch.logaddexp(torch.where(valid, part, -math.inf), t(-3.0))

    options = EAGER | {"chains": 8, "warmup": 60, "draws": 100}
    with pytest.warns(tt.ConvergenceWarning, match=r"Wishart with an invalid argument.*mixture"):
        tt.sample(energy, 1, **options)
    assert tt.sample(mended, 1, **options).values.min() < -2


class Shifted(D.Exponential):
    def log_prob(self, value):
        return super().log_prob(value + 2)


class ShiftedSamples(D.Exponential):
    def log_prob(self, value):
        return -(value + 2)

    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape) - 2


@pytest.mark.parametrize(
    "target",
    [
        Shifted(1.0),
        ShiftedSamples(1.0),
        D.Independent(Shifted(torch.ones(2)), 1),
        lambda x: -ShiftedSamples(1.0).log_prob(x[:, 0]),
    ],
)
def test_an_inherited_support_that_is_too_small_is_refused(target):
    with pytest.raises(ValueError, match=r"Shifted\w* overrides log_prob but inherits the support.*its own `support`"):
        tt.sample(target, 1, **QUICK)


def test_a_subclass_whose_support_holds_it_is_sampled():
    class Declared(ShiftedSamples):
        support = constraints.greater_than(-2.0)

    class Squared(D.Exponential):
        def log_prob(self, value):
            return 2 * super().log_prob(value)

    class Unnormalised(D.Exponential):
        def log_prob(self, value):
            return -self.rate * value

    for batched in (True, False):
        draws = tt.sample(lambda x: -Unnormalised(2.0).log_prob(x[..., 0]), 1, batched=batched, **QUICK)
        assert_moment(draws.values, 0.5)
    assert_moment(tt.sample(Declared(1.0), **QUICK).values, -1)
    assert_moment(tt.sample(Squared(1.0), **QUICK).values, 0.5)


def test_a_divergence_keeps_a_scale_positive():
    draws = tt.sample(lambda x: 3 * D.kl_divergence(D.Normal(0.0, x[:, 0]), D.Normal(0.0, 1.0)), 1, **QUICK)
    assert_moment(draws.values, stats.chi(4, scale=3**-0.5).mean())


def isotropic(a):
    return D.MultivariateNormal(torch.ones(2), a[..., None, None] * torch.eye(2))


@pytest.mark.parametrize(
    "quantity",
    [
        lambda a: D.kl_divergence(p=D.Normal(0.0, 1.0), q=D.Normal(0.0, a)),
        lambda a: D.kl_divergence(isotropic(a), isotropic(t(1.0))),
        lambda a: D.kl_divergence(*(D.Independent(D.Normal(0.0, b[..., None]), 1) for b in (a, t(1.0)))),
        lambda a: D.Bernoulli(a).entropy(),
        lambda a: D.Beta(a, 2.0).entropy(),
        lambda a: D.Normal(0.0, a).icdf(t(0.9)),
        lambda a: D.LogNormal(0.0, a).icdf(t(0.9)),
        lambda a: D.Gamma(a, 2.0).mean,
        lambda a: D.Normal(0.0, a).variance,
        lambda a: D.Poisson(a).stddev,
        lambda a: D.Dirichlet(torch.stack([a, a * a, a * a], -1)).mean,
        lambda a: isotropic(a).variance,
    ],
)
def test_what_is_derived_from_an_invalid_argument_is_nan(quantity):
    with supports.enforced():
        got = quantity(t([0.5, -0.5]))
    torch.testing.assert_close(got[0], quantity(t(0.5)))
    assert got[1].isnan().all()


@pytest.mark.parametrize(("wall", "height"), [(2, 1e6), (3, 1e6), (3, -1e6)])
def test_tula_finds_a_jump_that_few_draws_cross(wall, height):
    with pytest.warns(tt.ConvergenceWarning, match=r"jumps by 1e\+06"):
        tt.sample(lambda x: x[:, 0] ** 2 / 2 + height * (x[:, 0] > wall), 1, method="tula", seed=0)


@pytest.mark.parametrize("options", [QUICK, EAGER], ids=["fused", "eager"])
def test_an_energy_may_change_its_argument_in_place(options):
    def energy(p):
        p["x"] -= 1
        p["s"] *= 2
        return p["x"] ** 2 / 2 + p["s"]

    assert_moment(tt.sample(energy, {"x": (), "s": constraints.positive}, **options).values, [1, 0.5])


def test_a_transform_with_no_jacobian_is_named():
    with pytest.raises(NotImplementedError, match=r"AbsTransform has no.*Sample the base"):
        tt.sample(D.TransformedDistribution(D.Normal(0.0, 1.0), D.AbsTransform()))


def test_a_nan_gradient_is_named_though_the_last_start_has_no_energy():
    def energy(x):
        d = D.Exponential(x[:, 0].exp())
        return 2 * x[:, 0] ** 2 - (d.cdf(t(math.inf)) - d.cdf(t(1.0))).log()

    with pytest.raises(ValueError, match="though the energy is"):
        tt.sample(energy, 1, chains=32, seed=0)


def test_a_wall_for_the_whole_batch_is_named():
    with pytest.raises(ValueError, match=r"whole batch.*torch\.where"):
        tt.sample(lambda x: torch.full((len(x),), math.inf) if (x < 0).any() else x[:, 0], 1, seed=0)
    assert_moment(tt.sample(lambda x: torch.where((x < 0).any(1), math.inf, x[:, 0]), 1, **QUICK).values, 1)


def test_a_step_that_underflows_is_refused():
    with pytest.raises(ValueError, match=r"underflows in torch\.float32"):
        tt.sample(lambda x: x[:, 0] ** 2, 1, dt=1e-30)
