"""Lets only those operations run that queue work on a GPU and return, since a CUDA graph can hold no others.

Many operations wait for the device where Python cannot see it, as `eigvalsh` does to check its result. So an operation
is refused unless it is listed here. A gap in the list costs a graph, and never an answer.
"""

from typing import Any

import torch

from tamed_torch.support import torch_internals
from tamed_torch.support.tensors import tensors_in

# A name stands for all its overloads and for its form in place, unless it names one overload.
_LISTED = """
    abs acos acosh add addcdiv addcmul asin asinh atan atan2 atanh bitwise_and bitwise_not bitwise_or bitwise_xor ceil
    clamp clamp_max clamp_min complex copysign cos cosh digamma div eq erf erfc erfinv exp exp2 expm1 floor fmax fmin
    fmod frac ge gt hypot isinf isnan le lerp lgamma log log10 log1p log2 logaddexp logical_and logical_not logical_or
    logical_xor logit lt masked_fill.Scalar maximum minimum mul nan_to_num ne neg polygamma pow reciprocal remainder
    round rsqrt rsub sgn sign signbit sin sinc sinh special_erfcx special_log_ndtr special_xlog1py sqrt sub tan tanh
    trunc where xlogy

    celu elu elu_backward gelu gelu_backward glu glu_backward hardtanh hardtanh_backward leaky_relu leaky_relu_backward
    log_sigmoid_backward log_sigmoid_forward mish mish_backward relu sigmoid sigmoid_backward silu silu_backward
    softplus softplus_backward tanh_backward threshold threshold_backward

    all amax amin any argmax argmin cumprod cumsum linalg_vector_norm logsumexp max mean min prod std sum var var_mean
    _log_softmax _log_softmax_backward_data _softmax _softmax_backward_data

    addmm addmv baddbmm bmm dot linalg_cross mm mv _fft_c2c _fft_c2r _fft_r2c avg_pool2d convolution
    convolution_backward native_group_norm native_group_norm_backward native_layer_norm native_layer_norm_backward
    _thnn_fused_gru_cell _thnn_fused_lstm_cell

    arange empty empty_like eye fill full full_like new_empty new_empty_strided new_full new_ones new_zeros ones
    ones_like scalar_tensor zero zeros zeros_like

    _to_copy _unsafe_view cat clone constant_pad_nd copy diag_embed diagonal_backward flip gather index index_select
    repeat roll select_backward select_scatter slice_backward slice_scatter squeeze stack t transpose tril triu
    unsafe_split unsqueeze
"""
_QUEUED = frozenset(_LISTED.split())
# The deterministic forms of these sort their indices, and check them on the host.
_QUEUED_UNLESS_DETERMINISTIC = frozenset({"index_add", "scatter", "scatter_add"})
# These pass a scalar from the host to their kernel by value. Others would copy it to the device, and wait for that.
_TAKE_HOST_SCALARS = frozenset({"add", "sub", "mul", "div", "fill"})
_HAVE_KERNELS_TOO = frozenset({"aten.silu_backward.default", "aten.mish_backward.default"})


class MayWait(BaseException):
    """An operation is not known to be free of waits. This is not an `Exception`, which the user's code might catch."""


class WithoutWaits(torch_internals.DispatchMode):
    """Raises `MayWait` in place of any operation that might make the host wait for the device.

    Some of torch's functions take another route under any mode. So what this shows holds only for a call under it.
    """

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_composite = func.namespace == "aten" and func.has_kernel_for_dispatch_key(torch_internals.COMPOSITE_KEY)
        if is_composite and str(func) not in _HAVE_KERNELS_TOO:
            with self:  # These arrive whole in inference mode.
                return func.decompose(*args, **kwargs)
        if not _is_queued(func, args, kwargs):
            raise MayWait(str(func))
        return func(*args, **kwargs)


def _is_queued(func: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    namespace, name, overload = str(func).split(".")
    name, tensors = name.removesuffix("_"), list(tensors_in((args, tuple(kwargs.values()))))
    if namespace == "prim":  # These ask for a tensor's properties.
        return True
    if namespace != "aten" or any(each.layout != torch.strided for each in tensors):
        return False
    if name == "lift_fresh":  # `torch.tensor` has made this one, and has copied it to its device out of sight.
        return tensors[0].is_cpu
    if name == "index" and any(each.dtype in (torch.bool, torch.uint8) for each in tensors[1:]):
        return False  # The host must learn how many entries a mask picks.
    by_value = name in _TAKE_HOST_SCALARS
    devices = {each.device.type for each in tensors if not (by_value and each.is_cpu and each.ndim == 0)}
    if len(devices | ({kwargs["device"].type} if kwargs.get("device") else set())) > 1:
        return False
    if name in _QUEUED_UNLESS_DETERMINISTIC:
        return not torch.are_deterministic_algorithms_enabled()
    return func.is_view or name in _QUEUED or f"{name}.{overload}" in _QUEUED
