"""Raises the precision in which torch works, and keeps float64 off the devices that lack it, such as Apple's."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.backends import cuda, cudnn, mkldnn
from torch.utils.weak import WeakIdKeyDictionary

from tamed_torch.support import torch_internals
from tamed_torch.support.capture import Substitution

_PRODUCTS: tuple[Any, ...] = cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv  # type: ignore[attr-defined]


def has_float64(device: torch.device) -> bool:
    return device.type in ("cpu", "cuda", "meta")


def home_of_float64(device: torch.device) -> torch.device:
    """Return `device` if it has float64, and otherwise the CPU."""
    return device if has_float64(device) else torch.device("cpu")


def in_float64(tensor: Tensor) -> Tensor:
    """Return `tensor` in float64, on the CPU if its own device lacks that dtype."""
    return tensor.to(home_of_float64(tensor.device)).double()


def constant(values: Any) -> Tensor:
    """Return `values` as a tensor on torch's default device, in the widest dtype that the device has.

    The state's dtype is not known yet, so no precision is given up.
    """
    return torch.as_tensor(values, dtype=torch.float64 if has_float64(torch.get_default_device()) else torch.float32)


class WithConstants(torch_internals.ConvertibleModule):
    """A module whose float64 buffers become float32 on their way to a device that lacks float64."""

    def before_conversion(self, convert: Callable[[Tensor], Tensor]) -> None:
        for name, buffer in list(self.named_buffers(recurse=False, remove_duplicate=False)):
            is_wide = buffer.dtype == torch.float64
            if is_wide and not has_float64(convert(buffer.new_empty(0, dtype=torch.float32)).device):
                setattr(self, name, buffer.float())


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Stop torch from rounding the factors of a float32 product to TF32 or bfloat16, which a kernel never does."""
    settings = [product.fp32_precision for product in _PRODUCTS]
    with contextlib.ExitStack() as undo:
        undo.callback(_set_precisions, settings)
        # The older switches must follow, since torch raises on reading one that disagrees with the newer settings. It
        # does so here if they disagree already.
        with contextlib.suppress(RuntimeError):
            if (matmul := torch.get_float32_matmul_precision()) != "highest":
                undo.callback(torch.set_float32_matmul_precision, matmul)
                torch.set_float32_matmul_precision("highest")
        with contextlib.suppress(RuntimeError):
            if cudnn.allow_tf32:
                cudnn.allow_tf32 = False
                undo.callback(setattr, cudnn, "allow_tf32", True)
        _set_precisions([each.fp32_precision if each.fp32_precision == "none" else "ieee" for each in _PRODUCTS])
        yield


def _set_precisions(settings: list[str]) -> None:
    for product, setting in zip(_PRODUCTS, settings, strict=True):
        if product.fp32_precision != setting:
            product.fp32_precision = setting


class WithoutAutocastCache:
    """Turns autocast's cache off. A weight that is cast without a graph would stay there, and get no gradient later."""

    def __enter__(self) -> None:
        self._was_enabled = torch.is_autocast_cache_enabled()
        torch.set_autocast_cache_enabled(False)

    def __exit__(self, *_: object) -> None:
        torch.set_autocast_cache_enabled(self._was_enabled)


class InDouble(Substitution):
    """Makes a function see every float32 tensor as float64. The tensors that it captures must not change meanwhile."""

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
