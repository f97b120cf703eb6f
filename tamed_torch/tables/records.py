"""This module finds the rows in a block of text. A quoted cell may hold delimiters and line feeds."""

import re
from typing import NamedTuple

import numpy as np


class Records(NamedTuple):
    """Records give the positions of a block's rows.

    Attributes:
        starts: The offset of each row's first byte.
        ends: The offset just past each row's line feed.
        is_uneven: Whether each row has more or fewer cells than expected.
        lines: The line on which each row starts, counted from 0 within the block.
        line_feeds: The number of line feeds in the block.
    """

    starts: np.ndarray
    ends: np.ndarray
    is_uneven: np.ndarray
    lines: np.ndarray
    line_feeds: int


def records(block: bytes, delimiter: str, width: int) -> Records:
    """Locate the rows of a block, and flag those that do not have `width` cells."""
    raw = np.frombuffer(block, np.uint8)
    feeds = np.flatnonzero(raw == ord("\n"))
    if delimiter == " ":
        is_space = raw <= ord(" ")
        separators = np.flatnonzero(~is_space & np.r_[True, is_space[:-1]])
    else:
        separators = np.flatnonzero(raw == ord(delimiter)) if delimiter.encode() in block else feeds[:0]
        width -= 1
    ends = feeds
    if b'"' in block:
        bounds = _quoted_spans(block, delimiter)
        ends, separators = (_outside(each, bounds) for each in (feeds, separators))
    edges = np.zeros(len(ends) + 1, np.int32)
    np.add(ends, 1, out=edges[1:], casting="unsafe")
    starts = edges[:-1]
    if len(separators) == width * len(ends) and (
        not width or ((separators[::width] >= starts).all() and (separators[width - 1 :: width] < ends).all())
    ):
        is_uneven = np.zeros(len(ends), bool)
    else:
        is_uneven = np.diff(separators.searchsorted(ends), prepend=0) != width
    lines = feeds.searchsorted(starts) if len(ends) < len(feeds) else np.arange(len(ends), dtype=np.int32)
    return Records(starts, edges[1:], is_uneven, lines.astype(np.int32, copy=False), len(feeds))


def _quoted_spans(block: bytes, delimiter: str) -> np.ndarray:
    """Return the offsets at which the inside of each quoted cell starts and ends, with shape (cells, 2)."""
    raw = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(raw == ord('"'))
    if len(quotes) % 2 == 0 and np.isin(raw[quotes[::2] - 1], list(b'\n"' + delimiter.encode())).all():
        return quotes.reshape(-1, 2) + np.array([1, 0])
    # A quote inside a cell, such as the sign for inches, does not start a quoted cell.
    quoted = re.compile(rb'(?<![^\n%s]) *"(?:[^"]|"")*+"' % re.escape(delimiter.encode()))
    return np.array([match.span() for match in quoted.finditer(block)], int).reshape(-1, 2) + np.array([1, 0])


def _outside(positions: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return the sorted `positions` that lie in none of the spans `bounds`."""
    if not np.diff(positions.searchsorted(bounds)).any():
        return positions
    return positions[bounds.ravel().searchsorted(positions, "right") % 2 == 0]
