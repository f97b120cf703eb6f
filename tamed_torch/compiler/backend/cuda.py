"""The CUDA target builds kernels with NVRTC, and launches them on torch's device, stream and memory."""

import contextlib
import functools
import re
from collections.abc import Iterator

import numpy as np
import torch

from tamed_torch.compiler.backend import cache, driver, nvrtc
from tamed_torch.compiler.backend.render import Dialect
from tamed_torch.compiler.backend.target import LaunchConfig, Launcher
from tamed_torch.compiler.backend.watchdog import Watchdog
from tamed_torch.support.errors import KernelError

# The sizes below and the dialect's 16 accumulators are judgements, since no GPU has been measured.
DIALECT = Dialect(("base.h", "cuda.h", "series.h", "special.h", "noise.h"), "cuda", None, 16)
# Where a thread carries a path, a block has four warps. cuda_entry.h states the same number in `__launch_bounds__`.
BLOCK = 128
# A launch has at most this many tasks, and about this many bytes of arenas and totals. Higher limits would fill a
# larger GPU, but take more of its memory.
_MOST_THREADS = 1 << 18
_MOST_SCRATCH = 1 << 29


class Cuda:
    """This `BuildTarget` builds and launches kernels for one GPU."""

    dialect = DIALECT
    path_minor = True
    # This is a tenth of a second at an assumed 2 × 10¹¹ instructions a second, over all threads.
    launch_cost = 2e10

    def __init__(self, index: int, architecture: int) -> None:
        self._index, self._architecture = index, architecture
        driver.call("cuInit", 0)
        device = driver.get("cuDeviceGet", index)
        # The ratio is 32 or 64 on consumer cards. Loads and indices hold float32 to about a quarter of its peak.
        self.double_cost = max(1.0, driver.attribute(device, "SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO") / 4)
        is_watched = driver.attribute(device, "KERNEL_EXEC_TIMEOUT")
        self.watchdog = Watchdog(driver.attribute(device, "MULTIPROCESSOR_COUNT")) if is_watched else None
        # torch works in the primary context. It stays retained, as the modules loaded into it are never freed.
        self._context = driver.get("cuDevicePrimaryCtxRetain", device)

    @functools.cache  # noqa: B019 (a target lasts as long as the process)
    def build(self, source: str) -> Launcher:
        key = "\n".join((f"NVRTC {nvrtc.version()} sm_{self._architecture}", *nvrtc.OPTIONS, source))
        path = cache.fetch(key, ".cubin", lambda: nvrtc.compile_cubin(source, self._architecture)[0])
        image = np.fromfile(path, np.uint8)
        stated = re.match(r"#define PATH_THREADS (\d+)", source)  # A kernel whose blocks carry paths states their size.
        threads = int(stated[1]) if stated else BLOCK
        with self._current():
            module = driver.get("cuModuleLoadData", image.ctypes.data)
            return functools.partial(self._launch, driver.get("cuModuleGetFunction", module, b"run"), threads)

    def tasks(self, tiles: int, scratch_bytes: int, *, has_totals: bool, walks: bool) -> int:
        return min(tiles, _MOST_THREADS, max(BLOCK, _MOST_SCRATCH // max(scratch_bytes, 1)))

    def launch_config(self, tasks: int, *, shares_work: bool) -> LaunchConfig:
        # A block that carries a path counts as `BLOCK` workers, whatever its size.
        return LaunchConfig(tasks * (BLOCK if shares_work else 1), tasks)

    def _launch(self, function: int, threads: int, words: np.ndarray, workers: int) -> None:
        # The driver copies the parameters before it returns. The tensors that they point to belong to this
        # same stream, so torch's allocator cannot hand them out again until the kernel has ended.
        parameters = np.array([words.ctypes.data], np.uint64)
        stream = torch.cuda.current_stream(self._index).cuda_stream
        grid, block = (-(-workers // BLOCK), 1, 1), (threads, 1, 1)
        with self._current():
            driver.call("cuLaunchKernel", function, *grid, *block, 0, stream, parameters.ctypes.data, None)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Make the device's primary context current. A new thread, such as autograd's, may have none or another."""
        driver.call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            driver.get("cuCtxPopCurrent_v2")


@functools.cache
def target(index: int) -> Cuda:
    if torch.version.hip:
        raise KernelError("kernels need an NVIDIA GPU, but this torch is built for ROCm")
    major, minor = torch.cuda.get_device_capability(index)
    return Cuda(index, 10 * major + minor)
