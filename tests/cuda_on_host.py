"""A stand-in for the CUDA driver, which runs the real CUDA source on the host, one thread after another."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tamed_torch.compiler.backend import cuda
from tamed_torch.engines import fused

_INTRINSICS = """
#include <math.h>
#define __device__
#define __global__
#define __grid_constant__
#define __forceinline__ inline
#define __launch_bounds__(threads)
#define select select_lane
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
static float __int_as_float(int word) { return __builtin_bit_cast(float, word); }
"""
_GRID = """
extern "C" void launch(unsigned blocks, unsigned threads, void** parameters) {
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) run(*(Arguments*)parameters[0]);
}
"""
STREAM = 0x5EED


def _host_build(source, architecture):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernel.so"
        command = [
            "c++",
            "-std=c++17",
            "-O1",
            "-w",
            "-ffp-contract=off",
            "-shared",
            "-fPIC",
            "-x",
            "c++",
            "-",
            "-o",
            library,
        ]
        subprocess.run(command, input=_INTRINSICS + source + _GRID, text=True, check=True)
        _LIBRARIES.append(ctypes.CDLL(str(library)))
    return str(len(_LIBRARIES) - 1).encode() + b"\0", ""


_LIBRARIES = []


class Driver:
    """Takes the real bindings' arguments and returns their tuples, and holds the caller to the rules on contexts."""

    def __init__(self, real):
        self.CUstream, self._codes = real.CUstream, real.CUresult
        self.ok, self.contexts, self.launches, self.launch_status = real.CUresult.CUDA_SUCCESS, [], [], None

    def cuInit(self, Flags):
        return (self.ok,)

    def cuDeviceGet(self, ordinal):
        return self.ok, ordinal

    def cuDevicePrimaryCtxRetain(self, dev):
        return self.ok, f"primary {dev}"

    def cuCtxPushCurrent(self, ctx):
        self.contexts.append(ctx)
        return (self.ok,)

    def cuCtxPopCurrent(self):
        return self.ok, self.contexts.pop()

    def cuModuleLoadData(self, image):
        assert self.contexts == ["primary 0"]
        return self.ok, _LIBRARIES[int(ctypes.string_at(image))]

    def cuModuleGetFunction(self, hmod, name):
        assert name == b"run"
        return self.ok, hmod.launch

    def cuLaunchKernel(
        self,
        f,
        gridDimX,
        gridDimY,
        gridDimZ,
        blockDimX,
        blockDimY,
        blockDimZ,
        sharedMemBytes,
        hStream,
        kernelParams,
        extra,
    ):
        assert self.contexts == ["primary 0"] and int(hStream) == STREAM
        assert (gridDimY, gridDimZ, blockDimY, blockDimZ, sharedMemBytes, extra) == (1, 1, 1, 1, 0, 0)
        if self.launch_status:
            return (getattr(self._codes, self.launch_status),)
        self.launches.append(gridDimX * blockDimX)
        f(gridDimX, blockDimX, ctypes.c_void_p(kernelParams))
        return (self.ok,)


def install(monkeypatch):
    real = pytest.importorskip("cuda.bindings.driver", reason="the CUDA bindings are not installed")
    driver = Driver(real)
    bindings = SimpleNamespace(driver=driver, nvrtc=cuda._bindings().nvrtc)
    folder = tempfile.TemporaryDirectory()

    def fetch(key, suffix, build):  # Host builds must stay out of the user's cache of cubins.
        path = Path(folder.name) / "image"
        path.write_bytes(build())
        return path

    monkeypatch.setattr(cuda, "_bindings", lambda: bindings)
    monkeypatch.setattr(cuda, "cache", SimpleNamespace(fetch=fetch))
    monkeypatch.setattr(cuda, "compile_cubin", _cached_host_build)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda index: SimpleNamespace(cuda_stream=STREAM))
    target = cuda.Cuda(0, 80)
    monkeypatch.setattr(fused, "target_for", lambda device: target)
    return SimpleNamespace(driver=driver, target=target)


_cached_host_build = functools.cache(_host_build)
