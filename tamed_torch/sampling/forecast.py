"""Reports the progress of warm-up, and says early if a call with the default sizes will be long."""

import logging
from collections.abc import Callable

# Judgements, in seconds: a call is long above the first, and a timing is too noisy to extrapolate below the second.
_LONG, _MEASURABLE = 30.0, 0.05
_log = logging.getLogger("tamed_torch")


class Forecast:
    """Passes iterations on to a progress bar, and logs once if the remaining ones will take long.

    The forecast is logged because a warning can be made an error, and a timing must change no result.
    """

    def __init__(self, update: Callable[[int], object], chains: int, draws: int, iterations: int, speaks: bool) -> None:
        self._update, self._left, self._may_speak = update, iterations, speaks
        self._call = f"{chains} chains of {draws:,} draws"

    def __call__(self, iterations: int, seconds: float) -> None:
        self._update(iterations)
        self._left -= iterations
        expected = self._left * seconds / iterations
        if expected > _LONG and seconds > _MEASURABLE and self._may_speak:
            self._may_speak = False
            _log.warning(
                "tamed_torch: %s will take %s or more. Pass ess=1000 (--ess 1000) to stop as soon as every "
                "parameter has that many effective draws",
                self._call,
                f"{expected / 60:.0f} minutes" if expected > 100 else f"{expected:.0f} seconds",
            )
