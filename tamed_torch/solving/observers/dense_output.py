"""Dense output: the path at a time between grid points."""

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.splicing import recorded_once, recorded_unevaluated
from tamed_torch.solving.observers.observer import Observer
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Traits


class DenseOutput(Observer):
    """Holds the part `source` at the fraction θ of a step that the engine asks for."""

    def __init__(self, source: str, traits: Traits) -> None:
        self.name, self.source, self._settled = f"dense {source}", source, traits.settled if source == "y" else None

    def init(self, carry: Carry) -> Tensor:
        return carry[self.source]

    def update(self, start: Point, carry: Carry, interval: Interval, step: Step) -> Tensor:
        if (fraction := interval.node.output_fraction) is None:
            return carry[self.name]
        inside = dense_value(start, carry, interval, step, self.source)
        inside = self._settled(inside, carry["y"], step.carry["y"]) if self._settled else inside
        return chosen(fraction, carry[self.name], inside, step.carry[self.source])[0]


def dense_value(start: Point, carry: Carry, interval: Interval, step: Step, part: str = "y") -> Tensor:
    """Return a part at θ: y + θ(y′ − y) + g·(the Brownian bridge at θ) for the state, and a line for any other."""
    if part == "y" and step.inside:
        return step.inside()
    (line,) = on_the_line(interval.node.output_fraction, carry[part], aim_of(step, part))
    bridge = interval.node.bridge if part == "y" else None
    return line if bridge is None else line + start.diffusion_increment(interval.root * bridge)


def aim_of(step: Step, part: str) -> Tensor:
    """Return the end of the line that dense output follows."""
    return step.aim if part == "y" and step.aim is not None else step.carry[part]


@recorded_once
def on_the_line(fraction: Tensor, before: Tensor, after: Tensor) -> tuple[Tensor]:
    return (before + fraction * (after - before),)


@recorded_unevaluated
def chosen(fraction: Tensor, kept: Tensor, inside: Tensor, after: Tensor) -> tuple[Tensor]:
    """Return `kept` if no output is due, `after` if it is due at the end of the node, and otherwise `inside`."""
    return (torch.where(fraction > 0, torch.where(fraction == 1, after, inside), kept),)
