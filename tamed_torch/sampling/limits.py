"""The largest runs that `sample` takes on."""

from typing import Any

import numpy as np
from torch import Tensor

from tamed_torch.support import checks

MOST_ITERATIONS = 2**36
_LIMIT = f"2**36 ({MOST_ITERATIONS:,})"
# While a step runs, a chain holds at least this many copies of its point, and this many numbers besides.
_COPIES, _NUMBERS = 12, 24


def count(name: str, value: Any, least: int, remedy: str) -> int:
    refuse_above(name, value, remedy)
    return checks.integer(name, value, least)


def refuse_above(name: str, value: Any, remedy: str) -> None:
    if isinstance(value, int | float | np.number) and value > MOST_ITERATIONS:
        raise ValueError(f"{name} must be at most {_LIMIT}, but got {value}; {remedy}")


def refuse_too_long(warmup: int, draws: int, stride: int) -> None:
    if (iterations := warmup + draws * stride) > MOST_ITERATIONS:
        raise ValueError(
            f"{draws:,} draws, {stride:,} iterations apart, after {warmup:,} of warm-up make {iterations:,} "
            f"iterations, but a run may have at most {_LIMIT}; lower thin, draws, ess or warmup"
        )


def refuse_too_many(chains: int, draws: int, width: int, like: Tensor, ess: int | None = None) -> None:
    remedy = "keep fewer draws and space them out with thin, or run fewer chains"
    what = f"{chains:,} chains of {draws:,} draws" + (f", the fewest for ess={ess:,}," if ess else "")
    checks.fits_in_memory(what, chains * draws * width, like, "ask for a smaller ess" if ess else remedy)


def refuse_too_wide(chains: int, size: int, like: Tensor) -> None:
    what = f"running {chains:,} chains of {size:,} numbers"
    checks.fits_in_memory(what, chains * (_COPIES * size + _NUMBERS), like, "run fewer chains")
