"""Refuses, before any step is taken, a run that is too long to finish or too large for memory."""

from typing import Any

import numpy as np
from torch import Tensor

from tamed_torch.support import checks

MOST_ITERATIONS = 2**36  # A judgement: this is beyond any useful run, so a larger request is a mistake.
_LIMIT = f"2**36 ({MOST_ITERATIONS:,})"
# While a step runs, a chain holds at least this many copies of its point, and this many numbers besides. Both are low
# estimates by judgement, so that no run that would fit is refused.
_COPIES, _NUMBERS = 12, 24


def count(name: str, value: Any, least: int, remedy: str) -> int:
    """Return an argument that counts iterations or draws, after checking its type and range."""
    refuse_above(name, value, remedy)
    return checks.integer(name, value, least)


def refuse_above(name: str, value: Any, remedy: str) -> None:
    """Raise if the value is a number above `MOST_ITERATIONS`. The caller checks its type."""
    if isinstance(value, int | float | np.number) and value > MOST_ITERATIONS:
        raise ValueError(f"{name} must be at most {_LIMIT}, but got {value}; {remedy}")


def refuse_too_long(warmup: int, draws: int, stride: int) -> None:
    """Raise if warm-up and the draws together need more than `MOST_ITERATIONS`."""
    if (iterations := warmup + draws * stride) > MOST_ITERATIONS:
        raise ValueError(
            f"{draws:,} draws, {stride:,} iterations apart, after {warmup:,} of warm-up make {iterations:,} "
            f"iterations, but a run may have at most {_LIMIT}; lower thin, draws, ess or warmup"
        )


def refuse_too_many(chains: int, draws: int, width: int, like: Tensor, ess: int | None = None) -> None:
    """Raise if the kept draws, of `width` numbers each, would not fit in memory."""
    remedy = "keep fewer draws and space them out with thin, or run fewer chains"
    what = f"{chains:,} chains of {draws:,} draws" + (f", the fewest for ess={ess:,}," if ess else "")
    checks.fits_in_memory(what, chains * draws * width, like, "ask for a smaller ess" if ess else remedy)


def refuse_too_wide(chains: int, size: int, like: Tensor) -> None:
    """Raise if the working state of the chains would not fit in memory."""
    what = f"running {chains:,} chains of {size:,} numbers"
    checks.fits_in_memory(what, chains * (_COPIES * size + _NUMBERS), like, "run fewer chains")
