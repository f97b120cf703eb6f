import bz2
import datetime
import gzip
import lzma

import numpy
import openpyxl
import pandas
import pytest
import torch

import tamed_torch as tt
from tamed_torch.tables import source

CLEAN = "date,höhe,flow\n2024-01-12,1.5,-20\n2024-01-13,,1234.25\n2024-01-15,2.25,3e-1\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VALUES = torch.tensor([[1.5, -20], [torch.nan, 1234.25], [2.25, 0.3]], dtype=torch.float64)
HEADER, BODY = CLEAN.split("\n", 1)
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "xz": lzma.compress(CLEAN.encode()),
    **{f"bzip2 at level {level}": bz2.compress(CLEAN.encode(), level) for level in range(1, 10)},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": EUROPEAN,
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.25", '"1,234.25"'),
    "declared": "sep=;\n" + EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "title": "River gauge, 2024\n\n" + CLEAN,
    "padded title": "River gauge,,\n,,\n" + CLEAN,
    "units": f"{HEADER}\nday,m,l/s\n{BODY}",
    "comments": "# a, b\n" + CLEAN.replace("-20\n", "-20\n\n# checked\n") + ",,\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "dot as a gap": CLEAN.replace(",,", ",.,"),
    "typographic minus": CLEAN.replace(",-20", ",−20"),
    "day first": CLEAN.replace("2024-01-12", "12.01.2024")
    .replace("2024-01-13", "13.01.2024")
    .replace("2024-01-15", "15.01.2024"),
    "month first": CLEAN.replace("2024-01-12", "1/12/24")
    .replace("2024-01-13", "1/13/24")
    .replace("2024-01-15", "1/15/24"),
    "newest first": "\n".join([HEADER, *BODY.split()[::-1]]),
    "pandas index": f",{HEADER}\n" + "".join(f"{n},{line}\n" for n, line in enumerate(BODY.split())),
}


def assert_clean(series, names=("höhe", "flow")):
    torch.testing.assert_close(series.values, VALUES, equal_nan=True, rtol=0, atol=0)
    assert series.times.tolist() == [0, 1, 3] and series.names == list(names)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


def test_a_name_that_begins_like_bzip2_is_text(read):
    assert read("BZh1,y\n1.5,2\n0.5,3\n2,1\n").names == ["BZh1", "y"]


def test_no_header(read):
    assert_clean(read(BODY), ["column2", "column3"])


def test_skip_lines_passes_over_the_top_and_cannot_be_negative(read):
    assert_clean(read("1,2,3\n" + CLEAN, skip_lines=1))
    with pytest.raises(ValueError, match="skip_lines must be at least 0"):
        read(CLEAN, skip_lines=-1)


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Gauge"],
        [],
        HEADER.split(","),
        *(
            [datetime.date(2024, 1, day), *(None if v != v else v for v in values)]
            for day, values in zip((12, 13, 15), VALUES.tolist(), strict=True)
        ),
    ]:
        book.active.append(row)
    book.save(tmp_path / "one.xlsx")
    assert_clean(tt.read_series(tmp_path / "one.xlsx"))
    book.create_sheet("notes").append([1])
    book.save(tmp_path / "two.xlsx")
    with pytest.raises(ValueError, match="--sheet"):
        tt.read_series(tmp_path / "two.xlsx")
    assert_clean(tt.read_series(tmp_path / "two.xlsx", sheet="Sheet"))


def test_one_column_and_ages(read):
    assert read("level\n1,5\n2,25\n0,5\n").values.flatten().tolist() == [1.5, 2.25, 0.5]
    series = read("Age_BP,a,b\n10,1,5\n20,2,4\n35,3,6\n", "B", backwards=True)
    assert series.times.tolist() == [-35, -20, -10] and series.values.flatten().tolist() == [6, 4, 5]


@pytest.mark.parametrize(
    ("content", "flag", "options", "times", "first"),
    [
        ("date,x\n01/02/2024,1\n01/03/2024,2\n", "--day_first", {"day_first": True}, [0, 29], 1),
        ("t,year,x\n1,2000,5\n2,2001,6\n", "--time", {"time": "year"}, [2000, 2001], 1),
        ("a,b\n1,5\n2,3\n4,4\n", "--time", {"time": "none"}, [0, 1, 2], 1),
        ("t,x\n3,7\n2,8\n", "--backwards", {"backwards": False}, [2, 3], 8),
        ("t\tx\n1\t1,234\n2\t2,500\n", "--decimal", {"decimal": "."}, [1, 2], 1234),
        ("1,5\n3,25\n2,5\n", "--delimiter", {"delimiter": "none"}, [0, 1, 2], 1.5),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(read, content, flag, options, times, first):
    with pytest.raises(ValueError, match=flag):
        read(content)
    series = read(content, **options)
    assert series.times.tolist() == times and series.values[0, 0] == first


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("2.25", "2.2S"), "line 4, column 'höhe': '2.2S'"),
        (CLEAN.replace("1.5", "oops"), "line 2, column 'höhe'"),
        (CLEAN + "2024-01-16,1\n", "line 5: it has 2 cells"),
        (CLEAN + "Total,1,2\n", "line 5"),
        (CLEAN + "2024-01-15,1,2\n", "line 5.*repeats a time"),
        ("time,x\n" + "".join(f"{17 * 10**17 + 100 * n},{n % 3}\n" for n in range(9)), "subtract the first time"),
        (CLEAN.replace("01-13", "02-30"), "not a valid date"),
        (CLEAN.replace("flow", "höhe"), "two columns"),
        ("t,x,site\n1,2,north\n2,3,south\n", "'site': 'north'.*--columns"),
        ("t,x,y\n1,2,\n2,3,NA\n", "'y' is all gaps"),
        ("t,x\n#DIV/0!,2\n2,3\n3,4\n", "line 2"),
        ("", "no rows"),
        (HEADER, "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (b"PK\x03\x04junk", "damaged"),
        (bz2.compress(CLEAN.encode(), 5)[:20] + bytes(80), "table.csv is damaged"),
    ],
)
def test_nothing_is_dropped_in_silence(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def table(header, *columns, delimiter=","):
    return (
        "\n".join([header] * bool(header) + [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)])
        + "\n"
    )


WALK = numpy.random.default_rng(0).normal(size=(6, 40)).cumsum(1).round(3) + 100 * numpy.arange(6)[:, None]
X = numpy.sin(numpy.arange(40)).round(3).tolist()
TRACKS = pandas.DataFrame(
    [(frame + run, WALK[run, frame], run) for run in range(6) for frame in range(40 - run)],
    columns=["frame", "x", "particle"],
)
PADDED = pandas.DataFrame([pandas.Series(WALK[run, : 40 - run]) for run in range(6)])
TRACK_FILES = {
    "by particle": TRACKS.to_csv(index=False),
    "by frame": TRACKS.sort_values("frame", kind="stable").to_csv(index=False),
    "with an index": TRACKS.to_csv(),
    "with a scrambled index": TRACKS.sort_values("frame", kind="stable").to_csv(),
    "labels of any name": TRACKS.assign(particle="fish " + TRACKS["particle"].astype(str)).to_csv(
        index=False, header=["t", "x", "who"]
    ),
    "a time beside the frame": TRACKS.assign(time=TRACKS["frame"] * 1.0).to_csv(index=False),
    "no time": TRACKS[["particle", "x"]].to_csv(index=False),
    "times that start again": TRACKS.assign(frame=TRACKS["frame"] - TRACKS["particle"])[["frame", "x"]].to_csv(
        index=False
    ),
    "a row each": PADDED.to_csv(index=False, header=False, na_rep="nan"),
    "a row each, from pandas": PADDED.to_csv(),
}


@pytest.mark.parametrize("form", TRACK_FILES)
def test_each_track_is_a_run(read, form):
    series = read(TRACK_FILES[form])
    assert [run.values.flatten().tolist() for run in series.runs] == [
        WALK[run, : 40 - run].tolist() for run in range(6)
    ]
    assert all((run.times.diff() == 1).all() for run in series.runs) and "runs: 6" in str(series)


def test_shuffled_tracks_and_ragged_rows(read):
    runs = read(TRACKS.sample(frac=1, random_state=0).to_csv(index=False)).runs
    assert sorted(run.values.flatten().tolist() for run in runs) == [WALK[run, : 40 - run].tolist() for run in range(6)]
    ragged = "".join(",".join(map(str, WALK[run, : 40 - run])) + "\n" for run in range(6))
    with pytest.raises(ValueError, match="--layout rows"):
        read(ragged)
    assert [len(run.values) for run in read(ragged, layout="rows").runs] == [40, 39, 38, 37, 36, 35]


@pytest.mark.parametrize("mark", [-99.99, -9.99, -999, 9999, 1e30])
def test_a_customary_mark_far_outside_is_a_gap_and_says_so(read, mark):
    content = table("t,x", range(43), [*X[:5], mark, mark, *X[5:], mark])
    with pytest.warns(UserWarning, match="for a gap, 3 times"):
        series = read(content)
    assert series.values.isnan().sum() == 3 and f"{mark:.15g}" in str(series)
    assert (
        not read(content, missing=[]).values.isnan().any() and read(content, missing=[mark]).values.isnan().sum() == 3
    )


def test_other_marks_are_left_to_the_user(read):
    assert not read(table("x", [-9.99, -9.99, *(12 * x for x in X)])).values.isnan().any()
    with pytest.warns(UserWarning, match=r"missing=\[-777\]"):
        assert not read(table("x", [*X, -777, -777, -777])).values.isnan().any()
    assert read(table("x", [*X, "ND", 1]), missing="ND").values.isnan().sum() == 1


@pytest.mark.parametrize(
    ("header", "times", "days"),
    [
        ("date", [20200130, 20200131, 20200201], [1, 1]),
        ("when", [202011, 202012, 202101], [30, 31]),
        ("month", ["Jan-20", "Jan-21", "Jan-22"], [366, 365]),
        ("month", ["Nov-99", "Dec-99", "Jan-00"], [30, 31]),
        ("day", ["30-Jan", "31-Jan", "1-Feb"], [1, 1]),
        ("period", ["2020Q1", "2020Q2", "2020Q3"], [91, 91]),
        ("time", ["23:59:30", "23:59:45", "00:00:15"], [15 / 86400, 30 / 86400]),
        ("Date,Time", ["2020-01-31,22:00:00", "2020-01-31,23:00:00", "2020-02-01,01:00:00"], [1 / 24, 2 / 24]),
        ("Date,Time", ["31/01/2020,11:00 PM", "01/02/2020,12:00 AM", "01/02/2020,1:30 AM"], [1 / 24, 1.5 / 24]),
        ("stamp", ["2020-03-29T01:30+01:00", "2020-03-29T03:00+02:00", "2020-03-29T04:00+02:00"], [1 / 48, 1 / 24]),
        ("year,month", ["2019,12", "2020,1", "2020,2"], [31, 31]),
        ("Year,Month,Day", ["2020,Feb,28", "2020,Feb,29", "2020,Mar,2"], [1, 2]),
    ],
)
def test_times_have_their_true_intervals(read, header, times, days):
    series = read(table(f"{header},x", times, X[1:4]))
    assert series.times.diff().tolist() == pytest.approx(days) and series.names == ["x"]


def test_a_row_for_each_year(read):
    months = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
    rows = [[2019, *X[:12], 0.5], [2020, *X[12:22], "***", "***", "***"]]
    series = read("Anomalies\n" + table(f"Year,{months},J-D", *zip(*rows, strict=True)))
    assert series.values[:22, 0].tolist() == X[:22] and series.values[22:].isnan().all()
    assert series.times[[1, 12, 14]].tolist() == [31, 365, 425] and "'***'" in str(series) and "J-D" in str(series)


@pytest.mark.parametrize(
    ("content", "names", "time"),
    [
        (pandas.Series(X[1:]).to_csv(), ["0"], None),
        (pandas.Series(X[1:]).to_csv(index=False), ["0"], None),
        (table("elapsed,T", numpy.arange(39) ** 2, X[1:]), ["T"], "elapsed"),
        (table("# x,t", X[1:], range(39)), ["x"], "t"),
        (table("#! FIELDS time d1\n#! SET min_d1 0", range(39), X[1:], delimiter="  "), ["d1"], "time"),
        (
            table(
                '# gmx\n@    xaxis  label "Time (ps)"\n@TYPE xy\n@ s0 legend "Pot. E"', range(39), X[1:], delimiter=" "
            )
            + "&\n",
            ["Pot. E"],
            "Time (ps)",
        ),
        (table("time,1,2,3", range(39), X[1:], X[1:], X[1:]), ["1", "2", "3"], "time"),
        (table("t,x", range(39), [f"{x:.3E}".replace("E", "D") for x in X[1:]]), ["x"], "t"),
        (table("t,x", range(39), [f"{'-' * (x < 0)}${abs(x)}" for x in X[1:]]), ["x"], "t"),
        (gzip.compress(table("t,x", range(39), X[1:]).encode()), ["x"], "t"),
    ],
    ids=[
        "series",
        "bare series",
        "temperature",
        "comment",
        "plumed",
        "gromacs",
        "numbered",
        "fortran",
        "dollars",
        "gzip",
    ],
)
def test_names_and_numbers_as_programs_write_them(read, content, names, time):
    series = read(content)
    assert (series.names, series.time_name, series.values[:, 0].tolist()) == (names, time, X[1:])
    assert series.runs == [series]


def test_npy(tmp_path):
    numpy.save(tmp_path / "a.npy", numpy.c_[numpy.arange(40) / 4, X])
    series = tt.read_series(tmp_path / "a.npy")
    assert series.values[:, 0].tolist() == X and series.times[-1] == 9.75


@pytest.mark.parametrize(
    ("content", "gaps"),
    [
        ("x,y\n1.5,2\n,\n0.5,3\n2,1\n,\n", [1]),
        ("x,y\nNA,NA\nNA,NA\n1.5,2\n0.5,3\n2,1\n", [0, 1]),
        ("x\nNA\nNA\n1.5\n0.5\n2\n", [0, 1]),
        ("x\n1.5\n\n0.5\n2\n\n", [1]),
        ('x\n1.5\n""\n0.5\n2\n', [1]),
    ],
)
def test_an_empty_row_keeps_its_place(read, content, gaps):
    series = read(content)
    assert series.values[:, 0].isnan().nonzero()[:, 0].tolist() == gaps and len(series.values) == 3 + len(gaps)
    assert series.names[0] == "x"


def test_odd_lines_far_into_a_file_of_many_blocks(read, monkeypatch):
    monkeypatch.setattr(source, "_BLOCK", 2000)
    lines = table("t,x", range(4000), X * 100).splitlines()
    lines[1500:1502] = ["# checked", "1499,−0.5", "1500,n/a "]
    series = read("\n".join(lines))
    assert len(series.values) == 4000 and series.values[1499] == -0.5 and series.values[1500].isnan()
    assert series.values[1501:, 0].tolist() == (X * 100)[1501:]
    lines[3000] += "x"
    with pytest.raises(ValueError, match="line 3001, column 'x'"):
        read("\n".join(lines))


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(source, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="limited to"):
        read(CLEAN)
