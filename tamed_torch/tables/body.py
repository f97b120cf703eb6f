"""Parses a block of a table's rows with pandas, after looking at those of its lines that are unlike the rest."""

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
_GAPS_EXAMINED, _COLUMNS_EXAMINED, _ROWS_OF_TIMESTAMPS = 10, 20, 20
_MOST_THREADS = 4
_STAMP = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")
# Before 3.1, its own conversion may be off in the last bit, and counts leading zeros among its 17 digits.
_EXACTLY = {"float_precision": "round_trip"} if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1) else {}


class RaggedError(ValueError):
    def __init__(self, message: str, width: int) -> None:
        super().__init__(message)
        self.width = width


class _Block(NamedTuple):
    text: bytes
    ends: np.ndarray  # Of its rows.
    lines: np.ndarray


@dataclass
class Body:
    """It grows by blocks. A piece of a column holds float64 or ISO dates, or, if it has other cells too, its text."""

    path: Path
    heading: Heading
    decimal: str | None  # None while it is not known, so that numbers have to stay text.
    marks: Collection[str]  # The user's own, for gaps.
    ragged: bool
    pieces: list[list[np.ndarray]] = field(default_factory=list)
    lines: list[np.ndarray] = field(default_factory=list)
    gap_marks: set[str] = field(default_factory=set)
    commented_out: list[int] = field(default_factory=list)
    count: int = 0  # Of rows, without the empty ones at the end.
    _next_line: int = 1

    def read(self, blocks: Iterable[bytes]) -> None:
        """pandas lets go of the interpreter as it parses, so a few blocks are under way at a time."""
        workers = min(_MOST_THREADS, os.cpu_count() or 1)
        pending: deque[tuple[_Block, Future[list[np.ndarray]]]] = deque()
        with ThreadPoolExecutor(workers) as pool:
            for block in map(self._rows_in, blocks):
                if len(block.lines):
                    pending.append((block, pool.submit(self._parsed, block.text, block.lines)))
                if len(pending) > workers:
                    self._add(*pending.popleft())
            while pending:
                self._add(*pending.popleft())

    def _rows_in(self, block: bytes) -> _Block:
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
            return _Block(block, ends, lines)
        kept = np.frombuffer(block, np.uint8)[np.repeat(keep, ends - starts)].tobytes()
        return _Block(kept, (ends - starts)[keep].cumsum(), lines[keep])

    def _add(self, block: _Block, parsing: Future[list[np.ndarray]]) -> None:
        columns = parsing.result()
        if filled := len(block.text.rstrip(b' \t\n"' + self.heading.delimiter.encode())):
            self.count = sum(map(len, self.lines)) + 1 + int(block.ends.searchsorted(np.int32(filled)))
        self.pieces.append(columns)
        self.lines.append(block.lines)
        for position, column in enumerate(columns[:_COLUMNS_EXAMINED]):
            gaps = np.flatnonzero(np.isnan(column))[:_GAPS_EXAMINED] if column.dtype == np.float64 else ()
            for at in gaps if self.heading.kinds[position] == "number" else ():
                row = self._cells(0, block.text[block.ends[at - 1] if at else 0 : block.ends[at] - 1].decode())
                self.gap_marks.add(row[position] if position < len(row) else "")

    def _cells(self, number: int, line: str) -> list[str]:
        return rows.split(self.path, [(number, line)], self.heading.delimiter)[0][1]

    def _is_a_row(self, number: int, line: str) -> bool:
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

    def _parsed(self, block: bytes, lines: np.ndarray) -> list[np.ndarray]:
        delimiter, positions = self.heading.delimiter, range(len(self.heading.kinds))
        words = {at for at in positions if self.heading.kinds[at] in ("text", "date") or not self.decimal}
        top = [row for _, row in self.heading.sample[:_ROWS_OF_TIMESTAMPS]]
        stamps = [at for at in words if all(at < len(row) and _STAMP.fullmatch(row[at]) for row in top)]
        gaps = _GAP_SPELLINGS | set(self.marks)
        header = (delimiter.join(map(str, positions)) + "\n").encode()  # So that it takes no short row for the width.
        try:
            frame = pandas.read_csv(
                io.BytesIO(header + block), sep=r"\s+" if delimiter == " " else delimiter, header=0, usecols=positions,
                index_col=False, dtype=dict.fromkeys(words - set(stamps), object), keep_default_na=False,
                na_values={at: gaps for at in positions if at not in words} if words else gaps, skip_blank_lines=False,
                decimal=self.decimal if self.decimal != delimiter and self.decimal else ".", low_memory=False,
                skipinitialspace=b" " in block, parse_dates=stamps, date_format="ISO8601", **_EXACTLY,
            )  # fmt: skip
        except pandas.errors.ParserError:
            frame = ()
        if len(frame) != len(lines):
            raise ValueError(f"{self.path}, after line {lines[0]}: look for a quote that is never closed")
        return [_as_array(column) for _, column in frame.items()]


def _as_array(column: pandas.Series) -> np.ndarray:
    if column.dtype.kind in "iufM":
        return column.to_numpy("datetime64[us]" if column.dtype.kind == "M" else np.float64)
    values = column.to_numpy(object, na_value="")
    return values if pandas.api.types.infer_dtype(values) == "string" else values.astype(str).astype(object)
