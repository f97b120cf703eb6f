"""A stand-in for the CUDA driver, which runs the real CUDA source on the host.

Where a thread carries a path, the threads run one after another. Where a block does, they are real threads, with
barriers and shuffles.
"""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tamed_torch.compiler.backend import cuda
from tamed_torch.engines import costs, fused

_INTRINSICS = """
#include <math.h>
#include <pthread.h>
#define __device__
#define __global__
#define __grid_constant__
#define __forceinline__ inline
#define __launch_bounds__(threads)
#define select select_lane
#define __shared__ static
static struct { unsigned x; } blockIdx, blockDim;
static thread_local struct { unsigned x; } threadIdx;
static pthread_barrier_t block_barrier, warp_barriers[32];
static void __syncthreads() { pthread_barrier_wait(&block_barrier); }
template <class T> static T __shfl_xor_sync(unsigned, T x, int mask) {
    static T offered[1024];
    offered[threadIdx.x] = x;
    pthread_barrier_wait(&warp_barriers[threadIdx.x / 32]);
    x = offered[threadIdx.x ^ mask];
    pthread_barrier_wait(&warp_barriers[threadIdx.x / 32]);
    return x;
}
template <class T> static void atomicAdd(T* to, T x) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&lock), *to += x, pthread_mutex_unlock(&lock);
}
static float __int_as_float(int word) { return __builtin_bit_cast(float, word); }
"""
_GRID = """
static void* arguments;
template <class Given> static void call(void (*kernel)(Given)) { kernel(*(Given*)arguments); }
static void* run_thread(void* number) {
    threadIdx.x = (long)number;
    call(run);
    return 0;
}
extern "C" void launch(unsigned blocks, unsigned threads, void** parameters) {
    blockDim.x = threads, arguments = parameters[0];
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
#ifdef ARENA_SIZE
        pthread_t started[1024];
        pthread_barrier_init(&block_barrier, 0, threads);
        for (unsigned warp = 0; warp < threads / 32; ++warp) pthread_barrier_init(&warp_barriers[warp], 0, 32);
        for (long n = 0; n < threads; ++n) pthread_create(&started[n], 0, run_thread, (void*)n);
        for (long number = 0; number < threads; ++number) pthread_join(started[number], 0);
#else
        for (long number = 0; number < threads; ++number) run_thread((void*)number);
#endif
    }
}
"""
FLAGS = ["-std=c++17", "-O1", "-w", "-ffp-contract=off", "-pthread", "-shared", "-fPIC"]
STREAM = 0x5EED


def _host_build(source, architecture):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernel.so"
        command = ["c++", *FLAGS, "-x", "c++", "-", "-o", library]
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


def install(monkeypatch, blocks=False):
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
    # Real threads take a millisecond over each barrier, so only the tests that ask for blocks get them.
    monkeypatch.setattr(costs, "verdict", lambda *_: costs.Verdict(blocks, None))
    monkeypatch.setattr(fused, "target_for", lambda device: target)
    return SimpleNamespace(driver=driver, target=target)


_cached_host_build = functools.cache(_host_build)
