"""Ordinary ways of calling `fit` and `DriftLearner` that could give a wrong model in silence."""

import datetime
import math

import lightning
import numpy as np
import pandas
import pytest
import torch
from lightning.pytorch.tuner import Tuner
from torch import nn

import tamed_torch as tt
from experiments import forecasts
from experiments.mechanisms import Timed
from tamed_torch.learning.runs import as_runs
from tests.helpers import QUIET
from tests.learning.test_formula import reverting
from tests.learning.test_mechanism import forced

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def train(learner, epochs=1, trainer=None, **data):
    lightning.Trainer(max_epochs=epochs, **QUIET | (trainer or {})).fit(learner, **data)
    return learner.sde()


def test_a_learner_keeps_its_units_in_low_precision_or_refuses():
    data = tt.SeriesDataModule(reverting(0.05, 293.15, 0.71), 0.05, batches=5)
    with pytest.raises(ValueError, match="bf16-true"):
        train(tt.DriftLearner(data.units), trainer={"precision": "bf16-true"}, datamodule=data)
    assert tt.DriftLearner(data.units).bfloat16().sde().drift.centre.tolist() == data.units["centre"]
    mixed, full = (
        train(tt.DriftLearner(data.units), trainer={"precision": each}, datamodule=data) for each in ("bf16-mixed", 32)
    )
    torch.testing.assert_close(mixed.state_dict(), full.state_dict())


@pytest.mark.parametrize("as_loaders", [False, True])
def test_a_learner_converts_the_units_of_another_data_module(as_loaders, tmp_path):
    first = tt.SeriesDataModule(reverting(0.02, 0, 0.5**0.5), 0.02, batches=20)
    second = tt.SeriesDataModule(reverting(0.04, 2, 2**0.5, 40), 0.04, batches=100)
    train(learner := tt.DriftLearner(first.units, decay_steps=300), datamodule=first)
    loaders = {"train_dataloaders": second.train_dataloader(), "val_dataloaders": second.val_dataloader()}
    model = train(learner, 3, **loaders if as_loaders else {"datamodule": second})
    x = torch.tensor([[0.0], [2.0], [4.0]])
    assert model.sigma.item() == pytest.approx(2, rel=0.05)
    torch.testing.assert_close(model.f(0, x), 2 - x, atol=0.5, rtol=0)
    learner.trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert torch.equal(tt.DriftLearner.load_from_checkpoint(tmp_path / "last.ckpt").sde().f(0, x), model.f(0, x))


def test_a_loader_without_its_module_has_new_batches_in_each_epoch():
    def data():
        return tt.SeriesDataModule(reverting(0.05, 0, 1), 0.05, batches=2, batch_size=32)

    whole = train(tt.DriftLearner(data().units), 3, datamodule=data())
    alone = train(tt.DriftLearner(data().units), 3, train_dataloaders=data().train_dataloader())
    torch.testing.assert_close(alone.state_dict(), whole.state_dict(), rtol=0, atol=0)
    loader = data().train_dataloader()
    assert not torch.equal(next(iter(loader)).states, next(iter(loader)).states)


def test_a_learner_inside_another_module_keeps_its_own_arguments():
    class Outer(lightning.LightningModule):
        def __init__(self, units, learning_rate=5.0, loss="mse", width=3):
            super().__init__()
            self.learner = tt.DriftLearner(units, learning_rate=0.002)

    found = Outer(tt.SeriesDataModule(reverting(0.05, 0, 1), 0.05).units).learner.hparams
    assert (found["learning_rate"], found["loss"]) == (0.002, "likelihood") and "width" not in found


def test_score_matching_gives_every_weight_a_gradient_as_ddp_needs():
    class Checked(tt.DriftLearner):
        def on_after_backward(self):
            missing.append([name for name, each in self.named_parameters() if each.requires_grad and each.grad is None])

    data, missing = tt.SeriesDataModule(torch.randn(200, 2), ordered=False, batches=2), []
    train(Checked(data.units, loss="score"), datamodule=data)
    assert missing == [[], []]


def test_the_learning_rate_finder_runs_though_the_loss_is_negative(tmp_path):
    data = tt.SeriesDataModule(reverting(0.01, 0, 1), 0.01, batch_size=128)
    learner = tt.DriftLearner(data.units)
    assert learner.loss(data.training_set, 0) < 0
    tuner = Tuner(lightning.Trainer(default_root_dir=tmp_path, **QUIET))
    found = tuner.lr_find(learner, datamodule=data, num_training=40)
    assert len(found.results["lr"]) > 30 and learner.hparams["learning_rate"] == found.suggestion()


def test_a_learner_gives_a_drift_its_times_or_refuses():
    drift = Timed(lambda t, x, k, size: -k * x + size * (2 * math.pi * t).sin(), k=2, size=0)
    data = tt.SeriesDataModule(forced(), 0.1, batches=60, batch_size=256)
    learner = tt.DriftLearner(data.units, drift, loss="simulation", substeps=2, learning_rate=0.1, decay_steps=60)
    with pytest.raises(ValueError, match="batches with times"):
        learner.loss(data.training_set, 0)
    train(learner, datamodule=data)
    assert drift.size.item() == pytest.approx(1.5, rel=0.15)


@pytest.mark.parametrize("layer", [nn.Dropout(0.2), nn.BatchNorm1d(40)])
def test_a_network_is_trained_in_training_mode_and_judged_and_returned_in_eval_mode(layer):
    torch.manual_seed(0)
    network, modes = nn.Sequential(nn.Linear(1, 40), layer, nn.Tanh(), nn.Linear(40, 1)), set()
    hook = layer.register_forward_hook(lambda layer, *_: modes.add((layer.training, torch.is_grad_enabled())))
    model = tt.fit(reverting(0.02, 0, 1), 0.02, drift=network, steps=100, seed=0)
    hook.remove()
    assert (True, True) in modes and (True, False) not in modes
    assert not any(each.training for each in model.drift.modules())
    assert model.f(0, torch.ones(1, 1)).item() == pytest.approx(-1, abs=0.3)


def test_autocast_does_not_change_a_fit():
    plain = tt.fit(reverting(0.02, 0, 1), 0.02, steps=25, seed=0)
    with torch.autocast("cpu"):
        inside = tt.fit(reverting(0.02, 0, 1), 0.02, steps=25, seed=0)
    torch.testing.assert_close(inside.state_dict(), plain.state_dict(), rtol=0, atol=0)


DATES = pandas.date_range("2020-03-27", periods=5, freq="2D")


@pytest.mark.parametrize(
    "times",
    [
        DATES, DATES.to_numpy(), DATES.to_numpy().astype("datetime64[D]"), list(DATES), pandas.Series(DATES),
        DATES.tz_localize("UTC").tz_convert("Europe/Paris"), DATES.to_period("D"), DATES - DATES[0],
        [each.date() for each in DATES], [datetime.timedelta(days=2 * n) for n in range(5)], list(DATES.to_numpy()),
    ],
)  # fmt: skip
def test_dates_in_times_are_days(times):
    assert as_runs(np.arange(5.0), None, times)[0].times.tolist() == [0, 2, 4, 6, 8]


def test_dated_runs_share_one_origin():
    runs = as_runs([np.arange(3.0), np.arange(2.0)], None, [DATES[2:], DATES[:2]])
    assert [run.times.tolist() for run in runs] == [[4, 6, 8], [0, 2]]


def test_masked_values_are_gaps():
    masked = np.ma.masked_equal([1, -999, 3, 4], -999)
    for series in (masked, [masked], masked[None, :, None]):
        (run,) = as_runs(series, 1.0, None)
        assert run.values[:, 0].tolist() == [1, 3, 4] and run.times.tolist() == [0, 2, 3]


def test_a_frame_that_is_indexed_by_track_and_time_holds_runs():
    frame = pandas.DataFrame({"track": [*"abab"], "time": [0.0, 0.0, 0.5, 1.0], "x": [1.0, 2.0, 3.0, 4.0]})
    indexed = frame.set_index(["track", "time"])
    for form in (indexed, indexed.swaplevel(), indexed.rename_axis([None, None]), indexed["x"]):
        runs = as_runs(form, None, None)
        assert [(run.values[:, 0].tolist(), run.times.tolist()) for run in runs] == [
            ([1, 3], [0, 0.5]),
            ([2, 4], [0, 1]),
        ]
    with pytest.raises(ValueError, match="could each be the time"):
        as_runs(indexed.rename_axis(["year", "month"]), None, None)


@pytest.mark.parametrize("frame", [1.0, 0.1])
def test_means_over_frames_are_named(frame):
    x = reverting(frame / 20, 0, 1, 10, 10_000).reshape(10, 500, 20, 1)
    with pytest.warns(tt.FitWarning, match="(?i)averaging"):
        tt.fit(x.mean(2), frame, steps=25, seed=0)


def test_a_clock_that_stops_at_weekends_is_named_and_counting_rows_mends_it():
    days = pandas.Series(
        reverting(0.03, 4, 0.05 / 0.06**0.5, 1, 2500).ravel(), pandas.bdate_range("2000", periods=2500)
    )
    with pytest.warns(tt.FitWarning, match="clock.*dt=1"):
        tt.fit(days, steps=25, seed=0)
    assert tt.fit(days, 1, steps=25, seed=0).sigma.item() == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize(("system", "most"), [("correlated", 1.05), ("lorenz96", 0.2), ("wells", 0.98)])
def test_ten_variables_with_few_rows_forecast_at_least_as_well_as_an_autoregression(system, most, tmp_path):
    x, dt = forecasts.SYSTEMS[system](10, 1000, 0)
    tt.fit(x[:500], dt, noise="full", seed=0).save(tmp_path / "model")
    assert forecasts.error_ratio(tt.load(tmp_path / "model"), x, 500, dt) < most
