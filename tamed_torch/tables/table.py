"""This module holds a file as named columns. Irregular cells are converted only when their column is used."""

import contextlib
import difflib
import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tamed_torch.support import checks
from tamed_torch.support.errors import warn
from tamed_torch.support.files import PathLike
from tamed_torch.tables import cells, dates, durations, source, workbook
from tamed_torch.tables.body import Body
from tamed_torch.tables.heading import Heading, commonest_kind, read_heading
from tamed_torch.tables.monthly_index import MonthlyIndex, find_index

_ROWS_EXAMINED = 500  # This many cells decide a text column's kind. It is a judgement between certainty and speed.


@dataclass(frozen=True)
class Format:
    """These options say how a table is written, and are detected if left out.

    Args:
        delimiter: The character between cells, or "tab", "space", or "none" for a single column.
        decimal: The decimal mark, which is "." or ",".
        day_first: Whether a date such as 01/02/2024 means the first of February.
        encoding: The text's encoding, such as "cp1250".
        sheet: The name of the sheet to read from an xlsx workbook.
        skip_lines: The number of lines to ignore at the top of the file.
        missing: The numbers or words that mark a missing value, such as -99.99 or ND. An empty cell and NA always do.
    """

    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_lines: int = 0
    missing: list[str] | None = None


class Table:
    """A table holds the columns of a text, xlsx or npy file. If `ragged` is true, its rows may end early.

    Each column is a list of chunks, as `Body` describes. A column that has neither a name nor any values is dropped.

    Attributes:
        path: The file.
        form: The user's options for reading the file.
        names: The columns' names. A column without a name is called `column1`, `column2` and so on, by its position.
        lines: The line number of each row.
        unnamed: The columns to which the file gives no name.
        gap_markers: Some of the ways in which the file writes a gap.
        commented_out: The line numbers of comments that look like rows.
        notes: Sentences for the user about the lines around the table.
    """

    def __init__(self, path: PathLike, form: Format | None = None, ragged: bool = False) -> None:
        self.path, self.form = Path(path), form or Format()
        self._markers = [str(mark) for mark in self.form.missing or ()]
        self.gap_markers: set[str] = set()
        self.commented_out: list[int] = []
        self.notes: list[str] = []
        self.lines: np.ndarray
        self._delimiter, start = "", source.first_bytes(self.path)
        names, columns = self._read_array() if start.startswith(b"\x93NUMPY") else self._read_text(start, ragged)
        self._columns: dict[str, list[np.ndarray]] = {}
        self.unnamed: list[str] = []
        for position, (name, chunks) in enumerate(zip(names, columns, strict=True), 1):
            if name in self._columns:
                raise ValueError(f"{self.path} has two columns named {name!r}; rename one")
            if name or any(chunk.any() if chunk.dtype == object else not np.isnan(chunk).all() for chunk in chunks):
                self._columns[name or f"column{position}"] = chunks
                self.unnamed += [] if name else [f"column{position}"]
        self.names = list(self._columns)

    def find(self, name: str | int) -> str:
        """Return a column's exact name, given its position from 0 or its name.

        Case, Unicode form and enclosing brackets matter only if they must. On a command line or in a config, `[Ca]` may
        be either a name or a list of the one name `Ca`.
        """
        if isinstance(name, int) and -len(self.names) <= name < len(self.names):
            return self.names[name]
        matches = [known for known in self.names if known.casefold() == str(name).casefold()]
        matches = matches or [known for known in self.names if _bare(known) == _bare(str(name))]
        if name in self.names or len(matches) == 1:
            return str(name) if name in self.names else matches[0]
        close = difflib.get_close_matches(str(name), self.names, 1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"{self.path} has no column {name!r}, only {self.names[:30]}{hint}")

    def kind(self, name: str) -> str:
        """Return whether a column is mostly of the kind "number", "date" or "text", or "gap" if it is empty."""
        chunks = self._columns[name]
        for chunk in chunks:
            if chunk.dtype != object and not (np.isnan(chunk[:100]).all() and np.isnan(chunk).all()):
                return "number" if chunk.dtype == np.float64 else "date"
        return commonest_kind([cell for cell in self._sample_text(name) if cell not in self._markers])

    def is_an_index(self, name: str) -> bool:
        """Return whether a column is the index that pandas or R writes before a table's own columns."""
        if name != self.names[0] or self.kind(name) == "date":
            return False
        is_nameless = name in self.unnamed and len(self.unnamed) < len(self.names)
        return is_nameless or name.lower() in ("unnamed: 0", "index", "rownames", "row.names", "...1")

    def numbers(self, name: str) -> np.ndarray:
        """Return a column in float64, with NaN for gaps. The caller must not change the array.

        Raises:
            ValueError: A cell is neither a finite number nor a gap. The message names its line.
        """
        converted, start = [], 0
        for chunk in self._columns[name]:
            with self.locating_errors(name, start):
                is_parsed = chunk.dtype == np.float64
                converted.append(chunk if is_parsed else cells.map_distinct(self._number, _as_text(chunk)))
            start += len(chunk)
        values = converted[0] if len(converted) == 1 else np.concatenate(converted)
        if np.isinf(values).any():
            raise self.cell_error(name, int(np.isinf(values).argmax()), "is infinite, or too large for float64")
        if marked := [cells.number(mark, ".") for mark in self._markers if cells.reads_as_number(mark, ".")]:
            is_marked = np.isin(values, marked)
            self.gap_markers |= {f"{value:.15g}" for value in np.unique(values[is_marked])}
            values = np.where(is_marked, np.nan, values)
        return values

    def text(self, name: str) -> np.ndarray:
        """Return a column as strings, with "" for the cells that the user has declared to be gaps."""
        chunks = list(map(_as_text, self._columns[name]))
        return cells.map_distinct(lambda cell: "" if cell in self._markers else cell, np.concatenate(chunks), object)

    def last_cells(self, name: str, count: int) -> list[str]:
        """Return the text of up to `count` cells from the end of a column."""
        return [cells.tidy(cell) for cell in _as_text(self._columns[name][-1][-count:])]

    def holds_durations(self, name: str) -> bool:
        """Return whether a column holds elapsed times, such as `1 days 01:30:00`."""
        return self.kind(name) != "number" and durations.are_durations(
            self._sample_text(name) + self.last_cells(name, 5)
        )

    def seconds(self, name: str) -> np.ndarray:
        """Return a column in seconds. Dates count from 1970, times of day from midnight, and durations from zero."""
        chunks = self._columns[name]
        if len(chunks) == 1 and chunks[0].dtype.kind == "M":
            return dates.from_timestamps(chunks[0])
        with self.locating_errors(name):
            if self.holds_durations(name):
                return cells.map_distinct(durations.seconds, self.text(name))
            return dates.from_text(np.concatenate(list(map(_as_text, chunks))), self.form.day_first)

    def cell_error(self, name: str, row: int, problem: str) -> ValueError:
        """Return an error that gives a cell's line, column and text, followed by `problem`."""
        place = f"{self.path}, line {self.lines[row]}, column {name!r}"
        for chunk in self._columns[name]:
            if row < len(chunk):
                break
            row -= len(chunk)
        return ValueError(f"{place}: {cells.tidy(_as_text(chunk[row : row + 1])[0])[:60]!r} {problem}")

    @contextlib.contextmanager
    def locating_errors(self, name: str, first_row: int = 0) -> Iterator[None]:
        """Turn a `CellError` into an error that names the cell. The `CellError` counts rows from `first_row`."""
        try:
            yield
        except cells.CellError as error:
            raise self.cell_error(name, first_row + error.row, str(error)) from None

    def drop(self, rows: np.ndarray) -> None:
        """Remove the rows at which the mask `rows` is true."""
        for chunks in self._columns.values():
            masks = np.split(~rows, np.cumsum([len(chunk) for chunk in chunks[:-1]], dtype=int))
            chunks[:] = [chunk[mask] for chunk, mask in zip(chunks, masks, strict=True)]
        self.lines = self.lines[~rows]

    def _number(self, cell: str) -> float:
        """Convert a cell that pandas left as text, and note the spelling if the cell is a gap."""
        if cell in self._markers or cell.lower() in cells.GAPS:
            self.gap_markers.add(cell)
            return np.nan
        decimal = self._decimal if "," in cell or "." in cell else "."
        if decimal is None and cells.kind(cell) == "number":
            raise ValueError("could be a decimal or thousands; settle it with decimal (--decimal . or ,)")
        return cells.number(cell, decimal or ".")

    def _sample_text(self, name: str) -> list[str]:
        """Return evenly spaced cells from the chunks of a column that are still text."""
        stride = 1 + len(self.lines) // _ROWS_EXAMINED
        return [cells.tidy(cell) for chunk in self._columns[name] if chunk.dtype == object for cell in chunk[::stride]]

    @functools.cached_property
    def _decimal(self) -> str | None:
        """Return the decimal mark that the whole file shows, or None if it is ambiguous.

        The readers assign this attribute instead if the user or the top of the file has settled the mark.
        """
        numeric = [name for name in self.names if self.kind(name) == "number"]
        return self._decimal_of(cell for name in numeric for cell in self._sample_text(name))

    def _decimal_of(self, numbers: Iterable[str]) -> str | None:
        """Return the decimal mark of the first cell that only one mark explains, or None if the mark is ambiguous.

        Both marks explain 1,234. If no cell decides, the usual mark is taken, which is a comma in a file with
        semicolons and a point otherwise. But the result is None if such a cell holds the other mark.
        """
        is_unclear = False
        for cell in numbers:
            fits = [mark for mark in ".," if ("," in cell or "." in cell) and cells.reads_as_number(cell, mark)]
            if len(fits) == 1:
                return fits[0]
            is_unclear |= bool(fits) and ("," in cell) != (self._delimiter == ";")
        return None if is_unclear else "," if self._delimiter == ";" else "."

    def _settle_decimal(self, heading: Heading, sheet: workbook.Sheet | None) -> str | None:
        """Return the decimal mark for parsing, and keep it if the user, a sheet or the top of the file settles it."""
        given = self.form.decimal and checks.choice("decimal", self.form.decimal, (".", ","))
        if sheet:
            self._decimal = given or self._decimal_of(sheet.typed_numbers(heading.first_line, self._markers))
            return self._decimal
        numeric = [at for at, kind in enumerate(heading.kinds) if kind == "number"]
        sample = [row[at] for _, row in heading.sample for at in numeric if at < len(row)]
        decimal = given or self._decimal_of(sample)
        if decimal and (given or any("." in cell or "," in cell for cell in sample)):
            self._decimal = decimal
        return decimal

    def _take_declarations(self, index: MonthlyIndex, decimal: str | None) -> None:
        """Adopt a monthly index's mark for gaps, note its free text, and warn if its years are not those declared."""
        if index.mark:
            fitting = next(mark for mark in (decimal or ".", ".", ",") if cells.reads_as_number(index.mark, mark))
            self._markers.append(f"{cells.number(index.mark, fitting)!r}")
        if index.lines_below:
            self.notes.append(f"left out: the text below line {index.heading.sample[-1][0]}")
        if index.doubt:
            warn(f"{self.path}: {index.doubt}. Check that it is complete, or mend the line of years", UserWarning)

    def _read_text(self, start: bytes, ragged: bool) -> tuple[list[str], list[list[np.ndarray]]]:
        """Read a text file or a workbook, and return its columns' names and chunks."""
        path, form = self.path, self.form
        sheet = workbook.read_sheet(path, form.sheet) if start.startswith(b"PK\x03\x04") else None
        blocks = iter([sheet.block()]) if sheet else source.text_blocks(path, form.encoding)
        first, later = next(blocks, b""), list(itertools.islice(blocks, 1))
        skip_lines, delimiter = checks.integer("skip_lines", form.skip_lines), "tab" if sheet else form.delimiter
        index = None if later or ragged else find_index(path, first, delimiter, skip_lines)  # No index fills a block.
        heading = index.heading if index else read_heading(path, first, delimiter, skip_lines, ragged)
        self._delimiter = heading.delimiter
        decimal = self._settle_decimal(heading, sheet)
        if sheet and decimal != ".":
            first = sheet.block(heading.first_line, decimal)
            index = index and find_index(path, first, delimiter, skip_lines)
        if index:
            first, ragged = index.block, True  # `find_index` has checked the widths, and lets the last year end early.
            self._take_declarations(index, decimal)
        body = Body(path, heading, decimal, self._markers, ragged)
        body.read(itertools.chain([first], later, blocks))
        self.lines = np.concatenate(body.lines)[: body.count]
        self.gap_markers, self.commented_out = body.gap_markers, body.commented_out
        columns = [list(chunks) for chunks in zip(*body.chunks, strict=True)]
        body.chunks.clear()
        for chunks in columns:
            if len({chunk.dtype for chunk in chunks}) == 1:
                chunks[:] = [np.concatenate(chunks)]
            while (extra := sum(map(len, chunks)) - body.count) > 0:
                last = chunks.pop()
                chunks += [last[:-extra]] * (len(last) > extra)
        return heading.names, columns

    def _read_array(self) -> tuple[list[str], list[list[np.ndarray]]]:
        """Read an npy file, and return its columns' names and chunks."""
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
        return names or [""] * len(columns), [[_as_chunk(column)] for column in columns]


def _as_chunk(column: np.ndarray) -> np.ndarray:
    """Return a column of an npy file as float64, or else as strings."""
    if column.dtype.kind == "m" and np.datetime_data(column.dtype)[0] not in ("Y", "M", "generic"):
        return np.array([durations.as_text(total) for total in (column / np.timedelta64(1, "s")).tolist()], object)
    return column.astype(np.float64) if column.dtype.kind in "biuf" else column.astype(str).astype(object)


def _bare(name: str) -> str:
    return cells.folded(name[1:-1] if name.startswith("[") and name.endswith("]") else name)


def _as_text(chunk: np.ndarray) -> np.ndarray:
    """Return a chunk as strings, with "" for gaps."""
    if chunk.dtype == object:
        return chunk
    distinct, codes = np.unique(chunk, return_inverse=True)
    words = np.datetime_as_string(distinct, "auto") if chunk.dtype.kind == "M" else [f"{x:.15g}" for x in distinct]
    return np.where(np.isnan(distinct), "", words).astype(object)[codes]
