"""`keep` stores less of the same run, and every coordinate still gets its moments and its check."""

import math
import pickle

import pytest
import torch
from torch.distributions import constraints

import tamed_torch as tt
from tamed_torch.models.energies import gaussian
from tamed_torch.sampling import agreement
from tamed_torch.sampling.moments import DrawMoments


def image(x):
    return gaussian((x.flatten(1) - 4000) / torch.arange(1, 7))


def first_row(x):
    return x[:, 0]


@pytest.mark.parametrize("method", ["thmc", "nuts", "mclmc", "tempered"])
def test_the_same_run_with_less_stored_resumes_exactly(method, tmp_path):
    options = {"chains": 16, "method": method, "thin": 2, "seed": 0}
    whole, kept = (tt.sample(image, (2, 3), draws=37, keep=keep, **options) for keep in (None, first_row))
    assert torch.equal(kept.values, whole.values[:, :, 0]) and kept.names[0] == "kept[0]"
    for each in (whole, kept):
        torch.testing.assert_close(each.mean, whole.values.double().mean((0, 1)).float())
        torch.testing.assert_close(each.sd, whole.values.double().std((0, 1)).float())
    tt.sample(image, (2, 3), draws=13, keep=first_row, **options).save(tmp_path / "draws")
    resumed = pickle.loads(pickle.dumps(tt.sample(image, resume=tmp_path / "draws", keep=first_row, draws=24)))
    assert all(torch.equal(getattr(resumed, name), getattr(kept, name)) for name in ("values", "mean", "sd"))
    assert torch.equal(resumed._tensors["statistics"], whole._tensors["statistics"])


@pytest.mark.parametrize("count", [4, 5, 6, 7, 8, 9, 33, 64])
def test_running_moments_give_the_halves_of_the_draws(count):
    draws = torch.randn(count, 3, 2, dtype=torch.float64)
    offsets, _ = DrawMoments(torch.zeros(2).double()).added(draws[:3]).added(draws[3:]).halves(slice(None))
    cuts = [
        at
        for at in range(1, count)
        if torch.allclose(offsets.means, torch.cat([draws[:at].mean(0), draws[at:].mean(0)]).T)
    ]
    assert len(cuts) == 1 and 1 / 3 <= cuts[0] / count <= 2 / 3
    if count == 64:
        found = agreement.of_moments(DrawMoments(draws[:, :].mean((0, 1))).added(draws)).r_hat
        torch.testing.assert_close(found, agreement.of_draws(draws.transpose(0, 1)).r_hat, rtol=0.02, atol=0)


@pytest.mark.parametrize("batched", [True, False])
def test_named_parameters_and_named_results(batched):
    def energy(p):
        return p["rate"] + p["z"].square().sum(-1) / 2

    def keep(p):
        return {"is_large": p["rate"] > 1, "never": p["rate"] < 0, "z": p["z"].mul_(2)}

    draws = tt.sample(energy, {"rate": constraints.positive, "z": 2}, keep=keep, batched=batched, ess=4000, seed=0)
    assert draws["is_large"].mean() == pytest.approx(math.exp(-1), abs=0.03) and abs(draws["z"].std() - 2) < 0.1
    torch.testing.assert_close(draws.mean, torch.tensor([1.0, 0, 0]), atol=0.07, rtol=0)


def test_a_coordinate_that_is_not_kept_is_still_checked():
    def energy(x):
        return gaussian(x[:, :4]) + 50 * (x[:, 4] ** 2 - 1) ** 2

    init = torch.ones(16, 5) * torch.tensor([1.0, -1]).repeat(8)[:, None]
    with pytest.warns(tt.ConvergenceWarning, match=r"disagree in x\[4\].*several modes"):
        tt.sample(energy, init=init, keep=first_row, draws=200, dt=0.03, seed=0)


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        (lambda x: x[:3], "a row for each"), (lambda x: x.mean(), "a row for each"), (lambda x: x[:, :0], "no numbers"),
        (lambda x: x - x.mean(0), "mixes chains"), (lambda x: x.numpy(), "real tensor"), ([0, 1], "must be a function"),
    ],
)  # fmt: skip
def test_a_faulty_function_is_refused(keep, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tt.sample(gaussian, 4, keep=keep, seed=0)


def test_a_run_resumes_only_with_its_own_function():
    kept, whole = (tt.sample(gaussian, 3, draws=10, keep=keep, seed=0) for keep in (first_row, None))
    for draws, keep in ((kept, None), (kept, lambda x: x[:, 1]), (whole, first_row)):
        with pytest.raises(ValueError, match="keep"):
            tt.sample(gaussian, resume=draws, keep=keep)


def test_arviz_gets_the_samplers_statistics():
    draws = tt.sample(gaussian, 3, chains=8, draws=60, seed=0)
    for each in (draws, draws.thin(3)):
        found = each.to_arviz().sample_stats
        torch.testing.assert_close(torch.tensor(found["lp"].values), -each.values.square().sum(2) / 2)
        assert float(found["acceptance_rate"].mean()) == pytest.approx(draws.info["acceptance"], abs=1e-4)
        assert int(found["diverging"].sum()) == draws.info["divergent"]
