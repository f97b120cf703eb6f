"""Loop rerolling needs to know where a sequence repeats itself, as the trace of a Python loop does."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

# The search tries this many periods from each start. The number is a judgement: more would find rarer loops, but slow
# the search in code that has none.
_PERIODS_TRIED = 48


class Repetition(NamedTuple):
    """A repetition is a run of `period` items that occurs `iterations` times in a row, from `start` on."""

    start: int
    period: int
    iterations: int

    @property
    def stop(self) -> int:
        return self.start + self.period * self.iterations


def find_repetitions(items: Sequence[Hashable], min_iterations: int, min_items: int) -> Iterator[Repetition]:
    """Yield repetitions that do not overlap, from left to right, each with at least `min_items` items in all."""
    letters: dict[Hashable, str] = {}
    text = "".join(letters.setdefault(item, chr(len(letters))) for item in items)
    start = 0
    while start + min_items <= len(text):
        best = _farthest(text, start, min_iterations)
        if best and best.stop - start >= min_items:
            yield best
            start = best.stop
        else:
            start += 1


def _farthest(text: str, start: int, min_iterations: int) -> Repetition | None:
    """Return the repetition from `start` that reaches farthest. A longer period must gain over one iteration to win."""
    best, again, limit = None, start, start + (len(text) - start) // min_iterations
    prefix = text[start : start + min_iterations]
    for _ in range(_PERIODS_TRIED):
        again = text.find(prefix, again + 1, limit + len(prefix))
        if again < 0:
            break
        if best and (again - start) % best.period == 0 and again < best.stop - best.period:
            continue
        body, iterations = text[start:again], 1
        while text.startswith(body, start + iterations * len(body)):
            iterations += 1
        found = Repetition(start, len(body), iterations)
        if iterations >= min_iterations and (best is None or found.stop > best.stop + best.period):
            best = found
    return best
