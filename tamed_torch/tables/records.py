"""Where the rows of a block of text lie. A quoted cell may hold delimiters and line feeds."""

import re
from typing import NamedTuple

import numpy as np


class Records(NamedTuple):
    starts: np.ndarray
    ends: np.ndarray
    is_uneven: np.ndarray  # Whether it has more or fewer cells than expected.
    lines: np.ndarray  # From 0.
    line_feeds: int


def records(block: bytes, delimiter: str, width: int) -> Records:
    raw = np.frombuffer(block, np.uint8)
    feeds = np.flatnonzero(raw == ord("\n"))
    if delimiter == " ":
        is_space = raw <= ord(" ")
        marks = np.flatnonzero(~is_space & np.r_[True, is_space[:-1]])
    else:
        marks = np.flatnonzero(raw == ord(delimiter)) if delimiter.encode() in block else feeds[:0]
        width -= 1
    ends = feeds
    if b'"' in block:
        bounds = _quoted(block, delimiter)
        ends, marks = (_outside(each, bounds) for each in (feeds, marks))
    edges = np.zeros(len(ends) + 1, np.int32)
    np.add(ends, 1, out=edges[1:], casting="unsafe")
    starts = edges[:-1]
    if len(marks) == width * len(ends) and (
        not width or ((marks[::width] >= starts).all() and (marks[width - 1 :: width] < ends).all())
    ):
        is_uneven = np.zeros(len(ends), bool)
    else:
        is_uneven = np.diff(marks.searchsorted(ends), prepend=0) != width
    lines = feeds.searchsorted(starts) if len(ends) < len(feeds) else np.arange(len(ends), dtype=np.int32)
    return Records(starts, edges[1:], is_uneven, lines.astype(np.int32, copy=False), len(feeds))


def _quoted(block: bytes, delimiter: str) -> np.ndarray:
    """(cells, 2): where the inside of each quoted cell starts and ends."""
    raw = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(raw == ord('"'))
    if len(quotes) % 2 == 0 and np.isin(raw[quotes[::2] - 1], list(b'\n"' + delimiter.encode())).all():
        return quotes.reshape(-1, 2) + np.array([1, 0])
    # A quote within a cell, as for inches, opens nothing.
    quoted = re.compile(rb'(?<![^\n%s]) *"(?:[^"]|"")*+"' % re.escape(delimiter.encode()))
    return np.array([match.span() for match in quoted.finditer(block)], int).reshape(-1, 2) + np.array([1, 0])


def _outside(positions: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    if not np.diff(positions.searchsorted(bounds)).any():
        return positions
    return positions[bounds.ravel().searchsorted(positions, "right") % 2 == 0]
