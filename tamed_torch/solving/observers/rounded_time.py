"""Finds an SDE that changes between times which float32 cannot tell apart, as those near a Unix timestamp."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from tamed_torch.solving.problem import Problem
from tamed_torch.support.switches import Switches

_MOST_CHANGE = 0.01  # A judgement: by this share a coefficient may change between neighbouring float32 times.
_SHARES_OF_THE_RUN = (0.2360, 0.5772, 0.8415)  # These avoid round numbers, at which a periodic force might vanish.
# The SDE's own arithmetic rounds the time further, as in 2πt/T, so a change may show only after so many neighbours.
_NEIGHBOURS = 4


def lost_times(problem: Problem, first: float, last: float, x: Tensor) -> Iterator[str]:
    """Describe the loss, if there is one, for a run from `first` to `last` that has ended at `x`."""
    gap, narrow = float(np.spacing(np.float32(max(abs(first), abs(last))))), problem.equation.narrow
    cause, remedy = f"t is {x.dtype}", "Use float64"
    if narrow and narrow.rounds_time:
        gap *= torch.finfo(narrow.dtype).eps / torch.finfo(x.dtype).eps
        cause = f"the SDE fails on a {x.dtype} time, so t is {narrow.dtype}"
        remedy = "Convert t only where it joins the state, with t.to(y.dtype)"
    if gap > problem.grid.dt and _changes_within(gap, problem, first, last, x):
        yield (
            f"{cause}, which near {last:.6g} holds only times {gap:.3g} apart, between which the SDE changes. "
            f"{remedy}, or count the time from a nearer origin"
        )


def _changes_within(gap: float, problem: Problem, first: float, last: float, x: Tensor) -> bool:
    """Tell whether the SDE switches with the time, or changes by too much within a typical `gap` of the run."""
    with problem.equation.watcher.undone(x.device) as reach:
        if reach.iterators:  # It cannot be asked, so it may change.
            return True
        if not problem.reads_the_time(x):
            return False
    try:
        if _switches_on_the_time(problem, (first, max(last, first + _NEIGHBOURS * gap)), x):
            return True
        changes, sizes = x.new_zeros(()), x.new_zeros(())
        for time in (first + share * (last - first) for share in _SHARES_OF_THE_RUN):
            change, size = _variation(problem, time + gap * np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), x)
            changes, sizes = changes + change, sizes + size
    except (LookupError, ValueError):  # A table of the run's times, and one gap leads out of it.
        return True
    return bool((changes > _MOST_CHANGE * sizes).any())


def _switches_on_the_time(problem: Problem, times: tuple[float, float], x: Tensor) -> bool:
    """Tell whether the time is compared, rounded or looked up. A pulse can then lie between any two float32 times."""
    found = []
    for time in times:
        with problem.equation.watcher.undone(x.device), Switches() as switches:
            problem.at(time, x.clone()).evaluated()
        found.append([each.item() for each in switches.inputs if each.numel() == 1])
    return repr(found[0]) != repr(found[1])  # As text, NaN equals NaN.


def _variation(problem: Problem, times: np.ndarray, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return each coefficient's mean change from one of these times to the next, and its mean size."""
    change, size, earlier = x.new_zeros(()), x.new_zeros(()), None
    for time in times.tolist():
        with problem.equation.watcher.undone(x.device):
            values = [each.reshape(len(x), -1) for each in problem.at(time, x.clone()).evaluated()]
        now = torch.cat(values, 1).nan_to_num(0, 0, 0)
        change, size = change + (0 if earlier is None else (now - earlier).abs().sum(0)), size + now.abs().sum(0)
        earlier = now
    return change / (len(times) - 1), size / len(times)
