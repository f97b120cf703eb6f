"""Only the same call goes on from a stored run."""

import shutil

import pytest
import torch
from torch import distributions as D
from torch.distributions import constraints

import tamed_torch as tt
from tamed_torch.models.energies import gaussian
from tests.helpers import ROOT

STORED = ROOT / "tests" / "stored"
ROWS = 10 * torch.special.ndtri((torch.arange(10_000) + 0.5) / 10_000)
SMALL = {"chains": 16, "seed": 0}


def posterior(y):
    return lambda x: ((y - x) ** 2).sum(1) / 200


def stretched_gamma(scale):
    return D.TransformedDistribution(D.Gamma(9.0, 2.0), D.AffineTransform(0.0, scale))


@pytest.mark.parametrize(
    ("method", "way"), [("thmc", "checkpoint"), ("thmc", "resume"), ("nuts", "checkpoint"), ("tempered", "resume")]
)
def test_shifted_data_are_refused_and_the_same_data_resume_exactly(method, way, tmp_path):
    path, options = tmp_path / "run", SMALL | {"method": method}
    tt.sample(posterior(ROWS), 1, draws=60, checkpoint=path, **options)
    more = {way: path, "draws": 100 if way == "checkpoint" else 40}
    for shift in (0.3, 0.003):
        with pytest.raises(ValueError, match="another target"):
            tt.sample(posterior(ROWS + shift), 1, **more, **options)
    whole = tt.sample(posterior(ROWS), 1, draws=100, **options)
    assert torch.equal(tt.sample(posterior(ROWS), 1, **more, **options).values, whole.values)


@pytest.mark.parametrize(("unit", "centre"), [(1, 0), (1e-5, 0), (1e5, 0), (1, 4000)])
# At the mode itself the gradient is rounding error alone, which can fail a kernel's check.
@pytest.mark.filterwarnings("ignore:a new kernel differed")
def test_other_rounding_is_no_other_target(unit, centre):
    def energy(y):
        return lambda x: (((y - x) / unit) ** 2).sum(1) / 200 - 5000

    y = unit * (ROWS + centre)
    first = tt.sample(energy(y), init=y.mean().expand(32, 1), draws=50, seed=0)
    assert tt.sample(energy(y[torch.randperm(len(y))]), resume=first, draws=10).values.shape == (32, 60, 1)
    with pytest.raises(ValueError, match="another target"):
        tt.sample(energy(y + 0.03 * unit), resume=first, draws=10)


def test_a_change_in_the_tails_or_in_a_constraint_is_refused():
    first = tt.sample(gaussian, 2, draws=20, seed=0)
    with pytest.raises(ValueError, match="energy has changed"):
        tt.sample(lambda x: gaussian(x) + (x.abs() - 4.5).relu().sum(1), resume=first)
    first = tt.sample(lambda p: p["a"] - 1, {"a": constraints.greater_than(1.0)}, draws=20, seed=0)
    with pytest.raises(ValueError, match="constraints has changed"):
        tt.sample(lambda p: p["a"] - 2, {"a": constraints.greater_than(2.0)}, resume=first)


@pytest.mark.parametrize("way", ["checkpoint", "resume"])
def test_another_dtype_or_init_is_refused(way, tmp_path):
    init, more = torch.randn(8, 2), {way: tmp_path / "run", "draws": 40}
    tt.sample(gaussian, init=init, draws=20, seed=0, checkpoint=tmp_path / "run")
    for other, words in [
        ({"init": init, "dtype": torch.float64}, "dtype=torch.float32"),
        ({"init": init.double()}, "dtype=torch.float32"),
        ({"init": init + 1}, "another init"),
    ]:
        with pytest.raises(ValueError, match=words):
            tt.sample(gaussian, **more, **other)
    with_it, without = tt.sample(gaussian, init=init.clone(), **more), tt.sample(gaussian, **more)
    assert torch.equal(with_it.values, without.values)


def test_data_in_another_dtype_and_a_first_init_are_refused():
    first = tt.sample(posterior(ROWS), 1, draws=20, **SMALL)
    with pytest.raises(ValueError, match=r"this call's is torch\.float64"):
        tt.sample(posterior(ROWS.double()), resume=first)
    with pytest.raises(ValueError, match="another init"):
        tt.sample(posterior(ROWS), resume=first, init=torch.zeros(16, 1))


@pytest.mark.parametrize("release", ["0.1", "0.2"])
@pytest.mark.parametrize(
    ("name", "target", "other"),
    [("rows", posterior(ROWS), posterior(ROWS + 0.3)), ("gamma", stretched_gamma(2.0), stretched_gamma(2.2))],
)
def test_runs_of_earlier_releases_resume_and_migrate(release, name, target, other, tmp_path):
    """Each file holds 10 draws, and beside it are the next 4 as its own release made them."""
    path = shutil.copy(STORED / f"run-{name}-{release}.safetensors", tmp_path / "run")
    expected = torch.load(STORED / "runs-continued.pt")[f"{name}-{release}"]
    with pytest.raises(ValueError, match="another target"):
        tt.sample(other, checkpoint=path, draws=12)
    tt.sample(target, checkpoint=path, draws=12)
    assert tt.Draws.load(path)._settings["version"] == 2
    with pytest.raises(ValueError, match="another target"):
        tt.sample(other, checkpoint=path, draws=14)
    torch.testing.assert_close(tt.sample(target, checkpoint=path, draws=14).values, expected, rtol=1e-3, atol=1e-3)


def test_an_init_that_an_earlier_release_did_not_record_brings_a_warning():
    with pytest.warns(UserWarning, match="does not record its init"):
        tt.sample(posterior(ROWS), init=torch.zeros(16, 1), resume=STORED / "run-rows-0.2.safetensors", draws=2)


def test_an_energy_that_is_interrupted_again_still_leaves_a_checkpoint(tmp_path):
    path, options = tmp_path / "run", SMALL | {"engine": "eager", "warmup": 60, "thin": 10}

    def energy(x):
        if path.exists():
            path.unlink()
            energy.is_interrupted = True
        if getattr(energy, "is_interrupted", False):
            raise KeyboardInterrupt
        return gaussian(x)

    with pytest.raises(KeyboardInterrupt):
        tt.sample(energy, 2, draws=10, checkpoint=path, **options)
    assert path.exists()
    resumed = tt.sample(gaussian, 2, draws=10, checkpoint=path, **options)
    assert torch.equal(resumed.values, tt.sample(gaussian, 2, draws=10, **options).values)


def test_a_newer_record_is_refused():
    first = tt.sample(gaussian, 2, draws=20, **SMALL)
    first._settings["version"] += 1
    with pytest.raises(ValueError, match="upgrade"):
        tt.sample(gaussian, resume=first)
