"""Each script in examples/ runs without a warning of ours, draws its picture, and finds what it says."""

import math
import runpy

import pytest
import torch

from tests.helpers import ROOT, assert_mean

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "error::tamed_torch.TamingWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def script(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("MPLBACKEND", "agg")
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return names

    return script


def test_the_posterior_is_that_of_quadrature(run):
    names = run("posterior")
    grid = torch.cartesian_prod(torch.linspace(-0.2, 0.8, 200), torch.linspace(4e-5, 8e-5, 200)).double()
    weights = (-names["energy"]({"intercept": grid[:, 0], "slope": grid[:, 1]})).softmax(0)
    assert_mean(names["draws"].values.mean(1), weights @ grid)


def test_the_latent_sde_learns_two_wells_on_the_fused_engine(run, kernel_steps):
    names = run("latent_sde")
    made, hidden = (names[name][:, -1].abs().quantile(torch.tensor([0.25, 0.5, 0.75])) for name in ("made", "hidden"))
    torch.testing.assert_close(made, hidden, rtol=0, atol=0.15)
    assert kernel_steps["backward"] == 40 * 2 * 60


def test_the_moved_script_keeps_the_paths_that_torchsde_loses(run):
    names = run("from_torchsde")
    assert not names["theirs"].isfinite().all() and (names["ours"] > 0).all()
    assert_mean(names["ours"][-1] / 1e6, 1 - 0.4**2 / 6, bias=20 * math.exp(-9))  # The mean of its Gamma law.


def test_the_escape_times_are_those_of_quadrature(run):
    names, x = run("escape"), torch.linspace(-3, 0.8, 38_001, dtype=torch.float64)
    for beta, times in zip(names["betas"], names["times"], strict=True):
        weights = (-beta * names["energy"](x[:, None])).exp()
        exact = beta * (weights.cumsum(0) / weights)[x >= -1].sum() * 1e-8
        assert_mean(times, exact, bias=0.01 * exact)


def test_the_denoised_image_is_nearer_to_the_truth_and_least_certain_in_the_patch(run):
    names = run("denoising")
    draws, is_seen = names["draws"], names["is_seen"]
    assert (draws.mean - names["truth"])[is_seen].std() < 0.5 * 0.15
    assert draws.sd[~is_seen].mean() > 1.3 * draws.sd[is_seen].mean()


def test_the_networks_band_holds_the_truth_on_the_data_and_widens_between_them(run):
    names = run("bayesian_network")
    x, mean, sd = names["grid"][:, 0], names["curves"].mean(0), names["curves"].std(0)
    on_the_data = (x.abs() > 1.1) & (x.abs() < 2.9)
    assert ((mean - (2 * x).sin()).abs() < 4 * sd)[on_the_data].all() and sd[x.abs() < 0.3].min() > 2 * sd[
        on_the_data
    ].max()
