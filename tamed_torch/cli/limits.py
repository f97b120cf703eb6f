"""The largest sizes that the commands take, checked before anything is allocated or any folder is made."""

from tamed_torch.brownian.noise import MAX_PATHS
from tamed_torch.solving.grid import MOST_STEPS
from tamed_torch.support import checks

_MOST = {"steps": MOST_STEPS, "paths": MAX_PATHS, "chains": MAX_PATHS, "dim": 2**32}


def count(flag: str, value: int) -> int:
    """Return the value of one of the flags that count something, if it is within that flag's limit."""
    if value > _MOST[flag]:
        raise ValueError(f"--{flag} must be at most {_MOST[flag]:,}, but got {value:,}; ask for less")
    return checks.integer(flag, value, 1)
