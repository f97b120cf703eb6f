"""Builds kernels with NVRTC, and launches them on torch's device, stream and memory."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from tamed_torch.compiler.backend import cache
from tamed_torch.compiler.backend.render import Dialect
from tamed_torch.compiler.backend.target import Crew, Launcher
from tamed_torch.support.errors import KernelError

DIALECT = Dialect(("base.h", "cuda.h", "series.h", "special.h", "noise.h"), "cuda", None, 16)
BLOCK = 128
_OPTIONS = ("--std=c++17", "--fmad=false", "--ptxas-options=-v")
_MOST_THREADS = 1 << 18
_MOST_SCRATCH = 1 << 29


class Cuda:
    dialect = DIALECT
    path_minor = True
    launch_cost = 2e10

    def __init__(self, index: int, architecture: int) -> None:
        self._index, self._architecture = index, architecture
        self._driver = driver = _bindings().driver
        _checked(driver.cuInit, 0)
        # torch works in the primary context. It stays retained, as the modules loaded into it are never freed.
        self._context = _checked(driver.cuDevicePrimaryCtxRetain, _checked(driver.cuDeviceGet, index))
        self._launchers: dict[str, Launcher] = {}

    def build(self, source: str) -> Launcher:
        if source not in self._launchers:
            version = _checked(_bindings().nvrtc.nvrtcVersion)
            key = "\n".join((f"NVRTC {version} sm_{self._architecture}", *_OPTIONS, source))
            path = cache.fetch(key, ".cubin", lambda: compile_cubin(source, self._architecture)[0])
            image = np.fromfile(path, np.uint8)
            with self._current():
                module = _checked(self._driver.cuModuleLoadData, image.ctypes.data)
                function = _checked(self._driver.cuModuleGetFunction, module, b"run")
            self._launchers[source] = functools.partial(self._launch, function)
        return self._launchers[source]

    def tasks(self, tiles: int, scratch_bytes: int, *, has_totals: bool, walks: bool) -> int:
        return min(tiles, _MOST_THREADS, max(BLOCK, _MOST_SCRATCH // max(scratch_bytes, 1)))

    def crew(self, tasks: int, *, shares_work: bool) -> Crew:
        return Crew(tasks * (BLOCK if shares_work else 1), tasks)

    def _launch(self, function: Any, words: np.ndarray, workers: int) -> None:
        # The driver copies the parameters before it returns. The tensors that they point to belong to this
        # same stream, so torch's allocator cannot hand them out again until the kernel has ended.
        parameters = np.array([words.ctypes.data], np.uint64)
        stream = self._driver.CUstream(torch.cuda.current_stream(self._index).cuda_stream)
        grid, block = (-(-workers // BLOCK), 1, 1), (BLOCK, 1, 1)
        with self._current():
            _checked(self._driver.cuLaunchKernel, function, *grid, *block, 0, stream, parameters.ctypes.data, 0)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """A thread that has not used this device yet, such as autograd's, has no context or another one."""
        _checked(self._driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            _checked(self._driver.cuCtxPopCurrent)


@functools.cache
def target(index: int) -> Cuda:
    if torch.version.hip:
        raise KernelError("kernels need an NVIDIA GPU, but this torch is built for ROCm")
    major, minor = torch.cuda.get_device_capability(index)
    return Cuda(index, 10 * major + minor)


def compile_cubin(source: str, architecture: int) -> tuple[bytes, str]:
    """Machine code for one architecture, and the assembler's report. It needs no GPU."""
    nvrtc = _bindings().nvrtc
    options = [option.encode() for option in (*_OPTIONS, f"--gpu-architecture=sm_{architecture}")]
    program = _checked(nvrtc.nvrtcCreateProgram, source.encode(), b"kernel.cu", 0, [], [])
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(_checked(nvrtc.nvrtcGetProgramLogSize, program))
        _checked(nvrtc.nvrtcGetProgramLog, program, log)
        report = log.decode(errors="replace").rstrip("\0")
        if status:
            cause = next((line for line in report.splitlines() if "error" in line), status.name)
            raise KernelError(f"NVRTC failed for sm_{architecture} ({cause[:300]})")
        cubin = bytearray(_checked(nvrtc.nvrtcGetCUBINSize, program))
        _checked(nvrtc.nvrtcGetCUBIN, program, cubin)
        return bytes(cubin), report
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _bindings() -> Any:
    try:
        import cuda.bindings.driver
        import cuda.bindings.nvrtc
    except ImportError as error:
        raise KernelError(f"NVRTC is not installed ({error}); pip install 'tamed-torch[cuda]'") from error
    return cuda.bindings


def _checked(function: Any, *arguments: Any) -> Any:
    """The bindings return an error code before their results, and raise only if a library is missing."""
    try:
        status, *results = function(*arguments)
    except (RuntimeError, OSError) as error:
        raise KernelError(f"{function.__name__} could not be called ({error})") from error
    if status:
        raise KernelError(f"{function.__name__} failed with {status.name}")
    return results[0] if len(results) == 1 else tuple(results)
