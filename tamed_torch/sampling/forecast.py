"""Reports the progress of warm-up, and says early if a call will be long."""

import logging
import math
import time
from collections.abc import Callable

# Judgements, in seconds: a call is long above the first, and a timing is too noisy to extrapolate below the second.
_LONG, _MEASURABLE = 30.0, 0.05
_APART, _NOTICED = 1.3, 3.0  # Also judgements: an R-hat that more draws seldom mend, and the seconds before saying so.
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


class Disagreement:
    """Logs once if a run with `ess=` is taking a while, and its chains are still far apart."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _NOTICED

    def __call__(self, r_hat: float, draws: int) -> None:
        if _APART < r_hat < math.inf and time.monotonic() >= self._due:
            self._due = math.inf
            _log.warning(
                "tamed_torch: the chains still disagree after %s draws each (R-hat %.1f), so this run may be long and "
                "fail. Pass draws=%d to stop here and get a diagnosis. If the energy is flat where the chains start, "
                "as with probabilities that round to 0 or 1, use logits or pass `init`",
                f"{draws:,}", r_hat, draws,
            )  # fmt: skip
