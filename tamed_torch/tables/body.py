"""This module parses a table's rows with pandas, after checking the irregular lines one by one."""

import io
import os
import re
from collections import deque
from collections.abc import Collection, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas

from tamed_torch.tables import cells, rows
from tamed_torch.tables.heading import Heading
from tamed_torch.tables.records import records

_MAYBE_A_COMMENT = re.compile(rb'(?m)^[ \t"]*(#|//|@|&)')
_GAP_SPELLINGS = {spell(gap) for gap in cells.GAPS for spell in (str.lower, str.upper, str.title)} | {"NaN", "NaT"}
# The summary only quotes how gaps are written, so by judgement a few gaps of each block are enough to look at.
_GAPS_EXAMINED, _COLUMNS_EXAMINED = 10, 20
# If this many first rows hold ISO dates, pandas parses the column as dates. It is a judgement that affects only speed.
_ROWS_OF_TIMESTAMPS = 20
_MOST_THREADS = 4  # A judgement: each thread holds a block in memory, and one thread must prepare all the blocks.
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")
# Before 3.1, pandas' default conversion may be off in the last bit, and counts leading zeros among its 17 digits.
_EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1) else {}


class RaggedError(ValueError):
    """This error reports a row with more or fewer cells than the table's `width`."""

    def __init__(self, message: str, width: int) -> None:
        super().__init__(message)
        self.width = width


class _RowBatch(NamedTuple):
    """A batch holds the text of some rows, the offset at which each row ends, and each row's line number."""

    text: bytes
    ends: np.ndarray
    lines: np.ndarray


@dataclass
class Body:
    """A body collects a table's rows, block by block.

    Each block gives each column one chunk. A chunk holds float64 numbers or timestamps, or the cells' text if pandas
    could not convert them all.

    Attributes:
        decimal: The decimal mark. While it is None, numbers stay text.
        markers: The cells that the user has declared to be gaps.
        ragged: Whether a row may end early.
        chunks: The chunks, by block and then by column.
        lines: The rows' line numbers, by block.
        gap_markers: Some of the ways in which the file writes a gap.
        commented_out: The line numbers of comments that look like rows.
        count: The number of rows, without the empty rows at the end.
    """

    path: Path
    heading: Heading
    decimal: str | None
    markers: Collection[str]
    ragged: bool
    chunks: list[list[np.ndarray]] = field(default_factory=list)
    lines: list[np.ndarray] = field(default_factory=list)
    gap_markers: set[str] = field(default_factory=set)
    commented_out: list[int] = field(default_factory=list)
    count: int = 0
    _next_line: int = 1

    def read(self, blocks: Iterable[bytes]) -> None:
        """Parse all the blocks. A few are parsed at once on threads, since pandas releases the GIL."""
        workers = min(_MOST_THREADS, os.cpu_count() or 1)
        pending: deque[tuple[_RowBatch, Future[list[np.ndarray]]]] = deque()
        with ThreadPoolExecutor(workers) as pool:
            for block in map(self._select_rows, blocks):
                if len(block.lines):
                    pending.append((block, pool.submit(self._parse, block.text, block.lines)))
                if len(pending) > workers:
                    self._append(*pending.popleft())
            while pending:
                self._append(*pending.popleft())

    def _select_rows(self, block: bytes) -> _RowBatch:
        """Return the rows of a block, without the heading, the comments and the blank lines that are no gaps."""
        if (skipped := self.heading.first_line - self._next_line) > 0:
            block, self._next_line = block.split(b"\n", skipped)[-1], self.heading.first_line
        found = records(block, self.heading.delimiter, len(self.heading.kinds))
        starts, ends, lines = found.starts, found.ends, found.lines + self._next_line
        self._next_line += found.line_feeds
        is_odd = found.is_uneven | (starts + 1 == ends)
        if any(mark in block for mark in (b"#", b"@", b"&")) or (b"/" in block and b"//" in block):
            is_odd[ends.searchsorted([match.start() for match in _MAYBE_A_COMMENT.finditer(block)], "right")] = True
        keep = np.ones(len(starts), bool)
        for at in np.flatnonzero(is_odd).tolist():
            keep[at] = self._is_a_row(int(lines[at]), block[starts[at] : ends[at] - 1].decode())
        if keep.all():
            return _RowBatch(block, ends, lines)
        kept = np.frombuffer(block, np.uint8)[np.repeat(keep, ends - starts)].tobytes()
        return _RowBatch(kept, (ends - starts)[keep].cumsum(), lines[keep])

    def _append(self, block: _RowBatch, parsing: Future[list[np.ndarray]]) -> None:
        """Store a parsed batch, and note how its first gaps are written."""
        columns = parsing.result()
        if filled := len(block.text.rstrip(b' \t\n"' + self.heading.delimiter.encode())):
            self.count = sum(map(len, self.lines)) + 1 + int(block.ends.searchsorted(np.int32(filled)))
        self.chunks.append(columns)
        self.lines.append(block.lines)
        for position, column in enumerate(columns[:_COLUMNS_EXAMINED]):
            gaps = np.flatnonzero(np.isnan(column))[:_GAPS_EXAMINED] if column.dtype == np.float64 else ()
            for at in gaps if self.heading.kinds[position] == "number" else ():
                row = self._cells(0, block.text[block.ends[at - 1] if at else 0 : block.ends[at] - 1].decode())
                self.gap_markers.add(row[position] if position < len(row) else "")

    def _cells(self, number: int, line: str) -> list[str]:
        return rows.split(self.path, [(number, line)], self.heading.delimiter)[0][1]

    def _is_a_row(self, number: int, line: str) -> bool:
        """Return whether an irregular line is a row of data, and note a row that has been commented out.

        A row of only delimiters is a gap. A blank line is a gap only where `Heading.blank_is_a_gap` says so.

        Raises:
            RaggedError: The row has too many cells, or too few and the table is not ragged.
        """
        heading, row, width = self.heading, self._cells(number, line), len(self.heading.kinds)
        if rows.is_comment(line) and not heading.is_labelled(line, row):
            if heading.is_data([row[0].lstrip("#/ "), *row[1:]] if row[0].lstrip("#/ ") else row[1:]):
                self.commented_out.append(number)
            return False
        if not any(row):
            return heading.blank_is_a_gap or (bool(line.strip()) and len(row) == width)
        if any(row[width:]) or (not self.ragged and any(kind != "gap" for kind in heading.kinds[len(row) :])):
            raise RaggedError(
                f"{self.path}, line {number}: it has {len(row)} cells, but other rows have {width}", width
            )
        return True

    def _parse(self, block: bytes, lines: np.ndarray) -> list[np.ndarray]:
        """Return one chunk for each column of a batch of rows."""
        delimiter, positions = self.heading.delimiter, range(len(self.heading.kinds))
        as_text = {at for at in positions if self.heading.kinds[at] in ("text", "date") or not self.decimal}
        top = [row for _, row in self.heading.sample[:_ROWS_OF_TIMESTAMPS]]
        timestamps = [at for at in as_text if all(at < len(row) and _TIMESTAMP.fullmatch(row[at]) for row in top)]
        gaps = _GAP_SPELLINGS | set(self.markers)
        # Without a header, pandas would take the table's width from a first row that may be short.
        header = (delimiter.join(map(str, positions)) + "\n").encode()
        try:
            frame = pandas.read_csv(
                io.BytesIO(header + block), sep=r"\s+" if delimiter == " " else delimiter, header=0, usecols=positions,
                index_col=False, dtype=dict.fromkeys(as_text - set(timestamps), object), keep_default_na=False,
                na_values={at: gaps for at in positions if at not in as_text} if as_text else gaps,
                decimal=self.decimal if self.decimal != delimiter and self.decimal else ".", low_memory=False,
                skip_blank_lines=False, skipinitialspace=b" " in block, parse_dates=timestamps, date_format="ISO8601",
                **_EXACT_FLOATS,
            )  # fmt: skip
        except pandas.errors.ParserError:
            frame = ()
        if len(frame) != len(lines):
            raise ValueError(f"{self.path}, after line {lines[0]}: look for a quote that is never closed")
        return [_as_array(column) for _, column in frame.items()]


def _as_array(column: pandas.Series) -> np.ndarray:
    """Return a parsed column as float64, as timestamps in microseconds, or as strings."""
    if column.dtype.kind in "iufM":
        return column.to_numpy("datetime64[us]" if column.dtype.kind == "M" else np.float64)
    values = column.to_numpy(object, na_value="")
    return values if pandas.api.types.infer_dtype(values) == "string" else values.astype(str).astype(object)
