"""Follows calls that each start from the output of the last. Each can be right, and the end of them all wrong."""

import ctypes
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tamed_torch.loop import Span
from tamed_torch.solving.audit import step_error
from tamed_torch.solving.audit.pairs import Readout, Stretch
from tamed_torch.solving.driver import Driver, Solved
from tamed_torch.solving.grid import Grid
from tamed_torch.solving.observers.observer import RunLog
from tamed_torch.support.errors import warn

_COMPARED = 8  # A call goes on from the last one if so many of its first numbers are the same.
_NEARLY = 0.2  # A judgement: a start this near the last output, beside the spread of that output, came from it.
_MOST_KEPT = 1 << 22  # A judgement: a start with more numbers is thinned.
_SHARE = 0.03  # Beyond the budget of one first check, a chain's checks take this share of its calls' time.


@dataclass
class Chain:
    """The run that the latest calls make together. It is checked whole each time that its length has doubled."""

    allowance: float  # The seconds that the checks of a new chain may take.
    message: str | None = None
    is_same_start: bool = False  # The latest call began as the one before it did.
    _end: object = None  # What the last call ended with.
    _last_start: object = None
    _noise: object = None
    _times: tuple[float, float] = (0, 0)  # When the last call began and ended.
    _start: Tensor | None = None
    _t0: float = 0
    _duration: float = 0
    _steps: int = 0
    _checked: int = 0
    _seconds: float = 0
    _earned_by_a_step: float = 0

    def extended(self, driver: Driver, log: RunLog, span: Span, states: Tensor) -> bool:
        """Note a call whose output is `states`, and return whether a check is due."""
        grid, x0 = driver.problem.grid, log.x0
        settings = x0.shape, grid.dt, driver.solver.refine, type(driver.solver.stepper)
        start = settings, first_bytes(x0 if x0.dtype == states.dtype else x0.to(states.dtype), x0.numel())
        end, earlier = (settings, first_bytes(states, x0.numel())), (self._last_start, self._end)
        self.is_same_start, self._last_start = start == self._last_start, start
        noise = span.seed, span.steps.start, span.first_path
        goes_on, replays = start == self._end and start != end, noise == self._noise and not driver.problem.noise
        t0, t1, steps = grid.time_of(span.steps.start), grid.time_of(span.steps.stop), len(span.steps)
        # The times show that a call goes on even if its start was changed in between, as by a dose or a kick.
        follows_in_time = t0 > self._times[0] and -0.5 < (self._times[1] - t0) / grid.dt < 1
        self._end, self._noise, self._times = end, noise, (t0, t1)
        follows = goes_on or follows_in_time
        if replays and not (follows or self.is_same_start):
            follows = _is_near_the_end(*earlier, start, states.dtype)
        if replays and follows and driver.problem.has_noise(x0):
            warn(
                "this call goes on from the last one with the same seed and first_step, so it replays that "
                "call's noise. Pass the number of steps so far as first_step, or give each call its own seed",
                UserWarning,
            )
        if not goes_on:
            self._start = self.message = None
            return False
        if self._start is None:  # The first call is left out, since no one knew then that its start was worth keeping.
            self._start, self._t0 = x0.detach()[:: 1 + x0.numel() // _MOST_KEPT].clone(), t0
            self._duration, self._steps, self._checked, self._seconds = 0, 0, steps, self.allowance
        self._duration, self._steps = self._duration + t1 - t0, self._steps + steps
        self._seconds += self._earned_by_a_step * steps
        if is_due := self._steps >= 2 * self._checked and not self.message:
            self._checked = self._steps
        return is_due

    def examine(self, driver: Driver, solved: Solved, seed: int, readout: Readout) -> None:
        """Check the run from the chain's start, with the SDE as it is in the call that `driver` has just solved."""
        assert self._start is not None
        grid, dt = driver.problem.grid, self._duration / self._steps
        keeps_time = abs(grid.time_of(solved.log.steps.stop) - self._t0 - self._duration) < dt
        if self._seconds <= 0 or not (keeps_time or self._is_autonomous(driver, solved.log.x0)):
            return
        stretch = Stretch(Grid(self._t0, dt), range(self._steps), self._start)
        found = step_error.estimated(driver, solved, stretch, seed, readout, self._seconds)
        self._seconds -= min(found.seconds, self._seconds)
        self._earned_by_a_step = _SHARE * found.seconds_of_the_solve / len(solved.log.steps)
        self.message = found.message and f"over these calls, each of which goes on from the last, {found.message}"

    @torch.no_grad()
    def _is_autonomous(self, driver: Driver, x: Tensor) -> bool:
        """Tell whether the time seems not to matter, so that calls which each begin at one time make one run."""
        first, *others = (driver.problem.at(self._t0 + share * self._duration, x.clone()) for share in (0, 0.02, 0.83))
        return all(torch.equal(first.drift, p.drift) and torch.equal(first.noise_size, p.noise_size) for p in others)


def _is_near_the_end(began: Any, ended: Any, start: Any, dtype: torch.dtype) -> bool:
    """Tell whether a start is the last output after a small change, or after a shift of all paths alike."""
    if ended[0] != start[0] or not len(ended[1]) == len(start[1]) == _COMPARED * dtype.itemsize:
        return False
    first, last, new = (torch.frombuffer(bytearray(each[1]), dtype=dtype).double() for each in (began, ended, start))
    return bool((new - last).std() < _NEARLY * last.std().minimum((last - first).std()))


def first_bytes(x: Tensor, numel: int) -> bytes:
    """Return the first few bytes of the last `numel` numbers of `x`, which are its last state."""
    size, count = x.element_size(), min(_COMPARED, numel)
    if x.is_cpu and x.is_contiguous():  # A short solve would feel the torch calls of the general way.
        return ctypes.string_at(x.data_ptr() + (x.numel() - numel) * size, count * size)
    last = x.detach() if x.numel() == numel else x.detach()[-1]
    return bytes(last[:count].reshape(-1)[:count].contiguous().view(torch.uint8).tolist())
