"""Remembers which kernels have passed their check. Where it compared zeros it showed nothing, and is made again."""

from dataclasses import dataclass
from typing import Any

from tamed_torch.compiler.frontend.tape import Tape
from tamed_torch.loop import Outcome


@dataclass
class Doubts:
    """What the checks of one kernel have left open."""

    # The numbers of its arguments that were all zeros each time. A last layer that starts at 0 hides all the others.
    zero_arguments: set[int]
    zero_results: set[int]
    uses: int = 0

    @classmethod
    def after(cls, earlier: "Doubts | None", tape: Tape, outcome: Outcome) -> "Doubts":
        """The state counts as one result, since a part of it, such as a count of faults, may well stay 0."""
        results = enumerate([outcome.state, *([total] for total in outcome.totals)])
        zero_results = {at for at, parts in results if all(_is_zero(part.nan_to_num(0, 0, 0)) for part in parts)}
        if earlier is None:
            return cls({at for at, each in enumerate(_arguments(tape)) if _is_zero(each)}, zero_results)
        return cls(earlier._still_zero(tape), earlier.zero_results & zero_results, earlier.uses)

    def __bool__(self) -> bool:
        return bool(self.zero_arguments or self.zero_results)

    def call_for_a_check(self, tape: Tape) -> bool:
        """A result may be 0 for good, so that alone is a reason only at the 1st, 2nd, 4th and so on of later uses."""
        self.uses += 1
        return (bool(self.zero_results) and self.uses.bit_count() == 1) or self._still_zero(tape) != self.zero_arguments

    def _still_zero(self, tape: Tape) -> set[int]:
        arguments = _arguments(tape)
        return {at for at in self.zero_arguments if at < len(arguments) and _is_zero(arguments[at])}


def _arguments(tape: Tape) -> list[Any]:
    return [*tape.constants.values(), *tape.numbers.values()]


def _is_zero(argument: Any) -> bool:
    return not (argument if isinstance(argument, int | float) else argument.any())
