"""One style of progress bar."""

from tqdm import tqdm


def bar(label: str, total: float | None, unit: str, show: bool | None) -> tqdm:
    """`show=None` draws the bar only for a run that has already taken two seconds."""
    delay = 2 if show is None else 0
    return tqdm(desc=label, total=total, unit=unit, unit_scale=True, disable=show is False, delay=delay, leave=False)
