"""What a method is: from a start and the noise over an interval, to a move."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from tamed_torch.solving.equation import Point


class Interval(NamedTuple):
    """From `t` to `end`, which are None if nothing depends on time. Its length is `h`, and `root` is √h."""

    t: Any
    end: Any
    h: Tensor | float
    root: Tensor | float
    normal: Tensor  # ΔW / √h
    area: Tensor | None = None  # The space–time Lévy area H, over its standard deviation √(h/12).

    @property
    def increment(self) -> Tensor:
        return self.root * self.normal

    def at(self, share: float) -> Any:
        return self.t if share == 0 or self.t is None else self.end if share == 1 else self.t + share * self.h


class Move(NamedTuple):
    """y′ = y + h Σ weight · drift + shock. The same weights integrate whatever else is wanted along the path."""

    drifts: Sequence[tuple[float, Point]]
    shock: Tensor
    # A method that carries a point from step to step hands on the next one.
    carried: Point | None = None


@dataclass(frozen=True)
class Method:
    """`move(y, start, interval)`, where `start` is the point (t, y) unless the method carries one of its own."""

    move: Callable[[Tensor, Point, Interval], Move]
    sde_type: str
    strong_orders: Mapping[str, float]  # For each noise type that it takes.
    # The guard splits a step once h times the drift's rate of change passes this. Steps stay stable up to about 2,
    # and these limits are where the variance of a linear SDE is off by a tenth or so. They are no round numbers,
    # since on a tie rounding would decide.
    stiffness_limit: float
    areas: bool = False
    carries: bool = False
