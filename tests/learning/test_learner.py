"""The forms of data, the Lightning classes and the networks."""

import lightning
import pandas
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn

import tamed_torch as tt
from experiments.series import Truth, wells
from tests.helpers import QUIET, assert_mean

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def test_units_do_not_change_the_fit():
    series = Truth(wells, 0.05).states(0, 20).double()
    plain, scaled = (
        tt.fit(a * series + b, dt, steps=50, loss="likelihood", seed=0) for a, b, dt in ((1, 0, 0.05), (1e-6, 3.0, 5e4))
    )
    x = series[0]
    torch.testing.assert_close(scaled.drift(1e-6 * x + 3) * 1e12, plain.drift(x), rtol=1e-3, atol=1e-3)
    assert scaled.dt / 1e6 == pytest.approx(plain.dt)
    far = 5 * x
    torch.testing.assert_close(
        (scaled(1e-6 * far + 3, 20, seed=0) - 3) * 1e6, plain(far, 20, seed=0), rtol=0, atol=0.01
    )
    torch.testing.assert_close(scaled.sigma * 1e9, plain.sigma)


def test_every_form_of_a_series_gives_the_same_transitions():
    values, times = (
        torch.randn(40, 2, dtype=torch.float64),
        torch.rand(40, dtype=torch.float64).add(0.5).cumsum(0),
    )
    values[7, 1] = torch.nan
    padding = torch.full((5, 3), torch.nan, dtype=torch.float64)
    frame = pandas.DataFrame(values.numpy(), columns=["a", "b"])
    dates = pandas.Timestamp("2020-01-01") + pandas.to_timedelta(times.numpy(), "D")
    forms = [
        (values.numpy(), times.numpy()),
        ([values], [times]),
        (torch.cat([values, padding[:, :2]])[None], torch.cat([times, padding[:, 2]])[None]),
        (frame.assign(time=times.numpy()), None),
        (frame.set_index(dates), None),
        (tt.Series(values, times, ["a", "b"], "time"), None),
    ]
    expected = tt.SeriesDataModule(values, times=times)
    assert len(expected.training_set[0]) + len(expected.validation_set[0]) == 38
    assert torch.equal(
        expected.validation_set[1][-1],
        ((values[-1] - expected.states.mean(0)) / expected.states.std(0)).float(),
    )
    for series, own_times in forms:
        torch.testing.assert_close(tt.SeriesDataModule(series, times=own_times).training_set, expected.training_set)


@pytest.mark.parametrize("loss", ["likelihood", "simulation"])
def test_padding_does_not_reach_the_loss(loss):
    runs = [torch.randn(length, 1).cumsum(0) for length in (30, 12)]
    times = [torch.rand(len(run)).add(0.1).cumsum(0) for run in runs]
    padded = [nn.utils.rnn.pad_sequence(parts, True, torch.nan) for parts in (runs, times)]
    modules = tt.SeriesDataModule(runs, times=times), tt.SeriesDataModule(padded[0], times=padded[1])
    values = [tt.DriftLearner(data.units, loss=loss, noise="state").loss(data.training_set, 0) for data in modules]
    assert values[0].isfinite() and values[0] == values[1]


def test_a_batch_may_be_a_plain_list_but_must_suit_the_loss():
    data = tt.SeriesDataModule(torch.randn(200, 1).cumsum(0), 1.0)
    plain, noisy = tt.DriftLearner(data.units), tt.DriftLearner(data.units, measurement_noise=True)
    assert plain.loss(list(data.training_set), 0) == plain.loss(data.training_set, 0)
    with pytest.raises(ValueError, match="ordered=False"):
        tt.DriftLearner(data.units, loss="score").loss(data.training_set, 0)
    with pytest.raises(ValueError, match="batches of windows"):
        noisy.loss(data.training_set, 0)
    data.use_windows()
    size = data.batch_size
    data.use_windows()
    assert noisy.loss(data.training_set, 0).isfinite() and data.batch_size == size < 1024


def test_checkpoints_know_the_weights_by_their_released_names():
    units = tt.SeriesDataModule(torch.randn(50, 2).cumsum(0), 1.0).units
    for noise, own in (("state", "state_noise"), ("full", "mixing")):
        names = tt.DriftLearner(units, noise=noise, measurement_noise=True).state_dict()
        assert {name.partition(".")[0] for name in names} == {"model", "log_sigma", "log_error", own}


def test_your_own_module_learns_in_the_datas_units():
    class Spring(nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = nn.Parameter(torch.tensor(0.3))

        def forward(self, x):
            return self.rate * (5 - x)

    spring = Spring()
    sde = tt.fit(Truth(lambda x: 2 * (5 - x), 0.25).states(0), 0.25, drift=spring, steps=150, seed=0)
    assert sde.drift is spring and spring.rate.item() == pytest.approx(2, rel=0.07)


def test_an_energy_learned_from_samples_goes_into_sample():
    samples = 5 + torch.randn(8000, 2) @ torch.tensor([[3.0, 2.4], [0, 1.8]])
    values = tt.sample(tt.fit(samples, steps=300, seed=0).drift.energy, 2, seed=0).values
    assert_mean(values.mean(1), samples.mean(0), bias=0.15)
    torch.testing.assert_close(values.flatten(0, 1).T.cov(), samples.T.cov(), rtol=0.1, atol=0)


@pytest.mark.parametrize("loss", ["likelihood", "simulation"])
def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path, loss):
    series = Truth(wells, 0.2).states(0, 10)

    def train(epochs, checkpoint=None):
        data = tt.SeriesDataModule(series, 0.2, batch_size=64, batches=3)
        learner = tt.DriftLearner(data.units, "contractive", loss=loss, substeps=3)
        trainer = lightning.Trainer(max_epochs=epochs, callbacks=[EarlyStopping("val_loss", patience=9)], **QUIET)
        trainer.fit(learner, datamodule=data, ckpt_path=checkpoint)
        trainer.validate(learner, datamodule=data, verbose=False)
        return trainer, learner

    trainer, halfway = train(2)
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    torch.testing.assert_close(
        train(4, tmp_path / "half.ckpt")[1].state_dict(), train(4)[1].state_dict(), rtol=0, atol=0
    )
    assert torch.equal(
        tt.DriftLearner.load_from_checkpoint(tmp_path / "half.ckpt").sde().f(0, series[0]),
        halfway.sde().f(0, series[0]),
    )


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(0.01, 5), st.floats(0.01, 100))
def test_the_contractive_network_contracts_for_any_weights(seed, size, weight_scale, distance):
    torch.manual_seed(seed)
    drift = tt.ContractiveDrift(size, gamma=0.3).double()
    for weight in drift.parameters():
        nn.init.normal_(weight, std=weight_scale)
    x, y = distance * torch.randn(2, 200, size, dtype=torch.float64)
    assert (((drift(y) - drift(x)) * (y - x)).sum(1) <= -0.3 * (1 - 1e-6) * (y - x).square().sum(1)).all()


def test_the_confining_network_pulls_inward_far_away_for_any_weights():
    drift = tt.ConfiningDrift(3)
    for weight in drift.parameters():
        nn.init.normal_(weight)
    x = 1e7 * torch.randn(500, 3)
    assert ((drift(x) * x).sum(1) < 0).all()


@pytest.mark.parametrize(
    ("series", "options", "words"),
    [
        (torch.randn(3, 100), {}, r"\(time, d\)"),
        (torch.ones(100), {}, "constant"),
        (torch.randn(100) / 0, {}, "infinite"),
        (torch.randn(100), {"dt": -1}, "dt"),
        (torch.randn(100), {"times": torch.zeros(100)}, "increasing"),
        (torch.randn(100), {"noise": "loud"}, "'state'"),
    ],
)
def test_bad_series(series, options, words):
    with pytest.raises(ValueError, match=words):
        tt.fit(series, **options)
