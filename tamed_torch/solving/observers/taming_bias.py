"""The check for a fixed taming that has removed too much of the drift."""

from collections.abc import Iterable

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.splicing import recorded_unevaluated
from tamed_torch.solving.observers.observer import Observer, RunLog
from tamed_torch.solving.taming import TAMINGS, lengths
from tamed_torch.support import transforms
from tamed_torch.support.errors import TamingWarning
from tamed_torch.support.tensors import is_plain

# A judgement. A linear drift that is weakened by this share makes the stationary variance too large by as much.
_MOST_REMOVED = 0.05
_lengths = recorded_unevaluated(lengths)


class TamingBiasCheck(Observer):
    """Compares the drift's moves before and after taming. Coming in early from a far start does not count."""

    def __init__(self, taming: str, alpha: float, factor: float = 1.0) -> None:
        """The method tames with `factor` times the user's α."""
        self.taming, self.alpha, self._factor, self.tally = taming, alpha, factor, _lengths

    def finish(self, log: RunLog, x: Tensor) -> None:
        pooled = {side: _pooled(sums) for side, sums in log.sums.items()}
        if (removed := _removed([pooled.get("late", [0, 0])])) <= _MOST_REMOVED:
            removed = _removed([[0, 0], *pooled.values()])
            if removed <= _MOST_REMOVED or self._starts_far(log):
                return
        log.warn(
            f"taming removed {removed:.0%} of the drift over this run, so the result is biased. Use "
            f"taming='adaptive', which splits a step where it is too long and suits any units; or a dt below "
            f"{log.problem.grid.dt:g}, or an alpha below {self.alpha:g}",
            TamingWarning,
        )

    def _starts_far(self, log: RunLog) -> bool:
        """Tell whether the start itself is tamed. The drift is asked at a later time, lest an early pulse count."""
        grid, x0 = log.problem.grid, log.x0
        with log.problem.equation.watcher.undone(x0.device) as reach:
            if reach.iterators:
                return False
            move = grid.dt * log.problem.at(grid.points(range(log.cut, log.cut))[0], x0.clone()).drift
        _, *sizes = TAMINGS[self.taming](move, x0, self._factor * self.alpha)
        return _removed([_pooled(torch.stack(lengths(*sizes)))]) > _MOST_REMOVED


def _pooled(sums: Tensor) -> list[float]:
    """Return the lengths before and after taming, added over the paths that are not lost."""
    both = sums.nansum(1)
    return both.tolist() if is_plain(both) else [transforms.total(each) for each in both.unbind()]


def _removed(pieces: Iterable[list[float]]) -> float:
    before, after = map(sum, zip(*pieces, strict=True))
    return 1 - after / before if before else 0
