"""Dense output: the path at a time between grid points."""

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.splicing import recorded_unevaluated
from tamed_torch.solving.observers.observer import Observer
from tamed_torch.solving.stepper import Carry, Interval, Point, Step


class DenseOutput(Observer):
    """Holds the part `source` at the fraction θ of a step that the engine asks for.

    For the state that is y + θ(y′ − y) + g·(the Brownian bridge at θ), and for any other part a straight line.
    """

    def __init__(self, source: str) -> None:
        self.name, self.source = f"dense {source}", source

    def init(self, carry: Carry) -> Tensor:
        return carry[self.source]

    def update(self, start: Point, carry: Carry, interval: Interval, step: Step) -> Tensor:
        fraction, bridge = interval.node.output_fraction, interval.node.bridge if self.source == "y" else None
        if fraction is None:
            return carry[self.name]
        bulge = None if bridge is None else start.diffusion_increment(interval.root * bridge)
        return _interpolated(fraction, carry[self.name], carry[self.source], step.carry[self.source], bulge)[0]


@recorded_unevaluated
def _interpolated(fraction: Tensor, kept: Tensor, before: Tensor, after: Tensor, bulge: Tensor | None) -> tuple[Tensor]:
    line = before + fraction * (after - before)
    inside = line if bulge is None else line + bulge
    return (torch.where(fraction > 0, torch.where(fraction == 1, after, inside), kept),)
