"""Gives all the outputs inside a node of a step's tree from one pass over that node.

An engine returns one dense output in each step. Beside that output, the observers here keep the node that holds it: its
length, its two ends and its diffusion. The formula of `dense_value` then gives the node's other outputs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.brownian.bridge import FINEST
from tamed_torch.brownian.tents import Tents
from tamed_torch.engines.normals import filler
from tamed_torch.loop import DenseOutputs, Span
from tamed_torch.solving.functions import per_path_product
from tamed_torch.solving.grid import as_column
from tamed_torch.solving.observers.dense_output import aim_of, chosen, on_the_line
from tamed_torch.solving.observers.observer import Observer
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Traits
from tamed_torch.support.tensors import along_outputs, is_plain

_MOST_NUMBERS = 1 << 27  # A judgement: beyond so many kept numbers, further passes are the lesser cost.


@dataclass
class _AtTheOutput(Observer):
    """Keeps a value of the node in which an output is due. It keeps 0 where the stepper has its own dense output."""

    name: str = field()  # This sets aside the default of `Observer`.
    first: Tensor
    value: Callable[[Point, Carry, Interval, Step], Tensor]

    def init(self, carry: Carry) -> Tensor:
        return self.first

    def update(self, start: Point, carry: Carry, interval: Interval, step: Step) -> Tensor:
        if (fraction := interval.node.output_fraction) is None:
            return carry[self.name]
        value = torch.zeros_like(carry[self.name]) if step.inside else self.value(start, carry, interval, step)
        return chosen(fraction, carry[self.name], value, value)[0]


@dataclass(frozen=True)
class Interpolation:
    """The observers for the parts `outputs`, and what can be read from the values that they keep."""

    observers: list[Observer]
    outputs: Sequence[str]
    source: noise.Source
    noise_shape: tuple[int, ...]
    traits: Traits

    @classmethod
    def of(
        cls, problem: Problem, traits: Traits, outputs: Sequence[str], carry: Carry, span: Span
    ) -> "Interpolation | None":
        """Return the interpolation for a span, or None if no step needs one or none can serve."""
        equation, given, dense, y = problem.equation, problem.noise, span.dense, carry["y"]
        if not dense or equation.linear or equation.inertia or not is_plain(y):
            return None
        if not len(dense.crowded) or (given and given.bridges and given.inside):
            return None
        observers = [_AtTheOutput("node length", y.new_ones(len(y)), _length)]
        observers += [each for name in outputs for each in _ends(name, carry[name])]
        if traits.settled or traits.runs_while:
            observers.append(_AtTheOutput("node aim of y", y, lambda start, carry, interval, step: aim_of(step, "y")))
        if given is None or given.bridges:
            columns = () if equation.is_diagonal else equation.noise_shape
            observers.append(_AtTheOutput("node diffusion", y.new_zeros(()).expand(*y.shape, *columns), _diffusion))
            observers.append(_AtTheOutput("node root", y.new_ones(len(y)), _root))
            if traits.areas:
                observers.append(_AtTheOutput("node area", y.new_zeros(len(y), *equation.noise_shape), _area))
        kept = sum(each.first.numel() for each in observers) * np.count_nonzero(np.diff(dense.steps))
        if kept > max(_MOST_NUMBERS, len(dense.steps) * y.numel()):
            return None
        for each in observers:
            each.first = each.first.contiguous()
        return cls(list(observers), outputs, span.source(y), equation.noise_shape, traits)

    def covers(self, kept: Sequence[Tensor], slots: np.ndarray, asked: np.ndarray, wanted: DenseOutputs) -> np.ndarray:
        """Tell which outputs lie in the nodes that a pass has kept.

        `kept` has the observers' values, and `slots` the row of those for each output. `asked` is the fraction of the
        pass's own output in that step, which is no later.
        """
        lengths = self._named(kept)["node length"].detach().cpu().numpy()
        length = lengths.min(1)[slots] if wanted.owners is None else lengths[slots, wanted.owners]
        is_known = length >= 2.0**-FINEST
        length = np.where(is_known, length, 1).astype(np.float64)
        return is_known & (wanted.fractions <= np.ceil(asked / length) * length)

    def values(
        self, kept: Sequence[Tensor], slots: np.ndarray, wanted: DenseOutputs, engine: str
    ) -> tuple[Tensor, ...]:
        """Return each part at outputs that are covered, rounded as that engine would round it."""
        nodes = {name: picked(part, slots, wanted.owners) for name, part in self._named(kept).items()}
        share, bridge = self._places(nodes, wanted, engine)
        found = []
        for name in self.outputs:
            before, after = nodes[f"node start of {name}"], nodes[f"node end of {name}"]
            fraction = along_outputs(share, before)
            (inside,) = on_the_line(fraction, before, nodes.get(f"node aim of {name}", after))
            if name == "y" and bridge is not None:
                root = along_outputs(nodes["node root"].detach(), bridge)
                inside = inside + per_path_product(nodes["node diffusion"], root * bridge)
            if name == "y" and self.traits.settled:
                inside = self.traits.settled(inside, before, after)
            found.append(torch.where(fraction == 1, after, inside))
        return tuple(found)

    def _named(self, kept: Sequence[Tensor]) -> Carry:
        return {each.name: part for each, part in zip(self.observers, kept, strict=True)}

    @torch.no_grad()
    def _places(self, nodes: Carry, wanted: DenseOutputs, engine: str) -> tuple[Tensor, Tensor | None]:
        """Return the fraction of each path's node at which each output lies, and the standard bridge there."""
        lengths, area = nodes["node length"], nodes.get("node area")
        share = torch.empty_like(lengths)
        bridge = lengths.new_empty((*lengths.shape, *self.noise_shape)) if "node diffusion" in nodes else None
        for depth in range(round(-np.log2(float(lengths.max()))), round(-np.log2(float(lengths.min()))) + 1):
            has_it = lengths == 2.0**-depth
            if not len(rows := has_it.any(1).nonzero()[:, 0]):
                continue
            some = wanted.part(rows.cpu().numpy())
            scaled = some.fractions * 2**depth
            _put(share, rows, has_it, as_column(scaled - (np.ceil(scaled) - 1), lengths)[:, None])
            if bridge is not None:
                tents = Tents(self.source, self.noise_shape, filler(lengths), depth, engine == "fused")
                areas = None if area is None else area.index_select(0, rows)
                _put(bridge, rows, has_it, tents.bridges(some.steps, some.fractions, some.owners, areas))
        return share, bridge


def picked(part: Tensor, slots: np.ndarray, owners: np.ndarray | None) -> Tensor:
    """Return these rows of a saved part: for all paths, or each for its owner alone, as a batch of one."""
    index = torch.from_numpy(slots if owners is None else slots * part.shape[1] + owners).to(part.device)
    return part.index_select(0, index) if owners is None else part.flatten(0, 1).index_select(0, index).unsqueeze(1)


def _put(target: Tensor, rows: Tensor, mask: Tensor, values: Tensor) -> None:
    mask = along_outputs(mask.index_select(0, rows), target)
    target.index_copy_(0, rows, torch.where(mask, values, target.index_select(0, rows)))


def _ends(name: str, first: Tensor) -> list[_AtTheOutput]:
    return [
        _AtTheOutput(f"node start of {name}", first, lambda start, carry, interval, step: carry[name]),
        _AtTheOutput(f"node end of {name}", first, lambda start, carry, interval, step: step.carry[name]),
    ]


def _length(start: Point, carry: Carry, interval: Interval, step: Step) -> Tensor:
    ones = torch.ones_like(carry["node length"])
    return ones if interval.node.length is None else ones * interval.node.length


def _diffusion(start: Point, carry: Carry, interval: Interval, step: Step) -> Tensor:
    if interval.node.bridge is None or interval.node.output_fraction is None:
        return torch.zeros_like(carry["node diffusion"])
    # The eager engine has no bridge at the end of a node, and a kernel must agree with it.
    is_inside = (interval.node.output_fraction < 1).to(start.y.dtype)
    if start.equation.is_diagonal:
        return start.diffusion_increment(is_inside * torch.ones_like(interval.node.bridge))
    return is_inside * start.diffusion


def _root(start: Point, carry: Carry, interval: Interval, step: Step) -> Tensor:
    return torch.ones_like(carry["node root"]) * interval.root


def _area(start: Point, carry: Carry, interval: Interval, step: Step) -> Tensor:
    return interval.noise["area"]
