"""This module turns a sheet of an xlsx workbook into text, without losing what its cells' types say."""

import csv
import datetime
import io
import itertools
import zipfile
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from tamed_torch.tables import durations, source
from tamed_torch.tables.heading import commonest_kind

_MOST_BYTES = 100_000_000  # A judgement, since a workbook's cells become Python objects first.
_ROWS_EXAMINED = 500  # This many cells decide a column's kind. It is a judgement between certainty and speed.
# Among times of day, a date this soon after the workbook's epoch is a duration. It is a judgement, of about 3 years.
_MOST_DAYS = 1000


@dataclass(frozen=True)
class Sheet:
    """A sheet holds rows of equal width. A cell is None, a number, a date, a duration or text."""

    rows: list[list[Any]]

    def block(self, first_line: int = 1, decimal: str | None = ".") -> bytes:
        """Return the sheet as one line for each row, with tabs between the cells.

        From `first_line` on, numeric cells are written so that they keep their values under the mark `decimal`.
        """
        lines = (
            [_text(cell, decimal if number >= first_line else ".") for cell in row]
            for number, row in enumerate(self.rows, 1)
        )
        csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(lines)
        return text.getvalue().encode()

    def typed_numbers(self, first_line: int, markers: Collection[str]) -> Iterator[str]:
        """Yield the text cells in the columns of numbers. Only these cells can show the writer's decimal mark."""
        for column in zip(*self.rows[first_line - 1 :], strict=True):
            filled = [cell for cell in column if cell is not None and cell not in markers]
            if commonest_kind(list(map(_text, filled[:: 1 + len(filled) // _ROWS_EXAMINED]))) == "number":
                yield from (_text(cell) for cell in filled if isinstance(cell, str))


def read_sheet(path: Path, name: str | None) -> Sheet:
    """Return a workbook's sheet. If `name` is None, exactly one sheet must hold data."""
    import openpyxl

    data = path.read_bytes()
    try:
        size = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        source.check_size(path, size, _MOST_BYTES)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
        filled = {page.title: page for page in book.worksheets if any(map(any, page.iter_rows(values_only=True)))}
        chosen = name or (next(iter(filled)) if len(filled) == 1 else None)
        found = list(filled[chosen].iter_rows(values_only=True)) if chosen in filled else None
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"{path} is damaged, or is no xlsx workbook ({error})") from None
    if found is None:
        raise ValueError(f"{path} has data in the sheets {list(filled)}; choose one with sheet (--sheet)")
    source.check_size(path, max(map(len, found)) * len(found), _MOST_BYTES)
    columns = (_with_durations(column, book.epoch) for column in itertools.zip_longest(*found))
    return Sheet(list(map(list, zip(*columns, strict=True))))


def _with_durations(column: Sequence[Any], epoch: datetime.datetime) -> Sequence[Any]:
    """Return a column with its times of day as durations, if some of them pass 24 hours.

    Under a format such as h:mm, openpyxl returns 23 hours as a time of day, but 25 hours as a date in January 1900.
    """
    from openpyxl.utils.datetime import to_excel

    if not any(isinstance(cell, datetime.time) for cell in column):
        return column
    days = [to_excel(cell, epoch) for cell in column if isinstance(cell, datetime.datetime | datetime.timedelta)]
    if not days or max(days) > _MOST_DAYS:
        return column
    clocks = datetime.time | datetime.datetime
    return [datetime.timedelta(to_excel(cell, epoch)) if isinstance(cell, clocks) else cell for cell in column]


def _text(cell: Any, decimal: str | None = ".") -> str:
    """Return a cell as one line of text. If the mark is unknown, 5.013 becomes 5013e-3, which needs none."""
    if isinstance(cell, datetime.timedelta):
        return durations.as_text(cell.total_seconds())
    if not isinstance(cell, float):
        return "" if cell is None else " ".join(str(cell).split())
    if decimal:
        return repr(cell).replace(".", decimal)
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
