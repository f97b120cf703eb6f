"""Milstein's method: Euler plus ½ (g·∇)g (ΔW² − h), without the −h for Stratonovich. Strong and weak order 1."""

from functools import partial

import torch
from torch import Tensor

from tamed_torch.solving.derivatives import derivative_along_itself
from tamed_torch.solving.equation import Equation, Point
from tamed_torch.solving.methods.euler import EULER
from tamed_torch.solving.methods.method import Interval, Method, Move


def move(y: Tensor, start: Point, over: Interval, *, ito: bool, by_differences: bool) -> Move:
    equation, shock = start.equation, start.shock(over.increment)
    if equation.noise_type == "additive":
        return Move([(1, start)], shock)

    def noise_at(x: Tensor) -> Tensor:
        return Point(equation, over.t, x, alone=True).column

    iterated = 0.5 * (over.normal * over.normal - 1 if ito else over.normal * over.normal)  # ∫∫dW dW / h
    if by_differences:  # Kloeden and Platen's supporting value.
        support = (y + over.h * start.drift if ito else y) + over.root * start.column
        correction = (noise_at(support) - start.column) * (over.root * iterated)
    else:
        correction = derivative_along_itself(noise_at, y, over.h * iterated, equation.noise_type == "diagonal")
    return Move([(1, start)], shock + correction)


def can_differentiate(equation: Equation, t: Tensor, y: Tensor) -> bool:
    """Not if the noise leaves torch."""
    try:
        with equation.watcher.undone(y.device), torch.no_grad():
            derivative_along_itself(lambda x: Point(equation, t, x, alone=True).column, y, torch.ones_like(y), True)
    except RuntimeError:
        return False
    return True


def milstein(sde_type: str, by_differences: bool = False) -> Method:
    step = partial(move, ito=sde_type == "ito", by_differences=by_differences)
    return Method(step, sde_type, {"additive": 1, "diagonal": 1, "scalar": 1}, EULER.stiffness_limit)
