import datetime

import openpyxl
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


@pytest.fixture
def read(tmp_path):
    def reader(content, *args, **options):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tt.read_series(tmp_path / "table.csv", *args, **options)

    return reader


def assert_clean(series, names=("höhe", "flow")):
    torch.testing.assert_close(series.values, VALUES, equal_nan=True, rtol=0, atol=0)
    assert series.times.tolist() == [0, 1, 3] and series.names == list(names)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


def test_no_header(read):
    assert_clean(read(BODY), ["column2", "column3"])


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
        (CLEAN.replace("01-13", "02-30"), "not a valid date"),
        (CLEAN.replace("flow", "höhe"), "two columns"),
        ("t,x,site\n1,2,north\n2,3,south\n", "'site': 'north'.*--columns"),
        ("t,x,y\n1,2,\n2,3,NA\n", "'y' is all gaps"),
        ("t,x\n#DIV/0!,2\n2,3\n3,4\n", "line 2"),
        ("", "no rows"),
        (HEADER, "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (b"PK\x03\x04junk", "damaged"),
    ],
)
def test_nothing_is_dropped_in_silence(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(source, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="limited to"):
        read(CLEAN)
