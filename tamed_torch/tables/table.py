"""A file as named columns, whose odd cells are converted only when they are asked for."""

import contextlib
import difflib
import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tamed_torch.support import checks
from tamed_torch.support.files import PathLike
from tamed_torch.tables import cells, dates, source
from tamed_torch.tables.body import Body
from tamed_torch.tables.heading import read_heading, usual_kind

_ROWS_EXAMINED = 500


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
        missing: What marks a gap, such as -99.99 or ND, beside an empty cell and NA.
    """

    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_lines: int = 0
    missing: list[str] | None = None


class Table:
    """`ragged` rows may end early.

    Attributes:
        lines: The line of each row.
        unnamed: The columns that the file gives no name.
        gap_marks: Some of the ways in which it writes a gap.
        commented_out: The lines of comments that look like rows.
    """

    def __init__(self, path: PathLike, form: Format | None = None, ragged: bool = False) -> None:
        self.path, self.form = Path(path), form or Format()
        self._marks = [str(mark) for mark in self.form.missing or ()]
        self.gap_marks: set[str] = set()
        self.commented_out: list[int] = []
        self.lines: np.ndarray
        self._delimiter, start = "", source.opening(self.path)
        names, columns = self._read_array() if start.startswith(b"\x93NUMPY") else self._read_text(start, ragged)
        self._columns: dict[str, list[np.ndarray]] = {}
        self.unnamed: list[str] = []
        for position, (name, pieces) in enumerate(zip(names, columns, strict=True), 1):
            if name in self._columns:
                raise ValueError(f"{self.path} has two columns named {name!r}; rename one")
            if name or any(piece.any() if piece.dtype == object else not np.isnan(piece).all() for piece in pieces):
                self._columns[name or f"column{position}"] = pieces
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
        pieces = self._columns[name]
        for piece in pieces:
            if piece.dtype != object and not (np.isnan(piece[:100]).all() and np.isnan(piece).all()):
                return "number" if piece.dtype == np.float64 else "date"
        return usual_kind([cell for cell in self._some_text(name) if cell not in self._marks])

    def is_an_index(self, name: str) -> bool:
        """Whether it is the column that pandas or R writes before a table's own."""
        if name != self.names[0] or self.kind(name) == "date":
            return False
        is_nameless = name in self.unnamed and len(self.unnamed) < len(self.names)
        return is_nameless or name.lower() in ("unnamed: 0", "index", "rownames", "row.names", "...1")

    def numbers(self, name: str) -> np.ndarray:
        """float64, with NaN for gaps. The caller must not change them."""
        converted, start = [], 0
        for piece in self._columns[name]:
            with self.locating(name, start):
                is_parsed = piece.dtype == np.float64
                converted.append(piece if is_parsed else cells.each_distinct(self._number, _spelled(piece)))
            start += len(piece)
        values = converted[0] if len(converted) == 1 else np.concatenate(converted)
        if np.isinf(values).any():
            raise self.complain(name, int(np.isinf(values).argmax()), "is infinite, or too large for float64")
        if marked := [cells.number(mark, ".") for mark in self._marks if cells.reads_as_number(mark, ".")]:
            is_marked = np.isin(values, marked)
            self.gap_marks |= {f"{value:.15g}" for value in np.unique(values[is_marked])}
            values = np.where(is_marked, np.nan, values)
        return values

    def text(self, name: str) -> np.ndarray:
        """Strings, empty for the user's own marks."""
        pieces = list(map(_spelled, self._columns[name]))
        return cells.each_distinct(lambda cell: "" if cell in self._marks else cell, np.concatenate(pieces), object)

    def last_cells(self, name: str, count: int) -> list[str]:
        return [cells.tidy(cell) for cell in _spelled(self._columns[name][-1][-count:])]

    def seconds(self, name: str) -> np.ndarray:
        """Of a column of dates or times of day."""
        pieces = self._columns[name]
        if len(pieces) == 1 and pieces[0].dtype.kind == "M":
            return dates.from_stamps(pieces[0])
        with self.locating(name):
            return dates.from_text(np.concatenate(list(map(_spelled, pieces))), self.form.day_first)

    def complain(self, name: str, row: int, problem: str) -> ValueError:
        place = f"{self.path}, line {self.lines[row]}, column {name!r}"
        for piece in self._columns[name]:
            if row < len(piece):
                break
            row -= len(piece)
        return ValueError(f"{place}: {cells.tidy(_spelled(piece[row : row + 1])[0])[:60]!r} {problem}")

    @contextlib.contextmanager
    def locating(self, name: str, first_row: int = 0) -> Iterator[None]:
        try:
            yield
        except cells.CellError as error:
            raise self.complain(name, first_row + error.row, str(error)) from None

    def drop(self, rows: np.ndarray) -> None:
        """Those that this mask marks."""
        for pieces in self._columns.values():
            masks = np.split(~rows, np.cumsum([len(piece) for piece in pieces[:-1]], dtype=int))
            pieces[:] = [piece[mask] for piece, mask in zip(pieces, masks, strict=True)]
        self.lines = self.lines[~rows]

    def _number(self, cell: str) -> float:
        if cell in self._marks or cell.lower() in cells.GAPS:
            self.gap_marks.add(cell)
            return np.nan
        decimal = self._decimal if "," in cell or "." in cell else "."
        if decimal is None and cells.kind(cell) == "number":
            raise ValueError("could be a decimal or thousands; settle it with decimal (--decimal . or ,)")
        return cells.number(cell, decimal or ".")

    def _some_text(self, name: str) -> list[str]:
        stride = 1 + len(self.lines) // _ROWS_EXAMINED
        return [cells.tidy(cell) for piece in self._columns[name] if piece.dtype == object for cell in piece[::stride]]

    @functools.cached_property
    def _decimal(self) -> str | None:
        """Where the top of the file did not show it."""
        numeric = [name for name in self.names if self.kind(name) == "number"]
        return self._decimal_of(cell for name in numeric for cell in self._some_text(name))

    def _decimal_of(self, numbers: Iterable[str]) -> str | None:
        """From the first cell that only one mark explains. 1,234 is explained by both."""
        is_unclear = False
        for cell in numbers:
            fits = [mark for mark in ".," if ("," in cell or "." in cell) and cells.reads_as_number(cell, mark)]
            if len(fits) == 1:
                return fits[0]
            is_unclear |= bool(fits) and ("," in cell) != (self._delimiter == ";")
        return None if is_unclear else "," if self._delimiter == ";" else "."

    def _read_text(self, start: bytes, ragged: bool) -> tuple[list[str], list[list[np.ndarray]]]:
        path, form, is_workbook = self.path, self.form, start.startswith(b"PK\x03\x04")
        blocks = source.sheet_blocks(path, form.sheet) if is_workbook else source.text_blocks(path, form.encoding)
        first = next(blocks, b"")
        skip_lines = checks.integer("skip_lines", form.skip_lines)
        heading = read_heading(path, first, "tab" if is_workbook else form.delimiter, skip_lines, ragged)
        self._delimiter = heading.delimiter
        numeric = [at for at, kind in enumerate(heading.kinds) if kind == "number"]
        sample = [row[at] for _, row in heading.sample for at in numeric if at < len(row)]
        given = form.decimal and checks.choice("decimal", form.decimal, (".", ","))
        decimal = given or self._decimal_of(sample)
        if decimal and (given or any("." in cell or "," in cell for cell in sample)):
            self._decimal = decimal
        body = Body(path, heading, decimal, self._marks, ragged)
        body.read(itertools.chain([first], blocks))
        self.lines = np.concatenate(body.lines)[: body.count]
        self.gap_marks, self.commented_out = body.gap_marks, body.commented_out
        columns = [list(pieces) for pieces in zip(*body.pieces, strict=True)]
        body.pieces.clear()
        for pieces in columns:
            if len({piece.dtype for piece in pieces}) == 1:
                pieces[:] = [np.concatenate(pieces)]
            while (extra := sum(map(len, pieces)) - body.count) > 0:
                last = pieces.pop()
                pieces += [last[:-extra]] * (len(last) > extra)
        return heading.names, columns

    def _read_array(self) -> tuple[list[str], list[list[np.ndarray]]]:
        try:
            array = np.load(self.path, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{self.path} is damaged, or holds Python objects ({error})") from None
        names = list(array.dtype.names or ())
        if array.ndim not in (1, 2) or not array.size or (names and array.ndim > 1):
            raise ValueError(
                f"{self.path} has shape {array.shape}, but a table has one or two axes; pass it as an array"
            )
        columns = [array[name] for name in names] or list(array.reshape(len(array), -1).T)
        self.lines, self._decimal = np.arange(1, len(array) + 1), "."
        chunks = [[c.astype(np.float64) if c.dtype.kind in "biuf" else c.astype(str).astype(object)] for c in columns]
        return names or [""] * len(columns), chunks


def _spelled(piece: np.ndarray) -> np.ndarray:
    if piece.dtype == object:
        return piece
    distinct, codes = np.unique(piece, return_inverse=True)
    words = np.datetime_as_string(distinct, "auto") if piece.dtype.kind == "M" else [f"{x:.15g}" for x in distinct]
    return np.where(np.isnan(distinct), "", words).astype(object)[codes]
