"""This module splits a few lines into cells, for a table's heading and irregular lines. pandas parses the rest."""

import csv
import re
from collections import Counter
from pathlib import Path

from tamed_torch.tables import cells

Row = tuple[int, list[str]]  # A row is the number of its first line, and its cells.

NO_DELIMITER = "\x1f"
_DELIMITERS = ("\t", ";", ",", "|", " ", NO_DELIMITER)
_DELIMITER_NAMES = {"tab": "\t", "space": " ", "none": NO_DELIMITER}
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
# A spreadsheet's error, such as #DIV/0!, is a cell. GROMACS starts lines with @, and ends a set with &.
_COMMENT = re.compile(r'[\s"]*(#(?!N/A|[A-Z/0]+[!?]|#*[,;\t]|#+"?$(?<=####))|//|@(\s|TYPE)|&$)')


def is_comment(line: str) -> bool:
    """Return whether a line starts with #, // or one of GROMACS' signs, and is no spreadsheet's error."""
    return _COMMENT.match(line) is not None


def split(path: Path, lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    """Split numbered lines into rows of cells. A quoted cell may span several lines."""
    if delimiter == " ":
        return [(number, [a or b for a, b in _WORD.findall(line)]) for number, line in lines]
    reader, rows = csv.reader((line + "\n" for _, line in lines), delimiter=delimiter, skipinitialspace=True), []
    try:
        while reader.line_num < len(lines):
            rows.append((lines[reader.line_num][0], [cells.tidy(cell) for cell in next(reader)]))
    except csv.Error as error:
        number = lines[reader.line_num - 1][0]
        raise ValueError(f"{path}, line {number}: {error}; look for a quote that is never closed") from None
    return rows


def named_delimiter(name: str) -> str:
    """Return the character for the user's `delimiter` option, which may be a word such as "tab"."""
    if len(delimiter := _DELIMITER_NAMES.get(name, name)) != 1 or not delimiter.isascii():
        raise ValueError(f"delimiter must be one character, 'tab', 'space' or 'none', but got {name!r}")
    return delimiter


def detect_delimiter(path: Path, lines: list[tuple[int, str]]) -> str:
    """Return the delimiter that gives the most numbers and dates in rows of equal width.

    The candidates are a tab, a semicolon, a comma, a bar, spaces, and no delimiter at all.

    Raises:
        ValueError: The lines could be two columns, or one column with a decimal comma.
    """
    # The sample's size is a judgement: 100 lines from each end, or fewer if that would exceed 100,000 characters.
    count = max(3, min(100, 100_000 // max(len(line) for _, line in lines)))
    sample = lines if len(lines) <= 2 * count else lines[:count] + lines[-count:]

    def score(delimiter: str) -> tuple[float, int]:
        if delimiter == NO_DELIMITER:
            rows = [[line.strip().strip('"')] for _, line in sample]
        elif any(delimiter in line for _, line in sample):
            rows = [row for _, row in split(path, sample, delimiter) if any(row)]
        else:
            return -1, 0
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0
        regular = [row for row in rows if len(row) == width]
        readable = [sum(map(_is_readable, row)) / width for row in regular]
        return (sum(readable), len(regular)) if (width > 1) != (delimiter == NO_DELIMITER) else (-1, 0)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(_DELIMITERS, key=scores.__getitem__)
    has_header = any(re.fullmatch(r"([^,]*[^\W\d][^,]*)?(,[^ ,][^,]*)+", line) for _, line in sample[:30])
    if best == "," and scores[NO_DELIMITER] == scores[","] and not has_header:
        raise ValueError(
            f"{path} has lines like {sample[-1][1]!r}, which could be two columns or one with a decimal comma; settle "
            "it with delimiter (--delimiter , or --delimiter none)"
        )
    return best


def _is_readable(cell: str) -> bool:
    return cells.kind(cell) != "text" or cells.DAYS_AND_TIME.fullmatch(cell) is not None
