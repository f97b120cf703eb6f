"""Says early that a default call will be long."""

import logging

_LONG = 30.0  # Seconds.
_MEASURABLE = 0.05
_log = logging.getLogger("tamed_torch")


class Forecast:
    """It goes by the clock, so it only logs: a warning can be made an error, and timings must change no result."""

    def __init__(self, chains: int, draws: int, iterations: int) -> None:
        self._call, self._left, self._has_spoken = f"{chains} chains of {draws:,} draws", iterations, False

    def note(self, iterations: int, seconds: float) -> None:
        self._left -= iterations
        expected = self._left * seconds / iterations
        if expected > _LONG and seconds > _MEASURABLE and not self._has_spoken:
            self._has_spoken = True
            _log.warning(
                "tamed_torch: %s will take %s or more. Pass ess=1000 (--ess 1000) to stop as soon as every "
                "parameter has that many effective draws",
                self._call,
                f"{expected / 60:.0f} minutes" if expected > 100 else f"{expected:.0f} seconds",
            )
