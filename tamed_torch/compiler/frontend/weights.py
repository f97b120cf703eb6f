"""Ends the recording of a large network early, since recording all of it costs many steps and BLAS would win anyway."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tamed_torch.compiler.frontend.aliases import StorageInfo
from tamed_torch.support.errors import FusionError

_PRODUCTS = ("mm", "addmm", "bmm", "baddbmm", "convolution", "convolution_backward")
# Beyond so many bytes of matrices, `engines/costs.py` prefers the eager engine in all but marginal cases. A narrower
# matrix, such as a regression's data, does not count, since a kernel saves more on the work around it than it loses.
_MOST_BYTES, _NARROWEST = 4 << 20, 64


class LargeWeightsError(FusionError):
    """The step multiplies by more weights than a kernel is good for."""


class WeightCount:
    """Adds up the constant matrices and filters by which a step multiplies its state."""

    def __init__(self) -> None:
        self._bytes: dict[int, int] = {}

    def note(self, name: str, args: Sequence[Any], memories: Sequence[StorageInfo]) -> None:
        """Count the weights of one call, whose tensors have these memories, and raise once there are too many."""
        if name not in _PRODUCTS:
            return
        for tensor, memory in zip((each for each in args if isinstance(each, Tensor)), memories, strict=False):
            if memory.outside and tensor.ndim > 1 and all(tensor.stride()):
                rows = len(tensor) if tensor.ndim > 3 or name.startswith("conv") else tensor.shape[-2]
                if min(rows, tensor.numel() // max(rows, 1)) >= _NARROWEST:
                    self._bytes[id(memory)] = tensor.nbytes
        if sum(self._bytes.values()) > _MOST_BYTES:
            raise LargeWeightsError("its matrix products are large, and BLAS is faster at those")
