"""One style of progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm


def ignored(count: int) -> None:
    """In the place of a bar that is not shown."""


@contextlib.contextmanager
def counter(label: str, total: float | None, unit: str, show: bool | None) -> Iterator[Callable[[int], object]]:
    """Yields the function that advances the bar. `show=None` draws it only once a run has taken two seconds.

    A pipe or a log file gets none.
    """
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if show is False or not is_watched:
        yield ignored
        return
    with tqdm(desc=label, total=total, unit=unit, unit_scale=True, delay=0 if show else 2, leave=False) as bar:
        # Work that turns out longer than planned waits at the end of the bar.
        yield lambda count: bar.update(count if total is None else min(count, total - bar.n))
