"""Euler in the drift and Heun in the noise, for Stratonovich SDEs. Weak order 1, for one drift and two noises."""

from torch import Tensor

from tamed_torch.solving.equation import Point
from tamed_torch.solving.methods.euler import EULER
from tamed_torch.solving.methods.method import Interval, Method, Move


def move(y: Tensor, start: Point, over: Interval) -> Move:
    dW = over.increment
    shock = start.shock(dW)
    end = Point(start.equation, over.end, y + shock, alone=True)
    return Move([(1, start)], 0.5 * (shock + end.shock(dW)))


EULER_HEUN = Method(
    move, "stratonovich", {"additive": 1, "diagonal": 1, "scalar": 1, "general": 0.5}, EULER.stiffness_limit
)
