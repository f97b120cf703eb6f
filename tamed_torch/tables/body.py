"""Parses a block of a table's rows with pandas, after looking at those of its lines that are unlike the rest."""

import io
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas

from tamed_torch.tables import cells, rows
from tamed_torch.tables.heading import Heading

_MAYBE_A_COMMENT = re.compile(rb'(?m)^[ \t"]*(#|//|@|&)')
_GAP_SPELLINGS = {spell(gap) for gap in cells.GAPS for spell in (str.lower, str.upper, str.title)} | {"NaN", "NaT"}
_GAPS_EXAMINED, _COLUMNS_EXAMINED = 10, 20
# Before 3.1, its own conversion may be off in the last bit, and counts leading zeros among its 17 digits.
_EXACTLY = {"float_precision": "round_trip"} if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1) else {}


class RaggedError(ValueError):
    def __init__(self, message: str, width: int) -> None:
        super().__init__(message)
        self.width = width


@dataclass
class Body:
    """It grows by blocks. A piece of a column holds float64, or, where pandas found other cells too, their text."""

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
    _rows: int = 0
    _next_line: int = 1

    def add(self, block: bytes) -> None:
        if (skipped := self.heading.first_line - self._next_line) > 0:
            block, self._next_line = block.split(b"\n", skipped)[-1], self.heading.first_line
        starts, ends, widths, lines = _records(block, self.heading.delimiter)
        lines, self._next_line = lines + self._next_line, self._next_line + block.count(b"\n")
        is_odd = (widths != len(self.heading.kinds)) | (starts + 1 == ends)
        if any(mark in block for mark in (b"#", b"//", b"@", b"&")):
            is_odd[ends.searchsorted([match.start() for match in _MAYBE_A_COMMENT.finditer(block)], "right")] = True
        keep = np.ones(len(starts), bool)
        for at in np.flatnonzero(is_odd).tolist():
            keep[at] = self._is_a_row(int(lines[at]), block[starts[at] : ends[at] - 1].decode())
        kept = block if keep.all() else np.frombuffer(block, np.uint8)[np.repeat(keep, ends - starts)].tobytes()
        starts, ends, lines = starts[keep], ends[keep], lines[keep]
        if not len(lines):
            return
        columns = self._parsed(kept, lines)
        self.pieces.append(columns)
        self.lines.append(lines.astype(np.int32))
        if filled := len(kept.rstrip(b' \t\n"' + self.heading.delimiter.encode())):
            self.count = self._rows + 1 + int(np.cumsum(ends - starts).searchsorted(filled))
        self._rows += len(lines)
        for position, column in enumerate(columns[:_COLUMNS_EXAMINED]):
            gaps = np.flatnonzero(np.isnan(column))[:_GAPS_EXAMINED] if column.dtype == np.float64 else ()
            for at in gaps if self.heading.kinds[position] == "number" else ():
                row = self._cells(0, block[starts[at] : ends[at] - 1].decode())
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
        gaps = _GAP_SPELLINGS | set(self.marks)
        header = (delimiter.join(map(str, positions)) + "\n").encode()  # So that it takes no short row for the width.
        try:
            frame = pandas.read_csv(
                io.BytesIO(header + block), sep=r"\s+" if delimiter == " " else delimiter, header=0, usecols=positions,
                index_col=False, dtype=dict.fromkeys(words, object), keep_default_na=False, low_memory=False,
                na_values={at: gaps for at in positions if at not in words} if words else gaps, skip_blank_lines=False,
                decimal=self.decimal if self.decimal != delimiter and self.decimal else ".", skipinitialspace=True,
                **_EXACTLY,
            )  # fmt: skip
        except pandas.errors.ParserError:
            frame = ()
        if len(frame) != len(lines):
            raise ValueError(f"{self.path}, after line {lines[0]}: look for a quote that is never closed")
        return [
            column.to_numpy(np.float64) if column.dtype.kind in "iuf" else _as_text(column)
            for _, column in frame.items()
        ]


def _as_text(column: pandas.Series) -> np.ndarray:
    values = column.to_numpy(object, na_value="")
    return values if pandas.api.types.infer_dtype(values) == "string" else values.astype(str).astype(object)


def _records(block: bytes, delimiter: str) -> tuple[np.ndarray, ...]:
    """Where each starts and ends, how many cells it has, and its line, from 0. A quoted cell may hold line feeds."""
    raw = np.frombuffer(block, np.uint8)
    feeds = np.flatnonzero(raw == ord("\n"))
    if delimiter == " ":
        is_space = raw <= ord(" ")
        marks = np.flatnonzero(~is_space & np.r_[True, is_space[:-1]])
    else:
        marks = np.flatnonzero(raw == ord(delimiter))
    ends = feeds
    if b'"' in block:
        quoted = re.compile(rb'(?<![^\n%s]) *"(?:[^"]|"")*+"' % re.escape(delimiter.encode()))
        bounds = np.array([match.span() for match in quoted.finditer(block)], int).reshape(-1, 2)
        bounds[:, 0] += 1  # The quote itself may start a cell.
        ends, marks = (each[bounds.ravel().searchsorted(each, "right") % 2 == 0] for each in (feeds, marks))
    starts = np.r_[0, ends[:-1] + 1][: len(ends)]
    widths = np.diff(marks.searchsorted(ends), prepend=0) + (delimiter != " ")
    return starts, ends + 1, widths, feeds.searchsorted(starts) if len(ends) < len(feeds) else np.arange(len(ends))
