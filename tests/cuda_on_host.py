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

import torch

from tamed_torch.compiler.backend import cuda, driver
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
STREAM, PRIMARY_CONTEXT, HANDLES = 5 << 40, 6 << 40, 7 << 40  # Beyond 32 bits, as real pointers are.
INVALID_VALUE, OUT_OF_RESOURCES = 1, 701
ERROR_NAMES = {INVALID_VALUE: b"CUDA_ERROR_INVALID_VALUE", OUT_OF_RESOURCES: b"CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"}


def _host_build(source, architecture):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernel.so"
        command = ["c++", *FLAGS, "-x", "c++", "-", "-o", library]
        subprocess.run(command, input=_INTRINSICS + source + _GRID, text=True, check=True)
        _LIBRARIES.append(ctypes.CDLL(str(library)))
    return str(len(_LIBRARIES) - 1).encode() + b"\0", ""


_LIBRARIES = []


class Driver:
    """Is called through the real signatures, and holds the caller to the rules on contexts."""

    def __init__(self):
        self.contexts, self.launches, self.launch_status = [], [], 0
        self.functions = {
            name: ctypes.CFUNCTYPE(ctypes.c_int, *types)(self._with_status(getattr(self, name)))
            for name, types in driver.SIGNATURES.items()
        }

    @staticmethod
    def _with_status(method):
        def call(*arguments):
            try:
                return method(*arguments) or 0
            except AssertionError:  # No exception gets out of a callback.
                return INVALID_VALUE

        return call

    def cuInit(self, flags):
        assert flags == 0

    def cuGetErrorName(self, status, name):
        name[0] = ERROR_NAMES[status]

    def cuDeviceGet(self, device, ordinal):
        device[0] = ordinal

    def cuDevicePrimaryCtxRetain(self, context, device):
        context[0] = PRIMARY_CONTEXT + device

    def cuCtxPushCurrent_v2(self, context):
        self.contexts.append(context)

    def cuCtxPopCurrent_v2(self, context):
        context[0] = self.contexts.pop()

    def cuModuleLoadData(self, module, image):
        assert self.contexts == [PRIMARY_CONTEXT]
        module[0] = HANDLES + int(ctypes.string_at(image))

    def cuModuleGetFunction(self, function, module, name):
        assert name == b"run"
        function[0] = module

    def cuLaunchKernel(self, function, *arguments):
        blocks, *other_blocks, threads = arguments[:4]
        *other_threads, shared_bytes, stream, parameters, extra = arguments[4:]
        assert self.contexts == [PRIMARY_CONTEXT] and (stream, shared_bytes, extra) == (STREAM, 0, None)
        assert other_blocks == other_threads == [1, 1]
        if not self.launch_status:
            self.launches.append(blocks * threads)
            _LIBRARIES[function - HANDLES].launch(blocks, threads, ctypes.c_void_p(parameters))
        return self.launch_status


def install(monkeypatch, blocks=False):
    stand_in = Driver()
    folder = tempfile.TemporaryDirectory()

    def fetch(key, suffix, build):  # Host builds must stay out of the user's cache of cubins.
        path = Path(folder.name) / "image"
        path.write_bytes(build())
        return path

    monkeypatch.setattr(driver, "_functions", lambda: stand_in.functions)
    monkeypatch.setattr(cuda, "cache", SimpleNamespace(fetch=fetch))
    monkeypatch.setattr(cuda, "nvrtc", SimpleNamespace(compile_cubin=_cached_host_build, version=tuple, OPTIONS=()))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda index: SimpleNamespace(cuda_stream=STREAM))
    target = cuda.Cuda(0, 80)
    # Real threads take a millisecond over each barrier, so only the tests that ask for blocks get them.
    monkeypatch.setattr(costs, "recommendation", lambda *_: costs.Recommendation(blocks, None))
    monkeypatch.setattr(fused, "target_for", lambda device: target)
    return SimpleNamespace(driver=stand_in, target=target)


_cached_host_build = functools.cache(_host_build)
