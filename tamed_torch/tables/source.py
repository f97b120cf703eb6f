"""This module turns a text file, in any encoding or compression, into blocks of whole lines in UTF-8.

UTF-8, UTF-16, UTF-32 and the common Windows code pages are detected.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

MOST_BYTES = 1_000_000_000  # A judgement, since a table is held in memory whole.
# The characters in a block are a judgement: larger blocks take more memory, and smaller ones more calls of pandas.
_BLOCK = 1 << 21
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
# The mark of bzip2 is plain text, so the level and the first block's own mark must follow it.
_OPENERS |= {b"BZh%d%s" % (level, block): bz2.open for level in range(1, 10) for block in (b"1AY&", b"\x17rE8")}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def first_bytes(path: Path) -> bytes:
    """Return the first bytes of a file, which show its format. Refuse a file that is missing or too large."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        return file.read(8)


def text_blocks(path: Path, encoding: str | None) -> Iterator[bytes]:
    """Yield a text file as blocks of whole lines, each of which ends with one line feed.

    A block that would end inside a quoted cell is extended, to at most twice the usual size.
    """
    start = first_bytes(path)
    opener = next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)
    try:
        with opener(path, "rb") as file:
            encoding = encoding or _marked_encoding(file.peek(200)[:200])
            # Latin-1 passes the bytes through unchanged, so that each block's encoding can be detected later.
            text, size = io.TextIOWrapper(file, encoding or "latin-1", newline=""), 0
            while block := text.read(_BLOCK) + text.readline():
                while '"' in block and block.count('"') % 2 and len(block) < 2 * _BLOCK and (line := text.readline()):
                    block += line
                check_size(path, size := size + len(block))
                yield _normalise(path, block.encode() if encoding else block.encode("latin-1"))
    except (UnicodeError, LookupError) as error:
        raise _encoding_error(path, encoding, error) from None
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        if getattr(error, "errno", None):  # gzip and bzip2 report bad data as an OSError without a number.
            raise
        raise ValueError(f"{path} is damaged, or cut short ({error})") from None


def _normalise(path: Path, block: bytes) -> bytes:
    """Return a block in UTF-8, with line feeds as its line endings and without zero-width spaces."""
    if not block.isascii() or b"\0" in block:
        block = _decode_unmarked(path, block).replace("\u200b", "").encode()
    if b"\r" in block:
        block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return block if block.endswith(b"\n") else block.rstrip(b"\x1a") + b"\n"


def decode(path: Path, data: bytes) -> str:
    """Return the text of a whole small file, such as a config, in the encoding that is detected."""
    encoding = _marked_encoding(data[:200])
    try:
        return _decode_unmarked(path, data.decode(encoding).encode() if encoding else data)
    except UnicodeError as error:
        raise _encoding_error(path, encoding, error) from None


def _encoding_error(path: Path, encoding: str | None, error: Exception) -> ValueError:
    return ValueError(f"{path} cannot be read as {encoding} ({error}); name its encoding (--encoding)")


def _marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a byte-order mark or UTF-16's zero bytes show, or None if there is no sign."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) / 3:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return encoding


def _decode_unmarked(path: Path, data: bytes) -> str:
    """Decode bytes as UTF-8, or else in a Windows code page. Refuse binary data."""
    if b"\0" in data:
        raise ValueError(f"{path} is not text; save it as CSV, xlsx or npy")
    try:
        return data.decode().replace("\ufeff", "")
    except UnicodeError:
        return _decode_code_page(data)


def _decode_code_page(data: bytes) -> str:
    """Decode bytes in the likeliest Windows code page.

    Code pages agree on digits and delimiters, so a wrong guess can only misspell a name. Western text seldom has three
    accented letters in a row, so cp1252 is taken unless the text has such a run or an invalid byte.
    """
    import charset_normalizer

    western = data.decode("cp1252", errors="replace")
    if "\ufffd" not in western and not re.search(r"[^\x00-\x7f]{3}", western):
        return western
    lines = b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])
    pages = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "cp936"]
    best = charset_normalizer.from_bytes(lines, cp_isolation=pages).best()
    return data.decode(best.encoding, errors="replace") if best else western


def check_size(path: Path, size: int, most: float = float("inf")) -> None:
    """Raise `ValueError` if `size` bytes exceed `most` or `MOST_BYTES`."""
    if size > (most := min(most, MOST_BYTES)):
        raise ValueError(
            f"{path} holds over {size / 1e6:,.0f} MB, but such tables are limited to {most / 1e6:,.0f} MB; load it "
            "yourself and pass a tensor"
        )
