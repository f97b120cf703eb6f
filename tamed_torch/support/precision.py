"""torch may round the factors of a float32 product to TF32 or bfloat16, and a kernel never does."""

import contextlib
from collections.abc import Iterator

import torch

_PRODUCTS = (("cuda", "matmul"), ("cuda", "conv"), ("cuda", "rnn"), ("mkldnn", "matmul"), ("mkldnn", "conv"))


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    settings = {product: torch._C._get_fp32_precision_getter(*product) for product in _PRODUCTS}
    rounding = {product: setting for product, setting in settings.items() if setting not in ("ieee", "none")}
    for product in rounding:
        torch._C._set_fp32_precision_setter(*product, "ieee")
    try:
        yield
    finally:
        for product, setting in rounding.items():
            torch._C._set_fp32_precision_setter(*product, setting)
