"""Says once that an estimate has become long, for a user who sees no progress bar."""

import logging
import time
from collections.abc import Callable

_LONG = 20.0  # A judgement, in seconds.
_log = logging.getLogger("tamed_torch")


class LongRunNotice:
    """Passes evaluations on to a progress bar. It logs, because a warning can be made an error by a mere timing."""

    def __init__(self, update: Callable[[int], object], budget: float, tol: float) -> None:
        self._update, self._budget, self._tol = update, budget, tol
        self._began, self._done, self._has_spoken = time.monotonic(), 0, False

    def __call__(self, evaluations: int) -> None:
        self._update(evaluations)
        self._done += evaluations
        if not self._has_spoken and (seconds := time.monotonic() - self._began) > _LONG and self._done:
            self._has_spoken = True
            _log.warning(
                "tamed_torch: estimate has not reached tol=%g after %.0f seconds. At this speed, its budget of %.3g "
                "drift evaluations ends after %.0f minutes. Pass a larger tol or a smaller budget to finish sooner",
                self._tol, seconds, self._budget, max(1, seconds * self._budget / self._done / 60),
            )  # fmt: skip
