import openpyxl
import pytest

import tamed_torch as tt


@pytest.fixture
def read(tmp_path):
    def reader(content, *args, **options):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tt.read_series(tmp_path / "table.csv", *args, **options)

    return reader


@pytest.fixture
def workbook(tmp_path):
    """Save some rows as a workbook and return its path. `shown` is the number format of the first column."""

    def writer(rows, shown=None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell in book.active["A"] if shown else ():
            cell.number_format = shown
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return writer
