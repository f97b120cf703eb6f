"""This module finds the table inside a monthly index, which is the form in which NOAA publishes climate indices.

Such a file has a line with the first and last year, rows of a year and 12 months, a line with the mark for gaps, and
then free text. Either of the two short lines identifies the form, so the other may be absent.
"""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

from tamed_torch.tables import cells, rows
from tamed_torch.tables.heading import Heading
from tamed_torch.tables.rows import Row

_WIDTH = 13
_NAMES = ["year", *map(str.title, cells.MONTHS)]
# The first row is sought among this many numeric lines at the top. Both are judgements that keep other files quick.
_LINES_EXAMINED, _NUMERIC_LINES_EXAMINED = 500, 10
_LONGEST_ROW = 1000  # No row of 13 numbers has this many characters.
_YEAR = re.compile(r"(\d{1,4})(?:[.,]0+)?", re.ASCII)
_STARTS_WITH_A_NUMBER = re.compile(r'[\s",;|−-]*\d')
_TWO_YEARS = re.compile(r'[\s"]*(\d{1,4})(?:[.,]0+)?[\s",;|]+(\d{1,4})(?:[.,]0+)?[\s",;|]*')
_TOUCHING = re.compile(r"(?<=[\d.])-(?=\d*\.)")  # In columns of fixed width, a wide number touches the one before.
# A number at the start of a sentence, as in "3 month mean", is a mark only if it is made of nines.
_NINES = re.compile(r"[-−]9[9.,]*0*|9[.,]?9[9.,]*0*")


@dataclass(frozen=True)
class MonthlyIndex:
    """A monthly index holds the table that such a file contains, and what the lines around the table declare.

    Attributes:
        heading: The table's heading, whose columns are named after the year and the months, and whose sample
            holds every row.
        block: The file's text, down to the last row.
        mark: The mark for gaps as the file writes it, or None.
        lines_below: The number of lines of free text below the table.
        doubt: A sentence about rows that disagree with the declared years, or None.
    """

    heading: Heading
    block: bytes
    mark: str | None
    lines_below: int
    doubt: str | None


def find_index(path: Path, block: bytes, delimiter: str | None, skip_lines: int) -> MonthlyIndex | None:
    """Return the monthly index in `block`, which is a whole file, or None if the file has another form.

    Raises:
        ValueError: The file is a monthly index, but a line among its rows is not a year and 12 months.
    """
    block = _without_margin(block)
    if (delimiter := _delimiter_of_years(path, block, delimiter, skip_lines)) is None:
        return None
    lines = [_separated(line, delimiter) for line in block.decode().split("\n")]
    numbered = [(number, line) for number, line in enumerate(lines, 1) if number > skip_lines]
    found = [(number, _cells(path, line, delimiter)) for number, line in numbered if not rows.is_comment(line)]
    found = [(number, row) for number, row in found if any(row)]
    if not (full := [at for at, (_, row) in enumerate(found) if _is_a_year(row)]):
        return None
    spans = [(at, match) for at in range(full[0]) if (match := _TWO_YEARS.fullmatch(lines[found[at][0] - 1]))]
    start = spans[-1][0] + 1 if spans else 0
    while start < full[0] and (_is_a_header(found[start][1]) or not _looks_like_a_row(found[start][1])):
        start += 1
    end = full[-1] + 1
    while end < len(found) and (_looks_like_a_row(found[end][1]) or _follows(found[end][1], found[end - 1][1])):
        end += 1
    body, below = found[start:end], found[end:]
    mark = _mark(below[0][1]) if below else None
    span = range(int(spans[-1][1][1]), int(spans[-1][1][2]) + 1) if spans else range(0)
    names = _names(found[start - 1][1] if start else [])
    years = [_year(row) for _, row in body]
    is_declared = bool(span) and (span[0] in years or (span[0] >= 1000 and any(y in span or y < 0 for y in years)))
    if names is None or not (is_declared or (mark and _NINES.fullmatch(mark) and min(years) >= 1000)):
        return None
    _check_rows(path, body, len(names), is_complete=mark is not None)
    heading = Heading(delimiter, names, ["number"] * len(names), body[0][0], False, body)
    text = "\n".join(lines[: body[-1][0]]) + "\n"
    doubt = _doubt(span, years) if is_declared else None
    return MonthlyIndex(heading, text.encode(), mark, len(below) - (mark is not None), doubt)


def _without_margin(block: bytes) -> bytes:
    """Remove the empty columns that a spreadsheet may have to the left of the table."""
    if not (first := re.match(rb"\n*([\t;,])", block)):
        return block
    lines, delimiter = block.split(b"\n"), first[1]
    width = min((len(line) - len(rest) for line in lines if (rest := line.lstrip(delimiter))), default=0)
    return b"\n".join(line[width:] for line in lines)


def _delimiter_of_years(path: Path, block: bytes, given: str | None, skip_lines: int) -> str | None:
    """Return the delimiter that makes one of the first numeric lines a year and its months, or None."""
    top = map(bytes.decode, block.split(b"\n", skip_lines + _LINES_EXAMINED)[skip_lines:-1])
    for line in itertools.islice(filter(_STARTS_WITH_A_NUMBER.match, top), _NUMERIC_LINES_EXAMINED):
        for delimiter in [rows.named_delimiter(given)] if given else "\t;,| ":
            if _is_a_year(_cells(path, _separated(line, delimiter), delimiter)):
                return delimiter
    return None


def _separated(line: str, delimiter: str) -> str:
    """Return a line with spaces between its numbers. A spreadsheet may have saved the whole line as one cell."""
    if delimiter != " ":
        return line
    line = line.replace("\u00a0", " ").rstrip(",;")
    return _TOUCHING.sub(" -", line.strip('"') if line.count('"') == 2 and line[0] == line[-1] == '"' else line)


def _cells(path: Path, line: str, delimiter: str) -> list[str]:
    """Split a line on its own, so that a quote in the free text cannot swallow the next lines."""
    return rows.split(path, [(0, line[:_LONGEST_ROW])], delimiter)[0][1]


def _year(row: list[str]) -> int:
    """Return the year with which a row starts, or -1."""
    return int(match[1]) if row and (match := _YEAR.fullmatch(row[0])) else -1


def _looks_like_a_row(row: list[str]) -> bool:
    """Return whether a line has several cells that are mostly numbers, even if it is too short or has lost its year."""
    kinds = [cells.kind(cell) for cell in row if cell]
    is_long = len(kinds) > _WIDTH / 2 or (len(kinds) > 1 and _year(row) >= 0)
    return is_long and kinds.count("text") < kinds.count("number")


def _is_a_year(row: list[str]) -> bool:
    """Return whether a line holds a year's months, after the year or an empty cell."""
    is_wide = len(row) >= _WIDTH and sum(map(bool, row)) > 2  # A spreadsheet pads the two short lines to full width.
    return is_wide and _looks_like_a_row(row) and (_year(row) >= 0 or not (row[0] or _is_a_header(row)))


def _follows(row: list[str], previous: list[str]) -> bool:
    """Return whether a line holds only the next year, which is then no mark for gaps."""
    return not any(row[1:]) and _year(row) == _year(previous) + 1 > 0


def _mark(row: list[str]) -> str | None:
    """Return the mark for gaps that the line below the table gives, or None if that line is free text."""
    first, *others = filter(None, row)
    return first if cells.kind(first) == "number" and (not others or _NINES.fullmatch(first)) else None


def _names(above: list[str]) -> list[str] | None:
    """Return the columns' names, given the line above the rows. Return None if it names columns that are no months."""
    header = above[:1] + list(filter(None, above[1:]))
    if _is_a_header(header):
        return [header[0] if header[0] and cells.month_of(header[1]) else "year", *header[1:]]
    return _NAMES if len(header) < _WIDTH else None


def _is_a_header(row: list[str]) -> bool:
    """Return whether a line names or numbers the 12 months after its first cell."""
    months = [cells.month_of(name) or (int(name) if name.isdecimal() else 0) for name in row[1:_WIDTH]]
    return sorted(months) == list(range(1, _WIDTH))


def _check_rows(path: Path, body: list[Row], width: int, is_complete: bool) -> None:
    """Refuse a line that is not a year and its months. The last year may end early, unless the file is cut short."""
    for number, row in body:
        may_end_early = is_complete and number == body[-1][0]
        if _year(row) < 0 or any(row[width:]) or (len(row) < width and not may_end_early):
            raise ValueError(
                f"{path}, line {number}: it has {len(row)} cells and starts with {row[0][:60]!r}, but each row of this "
                f"monthly index needs {width} cells, which start with a year and its 12 months; mend or remove the "
                "line, and write a missing month as NA"
            )


def _doubt(span: range, years: list[int]) -> str | None:
    """Return a sentence about the years that are declared but absent, or present but not declared."""
    absent, extra = sorted(set(span) - set(years)), sorted(set(years) - set(span))
    faults = [f"has {words} {odd[0]}" for words, odd in (("no row for", absent), ("a row for", extra)) if odd]
    return f"the file declares the years {span[0]} to {span[-1]}, but {' and '.join(faults)}" if faults else None
