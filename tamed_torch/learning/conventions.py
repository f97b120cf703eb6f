"""What a model remembers of its data, so that it reads other data alike: the variables' names, and when time is 0.

Both are entries of the data's `units`, and a fitted model keeps them under the same keys. The "clock" is None for times
that are plain numbers, and otherwise a `Clock` as a list.
"""

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

from tamed_torch.support.errors import warn
from tamed_torch.tables.clock import DURATIONS
from tamed_torch.tables.dates import DAY

ROWS, MIXED = "counted rows", "times of several kinds"
Conventions = Mapping[str, Any]


class Clock(NamedTuple):
    """The kind of a series' times, and the date or the duration that became time 0, in seconds."""

    kind: str
    zero: float | None


def remembered(units: Conventions, reads_time: bool) -> dict[str, Any] | None:
    """Return what a model has to keep of its data's units, or None if there is nothing."""
    kind, zero = _clock(units)
    clock = [kind, zero] if reads_time and zero is not None else None
    return {name: each for name, each in (("names", units.get("names")), ("clock", clock)) if each} or None


def reordering(names: list[str] | None, wanted: list[str] | None) -> list[int] | None:
    """Return the positions of the `wanted` names, if `names` are the same ones in another order."""
    if not names or not wanted or names == wanted or sorted(names) != sorted(wanted) or len(set(names)) < len(names):
        return None
    return [names.index(name) for name in wanted]


def are_other_names(names: list[str] | None, wanted: list[str] | None) -> bool:
    """Tell whether two sets of columns have different names. The numbers that pandas gives by default are no names."""
    return names != wanted and all(each and not all(map(str.isdigit, each)) for each in (names, wanted))


def refuse_mixed_times(units: Conventions) -> None:
    """Refuse runs that share no time, as a model that depends on time must."""
    if _clock(units).kind == MIXED:
        raise ValueError(
            "the model depends on time, but the runs have times of several kinds. Give them all numbers, all "
            "durations, or all dates, either with or without a time zone"
        )


def days_ahead(data: Conventions, model: Conventions) -> float:
    """Return what to add to the data's times to get those of a model that depends on time, or refuse to guess."""
    refuse_mixed_times(data)
    given, own = _clock(data), _clock(model)
    if not _is_dated(own):
        if _is_dated(given):
            raise ValueError(
                f"the model depends on time, and the data have {given.kind}, but the model was not fitted to any, so "
                "nothing says which is its time 0. Pass the model's own times as numbers, with times="
            )
        if given.kind == own.kind == ROWS and None not in (given.zero, own.zero) and given.zero != own.zero:
            warn(
                "the model depends on time, and dt= starts these rows at time 0, though they begin at another date "
                "than those that it was fitted to. Pass the model's own times as numbers, with times=",
                UserWarning,
            )
        return 0.0
    if given.kind == own.kind:
        return ((given.zero or 0.0) - (own.zero or 0.0)) / DAY
    fitted = f"the model depends on time, which it counts in days since {_shown(own)}, but the data have {given.kind}"
    remedy = f"Give the data {own.kind}" + ", and leave out dt" * (given.kind == ROWS)
    if data.get("clock"):
        raise ValueError(f"{fitted}. {remedy}")
    warn(f"{fitted}, which are taken as such days. {remedy} to be sure of that", UserWarning)
    return 0.0


def _clock(units: Conventions) -> Clock:
    return Clock(*units.get("clock") or ("numbers", None))


def _is_dated(clock: Clock) -> bool:
    return clock.kind != ROWS and clock.zero is not None


def _shown(clock: Clock) -> str:
    elapsed = datetime.timedelta(seconds=clock.zero or 0.0)
    try:
        return str(elapsed if clock.kind == DURATIONS else datetime.datetime(1970, 1, 1) + elapsed)
    except OverflowError:  # Python's dates begin with the year 1.
        return "its first date"
