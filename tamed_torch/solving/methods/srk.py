"""Rößler's Runge–Kutta methods of strong order 1.5 and weak order 2 (SIAM J. Numer. Anal. 48, 2010).

SRA1 takes additive noise, for two drifts a step. SRI2 takes diagonal or scalar noise, for three drifts and four
noises. The stages are written out, since most entries of their tables are 0.
"""

import math

from torch import Tensor

from tamed_torch.compiler.frontend.splicing import recorded_once
from tamed_torch.solving.equation import Point
from tamed_torch.solving.methods.method import Interval, Method, Move


def move(y: Tensor, start: Point, over: Interval) -> Move:
    assert over.area is not None
    mean = 0.5 * over.normal + over.area * math.sqrt(1 / 12)  # The mean of W over the step, ∫W dt / h, over √h.
    return (_additive if start.equation.noise_type == "additive" else _diagonal)(y, start, over, mean)


def _additive(y: Tensor, start: Point, over: Interval, mean: Tensor) -> Move:
    equation, mean = start.equation, over.root * mean
    late = Point(equation, over.end, y, alone=True)
    stage = Point(equation, over.at(0.75), y + 0.75 * over.h * start.drift + late.shock(1.5 * mean), alone=True)
    return Move([(1 / 3, start), (2 / 3, stage)], late.shock(over.increment - mean) + start.shock(mean))


def _diagonal(y: Tensor, start: Point, over: Interval, mean: Tensor) -> Move:
    def point(share: float, x: Tensor) -> Point:
        return Point(start.equation, over.at(share), x, alone=True)

    def noise(share: float, x: Tensor) -> Tensor:
        return over.root * point(share, x).column

    first, push = over.root * start.column, over.h * start.drift
    ahead = point(1, y + push)
    second, third = noise(0.25, y + 0.25 * push - 0.5 * first), noise(1, ahead.y + first)
    middle = point(0.5, y + 0.25 * (push + over.h * ahead.drift) + (first + 0.5 * second) * mean)
    fourth = noise(0.25, y + 0.25 * over.h * middle.drift + 2 * first - second + 0.5 * third)
    (shock,) = _shock(first, second, third, fourth, over.normal, mean)
    return Move([(1 / 6, start), (1 / 6, ahead), (2 / 3, middle)], shock)


@recorded_once
def _shock(first: Tensor, second: Tensor, third: Tensor, fourth: Tensor, normal: Tensor, mean: Tensor) -> tuple[Tensor]:
    """The weights of each iterated integral add up to 1 for ΔW and to 0 for the others, so differences will do."""
    near, far, square = second - first, third - first, normal * normal
    slope, bend = 4 / 3 * near + 2 / 3 * far, fourth - first + 5 / 3 * near - 2 / 3 * far
    corrections = (far - 4 * near) * (square - 1) + bend * ((square - 3) * normal)
    return (first * normal + slope * (normal - mean) + 1 / 6 * corrections,)


SRK = Method(move, "ito", {"additive": 1.5, "diagonal": 1.5, "scalar": 1.5}, 0.5747, areas=True)
