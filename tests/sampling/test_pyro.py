"""Pyro models give their known posteriors, on the fused engine."""

import pickle

import arviz
import numpy as np
import pytest
import torch
from scipy import stats

import tamed_torch as tt
from tests.helpers import assert_moment, needs_torchscript

needs_torchscript()
pyro = pytest.importorskip("pyro")
dist, poutine, LocScaleReparam = (
    pyro.distributions,
    pyro.poutine,
    pytest.importorskip("pyro.infer.reparam").LocScaleReparam,
)

EFFECTS, ERRORS = torch.tensor([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])


def schools(errors, effects=None):
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        theta = pyro.deterministic("theta", mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0)))
        pyro.sample("y", dist.Normal(theta, errors), obs=effects)


def test_eight_schools_fuses_resumes_and_gives_arviz_its_log_likelihood():
    target = tt.from_pyro(schools, ERRORS, effects=EFFECTS)
    draws = tt.sample(target, chains=32, draws=300, seed=0)
    assert draws.info["engine"] == "fused" and draws["z"].shape == (32, 300, 8)
    assert_moment(draws["tau"], 3.6, bias=0.03)
    data, theta = draws.to_arviz(), draws["mu"][..., None] + draws["tau"][..., None] * draws["z"]
    assert list(data.log_likelihood.data_vars) == ["y"]
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm(theta, ERRORS).logpdf(EFFECTS), rtol=1e-4)
    assert arviz.loo(data).elpd_loo == pytest.approx(-30.7, abs=0.2) if arviz.__version__ < "1" else arviz.loo(data)
    first = pickle.loads(pickle.dumps(tt.sample(target, chains=32, draws=100, seed=0)))
    assert torch.equal(tt.sample(target, resume=first, draws=200).values, draws.values)


def test_scales_masks_factors_conditioning_and_a_simplex():
    y = torch.tensor([1.0, 3, float("nan"), 2], dtype=torch.float64)

    def model():
        mean = pyro.sample("mean", dist.Normal(y.new_zeros(()), 1.0))
        shares = pyro.sample("shares", dist.Dirichlet(y.new_ones(3)))
        pyro.factor("more", 2 * shares[0].log())
        with pyro.plate("data", 4), poutine.scale(scale=2.0), poutine.mask(mask=~y.isnan()):
            pyro.sample("y", dist.Normal(mean, 1.0))

    draws = tt.sample(tt.from_pyro(poutine.condition(model, {"y": y.nan_to_num(50)})), draws=200, seed=0)
    assert draws.values.dtype == torch.float64
    assert_moment(draws.values, [12 / 7, 0.6, 0.2, 0.2])


def test_a_support_that_depends_on_another_site():
    def model():
        width = pyro.sample("width", dist.Gamma(20.0, 2.0))
        pyro.sample("x", dist.Uniform(0.0, width))

    assert_moment(tt.sample(tt.from_pyro(model), thin=4, draws=300, seed=0).values, [10, 5])


def discrete():
    pyro.sample("coin", dist.Bernoulli(0.5))


def subsampled():
    with pyro.plate("data", 10, subsample_size=3):
        pyro.sample("x", dist.Normal(0.0, 1.0))


def branching():
    if pyro.sample("x", dist.Normal(0.0, 1.0)) > 0:
        pyro.sample("y", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("model", "message"),
    [(discrete, "'coin' has support"), (subsampled, "subsample"), (branching, "same on every"), (lambda: 0, "nothing")],
)
def test_a_model_that_cannot_be_sampled_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        tt.from_pyro(model)


def test_a_model_that_has_changed_gives_no_log_likelihood():
    effects = EFFECTS.clone()
    draws = tt.sample(tt.from_pyro(schools, ERRORS, effects), ess=400, seed=0)
    effects += 10
    with pytest.warns(UserWarning, match="have changed since these draws were made"):
        data = draws.to_arviz()
    assert not hasattr(data, "log_likelihood")
    np.testing.assert_array_equal(data.observed_data["y"], EFFECTS)


def test_a_branch_in_python_is_named_as_slow():
    def model():
        pyro.sample("b", dist.Normal(2.0 if pyro.sample("a", dist.Normal(0.0, 1.0)) > 0 else 0.0, 1.0))

    with pytest.warns(tt.FallbackWarning, match="torch.where"):
        tt.from_pyro(model)


def test_gaps_in_the_data_are_imputed():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=torch.tensor([1.0, 0, 5]), obs_mask=torch.arange(3) != 1)

    draws = tt.sample(tt.from_pyro(model), ess=4000, seed=0)
    torch.testing.assert_close(draws.mean, torch.full((4,), 2.0), atol=4 * (4 / 3 / 4000) ** 0.5, rtol=0)
    torch.testing.assert_close(draws.sd**2, torch.tensor([1, 4, 4, 4]) / 3, rtol=4 * (2 / 2000) ** 0.5, atol=0)
    data = draws.to_arviz()
    assert data.log_likelihood["y_observed"].shape[2:] == (2,)
    assert data.observed_data["y_observed"].values.tolist() == [1, 5]


def test_a_reparametrised_site_is_no_observation_and_an_angle_stays_on_its_circle():
    @poutine.reparam(config={"theta": LocScaleReparam(0.0)})
    def model():
        pyro.sample("angle", dist.VonMises(0.0, 2.0))
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(1.0, 2.0)), 1.0), obs=torch.tensor(0.5))

    draws = tt.sample(tt.from_pyro(model), ess=2000, seed=0)
    assert list(draws.to_arviz().log_likelihood.data_vars) == ["y"]
    assert abs(draws["angle"].square().mean() - stats.vonmises(2).expect(np.square)) < 4 * 1.3 / 2000**0.5
