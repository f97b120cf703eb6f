"""Saves outputs at given times. A step gives one dense output, so a step that holds several is run again for each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Carry
from tamed_torch.loop import DenseOutputs, Outcome, Span, State
from tamed_torch.solving.grid import Grid
from tamed_torch.solving.purity import Execution
from tamed_torch.support import checks, randomness
from tamed_torch.support.tensors import is_plain

# A rough estimate of the steps that cost as much as starting a run does. It changes the speed, and no result.
_STEPS_WORTH_A_START = {"eager": 2, "fused": 256}


def span_for(grid: Grid, times: np.ndarray, outputs: Carry, seed: int) -> Span:
    """Return the span that saves parts like `outputs` at `times`, the first of which is the grid's t₀."""
    steps, fractions = grid.locate(times)
    elements = len(times) * sum(part.numel() for part in outputs.values())
    checks.fits_in_memory("the path", elements, outputs["y"], "ask for fewer times or fewer paths")
    dense = DenseOutputs(steps, fractions) if (fractions < 1).any() else None
    return Span(range(grid.first, steps[-1] + 1), seed, keep=steps, dense=dense)


def run(execution: Execution, new_execution: Callable[[], Execution], state: State, span: Span) -> Outcome:
    """Run a span. If it is from `span_for`, its first output is the start, and a step may hold several outputs."""
    if not len(span.keep) or span.keep[0] >= span.steps.start:
        return execution.run(state, span)
    if not (np.diff(span.keep) == 0).any():
        outcome = execution.run(state, span)
        return replace(outcome, kept=tuple(map(_with_start, outcome.kept, state)))
    plan = _passes(span.keep, _STEPS_WORTH_A_START[new_execution().foresee(state, span).name])
    start, device = state, state[0].device
    pieces: list[State] = []
    for steps, (first, *others) in plan:
        earlier = (execution.snapshot(), randomness.state(device)) if others else None
        outcome = execution.run(state, _saving(first, span, steps))
        pieces.append(outcome.kept)
        for rows in others:
            assert earlier is not None
            (snapshot, generators), again = earlier, range(steps.start, span.keep[rows[-1]] + 1)
            with randomness.replaying(generators, device):
                pieces.append(execution.run_again(snapshot, state, _saving(rows, span.unseen(), again)).kept)
        state = outcome.state
    pieces[0] = tuple(map(_with_start, pieces[0], start))
    order = np.concatenate([rows for _, passes in plan for rows in passes]).argsort().tolist()
    return Outcome(state, tuple(torch.cat(each)[order] for each in zip(*pieces, strict=True)))


def _passes(steps: np.ndarray, longest_gap: int) -> list[tuple[range, list[np.ndarray]]]:
    """Cut a run into pieces so that little is run again, and list the outputs of each pass over each piece.

    `steps` has the step of each output. The first output is the start, which goes with the first pass.
    """
    rank = np.arange(len(steps)) - np.searchsorted(steps, steps)
    crowded = steps[rank == 1]
    clusters = np.split(crowded, np.flatnonzero(np.diff(crowded) > longest_gap) + 1)
    first = int(steps[0]) + 1
    edges = [first, *(int(cluster[0]) for cluster in clusters if cluster[0] > first), int(steps[-1]) + 1]
    numbers = np.split(np.arange(len(steps)), np.searchsorted(steps, edges[1:-1]))
    return [
        (range(start, stop), [rows[rank[rows] == layer] for layer in range(rank[rows].max(initial=0) + 1)])
        for start, stop, rows in zip(edges, edges[1:], numbers, strict=False)
    ]


def _saving(rows: np.ndarray, span: Span, steps: range) -> Span:
    """Return these steps of the span, with only these of its outputs."""
    dense = span.dense and DenseOutputs(span.dense.steps[rows], span.dense.fractions[rows])
    return replace(span, steps=steps, keep=span.keep[rows], dense=dense)


def _with_start(output: Tensor, start: Tensor) -> Tensor:
    """Put the start in the slot that a run leaves empty before its first step, which spares a copy of the output."""
    if not is_plain(start):
        return torch.cat([start.unsqueeze(0), output.narrow(0, 1, len(output) - 1)])
    output[0] = start
    return output
