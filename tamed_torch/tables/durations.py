"""This module reads elapsed times, which may be negative or longer than a day.

pandas writes `1 days 01:30:00` or `2 days`, Python writes `1 day, 1:30:00`, and a spreadsheet shows `25:30:00`.
"""

import math
from collections.abc import Sequence

from tamed_torch.tables import cells, dates


def are_durations(sample: Sequence[str]) -> bool:
    """Return whether most of some cells are durations. A sign or a count of days tells them from times of day."""
    certain = sum(bool(cells.DAYS_AND_TIME.fullmatch(cell) or cells.SIGNED_TIME.fullmatch(cell)) for cell in sample)
    possible = certain and certain + sum(bool(cells.TIME_OF_DAY.fullmatch(cell)) for cell in sample)
    return 2 * possible > sum(cell.lower() not in cells.GAPS for cell in sample)


def seconds(cell: str) -> float:
    """Return the seconds of a duration, or NaN for a gap. Raise `ValueError` for any other cell."""
    if match := cells.DAYS_AND_TIME.fullmatch(cell):  # The sign belongs to the days alone.
        return int(match[1]) * dates.DAY + dates.time_of_day(match[2] or "")
    if cells.SIGNED_TIME.fullmatch(cell):
        return dates.time_of_day(cell[1:]) * (-1 if cell[0] == "-" else 1)
    if cells.TIME_OF_DAY.fullmatch(cell):
        return dates.time_of_day(cell)
    if cell.lower() in cells.GAPS:
        return math.nan
    raise ValueError("is not a duration; write it as '1 days 01:30:00' or '25:30:00'")


def as_text(total: float) -> str:
    """Return a number of seconds in the form +25:30:00.000000000, or "" for NaN."""
    if math.isnan(total):
        return ""
    minutes, rest = divmod(abs(total), 60)
    return f"{'-' if total < 0 else '+'}{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:012.9f}"
