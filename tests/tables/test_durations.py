import datetime

import numpy
import pandas
import pytest

import tamed_torch as tt
from tamed_torch.tables.design import design
from tamed_torch.tables.table import Table

HOURS = numpy.array([0, 0.25, 1, 7, 12.5, 23, 24, 25.5, 47, 48, 100, 101 + 1 / 7200])
X = numpy.sin(numpy.arange(12)).round(3)
ELAPSED = pandas.to_timedelta(numpy.round(3600 * HOURS, 1), unit="s")
PYTHONS = list(ELAPSED.to_pytimedelta())


def assert_hours(series, hours=HOURS):
    assert (24 * series.times).tolist() == pytest.approx(hours, abs=1e-8)
    assert series.values.T.tolist() == [X.tolist()]


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
@pytest.mark.parametrize("name", ["time", "since the start", None])
def test_timedeltas_from_pandas(read, delimiter, name):
    for start in ("0h", "-30h"):
        frame = pandas.DataFrame({"x": X}, (ELAPSED + pandas.Timedelta(start)).rename(name))
        assert_hours(read(frame.to_csv(sep=delimiter)))


def test_whole_days_from_pandas_and_timedeltas_from_python(read):
    days = numpy.arange(12) ** 2
    assert_hours(read(pandas.DataFrame({"x": X}, pandas.to_timedelta(days, unit="D")).to_csv()), 24 * days)
    assert_hours(read(pandas.DataFrame({"t": list(map(str, PYTHONS)), "x": X}).to_csv(index=False)))


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "[mm]:ss", "h:mm:ss"])
def test_a_workbooks_durations_pass_24_hours(workbook, shown):
    assert_hours(tt.read_series(workbook([["run time", "x"], *zip(HOURS / 24, X, strict=True)], shown)))


def test_timedeltas_in_an_npy_file(tmp_path):
    numpy.save(tmp_path / "a.npy", numpy.rec.fromarrays([ELAPSED.to_numpy(), X], names="t,x"))
    assert_hours(tt.read_series(tmp_path / "a.npy"))


def test_a_duration_that_starts_again_is_a_new_run_and_no_new_day(read, workbook):
    as_text = read("t,x\n" + "0:00:00,1.5\n15:00:00,2.5\n30:00:00,0.5\n" * 2)
    assert [run.times.tolist() for run in as_text.runs] == [[0, 15 / 24, 30 / 24]] * 2
    typed = tt.read_series(workbook([["t", "x"], *[[datetime.timedelta(hours=h), 1.5] for h in (0, 6, 18)] * 2]))
    assert [run.times.tolist() for run in typed.runs] == [[0, 0.25, 0.75]] * 2


def test_an_elapsed_time_is_not_added_to_a_timestamp(read):
    frame = pandas.DataFrame({"when": pandas.Timestamp("2024-03-01 08:00") + ELAPSED, "time": ELAPSED, "x": X})
    assert_hours(read(frame.to_csv(index=False)))
    clocks = "when,elapsed,x\n2024-03-01 08:00,0:00:00,1.5\n2024-03-01 14:00,6:00:00,2.5\n"
    assert read(clocks, "x", time="when").times.tolist() == [0, 0.25]


def test_a_timedelta_within_the_day_completes_a_date(read):
    days = ELAPSED.floor("D")
    frame = pandas.DataFrame({"date": pandas.Timestamp("2024-03-01") + days, "time": ELAPSED - days, "x": X})
    assert_hours(read(frame.to_csv(index=False)))


def test_hours_past_24_complete_a_date_only_if_they_start_again_with_it(read):
    nights = read("date,time,x\n2024-03-01,18:00,1.5\n2024-03-01,30:00,2.5\n2024-03-02,18:00,0.5\n")
    assert nights.times.tolist() == [0, 0.5, 1]
    elapsed = read("date,time,x\n2024-03-01,6:00,1.5\n2024-03-01,18:00,2.5\n2024-03-02,30:00,0.5\n", "x", time="time")
    assert elapsed.times.tolist() == [0, 0.5, 1]


def test_a_numeric_time_keeps_its_units_beside_timedeltas(read):
    series = read(pandas.DataFrame({"elapsed": ELAPSED, "t": HOURS, "x": X}).to_csv(index=False))
    assert series.times.tolist() == HOURS.tolist() and series.names == ["x"]


def test_counts_of_days_may_be_labels(read, tmp_path):
    content = pandas.DataFrame({"storage": ["3 days"] * 6 + ["7 days"] * 6, "x": X}).to_csv(index=False)
    assert read(content, "x").time_name is None and len(read(content, track="storage").runs) == 2
    assert list(design(Table(tmp_path / "table.csv"), None, None, binary=False).predictors) == ["storage[7 days]"]


def test_a_cell_that_is_no_duration_is_named(read):
    with pytest.raises(ValueError, match="line 3, column 't': '1 week' is not a duration"):
        read("t,x\n0 days,1.5\n1 week,2.5\n8 days,0.5\n9 days,1\n")
