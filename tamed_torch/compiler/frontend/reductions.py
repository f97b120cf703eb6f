"""These are the rules for sums, norms and other reductions, and for the softmaxes that are built on them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from tamed_torch.compiler.frontend.assembly import constant_pad
from tamed_torch.compiler.frontend.contractions import Dims, axes_of, largest, reduce, scan, smallest, total
from tamed_torch.compiler.frontend.operations import logaddexp, power
from tamed_torch.compiler.frontend.primitives import absolute, as_mask, equal, exp, log, sqrt, where
from tamed_torch.compiler.frontend.values import Value


def count(x: Value, dims: Dims) -> int:
    """Return how many terms a reduction over `dims` has."""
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
        return total(absolute(x) if order else as_mask(x), dims, keepdim)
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
    """Scan by repeated doubling, since `logaddexp` is not a primitive."""
    rows = x.movedim(x.within(dim), -1)
    for level in range((rows.shape[-1] - 1).bit_length()):
        rows = logaddexp(rows, constant_pad(rows, (2**level, -(2**level)), -math.inf))
    return rows.movedim(-1, dim)


RULES: dict[str, Callable[..., Any]] = {
    "sum": partial(reduce, "add"),
    "mean": lambda x, dims=None, keepdim=False: mean(x, dims, keepdim),
    "prod": partial(reduce, "mul"),
    "amax": largest,
    "amin": smallest,
    "any": lambda x, dims=None, keepdim=False: as_mask(x) if dims == () else largest(as_mask(x), dims, keepdim) > 0,
    "all": lambda x, dims=None, keepdim=False: as_mask(x) if dims == () else smallest(as_mask(x), dims, keepdim) > 0,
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
}
