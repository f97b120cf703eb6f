"""A file as named columns, whose cells are converted only when they are asked for."""

import difflib
import functools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tamed_torch.support import checks
from tamed_torch.support.files import PathLike
from tamed_torch.tables import cells
from tamed_torch.tables.rows import Row, read_rows


@dataclass(frozen=True)
class Format:
    """How a table is written. Each field is detected if left out.

    Args:
        delimiter: One character, "tab", "space", or "none" for a single column.
        decimal: "." or ",".
        day_first: Whether 01/02/2024 is the first of February.
        encoding: A codec's name, such as "cp1250".
        sheet: The sheet of an xlsx workbook.
        skip_lines: Lines at the top to pass over.
    """

    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_lines: int = 0


class Table:
    def __init__(self, path: PathLike, form: Format | None = None) -> None:
        self.path, self._form = Path(path), form or Format()
        rows, self._delimiter = read_rows(self.path, self._form.delimiter, self._form.encoding, self._form.sheet)
        header, body = self._header_and_body([row for row in rows if row[0] > self._form.skip_lines])
        self.lines = [number for number, _ in body]
        self._columns: dict[str, list[str]] = {}
        self.unnamed: list[str] = []
        for position, (name, *column) in enumerate(zip(header, *(row for _, row in body), strict=True), 1):
            if name in self._columns:
                raise ValueError(f"{self.path} has two columns named {name!r}; rename one")
            if name or any(column):
                self._columns[name or f"column{position}"] = column
                self.unnamed += [] if name else [f"column{position}"]
        self.names = list(self._columns)

    def find(self, name: str | int) -> str:
        """A column by its name, in any case if that is unique, or by its position from 0."""
        if isinstance(name, int) and -len(self.names) <= name < len(self.names):
            return self.names[name]
        matches = [known for known in self.names if known.casefold() == str(name).casefold()]
        if name in self.names or len(matches) == 1:
            return str(name) if name in self.names else matches[0]
        close = difflib.get_close_matches(str(name), self.names, 1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"{self.path} has no column {name!r}, only {self.names[:30]}{hint}")

    def kind(self, name: str) -> str:
        return _usual_kind(self._columns[name][:: 1 + len(self.lines) // 500])

    def numbers(self, name: str) -> np.ndarray:
        """float64, with NaN for gaps."""
        return self._converted(name, lambda column: cells.numbers(column, self._decimal))

    def days(self, name: str) -> np.ndarray:
        return self._converted(name, lambda column: cells.days(column, self._form.day_first))

    def complain(self, name: str, row: int, problem: str) -> ValueError:
        cell = self._columns[name][row][:60]
        return ValueError(f"{self.path}, line {self.lines[row]}, column {name!r}: {cell!r} {problem}")

    def _converted(self, name: str, convert: Callable[[list[str]], np.ndarray]) -> np.ndarray:
        try:
            return convert(self._columns[name])
        except cells.CellError as error:
            raise self.complain(name, error.row, str(error)) from None

    @functools.cached_property
    def _decimal(self) -> str:
        """Taken from the first cell that only one mark explains; 1,234 alone is explained by both."""
        if self._form.decimal:
            return checks.choice("decimal", self._form.decimal, (".", ","))
        unclear = None
        for name, column in self._columns.items():
            for row, cell in enumerate(column if self.kind(name) == "number" else ()):
                fits = [mark for mark in ".," if ("," in cell or "." in cell) and cells.reads_as_number(cell, mark)]
                if len(fits) == 1:
                    return fits[0]
                if fits and ("," in cell) != (self._delimiter == ";"):
                    unclear = unclear or (name, row)
        if unclear:
            raise self.complain(*unclear, "could be a decimal or thousands; settle it with decimal (--decimal . or ,)")
        return "," if self._delimiter == ";" else "."

    def _header_and_body(self, rows: list[Row]) -> tuple[list[str], list[Row]]:
        """The body starts at the first row that looks like the last ones. Above it are titles and the header."""
        late = [row for _, row in rows[len(rows) // 2 :][-500:]]
        width = Counter(map(len, late)).most_common(1)[0][0] if rows else 0
        kinds = [_usual_kind([row[i] for row in late if len(row) == width]) for i in range(width)]

        def is_data(row: list[str]) -> bool:
            found = [(cells.kind(cell), usual) for cell, usual in zip(row, kinds, strict=False) if usual != "text"]
            alike, words = (
                sum(own == usual != "gap" for own, usual in found),
                sum(own == "text" for own, _ in found),
            )
            return alike > 0 and alike >= words

        def opens_the_body(i: int) -> bool:
            """A title may hold a number too, but words with it, and a header after it."""
            has_words = any(cells.kind(cell) == "text" != usual for cell, usual in zip(rows[i][1], kinds, strict=False))
            return is_data(rows[i][1]) and (not has_words or all(is_data(row) for _, row in rows[i + 1 : i + 4]))

        start = next(filter(opens_the_body, range(len(rows))), None)
        if start is None:
            raise ValueError(f"{self.path} holds no rows of numbers")
        first = [cell for cell in rows[start][1] if cell]
        if start == 0 and len(first) > 1 and first == list(map(str, range(len(first)))) and "." in "".join(late[-1]):
            start = 1  # The header that pandas writes for columns without names.
        above = [row for _, row in rows[:start] if not any(row[width:]) and len(row) >= width - 1]
        needed = sum(usual != "gap" for usual in kinds)
        full = [row for row in above if sum(map(bool, row)) >= max(needed - 1, min(needed, 2))]
        # Of two full rows the second gives units; in a single column, the first is a title.
        has_units = needed > 1 and len(full) > 1 and sum(map(bool, full[-2])) >= sum(map(bool, full[-1]))
        header = full[-2 if has_units else -1] if full else []
        if (
            not header
            and any(len(row) > 1 and all(row) for _, row in rows[start - 1 : start])
            and self._delimiter != " "
        ):
            raise ValueError(
                f"{self.path}, line {rows[start - 1][0]}: the header has {len(rows[start - 1][1])} cells, but rows "
                f"have {width}; check the delimiter (--delimiter), or pass over the line (--skip_lines)"
            )
        padding = [""] * (width - len(header)) if header or width else []
        header = header + padding if kinds[-1] == "gap" else padding + header  # R leaves row names unnamed.
        for number, row in rows[start:]:
            if any(row[width:]) or any(usual != "gap" for usual in kinds[len(row) :]):
                raise ValueError(f"{self.path}, line {number}: it has {len(row)} cells, but other rows have {width}")
        return header[:width], [(number, (row + [""] * width)[:width]) for number, row in rows[start:]]


def _usual_kind(column: list[str]) -> str:
    counts = Counter(kind for kind in map(cells.kind, column) if kind != "gap")
    return max(counts, key=lambda kind: (counts[kind], kind != "text"), default="gap")
