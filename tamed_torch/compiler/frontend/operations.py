"""These rules express elementwise arithmetic in terms of the primitives."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from tamed_torch.compiler.frontend import primitives
from tamed_torch.compiler.frontend.assembly import added
from tamed_torch.compiler.frontend.primitives import absolute, as_mask, equal, exp, floor, is_nan, log, where
from tamed_torch.compiler.frontend.values import Operand, Value, apply, lift
from tamed_torch.compiler.ir.nodes import PRIMITIVES


def sign(x: Value) -> Value:
    return (x > 0) - (x < 0)


def trunc(x: Value) -> Value:
    return apply("copysign", floor(absolute(x)), x)


def rounded(x: Value, decimals: int = 0) -> Value:
    if decimals < 0:
        return apply("round", x / 10.0**-decimals) * 10.0**-decimals
    return apply("round", x * 10.0**decimals) / 10.0**decimals if decimals else apply("round", x)


def power(x: Operand, exponent: Operand) -> Value:
    if isinstance(exponent, Value) or (exponent % 1 and abs(exponent) != 0.5):
        return apply("pow", x, exponent)
    return constant_power(lift(x), exponent, operator.mul, operator.truediv, primitives.sqrt)


def constant_power(x: Any, exponent: float, times: Callable, over: Callable, root: Callable) -> Any:
    """Raise a real or complex `x` to a whole power or to ±½, with the given product, quotient and square root."""
    if exponent <= 0:
        return over(1, constant_power(x, -exponent, times, over, root)) if exponent else lift(1)
    if exponent <= 1:
        return x if exponent == 1 else root(x)
    half = constant_power(x, exponent // 2, times, over, root)
    return times(times(half, half), x) if exponent % 2 else times(half, half)


def remainder(x: Operand, y: Operand) -> Value:
    rest = apply("fmod", x, y)
    return where(as_mask(rest) * primitives.unequal(rest < 0, lift(y) < 0), rest + y, rest)


def divide(x: Operand, y: Operand, rounding: str | None = None) -> Value:
    if rounding == "floor":
        return where(equal(y, 0), lift(x) / y, apply("round", (x - remainder(x, y)) / y))
    return trunc(lift(x) / y) if rounding else lift(x) / y


def clamp(x: Value, low: Operand | None = None, high: Operand | None = None) -> Value:
    x = x if low is None else primitives.maximum(x, low)
    return x if high is None else primitives.minimum(x, high)


def logaddexp(x: Value, y: Value) -> Value:
    return where(equal(x, y), x + math.log(2), primitives.maximum(x, y) + primitives.log1p(exp(-absolute(x - y))))


def logit(x: Value, eps: Operand | None) -> Value:
    p = x if eps is None else where(x < eps, eps, clamp(x, None, 1 - eps))
    return log(p / (1 - p))


def nan_to_num(x: Value, nan: Operand | None, high: Operand | None, low: Operand | None) -> Value:
    limit = torch.finfo(x.dtype).max if x.dtype and x.dtype.is_floating_point else math.inf
    high, low = limit if high is None else high, -limit if low is None else low
    return where(is_nan(x), nan or 0, where(equal(x, math.inf), high, where(equal(x, -math.inf), low, x)))


RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in PRIMITIVES},
    # Arithmetic
    "add": lambda x, y, alpha=1: added(x, apply("mul", y, alpha)),
    "sub": lambda x, y, alpha=1: x - apply("mul", y, alpha),
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "div": divide,
    "floor_divide": lambda x, y: divide(x, y, "floor"),
    "remainder": remainder,
    "pow": power,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / primitives.sqrt(x),
    "addcmul": lambda base, x, y, value: apply("multiply_add", value * x, y, base),
    "addcdiv": lambda base, x, y, value: base + value * x / y,
    "lerp": lambda x, y, weight: where(absolute(weight) < 0.5, x + weight * (y - x), y - (y - x) * (1 - weight)),
    "sign": sign,
    "sgn": sign,
    "round": rounded,
    "ceil": lambda x: -floor(-x),
    "trunc": trunc,
    "frac": lambda x: x - trunc(x),
    "clamp": clamp,
    "clamp_min": primitives.maximum,
    "clamp_max": primitives.minimum,
    "fmax": lambda x, y: where((x > y) + is_nan(y), x, y),
    "fmin": lambda x, y: where((x < y) + is_nan(y), x, y),
    "nan_to_num": nan_to_num,
    # Copies
    "_neg_view": Value.__neg__,
    "fill": lambda _, value: value,
    "zero": lambda _: 0,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    # Booleans
    "isnan": is_nan,
    "isinf": lambda x: equal(absolute(x), math.inf),
    "isposinf": lambda x: equal(x, math.inf),
    "isneginf": lambda x: equal(x, -math.inf),
    **{f"{kind}_not": lambda x: equal(x, 0) for kind in ("logical", "bitwise")},
    **{f"{kind}_and": lambda x, y: as_mask(x) * as_mask(y) for kind in ("logical", "bitwise")},
    **{f"{kind}_or": lambda x, y: as_mask(x) + as_mask(y) for kind in ("logical", "bitwise")},
    **{f"{kind}_xor": lambda x, y: primitives.unequal(as_mask(x), as_mask(y)) for kind in ("logical", "bitwise")},
    # Functions
    "sinh": lambda x: 0.5 * (primitives.expm1(x) - primitives.expm1(-x)),
    "cosh": lambda x: 0.5 * (exp(x) + exp(-x)),
    "logaddexp": logaddexp,
    "logit": logit,
    "logit_backward": lambda grad, x, eps: where(
        (x < (eps or 0)) + (x > 1 - (eps or 0)), math.nan if eps is None else 0, grad / (x * (1 - x))
    ),
    "xlogy": lambda x, y: where(equal(x, 0) * equal(y, y), 0, x * log(y)),
    "special_xlog1py": lambda x, y: where(equal(x, 0) * equal(y, y), 0, x * primitives.log1p(y)),
}
