"""These are the rules for matrix products, normalisations and losses."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from tamed_torch.compiler.frontend.activations import log_sigmoid
from tamed_torch.compiler.frontend.contractions import matmul, total
from tamed_torch.compiler.frontend.operations import power
from tamed_torch.compiler.frontend.primitives import equal, sqrt, where
from tamed_torch.compiler.frontend.reductions import count, mean, variance
from tamed_torch.compiler.frontend.values import Operand, Value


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
    grad: Value, x: Value, shape: Sequence[int], centre: Value, inverse_sd: Value, weight: Any, _: Any, wanted: Any
) -> list[Value]:
    dims, batch = range(-len(shape), 0), range(x.ndim - len(shape))
    unit, inner = (x - centre) * inverse_sd, affine(grad, weight, None)
    results = [inverse_sd * (inner - mean(inner, dims) - unit * mean(inner * unit, dims))]
    results += [total(term, batch, False) if batch else term for term in (grad * unit, grad)]
    return [result for result, keep in zip(results, wanted, strict=True) if keep]


def batch_norm(
    x: Value, weight: Any, bias: Any, centre: Any, spread: Any, training: bool, _momentum: Any, eps: Operand
) -> list[Value]:
    """Normalise each channel. torch also computes instance norm this way, with `training` set.

    The recorder has already refused any call that would update running statistics.
    """
    shape, others = (x.shape[1], *[1] * (x.ndim - 2)), [0, *range(2, x.ndim)]
    weight, bias, centre, spread = (v and v.reshape(shape) for v in (weight, bias, centre, spread))
    if training:
        centre, spread = mean(x, others), variance(x, others, 0, keepdim=True)
    inverse_sd = 1 / sqrt(spread + eps)
    return [affine((x - centre) * inverse_sd, weight, bias), centre.reshape(shape[:1]), inverse_sd.reshape(shape[:1])]


def loss(values: Value, reduction: int) -> Value:
    """Apply ATen's `reduction`, which is 0 for none, 1 for the mean and 2 for the sum."""
    return values if reduction == 0 else (mean if reduction == 1 else total)(values, None, False)


def logistic_loss(x: Value, y: Value, weight: Any, positive_weight: Any, reduction: int) -> Value:
    scale = 1 if positive_weight is None else (positive_weight - 1) * y + 1
    return loss(affine((1 - y) * x - scale * log_sigmoid(x), weight, None), reduction)


def add_product(times: Callable[..., Value], base: Value, a: Value, b: Value, beta: Operand, alpha: Operand) -> Value:
    """Return beta · base + alpha · times(a, b)."""
    product = times(a, b)
    if isinstance(beta, Value):  # With beta = 0, torch ignores even a NaN in the base.
        return where(equal(beta, 0), 0, base * beta) + product * alpha
    return base * beta + product * alpha


def matrix_vector(matrix: Value, vector: Value) -> Value:
    return total(matmul(matrix, vector.unsqueeze(-1)), -1, False)


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm"), matmul),
    "mv": matrix_vector,
    "dot": lambda x, y: total(x * y, None, False),
    **dict.fromkeys(("addmm", "baddbmm"), partial(add_product, matmul)),
    "addmv": partial(add_product, matrix_vector),
    "native_layer_norm": layer_norm,
    "native_layer_norm_backward": layer_norm_backward,
    "native_batch_norm": batch_norm,
    "binary_cross_entropy_with_logits": logistic_loss,
    "mse_loss": lambda x, y, reduction: loss(power(x - y, 2), reduction),
    "mse_loss_backward": lambda grad, x, y, reduction: 2 * (x - y) * grad / (count(x, None) if reduction == 1 else 1),
}
