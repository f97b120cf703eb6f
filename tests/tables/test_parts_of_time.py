"""A time that is spread over columns is one time, and is never taken for labels of runs in silence."""

import numpy as np
import pandas as pd
import pytest

import tamed_torch as tt

pytestmark = pytest.mark.filterwarnings("error")


def written(tmp_path, columns):
    count = len(next(iter(columns.values())))
    x = np.random.default_rng(0).normal(size=count).cumsum()
    pd.DataFrame({"x": x} | columns)[[*dict.fromkeys([*columns, "x"])]].to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


@pytest.mark.parametrize(
    ("parts", "minutes"), [("date hour", 60), ("year doy hour", 60), ("date hour minute", 10), ("digits hr", 180)]
)
def test_hours_and_minutes_complete_a_day(parts, minutes, tmp_path):
    t = pd.date_range("2020-12-30", periods=500, freq=f"{minutes}min")
    known = {"date": t.date, "hour": t.hour, "hr": t.hour, "minute": t.minute, "year": t.year, "doy": t.day_of_year}
    columns = {name.replace("digits", "date"): known.get(name, t.strftime("%Y%m%d")) for name in parts.split()}
    (run,) = tt.read_series(written(tmp_path, columns)).runs
    assert run.values.shape == (500, 1)
    np.testing.assert_allclose(run.times, np.arange(500) * minutes / 1440, atol=1e-9)


def test_a_heart_rate_and_the_hour_of_a_daily_reading_stay_variables(tmp_path):
    days = pd.date_range("2021-01-01", periods=40).date
    assert tt.read_series(written(tmp_path, {"date": days, "hour": np.arange(40) % 7})).values.shape == (40, 2)
    panel = {"date": days.repeat(2), "subject": ["a", "b"] * 40, "hr": 60 + np.arange(80) % 17}
    assert [run.values.shape for run in tt.read_series(written(tmp_path, panel)).runs] == [(40, 2)] * 2


def test_an_unknown_part_of_the_time_warns_and_true_runs_do_not(tmp_path):
    columns = {"day": np.arange(30).repeat(12), "slot": np.tile(np.arange(12), 30)}
    with pytest.warns(UserWarning, match="each value of 'slot' is read as a run"):
        tt.read_series(path := written(tmp_path, columns))
    assert len(tt.read_series(path, track="slot").runs) == 12
    walks = np.random.default_rng(1).normal(size=(30, 12)).cumsum(0).ravel()
    assert len(tt.read_series(written(tmp_path, columns | {"x": walks})).runs) == 12


def test_a_month_after_the_point_is_a_month_and_a_decimal_year_is_not(tmp_path):
    months = pd.date_range("1996-01-01", periods=40, freq="MS")
    (run,) = tt.read_series(written(tmp_path, {"Date": months.year + months.month / 100})).runs
    assert run.times.tolist() == (months - months[0]).days.tolist()
    (run,) = tt.read_series(written(tmp_path, {"Date": 1996 + np.arange(40) / 100})).runs
    np.testing.assert_allclose(np.diff(run.times), 0.01)
