"""The CPU target builds kernels for this processor, and divides their work among torch's threads."""

import ctypes
import functools
import os
import sys

import torch

from tamed_torch.compiler.backend import cache, threads, toolchain
from tamed_torch.compiler.backend.render import Dialect
from tamed_torch.compiler.backend.target import LaunchConfig, Launcher
from tamed_torch.compiler.backend.watchdog import Watchdog
from tamed_torch.support.errors import KernelError

_PRELUDES = ("base.h", "cpu.h", "series.h", "cpu_math.h", "special.h", "noise.h", "cpu_noise.h")
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"
# With fewer tasks than this for each thread, the last tasks would leave threads idle, so threads share each task
# instead. The number is a judgement, which trades that idleness against the cost of sharing loops.
_TASKS_TO_EVEN_OUT = 8
# This count is fixed, so that sums over the paths round alike for any number of threads. It is a judgement: more tasks
# could use more threads, but each needs its own copy of the totals.
_TASKS_WITH_TOTALS = 32


class Cpu:
    """This `BuildTarget` builds shared libraries with a C++ compiler, and calls them through ctypes."""

    path_minor = False
    # This is a tenth of a second at an assumed 2 × 10⁹ vector instructions a second.
    launch_cost = 2e8
    double_cost = 1.0
    watchdog: Watchdog | None = None

    def __init__(self, compiler: toolchain.Compiler, march: str) -> None:
        self._compiler = compiler.for_cpu(march)
        # The macros name the compiler's version and every instruction set that it will use on this CPU.
        has = {line.split()[1] for line in self._compiler.macros.splitlines() if line.startswith("#define")}
        width = 64 if {"__AVX512F__", "__AVX512DQ__"} <= has else 32 if {"__AVX2__", "__FMA__"} <= has else 16
        # The accumulators take three quarters of the vector registers: AVX-512 and AArch64 have 32, and others 16.
        self.dialect = dialect(width, 24 if width == 64 or "__aarch64__" in has else 12)
        self._launchers: dict[str, Launcher | str] = {}

    def build(self, source: str) -> Launcher:
        if source not in self._launchers:
            self._launchers[source] = self._loaded(source)
        if isinstance(launcher := self._launchers[source], str):
            raise KernelError(launcher)
        return launcher

    def _loaded(self, source: str) -> Launcher | str:
        """Return a launcher for the source, or the reason for a failure, so that the failure can be remembered."""
        key = "\n".join((*self._compiler.command, *sorted(self._compiler.macros.splitlines()), source))
        try:
            library = ctypes.CDLL(str(cache.fetch(key, _SUFFIX, lambda: self._compiler.shared_library(source))))
        except OSError as error:
            return f"a kernel could not be stored or loaded ({error})"
        except KernelError as error:
            return str(error)
        return functools.partial(threads.launch, library.run)

    def tasks(self, tiles: int, scratch_bytes: int, *, has_totals: bool, walks: bool) -> int:
        if has_totals:
            return min(tiles, _TASKS_WITH_TOTALS)
        # Each task finishes at least one step, however long its walk, so few tasks keep a launch short. Both limits are
        # judgements, which trade an even load against the overhead of a task.
        return min(tiles, 8 * torch.get_num_threads() if walks else 1024)

    def launch_config(self, tasks: int, *, shares_work: bool) -> LaunchConfig:
        count = torch.get_num_threads()
        if not shares_work or tasks % count == 0 or tasks >= _TASKS_TO_EVEN_OUT * count:
            return LaunchConfig(min(tasks, count), min(tasks, count))
        return LaunchConfig(count, 1, team_size=count)


def dialect(vector_bytes: int = 16, accumulators: int = 12) -> Dialect:
    """Return the dialect for vectors of this size. The defaults suit any processor."""
    return Dialect(_PRELUDES, "cpu", vector_bytes, accumulators)


def target() -> Cpu:
    """Return the target that the environment selects, or raise `KernelError` if no compiler works."""
    found = _target(*(os.environ.get(name, "") for name in ("CXX", "TAMED_TORCH_MARCH", "PATH")))
    if isinstance(found, str):
        raise KernelError(found)
    return found


@functools.cache
def _target(compiler: str, march: str, search_path: str) -> Cpu | str:
    """Return the target, or the reason why no compiler works, so that a failed search is cached too."""
    failures = []
    for each in toolchain.candidates(compiler, search_path):
        try:
            return Cpu(each, march)
        except KernelError as error:
            failures.append(str(error))
    remedy = "mend or unset CXX" if compiler else "pip install ziglang, which is one, or install g++ or clang++"
    return f"{next(iter(failures), 'no C++ compiler was found')}; {remedy}"
