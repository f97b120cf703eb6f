"""Defines the watches on targets that are compared by their contents, such as tensors, arrays and random generators."""

import ctypes
import gc
import pickle
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from tamed_torch.effects.watches import Effect, Watch
from tamed_torch.support import torch_internals
from tamed_torch.support.tensors import tensors_in

# About this many entries or rows are sampled from something that is too large to copy. The number is a judgement: a
# larger sample notices smaller changes, and costs more in every solve. Strides are odd, since sizes are often powers
# of two, and an even stride would then meet only a few columns.
_SAMPLE_SIZE = 1024


class CopyWatch(Watch):
    """Watches a set, a `bytearray` or an `array.array` by keeping a shallow copy."""

    def read(self) -> Any:
        return set(self.target) if isinstance(self.target, set) else self.target[:]

    def restore(self) -> bool:
        if isinstance(self.target, set):
            self.target.clear()
            self.target.update(self.saved)
        else:
            self.target[:] = self.saved
        return True


class ArrayWatch(Watch):
    """Watches a NumPy array by keeping a copy of its bytes."""

    def read(self) -> bytes:
        return np.ndarray.tobytes(self.target)

    def restore(self) -> bool:
        if not self.target.flags.writeable or self.target.nbytes != len(self.saved):
            return False
        np.asarray(self.target)[...] = np.frombuffer(self.saved, self.target.dtype).reshape(self.target.shape)
        return True


class ChecksumWatch(Watch):
    """Watches a NumPy array that is too large to copy, by a checksum of the `whole` array or else of a sample."""

    def __init__(self, target: np.ndarray, label: str, whole: bool) -> None:
        self._stride = 1 if whole else target.size // _SAMPLE_SIZE | 1
        super().__init__(target, label)

    def read(self) -> int:
        values = np.asarray(self.target)
        values = values.ravel("K") if self._stride == 1 else values.flat[:: self._stride]
        return zlib.crc32(np.ascontiguousarray(values).view(np.uint8).data)


class FrameWatch(Watch):
    """Watches a pandas Series or DataFrame. Above `most_bytes`, at 8 bytes a cell, it copies only a sample of rows."""

    def __init__(self, target: Any, label: str, most_bytes: int) -> None:
        self._stride = 1 if 8 * target.size <= most_bytes else len(target) // _SAMPLE_SIZE | 1
        super().__init__(target, label)

    def read(self) -> Any:
        return self.target.iloc[:: self._stride].copy()

    def is_unchanged(self) -> bool:
        return bool(self.target.iloc[:: self._stride].equals(self.saved))

    def restore(self) -> bool:
        if self._stride == 1 and self.target.shape == self.saved.shape:
            self.target.iloc[:] = self.saved
        return self._stride == 1 and self.is_unchanged()


class RequiresGradWatch(Watch):
    """Watches which of some leaf tensors require a gradient, since a GAN freezes a network for a pass and thaws it."""

    def read(self) -> list[bool]:
        return [tensor.requires_grad for tensor in self.target]

    def restore(self) -> bool:
        for tensor, flag in zip(self.target, self.saved, strict=True):
            if tensor.requires_grad != flag:
                tensor.requires_grad_(flag)
        return True


class VersionWatch(Watch):
    """Watches a tensor by torch's count of the writes to it, which detects a write but cannot undo one."""

    effect = Effect("writes to the tensor `{}`", is_vital=True)

    def read(self) -> Any:
        return torch_internals.version(self.target)


class TensorWatch(VersionWatch):
    """Watches a tensor by its version and a copy of its bytes.

    A write through `.data`, or by a batch norm, leaves the version alone. A write that leaves the bytes alone still
    counts, since it may add something that is zero only at first.
    """

    @staticmethod
    def can_copy(tensor: torch.Tensor, most_bytes: int) -> bool:
        """Return whether the tensor's values lie in ordinary memory of at most `most_bytes`."""
        is_plain = type(tensor) in (torch.Tensor, torch.nn.Parameter) and tensor.layout is torch.strided
        is_encoded = tensor.is_nested or tensor.is_meta or tensor.is_quantized or tensor.is_conj() or tensor.is_neg()
        return is_plain and not is_encoded and not torch_internals.is_wrapped(tensor) and tensor.nbytes <= most_bytes

    def read(self) -> Any:
        tensor = self.target
        version = 0 if tensor.is_inference() else torch_internals.version(tensor)
        if tensor.is_cpu and tensor.is_contiguous():  # This takes a tenth of the time of `clone` and `equal`.
            return version, ctypes.string_at(tensor.data_ptr(), tensor.nbytes)
        return version, tensor.detach().clone(memory_format=torch.contiguous_format).reshape(-1).view(torch.uint8)

    def is_unchanged(self) -> bool:
        (version, now), (saved_version, saved) = self.read(), self.saved
        is_same = type(now) is type(saved) and (now == saved if type(now) is bytes else torch.equal(now, saved))
        return is_same and version == saved_version

    def restore(self) -> bool:
        tensor, (_, saved) = self.target, self.saved
        if len(saved) != tensor.nbytes:
            return False
        if len(saved):
            values = torch.frombuffer(bytearray(saved), dtype=torch.uint8) if type(saved) is bytes else saved
            with torch.inference_mode(tensor.is_inference()):
                tensor.data.copy_(values.view(tensor.dtype).reshape(tensor.shape))
        self.saved = self.read()  # The version cannot be wound back.
        return True


class GeneratorWatch(Watch):
    """Watches the state of a random generator of Python, NumPy or torch."""

    effect = Effect("draws random numbers from `{}`", is_vital=True)

    def read(self) -> bytes:
        if isinstance(self.target, torch.Generator):
            return self.target.get_state().numpy().tobytes()
        return pickle.dumps(self.target.__getstate__())

    def restore(self) -> bool:
        if isinstance(self.target, torch.Generator):
            self.target.set_state(torch.frombuffer(bytearray(self.saved), dtype=torch.uint8))
        else:
            self.target.__setstate__(pickle.loads(self.saved))
        return True


class MemoWatch(Watch):
    """Watches a memo by its count of misses, and by the tensors with a graph that its cache holds.

    No single entry of the cache can be put back or taken out. An entry that an ordinary call has added does no harm,
    so `restore` leaves it, and fails only if a tensor with a graph has gone.
    """

    effect = Effect("changes the cache of `{}`")

    def read(self) -> Any:
        held = [each for value in gc.get_referents(self.target) for each in (value, *_values_inside(value))]
        return self.target.cache_info().misses, {each for each in tensors_in(held) if each.grad_fn}

    def restore(self) -> bool:
        (_, tensors), (_, saved_tensors) = self.read(), self.saved
        return bool(saved_tensors <= tensors)  # A set compares tensors by identity.


def _values_inside(value: object) -> Iterable[object]:
    """Return the attributes of a distribution or the values of a dictionary, and nothing for another object."""
    space = vars(value) if isinstance(value, torch.distributions.Distribution) else value
    return space.values() if type(space) is dict else ()
