"""A fitted model reads other data by the names and on the clock of its own."""

import math
import pickle

import numpy as np
import pandas
import pytest
import torch
from scipy import stats
from torch import nn

import tamed_torch as tt
from tamed_torch.learning.runs import as_runs
from tests.learning.test_formula import reverting
from tests.learning.test_ordinary_use import train

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
DAYS, RATE, SPEED = np.arange(400.0), 0.3, 0.1
NOISE = reverting(RATE, 0, 1, 1, len(DAYS)).ravel()
SEASON = 8 * RATE * (RATE * np.sin(SPEED * DAYS) - SPEED * np.cos(SPEED * DAYS)) / (RATE**2 + SPEED**2)
DATES = pandas.date_range("2020-01-01", periods=len(DAYS), name="date")
PARIS = DATES.tz_localize("UTC").tz_convert("Europe/Paris")


class Seasonal(nn.Module):
    def forward(self, t, x):
        return RATE * (8 * torch.sin(SPEED * t) - x)


def frame(index=DATES):
    return pandas.DataFrame({"heat": NOISE + SEASON}, index)


def exact(model, first=250):
    """Return the log-likelihood of the rows from `first` on, under the true drift and the model's σ."""
    factor, z = math.exp(-RATE), NOISE[first:]
    sd = model.sigma.item() * math.sqrt((1 - factor**2) / 2 / RATE)
    return pytest.approx(stats.norm.logpdf(z[1:], factor * z[:-1], sd).sum(), abs=0.3)


def untrained(series, dt=None):
    return tt.DriftLearner(tt.SeriesDataModule(series, dt).units, Seasonal())


def test_held_out_dates_go_on_from_those_of_the_fit(tmp_path):
    model = tt.fit(frame()[:250], drift=Seasonal(), seed=0)
    model.save(tmp_path / "model")
    for each in (model, tt.load(tmp_path / "model", Seasonal()), pickle.loads(pickle.dumps(model))):
        assert each.log_prob(frame()[250:]).item() == exact(model)


@pytest.mark.parametrize("index", [DATES, PARIS, DATES - pandas.Timestamp("2019")], ids=["plain", "zone", "durations"])
def test_files_and_frames_share_a_clock(index, tmp_path):
    frame(index)[:250].to_csv(tmp_path / "early.csv")
    frame(index.tz_convert("Asia/Tokyo") if index is PARIS else index)[250:].to_csv(tmp_path / "late.csv")
    early, late = (tt.read_series(tmp_path / name) for name in ("early.csv", "late.csv"))
    assert as_runs([late, early], None, None)[0].times[0] == 250
    for model in (untrained(early).sde(), untrained(frame(index)[:250]).sde()):
        assert model.log_prob(late).item() == exact(model)
        assert model.log_prob(frame(index)[250:]).item() == exact(model)


def test_times_of_another_kind_are_not_misread_in_silence():
    model, late = untrained(frame()[:250]).sde(), frame()[250:]
    with pytest.warns(UserWarning, match="days since 2020-01-01"):
        assert model.log_prob(late, times=DAYS[250:]).item() == exact(model)
    for series, dt in ((frame(PARIS), None), (late, 1), (late.to_numpy(), None)):
        with pytest.raises(ValueError, match="days since 2020-01-01"):
            model.log_prob(series, dt)
    with pytest.raises(ValueError, match="which is its time 0"):
        tt.TamedEulerSDE(Seasonal()).log_prob(late)
    with pytest.warns(UserWarning, match="another date"):
        untrained(frame()[:250], 1).sde().log_prob(late, 1)
    with pytest.raises(ValueError, match="several kinds"):
        untrained([frame(), frame(PARIS)])
    timeless = tt.TamedEulerSDE(lambda t, x: -x)
    assert timeless.log_prob(late) == timeless.log_prob(late, 1)


def test_a_learner_puts_another_data_module_on_its_clock():
    learner = untrained(frame()[:250])
    learner.hparams["learning_rate"] = 0.0
    model = train(learner, datamodule=tt.SeriesDataModule(frame()[250:], batches=1))
    data = learner.trainer.datamodule
    start, end = (NOISE + SEASON)[250:-1], (NOISE + SEASON)[251:]
    mean = start + RATE * (8 * np.sin(SPEED * DAYS[250:-1]) - start)
    losses = -stats.norm.logpdf(end, mean, model.sigma.item()) - math.log(learner.hparams["units"]["scale"][0])
    found = learner.trainer.callback_metrics["val_loss"].item()
    assert found == pytest.approx(losses[-len(data.validation_set.states) :].mean(), abs=1e-3)
    with pytest.raises(ValueError, match="days since"):
        train(learner, datamodule=tt.SeriesDataModule(frame(PARIS), batches=1))


@pytest.mark.filterwarnings("ignore:.*one Euler step")  # The series is coarse, which is beside the point here.
def test_columns_are_matched_by_name(tmp_path):
    both = pandas.DataFrame(reverting(0.5, 0, 1, 2, 100)[..., 0].T * [1, 3], columns=["p", "q"])
    swapped, renamed = both[["q", "p"]], both.set_axis(["p", "r"], axis=1)
    learner = tt.DriftLearner(tt.SeriesDataModule([both, swapped], 1).units, "contractive")
    assert learner.hparams["units"] == tt.SeriesDataModule([both, both], 1).units
    learner.sde().save(tmp_path / "model")
    model = tt.load(tmp_path / "model")
    assert model.log_prob(swapped, 1) == model.log_prob(both.to_numpy(), 1) != model.log_prob(swapped.to_numpy(), 1)
    with pytest.raises(ValueError, match="rename"):
        model.log_prob(renamed, 1)
    with pytest.raises(ValueError, match="in that order"):
        train(learner, datamodule=tt.SeriesDataModule(swapped, 1, batches=1))
    with pytest.warns(UserWarning, match="by position"):
        train(learner, datamodule=tt.SeriesDataModule(renamed, 1, batches=1))
