"""What an energy goes on to do with a masked element gives the right answer, a warning or a refusal."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.distributions import constraints

import tamed_torch as tt
from tamed_torch.sampling import supports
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
