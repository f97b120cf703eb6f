"""The explicit midpoint rule, for Stratonovich SDEs. Weak order 1, for two drifts and two noises a step."""

from torch import Tensor

from tamed_torch.solving.equation import Point
from tamed_torch.solving.methods.method import Interval, Method, Move


def move(y: Tensor, start: Point, over: Interval) -> Move:
    dW = over.increment
    shock = start.shock(dW)
    middle = Point(start.equation, over.at(0.5), y + 0.5 * (over.h * start.drift + shock))
    return Move([(1, middle)], middle.shock(dW))


MIDPOINT = Method(move, "stratonovich", {"additive": 1, "diagonal": 1, "scalar": 1, "general": 0.5}, 0.5747)
