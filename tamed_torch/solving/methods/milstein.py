"""Milstein's method, for both calculi."""

import torch
from torch import Tensor

from tamed_torch.solving.derivatives import derivative_along_itself
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Step, Stepper, Traits, runge_kutta


class Milstein(Stepper):
    """Euler's step plus ½ (g·∇)g (ΔW² − h), without the −h for Stratonovich. It has strong and weak order 1.

    With `by_differences`, the derivative is a difference at Kloeden and Platen's supporting value, and not autograd's.
    """

    def __init__(self, sde_type: str, by_differences: bool = False) -> None:
        self.traits = Traits({"additive": 1, "diagonal": 1, "scalar": 1}, sde_type)
        self._is_ito, self._by_differences = sde_type == "ito", by_differences

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        equation, y, first = start.equation, start.y, start.diffusion_increment(interval.increment)
        if equation.noise_type == "additive":
            return runge_kutta(carry, interval, [(1, start)], first)

        def noise_at(x: Tensor) -> Tensor:
            return Point(equation, interval.t, x, alone=True).column

        square = interval.noise["normal"] * interval.noise["normal"]
        iterated = 0.5 * (square - 1 if self._is_ito else square)  # ∫∫dW dW / h
        if self._by_differences:
            support = (y + interval.h * start.drift if self._is_ito else y) + interval.root * start.column
            correction = (noise_at(support) - start.column) * (interval.root * iterated)
        else:
            correction = derivative_along_itself(noise_at, y, interval.h * iterated, equation.noise_type == "diagonal")
        return runge_kutta(carry, interval, [(1, start)], first + correction)


def can_differentiate(equation: Equation, t: Tensor, y: Tensor) -> bool:
    """Tell whether autograd can differentiate the noise, which it cannot if the noise leaves torch."""
    try:
        with equation.watcher.undone(y.device), torch.no_grad():
            derivative_along_itself(lambda x: Point(equation, t, x, alone=True).column, y, torch.ones_like(y), True)
    except RuntimeError:
        return False
    return True
