"""Rößler's Runge–Kutta methods of strong order 1.5 and weak order 2 (SIAM J. Numer. Anal. 48, 2010)."""

import math

from torch import Tensor

from tamed_torch.compiler.frontend.splicing import recorded_once
from tamed_torch.solving.equation import Point
from tamed_torch.solving.stepper import SECOND_ORDER_LIMIT, Carry, Interval, Stages, Step, Stepper, Traits, runge_kutta


class StochasticRungeKutta(Stepper):
    """SRA1 for additive noise, with two drifts a step, and SRI2 for the others, with three drifts and four noises.

    The stages are written out, since most entries of the Butcher tableaux are 0.
    """

    traits = Traits(
        {"additive": 1.5, "diagonal": 1.5, "scalar": 1.5}, "ito", SECOND_ORDER_LIMIT, areas=True, weak_order=2, drifts=3
    )

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        # This is the mean of W over the step, ∫W dt / h, divided by √h.
        mean = 0.5 * interval.noise["normal"] + interval.noise["area"] * math.sqrt(1 / 12)
        stages_of = _sra1 if start.equation.noise_type == "additive" else _sri2
        return runge_kutta(carry, interval, *stages_of(start, interval, mean))


def _sra1(start: Point, interval: Interval, mean: Tensor) -> tuple[Stages, Tensor]:
    late, mean = Point(start.equation, interval.end, start.y, alone=True), interval.root * mean
    x = start.y + 0.75 * interval.h * start.drift + late.diffusion_increment(1.5 * mean)
    stages = [(1 / 3, start), (2 / 3, Point(start.equation, interval.at(0.75), x, alone=True))]
    return stages, late.diffusion_increment(interval.increment - mean) + start.diffusion_increment(mean)


def _sri2(start: Point, interval: Interval, mean: Tensor) -> tuple[Stages, Tensor]:
    def point(share: float, x: Tensor) -> Point:
        return Point(start.equation, interval.at(share), x, alone=True)

    def noise(share: float, x: Tensor) -> Tensor:
        return interval.root * point(share, x).column

    y, first, move = start.y, interval.root * start.column, interval.h * start.drift
    ahead = point(1, y + move)
    second, third = noise(0.25, y + 0.25 * move - 0.5 * first), noise(1, ahead.y + first)
    middle = point(0.5, y + 0.25 * (move + interval.h * ahead.drift) + (first + 0.5 * second) * mean)
    fourth = noise(0.25, y + 0.25 * interval.h * middle.drift + 2 * first - second + 0.5 * third)
    (combined,) = _combined(first, second, third, fourth, interval.noise["normal"], mean)
    return [(1 / 6, start), (1 / 6, ahead), (2 / 3, middle)], combined


@recorded_once
def _combined(g1: Tensor, g2: Tensor, g3: Tensor, g4: Tensor, normal: Tensor, mean: Tensor) -> tuple[Tensor]:
    """Combine the noise's stages. Their weights add up to 1 for ΔW and to 0 for the rest, so differences will do."""
    near, far, square = g2 - g1, g3 - g1, normal * normal
    slope, bend = 4 / 3 * near + 2 / 3 * far, g4 - g1 + 5 / 3 * near - 2 / 3 * far
    corrections = (far - 4 * near) * (square - 1) + bend * ((square - 3) * normal)
    return (g1 * normal + slope * (normal - mean) + 1 / 6 * corrections,)
