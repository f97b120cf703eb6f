"""Builds kernels with the system's C++ compiler, and runs them on torch's threads."""

import ctypes
import functools
import os
import platform
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tamed_torch.compiler.backend import cache, toolchain
from tamed_torch.compiler.backend.render import Dialect
from tamed_torch.compiler.backend.target import Crew, Launcher
from tamed_torch.support.errors import KernelError

_PRELUDES = ("base.h", "cpu.h", "series.h", "cpu_math.h", "special.h", "noise.h", "cpu_noise.h")
# Without contraction, a path's bits do not depend on what the optimiser chose to fuse.
_FLAGS = ("-std=c++17", "-O2", "-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing", "-w")
_TASKS_TO_EVEN_OUT = 8  # For each thread. With fewer, the last ones would leave threads idle.
_TASKS_WITH_TOTALS = 32  # Fixed, so that sums over the paths round alike for any number of threads.


class Cpu:
    path_minor = False
    launch_cost = 2e8

    def __init__(self, command: tuple[str, ...]) -> None:
        self._command = command
        # The macros name the compiler's version and every instruction set that it will use on this CPU.
        self._macros = self._compile("", "-dM", "-E")
        has = {line.split()[1] for line in self._macros.splitlines() if line.startswith("#define")}
        width = 64 if {"__AVX512F__", "__AVX512DQ__"} <= has else 32 if {"__AVX2__", "__FMA__"} <= has else 16
        self.dialect = dialect(width, 24 if width == 64 or "__aarch64__" in has else 12)
        self._launchers: dict[str, Launcher | str] = {}

    def build(self, source: str) -> Launcher:
        if source not in self._launchers:
            self._launchers[source] = self._loaded(source)
        if isinstance(launcher := self._launchers[source], str):
            raise KernelError(launcher)
        return launcher

    def _loaded(self, source: str) -> Launcher | str:
        """Or why not, so that a failure is not repeated."""
        key = "\n".join((*self._command, *sorted(self._macros.splitlines()), source))
        try:
            library = ctypes.CDLL(str(cache.fetch(key, ".so", lambda: self._shared_library(source))))
        except OSError as error:
            return f"a kernel could not be stored or loaded ({error})"
        except KernelError as error:
            return str(error)
        return functools.partial(_launch, library.run)

    def tasks(self, tiles: int, scratch_bytes: int, *, has_totals: bool, walks: bool) -> int:
        if has_totals:
            return min(tiles, _TASKS_WITH_TOTALS)
        # Each task finishes at least one step, however long its walk, so few tasks keep a launch short.
        return min(tiles, 8 * torch.get_num_threads() if walks else 1024)

    def crew(self, tasks: int, *, shares_work: bool) -> Crew:
        threads = torch.get_num_threads()
        if not shares_work or tasks % threads == 0 or tasks >= _TASKS_TO_EVEN_OUT * threads:
            return Crew(min(tasks, threads), min(tasks, threads))
        return Crew(threads, 1, team_size=threads)

    def _shared_library(self, source: str) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder) / "kernel.so"
            self._compile(source, "-shared", "-fPIC", "-o", str(output))
            return output.read_bytes()

    def _compile(self, source: str, *options: str) -> str:
        return toolchain.run([*self._command, *options, "-x", "c++", "-"], source)


def dialect(vector_bytes: int = 16, accumulators: int = 12) -> Dialect:
    return Dialect(_PRELUDES, "cpu", vector_bytes, accumulators)


def target() -> Cpu:
    found = _target(*(os.environ.get(name, "") for name in ("CXX", "TAMED_TORCH_MARCH", "PATH")))
    if isinstance(found, str):
        raise KernelError(found)
    return found


@functools.cache
def _target(compiler: str, march: str, search_path: str) -> Cpu | str:
    """The reason, if there is no working compiler, so that the search is not repeated."""
    native = "-mcpu=native" if platform.machine() in ("arm64", "aarch64") else "-march=native"
    try:
        return Cpu((*toolchain.find(compiler, search_path), *_FLAGS, f"-march={march}" if march else native))
    except KernelError as error:
        return str(error)


def _launch(run: Any, words: np.ndarray, workers: int) -> None:
    address = ctypes.c_void_p(words.ctypes.data)
    if workers == 1:
        run(address)
    elif (parallel := _openmp()) is not None:
        parallel(run, address, workers, 0)
    else:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(run, [address] * workers))


@functools.cache
def _openmp() -> Any:
    """torch's own threads spin for a while after each operation, so other threads would wait for a core."""
    try:
        return ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
