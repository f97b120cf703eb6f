"""Runs a loop whose kernel holds only while what Python read stays the same, as for `if t < 1`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from tamed_torch.engines.eager import Eager
from tamed_torch.engines.fused import Fused
from tamed_torch.engines.normals import eager_engine
from tamed_torch.loop import Loop, Outcome, Span, State, joined

# A kernel repays its recording after about this many steps, and one run may use this many different kernels before it
# ends eagerly. Both are judgements, which trade the time spent compiling against the speed of later steps.
_WORTH_A_RECORDING = 16
_MOST_KERNELS = 16
Advance = Callable[[Eager | Fused, State, Span], Outcome]


@dataclass(frozen=True)
class Retracer:
    """Runs a kernel until one of its assumptions fails, and then records the step again.

    The step at which a kernel stops is taken eagerly, which raises whatever the user's code would raise. Then
    `choose_again` records the next step. Each time that a kernel stops too soon to repay its recording, eager takes
    twice as many steps before the next try.
    """

    first: Fused
    choose_again: Callable[[State, Span], Eager | Fused]
    name: ClassVar[str] = "fused"

    @property
    def loop(self) -> Loop:
        return self.first.loop

    @property
    def reason(self) -> str:
        again = "; it is recorded again where a value that Python read changes"
        return self.first.reason + again * bool(self.first.tape.assumptions)

    def run(self, state: State, span: Span, advance: Advance = lambda runner, *rest: runner.run(*rest)) -> Outcome:
        """Take all the steps of `span`, using `advance` to run each engine on its share of them."""
        outcomes = [advance(self.first, state, span)]
        eager_steps, programs = 0, {self.first.program}
        while untaken := outcomes[-1].untaken:
            eager_steps = max(1, 2 * eager_steps) if len(span.steps) - len(untaken) < _WORTH_A_RECORDING else 1
            eager_steps = len(untaken) if len(programs) >= _MOST_KERNELS else eager_steps
            outcomes.append(advance(eager_engine(self.loop), outcomes[-1].state, span.part(untaken[:eager_steps])))
            span = span.part(untaken[eager_steps:])
            if span.steps:
                runner = self.choose_again(outcomes[-1].state, span)
                programs |= {runner.program} if isinstance(runner, Fused) else set()
                outcomes.append(advance(runner, outcomes[-1].state, span))
        return joined(outcomes)
