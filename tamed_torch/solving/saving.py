"""Saves outputs at given times.

An engine gives one dense output in a step. Interpolation gives the others in the same node of the step's tree, and the
step is run again for those that are left.
"""

import itertools
import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Carry
from tamed_torch.loop import DenseOutputs, Outcome, Span, State
from tamed_torch.solving.grid import Grid
from tamed_torch.solving.interpolation import Interpolation, picked
from tamed_torch.solving.purity import Execution
from tamed_torch.support import checks, randomness
from tamed_torch.support.tensors import is_plain

# A rough estimate of the steps that cost as much as starting a run does. It changes the speed, and no result.
_STEPS_WORTH_A_START = {"eager": 2, "fused": 256}
_MANY_PASSES = 100  # A judgement.
_SLOW = (
    "tamed_torch: this solver takes a step again for each time inside it, and has now repeated the run %d times. To "
    "take each step once, round the times to multiples of dt, or use a shorter dt"
)


def span_for(grid: Grid, times: np.ndarray, outputs: Carry, seed: int) -> Span:
    """Return the span that saves parts like `outputs` at `times`, the first of which is the grid's t₀."""
    steps, fractions = grid.locate(times)
    elements = len(times) * sum(part.numel() for part in outputs.values())
    checks.fits_in_memory("the path", elements, outputs["y"], "ask for fewer times or fewer paths")
    dense = DenseOutputs(steps, fractions) if (fractions < 1).any() else None
    return Span(range(grid.first, steps[-1] + 1), seed, keep=steps, dense=dense)


def run(
    execution: Execution,
    new_execution: Callable[[], Execution] | None,
    state: State,
    span: Span,
    interpolation: Interpolation | None,
) -> Outcome:
    """Run a span. If it is from `span_for`, its first output is the start, and a step may hold several outputs.

    `new_execution` serves to foresee the engine. It is None if no step is likely to be taken again.
    """
    if not len(span.keep) or span.keep[0] >= span.steps.start:
        return execution.run(state, span)
    if not (np.diff(span.keep) == 0).any() and not (span.dense and span.dense.owners is not None):
        outcome = execution.run(state, span)
        return replace(outcome, kept=tuple(map(_with_start, outcome.kept, state)))
    outputs, device, repeats = _Collector(state, span, interpolation), state[0].device, 0
    plans = {name: _pieces(span.steps, outputs.crowded, gap) for name, gap in _STEPS_WORTH_A_START.items()}
    engine = (
        new_execution().foresee(state, span).name if new_execution and plans["eager"] != plans["fused"] else "fused"
    )
    for steps in plans[engine]:
        missing = np.arange(*span.slots(steps).indices(len(span.keep)))
        is_crowded = ((outputs.crowded >= steps.start) & (outputs.crowded < steps.stop)).any()
        earlier = (execution.snapshot(), randomness.state(device)) if is_crowded else None
        outcome = execution.run(state, outputs.asking(missing, span, steps))
        missing = outputs.read(outcome.kept, missing, execution.runner.name)
        while len(missing):
            assert earlier is not None
            if repeats < _MANY_PASSES * len(span.steps) <= repeats + len(steps):
                logging.getLogger("tamed_torch").warning(_SLOW, _MANY_PASSES)
            repeats += len(steps)
            (snapshot, generators), again = earlier, range(steps.start, span.keep[missing[-1]] + 1)
            with randomness.replaying(generators, device):
                repeated = execution.run_again(snapshot, state, outputs.asking(missing, span.unseen(), again))
            missing = outputs.read(repeated.kept, missing, execution.runner.name)
        state = outcome.state
    return Outcome(state, outputs.in_order())


class _Collector:
    """Collects the outputs of a span. Each pass asks for the earliest one that is missing in each step."""

    def __init__(self, start: State, span: Span, interpolation: Interpolation | None) -> None:
        self._wanted = wanted = span.dense or DenseOutputs(span.keep, np.ones(len(span.keep)))
        self._interpolation, self._parts = interpolation, span.kept_parts - len(getattr(interpolation, "observers", ()))
        self.crowded = wanted.crowded
        self._rows: list[np.ndarray] = []
        self._values: list[State] = []
        starts = np.flatnonzero(wanted.steps < span.steps.start)
        self._copy(tuple(part.unsqueeze(0) for part in start), starts, np.zeros_like(starts))

    def asking(self, missing: np.ndarray, span: Span, steps: range) -> Span:
        """Return these steps of the span, with one output in each that lacks some."""
        asked = replace(self._wanted.part(missing[self._is_earliest(missing)]), owners=None)
        return replace(span, steps=steps, keep=asked.steps, dense=span.dense and asked)

    def read(self, kept: State, missing: np.ndarray, engine: str) -> np.ndarray:
        """Take what a pass has kept, and return the outputs that are still missing."""
        wanted, is_earliest = self._wanted.part(missing), self._is_earliest(missing)
        slots = is_earliest.cumsum() - 1
        asked = wanted.fractions[is_earliest][slots]
        is_read = wanted.fractions == asked
        self._copy(kept, missing[is_read], slots[is_read])
        if self._interpolation and not is_read.all():
            nodes = kept[self._parts :]
            if (covered := self._interpolation.covers(nodes, slots, asked, wanted) & ~is_read).any():
                self._rows.append(missing[covered])
                self._values.append(self._interpolation.values(nodes, slots[covered], wanted.part(covered), engine))
                is_read |= covered
        return missing[~is_read]

    def in_order(self) -> State:
        order = np.concatenate(self._rows).argsort()
        return tuple(picked(torch.cat(each), order, None) for each in zip(*self._values, strict=True))

    def _is_earliest(self, rows: np.ndarray) -> np.ndarray:
        return np.diff(self._wanted.steps[rows], prepend=-2) != 0

    def _copy(self, kept: State, rows: np.ndarray, slots: np.ndarray) -> None:
        self._rows.append(rows)
        self._values.append(tuple(picked(part, slots, self._wanted.part(rows).owners) for part in kept[: self._parts]))


def _pieces(steps: range, crowded: np.ndarray, longest_gap: int) -> list[range]:
    """Cut a run where a cluster of crowded steps begins, so that little is run again."""
    starts = crowded[np.diff(crowded, prepend=steps.start) > longest_gap].tolist()
    return [range(*pair) for pair in itertools.pairwise([steps.start, *starts, steps.stop])] if steps else []


def _with_start(output: Tensor, start: Tensor) -> Tensor:
    """Put the start in the slot that a run leaves empty before its first step, which spares a copy of the output."""
    if not is_plain(start):
        return torch.cat([start.unsqueeze(0), output.narrow(0, 1, len(output) - 1)])
    output[0] = start
    return output
