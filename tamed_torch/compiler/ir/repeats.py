"""Finds where a sequence repeats itself, as the record of a Python loop does."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

_PERIODS_TRIED = 48


class Repeat(NamedTuple):
    start: int
    period: int
    turns: int

    @property
    def stop(self) -> int:
        return self.start + self.period * self.turns


def repeats(items: Sequence[Hashable], fewest_turns: int, fewest_items: int) -> Iterator[Repeat]:
    """From left to right, the repeat that reaches farthest from each start."""
    letters: dict[Hashable, str] = {}
    text = "".join(letters.setdefault(item, chr(len(letters))) for item in items)
    start = 0
    while start + fewest_items <= len(text):
        best = _farthest(text, start, fewest_turns)
        if best and best.stop - start >= fewest_items:
            yield best
            start = best.stop
        else:
            start += 1


def _farthest(text: str, start: int, fewest_turns: int) -> Repeat | None:
    best, again, limit = None, start, start + (len(text) - start) // fewest_turns
    opening = text[start : start + fewest_turns]
    for _ in range(_PERIODS_TRIED):
        again = text.find(opening, again + 1, limit + len(opening))
        if again < 0:
            break
        if best and (again - start) % best.period == 0 and again < best.stop - best.period:
            continue
        turn, turns = text[start:again], 1
        while text.startswith(turn, start + turns * len(turn)):
            turns += 1
        found = Repeat(start, len(turn), turns)
        if turns >= fewest_turns and (best is None or found.stop > best.stop + best.period):
            best = found
    return best
