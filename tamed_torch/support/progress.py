"""Draws all of the package's progress bars in one style."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm


def ignored(count: int) -> None:
    """Do nothing, in place of advancing a bar that is not shown."""


@contextlib.contextmanager
def counter(label: str, total: float | None, unit: str, show: bool | None) -> Iterator[Callable[[int], object]]:
    """Yield the function that advances a bar. With `show=None`, the bar appears once a run has taken two seconds.

    No bar is drawn into a pipe or a log file.
    """
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if show is False or not is_watched:
        yield ignored
        return
    with tqdm(desc=label, total=total, unit=unit, unit_scale=True, delay=0 if show else 2, leave=False) as bar:
        # Work that turns out longer than planned waits at the end of the bar.
        yield lambda count: bar.update(count if total is None else min(count, total - bar.n))
