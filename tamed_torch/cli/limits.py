"""This module limits the commands' sizes, which are checked before memory is allocated or a folder is made."""

from tamed_torch.brownian.noise import MAX_PATHS
from tamed_torch.solving.grid import MOST_STEPS
from tamed_torch.support import checks

# The time grid and the noise set the first three limits. That of `dim` is a judgement, beyond which few states fit.
_MOST = {"steps": MOST_STEPS, "paths": MAX_PATHS, "chains": MAX_PATHS, "dim": 2**32}


def count(flag: str, value: int) -> int:
    """Return the value of one of the flags that count something, if it is within that flag's limit."""
    if value > _MOST[flag]:
        raise ValueError(f"--{flag} must be at most {_MOST[flag]:,}, but got {value:,}; ask for less")
    return checks.integer(flag, value, 1)
