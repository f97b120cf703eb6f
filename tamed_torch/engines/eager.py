"""The eager engine, which calls the step from a Python loop on any device. Kernels are checked against it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.brownian.bridge import Bridges
from tamed_torch.engines.walk import Walker
from tamed_torch.loop import Loop, Normal, Outcome, Span, State, StepFunction, accumulated, split
from tamed_torch.support.tensors import is_plain

# Noise is drawn for many steps in one call. These judgements trade the cost of a call against the memory it takes.
_NUMBERS_AT_ONCE = {"cpu": 1 << 18, "cuda": 1 << 23}
_MOST_STEPS_AT_ONCE = 512
_STEPS_BETWEEN_LOOKS = 32  # Where paths can end, the engine asks this often whether all of them have.


@dataclass(frozen=True)
class Eager:
    """Runs spans of `loop`. `reason` tells `explain` why this engine was chosen."""

    loop: Loop
    reason: str = "it is the reference"
    filler: Callable[[Tensor], noise.BlockFiller] = lambda like: noise.fill_blocks  # It draws the noise.
    name: ClassVar[str] = "eager"

    def run(self, state: State, span: Span) -> Outcome:
        like, parts = state[0], len(state)
        source, fill = span.source(like), self.filler(like)
        budget = _NUMBERS_AT_ONCE.get(like.device.type, 1 << 18)
        kept, slots = _Kept(span, state), {step: slot for slot, step in enumerate(span.keep.tolist())}
        loop, tree, walker = self.loop.for_eager(like), self.loop.tree, None
        if tree:
            walker = Walker(loop.step, tree, tree.brownian or Bridges(source, tree.shape, fill), parts, like)
        totals: State = ()
        at_once = _MOST_STEPS_AT_ONCE if loop.runs_while is None else _STEPS_BETWEEN_LOOKS
        for steps in span.pieces(min(at_once, max(1, budget // like.numel()))):
            if loop.has_ended(state):
                for slot in range(span.slots(steps).start, len(span.keep)):
                    kept.add(slot, state)
                break
            columns = [draw(normal, source, steps, fill) for normal in loop.normals]
            columns += [feed.values(steps) for feed in loop.feeds]
            fractions, untallied = span.output_fractions(steps).tolist(), []
            rows = list(zip(steps, fractions, *(column.unbind() for column in columns), strict=True))
            for step, fraction, *inputs in reversed(rows) if span.backward else rows:
                results = walker.take(step, (*state, *inputs), fraction) if walker else loop.step(*state, *inputs)
                state, terms = split(results, parts)
                if loop.tally:
                    untallied.append(terms)
                elif terms:
                    totals = accumulated(totals, terms)
                if step in slots:
                    kept.add(slots[step], state)
            if span.watch and loop.tally:
                span.watch(steps, _tallied(loop.tally, untallied))
            elif span.watch and walker and tree and tree.walk:
                span.watch(steps, walker.tallies())
            if span.on_progress:
                span.on_progress(len(steps))
        return Outcome(state, kept.finish(), totals)


@torch.no_grad()
def _tallied(tally: StepFunction, rows: Sequence[State]) -> Sequence[Tensor]:
    if len(rows) == 1:
        return tally(*rows[0])
    return [each.reshape(len(rows), -1).sum(0) for each in tally(*map(torch.cat, zip(*rows, strict=True)))]


class _Kept:
    """Writes states to the output as they come, except those in a graph, where each write would copy all."""

    def __init__(self, span: Span, state: State) -> None:
        self._outputs = span.empty_kept(state)
        self._in_graph: dict[int, State] = {}

    def add(self, slot: int, state: State) -> None:
        if any(part.requires_grad or not is_plain(part) for part in state):
            self._in_graph[slot] = state
        else:
            for output, part in zip(self._outputs, state, strict=False):
                output[slot] = part

    def finish(self) -> State:
        if not self._in_graph:
            return self._outputs
        return tuple(
            torch.stack(
                [self._in_graph[i][part] if i in self._in_graph else row for i, row in enumerate(output.unbind())]
            )
            for part, output in enumerate(self._outputs)
        )


def draw(normal: Normal, source: noise.Source, steps: range, fill: noise.BlockFiller) -> Tensor:
    """Return the normals of these steps, as (steps, paths, *shape)."""
    ahead = range(steps.start + normal.ahead, steps.stop + normal.ahead)
    values = normal.scaled(noise.normals(source, ahead, normal.size, normal.stream, fill))
    return values.reshape(len(steps), source.paths, *normal.shape)
