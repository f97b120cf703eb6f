"""ATen's arithmetic in terms of the primitives. To support an operation, add a row or a function here.

A rule takes the arguments of the operation's schema, in order, less those that `rules.py` deals with. Formulas follow
torch's own at the edges (NaN, infinities, ties), since the engines must agree there too.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from tamed_torch.compiler.frontend.assembly import added, constant_pad
from tamed_torch.compiler.frontend.values import (
    Dims,
    Operand,
    Value,
    absolute,
    apply,
    axes_of,
    equal,
    erf,
    exp,
    expm1,
    floor,
    is_nan,
    largest,
    lift,
    log,
    log1p,
    matmul,
    maximum,
    minimum,
    reduce,
    scan,
    smallest,
    sqrt,
    tanh,
    total,
    truth,
    unequal,
    where,
)
from tamed_torch.compiler.ir.nodes import PRIMITIVES


def sign(x: Value) -> Value:
    return (x > 0) - (x < 0)


def trunc(x: Value) -> Value:
    return apply("copysign", floor(absolute(x)), x)


def rounded(x: Value, decimals: int = 0) -> Value:
    if decimals < 0:
        return apply("round", x / 10.0**-decimals) * 10.0**-decimals
    return apply("round", x * 10.0**decimals) / 10.0**decimals if decimals else apply("round", x)


def sigmoid(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def softplus(x: Value, beta: Operand = 1, threshold: Operand = 20) -> Value:
    smooth = apply("log1p_exp", x * beta)
    return where(x * beta > threshold, x, smooth if beta == 1 else smooth / beta)


def softplus_backward(grad: Value, x: Value, beta: Operand, threshold: Operand) -> Value:
    growth = exp(x * beta)
    return where(x * beta > threshold, grad, grad * growth / (growth + 1))


def log_sigmoid(x: Value) -> Value:
    return -apply("log1p_exp", -x)


def power(x: Operand, exponent: Operand) -> Value:
    if isinstance(exponent, Value) or (exponent % 1 and abs(exponent) != 0.5):
        return apply("pow", x, exponent)
    x = lift(x)
    if exponent <= 0:
        return 1 / power(x, -exponent) if exponent else lift(1)
    if exponent <= 1:
        return x if exponent == 1 else sqrt(x)
    half = power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def remainder(x: Operand, y: Operand) -> Value:
    rest = apply("fmod", x, y)
    return where(truth(rest) * unequal(rest < 0, lift(y) < 0), rest + y, rest)


def divide(x: Operand, y: Operand, rounding: str | None = None) -> Value:
    if rounding == "floor":
        return where(equal(y, 0), lift(x) / y, apply("round", (x - remainder(x, y)) / y))
    return trunc(lift(x) / y) if rounding else lift(x) / y


def clamp(x: Value, low: Operand | None = None, high: Operand | None = None) -> Value:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def gelu(x: Value, approximate: str) -> Value:
    inner = tanh(_gelu_argument(x)) if approximate == "tanh" else erf(x * math.sqrt(0.5))
    return 0.5 * x * (1 + inner)


def _gelu_argument(x: Value) -> Value:
    return math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)


def gelu_backward(grad: Value, x: Value, approximate: str) -> Value:
    if approximate != "tanh":
        return grad * (0.5 * (1 + erf(x * math.sqrt(0.5))) + x * exp(-0.5 * x * x) * (2 * math.pi) ** -0.5)
    inner = tanh(_gelu_argument(x))
    slope = math.sqrt(2 / math.pi) * (1 + 3 * 0.044715 * x * x)
    return grad * (0.5 * (1 + inner) + 0.5 * x * (1 - inner * inner) * slope)


def elu_backward(grad: Value, alpha: Any, scale: Any, input_scale: Any, is_result: bool, x: Value) -> Value:
    below = x + alpha * scale if is_result else alpha * scale * exp(x * input_scale)
    return grad * where(x <= 0, input_scale * below, scale)


def silu_backward(grad: Value, x: Value) -> Value:
    gate = sigmoid(x)
    return grad * gate * (1 + x * (1 - gate))


def mish_backward(grad: Value, x: Value) -> Value:
    gate = tanh(apply("log1p_exp", x))
    return grad * (gate + x * sigmoid(x) * (1 - gate * gate))


def logaddexp(x: Value, y: Value) -> Value:
    return where(equal(x, y), x + math.log(2), maximum(x, y) + log1p(exp(-absolute(x - y))))


def nan_to_num(x: Value, nan: Operand | None, high: Operand | None, low: Operand | None) -> Value:
    limit = torch.finfo(x.dtype).max if x.dtype and x.dtype.is_floating_point else math.inf
    high, low = limit if high is None else high, -limit if low is None else low
    return where(is_nan(x), nan or 0, where(equal(x, math.inf), high, where(equal(x, -math.inf), low, x)))


def count(x: Value, dims: Dims) -> int:
    return math.prod(x.shape[axis] for axis in axes_of(x, dims))


def mean(x: Value, dims: Dims, keepdim: bool = True) -> Value:
    return total(x, dims, keepdim) / count(x, dims)


def variance(x: Value, dims: Dims = None, correction: float | None = None, keepdim: bool = False) -> Value:
    centred = x - mean(x, dims)
    return total(centred * centred, dims, keepdim) / max(0, count(x, dims) - (1 if correction is None else correction))


def vector_norm(x: Value, order: float, dims: Dims, keepdim: bool) -> Value:
    if order == 2 and count(x, dims) > 1:
        return sqrt(total(x * x, dims, keepdim))
    if math.isinf(order):
        return (largest if order > 0 else smallest)(absolute(x), dims, keepdim)
    if order in (0, 1, 2):
        return total(absolute(x) if order else truth(x), dims, keepdim)
    return power(total(power(absolute(x), order), dims, keepdim), 1 / order)


def logsumexp(x: Value, dims: Dims, keepdim: bool) -> Value:
    peak = largest(x, dims)
    peak = where(equal(absolute(peak), math.inf), 0, peak)
    return total(log(total(exp(x - peak), dims)) + peak, dims, keepdim)


def softmax(x: Value, dim: int, _: Any = None) -> Value:
    weights = exp(x - largest(x, dim))
    return weights / total(weights, dim)


def log_softmax(x: Value, dim: int, _: Any) -> Value:
    lowered = x - largest(x, dim)
    return lowered - log(total(exp(lowered), dim))


def logcumsumexp(x: Value, dim: int) -> Value:
    rows = x.movedim(x.within(dim), -1)
    for level in range((rows.shape[-1] - 1).bit_length()):
        rows = logaddexp(rows, constant_pad(rows, (2**level, -(2**level)), -math.inf))
    return rows.movedim(-1, dim)


def affine(x: Value, weight: Value | None, bias: Value | None) -> Value:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def layer_norm(x: Value, shape: Sequence[int], weight: Any, bias: Any, eps: Operand) -> list[Value]:
    dims = range(-len(shape), 0)
    centre = mean(x, dims)
    centred = x - centre
    inverse_sd = 1 / sqrt(mean(centred * centred, dims) + eps)
    return [affine(centred * inverse_sd, weight, bias), centre, inverse_sd]


def layer_norm_backward(
    grad: Value,
    x: Value,
    shape: Sequence[int],
    centre: Value,
    inverse_sd: Value,
    weight: Any,
    _: Any,
    wanted: Any,
) -> list[Value]:
    dims, batch = range(-len(shape), 0), range(x.ndim - len(shape))
    unit, inner = (x - centre) * inverse_sd, affine(grad, weight, None)
    results = [inverse_sd * (inner - mean(inner, dims) - unit * mean(inner * unit, dims))]
    results += [total(term, batch, False) if batch else term for term in (grad * unit, grad)]
    return [result for result, keep in zip(results, wanted, strict=True) if keep]


def batch_norm(
    x: Value, weight: Any, bias: Any, centre: Any, spread: Any, training: bool, _momentum: Any, eps: Operand
) -> list[Value]:
    """In training it is how torch does instance norm. The recorder refuses to update running statistics."""
    shape, others = (x.shape[1], *[1] * (x.ndim - 2)), [0, *range(2, x.ndim)]
    weight, bias, centre, spread = (v and v.reshape(shape) for v in (weight, bias, centre, spread))
    if training:
        centre, spread = mean(x, others), variance(x, others, 0, keepdim=True)
    inverse_sd = 1 / sqrt(spread + eps)
    return [affine((x - centre) * inverse_sd, weight, bias), centre.reshape(shape[:1]), inverse_sd.reshape(shape[:1])]


def loss(values: Value, reduction: int) -> Value:
    return values if reduction == 0 else (mean if reduction == 1 else total)(values, None, False)


def logistic_loss(x: Value, y: Value, weight: Any, positive_weight: Any, reduction: int) -> Value:
    scale = 1 if positive_weight is None else (positive_weight - 1) * y + 1
    return loss(affine((1 - y) * x - scale * log_sigmoid(x), weight, None), reduction)


def add_product(base: Value, product: Value, beta: Operand, alpha: Operand) -> Value:
    if isinstance(beta, Value):  # With beta = 0, torch ignores even a NaN in the base.
        return where(equal(beta, 0), 0, base * beta) + product * alpha
    return base * beta + product * alpha


def matrix_vector(matrix: Value, vector: Value) -> Value:
    return total(matmul(matrix, vector.unsqueeze(-1)), -1, False)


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
    "rsqrt": lambda x: 1 / sqrt(x),
    "addcmul": lambda base, x, y, value: base + value * x * y,
    "addcdiv": lambda base, x, y, value: base + value * x / y,
    "lerp": lambda x, y, weight: where(absolute(weight) < 0.5, x + weight * (y - x), y - (y - x) * (1 - weight)),
    "sign": sign,
    "sgn": sign,
    "round": rounded,
    "ceil": lambda x: -floor(-x),
    "trunc": trunc,
    "frac": lambda x: x - trunc(x),
    "clamp": clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "fmax": lambda x, y: where((x > y) + is_nan(y), x, y),
    "fmin": lambda x, y: where((x < y) + is_nan(y), x, y),
    "nan_to_num": nan_to_num,
    # Copies
    "_neg_view": Value.__neg__,
    "fill": lambda _, value: value,
    "zero": lambda _: 0,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    # Truth values
    "isnan": is_nan,
    "isinf": lambda x: equal(absolute(x), math.inf),
    "isposinf": lambda x: equal(x, math.inf),
    "isneginf": lambda x: equal(x, -math.inf),
    **{f"{kind}_not": lambda x: equal(x, 0) for kind in ("logical", "bitwise")},
    **{f"{kind}_and": lambda x, y: truth(x) * truth(y) for kind in ("logical", "bitwise")},
    **{f"{kind}_or": lambda x, y: truth(x) + truth(y) for kind in ("logical", "bitwise")},
    **{f"{kind}_xor": lambda x, y: unequal(truth(x), truth(y)) for kind in ("logical", "bitwise")},
    # Functions
    "sinh": lambda x: 0.5 * (expm1(x) - expm1(-x)),
    "cosh": lambda x: 0.5 * (exp(x) + exp(-x)),
    "logaddexp": logaddexp,
    "logit": lambda x, eps: (lambda p: log(p / (1 - p)))(
        x if eps is None else where(x < eps, eps, clamp(x, None, 1 - eps))
    ),
    "logit_backward": lambda grad, x, eps: where(
        (x < (eps or 0)) + (x > 1 - (eps or 0)), math.nan if eps is None else 0, grad / (x * (1 - x))
    ),
    "xlogy": lambda x, y: where(equal(x, 0) * equal(y, y), 0, x * log(y)),
    "special_xlog1py": lambda x, y: where(equal(x, 0) * equal(y, y), 0, x * log1p(y)),
    # Activations and their gradients
    "relu": lambda x: where(x < 0, 0, x),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "leaky_relu": lambda x, slope: where(x > 0, x, x * slope),
    "leaky_relu_backward": lambda grad, x, slope, _: where(x > 0, grad, grad * slope),
    "_prelu_kernel": lambda x, slope: where(x > 0, x, x * slope),
    "_prelu_kernel_backward": lambda grad, x, slope: [
        where(x > 0, grad, grad * slope),
        where(x > 0, 0, grad * x),
    ],
    "hardtanh": clamp,
    "hardtanh_backward": lambda grad, x, low, high: where((x <= low) + (x >= high), 0, grad),
    **dict.fromkeys(
        ("hardshrink_backward", "softshrink_backward"), lambda grad, x, by: where(absolute(x) <= by, 0, grad)
    ),
    "hardsigmoid": lambda x: clamp(x + 3, 0, 6) / 6,
    "hardsigmoid_backward": lambda grad, x: where(absolute(x) < 3, grad * float(np.float32(1 / 6)), 0),
    "hardswish": lambda x: x * clamp(x + 3, 0, 6) / 6,
    "hardswish_backward": lambda grad, x: where(x <= -3, 0, where(x < 3, grad * (x / 3 + 0.5), grad)),
    "elu": lambda x, alpha, scale, inner: where(x > 0, x * scale, expm1(x * inner) * alpha * scale),
    "celu": lambda x, alpha: where(x > 0, x, expm1(x / alpha) * alpha),
    "elu_backward": elu_backward,
    "sigmoid": sigmoid,
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "softplus": softplus,
    "softplus_backward": softplus_backward,
    "log_sigmoid_forward": lambda x: [log_sigmoid(x), 0],
    "log_sigmoid_backward": lambda grad, x, _: grad * sigmoid(-x),
    "silu": lambda x: x / (1 + exp(-x)),
    "silu_backward": silu_backward,
    "mish": lambda x: x * tanh(apply("log1p_exp", x)),
    "mish_backward": mish_backward,
    "gelu": gelu,
    "gelu_backward": gelu_backward,
    # Reductions
    "sum": partial(reduce, "add"),
    "mean": lambda x, dims=None, keepdim=False: mean(x, dims, keepdim),
    "prod": partial(reduce, "mul"),
    "amax": largest,
    "amin": smallest,
    "any": lambda x, dims=None, keepdim=False: truth(x) if dims == () else largest(truth(x), dims, keepdim) > 0,
    "all": lambda x, dims=None, keepdim=False: truth(x) if dims == () else smallest(truth(x), dims, keepdim) > 0,
    "var": variance,
    "std": lambda *args: sqrt(variance(*args)),
    "linalg_vector_norm": vector_norm,
    "logsumexp": logsumexp,
    "cumsum": partial(scan, "add"),
    "cumprod": partial(scan, "mul"),
    "logcumsumexp": logcumsumexp,
    "_softmax": softmax,
    "_softmax_backward_data": lambda grad, y, dim, _: y * (grad - total(grad * y, dim)),
    "_log_softmax": log_softmax,
    "_log_softmax_backward_data": lambda grad, y, dim, _: grad - exp(y) * total(grad, dim),
    # Layers and losses
    "mm": matmul,
    "bmm": matmul,
    "mv": matrix_vector,
    "dot": lambda x, y: total(x * y, None, False),
    "addmm": lambda base, a, b, beta, alpha: add_product(base, matmul(a, b), beta, alpha),
    "baddbmm": lambda base, a, b, beta, alpha: add_product(base, matmul(a, b), beta, alpha),
    "addmv": lambda base, a, b, beta, alpha: add_product(base, matrix_vector(a, b), beta, alpha),
    "native_layer_norm": layer_norm,
    "native_layer_norm_backward": layer_norm_backward,
    "native_batch_norm": batch_norm,
    "binary_cross_entropy_with_logits": logistic_loss,
    "mse_loss": lambda x, y, reduction: loss(power(x - y, 2), reduction),
    "mse_loss_backward": lambda grad, x, y, reduction: 2 * (x - y) * grad / (count(x, None) if reduction == 1 else 1),
}
