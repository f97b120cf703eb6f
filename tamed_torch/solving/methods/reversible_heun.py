"""Reversible Heun (Kidger, Foster, Li and Lyons 2021), for Stratonovich SDEs. One drift and one noise a step.

It carries a second state z, which drifts away from y where the SDE contracts, however short the step.
"""

from torch import Tensor

from tamed_torch.solving.equation import Point
from tamed_torch.solving.functions import per_path_product
from tamed_torch.solving.methods.euler import EULER
from tamed_torch.solving.methods.method import Interval, Method, Move


def move(y: Tensor, start: Point, over: Interval) -> Move:
    dW = over.increment
    shock = per_path_product(start.diffusion, dW)
    end = Point(start.equation, over.end, 2 * y - start.y + (over.h * start.drift + shock))
    return Move([(0.5, start), (0.5, end)], 0.5 * (shock + per_path_product(end.diffusion, dW)), end)


REVERSIBLE_HEUN = Method(
    move,
    "stratonovich",
    {"additive": 1, "diagonal": 0.5, "scalar": 0.5, "general": 0.5},
    EULER.stiffness_limit,
    carries=True,
)
