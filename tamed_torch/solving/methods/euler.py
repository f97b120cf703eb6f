"""Euler–Maruyama. Weak order 1, for one drift and one noise a step."""

from torch import Tensor

from tamed_torch.solving.equation import Point
from tamed_torch.solving.methods.method import Interval, Method, Move


def move(y: Tensor, start: Point, over: Interval) -> Move:
    return Move([(1, start)], start.shock(over.increment))


EULER = Method(move, "ito", {"additive": 1, "diagonal": 0.5, "scalar": 0.5, "general": 0.5}, 0.2873)
