"""The cache keeps built kernels on disk, in a folder that is private to the user.

An entry is named after its key and after its own contents, and appears by an atomic rename. So two processes need no
lock, and a truncated entry is noticed before anything loads it.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs

from tamed_torch.support import files


def fetch(key: str, suffix: str, build: Callable[[], bytes]) -> Path:
    """Return the file for `key`, and build it if need be. The key must name everything that the result depends on."""
    name, folder = _digest(key.encode()), _private_folder()
    for place in filter(None, (folder, _scratch_folder())):
        for entry in place.glob(f"{name}-*{suffix}"):
            with contextlib.suppress(OSError):
                if entry.stem == f"{name}-{_digest(entry.read_bytes())}":
                    return entry
                entry.unlink()
    binary = build()
    filename = f"{name}-{_digest(binary)}{suffix}"
    if folder is not None:
        with contextlib.suppress(OSError):  # If the disk is read-only or full, the kernel lasts as long as the process.
            return _store(folder / filename, binary)
    return _store(_scratch_folder() / filename, binary)


def _store(path: Path, binary: bytes) -> Path:
    with files.replacing(path) as scratch:
        scratch.write_bytes(binary)
    return path


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _private_folder() -> Path | None:
    """Return the cache's folder, or None if it is unusable or if others could write to it.

    Whoever writes to the cache can run code in this process.
    """
    try:
        root = os.environ.get("TAMED_TORCH_CACHE") or platformdirs.user_cache_dir("tamed_torch")
        Path(root).mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = Path(root) / "kernels"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    private = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if private else None


@functools.cache
def _scratch_folder() -> Path:
    """Return a temporary folder that is removed when the process that made it exits."""
    folder, owner = Path(tempfile.mkdtemp(prefix="tamed_torch-")), os.getpid()
    atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == owner else None)
    return folder
