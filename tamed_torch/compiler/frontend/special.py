"""These rules build the special functions that statistics needs from the primitives."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from tamed_torch.compiler.frontend.primitives import absolute, equal, erf, exp, log, sqrt, where
from tamed_torch.compiler.frontend.values import Operand, Value, apply
from tamed_torch.support.errors import FusionError

_ROOT_PI = math.sqrt(math.pi)
# These are B₂, B₄ and B₆. torch cuts the series here too, at 9 digits, so the engines agree.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42)


def _series(coefficients: Sequence[float], x: Value) -> Operand:
    return coefficients[0] + x * _series(coefficients[1:], x) if coefficients[1:] else coefficients[0]


def erfcx(x: Value) -> Value:
    """Return exp(x²) erfc(x).

    From 9 on, the second factor would underflow in float32, and the asymptotic series is exact to rounding.
    """
    terms = [math.prod(range(-1, -2 * order, -2)) for order in range(16)]
    return where(x < 9, exp(x * x) * apply("erfc", x), _series(terms, 0.5 / (x * x)) / (_ROOT_PI * x))


def _inverse_erf(size: Value, rest: Value) -> Value:
    """Return the inverse error function of `size` in [0, 1], given `rest` = 1 − size.

    Winitzki's approximation, with his constant 0.147, has three digits, and each step of Halley's method triples them.
    """
    logarithm = where(size < 0.5, apply("log1p", -size * size), log(rest * (1 + size)))
    middle = 2 / (math.pi * 0.147) + 0.5 * logarithm
    root = sqrt(absolute(sqrt(middle * middle - logarithm / 0.147) - middle))
    for _ in range(4):
        step = where(size < 0.5, erf(root) - size, rest - apply("erfc", root)) / exp(-root * root) * (0.5 * _ROOT_PI)
        root = root - step / (1 + root * step)
    return where(equal(rest, 0), math.inf, root)


def erfinv(x: Value) -> Value:
    return apply("copysign", _inverse_erf(absolute(x), 1 - absolute(x)), x)


def ndtri(p: Value) -> Value:
    size = _inverse_erf(absolute(2 * p - 1), 2 * apply("minimum", p, 1 - p))
    return apply("copysign", math.sqrt(2) * size, p - 0.5)


def polygamma(order: int, x: Value) -> Value:
    """Return the trigamma function, by reflection to x ≥ ½, six steps of its recurrence, and its asymptotic series."""
    if order != 1:
        raise FusionError(f"the compiler has no rule for polygamma of order {order}")
    right = where(x < 0.5, 1 - x, x)
    inverse = 1 / (right + 6)
    value = inverse * (1 + inverse * (0.5 + inverse * _series(_BERNOULLI, inverse * inverse)))
    for step in reversed(range(6)):
        value = value + 1 / ((right + step) * (right + step))
    wave = math.pi / apply("sin", math.pi * x)
    return where(x < 0.5, wave * wave - value, value)


RULES: dict[str, Callable[..., Any]] = {
    "special_erfcx": erfcx,
    "erfinv": erfinv,
    "special_ndtri": ndtri,
    "polygamma": polygamma,
}
