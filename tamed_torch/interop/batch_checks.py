"""The warning that is particular to times for each path."""

from tamed_torch.interop.solution import Solution
from tamed_torch.solving.audit import on_backward
from tamed_torch.solving.driver import Solved
from tamed_torch.solving.windows import PathWindows
from tamed_torch.support.tensors import is_plain


def check_the_windows(windows: PathWindows, solved: Solved, found: Solution) -> None:
    """Name the cause of a NaN gradient that a solve of each path alone would not have."""
    if not is_plain(solved.log.x0):
        return
    results = [each for each in (found.ys, found.survival, *found.integrals.values()) if each.requires_grad]
    if results and windows.spoils_gradients(solved):
        on_backward(
            results,
            "a function is not finite for a path outside its own times. That can make the gradient NaN, and the "
            "path too if it starts inside a step. Keep it finite there, as by clamping the time, or by padding a "
            "context with its first and last rows",
        )
