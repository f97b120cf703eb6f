import pytest

import tamed_torch as tt
from tamed_torch.tables.design import design
from tamed_torch.tables.table import Format, Table

NUMBERS = [5.013, -12.125, 999.001, 1.234]


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_numeric_cells_keep_their_values_under_any_decimal_mark(workbook, decimal):
    values = [*NUMBERS, 1.5e-20, 2.5e22, 7]
    series = tt.read_series(workbook([["t", "x"], *enumerate(values)]), decimal=decimal)
    assert series.values[:, 0].tolist() == values


@pytest.mark.parametrize("numbers", [NUMBERS, [0.5, 2.25, 5.013, 1.0]])
def test_text_cells_show_their_own_decimal_mark(workbook, numbers):
    typed = ["\u22121,01", "2,5", "1.234,5", 3.125]
    series = tt.read_series(workbook([["t", "x", "y"], *zip(range(4), numbers, typed, strict=True)]))
    assert series.values.T.tolist() == [numbers, [-1.01, 2.5, 1234.5, 3.125]]


def test_numeric_cells_do_not_settle_an_ambiguous_text_cell(workbook):
    numbers = [0.5, -5.013, 1e-7]
    path = workbook([["t", "x", "y"], *zip(range(3), numbers, ["1,234", "2,500", "3,125"], strict=True)])
    with pytest.raises(ValueError, match=r"line 2, column 'y'.*--decimal"):
        tt.read_series(path)
    assert tt.read_series(path, "x").values[:, 0].tolist() == numbers
    assert tt.read_series(path, decimal=",").values[0].tolist() == [0.5, 1.234]


def test_numeric_cells_among_many_marks_for_gaps(workbook):
    path = workbook([["t", "x"], *enumerate([*NUMBERS, *["ND"] * 8])])
    assert tt.read_series(path, decimal=",", missing="ND").values[:4, 0].tolist() == NUMBERS


def test_a_regression_reads_numeric_cells_alike(workbook):
    path = workbook([["x", "y"], *zip(["1,5", "2,5", "0,5", "4"], NUMBERS, strict=True)])
    found = design(Table(path, Format(decimal=",")), None, None, binary=False)
    assert found.response.tolist() == NUMBERS and found.predictors["x"].tolist() == [1.5, 2.5, 0.5, 4]
