"""Builds translated PTX with the host's C compiler, and launches it on tensors."""

import ctypes
import functools
import subprocess
import tempfile
from ctypes import c_char, c_char_p, c_uint64, c_void_p
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from tests.ptx.translation import ALLOCATION_BIT, SPACES, translate

_HERE = Path(__file__).parent
_FLAGS = ["-shared", "-fPIC", "-pipe", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-frounding-math"]
MOST_INSTRUCTIONS = 2 * 10**9  # A thread that passes this is taken to be in an endless loop.


class DeviceFault(AssertionError):
    """A kernel did something that is undefined on a GPU."""


class Buffer(NamedTuple):
    """A kernel may reach the memory from the first entry of `tensor` to the last, and no other."""

    name: str
    tensor: Tensor
    is_writable: bool = True


class Counts(NamedTuple):
    """Holds how many PTX instructions each thread executed, and how many barriers it passed, as (blocks, threads)."""

    instructions: np.ndarray
    barriers: np.ndarray


class _Allocation(ctypes.Structure):
    _fields_ = (
        ("name", c_char_p),
        ("data", c_void_p),
        *((name, c_uint64) for name in ("start", "size", "space", "is_writable", "shadow")),
    )


class _Launch(ctypes.Structure):
    _fields_ = (
        ("kernel", c_void_p),
        ("allocations", ctypes.POINTER(_Allocation)),
        *((name, c_uint64) for name in ("allocation_count", "blocks", "threads", "registers", "has_waits")),
        *((name, c_uint64) for name in ("is_reversed", "most_instructions", "instructions", "barriers", "line")),
        ("fault", c_char * 256),
    )


class Module:
    """Holds the one kernel of a PTX module, whose only parameter is a struct of 64-bit words."""

    def __init__(self, ptx):
        self.ptx, self._translation = ptx, translate(ptx)
        # These kernels run briefly, so optimising them would take longer than it saves.
        self._library = _built(self._translation.source, "-O0")
        self.parameter_bytes = next(each.size for each in self._translation.variables if each.space == "param")

    def launch(self, blocks, threads, words, buffers, is_reversed=False):
        """Run the kernel and return its `Counts`. Any of `words` that is the address of a buffer points to it.

        With `is_reversed`, the blocks, the warps and the lanes each take their turns from the last to the first.
        """
        code, host_words, words = self._translation, words, np.array(words, np.uint64)
        assert threads % 32 == 0 and 0 < threads <= code.most_threads and 0 < blocks < 2**21
        allocations, held = [_Allocation()], []
        for name, space, size, initial in code.variables:
            fresh = bytearray(initial.ljust(size * (threads if space == "local" else 1), b"\0"))
            held.append(words if space == "param" else np.frombuffer(fresh, np.uint8))
            is_writable = space not in ("const", "param")
            allocations.append(
                _Allocation(name.encode(), held[-1].ctypes.data, 0, size, SPACES.index(space), is_writable)
            )
        for name, tensor, is_writable in sorted(buffers, key=lambda each: _extent(each.tensor)):
            if address := tensor.data_ptr():
                start = tensor.storage_offset() * tensor.element_size()  # This keeps a view's misalignment.
                words[np.array(host_words, np.uint64) == address] = (len(allocations) << ALLOCATION_BIT) + start
                allocations.append(_Allocation(name.encode(), address, start, _extent(tensor), 1, is_writable))
        counts = Counts(*np.zeros((2, blocks, threads), np.int64))
        launch = _Launch(
            ctypes.cast(self._library.kernel, c_void_p), (_Allocation * len(allocations))(*allocations),
            len(allocations), blocks, threads, code.registers, code.has_waits, is_reversed, MOST_INSTRUCTIONS,
            *(each.ctypes.data for each in counts),
        )  # fmt: skip
        _machine().run(ctypes.byref(launch))
        if launch.fault:
            instruction = " ".join(self.ptx.split("\n")[launch.line - 1].split())
            raise DeviceFault(f"{launch.fault.decode()}, on line {launch.line} of the PTX: {instruction}")
        return counts


def _extent(tensor):
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.element_size() if tensor.numel() else 0


def _built(source, level):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "built.so"
        command = ["cc", level, *_FLAGS, f"-I{_HERE}", "-x", "c", "-", "-o", library, "-lm"]
        result = subprocess.run(command, input=source, text=True, capture_output=True)
        assert result.returncode == 0, result.stderr[:3000]
        return ctypes.CDLL(str(library))


@functools.cache
def _machine():
    return _built((_HERE / "machine.c").read_text(encoding="utf-8"), "-O2")
