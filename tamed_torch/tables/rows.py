"""From a file's bytes to rows of text cells, each with its line number."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from pathlib import Path

from tamed_torch.tables import cells

Row = tuple[int, list[str]]

MOST_BYTES = 100_000_000
_DELIMITERS = ("\t", ";", ",", "|", " ", "none")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(r'"([^"]*)"|(\S+(?: \d{1,2}:\d\d\S*)?)')  # A date keeps its time of day.


def read_rows(
    path: Path, delimiter: str | None, encoding: str | None, sheet: str | None
) -> tuple[list[Row], str | None]:
    """The rows that are neither blank nor comments, and the delimiter, if the file is text."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    _refuse_large(path, path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter = _sheet(path, data, sheet), None
    else:
        text = decode(path, data, encoding).rstrip("\x1a")
        if declared := re.match(r'"?sep=(.)"?\s*?(?=[\r\n])', text):
            text, delimiter = text[declared.end() :], delimiter or declared[1]
        lines = [line if not _is_comment(line) else "" for line in re.split(r"\r*\n|\r", text)]
        delimiter = {"tab": "\t", "space": " "}.get(delimiter or "", delimiter) or _detect(path, lines)
        rows = _split(path, lines, delimiter)
    return [(number, row) for number, row in rows if any(row) and not _is_comment(row[0])], delimiter


def decode(path: Path, data: bytes, encoding: str | None = None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"{path} cannot be read as {encoding} ({error}); name its encoding (--encoding)") from None
        text = _in_a_code_page(data)
    if "\0" in text:
        raise ValueError(f"{path} is not text; save it as CSV or xlsx")
    return text.replace("\ufeff", "")


def _in_a_code_page(data: bytes) -> str:
    """Code pages agree on digits and delimiters, so a wrong guess can only misspell a name."""
    import charset_normalizer

    western = data.decode("cp1252", errors="replace")
    if "\ufffd" not in western and not re.search(r"[^\x00-\x7f]{3}", western):
        return western
    lines = b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])
    pages = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "cp936"]
    best = charset_normalizer.from_bytes(lines, cp_isolation=pages).best()
    return data.decode(best.encoding, errors="replace") if best else western


def _is_comment(text: str) -> bool:
    """A spreadsheet's error, such as #DIV/0!, is a cell and no comment."""
    return text.lstrip().startswith(("#", "//")) and not re.match(r"\s*#(N/A|[A-Z/0]+[!?]|#*[,;\t])", text)


def _refuse_large(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{path} holds {size / 1e6:,.0f} MB, but tables are limited to {MOST_BYTES // 10**6} MB; load it "
            "yourself and pass a tensor"
        )


def _split(path: Path, lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        return [(number, [a or b for a, b in _WORD.findall(line)]) for number, line in enumerate(lines, 1)]
    if len(delimiter) != 1 and delimiter != "none":
        raise ValueError(f"delimiter must be one character, 'tab', 'space' or 'none', but got {delimiter!r}")
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=delimiter.replace("none", "\x1f"), skipinitialspace=True
    )
    try:
        return [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}; look for a quote that is never closed") from None


def _clean(cell: str) -> str:
    return " ".join(cell.split()) if "\n" in cell else cell.strip().strip("\u200b")


def _detect(path: Path, lines: list[str]) -> str:
    """The delimiter under which most cells are numbers or dates, in rows of one width, header included."""
    filled = [line for line in lines if line.strip()]
    sample = filled if len(filled) <= 200 else filled[:100] + filled[-100:]

    def score(delimiter: str) -> tuple[float, int]:
        rows = [row for _, row in _split(path, sample, delimiter) if any(row)]
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0
        regular = [row for row in rows if len(row) == width]
        readable = [sum(cells.kind(cell) != "text" for cell in row) / width for row in regular]
        return (sum(readable), len(regular)) if (width > 1) != (delimiter == "none") else (-1, 0)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(_DELIMITERS, key=scores.__getitem__)
    has_header = any(re.fullmatch(r"[^,]*[^\W\d][^,]*(,[^ ,][^,]*)+", line) for line in sample[:30])
    if best == "," and scores["none"] == scores[","] and not has_header:
        raise ValueError(
            f"{path} has lines like {sample[-1]!r}, which could be two columns or one with a decimal comma; settle "
            "it with delimiter (--delimiter , or --delimiter none)"
        )
    return best


def _sheet(path: Path, data: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        _refuse_large(path, sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
        filled = {page.title: page for page in book.worksheets if any(map(any, page.iter_rows(values_only=True)))}
        chosen = sheet or (next(iter(filled)) if len(filled) == 1 else None)
        found = list(filled[chosen].iter_rows(values_only=True)) if chosen in filled else None
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"{path} is damaged, or is no xlsx workbook ({error})") from None
    if found is None:
        raise ValueError(f"{path} has data in the sheets {list(filled)}; choose one with sheet (--sheet)")
    width = max(map(len, found))
    _refuse_large(path, width * len(found))
    rows = [[_clean("" if cell is None else str(cell)) for cell in row] + [""] * (width - len(row)) for row in found]
    return list(enumerate(rows, 1))
