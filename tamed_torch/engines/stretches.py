"""Runs a loop whose kernel holds only while what Python read stays the same, as for `if t < 1`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from tamed_torch.engines.eager import Eager
from tamed_torch.engines.fused import Fused
from tamed_torch.engines.normals import eager_engine
from tamed_torch.loop import Loop, Outcome, Span, State, joined

_WORTH_A_RECORDING = 16  # Steps.
_MOST_KERNELS = 16
Advance = Callable[[Eager | Fused, State, Span], Outcome]


@dataclass(frozen=True)
class Stretches:
    """The step at which a kernel stops is taken eagerly, which raises what the user's code would raise.

    Then `choose_again` records the next. After each stretch too short to repay that, eager takes twice as many.
    """

    first: Fused
    choose_again: Callable[[State, Span], Eager | Fused]
    name: ClassVar[str] = "fused"

    @property
    def loop(self) -> Loop:
        return self.first.loop

    @property
    def reason(self) -> str:
        return self.first.reason + "; it is recorded again where a value that Python read changes" * bool(
            self.first.tape.assumptions
        )

    def run(self, state: State, span: Span, advance: Advance = lambda runner, *rest: runner.run(*rest)) -> Outcome:
        outcomes = [advance(self.first, state, span)]
        pause, programs = 0, {self.first.program}
        while untaken := outcomes[-1].untaken:
            pause = max(1, 2 * pause) if len(span.steps) - len(untaken) < _WORTH_A_RECORDING else 1
            pause = len(untaken) if len(programs) >= _MOST_KERNELS else pause
            outcomes.append(advance(eager_engine(self.loop), outcomes[-1].state, span.part(untaken[:pause])))
            span = span.part(untaken[pause:])
            if span.steps:
                runner = self.choose_again(outcomes[-1].state, span)
                programs |= {runner.program} if isinstance(runner, Fused) else set()
                outcomes.append(advance(runner, outcomes[-1].state, span))
        return joined(outcomes)
