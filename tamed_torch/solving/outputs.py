"""Outputs between grid points, as parts of the state that a step fills in when it is told to look.

A step can look once. Where it holds several outputs, it is run again for each further one.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian.tree import TreeNode
from tamed_torch.compiler.frontend.splicing import recorded_unevaluated
from tamed_torch.loop import State
from tamed_torch.solving.equation import Point


def looked_at(
    outputs: Sequence[Tensor],
    old: Sequence[Tensor],
    new: Sequence[Tensor],
    start: Point,
    root: Tensor | float,
    node: TreeNode,
) -> State:
    """y(t) = y + θ(y′ − y) + g·(the Brownian bridge at θ), and a straight line for each integral after y."""
    if node.output_fraction is None or not outputs:
        return tuple(outputs)
    bulges = [None if node.bridge is None else start.shock(root * node.bridge), None]
    return tuple(_filled(node.output_fraction, *part)[0] for part in zip(outputs, old, new, bulges, strict=False))


@recorded_unevaluated
def _filled(look: Tensor, output: Tensor, before: Tensor, after: Tensor, bulge: Tensor | None) -> tuple[Tensor]:
    line = before + look * (after - before)
    return (torch.where(look > 0, torch.where(look == 1, after, line if bulge is None else line + bulge), output),)


def stretches(steps: np.ndarray, longest_gap: int) -> list[tuple[range, list[np.ndarray]]]:
    """Cuts a run so that little is run again. Each stretch comes with the outputs of each pass over it, by number.

    `steps` has the step of each output. The first is the start, which goes with the first pass.
    """
    rank = np.arange(len(steps)) - np.searchsorted(steps, steps)
    crowded = steps[rank == 1]
    clusters = np.split(crowded, np.flatnonzero(np.diff(crowded) > longest_gap) + 1) if len(crowded) else []
    edges = [0, *(int(cluster[0]) for cluster in clusters if cluster[0]), int(steps[-1]) + 1]
    numbers = np.split(np.arange(len(steps)), np.searchsorted(steps, edges[1:-1]))
    return [
        (range(start, stop), [rows[rank[rows] == layer] for layer in range(rank[rows].max(initial=0) + 1)])
        for start, stop, rows in zip(edges, edges[1:], numbers, strict=False)
    ]
