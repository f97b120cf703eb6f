"""Tracks what the checks of a kernel have not covered. A check that compared zeros showed nothing, and is repeated."""

from dataclasses import dataclass
from typing import Any

from tamed_torch.compiler.frontend.tape import Tape
from tamed_torch.loop import Outcome


@dataclass
class CoverageGaps:
    """Lists the arguments and results of one kernel that have been zero in every check so far."""

    # Zero arguments matter because a last layer that starts at 0 hides any fault in the layers before it.
    zero_arguments: set[int]
    zero_results: set[int]
    uses: int = 0

    @classmethod
    def after(cls, earlier: "CoverageGaps | None", tape: Tape, outcome: Outcome) -> "CoverageGaps":
        """Return the gaps that remain after a check that gave `outcome`.

        The state counts as one result, since a part of it, such as a count of faults, may well stay 0.
        """
        results = enumerate([outcome.state, *([total] for total in outcome.totals)])
        zero_results = {at for at, parts in results if all(_is_zero(part.nan_to_num(0, 0, 0)) for part in parts)}
        if earlier is None:
            return cls({at for at, each in enumerate(_arguments(tape)) if _is_zero(each)}, zero_results)
        return cls(earlier._still_zero(tape), earlier.zero_results & zero_results, earlier.uses)

    def __bool__(self) -> bool:
        return bool(self.zero_arguments or self.zero_results)

    def need_a_check(self, tape: Tape) -> bool:
        """Count a use of the kernel, and return whether it should be checked again now.

        An argument that is no longer zero always calls for a check. A result may be 0 for good, so a zero result calls
        for one only at the 1st, 2nd, 4th and so on of the later uses.
        """
        self.uses += 1
        return (bool(self.zero_results) and self.uses.bit_count() == 1) or self._still_zero(tape) != self.zero_arguments

    def _still_zero(self, tape: Tape) -> set[int]:
        arguments = _arguments(tape)
        return {at for at in self.zero_arguments if at < len(arguments) and _is_zero(arguments[at])}


def _arguments(tape: Tape) -> list[Any]:
    return [*tape.constants.values(), *tape.numbers.values()]


def _is_zero(argument: Any) -> bool:
    return not (argument if isinstance(argument, int | float) else argument.any())
