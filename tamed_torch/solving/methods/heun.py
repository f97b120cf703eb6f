"""Heun's trapezoidal rule, for Stratonovich SDEs. Weak order 1, for two drifts and two noises a step."""

from torch import Tensor

from tamed_torch.solving.equation import Point
from tamed_torch.solving.methods.method import Interval, Method, Move


def move(y: Tensor, start: Point, over: Interval) -> Move:
    dW = over.increment
    shock = start.shock(dW)
    end = Point(start.equation, over.end, y + over.h * start.drift + shock)
    return Move([(0.5, start), (0.5, end)], 0.5 * (shock + end.shock(dW)))


HEUN = Method(move, "stratonovich", {"additive": 1, "diagonal": 1, "scalar": 1, "general": 0.5}, 0.5747)
