"""Every sampler kernel finds a posterior that is known in closed form, and a new kernel needs only one row."""

import runpy

import pytest
import torch

import tamed_torch as tt
from tamed_torch.models.energies import gaussian
from tamed_torch.sampling.kernels import KERNELS
from tests.helpers import ROOT, assert_moment


@pytest.mark.parametrize("method", KERNELS)
def test_a_conjugate_regression_has_its_exact_mean_and_covariance(method):
    design = torch.randn(40, 3) @ torch.tensor([[1.0, 0.9, 0], [0, 0.4, 0], [0, 0, 10]])
    y = design @ torch.tensor([1.0, -2, 0.5]) + torch.randn(40)
    precision = design.T @ design + torch.eye(3)
    mean = torch.linalg.solve(precision, design.T @ y)

    def energy(weights):
        return gaussian(y - weights @ design.T) + gaussian(weights)

    draws = tt.sample(energy, 3, chains=64, draws=300, method=method, seed=0)
    whitened = (draws.values - mean) @ torch.linalg.cholesky(precision)
    assert_moment(whitened, 0.0)
    bias = 0 if KERNELS[method].is_exact else 0.05
    assert_moment(whitened[..., None] * whitened[..., None, :], torch.eye(3), bias=bias)


def test_the_documented_kernel_samples_a_gaussian_and_resumes(engine, monkeypatch):
    example = runpy.run_path(str(ROOT / "docs" / "extending" / "sampler_kernel.py"))
    monkeypatch.setitem(KERNELS, "walk", example["RandomWalk"])
    options = {"chains": 128, "method": "walk", "engine": engine, "seed": 0}

    def energy(x):
        return gaussian((x - 3) / 2)

    draws = tt.sample(energy, 2, draws=60, **options)
    assert_moment(torch.cat([draws.values, (draws.values - 3) ** 2], 2), [3, 3, 4, 4])
    assert (draws.info["method"], draws.info["engine"], draws.info["iterations"]) == ("walk", engine, 600)
    assert draws.info["acceptance"] == pytest.approx(example["BEST_ACCEPTANCE"], abs=0.03)
    resumed = tt.sample(energy, resume=tt.sample(energy, 2, draws=40, **options), draws=20)
    assert torch.equal(resumed.values, draws.values)
