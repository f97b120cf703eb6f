"""Checks that a series of many variables has turned over often enough to show how they act on each other."""

import math

import torch

from tamed_torch.learning.observations import Transitions

# These are judgements. In trials on linear data, the drift's error was about its own size at 3 independent rows for
# each weight. A strong drift needs fewer, so noise must also make up this share of what a linear drift explains.
_FEWEST_VARIABLES, _ROWS_A_WEIGHT, _NOISE_SHARE = 3, 3, 1 / 3


def too_short(rows: Transitions) -> str | None:
    """Return a warning if the rows are so correlated that a free drift's couplings are mostly noise."""
    (count, size), root = rows.states.shape, rows.intervals.sqrt()
    if size < _FEWEST_VARIABLES:
        return None
    start, end = (each - each.mean(0) for each in (rows.states, rows.next_states))
    memory = float(((start * end).sum(0) / (start.norm(dim=0) * end.norm(dim=0))).median())
    independent = max(1.0, count * (1 - memory**2) / (1 + memory**2))
    if independent >= _ROWS_A_WEIGHT * (size + 1):
        return None
    features, moves = torch.cat([root, root * start], 1), (rows.next_states - rows.states) / root
    explained = features @ torch.linalg.lstsq(features, moves, driver="gelsd").solution
    by_chance = (size + 1) * (moves - explained).square().sum(0) / (count - size - 1)
    if not (by_chance / explained.square().sum(0)).median() > _NOISE_SHARE:
        return None
    needed = math.ceil(1.5 * count * _ROWS_A_WEIGHT * (size + 1) / independent)
    return (
        f"the {count} transitions are so correlated that they are worth only {independent:.0f} independent ones, which "
        f"is too few for {size} variables. The drift's couplings are mostly noise, and its likelihood on new data will "
        f"be poor. Give a longer series, of about {needed} transitions, fit fewer variables, or pass a formula"
    )
