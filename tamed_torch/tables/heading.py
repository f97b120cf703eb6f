"""This module finds a table's delimiter, its columns' names and kinds, and its first row, from its first block.

It passes over titles, comments and a row of units. A table without a header may take its names from its comments.
"""

import itertools
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from tamed_torch.tables import cells, rows
from tamed_torch.tables.rows import Row

# These sizes of the sample are judgements. A larger sample finds rarer cells, but Python classifies each cell slowly.
_CELLS_EXAMINED, _LINES_EXAMINED = 20_000, 500
_MOST_AT_THE_TOP = 20_000  # The header is sought in this many lines. It is a judgement that allows long comments.
_LABEL = re.compile(r'[\s"]*#\d')  # A line such as #1,2.5 is a labelled row, or a row that has been commented out.


@dataclass(frozen=True)
class Heading:
    """A heading holds what the first block shows about a table.

    Attributes:
        delimiter: The character between cells.
        names: The columns' names, with "" for a column that has none.
        kinds: The commonest `cells.kind` of each column.
        first_line: The line number of the first row of data.
        blank_is_a_gap: Whether a blank line is a gap. That is so in a single column, unless every other line is blank.
        sample: Some rows of data from the first block.
    """

    delimiter: str
    names: list[str]
    kinds: list[str]
    first_line: int
    blank_is_a_gap: bool
    sample: list[Row]

    def is_data(self, row: list[str]) -> bool:
        """Return whether a row has the width and the kinds of this table's data."""
        return len(row) == len(self.kinds) and _is_data(row, self.kinds)

    def is_labelled(self, line: str, row: list[str]) -> bool:
        """Return whether a line that looks like a comment is really a row whose label starts with #."""
        return self.kinds[0] == "text" and not re.match(r'[\s"]*(#\s|[/@&])', line) and self.is_data(row)


def read_heading(path: Path, block: bytes, delimiter: str | None, skip_lines: int, ragged: bool) -> Heading:
    """Return the heading of a table whose first block is `block`.

    The delimiter is the given one, or the one in a spreadsheet's `sep=` line, or else is detected. If `ragged` is true,
    rows may end early.
    """
    lines = _first_and_last_lines(block, skip_lines)
    if declared := lines and re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1]):
        lines, delimiter = lines[1:], delimiter or declared[1]
    top = next((at for at, (_, line) in enumerate(lines) if line.strip() and not _is_plain_comment(line)), 0)
    count = max(20, min(_LINES_EXAMINED, 10 * _CELLS_EXAMINED * block.count(b"\n") // max(len(block), 1)))
    lines = lines[: top + 2 * count] + lines[top + 2 * count :][-count:] * (b'"' not in block)
    filled = [(number, line) for number, line in lines if line.strip() and not _is_plain_comment(line)]
    if not filled:
        raise ValueError(f"{path} holds no rows of numbers")
    delimiter = rows.named_delimiter(delimiter) if delimiter else rows.detect_delimiter(path, filled)
    found = rows.split(path, filled, delimiter)
    if sum(bool(row and _LABEL.match(row[0])) for _, row in found) < len(found) / 2:
        kinds = _column_kinds([row for _, row in found if any(row)], ragged)
        found = [row for row in found if kinds[:1] == ["text"] or not (row[1] and _LABEL.match(row[1][0]))]
    kinds = _column_kinds([row for _, row in found if any(row)], ragged)
    start = _first_data_row(path, found, kinds)
    names = _header(path, found[:start], kinds, delimiter)
    comments = [line for number, line in lines if number < found[start][0] and _is_plain_comment(line)]
    names = names if any(names) else _names_in_comments(path, comments, delimiter, len(kinds))
    body = found[start:]
    steps = {later[0] - earlier[0] for earlier, later in itertools.pairwise(body)}
    is_double_spaced = len(body) > 3 and min(steps) > 1
    is_single = sum(kind != "gap" for kind in kinds) == 1
    return Heading(delimiter, names, kinds, found[start][0], is_single and not is_double_spaced, body)


def _first_and_last_lines(block: bytes, skipped: int) -> list[tuple[int, str]]:
    """Return the block's first and last lines with their numbers, without the `skipped` first lines."""
    *first, rest = block.decode().split("\n", skipped + _MOST_AT_THE_TOP)
    last = rest.rsplit("\n", _LINES_EXAMINED + 1)[-_LINES_EXAMINED - 1 : -1]
    return [*enumerate(first, 1), *enumerate(last, block.count(b"\n") - len(last) + 1)][skipped:]


def _is_plain_comment(line: str) -> bool:
    """Return whether a line is a comment that cannot be a row with a label such as #1."""
    return rows.is_comment(line) and not _LABEL.match(line)


def _column_kinds(found: list[list[str]], ragged: bool) -> list[str]:
    """Return each column's kind, judged by the later half of the rows, which lies below any title."""
    late = found[len(found) // 2 :]
    width = max(map(len, found)) if ragged else Counter(map(len, late)).most_common(1)[0][0] if late else 0
    late = [row for row in late if ragged or len(row) == width]
    kinds = [commonest_kind([row[at] for row in late if at < len(row)]) for at in range(width)]
    for at, kind in enumerate(kinds):  # A column that has only gaps in the late rows may have numbers earlier.
        if kind == "gap" and any(cells.kind(row[at]) == "number" for row in found[1:] if at < len(row)):
            kinds[at] = "number"
    return kinds


def commonest_kind(column: list[str]) -> str:
    """Return the commonest kind among the cells that are no gaps. Text loses a tie."""
    counts = Counter(kind for kind in map(cells.kind, column) if kind != "gap")
    return max(counts, key=lambda kind: (counts[kind], kind != "text"), default="gap")


def _is_data(row: list[str], kinds: list[str]) -> bool:
    """Return whether a row fits the columns of numbers and dates in at least as many cells as it has text there."""
    found = [(cells.kind(cell), usual) for cell, usual in zip(row, kinds, strict=False) if usual != "text"]
    alike = sum(own == usual != "gap" for own, usual in found)
    return alike > 0 and alike >= sum(own == "text" for own, _ in found)


def _first_data_row(path: Path, found: list[Row], kinds: list[str]) -> int:
    """Return the position of the first row that looks like the later rows. Titles and the header lie above it."""

    def has_words(row: list[str]) -> bool:
        """Return whether a row has text in a column that is not of text."""
        return any(cells.kind(cell) == "text" != usual for cell, usual in zip(row, kinds, strict=False))

    def opens_the_body(at: int) -> bool:
        """Return whether the data start here. A title may hold a number too, but has words and then a header."""
        following = [row for _, row in found[at + 1 : at + 4] if any(row)]
        return _is_data(found[at][1], kinds) and (
            not has_words(found[at][1]) or all(_is_data(row, kinds) for row in following)
        )

    start = next(filter(opens_the_body, range(len(found))), None)
    if start is None:
        raise ValueError(f"{path} holds no rows of numbers")
    width = len(kinds)
    has_header = any(len(row) >= width - 1 and sum(map(bool, row)) >= min(2, width) for _, row in found[:start])
    if not has_header and start + 1 < len(found) and (has_words(found[start][1]) or _is_numbering(found[start:])):
        return start + 1
    while start and len(found[start - 1][1]) == width and not has_words(found[start - 1][1]):
        is_header = start == 1 and kinds[0] == "text" and found[0][1][0]
        if is_header or not any(any(row) for _, row in found[:start]):
            break
        start -= 1  # A row of gaps above the first numbers belongs to the body.
    return start


def _is_numbering(found: list[Row]) -> bool:
    """Return whether the first row is the header 0, 1, 2, … that pandas writes for columns without names."""
    first = found[0][1]
    has_index = len(first) > 1 and not first[0] and all(row[0] for _, row in found[1:] if any(row))
    numbers = first[has_index:]
    if numbers != list(map(str, range(len(numbers)))):
        return False
    return has_index or all(re.search(r"[.,]\d", "".join(row)) for _, row in found[1:6] if any(row))


def _header(path: Path, above: list[Row], kinds: list[str], delimiter: str) -> list[str]:
    """Return the columns' names from the rows above the data, with "" for a column that has none."""
    width, needed = len(kinds), sum(usual != "gap" for usual in kinds)
    fitting = [row for _, row in above if not any(row[width:]) and len(row) >= width - 1]
    full = [row for row in fitting if sum(map(bool, row)) >= max(needed - 1, min(needed, 2) - (row[:1] == [""]), 1)]
    # Of two full rows, the second gives the units. In a single column, the first of the two is a title instead.
    has_units = needed > 1 and len(full) > 1 and sum(map(bool, full[-2])) >= sum(map(bool, full[-1]))
    header = full[-2 if has_units else -1] if full else []
    if not header and above and len(above[-1][1]) > 1 and all(above[-1][1]) and delimiter != " ":
        raise ValueError(
            f"{path}, line {above[-1][0]}: the header has {len(above[-1][1])} cells, but rows have {width}; check the "
            "delimiter (--delimiter), or pass over the line (--skip_lines)"
        )
    padding = [""] * (width - len(header))
    return (header + padding if kinds[-1] == "gap" else padding + header)[:width]  # R leaves row names unnamed.


def _names_in_comments(path: Path, comments: list[str], delimiter: str, width: int) -> list[str]:
    """Return the names that PLUMED, GROMACS or NumPy write in comments, with "" for a column that has none."""
    text = "\n".join(comments)
    fields = re.search(r"(?m)^#! FIELDS (.*)", text)
    if fields and len(fields[1].split()) == width:
        return fields[1].split()
    if axis := re.search(r'(?m)^@\s+xaxis\s+label\s+"(.*)"', text):
        legends = {int(number): name for number, name in re.findall(r'(?m)^@\s+s(\d+)\s+legend\s+"(.*)"', text)}
        legends = legends or dict(enumerate(re.findall(r'(?m)^@\s+yaxis\s+label\s+"(.*)"', text) * (width == 2)))
        return [axis[1], *(legends.get(number, "") for number in range(width - 1))]
    last = next((line for line in (each.lstrip("#/ \t") for each in reversed(comments)) if re.search(r"\w", line)), "")
    for mark in dict.fromkeys([delimiter, ",", " "] if width > 1 else " "):
        names = rows.split(path, [(0, last)], mark)[0][1]
        if len(set(names)) == len(names) == width and all(cells.kind(name) == "text" for name in names):
            return names
    return [""] * width
