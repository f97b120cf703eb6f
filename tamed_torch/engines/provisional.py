"""Lets steps be taken back, together with the progress and the tallies that were reported of them."""

from dataclasses import replace

from tamed_torch.loop import Span
from tamed_torch.support.progress import ignored


class Provisional:
    """Wraps a span. Run the attribute `span` in place of the original, and call `drop` to undo its reports."""

    def __init__(self, span: Span) -> None:
        self._on_progress, self._done = span.on_progress, 0
        self._rewind = span.mark() if span.mark else None
        self.span = span if span.on_progress in (None, ignored) else replace(span, on_progress=self._count)

    def drop(self) -> None:
        """Take back the tallies and the progress that the span has reported."""
        if self._rewind:
            self._rewind()
        if self._done:
            self._count(-self._done)

    def _count(self, steps: int) -> None:
        assert self._on_progress is not None
        self._done += steps
        self._on_progress(steps)
