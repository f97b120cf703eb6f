"""Kernels hold every number as a real. This module makes each dtype round and wrap as it does in torch, or refuses."""

import torch

from tamed_torch.compiler.frontend.operations import remainder, trunc
from tamed_torch.compiler.frontend.primitives import as_mask, assuming
from tamed_torch.compiler.frontend.values import Value, apply
from tamed_torch.support.errors import FusionError

# For these operations, computing in float64 and then rounding gives float32's own result.
_EXACT = {
    "add", "sub", "rsub", "mul", "div", "neg", "abs", "sign", "sgn", "sqrt", "reciprocal", "floor", "ceil", "trunc",
    "lt", "le", "gt", "ge", "eq", "ne", "where", "masked_fill", "maximum", "minimum", "clamp", "clamp_min", "clamp_max",
    "relu", "cat", "stack", "fill", "zero", "searchsorted", "bucketize", "constant_pad_nd",
}  # fmt: skip
# torch computes with these dtypes in float32, and rounds each result. Each has the primitive that rounds to it.
SIXTEEN_BITS = {torch.bfloat16: "bfloat16", torch.float16: "float16"}
# These first round an operand of another dtype, such as a Python number. A product or a quotient takes it as it is.
_ROUND_OPERANDS = {"add", "sub", "rsub", "lt", "le", "gt", "ge", "eq", "ne", "searchsorted", "bucketize"}
_NOT_FOR_INTEGERS = ("bitwise", "mm", "bmm", "addmm", "baddbmm", "addmv", "mv", "dot", "addcmul", "avg_", "upsample")


def is_integer(dtype: torch.dtype | None) -> bool:
    return dtype is not None and not (dtype.is_floating_point or dtype.is_complex or dtype == torch.bool)


def check(name: str, working: torch.dtype, real: torch.dtype) -> None:
    """Raise `FusionError` unless a kernel of the dtype `real` can do an operation that torch does in `working`."""
    if working in SIXTEEN_BITS and real == torch.float32:
        return
    if is_integer(working):
        if name.startswith(_NOT_FOR_INTEGERS):
            raise FusionError(f"the compiler has no rule for {name} of integers")
    elif working != torch.bool and working.to_real() != real and not (working == torch.float32 and name in _EXACT):
        raise FusionError(f"it computes in {working} as well as {real}")


def operand(name: str, x: Value, working: torch.dtype, real: torch.dtype) -> Value:
    """Convert an argument to the dtype `working`, as torch would before the operation `name`."""
    if working in SIXTEEN_BITS:
        return result(x, working, real) if x.dtype != working and name in _ROUND_OPERANDS else x
    if is_integer(working) and x.dtype != torch.bool:
        if not is_integer(x.dtype):
            raise FusionError(f"it gives a real number to an operation on {working}")
        return _exactly(x, real, torch.iinfo(working))
    return apply("single", x) if working == torch.float32 != real and x.dtype != working else x


def result(x: Value, dtype: torch.dtype, real: torch.dtype) -> Value:
    """Round or wrap a result as storing it in `dtype` would."""
    if dtype == torch.bool:
        return as_mask(x)
    if dtype in SIXTEEN_BITS:  # Only the whole of a sum over the paths would be rounded, and never one path's term.
        return x if x.summed else apply(SIXTEEN_BITS[dtype], x)
    if not is_integer(dtype):
        return apply("single", x) if dtype == torch.float32 != real else x
    x, limits = _exactly(x, real), torch.iinfo(dtype)
    if limits.max >= _integer_limit(real):
        return x
    wrapped = remainder(x, 2**limits.bits)
    return wrapped - (wrapped > limits.max) * 2**limits.bits + 0.0


def cast(x: Value, dtype: torch.dtype, real: torch.dtype) -> Value:
    if x.dtype == dtype:
        return x
    if dtype != torch.bool and not is_integer(dtype):
        check("fill", dtype, real)
    elif x.dtype is not None and x.dtype.is_floating_point:
        check("trunc", x.dtype, real)
        return as_mask(x) if dtype == torch.bool else _exactly(trunc(x), real, torch.iinfo(dtype))
    return result(x, dtype, real)


def _exactly(x: Value, real: torch.dtype, limits: torch.iinfo | None = None) -> Value:
    """Return the integer `x`, assuming that it has lost no digit and lies within `limits`.

    Adding 0 drops the sign of −0, which no integer has.
    """
    low, high = -_integer_limit(real), _integer_limit(real)
    if limits is not None:
        low, high = max(low, limits.min - 1), min(high, limits.max + 1)
    return assuming(x + 0.0, (x > low) * (x < high))


def _integer_limit(real: torch.dtype) -> float:
    """Return the power of two above which the dtype cannot hold every integer."""
    return 2 / torch.finfo(real).eps
