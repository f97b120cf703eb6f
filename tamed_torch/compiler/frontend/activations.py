"""These are the rules for activation functions and their gradients. Their constants are those of torch's formulas."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tamed_torch.compiler.frontend.operations import clamp
from tamed_torch.compiler.frontend.primitives import absolute, erf, exp, expm1, tanh, where
from tamed_torch.compiler.frontend.values import Operand, Value, apply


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


def gelu(x: Value, approximate: str) -> Value:
    inner = tanh(_gelu_argument(x)) if approximate == "tanh" else erf(x * math.sqrt(0.5))
    return 0.5 * x * (1 + inner)


def _gelu_argument(x: Value) -> Value:
    return math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)


def gelu_backward(grad: Value, x: Value, approximate: str) -> Value:
    if approximate != "tanh":
        return grad * (0.5 * (1 + erf(x * math.sqrt(0.5))) + x * exp(-0.5 * x * x) * (2 * math.pi) ** -0.5)
    inner = tanh(_gelu_argument(x))
    inner_derivative = math.sqrt(2 / math.pi) * (1 + 3 * 0.044715 * x * x)
    return grad * (0.5 * (1 + inner) + 0.5 * x * (1 - inner * inner) * inner_derivative)


def elu_backward(grad: Value, alpha: Any, scale: Any, input_scale: Any, is_result: bool, x: Value) -> Value:
    below = x + alpha * scale if is_result else alpha * scale * exp(x * input_scale)
    return grad * where(x <= 0, input_scale * below, scale)


def silu_backward(grad: Value, x: Value) -> Value:
    gate = sigmoid(x)
    return grad * gate * (1 + x * (1 - gate))


def mish_backward(grad: Value, x: Value) -> Value:
    gate = tanh(apply("log1p_exp", x))
    return grad * (gate + x * sigmoid(x) * (1 - gate * gate))


RULES: dict[str, Callable[..., Any]] = {
    "relu": lambda x: where(x < 0, 0, x),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    **dict.fromkeys(("leaky_relu", "_prelu_kernel"), lambda x, slope: where(x > 0, x, x * slope)),
    "leaky_relu_backward": lambda grad, x, slope, _: where(x > 0, grad, grad * slope),
    "_prelu_kernel_backward": lambda grad, x, slope: [where(x > 0, grad, grad * slope), where(x > 0, 0, grad * x)],
    "hardtanh": clamp,
    "hardtanh_backward": lambda grad, x, low, high: where((x <= low) + (x >= high), 0, grad),
    **{f"{kind}shrink_backward": lambda grad, x, by: where(absolute(x) <= by, 0, grad) for kind in ("hard", "soft")},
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
}
