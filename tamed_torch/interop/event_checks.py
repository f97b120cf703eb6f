"""The warnings that are particular to stops and resets, and the results of theirs that the step's check compares."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from tamed_torch.interop.events import Events
from tamed_torch.interop.solution import Solution
from tamed_torch.solving.audit import on_backward
from tamed_torch.solving.driver import Solved
from tamed_torch.support import transforms
from tamed_torch.support.errors import TamingWarning, warn


def check_the_start(carry: dict[str, Tensor]) -> None:
    if "survival" in carry and not transforms.anywhere(carry["survival"] > 0):
        warn(
            "every path has stopped at its start, since `stop` is not positive there. It must be positive where paths "
            "go on: for a level above the start, write `level - y`",
            UserWarning,
        )


def check_the_end(events: Events, solved: Solved, found: Solution, results: Sequence[Tensor]) -> None:
    end, log = solved.carry, solved.log
    if events.reset and transforms.anywhere(stuck := (end["stuck"] > 2) & (2 * end["stuck"] > end["resets"])):
        log.warn(
            f"{transforms.total(stuck)} paths were reset at nearly every step, so their count of resets depends on dt. "
            "`reset` must move a path to where `stop` is positive, or send it back that way",
            TamingWarning,
        )
    if not any(each.requires_grad for each in results) or events.stop is None:
        return
    if events.soft:
        if transforms.anywhere(end["sharp"] > 0):
            message = "paths crossed `stop` where no noise acts across it, so their survival jumps and has no gradient"
            on_backward(results, f"{message}. Add a little noise in that direction, or differentiate `stop_time` of a "
                        "hard stop in a model without noise")  # fmt: skip
    elif transforms.anywhere(found.stop_time.isfinite()) and log.problem.has_noise(log.x0, end["y"]):
        remedy = "smooth the reset into the drift" if events.reset else "pass soft=True, and weight by `survival`"
        on_backward(results, f"a hard stop has no useful gradient where noise decides the crossing; {remedy}")


def compared(events: Events, solved: Solved, times: np.ndarray) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the states, and the other results whose means the check of the step compares."""
    found = events.solution(solved, times)
    others = {f"the integral {name!r}": values[-1] for name, values in found.integrals.items()}
    if events.stop is not None:
        others["the survival"], others["the number of resets"] = found.survival[-1], found.resets.to(found.ys.dtype)
        others["the stop time"] = found.stop_time.clamp_max(times[-1]) - times[0]
    return found.ys, others
