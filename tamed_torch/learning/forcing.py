"""Finds what the steps of a likelihood miss of a forcing. A step and its halves can both pass over a short pulse."""

import torch
from torch import Tensor

from tamed_torch.learning.moments import INSIDE, Propagator, simpson
from tamed_torch.learning.observations import Ordered, Windows

# These are judgements: the intervals that are examined, the pieces of each, and the numbers that are evaluated at once.
_MOST_ROWS, _PIECES, _NUMBERS_AT_ONCE = 256, 512, 1 << 22


class Forcing:
    """The drift and the variance of the noise on a fine grid of times in some intervals, each at a fixed state."""

    def __init__(self, dynamics: Propagator, rows: Ordered) -> None:
        x, t, dt = rows.states, rows.times, rows.intervals
        if isinstance(rows, Windows):
            counts = rows.counted > 0
            x, t, dt = rows.next_states[counts], rows.time_of_each()[counts], rows.intervals[counts]
        most = min(_MOST_ROWS, 1 + _NUMBERS_AT_ONCE // (_PIECES * x.shape[1] ** 2))
        chosen = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:most]
        self._share, self._dt = len(x) / len(chosen), dt[chosen]
        shares = torch.linspace(0, 1, _PIECES + 1).to(t).clamp(INSIDE, 1 - INSIDE)
        times, states = (t[chosen] + self._dt * shares).reshape(-1, 1), x[chosen].repeat_interleave(len(shares), 0)
        drift, sigma = (dynamics.at(each, states, times) for each in (dynamics.drift, dynamics.sigma))
        variance = sigma.square().sum(2) if sigma.ndim == 3 else sigma.square()
        self._drift, self._variance = (each.reshape(len(chosen), len(shares), -1) for each in (drift, variance))

    def missed(self, substeps: int) -> float:
        """Return the squared changes of all the residuals, if the fine grid stood in for so many substeps."""
        variance = _average(self._variance, _PIECES)
        shift = _average(self._drift, 2 * substeps) - _average(self._drift, _PIECES)
        changes = (
            shift.square() * self._dt / variance + (_average(self._variance, substeps) / variance - 1).square() / 4
        )
        return self._share * float(changes.nan_to_num(0, 0).sum())


def _average(values: Tensor, pieces: int) -> Tensor:
    return (values[:, :: _PIECES // pieces] * values.new_tensor(simpson(pieces))[:, None]).sum(1) / pieces
