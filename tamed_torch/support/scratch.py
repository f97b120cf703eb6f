"""Makes scratch folders beside a file that is being written, and removes those that a killed writer left.

A folder is needed because safetensors makes a temporary file of its own next to the one that it is given. Each folder
has a lock for as long as it exists, so a folder whose lock is free is a leftover.
"""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from tamed_torch.support import locks

# A file's name may have 255 bytes, and this leaves room for the dot, the token and the suffix.
_LONGEST_STEM = 230
# Another writer may hold a new lock for a moment, to see whether it is a leftover. The wait is a generous judgement.
_SECONDS_TO_WAIT = 10


@contextlib.contextmanager
def folder_beside(target: Path) -> Iterator[Path]:
    """Yield a new folder on the file system of `target`, and remove it afterwards."""
    _clear_leftovers(target)
    folder = target.with_name(f"{hidden_stem(target)}.{secrets.token_hex(4)}.partial")
    with locks.holding(folder.with_suffix(".lock"), _SECONDS_TO_WAIT):
        try:
            folder.mkdir()
        except OSError as error:
            raise type(error)(f"cannot write {target}: {error.strerror}; choose another folder") from error
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def hidden_stem(target: Path) -> str:
    """Return the start of the names of the hidden files that serve `target`."""
    return "." + os.fsencode(target.name)[:_LONGEST_STEM].decode(errors="ignore")


def _clear_leftovers(target: Path) -> None:
    pattern = re.compile(re.escape(hidden_stem(target)) + r"\.[0-9a-f]{8}\.(partial|lock)")
    try:
        names = list(filter(pattern.fullmatch, os.listdir(target.parent)))  # noqa: PTH208 (a Path for each is slow)
    except OSError:  # A folder may allow writing but not listing.
        return
    for leftover in {target.with_name(name).with_suffix(".partial") for name in names}:
        with contextlib.suppress(OSError), locks.holding(leftover.with_suffix(".lock")) as is_abandoned:
            if is_abandoned and leftover.is_dir():
                shutil.rmtree(leftover)
            elif is_abandoned:
                leftover.unlink()  # Earlier releases left files.
