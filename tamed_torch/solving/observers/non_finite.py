"""The check for paths that have overflowed or turned NaN."""

import math
from dataclasses import dataclass

from torch import Tensor

from tamed_torch.solving.observers.observer import Observer, RunLog
from tamed_torch.support import transforms
from tamed_torch.support.errors import NonFiniteWarning
from tamed_torch.support.tensors import is_plain


@dataclass
class NonFiniteCheck(Observer):
    """Warns of paths that are not finite at the end, with the `remedy` that suits the solver."""

    remedy: str = "start nearer the origin or use float64"

    def finish(self, log: RunLog, x: Tensor) -> None:
        if not math.isfinite(transforms.total(x)) and math.isnan(transforms.total(x - x)):  # A sum may overflow.
            lost = (~x.isfinite()).reshape(len(x), -1).any(1)
            what = "The drift or the noise overflowed or gave NaN there: check their domain, or"
            log.warn(about_paths(lost, "are not finite", f"{what} {self.remedy}", log), NonFiniteWarning)


def about_paths(paths: Tensor, what: str, remedy: str, log: RunLog) -> str:
    """Return a message that counts the paths of a mask, says what befell them, and gives a remedy."""
    values = transforms.bare(paths)
    assert values is not None
    first = f"; the first is path {int(paths.nonzero()[0])}" if values.ndim == 1 and is_plain(paths) else ""
    if not log.problem.equation.bounds:
        remedy += "; if the state must stay in a range, as a variance must, pass bounds=(low, high)"
    return f"{transforms.total(paths)} of {values.numel()} paths {what}{first}. {remedy}"
