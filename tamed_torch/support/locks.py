"""Provides locks between processes. The system frees a lock when its holder dies, so a kill leaves none that blocks."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


class BusyError(OSError):
    """Another process or thread holds the lock."""


@contextlib.contextmanager
def holding(path: Path, seconds: float = 0) -> Iterator[bool]:
    """Hold the lock file `path`, and yield whether it could be locked, which some network drives do not allow.

    Raises:
        BusyError: Another holder kept it for more than `seconds`.
    """
    from filelock import FileLock, Timeout  # The import is late, since it takes 15 ms that no solve needs.

    lock = FileLock(path, mode=0o666)  # In a shared folder, other users must be able to try it. It holds no data.
    try:
        lock.acquire(timeout=seconds)
    except Timeout:
        raise BusyError(f"{path} is locked") from None
    except (OSError, NotImplementedError):
        pass
    try:
        yield lock.is_locked
    finally:
        # Removed before the release, or it might be the next holder's. Windows refuses, and filelock removes it there.
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()
