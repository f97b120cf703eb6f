"""Raises the precision in which torch works."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from tamed_torch.support.capture import Substitution

_PRODUCTS = (("cuda", "matmul"), ("cuda", "conv"), ("cuda", "rnn"), ("mkldnn", "matmul"), ("mkldnn", "conv"))


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """torch may round the factors of a float32 product to TF32 or bfloat16, and a kernel never does."""
    settings = {product: torch._C._get_fp32_precision_getter(*product) for product in _PRODUCTS}
    rounding = {product: setting for product, setting in settings.items() if setting not in ("ieee", "none")}
    for product in rounding:
        torch._C._set_fp32_precision_setter(*product, "ieee")
    try:
        yield
    finally:
        for product, setting in rounding.items():
            torch._C._set_fp32_precision_setter(*product, setting)


class InDouble(Substitution):
    """A function sees every float32 tensor as float64: those that it captures, which must not change, and new ones."""

    def __init__(self) -> None:
        super().__init__(self._doubled)
        self._copies = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        return result.double() if isinstance(result, Tensor) and result.dtype == torch.float32 else result

    def _doubled(self, tensor: Tensor) -> Tensor:
        if tensor.dtype != torch.float32 or tensor.grad_fn is not None:
            return tensor.double() if tensor.dtype == torch.float32 else tensor
        if tensor not in self._copies:
            self._copies[tensor] = tensor.detach().double()
        return self._copies[tensor]
