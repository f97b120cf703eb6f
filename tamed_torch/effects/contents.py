"""Watches on things that change within themselves: tensors, arrays, random generators and the like."""

import ctypes
import gc
import pickle
import random
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from tamed_torch.effects.watches import Effect, Watch
from tamed_torch.support import transforms
from tamed_torch.support.tensors import tensors_in

_SAMPLED = 1024  # Entries or rows of something that is too large to copy.


class Set(Watch):
    __slots__ = ()

    def read(self) -> set[Any]:
        return set(self.place)

    def restore(self) -> bool:
        self.place.clear()
        self.place.update(self.then)
        return True


class Buffer(Watch):
    """A `bytearray` or an `array.array`."""

    __slots__ = ()

    def read(self) -> Any:
        return self.place[:]

    def restore(self) -> bool:
        self.place[:] = self.then
        return True


class Array(Watch):
    __slots__ = ()

    def read(self) -> bytes:
        return np.ndarray.tobytes(self.place)

    def restore(self) -> bool:
        array = self.place
        if not array.flags.writeable or array.nbytes != len(self.then):
            return False
        np.asarray(array)[...] = np.frombuffer(self.then, array.dtype).reshape(array.shape)
        return True


class Digest(Watch):
    """An array that is too large to copy. Unless it looks at the `whole`, it sees only a change to many entries."""

    __slots__ = ("_stride",)

    def __init__(self, place: np.ndarray, label: str, whole: bool) -> None:
        self._stride = 1 if whole else place.size // _SAMPLED | 1
        super().__init__(place, label)

    def read(self) -> int:
        values = np.asarray(self.place)
        values = values.ravel("K") if self._stride == 1 else values.flat[:: self._stride]
        return zlib.crc32(np.ascontiguousarray(values).view(np.uint8).data)

    def restore(self) -> bool:
        return False


class Frame(Watch):
    """A Series or a DataFrame of pandas. Of a large one, it copies only some rows."""

    __slots__ = ("_stride",)

    def __init__(self, place: Any, label: str, most_bytes: int) -> None:
        self._stride = 1 if 8 * place.size <= most_bytes else len(place) // _SAMPLED | 1
        super().__init__(place, label)

    def read(self) -> Any:
        return self.place.iloc[:: self._stride].copy()

    def is_unchanged(self) -> bool:
        return bool(self.place.iloc[:: self._stride].equals(self.then))

    def restore(self) -> bool:
        if self._stride == 1 and self.place.shape == self.then.shape:
            self.place.iloc[:] = self.then
        return self._stride == 1 and self.is_unchanged()


class Trainable(Watch):
    """Which of some leaf tensors require a gradient. A GAN freezes a network for one pass, and thaws it again."""

    __slots__ = ()

    def read(self) -> list[bool]:
        return [tensor.requires_grad for tensor in self.place]

    def restore(self) -> bool:
        for tensor, flag in zip(self.place, self.then, strict=True):
            if tensor.requires_grad != flag:
                tensor.requires_grad_(flag)
        return True


class Version(Watch):
    """A tensor whose values are too many to copy."""

    __slots__ = ()

    def read(self) -> Any:
        return self.place._version

    def restore(self) -> bool:
        return False

    def effects(self) -> Iterator[Effect]:
        yield Effect(f"writes to the tensor `{self.label}`", None, True)


class Values(Version):
    """A tensor with a copy of its values, since a write through `.data`, or by a batch norm, leaves no other trace."""

    __slots__ = ("_version",)

    def __init__(self, place: Tensor, label: str) -> None:
        super().__init__(place, label)
        self._version = self._count()

    @staticmethod
    def can_copy(tensor: Tensor, most_bytes: int) -> bool:
        is_dense = type(tensor) in (Tensor, nn.Parameter) and tensor.layout is torch.strided and not tensor.is_nested
        is_lazy = tensor.is_meta or tensor.is_quantized or tensor.is_conj() or tensor.is_neg()
        return is_dense and not is_lazy and not transforms.is_wrapped(tensor) and tensor.nbytes <= most_bytes

    def read(self) -> Any:
        tensor = self.place
        if tensor.is_cpu and tensor.is_contiguous():  # This takes a tenth of the time of `clone` and `equal`.
            return ctypes.string_at(tensor.data_ptr(), tensor.nbytes)
        return tensor.detach().clone(memory_format=torch.contiguous_format).reshape(-1).view(torch.uint8)

    def is_unchanged(self) -> bool:
        now, then = self.read(), self.then
        is_same = type(now) is type(then) and (now == then if type(now) is bytes else torch.equal(now, then))
        return is_same and self._count() == self._version

    def restore(self) -> bool:
        tensor, then = self.place, self.then
        if len(then) != tensor.nbytes:
            return False
        if len(then):
            values = torch.frombuffer(bytearray(then), dtype=torch.uint8) if type(then) is bytes else then
            with torch.inference_mode(tensor.is_inference()):
                tensor.data.copy_(values.view(tensor.dtype).reshape(tensor.shape))
        self._version = self._count()
        return True

    def again(self) -> Self:
        return type(self)(self.place, self.label)

    def _count(self) -> int:
        """Of the writes. One that leaves the values as they are still counts: it may add what is 0 only at first."""
        return 0 if self.place.is_inference() else self.place._version


class Generator(Watch):
    """Of random numbers: Python's, NumPy's of either kind, or one of torch's that is not its default."""

    __slots__ = ()

    def read(self) -> Any:
        place = self.place
        if isinstance(place, random.Random):
            return place.getstate()
        if isinstance(place, torch.Generator):
            return place.get_state().numpy().tobytes()
        return pickle.dumps(place.get_state(False) if isinstance(place, np.random.RandomState) else place.state)

    def restore(self) -> bool:
        place = self.place
        if isinstance(place, random.Random):
            place.setstate(self.then)
        elif isinstance(place, torch.Generator):
            place.set_state(torch.frombuffer(bytearray(self.then), dtype=torch.uint8))
        elif isinstance(place, np.random.RandomState):
            place.set_state(pickle.loads(self.then))
        else:
            place.state = pickle.loads(self.then)
        return True

    def effects(self) -> Iterator[Effect]:
        yield Effect(f"draws random numbers from `{self.label}`", None, True)


class Memo(Watch):
    """A function under `functools.lru_cache` with a limit. No single entry can be put back or taken out.

    An entry that an ordinary call has added does no harm, and so it stays.
    """

    __slots__ = ()

    def read(self) -> Any:
        held = [each for value in gc.get_referents(self.place) for each in (value, *_attributes_of(value))]
        return self.place.cache_info().misses, {id(each): each for each in tensors_in(held) if each.grad_fn}

    def is_unchanged(self) -> bool:
        misses, graphs = self.read()
        return bool(misses == self.then[0] and graphs.keys() == self.then[1].keys())

    def restore(self) -> bool:
        return bool(self.then[1].keys() <= self.read()[1].keys())

    def effects(self) -> Iterator[Effect]:
        yield Effect(f"changes the cache of `{self.label}`")


def _attributes_of(value: object) -> Iterable[object]:
    return vars(value).values() if isinstance(value, Distribution) else value.values() if type(value) is dict else ()
