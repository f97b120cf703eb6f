"""This module finds a C++ compiler, the system's or the one in the `ziglang` wheel, and runs it with a time limit."""

import contextlib
import functools
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import psutil

from tamed_torch.support.errors import KernelError

# This limit is a judgement. It must let a large kernel build on a busy machine, but end a compiler that hangs.
MOST_SECONDS = 120.0
# Without contraction, a path's bits do not depend on what the optimiser chose to fuse.
_FLAGS = ("-std=c++17", "-O2", "-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing", "-w")
# For Windows, Zig would first spend minutes on MinGW's C runtime. The system's own libraries have all that is needed.
_NO_RUNTIME = ("-DNO_RUNTIME", "-nostdlib", "-rtlib=compiler-rt", "-lkernel32", "-lucrtbase")


@dataclass(frozen=True)
class Compiler:
    """A compiler is the command that starts it, with its flags."""

    command: tuple[str, ...]
    is_zig: bool = False

    def for_cpu(self, march: str) -> Self:
        """Return the compiler with the flags for the architecture `march`, or for this machine if that is empty."""
        if self.is_zig:
            choice = f"-mcpu={march.replace('-', '_') or 'native'}"
        elif march:
            choice = f"-march={march}"
        else:
            choice = "-mcpu=native" if platform.machine().lower() in ("arm64", "aarch64") else "-march=native"
        return replace(self, command=(*self.command, *_FLAGS, choice))

    @functools.cached_property
    def macros(self) -> str:
        """Return the predefined macros, which name the compiler's version and the instruction sets that it uses."""
        return self.output("", "-dM", "-E").decode(errors="replace")

    def shared_library(self, source: str) -> bytes:
        is_bare = self.is_zig and "#define _WIN32 " in self.macros
        return self.output(source, "-shared", "-fPIC", *["-s"] * self.is_zig, *_NO_RUNTIME * is_bare)

    def output(self, source: str, *options: str) -> bytes:
        """Compile the source with these options, and return the contents of the output file."""
        with tempfile.TemporaryDirectory() as folder:
            source_file, result = Path(folder) / "kernel.cpp", Path(folder) / "kernel.out"
            source_file.write_text(source, encoding="utf-8")
            # Zig would keep a second copy of every kernel, for good.
            environment = os.environ | {"ZIG_LOCAL_CACHE_DIR": folder}
            _run([*self.command, *options, "-o", str(result), str(source_file)], environment)
            if not result.is_file():
                raise KernelError(f"the C++ compiler {self.command[0]} wrote nothing")
            return result.read_bytes()


def candidates(setting: str, search_path: str) -> list[Compiler]:
    """Return the compilers to try, the best first.

    `setting` is the value of CXX, which is a program of any name or a command with arguments.
    """
    if setting.strip():
        return [Compiler(_words(setting, search_path))]
    programs = filter(None, (shutil.which(name, path=search_path) for name in ("c++", "g++", "clang++")))
    system, wheel = [Compiler((program,)) for program in programs], [found] if (found := zig()) else []
    # On Windows, g++ misaligns the stack for AVX. On macOS, c++ may be a stub that opens a dialog.
    return wheel + system if sys.platform in ("win32", "darwin") else system + wheel


def zig() -> Compiler | None:
    """Return Zig's compiler if it is installed.

    It runs as `cc`, since `c++` would first spend a minute on a standard library that no kernel uses.
    """
    package = importlib.util.find_spec("ziglang")
    program = package and package.origin and shutil.which("zig", path=Path(package.origin).parent)
    return Compiler((program, "cc", "-g0", "-fno-exceptions", "-fno-rtti"), is_zig=True) if program else None


def _words(setting: str, search_path: str) -> tuple[str, ...]:
    if shutil.which(setting, path=search_path):
        return (setting,)
    try:
        return tuple(shlex.split(setting, posix=os.name == "posix"))
    except ValueError:  # An unmatched apostrophe is part of a name.
        return tuple(setting.split())


def _run(command: Sequence[str], environment: dict[str, str]) -> None:
    name, nowhere = f"the C++ compiler {command[0]}", subprocess.DEVNULL
    try:
        process = subprocess.Popen(
            command, stdin=nowhere, stdout=nowhere, stderr=subprocess.PIPE, text=True, errors="replace", env=environment
        )
    except OSError as error:
        raise KernelError(f"{name} could not be run ({error.strerror})") from error
    with process:
        try:
            messages = process.communicate(timeout=MOST_SECONDS)[1]
        except subprocess.TimeoutExpired:
            raise KernelError(f"{name} did not finish within {MOST_SECONDS:g} s") from None
        finally:
            if process.poll() is None:
                _kill_with_children(process.pid)
    if process.returncode:
        lines = messages.splitlines()
        cause = next((line for line in lines if "error" in line), lines[-1] if lines else "no message")
        raise KernelError(f"{name} failed ({cause[:300]})")


def _kill_with_children(pid: int) -> None:
    """Kill a process and its descendants. g++ only drives other programs, which would run on without it."""
    with contextlib.suppress(psutil.NoSuchProcess):
        driver = psutil.Process(pid)
        for process in (*driver.children(recursive=True), driver):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
