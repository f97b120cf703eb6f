import datetime
import gzip

import numpy
import pytest

import tamed_torch as tt

YEARS = range(1998, 2004)
VALUES = numpy.random.default_rng(0).normal(size=(6, 12)).round(2)
VALUES[0, :3] = VALUES[2, 5] = VALUES[-1, 8:] = numpy.nan
TEXT = ["Sea level anomaly, 5N-5S", 'Source: the "gauge network', "1981 2010 base period", "https://example.org/a"]


def lines(mark=-99.99, text=TEXT):
    table = numpy.nan_to_num(VALUES, nan=mark).tolist()
    rows = [[year, *row] for year, row in zip(YEARS, table, strict=True)]
    return [[YEARS[0], YEARS[-1]], *rows, [mark], *([line] for line in text)]


def written(rows, delimiter="  ", width=0):
    return "".join(delimiter.join(map(str, row + [""] * (width - len(row)))) + "\n" for row in rows)


def assert_monthly(series):
    numpy.testing.assert_array_equal(series.values.numpy(), VALUES.reshape(-1, 1))
    days = [datetime.date(year, month, 1).toordinal() for year in YEARS for month in range(1, 13)]
    assert series.times.tolist() == [day - days[0] for day in days] and len(series.runs) == 1


SPAN, *ROWS, MARK = lines(text=[])
HEADER = ["Year", "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
FIXED = "".join(f"{year:5}" + "".join(f"{value:6.2f}" for value in row) + "\n" for year, *row in ROWS)
FORMS = {
    "plain": written(lines()),
    "gzip with windows lines": gzip.compress(written(lines()).replace("\n", "\r\n").encode()),
    "tabs": written(lines(), "\t"),
    "padded commas": written(lines(), ",", 13),
    "decimal commas": written(lines(), ";", 13).replace(".", ","),
    "numbers that touch": written([SPAN]) + FIXED + "-99.990\n",
    "title and blank lines": "Index of 12 stations\n\n" + written(lines()).replace("\n", "\n\n"),
    "header": written([SPAN, HEADER, *ROWS, MARK]),
    "numbered months": written([SPAN, ["Year", *range(1, 13)], *ROWS, MARK]),
    "annual means": written([SPAN, [*HEADER, "Annual"], *([*row, 0.5] for row in ROWS), MARK]),
    "no line of years": written(lines()[1:]),
    "empty columns to the left": written([["", "", *row] for row in [[], *lines()]], ";", 15),
    "each line in one cell": "".join(f'"{line}",\n' for line in written([SPAN, *ROWS, MARK]).splitlines()),
    "no text": written(lines(text=[])),
    "more text than rows": written(lines(text=TEXT * 20)),
    "words after the mark": written([SPAN, *ROWS, [*MARK, "is missing"]]),
    "newest first": written([SPAN, *ROWS[::-1], MARK]),
    "last year ends early": written([SPAN, *ROWS[:-1], ROWS[-1][:9], MARK]),
    **{f"mark {mark}": written(lines(mark)) for mark in (-9.9, -999, 9999, 1e20, -3.5)},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_an_index_is_one_monthly_series(read, form):
    assert_monthly(read(FORMS[form]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("decimal", [None, ","])
def test_an_index_in_a_workbook(workbook, decimal):
    assert_monthly(tt.read_series(workbook(lines(-9.999)), decimal=decimal))


def test_the_summary_gives_the_mark_and_the_text_that_is_left_out(read):
    summary = str(read(FORMS["plain"], layout="months"))
    assert "8 of 72 rows, marked by '-99.99'" in summary and "the text below line 7" in summary


def test_a_mark_that_is_not_the_declared_one_is_still_found(read):
    with pytest.warns(UserWarning, match="took -99.99"):
        assert_monthly(read(written([SPAN, *ROWS, [-99.9]])))


def test_a_number_that_begins_the_text_is_no_mark(read):
    series = read(written([[2000, 2001], [2000, *range(12)], [2001, *range(12)], ["3 month mean"]]))
    assert series.values[:, 0].tolist() == [*range(12)] * 2


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (ROWS[:-1], "no row for 2003"),
        (ROWS[:2] + ROWS[3:], "no row for 2000"),
        ([*ROWS, [2004, *ROWS[1][1:]]], "a row for 2004"),
    ],
)
def test_years_that_are_not_those_declared_bring_a_warning(read, rows, words):
    with pytest.warns(UserWarning, match=f"1998 to 2003, but has {words}"):
        assert len(read(written([SPAN, *rows, MARK])).values) == 12 * len(rows)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([SPAN, ROWS[0][:8], *ROWS[1:], MARK], "line 2: it has 8 cells"),
        ([SPAN, *ROWS[:2], ROWS[2][:-1], *ROWS[3:], MARK], "line 4: it has 12 cells"),
        ([SPAN, *ROWS[:-1], ROWS[-1][:5]], "line 7: it has 5 cells"),
        ([SPAN, *ROWS[:-1], ROWS[-1][:1]], "line 7: it has 1 cells"),
        ([SPAN, *ROWS[:-1], ROWS[-1][1:], MARK], "line 7: it has 12 cells"),
        ([SPAN, *([*row, 0.5] for row in ROWS), MARK], "line 2: it has 14 cells"),
        ([*lines(), *lines()], "line 8: it has 1 cells"),
        ([SPAN, *ROWS, ROWS[-1], MARK], "repeats a year"),
        ([SPAN, *ROWS[:-1], [*ROWS[-1][:-1], "0.5x"], MARK], "line 7, column 'Dec'"),
    ],
)
def test_a_damaged_index_is_refused_at_its_line(read, rows, words):
    with pytest.raises(ValueError, match=words):
        read(written(rows))


def test_the_line_of_years_is_no_row_of_data_if_the_rows_have_lost_their_years(read):
    with pytest.raises(ValueError, match="line 2: it has 13 cells and starts with ''"):
        read(written([SPAN, *(["", *row[1:]] for row in ROWS)], ",", 13))


def test_bare_rows_are_months_only_if_the_user_says_so(read):
    assert_monthly(read(written(ROWS), layout="months", missing=MARK))
    walks = [[year, *(10 * numpy.arange(12) + year % 2)] for year in YEARS]
    with pytest.warns(UserWarning, match="--layout months"):
        assert read(written(walks)).values.shape == (6, 12)


def test_twelve_named_variables_are_no_months(read):
    names = [f"site{letter}" for letter in "ABCDEFGHIJKL"]
    assert read("1998 2003\n" + written([["year", *names], *ROWS], ","), missing=MARK).names == names


def test_a_row_without_a_year_is_not_dropped_in_silence(read):
    with pytest.warns(UserWarning, match="line 8: left out a row"):
        assert_monthly(read(written([HEADER, *ROWS, ["", *ROWS[1][1:]]], ","), missing=MARK))
